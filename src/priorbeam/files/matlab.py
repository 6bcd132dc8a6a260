"""The variables in MATLAB 4 and 5 files, through SciPy, and in 7.3 and other HDF5 files, through h5py."""

import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from priorbeam._errors import InputError
from priorbeam.files.limits import MOST_BYTES, check_bytes, check_shape
from priorbeam.files.stored import Stored

Loaders = dict[str, Callable[[], Any]]
_NUMERIC = {
    "double",
    "single",
    "logical",
    "char",
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
}


def classic_variables(file: BinaryIO) -> Loaders:
    import scipy.io

    _check_elements(file)
    with suppress(TypeError):  # SciPy cannot list a string, a datetime or a table, but does read past them
        for _, shape, _ in scipy.io.whosmat(file):
            check_shape(shape)
    file.seek(0)
    contents = scipy.io.loadmat(file)
    found = (pair for name, value in contents.items() if name[:2] != "__" for pair in _flattened(name, value))
    return dict(found)


class NotNumbers(InputError):
    pass


class Sparse(partial):
    """The loader of a sparse matrix, which fills in its zeros."""


def _filled(matrix: Any) -> Any:
    check_shape(matrix.shape)
    matrix = matrix.tocsc()
    matrix.check_format()
    return matrix.toarray()


def _refusal(name: str, kind: str) -> Callable[[], Any]:
    def refuse() -> None:
        raise NotNumbers(
            f"'{name}' is a {kind} array, not a matrix; save its numbers as one, as with cell2mat"
        )

    return refuse


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if hasattr(value, "tocsc"):
        yield name, Sparse(_filled, value)
    if type(value) is not np.ndarray:  # MATLAB's objects hold nothing that can be read
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flattened(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "biufcU":
        check_shape(value.shape)
        yield name, partial(np.asarray, value)
    elif value.dtype.kind == "O" and value.size == 1:
        yield from _flattened(name, value.item())
    else:
        yield name, _refusal(name, "struct" if value.dtype.names else "cell")


def _check_elements(file: BinaryIO) -> None:
    """Measure what a version 5 file expands to, without holding it in memory."""
    header, size = file.read(128), file.seek(0, 2)
    check_bytes(size)
    position, total = 128, 0
    while 0 not in header[:4] and position < size:
        file.seek(position)
        kind, length = struct.unpack("<II" if header[126:] == b"IM" else ">II", file.read(8))
        position += 8 + length
        if position > size:
            raise EOFError("it ends in the middle of a variable")
        inflater, pending = zlib.decompressobj(), file.read(length) if kind == 15 else b""
        while pending and not inflater.eof and total <= MOST_BYTES:
            total += len(inflater.decompress(pending, 2**24))
            pending = inflater.unconsumed_tail
        check_bytes(total)
    file.seek(0)


def hdf5_variables(root: Any, matlab_file: bool) -> Loaders:
    """MATLAB and Octave store their axes in reverse order. Other writers' axes are taken as they are."""
    import h5py

    found: Loaders = {}

    def visit(name: str, node: Any) -> None:
        kind = node.attrs.get("MATLAB_class", b"double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if kind == "cell" and name[0] != "#":
            found[name.replace("/", ".")] = _refusal(name, kind)
        if "MATLAB_sparse" in node.attrs and "data" in node and name[0] != "#":
            found[name.replace("/", ".")] = Sparse(_sparse_group, node)
        if not isinstance(node, h5py.Dataset) or name[0] == "#" or kind not in _NUMERIC:
            return
        if _is_plain(node) and "MATLAB_empty" not in node.attrs and "MATLAB_sparse" not in node.parent.attrs:
            reverse = matlab_file or "MATLAB_class" in node.attrs or "OCTAVE_NEW_FORMAT" in node.parent.attrs
            found[name.replace("/", ".")] = partial(_dataset, node, kind, reverse)

    root.visititems(visit)
    return found


def _is_plain(node: Any) -> bool:
    """Whether a dataset holds values of its own, and refers to no other file or object."""
    return not (node.external or node.is_virtual or node.dtype.hasobject or node.shape is None)


def _dataset(node: Any, kind: str, reverse: bool) -> Any:
    if reverse:
        stored = Stored(node.shape[::-1], node.dtype, lambda index: np.asarray(node[index[::-1]]).T)
    else:
        stored = Stored(node.shape, node.dtype, node.__getitem__)
    return np.array("".join(map(chr, np.ravel(stored)))) if kind == "char" else stored


def _sparse_group(group: Any) -> Any:
    """MATLAB 7.3 stores compressed columns, with the number of rows as an attribute."""
    import h5py
    import scipy.sparse

    names = "data", "ir", "jc"
    if not all(isinstance(group.get(x, getlink=True), h5py.HardLink) and _is_plain(group[x]) for x in names):
        raise ValueError("a sparse matrix lacks its values or indices")
    values, rows, starts = (np.ravel(_dataset(group[name], "double", False)) for name in names)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    return _filled(scipy.sparse.csc_array((values, rows.astype(int), starts.astype(int)), shape))
