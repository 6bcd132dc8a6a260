"""The frames of Heimdall, KrakenSDR's acquisition firmware: a header, and then channel after channel."""

import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from priorbeam._errors import InputError, about, warn
from priorbeam.files.recordings.source import Encoding, Extent, Segment, Source, hertz

_HEADER_BYTES, _SYNC_WORD = 1024, 0x2BF7B95A
_FIELDS = "II 20x I 8x Q 8x Q I 4x Q 4x I 12x II 128x II 4x I"
"""Where the firmware's iq_header.py keeps the fields of `_Header`."""
_KINDS = {1: "dummy", 2: "ramp", 3: "calibration", 4: "trigger wait", 5: "empty"}
"""The types of frame that hold no antennas' samples. Type 0 is data."""
_PARTS = {8: "u1", 16: "i2", 32: "f4", 0: "f4"}
"""By the bit depth. Frames are bytes until the firmware has decimated them."""
_LONGEST_FRAME = 2**26
"""In bytes. The firmware's usual frame of five channels has 40 MiB."""


class _Header(NamedTuple):
    sync_word: int
    kind: int
    channels: int
    centre_hz: int
    sample_rate_hz: int
    samples: int
    time: int
    number: int
    bits: int
    overdriven: int
    delays_in_sync: int
    phases_in_sync: int
    noise_source_on: int


class _Frame(NamedTuple):
    path: Path
    header: _Header
    data: Extent
    encoding: Encoding


def read_heimdall(paths: Sequence[Path]) -> Source:
    """Every file holds all of the channels, so several files follow one another in time."""
    name = str(paths[0]) if len(paths) == 1 else f"{paths[0]} to {paths[-1]}"
    frames = []
    for path in paths:
        with about(path):
            frames += list(_frames(path))
    with about(name):
        frames = sorted(_usable(frames, name), key=lambda frame: (frame.header.time, frame.header.number))
    first, segments, position = frames[0], [], 0
    seen: dict[object, Path] = {}
    for k, (path, header, data, encoding) in enumerate(frames):
        if header.channels != first.header.channels or header.sample_rate_hz != first.header.sample_rate_hz:
            raise InputError(f"{_described(first)}, and {_described(frames[k])}; give frames of one setting")
        start = data.read(0, 256)
        if path != seen.setdefault((header, start), path) and any(start):
            raise InputError(f"{path} repeats a frame of {seen[header, start]}; give each frame once")
        if k:  # the frames that were dropped leave a gap
            position += header.samples * max(0, header.number - frames[k - 1].header.number - 1)
        segment = Segment.of(data, encoding, header.channels, "blocks")
        segments.append(segment._replace(first=position, centre_hz=header.centre_hz or None))
        position += header.samples
    rate = first.header.sample_rate_hz or None
    return Source(name, first.header.channels, segments, rate, first.encoding.name, "blocks")


def _described(frame: _Frame) -> str:
    header = frame.header
    return f"a frame of {frame.path} has {header.channels} channels at {hertz(header.sample_rate_hz)}"


def first_header(path: Path) -> int | None:
    """Where the first header begins, since a capture of the firmware's stream may start inside a frame."""
    file, step = Extent.of(path), 2**20
    for offset in range(0, min(file.size, _LONGEST_FRAME), step):
        data, start = file.read(offset, step + _HEADER_BYTES), -1
        while (
            0 <= (start := data.find(struct.pack("<I", _SYNC_WORD), start + 1)) <= len(data) - _HEADER_BYTES
        ):
            header = _Header(*struct.unpack_from("<" + _FIELDS, data, start))
            if header.kind <= max(_KINDS) and 0 < header.channels <= 64 and header.bits in _PARTS:
                return offset + start
    return None


def _frames(path: Path) -> Iterator[_Frame]:
    file, position = Extent.of(path), 0
    order = ">" if file.read(0, 4) == struct.pack(">I", _SYNC_WORD) else "<"
    if file.read(0, 4) != struct.pack(order + "I", _SYNC_WORD) and (skipped := first_header(path)):
        warn(f"{path} begins inside a Heimdall frame, so its first {skipped:,} bytes are left out")
        position = skipped
    while len(start := file.read(position, _HEADER_BYTES)) == _HEADER_BYTES:
        header = _Header(*struct.unpack_from(order + _FIELDS, start))
        if header.sync_word != _SYNC_WORD or (header.samples and header.bits not in _PARTS):
            raise InputError(
                f"has no Heimdall frame header at byte {position:,}, where one should begin; it is damaged, "
                "so keep only the bytes before that"
            )
        encoding = Encoding.of(order + _PARTS.get(header.bits, "f4"))
        size = header.channels * header.samples * encoding.size
        data = file.part(position + _HEADER_BYTES, size)
        if data.size < size:
            break
        yield _Frame(path, header, data, encoding)
        position += _HEADER_BYTES + size
    if not position:
        raise InputError("ends inside its first Heimdall frame; it is truncated, so record it again")
    if position < file.size:
        warn(f"{path} ends inside a Heimdall frame, which is left out")


def _usable(frames: list[_Frame], name: str) -> list[_Frame]:
    """The data frames, without those that the firmware had not yet synchronised if there are others."""
    data = [
        each for each in frames if not each.header.kind and each.data.size and not each.header.noise_source_on
    ]
    if not data:
        kinds = Counter(
            _KINDS.get(each.header.kind, "noise source" if each.header.noise_source_on else "empty")
            for each in frames
        )
        listed = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        raise InputError(
            f"has no data among its Heimdall frames ({listed}); record once calibration has ended"
        )
    synchronised = [each for each in data if each.header.delays_in_sync and each.header.phases_in_sync]
    if not synchronised:
        warn(
            f"{name}: no Heimdall frame is flagged as in sync in both delay and IQ, so the channels' phases "
            "and the angles may be wrong; record once calibration has ended"
        )
    elif len(synchronised) < len(data):
        warn(f"{name}: left out {len(data) - len(synchronised)} of {len(data)} data frames as not in sync")
    data = synchronised or data
    if clipped := sum(bool(each.header.overdriven) for each in data):
        warn(f"{name}: {clipped} of {len(data)} frames are flagged as overdriven; lower the radio's gain")
    return data
