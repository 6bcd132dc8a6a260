"""The transmitter and the receiver as the user describes them."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from priorbeam._errors import InputError, spelling, warn
from priorbeam._types import Complex
from priorbeam.model.aperture import ALIKE, NO_APERTURE, effective_radius
from priorbeam.model.arrays import CalibratedArray, IdealArray, Manifold
from priorbeam.model.matrices import fit_array
from priorbeam.model.measured import MeasuredArray, fit_pattern
from priorbeam.model.measured_panel import MeasuredPanel, fit_panel
from priorbeam.model.receivers import WIRINGS, Digital, ReceiveChain
from priorbeam.model.validation import (
    Checked,
    ComplexVector,
    Forgiving,
    Number,
    Whole,
    as_complex,
    one_or_two,
)

MOST_ELEMENTS = 2048
MOST_APERTURE = 2048.0
_LEAST_APERTURE = 0.01
LIGHT_SPEED = 299_792_458.0
Positions = Annotated[
    tuple[Annotated[tuple[Number, ...], Field(min_length=2, max_length=3)], ...],
    Field(min_length=1, max_length=MOST_ELEMENTS),
]
Elements = Annotated[
    int | tuple[int, int], one_or_two(Annotated[Whole, Field(ge=1, le=MOST_ELEMENTS)], "[columns, rows]")
]
Spacing = Annotated[
    float | tuple[float, float], one_or_two(Annotated[Number, Field(gt=0)], "[along x, along z]")
]


def _level(value: Any) -> Any:
    if spelling(value) == "auto":
        return "auto"
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 180:
        raise ValueError(f'must be an rms value from 0 to 180, or "auto", not {value!r}')
    return value


ErrorLevel = Annotated[float | Literal["auto"], BeforeValidator(_level)]


class Pattern(Checked):
    """An array's measured responses. `load_pattern` reads one from a file.

    Args:
        angles: The azimuth of each row in degrees, (rows,).
        real: The real part of each element's response, (rows, elements).
        imag: The imaginary part, likewise.
        elevations: The elevation of each row in degrees, for a table over both angles.
        reference: `endfire` or `broadside`, if the azimuths are not in the scenario's reference. A field
            solver's φ counts from endfire.
    """

    angles: tuple[float, ...]
    real: tuple[tuple[float, ...], ...]
    imag: tuple[tuple[float, ...], ...]
    elevations: tuple[Annotated[float, Field(ge=-90, le=90)], ...] | None = None
    reference: Literal["endfire", "broadside"] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        widths = {len(row) for row in self.real + self.imag}
        if not len(self.angles) == len(self.real) == len(self.imag) or len(widths) != 1:
            raise InputError("a pattern needs one row of equal length for each angle")
        if not 1 <= widths.pop() <= MOST_ELEMENTS:
            raise InputError(f"a pattern must have from 1 to {MOST_ELEMENTS} elements")
        if self.elevations is not None and len(self.elevations) != len(self.angles):
            raise InputError("a pattern needs one elevation for each angle")
        if self.reference and self.elevations is None:
            raise InputError("a pattern's reference belongs with its elevations; remove it")
        return self

    @cached_property
    def manifold(self) -> MeasuredArray | MeasuredPanel:
        angles, responses = np.array(self.angles), np.array(self.real) + 1j * np.array(self.imag)
        directions = angles if self.elevations is None else np.column_stack([angles, self.elevations])
        if effective_radius(directions, responses) < NO_APERTURE:  # not refused, since saved files must open
            warn(f"{ALIKE}; give each element the phase of its place")
        return (fit_pattern if self.elevations is None else fit_panel)(directions, responses)

    def _seen_from(self, reference: str) -> Manifold:
        if isinstance(self.manifold, MeasuredArray):
            return self.manifold
        return replace(self.manifold, reference=reference, turned=self.reference not in (None, reference))


class _Array(Checked):
    elements: Elements | None = None
    spacing: Spacing | None = None
    positions: Positions | None = None
    positions_m: Positions | None = None
    pattern: Pattern | None = None
    phase_bits: Annotated[Whole, Field(ge=1, le=10)] | None = None
    phase_error_deg: ErrorLevel | None = None
    gain_error_db: ErrorLevel | None = None
    calibration: ComplexVector | None = None

    examples: ClassVar = {
        "positions": (
            f"positions = [0, 0.5, …], [[x, y], …] or [[x, y, z], …], with at most {MOST_ELEMENTS} elements"
        ),
        "positions_m": (
            "positions_m = [0, 0.002, …], [[x, y], …] or [[x, y, z], …], with at most "
            f"{MOST_ELEMENTS} elements"
        ),
        "pattern": 'pattern = "pattern.csv" in a file, or load_pattern(…) in Python',
        "calibration": 'calibration = "rx.csv" in a file, or load_calibration(…) in Python',
    }

    @field_validator("positions", "positions_m", mode="before")
    @classmethod
    def _as_pairs(cls, value: Any) -> Any:
        """Heights are kept only if they differ."""
        if not isinstance(value, list | tuple):
            return value
        if all(np.isscalar(x) for x in value):
            return [(x, 0.0) for x in value]
        sizes = {len(x) if isinstance(x, list | tuple | np.ndarray) else 0 for x in value}
        if sizes == {2, 3}:
            raise ValueError("some have a z and some do not; give every element the same coordinates")
        if sizes == {3} and all(
            isinstance(x[2], int | float | np.number) and x[2] == value[0][2] for x in value
        ):
            return [(x[0], x[1]) for x in value]
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("elements", "positions", "positions_m", "pattern")
        if self.spacing is not None and self.elements is None:
            raise InputError("spacing belongs with elements; remove it")
        if isinstance(self.spacing, tuple) and not isinstance(self.elements, tuple):
            raise InputError("two spacings need a panel; write elements = [columns, rows], or one spacing")
        if (count := np.prod(self.elements or 0)) > MOST_ELEMENTS:
            raise InputError(
                f"elements = {list(np.ravel(self.elements or 0).tolist())} makes a panel of "
                f"{count:,}, which passes the limit "
                f"of {MOST_ELEMENTS:,}; use fewer"
            )
        if getattr(self, "control", None) == "digital" and self.phase_bits is not None:
            end = type(self).__name__.lower()
            raise InputError(f"a digital {end} has no phase shifters; remove phase_bits or change control")
        return self

    def _manifold(self, reference: str, carrier_hz: float | None) -> Manifold:
        bare = self._antennas(reference, carrier_hz)
        if self.calibration is None:
            return bare
        gains = checked_gains(as_complex(self.calibration), bare.size)
        if abs(level := 10 * np.log10(np.mean(np.abs(gains) ** 2))) > 6:
            warn(
                f"the calibration's mean gain of {level:.0f} dB is added to every snr_db and inr_db; "
                "make its gains relative to one channel"
            )
        return CalibratedArray(bare, gains)

    def _antennas(self, reference: str, carrier_hz: float | None) -> Manifold:
        if self.pattern is not None:
            return self.pattern._seen_from(reference)
        grid: tuple[tuple[int, float], ...] = ()
        if self.elements is not None:
            counts = self.elements if isinstance(self.elements, tuple) else (self.elements, 1)
            grid = tuple(zip(counts, np.broadcast_to(self.spacing or 0.5, 2).tolist(), strict=True))
            rows, columns = np.divmod(np.arange(counts[0] * counts[1]), counts[0])
            positions = np.column_stack([grid[0][1] * columns, 0.0 * rows, grid[1][1] * rows])
        elif self.positions is not None:
            positions = np.array(self.positions)
        elif carrier_hz is None:
            raise InputError("positions_m needs the wavelength; add carrier_hz = 77e9, say, at the top")
        else:
            positions = np.array(self.positions_m) * (carrier_hz / LIGHT_SPEED)
        positions = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
        aperture = np.linalg.norm(np.ptp(positions, axis=0))
        if aperture > MOST_APERTURE:
            raise InputError(
                f"the array spans {aperture:.4g} wavelengths, past the limit of {MOST_APERTURE:g}; "
                "check the units of spacing or positions"
            )
        if 0 < aperture < _LEAST_APERTURE:
            cause = "spacing and positions are in wavelengths, and positions_m in metres"
            if self.positions_m:
                cause = f"carrier_hz is in hertz, so write 77 GHz as 77e9, not {carrier_hz:g}"
            warn(f"an array spans only {aperture:.2g} wavelengths, too little to tell angles apart; {cause}")
        return IdealArray(positions, reference, grid)


def checked_gains(gains: Complex, channels: int) -> Complex:
    gains = fit_array("calibration", gains, (channels, 1), "one complex gain for each channel")[:, 0]
    if np.abs(gains).min() <= 1e-6 * np.abs(gains).max():
        raise InputError(
            f"calibration: channel {np.argmin(np.abs(gains)) + 1} has no gain; give complex gains"
        )
    return gains


class Transmitter(_Array):
    """The transmit array.

    Give one of `elements`, `positions`, `positions_m` and `pattern`.

    Args:
        elements: The number of elements of a uniform line along x. A pair (columns, rows) is a panel in the
            x-z plane, whose channels run along x first.
        spacing: Their spacing in wavelengths, 0.5 by default. A panel may have one for each axis.
        positions: Each element's x, (x, y) or (x, y, z) in wavelengths, in channel order.
        positions_m: The same in metres.
        pattern: Measured responses, as a `Pattern`.
        phase_bits: The resolution of the phase shifters, from 1 to 10 bits.
        phase_error_deg: The rms error of each channel's phase, or `"auto"` to infer it.
        gain_error_db: The rms error of each channel's gain, or `"auto"`.
        calibration: Each channel's known complex gain, (channels,).
        control: `phase-only`, `phase-amplitude`, or `digital` with an RF chain for each antenna.
        power: A digital transmitter's limit: `total`, or `per-antenna`.
        ports: The device's own number, from 1, for each channel. Only exports use it.
        turns: The channels, from 1, that transmit one after another. They stand for the precoder wherever
            none is given.
    """

    control: Annotated[Literal["phase-only", "phase-amplitude", "digital"], Forgiving] = "phase-only"
    power: Annotated[Literal["total", "per-antenna"], Forgiving] = "total"
    ports: tuple[Annotated[Whole, Field(ge=1)], ...] | None = None
    turns: Annotated[tuple[Annotated[Whole, Field(ge=1)], ...], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _check_power(self) -> Self:
        if self.control != "digital" and self.power != "total":
            raise InputError('power belongs with control = "digital"; remove it')
        return self


class Receiver(_Array):
    """The receive array.

    Give one of `elements`, `positions`, `positions_m` and `pattern`.

    Args:
        elements: The number of elements of a uniform line along x. A pair (columns, rows) is a panel in the
            x-z plane, whose channels run along x first.
        spacing: Their spacing in wavelengths, 0.5 by default. A panel may have one for each axis.
        positions: Each element's x, (x, y) or (x, y, z) in wavelengths, in channel order.
        positions_m: The same in metres.
        pattern: Measured responses, as a `Pattern`.
        phase_bits: The resolution of the phase shifters, from 1 to 10 bits.
        phase_error_deg: The rms error of each channel's phase, or `"auto"` to infer it. That is the default
            for a digital array that listens, and otherwise the default is no error.
        gain_error_db: The rms error of each channel's gain, or `"auto"`.
        calibration: Each channel's known complex gain, (channels,).
        control: `digital` with an RF chain for each antenna, or a combiner that is `phase-only` or
            `phase-amplitude`.
        chains: The number of RF chains behind the combiner, 1 by default.
        wiring: `subarrays` if each chain has its own run of elements, or `full` if each has them all.
    """

    control: Annotated[Literal["digital", "phase-only", "phase-amplitude"], Forgiving] = "digital"
    chains: Annotated[Whole, Field(ge=1)] = 1
    wiring: Annotated[Literal["subarrays", "full"], Forgiving] = "subarrays"

    def _reception(self, elements: int) -> ReceiveChain:
        if self.chains > elements:
            raise InputError(f"chains = {self.chains} outnumbers the {elements} elements; use fewer")
        if self.control != "digital":
            return WIRINGS[self.wiring](elements, self.chains)
        if (self.chains, self.wiring) != (1, "subarrays"):
            raise InputError(
                "a digital receiver has a chain for every element; remove chains and wiring, or set "
                'control = "phase-only"'
            )
        return Digital(elements, elements)
