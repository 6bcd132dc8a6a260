"""The named arrays in `.npy`, `.npz`, MATLAB and HDF5 files. Nothing is ever unpickled."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from priorbeam._errors import InputError, suggestion
from priorbeam.files import matlab
from priorbeam.files.columns import PARTS, Column
from priorbeam.files.disk import damage, opened
from priorbeam.files.formats import format_of
from priorbeam.files.limits import check_bytes, check_shape
from priorbeam.files.stored import Stored, without_fields
from priorbeam.model.matrices import centred

_MAPPED_BYTES = 2**23


class Variables:
    """A file's arrays by name, in any letter case. A struct's fields are named `struct.field`."""

    def __init__(self, loaders: matlab.Loaders) -> None:
        self._loaders = loaders

    @property
    def names(self) -> list[str]:
        return list(self._loaders)

    def find(self, name: str) -> str | None:
        matches = [known for known in self._loaders if known.lower() == name.lower()]
        return name if name in self._loaders else matches[0] if len(matches) == 1 else None

    def __contains__(self, name: str) -> bool:
        return self.find(name) is not None

    def stored(self, name: str) -> Any:
        """The array, left on disk if its format allows that."""
        found = self.find(name)
        if found is None:
            raise InputError(f"has no array '{name}'; {suggestion(name, self.names[:30])}")
        with damage():
            value = self._loaders[found]()
            return value if isinstance(value, Stored) else without_fields(value)

    def __getitem__(self, name: str) -> Any:
        return np.asarray(self.stored(name))

    def text(self, name: str) -> str:
        return "".join(map(str, np.ravel(self[name])))

    def within(self, variable: str | None) -> "Variables":
        """The one variable that the user picked, or the fields of that struct."""
        if variable is None:
            return self
        prefix = f"{variable.lower()}."
        fields = {
            name[len(prefix) :]: load
            for name, load in self._loaders.items()
            if name.lower().startswith(prefix)
        }
        return Variables(fields or {variable: partial(self.stored, variable)})

    def matrices(self) -> dict[str, Any]:
        """Those that hold several numbers. Sparse ones count only if there are no others."""
        for sparse in (False, True):
            found: dict[str, Any] = {}
            for name, load in self._loaders.items():
                with suppress(matlab.NotNumbers):
                    if isinstance(load, matlab.Sparse) == sparse:
                        value = self.stored(name)
                        found |= {name: value} if value.dtype.kind not in "USV" and value.size > 1 else {}
            if found:
                break
        return found

    def columns(self) -> list[Column]:
        """Real arrays that are named as parts of complex values, such as H_real and H_imag, with any channel
        numbers. There are none if the file has complex values too."""
        matrices = self.matrices()
        if any(value.dtype.kind == "c" for value in matrices.values()):
            return []
        named = {name: Column.named(name.rpartition(".")[2], np.zeros(1)) for name in matrices}
        return [
            replace(
                column,
                values=np.squeeze(centred(self[name]) if column.kind in PARTS[:2] else 1.0 * self[name]),
            )
            for name, column in named.items()
            if column.kind in (*PARTS, "channel")
        ]

    def named_for(self, role: str) -> list[str]:
        """The arrays named for a role, at the top or else in structs."""
        return [role] if role in self else [name for name in self.names if name.lower().endswith(f".{role}")]

    def choose(self, role: str) -> str:
        """The array named for a role, or else the only matrix. Echoes may be the only complex one."""
        names = self.named_for(role) or self.names
        if len(names) > 1:
            matrices = self.matrices()
            names = [name for name in names if name in matrices] or names
            if role == "echoes" and "format_version" not in self:  # and not a design or a posterior
                names = [
                    name for name in names if name in matrices and matrices[name].dtype.kind == "c"
                ] or names
        if len(names) != 1:
            raise InputError(
                f"has no array '{role}', but holds {', '.join(names[:12]) or 'no numeric array'}; "
                "name one after a colon, as in file.mat:data.field, or if they are parts of one, save them "
                "as one complex matrix"
            )
        if names[0].lower() in {"precoder", "combiner", "echoes"} - {role} and role != "array":
            raise InputError(f"holds {names[0]}, not {role}; check the order of the files")
        return names[0]

    def pick(self, role: str) -> Any:
        return self[self.choose(role)]


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, Any]:
    """The shape, whether it is in Fortran's order, and the type."""
    version = npy.read_magic(file)
    header = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(file)
    if header[2].hasobject:
        raise InputError(
            "holds a pickled array, which could run code and is never loaded; save plain numbers"
        )
    return header


