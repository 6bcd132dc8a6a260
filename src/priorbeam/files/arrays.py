"""The one reader of arrays: `.npy`, `.npz`, MATLAB 4, 5 and 7.3, and CSV. Nothing is ever unpickled."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from priorbeam._errors import InputError, suggestion
from priorbeam._types import Complex
from priorbeam.files import matlab
from priorbeam.files.columns import from_parts, named_parts
from priorbeam.files.disk import PathLike, about, check_output, opened, replacing
from priorbeam.files.limits import check_bytes, check_shape
from priorbeam.files.tables import TextTable, read_table

OUTPUTS = (".npz", ".mat")
_BINARY = (".npy", ".npz", ".mat")
_TEXT = (".csv", ".tsv", ".txt", ".dat")


def locate(source: PathLike) -> tuple[Path, str | None]:
    """Split `file.mat:data.echoes` into the file and the variable."""
    path, _, variable = str(source).rpartition(":")
    if path.lower().endswith(_BINARY) and not Path(source).exists():
        return Path(path), variable
    if Path(source).suffix.lower() not in _BINARY + _TEXT:
        raise InputError(f"{source}: the extension picks the format; use .npy, .npz, .mat or .csv")
    return Path(source), None


def is_text(path: Path) -> bool:
    return path.suffix.lower() in _TEXT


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

    def __getitem__(self, name: str) -> Any:
        found = self.find(name)
        if found is None:
            raise InputError(f"has no array '{name}'; {suggestion(name, self.names[:30])}")
        with _damage():
            value = self._loaders[found]()
        if value.dtype.names and len(value.dtype.names) == 2:
            value = from_parts(
                {"real" if part[0] == "r" else "imag": value[part] for part in value.dtype.names}
            )
        return value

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
        return Variables(fields or {variable: partial(self.__getitem__, variable)})

    def pick(self, role: str) -> Any:
        """The array named for its role, at the top or in one struct, or else the only array."""
        if role in self:
            return self[role]
        names = [name for name in self.names if name.lower().endswith(f".{role}")] or self.names
        if len(names) > 1:
            names = [name for name in names if self[name].dtype.kind != "U" and self[name].size > 1] or names
        if len(names) != 1:
            raise InputError(
                f"has no array '{role}', but holds {', '.join(names[:12]) or 'no numeric array'}; "
                "name one after a colon, as in file.mat:data.field"
            )
        if names[0].lower() in {"precoder", "combiner", "echoes"} - {role} and role != "array":
            raise InputError(f"holds {names[0]}, not {role}; check the order of the files")
        return self[names[0]]


@contextmanager
def _damage() -> Iterator[None]:
    """The parsers raise errors of many kinds on a broken file, and all mean the same to a user."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"is truncated, damaged or not what its extension says ({str(error)[:80]}); save it again"
        ) from None


def _npy(file: IO[bytes]) -> Any:
    version = npy.read_magic(file)
    shape, _, dtype = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(
            "holds a pickled array, which could run code and is never loaded; save plain numbers"
        )
    check_shape(shape, dtype.itemsize)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _member(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(name) as file:
        return _npy(file)


@contextmanager
def variables_in(path: Path) -> Iterator[Variables]:
    with ExitStack() as stack:
        file = stack.enter_context(opened(path))
        with _damage():
            start = file.read(520)
            file.seek(0)
            if start.startswith(b"\x93NUMPY"):
                loaders: matlab.Loaders = {"array": partial(np.asarray, _npy(file))}
            elif start.startswith(b"PK"):
                archive = stack.enter_context(zipfile.ZipFile(file))
                check_bytes(sum(member.file_size for member in archive.infolist()))
                loaders = {
                    name.removesuffix(".npy"): partial(_member, archive, name) for name in archive.namelist()
                }
            elif start.startswith(b"\x80"):
                raise InputError("is a pickle, which could run code and is never loaded; save plain numbers")
            elif path.suffix.lower() != ".mat":
                raise ValueError("it has no NumPy header")
            elif start.startswith(b"MATLAB 7.3") or b"\x89HDF" in (start[:4], start[512:516]):
                import h5py

                loaders = matlab.hdf5_variables(stack.enter_context(h5py.File(file, "r")))
            else:
                loaders = matlab.classic_variables(file)
        yield Variables(loaders)


def read_array(source: PathLike, role: str, shape: tuple[int, int] | None = None) -> Complex:
    """The array for a role such as `echoes`. The expected shape tells paired CSV columns from real ones."""
    path, variable = locate(source)
    with about(source):
        if is_text(path):
            return _from_table(read_table(path), shape)
        with variables_in(path) as variables:
            return (
                variables[variable]
                if variable and variable in variables
                else variables.within(variable).pick(role)
            )


def _from_table(table: TextTable, shape: tuple[int, int] | None) -> Complex:
    values = table.complete()
    if np.iscomplexobj(values):
        return values
    named = from_parts(named_parts(table.header or [], values))
    if named is not None:
        return named
    rows, columns = values.shape
    if columns % 2 == 0 and shape is None:
        raise InputError(
            "could be real, or real and imaginary pairs; write 1+2i, or name the columns re and im"
        )
    if shape and (rows, columns) not in (shape, shape[::-1]) and (rows, columns / 2) in (shape, shape[::-1]):
        return values[:, ::2] + 1j * values[:, 1::2]
    return values


def write_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    path = check_output(path, OUTPUTS)
    with replacing(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(file, arrays)
