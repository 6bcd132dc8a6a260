"""Measured patterns and tabulated priors: tables with a row for each angle."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from priorbeam._errors import InputError, about, choice, quietly, warn
from priorbeam._types import Complex, Index, Real
from priorbeam.files.arrays import is_text, locate
from priorbeam.files.columns import PARTS, Column, complex_values, leave_out, with_phases
from priorbeam.files.disk import PathLike
from priorbeam.files.far_fields import copolar, directions_of, in_solvers_units, over_sphere
from priorbeam.files.solver_sources import PYAEDT_METADATA, SOURCE_FILES, read_source
from priorbeam.files.tables import read_table
from priorbeam.files.variables import Variables, variables_in
from priorbeam.model.aperture import ALIKE, NO_APERTURE, effective_radius
from priorbeam.model.directions import azimuths, joined, unit_vectors
from priorbeam.model.hardware import Pattern
from priorbeam.model.measured_panel import FEWEST_ROWS, phase_centres, spread_evenly
from priorbeam.model.reflectors import Table

PATTERN_FORMATS = ("real-imaginary", "gain-phase")
_MOST_DIRECTIONS = 3000
"""The limit on rows, since a pattern is stored in every design. Over the sphere they are then under 4° apart,
which suits an array 14 wavelengths across."""
_COUPLING_ALONE = 0.045
"""Under this `effective_radius`, a solver's separate files are taken to be each about its own origin. Such
files still differ a little, because the elements couple: a coupling of -10 dB gives about this radius. A real
array is this small only if its elements are within about 0.16 wavelengths of each other."""


class _Table(NamedTuple):
    """What one file holds."""

    angles: Real
    fields: Complex
    """(rows, elements, polarisations)."""
    reference: str | None = None
    """The one that a field solver's angles imply."""
    place: Real | None = None
    """The origin of its phases in wavelengths, if that is stated."""


def load_pattern(path: PathLike | Sequence[PathLike], format: str | None = None) -> Pattern:
    """Read an array's measured responses, by angle or by azimuth and elevation.

    Args:
        path: A CSV, `.npz` or `.mat` file, or an export of HFSS or CST. Several files, or a name with a
            wildcard, give the elements in turn.
        format: What pairs of columns hold if no header says so: `real-imaginary`, or `gain-phase` in dB and
            degrees.
    """
    format = None if format is None else choice("pattern_format", format, PATTERN_FORMATS)
    paths = _matching(path) if isinstance(path, str | os.PathLike) else list(path)
    if not paths:
        raise InputError("give at least one file for the pattern")
    tables, source = [_read(each, format) for each in paths], paths[0]
    angles, _, reference, _ = tables[0]
    for name, (own, fields, *_) in zip(paths, tables, strict=True):
        if (
            own.shape != angles.shape
            or not np.allclose(own, angles, equal_nan=True)
            or fields.shape[2] != tables[0][1].shape[2]
        ):
            raise InputError(f"{name} has other directions or polarisations than {source}; export all alike")
    fields = _about_one_origin(tables, paths)
    with about(source):
        whole = np.isfinite(np.column_stack([angles, fields.reshape(len(angles), -1)])).all(axis=1)
        if not whole.any():
            raise InputError("has no complete row; fill in or remove the empty column")
        if not whole.all():
            warn(f"{source}: dropped {np.sum(~whole)} of {len(whole)} rows as incomplete")
        angles, responses = angles[whole], copolar(fields[whole], source)
        _check_aperture(angles, responses, tables)
        if reference is None and (repeated := len(angles) - len(np.unique(angles, axis=0))):
            warn(
                f"{source}: averaged {repeated} rows with others at the same angle; keep one cut "
                "if they differ"
            )
        order = np.argsort(angles, kind="stable") if angles.ndim == 1 else _thinned(angles)
        keys: dict[str, Any] = {"real": responses[order].real, "imag": responses[order].imag}
        if angles.ndim > 1:
            keys |= {"elevations": angles[order, 1], "reference": reference}
        return Pattern(angles=azimuths(angles)[order].tolist(), **keys)


def _about_one_origin(tables: list[_Table], paths: list[PathLike]) -> Complex:
    """All the files' fields, each with the phase of its element's place."""
    fields = np.concatenate([each.fields for each in tables], axis=1)
    if all(each.place is None for each in tables):
        return fields
    for path, each in zip(paths, tables, strict=True):
        if each.place is None and Path(path).suffix.lower() != ".ffs":
            raise InputError(f"{path}: the list that gives the other elements' places lacks it; add it there")
    places = np.array([np.zeros(3) if each.place is None else each.place for each in tables])
    if _has_places_already(tables[0].angles, fields, places):
        return fields
    return fields * np.exp(2j * np.pi * places @ unit_vectors(tables[0].angles)).T[..., None]


