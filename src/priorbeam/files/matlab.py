"""The variables in MATLAB files: versions 4 and 5 through SciPy, and 7.3 through h5py."""

import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from priorbeam._errors import InputError
from priorbeam.files.limits import MOST_BYTES, check_bytes, check_shape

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


def _refusal(name: str, kind: str) -> Callable[[], Any]:
    def refuse() -> None:
        raise NotNumbers(
            f"'{name}' is a {kind} array, not a matrix; save its numbers as one, as with cell2mat"
        )

    return refuse


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if type(value) is not np.ndarray:  # a sparse matrix, or one of MATLAB's objects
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


def hdf5_variables(root: Any) -> Loaders:
    import h5py

    found: Loaders = {}

    def visit(name: str, node: Any) -> None:
        kind = node.attrs.get("MATLAB_class", b"double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if kind == "cell" and name[0] != "#":
            found[name.replace("/", ".")] = _refusal(name, kind)
        if not isinstance(node, h5py.Dataset) or name[0] == "#" or kind not in _NUMERIC:
            return
        elsewhere = node.external or node.is_virtual
        if not (
            elsewhere
            or node.dtype.hasobject
            or "MATLAB_empty" in node.attrs
            or "MATLAB_sparse" in node.parent.attrs
        ):
            found[name.replace("/", ".")] = partial(_dataset, node, kind)

    root.visititems(visit)
    return found


def _dataset(node: Any, kind: str) -> Any:
    check_shape(node.shape, node.dtype.itemsize)
    values = np.asarray(node[()]).T  # MATLAB stores columns first
    return np.array("".join(map(chr, values.ravel()))) if kind == "char" else values
