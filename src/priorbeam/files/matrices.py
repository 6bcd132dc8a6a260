"""The complex matrix that a table's columns hold."""

from collections.abc import Sequence

import numpy as np

from priorbeam._errors import InputError
from priorbeam._types import Complex
from priorbeam.files.columns import Column, complex_values, in_channel_order, leave_out, with_phases
from priorbeam.files.disk import PathLike
from priorbeam.files.pairs import Merit, few_directions, paired

Shape = tuple[int, int | None]
"""Rows and columns, in either order. None is any length."""
_TIMES = {"symbol", "sample", "snapshot", "time", "t", "n", "index", "idx"}


def matrix_of(
    columns: list[Column], role: str, shapes: Sequence[Shape], source: PathLike, merit: Merit | None
) -> Complex:
    def fits(rows: int, columns: float) -> bool:
        either = (rows, columns), (columns, rows)
        return columns % 1 == 0 and any(
            a == first and second in (None, b) for first, second in shapes for a, b in either
        )

    if (long := _from_long_form(columns, role, source)) is not None:
        return long
    columns = with_phases(in_channel_order(columns)) or columns
    first, written_complex = columns[0], any(np.iscomplexobj(each.values) for each in columns)
    rows = len(first.values)
    width = sum(each.values.size for each in columns) // rows
    if width > 1 and rows > 1 and first.kind is None and first.counts and np.all(np.diff(first.values) > 0):
        exact = [shape for shape in shapes if shape[1] is not None]
        if (written_complex or width % 2 or exact) and not (exact and fits(rows, width)):
            columns = columns[1:]  # the rows' numbers
    values, rest = complex_values([each for each in columns if each.kind != "index"])
    if values is not None:
        leave_out(rest, source)
        return values
    leave_out([each for each in rest if each.kind], source)
    if not any(each.kind is None for each in rest):
        raise InputError("has no column of values; name them re and im, or write 1+2i")
    bare = np.column_stack([each.values for each in rest if each.kind is None])
    width = bare.shape[1]
    if width % 2 == 0 and (not shapes or (fits(rows, width) and fits(rows, width / 2))):
        raise InputError(
            "could be real, or real and imaginary pairs; write 1+2i, or name the columns re and im"
        )
    if fits(rows, width / 2) and not fits(rows, width):
        return paired(bare.real, source, few_directions if role == "echoes" else merit)
    return bare


def _from_long_form(columns: list[Column], role: str, source: PathLike) -> Complex | None:
    """A table with a row for each antenna and each user or symbol, or None if this is not one.

    A channel is users × antennas. Everything else has a row for each antenna.
    """
    antennas = [each for each in columns if each.kind == "channel" and each.varies]
    others = [
        each
        for each in columns
        if each.kind == "user"
        or (role != "channel" and each.kind in (None, "index") and _TIMES & {*each.words})
    ]
    if len(antennas) != 1 or len(np.unique(antennas[0].values)) == len(antennas[0].values):
        return None
    elements, column = np.unique(antennas[0].values, return_inverse=True)
    for other in others:
        keys, row = np.unique(other.values, return_inverse=True)
        if len(keys) * len(elements) != len(row) or len(np.unique(row * len(elements) + column)) != len(row):
            continue
        values, rest = complex_values(with_phases([c for c in columns if c not in (antennas[0], other)]))
        if values is not None and values.shape[1] == 1:
            leave_out(rest, source)
            matrix = np.zeros((len(keys), len(elements)), complex)
            matrix[row, column] = values[:, 0]
            return matrix if role == "channel" else matrix.T
    return None
