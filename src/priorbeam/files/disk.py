"""Reading bytes and text from any path, and writing so that a file is either whole or untouched."""

import codecs
import os
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from priorbeam._errors import InputError, JobError

PathLike = str | os.PathLike[str]
MOST_TEXT_BYTES = 2**26
PLOTS = (".png", ".pdf", ".svg")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    {"\r": "\n", "\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put the name of a file or a key in front of any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def opened(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except FileNotFoundError:
        raise InputError("there is no such file; check the path") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None


def read_text(path: Path) -> tuple[str, bool]:
    """The text with plain newlines, and whether its encoding had to be guessed as Windows-1252."""
    with opened(path) as file:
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
            raise InputError(f"is not valid {encoding.upper()} text, and may be truncated") from None
        text, guessed = data.decode("cp1252", errors="replace"), True
    text = text.rstrip("\0")
    if "\0" in text or data.startswith(b"PK\x03\x04"):
        raise InputError("is not a text file; save it as plain text or CSV")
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
    return path


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is completely written."""
    path = path.resolve()
    partial = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise JobError(f"{path} could not be written: {error.strerror}") from None
    finally:
        if partial.exists():
            partial.unlink()


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be used as a folder: {error.strerror}") from None
