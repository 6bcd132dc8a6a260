"""The one reader of arrays: `.npy`, `.npz`, MATLAB 4, 5 and 7.3, and CSV. Nothing is ever unpickled."""

import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from priorbeam._errors import InputError, about, suggestion
from priorbeam._types import Complex
from priorbeam.files import matlab
from priorbeam.files.columns import complex_values, in_channel_order, leave_out, with_phases
from priorbeam.files.disk import PathLike, check_output, damage, opened, replacing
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
        raise InputError(
            f"{source}: the extension picks the format; use .npy, .npz, .mat or .csv, or for raw "
            "samples give --sample-type"
        )
    return Path(source), None


def is_text(path: Path) -> bool:
    """MATLAB's `save -ascii` and Octave's plain `save` write text, whatever the file is called."""
    if path.suffix.lower() == ".mat":
        with about(path), opened(path) as file:
            return re.fullmatch(rb"(?!MATLAB)[\t-\r -~]+", file.read(256)) is not None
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
        with damage():
            value = self._loaders[found]()
        if value.dtype.names and len(value.dtype.names) == 2:
            real, imaginary = sorted(value.dtype.names, key=lambda part: part[0].lower() != "r")
            value = value[real] + 1j * value[imaginary]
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

    def _is_matrix(self, name: str) -> bool:
        try:
            return bool(self[name].dtype.kind != "U" and self[name].size > 1)
        except matlab.NotNumbers:
            return False

    def pick(self, role: str) -> Any:
        """The array named for its role, at the top or in one struct, or else the only array."""
        if role in self:
            return self[role]
        names = [name for name in self.names if name.lower().endswith(f".{role}")] or self.names
        if len(names) > 1:
            names = [name for name in names if self._is_matrix(name)] or names
        if len(names) != 1:
            raise InputError(
                f"has no array '{role}', but holds {', '.join(names[:12]) or 'no numeric array'}; "
                "name one after a colon, as in file.mat:data.field"
            )
        if names[0].lower() in {"precoder", "combiner", "echoes"} - {role} and role != "array":
            raise InputError(f"holds {names[0]}, not {role}; check the order of the files")
        return self[names[0]]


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
        with damage():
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


def read_array(source: PathLike, role: str, *shapes: tuple[int, int | None]) -> Complex:
    """The array for a role such as `echoes`. The shapes that it may have, with None for any length, tell
    a bare table's pairs of columns from real ones."""
    path, variable = locate(source)
    if is_text(path):
        with about(source):
            return _from_table(read_table(path).complete(), shapes, source)
    with about(source), variables_in(path) as variables:
        return (
            variables[variable]
            if variable and variable in variables
            else variables.within(variable).pick(role)
        )


def _from_table(table: TextTable, shapes: Sequence[tuple[int, int | None]], source: PathLike) -> Complex:
    def fits(rows: int, columns: float) -> bool:
        either = (rows, columns), (columns, rows)
        return columns % 1 == 0 and any(
            a == first and second in (None, b) for first, second in shapes for a, b in either
        )

    columns, rows = with_phases(in_channel_order(table.columns)), len(table.lines)
    first, written_complex = columns[0], any(np.iscomplexobj(each.values) for each in columns)
    if (
        len(columns) > 1
        and rows > 1
        and first.kind is None
        and first.counts
        and np.all(np.diff(first.values) > 0)
    ):
        exact = [shape for shape in shapes if shape[1] is not None]
        if (written_complex or len(columns) % 2 or exact) and not (exact and fits(rows, len(columns))):
            columns = columns[1:]  # the rows' numbers
    values, rest = complex_values([each for each in columns if each.kind != "index"])
    if values is not None:
        leave_out(rest, source)
        return values
    leave_out([each for each in rest if each.kind], source)
    if not any(each.kind is None for each in rest):
        raise InputError("has no column of values; name them re and im, or write 1+2i")
    values = np.column_stack([each.values for each in rest if each.kind is None])
    width = values.shape[1]
    if width % 2 == 0 and (not shapes or (fits(rows, width) and fits(rows, width / 2))):
        raise InputError(
            "could be real, or real and imaginary pairs; write 1+2i, or name the columns re and im"
        )
    return (
        values[:, ::2] + 1j * values[:, 1::2] if fits(rows, width / 2) and not fits(rows, width) else values
    )


def write_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    path = check_output(path, OUTPUTS)
    with replacing(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(file, arrays)
