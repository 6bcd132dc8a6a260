"""How the inner loop runs: as plain NumPy, or compiled by Numba from the very same functions.

The two round differently, so the choice never depends on timing. Compiled code is used where it is already
on disk, and is made only for a caller who asks for it.
"""

import gc
import hashlib
import inspect
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, Literal, TypeVar

from priorbeam._errors import warn

Function = TypeVar("Function", bound=Callable[..., Any])
Policy = Literal["numpy", "brief", "cached", "compiled"]
"""Never compiled; compiled if that is on disk and repays its loading; if it is on disk; or always."""

_LARGEST_COMPILED = 64
"""Past this dimension the time is spent in BLAS, and compiling gains nothing."""
UNWRITABLE = "no folder for the compiled solver can be written, so it cannot be kept; set NUMBA_CACHE_DIR"
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
}

_pending: list[tuple[Callable[..., Any], Callable[..., Any]]] = []
_primitives: set[Callable[..., Any]] = set()
_sources: set[str] = set()
_policy: ContextVar[Policy] = ContextVar("policy", default="cached")
_loaded: dict[Callable[..., Any], Any] = {}
"""Each entry's compiled form, or None if what is on disk could not be used."""
_lock = threading.RLock()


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
def using(policy: Policy) -> Iterator[None]:
    token = _policy.set(policy)
    try:
        yield
    finally:
        _policy.reset(token)


def forbidden() -> bool:
    return os.environ.get("PRIORBEAM_JIT") == "0"


def interpreted() -> AbstractContextManager[None]:
    return using("numpy")


def compiled(entry: Callable[..., Any], example: tuple[Any, ...], dimension: int, long: bool) -> Any:
    """The kernel `entry` compiled for arguments like `example`, or None if plain NumPy is to run.

    A `long` job repays loading the compiler, even in a process that does nothing else.
    """
    policy = _policy.get()
    if policy == "numpy" or (policy == "brief" and not long):
        return None
    if dimension > _LARGEST_COMPILED or forbidden():
        return None
    with _lock:
        if entry not in _loaded and _on_disk(entry):
            with _no_collections():
                _loaded[entry] = _load(entry, example)
        if _loaded.get(entry) is None and policy == "compiled":
            _loaded[entry] = _compile(entry, example)
        if _loaded.get(entry) is None and long:
            _advise(entry)
        return _loaded.get(entry)


@cache
def _name(entry: Callable[..., Any]) -> str:
    """Numba notices edits only to the file of the function that it caches, but it names the cache after
    the function. A digest of all kernel files in the name keeps it from using code older than any."""
    digest = hashlib.sha256(b"".join(Path(name).read_bytes() for name in sorted(_sources))).hexdigest()
    return f"{entry.__name__}_{digest[:12]}"


def _folders(entry: Callable[..., Any]) -> list[Path]:
    """Where Numba keeps its cache. Looking there spares importing it to learn that nothing is compiled."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    shared = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME")
    shared = shared or os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")  # noqa: PTH111
    return [Path(inspect.getfile(entry)).with_name("__pycache__"), Path(shared) / "numba"]


def _on_disk(entry: Callable[..., Any]) -> list[Path]:
    return [path for folder in _folders(entry) for path in folder.rglob(f"*{_name(entry)}*.nb?")]


def can_keep(entry: Callable[..., Any]) -> bool:
    """Whether the compiled form of `entry` is on disk, or could be written there."""
    for folder in _folders(entry):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return True
    return bool(_on_disk(entry))


def _advise(entry: Callable[..., Any]) -> None:
    """Mention warming up, and leave a mark so as never to do it again."""
    marks = [folder / f"{_name(entry)}.advised" for folder in _folders(entry)]
    if any(mark.exists() for mark in marks):
        return
    for mark in marks:
        with suppress(OSError):
            mark.parent.mkdir(parents=True, exist_ok=True)
            mark.touch()
            print(
                "note: designs like this one run several times faster after one `priorbeam warm-up`, or "
                "pb.warm_up() in Python",
                file=sys.stderr,
            )
            return


def _register(function: Callable[..., Any], body: Callable[..., Any]) -> None:
    from numba.extending import overload

    overload(function, jit_options=_OPTIONS, strict=False)(lambda *args: body)


def _dispatcher(entry: Callable[..., Any], example: tuple[Any, ...], cache: bool = True) -> Any:
    import numba

    while _pending:
        _register(*_pending.pop())
    run = FunctionType(entry.__code__, entry.__globals__)
    run.__qualname__ = _name(entry)
    return numba.njit([tuple(map(numba.typeof, example))], cache=cache, **_OPTIONS)(run)


class _Stale(Exception):
    """What is on disk was made by another version of Python or Numba, or on another processor."""


@contextmanager
def _no_collections() -> Iterator[None]:
    """Importing Numba makes so many objects that looking among them for garbage takes much of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _load(entry: Callable[..., Any], example: tuple[Any, ...]) -> Any:
    try:
        from numba.core import event

        class Refuse(event.Listener):
            def on_start(self, started: Any) -> None:
                if getattr(started.data["dispatcher"].py_func, "__qualname__", "") == _name(entry):
                    raise _Stale

            def on_end(self, ended: Any) -> None:
                pass

        with event.install_listener("numba:compile", Refuse()):
            return _dispatcher(entry, example)
    except Exception:  # a damaged cache fails in many ways, and none need stop a design
        for path in _on_disk(entry):
            with suppress(OSError):
                path.unlink()
        if _policy.get() != "compiled":
            print("note: the compiled solver is damaged or stale; run `priorbeam warm-up`", file=sys.stderr)
        return None


def _compile(entry: Callable[..., Any], example: tuple[Any, ...]) -> Any:
    if not (kept := can_keep(entry)):
        warn(UNWRITABLE)
    print("priorbeam: compiling the solver, once (PRIORBEAM_JIT=0 skips this)", file=sys.stderr)
    with _lightly_optimised():
        try:
            return _dispatcher(entry, example, kept)
        except (RuntimeError, OSError):  # Numba has found no folder after all, or the disk is full
            warn(UNWRITABLE)
            return _dispatcher(entry, example, cache=False)


def _lightly_optimised() -> AbstractContextManager[object]:
    """LLVM optimises every kernel anew inside each caller, so only the primitives get its top level.

    That halves the wait. The level is private to Numba, and is left alone if it is not as we know it.
    """
    from numba.core import config, event

    try:
        levels = [config.OPT]
        light, full = type(config.OPT)(1), type(config.OPT)(3)
    except (AttributeError, TypeError, ValueError):
        return nullcontext()

    class Lighten(event.Listener):
        def on_start(self, started: Any) -> None:
            levels.append(config.OPT)
            config.OPT = (
                full if getattr(started.data["dispatcher"], "py_func", None) in _primitives else light
            )

        def on_end(self, ended: Any) -> None:
            config.OPT = levels.pop()

    return event.install_listener("numba:compile", Lighten())
