"""BLAS on one thread for small matrices, where waking others costs more than it saves."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_LARGEST_SINGLE_THREADED = 200

# The limit belongs to the whole process, so the first caller sets it and the last one restores it.
_lock, _callers = threading.Lock(), 0
_before: list[tuple[Any, int]] = []


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def blas_threads(dimension: int = 0) -> Iterator[None]:
    global _callers
    if dimension > _LARGEST_SINGLE_THREADED:
        yield
        return
    with _lock:
        if not _callers:
            _before[:] = [(library, library.get_num_threads()) for library in _blas()]
            for library, _ in _before:
                library.set_num_threads(1)
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            for library, threads in () if _callers else _before:
                library.set_num_threads(threads)
