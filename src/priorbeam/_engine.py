"""How the inner loop runs: as plain NumPy, or compiled by Numba from the very same functions.

Which engine runs depends on the caller and the problem's size, never on timing or on what is cached,
because the two round differently and a seed must always give the same design.
"""

import hashlib
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

# Past these dimensions the time is spent in BLAS: compiling gains nothing, and threads start to pay.
_LARGEST_COMPILED = 64
_LARGEST_SINGLE_THREADED = 200

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
}

_pending: list[tuple[Callable[..., Any], Callable[..., Any]]] = []
_primitives: set[Callable[..., Any]] = set()
_sources: set[str] = set()
_interpret = ContextVar("interpret", default=False)


def kernel(function: Function) -> Function:
    """Mark a function as written in the part of NumPy that Numba compiles. It stays plain Python."""
    return compiled_as(function)(function)


def compiled_as(loops: Callable[..., Any]) -> Callable[[Function], Function]:
    """Mark a NumPy primitive that compiled code replaces with `loops`."""

    def mark(function: Function) -> Function:
        _pending.append((function, loops))
        _sources.add(inspect.getfile(loops))
        if loops is not function:
            _primitives.add(loops)
        return function

    return mark


@contextmanager
def interpreted() -> Iterator[None]:
    """Use plain NumPy, for a process that is too short-lived to repay loading a compiler."""
    token = _interpret.set(True)
    try:
        yield
    finally:
        _interpret.reset(token)


def fastest(entry: Function, dimension: int) -> Function:
    """The kernel `entry`, compiled if that pays for matrices of this dimension."""
    if dimension > _LARGEST_COMPILED or _interpret.get() or os.environ.get("PRIORBEAM_JIT") == "0":
        return entry
    return _compile(entry)


def _register(function: Callable[..., Any], body: Callable[..., Any]) -> None:
    from numba.extending import overload

    overload(function, jit_options=_OPTIONS, strict=False)(lambda *args: body)


@cache
def _compile(entry: Callable[..., Any]) -> Any:
    import numba

    while _pending:
        _register(*_pending.pop())
    # Numba notices edits only to the file of the function that it caches, but it names the cache after
    # the function. A digest of all kernel files in the name makes an edit to any of them recompile.
    digest = hashlib.sha256(b"".join(Path(name).read_bytes() for name in sorted(_sources))).hexdigest()
    run = FunctionType(entry.__code__, entry.__globals__)
    run.__qualname__ = f"{entry.__name__}_{digest[:12]}"
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(run)
    except RuntimeError:  # no folder is writable, so every process compiles
        dispatcher = numba.njit(**_OPTIONS)(run)
    _watch_compilation(dispatcher)
    return dispatcher


def _watch_compilation(dispatcher: Any) -> None:
    """Explain the wait, and halve it.

    LLVM optimises every kernel anew inside each caller, so only the primitives get its top level.
    """
    from numba.core import config, event

    levels: list[Any] = []

    class Watcher(event.Listener):
        def on_start(self, started: Any) -> None:
            compiled = started.data["dispatcher"]
            if compiled is dispatcher:
                print("priorbeam: compiling the solver, once (PRIORBEAM_JIT=0 skips this)", file=sys.stderr)
            if compiled is dispatcher or levels:
                levels.append(config.OPT)
                config.OPT = type(config.OPT)(3 if compiled.py_func in _primitives else 1)

        def on_end(self, ended: Any) -> None:
            if levels:
                config.OPT = levels.pop()

    event.register("numba:compile", Watcher())


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def blas_threads(dimension: int = 0) -> AbstractContextManager[object]:
    """Keep BLAS on one thread for small matrices, where waking others costs more than it saves."""
    return _blas().limit(limits=1) if dimension <= _LARGEST_SINGLE_THREADED else nullcontext()
