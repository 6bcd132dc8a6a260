"""The files in a tar or zip archive. No name in an archive is ever used as a path on disk."""

import shutil
import tarfile
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO

from priorbeam._errors import InputError
from priorbeam.files.disk import damage, opened
from priorbeam.files.recordings.source import Extent

_CHUNK = 2**20


def members_of(path: Path, kind: str, stack: ExitStack) -> dict[PurePosixPath, Extent]:
    """A plain tar is read in place. Compressed files cannot be read from the middle, so they are unpacked
    end to end into one nameless temporary file, which lasts as long as `stack`."""
    members = {}
    spool: IO[bytes] | None = None

    def unpacked(member: IO[bytes] | None, size: int) -> Extent:
        nonlocal spool
        if size > shutil.disk_usage(folder := tempfile.gettempdir()).free:
            raise InputError(f"does not fit in {folder} when unpacked; set TMPDIR to a folder with more room")
        spool = file = spool or stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        start = file.seek(0, 2)
        while member and (chunk := member.read(_CHUNK)):
            file.write(chunk)
        file.flush()

        def read(offset: int, count: int) -> bytes:
            file.seek(offset)
            return file.read(count)

        return Extent(file.tell(), read).part(start, size)

    with opened(path) as packed, damage():
        if kind == "zip":
            with zipfile.ZipFile(packed) as archive:
                for entry in archive.infolist():
                    if not entry.is_dir():
                        members[entry.filename] = unpacked(archive.open(entry), entry.file_size)
        else:
            with _tar(packed) as tar:
                for info in filter(tarfile.TarInfo.isfile, tar):
                    if kind == "tar" and not info.issparse():
                        members[info.name] = Extent.of(path).part(info.offset_data, info.size)
                    else:
                        members[info.name] = unpacked(tar.extractfile(info), info.size)
                while tar.fileobj and tar.fileobj.read(_CHUNK):  # a compressed stream ends with its checksum
                    pass
    named = {PurePosixPath(name.replace("\\", "/")): extent for name, extent in members.items()}
    return {name: extent for name, extent in named.items() if not name.name.startswith("._")}  # macOS's notes


def _tar(packed: IO[bytes]) -> tarfile.TarFile:
    try:
        return tarfile.open(fileobj=packed)
    except tarfile.ReadError:
        raise InputError("is compressed or damaged, and is not a SigMF archive; unpack it first") from None


def is_npz(path: Path) -> bool:
    """Whether a zip file is NumPy's, and not a SigMF archive."""
    with opened(path) as packed, damage(), zipfile.ZipFile(packed) as archive:
        names = archive.namelist()
    return any(name.endswith(".npy") for name in names) and not any(".sigmf-" in name for name in names)
