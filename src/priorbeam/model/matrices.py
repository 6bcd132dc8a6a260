"""A user's arrays, checked against the shapes that a scenario expects."""

from typing import Any

import numpy as np

from priorbeam._errors import InputError
from priorbeam._types import Complex


def numbers(name: str, given: Any) -> Complex:
    try:
        array = np.asarray(given)
        if array.dtype.kind not in "iufc":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    return array


def finite(name: str, array: Complex) -> Complex:
    array = array.astype(complex)
    if not np.abs(array).max(initial=0.0) < 1e100:
        place = np.argwhere(~(np.abs(array) < 1e100))[0] + 1
        where = ", ".join(f"{axis} {k}" for axis, k in zip(("row", "column", "page"), place, strict=False))
        raise InputError(f"{name}: {where} is NaN or infinite; every value must be finite")
    return array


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
        wanted, got = (" × ".join(map(str, each)) or "a single number" for each in (shape, array.shape))
        raise InputError(f"{name} must be {wanted} ({meaning}), not {got}{hint}")
    return finite(name, array.reshape(shape))


def fit_matrix(name: str, given: Any, rows: int, columns: int, meaning: str) -> Complex:
    return fit_array(name, given, (rows, columns), meaning)
