"""Files of users' channels."""

from pathlib import Path

import numpy as np

from priorbeam._errors import InputError, about, warn
from priorbeam._types import Complex
from priorbeam.files.arrays import read_array
from priorbeam.files.pairs import paired
from priorbeam.model.matrices import axis_of_parts, from_parts, numbers, shape_text

_USERS_AXIS = {4: 0, 7: 1}
"""By the number of axes: where DeepMIMO and Sionna keep their users."""


def load_channels(source: Path, antennas: int) -> Complex:
    """h as rows, (users, antennas)."""
    array = numbers("it", read_array(source, "channel", (antennas, 1)))
    saved = array.shape
    with about(source):
        if not np.iscomplexobj(array):
            array = _from_real(array, antennas, source)
        matrix = np.atleast_2d(np.squeeze(array))
        if matrix.ndim > 2 or antennas not in matrix.shape:
            advice = "; save users × antennas, at one frequency and time" if matrix.ndim > 2 else ""
            raise InputError(f"needs {antennas} entries for each user, and is {shape_text(saved)}{advice}")
    if matrix.shape == (antennas, antennas) and antennas > 1:
        warn(f"{source} is square, and is read with a row for each user")
    transposed = matrix.shape[1] != antennas
    rows = matrix.T if transposed else matrix
    if array.ndim > 2 and len(rows) > 1:
        axis = [k for k, size in enumerate(array.shape) if size > 1][-1 if transposed else 0]
        if transposed or axis != _USERS_AXIS.get(array.ndim, axis):
            warn(
                f"{source} is {shape_text(saved)}, and its axis {axis + 1} is read as {len(rows)} users; if "
                "those are subcarriers, times or one user's antennas, save users × antennas for one of them"
            )
    if len(rows) > 2 and np.iscomplexobj(rows):
        _check_last_row(rows, source)
    return rows.astype(complex)


def _from_real(array: Complex, antennas: int, source: Path) -> Complex:
    """Real numbers may be the parts of complex ones, on an axis of their own or side by side."""
    matrix = np.atleast_2d(np.squeeze(array))
    if matrix.size == 2 * antennas and antennas in matrix.shape:
        raise InputError("could be one user's real and imaginary parts, or two users; save it as complex")
    if matrix.ndim == 3:
        axis = axis_of_parts(
            "a channel", array.shape, lambda axes: antennas in [array.shape[k] for k in axes]
        )
        return array if axis is None else from_parts(array, axis)
    if matrix.ndim == 2 and antennas not in matrix.shape and 2 * antennas in matrix.shape:
        return paired(matrix if matrix.shape[1] == 2 * antennas else matrix.T, source)
    if matrix.ndim == 2 and antennas in matrix.shape and antennas > 1:
        users = matrix.size // antennas
        other = f", or be the real and imaginary parts of {users // 2}" if users % 2 == 0 else ""
        warn(
            f"{source} is real, and is read as {users} user{'s' * (users > 1)} with no imaginary part; it "
            f"may have lost them, as with `save -ascii`{other}; save one complex matrix"
        )
    return array


def _check_last_row(rows: Complex, source: Path) -> None:
    """A spreadsheet's row of totals may have no label. It matches to the 1 % that rounding leaves."""
    if not np.isfinite(rows).all() or np.allclose(rows[0], rows[-1]):
        return
    for name, summary in (("sum", rows[:-1].sum(axis=0)), ("mean", rows[:-1].mean(axis=0))):
        if np.abs(rows[-1] - summary).max() < 0.01 * np.abs(rows[:-1] - rows[:-1].mean(axis=0)).max():
            warn(
                f"{source}: row {len(rows)} is the {name} of the others, and is read as a user; remove it if "
                "not"
            )
