"""What a table's columns are, by the whole words of their names. Every kind of table follows these rules.

A name gives a quantity and perhaps a unit. A unit that it leaves out must follow from the values. Columns
that nothing needs are left out with a warning, unless they could say which rows belong where.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam._types import Complex, Real

_VALUES = {
    "real": "re real inphase",
    "imag": "im imag imaginary quadrature",
    "phase": "phase phases ph phs pha arg",
    "gain": "gain gains directivity dir gaindb magdb",
    "modulus": "amp ampl amplitude amplitudes mag magnitude magnitudes abs modulus",
    "power": "power pwr rcs",
    "density": "density pdf probability prob likelihood",
}
_LABELS = {
    "elevation": "elevation elev el tilt",
    "angle": "angle angles ang theta θ phi φ pan az azi azimuth bearing doa aoa",
    "frequency": "frequency frequencies freq hz khz mhz ghz",
    "channel": "channel chan ch element elem antenna ant tx rx port transmitter receiver",
    "user": "user ue",
    "index": "index idx row unnamed",
    "version": "version",
}
_UNITS = {
    "radians": "rad rads radian radians",
    "degrees": "deg degs degree degrees °",
    "decibels": r"db[a-zµ]{0,3} gaindb magdb decibels?",
    "linear": "lin linear v mv w mw",
}
_POLARISATIONS = {"theta", "phi", "copol", "co", "cross", "xpol", "lhcp", "rhcp"}
_SPREADS = {"std", "stdev", "stddev", "sd", "sigma", "stderr", "uncertainty", "variance", "tolerance", "ci"}
"""A column such as phase_std_deg says how well a value is known, and is not that value."""
_QUALIFIERS = {"err", "error", "rms", "min", "max", "var", "dev", "deviation", "tol", "unc", "spread"}
"""A column such as phase_error_deg holds the value, unless a plainer one stands beside it."""
PARTS = ("real", "imag", "phase", "gain", "modulus", "power")


def _first(words: Sequence[str], table: dict[str, str]) -> str | None:
    kinds = (
        kind for word in words for kind, known in table.items() if re.fullmatch(known.replace(" ", "|"), word)
    )
    return next(kinds, None)


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    values: Complex
    """Complex only if some were written so. A variable in a binary file may be a matrix."""
    kind: str | None = None
    unit: str | None = None

    @classmethod
    def named(cls, name: str, values: Complex) -> "Column":
        column = cls(name, values)
        words, unit = column.words, _first(column.words, _UNITS)
        kind = _first(words, _VALUES)
        if kind is None and (letters := {"i", "q"} & set(words)):
            kind = "real" if "i" in letters else "imag"
        label = _first(words, _LABELS)
        if kind is None and (label == "angle" or not column.numbers):  # ch2 holds values, and labels no rows
            kind = label
        if kind is None and len(words) <= 2 and unit in ("decibels", "degrees", "radians"):
            bare = len(words) == 1 or bool(column.numbers)
            kind = "gain" if unit == "decibels" and bare else "angle" if bare else None
        if (np.iscomplexobj(values) and kind != "angle") or (kind in PARTS and _SPREADS.intersection(words)):
            kind = None
        return replace(column, kind=kind, unit=unit)

    @property
    def words(self) -> list[str]:
        text = re.sub(r"d[Bb][a-zµ]*|[kMG]Hz|m[VW]\b", lambda unit: f" {unit[0].lower()} ", self.name)
        return re.findall(r"[^\W\d_]+|°", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())

    @property
    def numbers(self) -> list[int]:
        name = re.sub(r"[/(\[]m\^?2", "", self.name)  # a unit such as W/m2 numbers nothing
        return [int(digits) for digits in re.findall(r"\d+", name)]

    @property
    def varies(self) -> bool:
        finite = self.values[np.isfinite(self.values)]
        return bool(finite.size and np.any(finite != finite[0]))

    @property
    def counts(self) -> bool:
        """Whether it holds the numbers of its rows, from 0 or 1, in any order."""
        ordered = np.sort(self.values.real.ravel())
        return (
            not np.iscomplexobj(self.values) and ordered[0] in (0, 1) and bool(np.all(np.diff(ordered) == 1))
        )

    def radians(self) -> Real:
        """A phase."""
        largest = np.nanmax(np.abs(self.values), initial=0.0)
        if self.unit not in ("degrees", "radians") and 0 < largest <= 2 * np.pi + 0.01:
            raise InputError(
                f"'{self.name}' could be in radians or in degrees; add the unit to its name, as in phase_rad "
                "or phase_deg"
            )
        if self.unit not in ("degrees", "radians") and largest > 0:
            # Unwrapped radians pass 2π, but only by a turn or so, or in steps of less than a turn.
            steps = [np.abs(np.diff(self.values, axis=axis)) for axis in range(self.values.ndim)]
            if largest <= 4 * np.pi or not any(np.any(step > 2 * np.pi) for step in steps):
                warn(
                    f"'{self.name}' has no unit and is read as degrees, but could be unwrapped radians; add "
                    "the unit to its name, as in phase_rad or phase_deg"
                )
        return self.values if self.unit == "radians" else np.radians(self.values)

    def amplitude(self) -> Real:
        unit, lowest = self.unit, np.nanmin(self.values, initial=np.inf)
        if unit not in ("decibels", "linear") and self.kind != "modulus":
            if lowest > 0 or (lowest == 0 and np.any(self.values == 1)):
                raise InputError(
                    f"'{self.name}' could be in dB or linear; add the unit to its name, as in gain_db, or "
                    "call it amplitude"
                )
            unit = "decibels"
        if unit == "decibels":
            return 10 ** (np.minimum(self.values, 3000.0) / 20)
        if lowest < 0:
            raise InputError(f"'{self.name}' has a negative amplitude; if it is in dB, say so in its name")
        return np.sqrt(self.values) if self.kind == "power" else self.values

    def degrees(self) -> Real:
        """A direction, which is in degrees like all others unless its name says not."""
        if np.iscomplexobj(self.values):
            raise InputError("needs a column of angles, and then the values at each angle")
        if self.unit == "radians":
            return np.degrees(self.values)
        finite = self.values[np.isfinite(self.values)]

        def is_round(values: Real, step: float) -> bool:
            return bool(np.all(np.abs(values / step - np.round(values / step)) < 0.03))

        small = len(finite) > 2 and np.abs(finite).max() <= 2 * np.pi + 0.01
        if self.unit is None and small and is_round(np.degrees(finite), 0.25) and not is_round(finite, 0.01):
            raise InputError("the angles look like radians; name their column angle_rad, or angle_deg if not")
        return self.values


def with_phases(columns: Sequence[Column]) -> list[Column]:
    """Settle the kinds that depend on the other columns. Beside magnitudes with no phases, as many angles as
    that are their phases, as in mag1, ang1. Beside phase_deg, phase_error_deg is no phase."""
    plain = {each.kind for each in columns if each.kind in PARTS and not _QUALIFIERS.intersection(each.words)}
    columns = [
        replace(each, kind=None) if each.kind in plain and _QUALIFIERS.intersection(each.words) else each
        for each in columns
    ]
    sizes = [each for each in columns if each.kind in PARTS[3:]]
    angles = [each for each in columns if each.kind == "angle"]
    numbered = [each for each in angles if each.numbers] or angles[len(angles) - len(sizes) :]
    if any(each.kind == "phase" for each in columns) or len(numbered) != len(sizes):
        return list(columns)
    return [replace(each, kind="phase") if each in numbered else each for each in columns]


def complex_values(columns: Sequence[Column]) -> tuple[Complex | None, list[Column]]:
    """The complex numbers (rows, count) that columns give in parts or whole, and the columns left over."""
    if whole := [each for each in columns if np.iscomplexobj(each.values)]:
        whole = [
            each for each in columns if each in whole or any(each.words == other.words for other in whole)
        ]
        if len({tuple(each.words) for each in whole}) == 1 and all(each.numbers for each in whole):
            whole.sort(key=lambda each: each.numbers)
        return np.column_stack([each.values for each in whole]), [
            each for each in columns if each not in whole
        ]
    parts = {kind: sorted((c for c in columns if c.kind == kind), key=lambda c: c.numbers) for kind in PARTS}
    cartesian = bool(parts["real"] or parts["imag"])
    first, second = (
        (parts["real"], parts["imag"])
        if cartesian
        else (parts["modulus"] or parts["gain"] or parts["power"], parts["phase"])
    )
    if not first and not second:
        return None, list(columns)
    if [(c.numbers, c.values.shape) for c in first] != [(c.numbers, c.values.shape) for c in second]:
        raise InputError(
            f"the columns do not pair up ({', '.join(c.name for c in (first + second)[:8])}); name "
            "them re and im, or gain_db and phase_deg, once for each value"
        )
    if len({frozenset(_POLARISATIONS.intersection(each.words)) for each in first}) > 1:
        raise InputError(f"'{first[0].name}' and '{first[-1].name}' are different polarisations; keep one")

    def together(group: list[Column]) -> list[Column]:
        """Columns of one name have one unit, which the values of any of them may settle."""
        alike = len({(c.kind, c.unit) for c in group}) == 1
        return [replace(group[0], values=np.column_stack([c.values for c in group]))] if alike else group

    with np.errstate(invalid="ignore"):
        if cartesian:
            values = np.column_stack([a.values + 1j * b.values for a, b in zip(first, second, strict=True)])
        else:
            values = np.column_stack([c.amplitude() for c in together(first)])
            values = values * np.exp(1j * np.column_stack([c.radians() for c in together(second)]))
    return values, [each for each in columns if each not in first + second]


def leave_out(columns: Sequence[Column], source: object, repeats: bool = False) -> None:
    """Pass over columns that are not needed. `repeats` says that some rows would otherwise be merged."""
    for column in columns:
        if column.kind in ("index", "user", "version") or (column.kind in _LABELS and not column.varies):
            continue
        if column.varies and (repeats or column.kind in ("elevation", "frequency", "angle")):
            shown = ", ".join(f"{value:g}" for value in np.unique(column.values.real)[:4])
            raise InputError(
                f"'{column.name}' has several values ({shown}, …), whose rows cannot be merged; keep "
                "the rows of one value"
            )
        if column.counts and np.any(np.diff(column.values) < 0):
            raise InputError(f"'{column.name}' seems to give the rows' order; call it channel, or remove it")
        warn(f"{source}: ignored the column '{column.name}'")


def in_channel_order(columns: Sequence[Column]) -> list[Column]:
    """The other columns, with their rows sorted by a column of channel numbers if there is one."""
    labels = [each for each in columns if each.kind == "channel" and each.varies]
    if not labels:
        return list(columns)
    if len(labels) > 1:
        raise InputError(f"both '{labels[0].name}' and '{labels[1].name}' number the rows; keep one array's")
    numbers, times = np.unique(labels[0].values, return_counts=True)
    if times.max() > 1:
        raise InputError(
            f"{labels[0].name} {numbers[times.argmax()]:g} is repeated; number the channels 1 to "
            f"{times.sum()}, or for a matrix give each user or snapshot one row, with columns for each "
            "antenna"
        )
    if np.any(np.diff(numbers) != 1):
        warn(f"'{labels[0].name}' skips some numbers; its rows are taken in ascending order, without gaps")
    order = np.argsort(labels[0].values)
    return [replace(each, values=each.values[order]) for each in columns if each is not labels[0]]