def _has_places_already(directions: Real, fields: Complex, places: Real) -> bool:
    """Whether the elements' phase centres lie nearer their places than they do to one common point."""
    rows = _thinned(directions)
    rows = rows[np.isfinite(fields[rows]).all(axis=(1, 2)) & fields[rows].any(axis=(1, 2))]
    if len(rows) < FEWEST_ROWS:
        return False
    with quietly():  # the polarisations are checked later
        responses = copolar(fields[rows], "")
    centres = phase_centres(unit_vectors(directions[rows]), responses) / (2 * np.pi)
    return bool(np.linalg.norm(centres - (places - places.mean(axis=0))) < np.linalg.norm(centres))


def _check_aperture(angles: Real, responses: Complex, tables: list[_Table]) -> None:
    unplaced = len(tables) > 1 and tables[0].reference and all(each.place is None for each in tables)
    if effective_radius(angles, responses) < (_COUPLING_ALONE if unplaced else NO_APERTURE):
        raise InputError(
            f"{ALIKE}; export them about one origin, or keep HFSS's list of the elements' places (a .txt, or "
            f"{PYAEDT_METADATA}) beside the .ffd files. If the array really is this small, give its "
            "elements in one table"
        )


def _matching(path: PathLike) -> list[PathLike]:
    """The files that a name with `*` stands for, in the order of the numbers in their names."""
    if "*" not in (name := Path(path).name):
        return [path]
    if not (found := list(Path(path).parent.glob(re.sub(r"[\[?]", r"[\g<0>]", name)))):
        raise InputError(f"{path}: no file matches; check the name")
    return [*sorted(found, key=lambda each: re.sub(r"\d+", lambda digits: digits[0].zfill(12), each.name))]


def _thinned(directions: Real) -> Index:
    """At most so many rows, spread evenly over the sphere, and those at the table's edges."""
    order = np.lexsort(directions.T)
    if len(order) <= _MOST_DIRECTIONS:
        return order
    ordered = directions[order]
    kept = spread_evenly(unit_vectors(ordered), _MOST_DIRECTIONS)[0]
    return order[np.unique([*kept, *ordered.argmin(axis=0), *ordered.argmax(axis=0)])]


def _read(path: PathLike, format: str | None) -> _Table:
    if Path(path).suffix.lower() in SOURCE_FILES:
        with about(path):
            theta, phi, components, place = read_source(Path(path))
        return _Table(directions_of(theta, phi), components[:, None], "endfire", place)
    file, variable = locate(path)
    with about(path):
        if is_text(file):
            columns = read_table(file, gaps=True)
        else:
            with variables_in(file) as variables:
                columns = _columns_of(variables.within(variable))
        columns = in_solvers_units(columns)
        if found := over_sphere(columns, path):
            return _Table(*found, "endfire")
        angles, responses = _responses(with_phases(columns), format, path)
        return _Table(angles, responses[..., None])


def _split_angles(columns: list[Column]) -> tuple[Real, list[Column]]:
    """The column named as an angle that varies, or else the first that does not number the rows."""
    named = [each for each in columns if each.kind == "angle" and each.varies]
    if not named and len(columns) > 2 and columns[0].counts and columns[1].kind is None:
        steps = np.diff(columns[1].values)
        if not np.iscomplexobj(steps) and np.all(np.abs(steps - steps[:1]) < 0.2 * np.abs(steps[:1])):
            columns = columns[1:]
    others = [each for each in columns if each.kind not in ("index", "frequency") and each.varies]
    chosen = (named or others or columns)[0]
    if len(columns) < 2 or chosen.kind in (*PARTS, "density"):
        raise InputError("needs a column of angles, and then the values at each angle")
    return chosen.degrees(), [each for each in columns if each is not chosen]


