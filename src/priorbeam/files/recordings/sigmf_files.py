"""Finding SigMF recordings: as pairs of files, in collections, and in archives."""

import hashlib
import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

from priorbeam._errors import InputError, about, warn
from priorbeam.files.disk import MOST_TEXT_BYTES, damage
from priorbeam.files.recordings.archives import members_of
from priorbeam.files.recordings.sigmf import source_of
from priorbeam.files.recordings.source import Extent, Request, Source

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
Find = Callable[[PurePath], Extent | None]
"""A file on disk or in an archive, if it is there."""


def _on_disk(path: PurePath) -> Extent | None:
    return Extent.of(Path(path)) if Path(path).is_file() else None


def metadata_for(path: Path) -> Path | None:
    """The metadata file beside a dataset, if it describes that dataset."""
    meta = path.with_suffix(META)
    with suppress(InputError, LookupError, TypeError):
        if (file := _on_disk(meta)) and (
            path.suffix == DATA or _json(file)["global"]["core:dataset"] == path.name
        ):
            return meta
    return None


def read_sigmf(path: Path, request: Request) -> list[Source]:
    """From a recording's metadata, or from a collection."""
    document = _json(Extent.of(path))
    if "collection" in document:
        return _collection(path, document, _on_disk, "")
    return [_recording(path, document, _on_disk, str(path))]


def read_archive(path: Path, request: Request, kind: str) -> list[Source]:
    members: dict[Any, Extent] = members_of(path, kind, request.stack)
    metas, collections = ([name for name in members if name.suffix == end] for end in (META, COLLECTION))
    find = members.get
    if len(collections) == 1:
        return _collection(collections[0], _json(members[collections[0]]), find, f"{path}:", metas)
    if not metas:
        raise InputError(
            f"is an archive with no {META} file in it; unpack it, and give the files that it holds"
        )
    if not collections:
        documents = {name: _json(members[name]) for name in metas}
        with damage():
            places = {each["global"].get("spatial:channel_index") for each in documents.values()}
        if len(metas) == 1 or len(places - {None}) == len(metas):
            return [_recording(name, each, find, f"{path}:{name}") for name, each in documents.items()]
    found = sorted(str(name.with_suffix("")) for name in collections or metas)
    raise InputError(
        f"holds {len(found)} {'collections' if collections else 'recordings'} ({', '.join(found[:12])}), "
        f"which could be separate captures or an array's channels; unpack it, and give the {META} files to "
        "read"
    )


def _json(file: Extent) -> Any:
    with damage():
        document = json.loads(file.read(0, min(file.size, MOST_TEXT_BYTES)))
    if not isinstance(document, dict) or not {"global", "collection"} & document.keys():
        raise InputError("is JSON, but neither SigMF metadata nor a SigMF collection")
    return document


def _collection(
    path: PurePath, document: Any, find: Find, archive: str, known: Sequence[PurePath] = ()
) -> list[Source]:
    """In an archive, the recordings that are `known` may be in any folder."""
    with damage():
        streams = document["collection"]["core:streams"]
        streams = [(x["name"], x.get("hash")) if isinstance(x, dict) else (x[0], x[1]) for x in streams]
        names = [(name.removesuffix(META), str(digest).lower()) for name, digest in streams]
    if not names:
        raise InputError("is a collection with no streams; list its recordings in core:streams")
    sources = []
    for name, digest in names:
        alike = [each for each in known if each.name == name + META]
        places = path.parent / (name + META), path.parent / name / (name + META), *alike[: len(alike) == 1]
        meta, file = next(((each, file) for each in places if (file := find(each))), (places[0], None))
        if file is None:
            raise InputError(f"{meta.name} is missing; put it beside the collection, which lists it")
        with about(meta.name):
            document = _json(file)
            sources.append(_recording(meta, document, find, f"{archive}{meta}"))
        hashes = hashlib.sha512(file.read(0, file.size)).hexdigest(), document["global"].get("core:sha512")
        if re.fullmatch("[0-9a-f]{128}", digest) and digest.strip("0") and digest not in hashes:
            warn(
                f"{archive}{meta} fails its checksum in {path.name}, so it was edited or is of another "
                "capture"
            )
    return sources


def _recording(path: PurePath, document: Any, find: Find, name: str) -> Source:
    with damage():
        dataset = path.parent / document["global"].get("core:dataset", path.stem + DATA)
    if (data := find(dataset)) is None:
        raise InputError(f"has no {dataset.name} beside it")
    return source_of(name, document, data)
