"""Reading bytes and text from any path, and writing so that a file is either whole or untouched."""

import codecs
import os
import re
import stat
import tempfile
import threading
import uuid
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from priorbeam._errors import InputError, JobError, quietly, warn

PathLike = str | os.PathLike[str]
MOST_TEXT_BYTES = 2**26
PLOTS = (".png", ".pdf", ".svg")

_BINARY = "binary; use CSV, .npy, .npz or .mat, or for raw samples give --sample-type"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = [chr(k) for k in (*range(9), *range(0x0E, 0x1A), *range(0x1C, 0x20))]
_PLAIN = str.maketrans(
    {"\r": "\n", "\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)


_inputs: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)
_filters = threading.RLock()


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Remember every file that is read, however it was named, so that `check_not_input` can refuse it."""
    token = _inputs.set(set())
    try:
        yield
    finally:
        _inputs.reset(token)


def check_not_input(path: Path) -> None:
    if path.exists() and any(read.exists() and path.samefile(read) for read in _inputs.get() or ()):
        raise InputError(f"{path} is also an input, and would be lost; choose another output")


@contextmanager
def damage() -> Iterator[None]:
    """Parsers raise and warn in many ways on a broken file, and all mean the same to a user.

    Our own warnings are held back meanwhile, and then given.
    """
    try:
        with _filters, warnings.catch_warnings(), quietly() as ours:  # threads share the filters
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"is truncated, damaged or not what its extension says ({str(error)[:80]}); save it again"
        ) from None
    for message in ours:
        warn(message)


def opened(path: Path, read_once: bool = False) -> BinaryIO:
    """The file, for reading. A pipe serves only a caller who will `read_once`, from start to end."""
    if (inputs := _inputs.get()) is not None:
        inputs.add(path)
    with reading():
        if read_once or not path.is_fifo():  # opening a pipe would wait for its writer
            file = path.open("rb")
            if read_once or file.seekable():
                return file
            file.close()
    raise InputError(
        "is a pipe or a terminal, which can be read only once, and priorbeam must move about in this kind "
        "of input; save it as a file first"
    )


@contextmanager
def reading() -> Iterator[None]:
    """Report the system's failure to read as a fault of that input."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError("there is no such file; check the path") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None


def read_text(path: Path) -> tuple[str, bool]:
    """The text with plain newlines, and whether its encoding had to be guessed as Windows-1252."""
    with opened(path, read_once=True) as file, reading():
        data = file.read(MOST_TEXT_BYTES + 1)
    if len(data) > MOST_TEXT_BYTES:
        raise InputError(f"is past the limit of {MOST_TEXT_BYTES >> 20} MiB for text; use .npz or .mat")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(
                f"is not valid {encoding.upper()} text, and may be truncated or {_BINARY}"
            ) from None
        text, guessed = data.decode("cp1252", errors="replace"), True
    text = text.rstrip("\0")
    if any(each in text for each in _CONTROLS) or (encoding != "utf-8" and not re.search(r"\d", text)):
        raise InputError(f"is not a text file, but {_BINARY}")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").translate(_PLAIN), guessed


def check_output(path: PathLike, suffixes: Collection[str]) -> Path:
    """Refuse a path that cannot be written, before any work is spent on it."""
    path = Path(path)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the extension picks the format; use {' or '.join(suffixes)}")
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    if not path.absolute().parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist; make it first")
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"{path} is read-only; choose another output")
    _check_writable(path.resolve().parent, path)
    return path


def _check_writable(folder: Path, output: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{output} cannot be written: {error.strerror}; choose another output") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is completely written."""
    path = path.resolve()
    partial = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with partial.open("w+b") as file:
            _copy_permissions(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise JobError(f"{path} could not be written: {error.strerror}") from None
    finally:
        if partial.exists():
            partial.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """Give a new file the group, owner and mode of the one that it replaces, as far as the system allows."""
    if not old.exists():
        return
    status = old.stat()
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(new, -1, status.st_gid)
            os.chown(new, status.st_uid, -1)  # only the superuser may give a file away
    with suppress(OSError):
        new.chmod(stat.S_IMODE(status.st_mode))


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be used as a folder: {error.strerror}") from None
    _check_writable(path, path)