def _responses(columns: list[Column], format: str | None, source: PathLike) -> tuple[Real, Complex]:
    heights = [x for x in columns if x.kind == "elevation" and len(np.unique(x.values)) > 2][:1]
    heights *= any(x.kind == "angle" and x.varies for x in columns)
    angles, columns = _split_angles([each for each in columns if each not in heights])
    angles = joined([angles, *(each.degrees() for each in heights)])
    if format == "gain-phase":
        units = {"gain": "decibels", "phase": "degrees"}
        columns = [replace(each, unit=each.unit or units.get(each.kind or "")) for each in columns]
    responses, rest = complex_values(columns)
    if responses is None:
        responses, rest = (
            _unnamed_pairs([c for c in rest if c.kind is None], format),
            [c for c in rest if c.kind],
        )
    distinct, row = np.unique(angles, return_inverse=True, axis=0 if heights else None)
    row = row.ravel()
    if responses.shape[1] == 1 and (channel := next((c for c in rest if c.kind == "channel"), None)):
        elements, column = np.unique(channel.values, return_inverse=True)  # a row for each angle and element
        if len(set(zip(row, column, strict=True))) == len(row):
            wide = np.full((len(distinct), len(elements)), np.nan, complex)
            wide[row, column] = responses[:, 0]
            angles, responses, rest = distinct, wide, [each for each in rest if each is not channel]
    leave_out(rest, source, repeats=len(distinct) < np.isfinite(azimuths(angles)).sum())
    return angles, responses


def _unnamed_pairs(columns: list[Column], format: str | None) -> Complex:
    values = np.column_stack([each.values for each in columns]) if columns else np.zeros((0, 0))
    if values.shape[1] % 2 or not values.size:
        raise InputError(
            f"has {values.shape[1]} columns after the angle, and each element needs a pair; remove any index "
            "or other column, or add a header"
        )
    first, second = values[:, ::2], values[:, 1::2]
    if format == "gain-phase":
        return 10 ** (first / 20) * np.exp(1j * np.radians(second))
    # Real and imaginary parts swing alike about zero. Gains and phases do not, and could be in several units.
    parts = [part[np.isfinite(part)] for part in (first, second)]
    alike = all(part.size for part in parts) and min(map(np.std, parts)) > 0.5 * max(map(np.std, parts))
    if format is None and not (
        alike and all(-4 < part.min() / (part.max() or 1e-300) < -0.25 for part in parts)
    ):
        raise InputError(
            "does not say what its pairs of columns are; add a header with re and im or gain_db and "
            'phase_deg, or set pattern_format = "real-imaginary" or "gain-phase"'
        )
    return first + 1j * second


def _numbers(value: Complex) -> Complex:
    if value.dtype.kind not in "iufc" or np.squeeze(value).ndim > 2 or not value.size:
        raise InputError("must hold a matrix of numbers, for one frequency and one cut")
    return np.squeeze(value).astype(complex if value.dtype.kind == "c" else float)


def _columns_of(variables: Variables) -> list[Column]:
    """Variables are columns too, with one row for each angle. Those that are smaller are notes."""
    names = {name: name.rpartition(".")[2] for name in variables.names}
    angles = [name for name in names if Column.named(names[name], np.zeros(1)).kind == "angle"]
    if not angles:
        return [Column("", values) for values in np.atleast_2d(_numbers(variables.pick("pattern"))).T]
    count, columns = max(variables[name].size for name in angles), []
    for name, short in names.items():
        if variables[name].size >= count and variables[name].dtype.kind != "U":
            values = _numbers(variables[name])
            if count not in values.shape:
                raise InputError(f"'{name}' needs a row for each of the {count} angles")
            if values.shape == (count, count):
                warn(f"'{name}' is square, and is read with a row for each angle")
            columns.append(Column.named(short, values if len(values) == count else values.T))
    if sum(np.iscomplexobj(each.values) for each in columns) > 1 and not all(
        each.values.ndim == 1 for each in columns
    ):
        raise InputError("needs angles, and one of: response (complex); real and imag; gain_db and phase_deg")
    return columns


def load_prior_table(path: Path) -> Table:
    with about(path):
        angles, columns = _split_angles(read_table(path))
        named = [each for each in columns if each.kind == "density"]
        values = named or [each for each in columns if each.kind in (None, *PARTS[3:])]
        if len(values) != 1 or np.iscomplexobj(values[0].values):
            raise InputError(f"needs two real columns, angle and density, and has {len(columns) + 1}")
        (density,) = values
        if density.unit == "decibels" or {"log", "ln", "cumulative", "cdf"} & set(density.words):
            scale = "in dB" if density.unit == "decibels" else "as a logarithm or a running sum"
            raise InputError(f"'{density.name}' gives its density {scale}; convert it to a linear density")
        leave_out([each for each in columns if each is not density], path, len(set(angles)) < len(angles))
        order = np.argsort(angles, kind="stable")
        return Table(angles=angles[order].tolist(), density=density.values[order].tolist())
