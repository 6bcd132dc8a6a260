"""Which reader a recording's file needs: by its first bytes, and failing those by its name and neighbours."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from priorbeam._errors import InputError
from priorbeam.files.arrays import BINARY, TEXT
from priorbeam.files.disk import opened
from priorbeam.files.formats import ARRAY_FORMATS, format_of
from priorbeam.files.recordings import gnuradio, sigmf_files
from priorbeam.files.recordings.archives import is_npz
from priorbeam.files.recordings.dca1000 import read_dca1000
from priorbeam.files.recordings.heimdall import first_header
from priorbeam.files.recordings.raw import read_raw
from priorbeam.files.recordings.source import SAMPLE_TYPES, Request, Source
from priorbeam.files.recordings.wav import read_wav

READERS: dict[str, Callable[[Path, Request], list[Source]]] = {
    "raw": read_raw,
    "dca1000": read_dca1000,
    "wav": read_wav,
    "json": sigmf_files.read_sigmf,
    "gnuradio": gnuradio.read_gnuradio,
    "detached": partial(gnuradio.read_gnuradio, detached=True),
    **{kind: partial(sigmf_files.read_archive, kind=kind) for kind in ("tar", "compressed", "zip")},
}
"""Arrays also take the name of a variable, and Heimdall's files are read together."""


def recognised(path: Path, typed: bool) -> tuple[str, Path]:
    """The kind of a file, and the file to open for it. `typed` says that the user gave a sample type."""
    kind, suffix = format_of(path), path.suffix.lower()
    if suffix not in TEXT:
        opened(path).close()  # refuses a pipe, which can serve only as a table
    if kind in (None, "text") or suffix == sigmf_files.DATA:
        if meta := sigmf_files.metadata_for(path):
            return "json", meta
        if suffix == sigmf_files.DATA and not typed:
            raise InputError(f"has no {path.stem}{sigmf_files.META} beside it; add it, or give --sample-type")
    if suffix in (sigmf_files.META, sigmf_files.COLLECTION):
        return "json", path
    if kind in ARRAY_FORMATS and (kind != "zip" or is_npz(path)):
        return "array", path
    if kind == "heimdall" or kind in READERS:
        return kind, path
    if kind not in (None, "text"):
        raise InputError(f"is {kind}, which priorbeam does not read; convert it to SigMF, WAV or raw samples")
    header = gnuradio.detached_header(path)
    if not typed and header.is_file() and format_of(header) == "gnuradio":
        return "detached", path
    if suffix == ".mat" or (suffix in BINARY + TEXT and (kind == "text" or not typed)):
        return "array", path
    if kind == "text":
        raise InputError("is text, and not raw samples; if it is a table, name it .csv")
    if suffix in (".sigmf", ".wav") and not typed:
        raise InputError(
            f"does not begin as a {suffix} file does; copy it again, or if it is raw, give --sample-type"
        )
    if path.is_file() and first_header(path):
        return "heimdall", path
    if not typed:
        raise InputError(
            "has no header that priorbeam knows, and raw samples do not say their type; give --sample-type "
            f"{'|'.join(SAMPLE_TYPES)}"
        )
    return "raw", path
