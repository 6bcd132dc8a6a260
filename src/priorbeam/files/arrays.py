"""The one reader of arrays: `.npy`, `.npz`, MATLAB 4, 5 and 7.3, HDF5 and CSV."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from priorbeam._errors import InputError, about
from priorbeam._types import Complex
from priorbeam.files.columns import PARTS, complex_values, with_phases
from priorbeam.files.disk import PathLike, check_output, opened, replacing
from priorbeam.files.formats import ARRAY_FORMATS, format_of
from priorbeam.files.matrices import Shape, matrix_of
from priorbeam.files.pairs import Merit
from priorbeam.files.tables import read_table
from priorbeam.files.variables import Variables, variables_in

OUTPUTS = (".npz", ".mat")
BINARY = (".npy", ".npz", ".mat", ".h5", ".hdf5")
TEXT = (".csv", ".tsv", ".txt", ".dat")


def split_variable(source: PathLike) -> tuple[Path, str | None]:
    """Split `file.mat:data.echoes` or `file.h5:/data/echoes` into the file and the variable."""
    path, _, variable = str(source).rpartition(":")
    with suppress(OSError):  # a name that is too long, which `opened` reports
        if (path.lower().endswith(BINARY) or Path(path).is_file()) and not Path(source).exists():
            return Path(path), variable.replace("\\", "/").strip("/").replace("/", ".")
    return Path(source), None


def locate(source: PathLike) -> tuple[Path, str | None]:
    """The file and the variable of an array. Its format must follow from its contents or its extension."""
    path, variable = split_variable(source)
    if path.suffix.lower() not in BINARY + TEXT:
        with about(path):
            opened(path).close()
            if format_of(path) not in ARRAY_FORMATS:
                raise InputError(
                    "is not a NumPy, MATLAB or HDF5 file; if it is a table, name it .csv, since the "
                    "extension picks the format of text"
                )
    return path, variable


def is_text(path: Path) -> bool:
    """MATLAB's `save -ascii` and Octave's plain `save` write text, whatever the file is called."""
    with about(path):
        kind, suffix = format_of(path), path.suffix.lower()
    return kind == "text" if suffix == ".mat" else suffix in TEXT and kind not in ARRAY_FORMATS


def read_array(source: PathLike, role: str, *shapes: Shape, merit: Merit | None = None) -> Complex:
    """The array for a role such as `echoes`. The shapes that it may have, with None for any length, tell
    a bare table's pairs of columns from real ones, and `merit` may tell how those are paired."""
    path, variable = locate(source)
    if is_text(path):
        with about(source):
            return matrix_of(read_table(path), role, shapes, source, merit)
    with about(source), variables_in(path) as variables:
        return np.asarray(array_in(variables, variable, role, source))


def array_in(variables: Variables, variable: str | None, role: str, source: PathLike) -> Any:
    """The array for a role, perhaps still on disk, or joined from arrays of its parts."""
    if variable and variable in variables:
        return variables.stored(variable)
    variables = variables.within(variable)
    if not variables.named_for(role) and len(variables.names) > 1:
        parts = with_phases([each for each in variables.columns() if each.kind in PARTS])
        if len(parts) == 2 and len({each.kind for each in parts}) == 2:
            shape = parts[0].values.shape
            values, rest = complex_values(parts)
            if values is not None and not rest:
                return values.reshape(shape)
    return variables.stored(variables.choose(role))


def write_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    path = check_output(path, OUTPUTS)
    with replacing(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(file, arrays)
