"""The files of GNU Radio's File Meta Sink. Each segment of samples has a header of two serialised PMT
dictionaries, which stands before it, or in FILE.hdr if it is detached."""

import io
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from priorbeam._errors import InputError, warn
from priorbeam.files.disk import damage
from priorbeam.files.recordings.raw import laid_out
from priorbeam.files.recordings.source import Encoding, Extent, Request, Segment, Source, hertz

_HEADER_BYTES = 149
_PARTS = {0: "i1", 1: "<i2", 2: "<i4", 3: "<i4", 4: "<i8", 5: "<f4", 6: "<f8"}
"""By the header's `type`. GNU Radio's long is its int."""
# The tags of PMT's serial form, in which numbers are big-endian.
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x05: ">2d", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL, _PAIRS, _SEQUENCES, _UNIFORM = 0x02, (0x07, 0x09), (0x08, 0x0C), 0x0A
_UNIFORM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


def detached_header(path: Path) -> Path:
    return path.with_name(f"{path.name}.hdr")


def read_gnuradio(path: Path, request: Request, detached: bool = False) -> list[Source]:
    if path.suffix == ".hdr" and path.with_suffix("").is_file():
        raise InputError(f"holds only GNU Radio's headers; give {path.stem}, and leave this file beside it")
    with damage():
        found = list(_segments(Extent.of(path), Extent.of(detached_header(path)) if detached else None, path))
        found = [(header, data) for header, data in found if data.size] or found
        header = found[0][0]
        if not header["cplx"]:
            raise InputError(
                "holds real samples, by its GNU Radio header; angles need complex ones, with their phase"
            )
        encoding, rate = Encoding.of(_PARTS[header["type"]]), float(header["rx_rate"])
        # An item may be a vector: of one sample from each channel, or of successive samples of one.
        channels = header["size"] // encoding.size if request.channels > 1 else 1
        segments: list[Segment] = []
        for later, data in found:
            if later["rx_rate"] != rate:
                raise InputError(
                    f"changes its sample rate from {hertz(rate)} to {hertz(later['rx_rate'])}; keep one part"
                )
            first = round(sum(map(Fraction, later.get("rx_time", ()))) * Fraction(rate))
            if segments and first <= segments[-1].end + 1:  # a clock that is rounded, or was never set
                first = segments[-1].end
            segment = Segment.of(data, encoding, channels)
            segments.append(segment._replace(first=first, centre_hz=float(later.get("rx_freq") or 0) or None))
    source = Source(
        str(path), channels, segments, rate or None, encoding.name, "interleaved", segments[0].first > 0
    )
    if channels == 1 < request.channels and request.layout:
        source = replace(laid_out(source, request, request.layout), sample_type=encoding.name)
    return [source]


def _segments(file: Extent, headers: Extent | None, path: Path) -> Iterator[tuple[dict[str, Any], Extent]]:
    store, position, start = headers or file, 0, 0
    while position < store.size:
        header = _dictionary(store.read(position, _HEADER_BYTES))
        cut = bool(position) and position + _HEADER_BYTES > store.size
        if cut or not {"strt", "bytes"} <= header.keys() or header["strt"] < _HEADER_BYTES:
            if not position:
                raise InputError("has no whole GNU Radio header; it is truncated or damaged")
            warn(f"{path} has no whole GNU Radio header at byte {position:,}, so the rest is left out")
            return
        extras = store.part(position + _HEADER_BYTES, header["strt"] - _HEADER_BYTES)
        position += header["strt"]
        start, size = start if headers else position, header["bytes"]
        if not size and "strt" not in _dictionary(store.read(position, _HEADER_BYTES)):
            # A flowgraph that is killed never fills in the size of its last segment.
            size = max(0, file.size - start) // header["size"] * header["size"]
            position = store.size
        if start + size > file.size:
            warn(f"{path} ends before its GNU Radio header says, and is read as far as it goes")
            size = max(0, file.size - start) // header["size"] * header["size"]
            position = store.size
        yield _dictionary(extras.read(0, 2**20)) | header, file.part(start, size)
        start += size
        position += 0 if headers else size


def _dictionary(data: bytes) -> dict[str, Any]:
    """The entries before the end, or before any bytes that are not PMT."""
    stream, entries = io.BytesIO(data), {}
    with suppress(struct.error, LookupError, TypeError, ValueError, RecursionError):
        while stream.read(1)[0] in _PAIRS:
            key, value = _value(stream)
            entries[key] = value
    return entries


def _value(stream: io.BytesIO) -> Any:
    def take(form: str) -> Any:
        return struct.unpack(form, stream.read(struct.calcsize(form)))[0]

    tag = take("B")
    if tag in _NUMBERS:
        return take(_NUMBERS[tag])
    if tag == _SYMBOL:
        return stream.read(take(">H")).decode(errors="replace")
    if tag in _PAIRS:
        return _value(stream), _value(stream)
    if tag in _SEQUENCES:
        return tuple(_value(stream) for _ in range(take(">I")))
    if tag == _UNIFORM:
        return stream.read(_UNIFORM_BYTES[take("B") & 0x7F] * take(">I") + take("B"))
    return _CONSTANTS[tag]
