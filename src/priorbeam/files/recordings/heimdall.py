"""The frames of Heimdall, KrakenSDR's acquisition firmware: a header, and then channel after channel."""

import struct
from collections import Counter
from collections.abc import Sequence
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
_MOST_CHANNELS = 64
_CHUNK = 2**16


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
    frames, cut = [], []
    for path in paths:
        with about(path):
            frames += (whole := _frames(path))
            cut += [] if whole else [path]
    with about(name):
        if not frames:
            raise InputError("ends inside its first Heimdall frame; it is truncated, so record it again")
        for path in cut:
            warn(f"{path} ends inside its first Heimdall frame, and is left out")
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
    return _next_header(Extent.of(path), 0, "<")


def _header_in(data: bytes, order: str) -> _Header | None:
    """The header with which these bytes begin, if they are whole and could be one."""
    if len(data) < _HEADER_BYTES:
        return None
    header = _Header(*struct.unpack_from(order + _FIELDS, data))
    sound = header.sync_word == _SYNC_WORD and header.channels <= _MOST_CHANNELS
    return header if sound and (header.bits in _PARTS or not header.samples) else None


def _next_header(file: Extent, position: int, order: str) -> int | None:
    """Where the next header begins, if that is within the length of a frame."""
    sync_word = struct.pack(order + "I", _SYNC_WORD)
    for offset in range(position, min(file.size, position + _LONGEST_FRAME), _CHUNK):
        data, start = file.read(offset, _CHUNK + _HEADER_BYTES), -1
        while (start := data.find(sync_word, start + 1)) >= 0:
            header = _header_in(data[start : start + _HEADER_BYTES], order)
            if header and header.channels and header.kind <= max(_KINDS):
                return offset + start
    return None


def _after_zeros(file: Extent, position: int) -> int:
    """Where the zero bytes from this position on end. The firmware's recorder pads each frame with them."""
    while data := file.read(position, _CHUNK):
        rest = data.lstrip(b"\0")
        position += len(data) - len(rest)
        if rest:
            break
    return position


def _frames(path: Path) -> list[_Frame]:
    """The whole frames of one file, with a warning of any bytes that are neither those nor padding."""
    file, frames = Extent.of(path), list[_Frame]()
    order = ">" if file.read(0, 4) == struct.pack(">I", _SYNC_WORD) else "<"
    position, damaged = 0, list[int]()
    if not _header_in(file.read(0, _HEADER_BYTES), order) and (skipped := _next_header(file, 0, order)):
        warn(f"{path} begins inside a Heimdall frame, so its first {skipped:,} bytes are left out")
        position = skipped
    while header := _header_in(file.read(position, _HEADER_BYTES), order):
        encoding = Encoding.of(order + _PARTS.get(header.bits, "f4"))
        start, size = position + _HEADER_BYTES, header.channels * header.samples * encoding.size
        following = _after_zeros(file, start + size)
        in_step = following == file.size or _header_in(file.read(following, _HEADER_BYTES), order)
        if not in_step and (found := _next_header(file, start, order)) is not None:
            # Either this frame was cut, and the next one begins within it, or the next header is damaged.
            damaged.append(position if found < start + size else following)
            following = found
        if following > file.size:
            break
        if following >= start + size:
            frames.append(_Frame(path, header, file.part(start, size), encoding))
        position = following
    if damaged:
        later = " and later" if len(damaged) > 1 else ""
        warn(f"{path} is damaged at byte {damaged[0]:,}{later}, so only its whole Heimdall frames are used")
    if frames and position < file.size:
        warn(f"{path} ends inside a Heimdall frame, so its last {file.size - position:,} bytes are left out")
    return frames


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