def _npy(file: IO[bytes]) -> Stored:
    shape, fortran, dtype = _npy_header(file)
    offset = file.tell()

    stored_shape = shape[::-1] if fortran else shape  # with the slowest axis first

    def read(index: tuple[slice, ...]) -> Any:
        piece = _mapped(file, dtype, offset, stored_shape, index[::-1] if fortran else index)
        return piece.T if fortran else piece

    return Stored(shape, dtype, read)


def _mapped(
    file: IO[bytes], dtype: Any, offset: int, shape: tuple[int, ...], index: tuple[slice, ...]
) -> Any:
    """A piece of an array that is stored in C's order, and that is sliced along at most one axis.

    Every page of a map that is read stays in memory until the map is closed. A piece along a late axis
    touches pages throughout the file, so the file is mapped a part at a time.
    """
    axis = next((k for k, each in enumerate(index) if each != slice(None)), None)
    if axis is None:
        return np.array(np.memmap(file, dtype, "r", offset, shape))
    rows, row_shape = math.prod(shape[:axis]), shape[axis:]
    row_bytes = math.prod(row_shape) * dtype.itemsize
    step, parts = max(_MAPPED_BYTES // row_bytes, 1), []
    for first in range(0, rows, step):
        part_shape = min(step, rows - first), *row_shape
        parts.append(
            np.array(np.memmap(file, dtype, "r", offset + first * row_bytes, part_shape)[:, index[axis]])
        )
    return np.concatenate(parts).reshape(*shape[:axis], *parts[0].shape[1:])


def _member(archive: zipfile.ZipFile, name: str, stack: ExitStack) -> Any:
    """An array of a `.npz` file. A large one is unpacked to a temporary file, to be read piece by piece."""
    with archive.open(name) as file:
        shape, _, dtype = _npy_header(file)
        check_shape(shape, dtype.itemsize)
        file.seek(0)
        if math.prod(shape) * dtype.itemsize <= _MAPPED_BYTES:
            return npy.read_array(file, allow_pickle=False)
        with suppress(OSError):  # the temporary folder is full
            unpacked = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(file, unpacked)
            unpacked.seek(0)
            return _npy(unpacked)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


@contextmanager
def variables_in(path: Path) -> Iterator[Variables]:
    with ExitStack() as stack:
        file = stack.enter_context(opened(path))
        kind, matlab_file = format_of(path), path.suffix.lower() == ".mat"
        with damage():
            if kind == "npy":
                array = _npy(file)
                loaders: matlab.Loaders = {"array": lambda: array}
            elif kind == "zip":
                archive = stack.enter_context(zipfile.ZipFile(file))
                check_bytes(sum(member.file_size for member in archive.infolist()))
                loaders = {
                    name.removesuffix(".npy"): cache(partial(_member, archive, name, stack))
                    for name in archive.namelist()
                }
            elif kind == "hdf5":
                import h5py

                loaders = matlab.hdf5_variables(stack.enter_context(h5py.File(file, "r")), matlab_file)
            elif kind == "octave":
                raise InputError("is in Octave's own binary format; save it with `save -v7`")
            elif kind == "compressed":
                raise InputError("is compressed; unpack it, or in Octave save it with `save -v7`")
            elif file.read(1) == b"\x80":
                raise InputError("is a pickle, which could run code and is never loaded; save plain numbers")
            elif kind == "mat" or matlab_file:
                file.seek(0)
                loaders = matlab.classic_variables(file)
            else:
                raise ValueError("it has no NumPy header")
        yield Variables(loaders)
