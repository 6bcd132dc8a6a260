"""How the inner loop runs: as plain NumPy, or compiled by Numba from the very same functions.

The two round differently, so the choice never depends on timing. Compiled code is used where it is already
on disk, and is made only for a caller who asks for it.
"""

import gc
import hashlib
import inspect
import os
import shutil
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
    """The name under which Numba caches `entry`, with a digest of all kernel files and of the environment.

    Numba notices edits only to the file of the function that it caches, and two versions of it overwrite
    each other's index. With this name, an install uses and removes only what it compiled itself.
    """
    digest = hashlib.sha256(b"".join(Path(name).read_bytes() for name in sorted(_sources)))
    digest.update(repr((os.path.realpath(sys.prefix), sys.version_info[:2], inspect.getfile(entry))).encode())
    return f"{entry.__name__}_{digest.hexdigest()[:12]}"


def _folders(entry: Callable[..., Any]) -> list[Path]:
    """The folders for Numba's cache, in its order. It reads only from the first one that it can write.

    Looking there spares importing Numba to learn that nothing is compiled.
    """
    source = Path(inspect.getfile(entry)).absolute().parent
    subfolder = f"{source.name}_{hashlib.sha1(str(source).encode(), usedforsecurity=False).hexdigest()}"
    if sys.platform == "win32":
        personal = Path(os.environ.get("LOCALAPPDATA", "~"), "numba", "Cache")
    elif sys.platform == "darwin":
        personal = Path("~/Library/Caches/numba")
    else:
        personal = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "numba")
    folders = [source / "__pycache__", Path(os.path.expanduser(personal), subfolder)]  # noqa: PTH111
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return [Path(chosen, subfolder), *folders] if chosen else folders


def _folder_in_use(entry: Callable[..., Any]) -> Path | None:
    for folder in _folders(entry):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def can_keep(entry: Callable[..., Any]) -> bool:
    """Whether the compiled form of `entry` could be written to disk."""
    return _folder_in_use(entry) is not None


def _files_in(folder: Path, entry: Callable[..., Any]) -> list[Path]:
    with suppress(OSError):
        return sorted(folder.glob(f"*{_name(entry)}*.nb?"))
    return []


def _on_disk(entry: Callable[..., Any]) -> list[Path]:
    """The cached files of `entry` that Numba will find.

    In a read-only install, those that its owner compiled are first copied to this user's own folder.
    """
    folders = _folders(entry)
    if not any(_files_in(each, entry) for each in folders) or not (used := _folder_in_use(entry)):
        return []
    earlier = (files for each in folders[: folders.index(used)] if (files := _files_in(each, entry)))
    if not _files_in(used, entry):
        with suppress(OSError):
            for path in next(earlier, []):
                partial = used / f"{os.getpid()}.part"
                shutil.copyfile(path, partial)
                partial.replace(used / path.name)
    return _files_in(used, entry)


def _note_once(entry: Callable[..., Any], kind: str, text: str) -> None:
    """Print a note, and leave a mark in the cache so that no later run repeats it."""
    if folder := _folder_in_use(entry):
        with suppress(OSError):
            (folder / f"{_name(entry)}.{kind}").touch(exist_ok=False)
            print(f"note: {text}", file=sys.stderr)


@cache
def _advise(entry: Callable[..., Any]) -> None:
    """Mention warming up. Every long design asks, so only the first in a process looks at the disk."""
    remedy = "one `priorbeam warm-up`, or pb.warm_up() in Python"
    _note_once(entry, "advised", f"designs like this one run several times faster after {remedy}")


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
    """What is on disk was made by another version of Numba, or on another processor."""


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
    except _Stale:  # the files stay, since another processor may be using them
        fault = "was made by another version of Numba or for another processor"
    except Exception:  # a damaged cache fails in many ways, and none need stop a design
        fault = "is damaged"
        for path in _on_disk(entry):
            with suppress(OSError):
                path.unlink()
    if _policy.get() != "compiled":
        _note_once(entry, "unusable", f"the compiled solver {fault}; run `priorbeam warm-up`")
    return None


def _compile(entry: Callable[..., Any], example: tuple[Any, ...]) -> Any:
    if folder := _folder_in_use(entry):
        with suppress(OSError):
            (folder / f"{_name(entry)}.unusable").unlink()
    else:
        warn(UNWRITABLE)
    print("priorbeam: compiling the solver, once (PRIORBEAM_JIT=0 skips this)", file=sys.stderr)
    with _lightly_optimised():
        try:
            return _dispatcher(entry, example, cache=folder is not None)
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
