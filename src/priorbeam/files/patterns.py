"""Measured patterns and tabulated priors: tables whose first column is an angle."""

from pathlib import Path

import numpy as np

from priorbeam._errors import InputError, choice, warn
from priorbeam._types import Complex, Real
from priorbeam.files.arrays import Variables, is_text, locate, variables_in
from priorbeam.files.columns import from_parts, kind_of, named_parts
from priorbeam.files.disk import PathLike, about
from priorbeam.files.tables import TextTable, read_table
from priorbeam.model.hardware import Pattern
from priorbeam.model.reflectors import Table

PATTERN_FORMATS = ("real-imaginary", "gain-phase")


def load_pattern(path: PathLike, format: str | None = None) -> Pattern:
    """Read an array's measured responses by angle, from CSV, `.npz` or `.mat`.

    Columns that no header names are pairs in the `format` `real-imaginary` or `gain-phase` (dB, degrees).
    """
    format = None if format is None else choice("pattern_format", format, PATTERN_FORMATS)
    file, variable = locate(path)
    with about(path):
        if is_text(file):
            angles, responses = _pattern_in_table(read_table(file), format)
        else:
            with variables_in(file) as variables:
                angles, responses = _pattern_in_variables(variables.within(variable), format)
        whole = np.isfinite(angles) & np.isfinite(responses).all(axis=1)
        if not whole.any():
            raise InputError("has no complete row; fill in or remove the empty column")
        if not whole.all():
            warn(f"{path}: dropped {np.sum(~whole)} of {len(whole)} rows as incomplete")
        order = np.flatnonzero(whole)[np.argsort(angles[whole], kind="stable")]
        rows = responses[order]
        return Pattern(angles=angles[order].tolist(), real=rows.real.tolist(), imag=rows.imag.tolist())


def _split_angles(table: TextTable) -> tuple[Real, list[str], Complex]:
    """The angles in degrees, and the other columns with their names."""
    header = table.header or []
    named = [k for k, name in enumerate(header) if kind_of(name) == "angle"]
    column = named[0] if named else 0
    angles = table.values[:, column]
    if table.values.shape[1] < 2 or np.any(np.abs(angles.imag) > 0):
        raise InputError("needs a column of angles, and then the values at each angle")
    angles = np.degrees(angles.real) if header and "rad" in header[column] else angles.real
    return angles, header[:column] + header[column + 1 :], np.delete(table.values, column, axis=1)


def _pattern_in_table(table: TextTable, format: str | None) -> tuple[Real, Complex]:
    angles, names, values = _split_angles(table)
    if np.iscomplexobj(values):
        return angles, values
    responses = from_parts(named_parts(names, values))
    if responses is not None:
        return angles, responses
    if values.shape[1] % 2:
        raise InputError(f"has {values.shape[1]} columns after the angle; each element needs a pair")
    first, second = values[:, ::2], values[:, 1::2]
    if format is None:
        # Real and imaginary parts vary alike. Gains and phases do not, and could be in several units.
        spreads = [
            np.std(part[np.isfinite(part)]) if np.isfinite(part).any() else 0.0 for part in (first, second)
        ]
        if not min(spreads) > 0.5 * max(spreads):
            raise InputError(
                "does not say what its pairs of columns are; add a header with re and im or gain_db and "
                'phase_deg, or set pattern_format = "real-imaginary" or "gain-phase"'
            )
    kinds = ("decibels", "degrees") if format == "gain-phase" else ("real", "imag")
    return angles, np.asarray(from_parts(dict(zip(kinds, (first, second), strict=True))))


def _numbers(value: Complex, dimensions: int) -> Complex:
    if value.dtype.kind not in "iufc" or value.ndim > dimensions or not value.size:
        raise InputError("must hold a matrix of numbers")
    return value if value.dtype.kind == "c" else value.astype(float)


def _pattern_in_variables(variables: Variables, format: str | None) -> tuple[Real, Complex]:
    kinds = {name: kind_of(name.rpartition(".")[2]) for name in variables.names}
    named = [name for name, kind in kinds.items() if kind == "angle"]
    if not named:
        return _pattern_in_table(
            TextTable(None, np.atleast_2d(_numbers(variables.pick("pattern"), 2)), []), format
        )
    angles = _numbers(variables[named[0]], 2).real.ravel()
    angles = np.degrees(angles) if "rad" in named[0].lower() else angles
    others = {name: variables[name] for name in kinds if name not in named}
    others = {name: _numbers(value, 2) for name, value in others.items() if value.size >= len(angles)}
    responses = from_parts({kind: value for name, value in others.items() if (kind := kinds[name])})
    if responses is None and len(others) == 1:
        (responses,) = others.values()
    if responses is None or len(angles) not in responses.shape:
        raise InputError("needs angles, and one of: response (complex); real and imag; gain_db and phase_deg")
    responses = responses.reshape(len(angles), -1) if len(responses) == len(angles) else responses.T
    if np.iscomplexobj(responses):
        return angles, responses
    return _pattern_in_table(TextTable(None, np.column_stack([angles, responses]), []), format)


def load_prior_table(path: Path) -> Table:
    with about(path):
        table = read_table(path)
        table.complete()
        angles, names, density = _split_angles(table)
        if density.shape[1] != 1 or np.iscomplexobj(density):
            raise InputError(f"needs two real columns, angle and density, and has {table.values.shape[1]}")
        if names and kind_of(names[0]) == "decibels":
            raise InputError("gives its density in dB; convert it to linear")
        order = np.argsort(angles, kind="stable")
        return Table(angles=angles[order].tolist(), density=density[order, 0].tolist())
