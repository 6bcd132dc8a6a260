"""Simulated echoes as an array file, written piece by piece.

Snapshots are the last axis. It changes slowest in Fortran's order, so they can then be written as they come.
"""

import math
import struct
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from priorbeam._errors import InputError
from priorbeam._types import Complex
from priorbeam.experiment.simulator import Replay

_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX = 1, 5, 6, 9, 14
"""The types of data element in MathWorks' "MAT-File Format"."""
_COMPLEX_DOUBLES = 0x0806
"""The flags and the class of such an array."""


def _snapshots_last(piece: Complex, echoes: Replay) -> Complex:
    """A piece as a slice of the whole array along its last axis."""
    return np.moveaxis(piece, 0, -1).reshape(*echoes.shape[:-1], -1)


def _write_npy(file: IO[bytes], echoes: Replay) -> None:
    order: Any = "C" if echoes.is_one_piece else "F"
    npy.write_array_header_1_0(file, {"descr": "<c16", "fortran_order": order == "F", "shape": echoes.shape})
    for piece in echoes:
        file.write(_snapshots_last(piece, echoes).astype("<c16").tobytes(order))


def _write_npz(file: IO[bytes], echoes: Replay) -> None:
    with zipfile.ZipFile(file, "w") as archive, archive.open("echoes.npy", "w", force_zip64=True) as member:
        _write_npy(member, echoes)


def _write_hdf5(file: IO[bytes], echoes: Replay) -> None:
    import h5py

    with h5py.File(file, "w") as inside:
        done, dataset = 0, None
        for piece in (_snapshots_last(each, echoes) for each in echoes):
            if dataset is None:
                dataset = inside.create_dataset("echoes", echoes.shape, complex, chunks=piece.shape)
            dataset[..., done : done + piece.shape[-1]] = piece
            done += piece.shape[-1]


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def _write_mat(file: IO[bytes], echoes: Replay) -> None:
    """Version 5, with all real parts and then all imaginary ones. SciPy's writer needs the whole array."""
    shape, part_bytes = (1, *echoes.shape)[-max(len(echoes.shape), 2) :], 8 * math.prod(echoes.shape)
    description = _element(_UINT32, struct.pack("<II", _COMPLEX_DOUBLES, 0))
    description += _element(_INT32, np.array(shape, "<i4").tobytes()) + _element(_INT8, b"echoes")
    if (size := len(description) + 2 * (8 + part_bytes)) >= 2**31:
        raise InputError("a .mat file holds at most 2 GB in one array; use .h5, .npy or SigMF")
    file.write(b"MATLAB 5.0 MAT-file, simulated by priorbeam".ljust(116) + bytes(8) + b"\x00\x01IM")
    file.write(struct.pack("<II", _MATRIX, size) + description)
    for part in (np.real, np.imag):
        file.write(struct.pack("<II", _DOUBLE, part_bytes))
        for piece in echoes:
            file.write(part(_snapshots_last(piece, echoes)).astype("<f8").tobytes("F"))


def _write_table(file: IO[bytes], echoes: Replay, separator: str) -> None:
    """A row holds all the snapshots of a channel, so the stage is gone through once for each row."""
    if len(echoes.shape) > 2:
        raise InputError(
            f"these echoes have {len(echoes.shape)} axes, and a table holds two; use .npz, .mat or SigMF"
        )
    for row in range(math.prod(echoes.shape[:-1])):
        before = ""
        for piece in echoes:
            values = np.atleast_2d(_snapshots_last(piece, echoes))[row].tolist()
            file.write((before + separator.join(f"{x.real:.9g}{x.imag:+.9g}i" for x in values)).encode())
            before = separator
        file.write(b"\n")


WRITERS: dict[str, Callable[[Any, Replay], None]] = {
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".npy": _write_npy,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".csv": partial(_write_table, separator=","),
    ".tsv": partial(_write_table, separator="\t"),
    ".txt": partial(_write_table, separator=" "),
}
"""By the file's extension."""
