"""Arrays that stay on disk until a piece of them is asked for."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from priorbeam.files.disk import damage
from priorbeam.files.limits import check_shape
from priorbeam.model.matrices import centred


def without_fields(value: Any) -> Any:
    """A compound of two fields, such as real and imag, r and i, or I and Q, as complex numbers.

    A magnitude and a phase are left as they are, since they do not say their units.
    """
    names = value.dtype.names
    if not names or len(names) != 2 or any(re.match("ph|ang|arg|deg", name.lower()) for name in names):
        return value
    initials = [name[0].lower() for name in names]
    real, imaginary = names[::-1] if initials[1] == "r" or initials[0] == "q" else names
    return centred(value[real]) + 1j * centred(value[imaginary])


class Stored:
    """Indexing it by a slice for each axis reads that piece, and `np.asarray` reads it all."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, read: Callable[[tuple[slice, ...]], Any]) -> None:
        self.shape, self.size, self._read = shape, math.prod(shape), read
        self.dtype = without_fields(np.zeros(0, dtype)).dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        with damage():
            return without_fields(np.asarray(self._read(index)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        check_shape(self.shape, self.dtype.itemsize)
        whole = self[(slice(None),) * len(self.shape)] if self.size else np.zeros(self.shape, self.dtype)
        return np.asarray(whole, dtype)
