"""A user's arrays, checked against the shapes that a scenario expects."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from priorbeam._errors import InputError
from priorbeam._types import Complex, Real


def numbers(name: str, given: Any) -> Complex:
    try:
        array = np.asarray(given)
        if array.dtype.kind not in "iufc":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    return array


def _is_finite(array: Complex) -> bool:
    """Whether every value is small enough that its square is finite too."""
    parts = array.ravel("K").view(float)
    return bool(max(parts.max(initial=0.0), -parts.min(initial=0.0)) < 1e100)


def finite(name: str, array: Complex, skipped: int = 0) -> Complex:
    """`skipped` counts the entries of the last axis that came before, if this is a piece of a long array."""
    with np.errstate(invalid="ignore"):
        array = array.astype(complex)
    if not _is_finite(array):
        place = np.argwhere(~(np.abs(array) < 1e100))[0] + 1
        place[-1:] += skipped
        where = ", ".join(f"{axis} {k}" for axis, k in zip(("row", "column", "page"), place, strict=False))
        raise InputError(f"{name}: {where} is NaN or infinite; every value must be finite")
    return array


def nan_where_bad(array: Complex) -> Complex:
    """Complex values, with NaN for each that `finite` would refuse. NaN causes no numerical warnings."""
    with np.errstate(invalid="ignore", over="ignore"):
        array = array.astype(complex)
        if not _is_finite(array):
            array[~(np.abs(array) < 1e100)] = np.nan
    return array


def shape_text(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape)) or "a single number"


def centred(parts: Any) -> Real:
    """I or Q values as floats. Unsigned integers have their zero in the middle of their range."""
    with np.errstate(invalid="ignore"):
        values = parts.astype(float, order="C")
    if parts.dtype.kind == "u":
        values -= np.iinfo(parts.dtype).max / 2
    return values


def from_parts(array: Any, axis: int = -1) -> Complex:
    """The complex numbers whose real and imaginary parts lie along an axis of length 2."""
    return centred(np.moveaxis(array, axis, -1)).view(complex)[..., 0]


def axis_of_parts(name: str, shape: Sequence[int], fits: Callable[[list[int]], bool]) -> int | None:
    """The axis of a real array that holds real and imaginary parts, given which other axes would fit."""
    axes = [k for k, size in enumerate(shape) if size != 1]
    found = [k for k in axes if shape[k] == 2 and fits([other for other in axes if other != k])]
    if len(found) > 1:
        raise InputError(
            f"{name} of {shape_text(shape)} real numbers could have I and Q (real and imaginary parts) on "
            f"axis {found[0] + 1} or on axis {found[-1] + 1}; join them, as in a[..., 0] + 1j * a[..., 1]"
        )
    return found[0] if found else None


def fit_array(name: str, given: Any, shape: tuple[int, ...], meaning: str) -> Complex:
    """`given` as a finite complex array of this shape. Axes of length 1 may be missing or spare, and a
    matrix may be transposed if that leaves no doubt."""
    array = numbers(name, given)
    found, needed = (tuple(size for size in each if size != 1) for each in (array.shape, shape))
    if len(needed) == 2 and found != needed and found == needed[::-1]:
        array = np.squeeze(array).T
    elif found != needed:
        hint = ""
        if array.dtype.kind != "c" and found[-1:] == (2,) and found[:-1] in (needed, needed[::-1]):
            hint = "; the last axis looks like I and Q, so join them as a[..., 0] + 1j * a[..., 1]"
        raise InputError(
            f"{name} must be {shape_text(shape)} ({meaning}), not {shape_text(array.shape)}{hint}"
        )
    return finite(name, array.reshape(shape))


def fit_matrix(name: str, given: Any, rows: int, columns: int, meaning: str) -> Complex:
    return fit_array(name, given, (rows, columns), meaning)
