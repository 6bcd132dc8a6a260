"""What a SigMF recording's metadata says of its dataset."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam.files.recordings.source import Encoding, Extent, Segment, Source, whole_samples

_EXTENSIONS = {"spatial", "antenna", "capture_details", "signal", "traceability", "adsb", "wifi"}
"""`spatial` is honoured. The others only describe a recording, and change nothing about its samples."""
_CHUNK = 2**22


def source_of(name: str, document: Any, data: Extent) -> Source:
    try:
        stated = document["global"]
        _check_extensions(stated)
        encoding = _encoding(stated["core:datatype"])
        channels = _count(stated, "core:num_channels", 1, least=1)
        captures = document.get("captures") or [{}]
        segments = list(_segments(name, stated, captures, data, encoding, channels))
        source = Source(
            name,
            channels,
            segments,
            float(stated.get("core:sample_rate") or 0) or None,
            encoding.name,
            "interleaved",
            counted=any(each.first for each in segments[:1])
            or any("core:global_index" in x for x in captures),
            first_channel=_count(stated, "spatial:channel_index")
            if "spatial:channel_index" in stated
            else None,
            start_s=_seconds(captures[0].get("core:datetime")),
        )
        bearings = {
            str([x.get(f"spatial:aperture_{key}") for key in ("azimuth", "bearing")]) for x in captures
        }
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"its SigMF metadata lacks {error}; add it") from None
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"its SigMF metadata has a field of the wrong form ({error}); correct it") from None
    if not segments:
        raise InputError("holds only captures marked spatial:calibration; give one of the antennas' signals")
    if len(bearings - {str([None, None])}) > 1:
        warn(
            f"{name}: the array turned between captures, by their spatial:aperture fields; give those of one "
            "bearing"
        )
    _check_sum(stated.get("core:sha512"), data)
    return source


def _count(fields: Any, key: str, default: int = 0, least: int = 0) -> int:
    value = fields.get(key, default)
    if not isinstance(value, int | float) or value % 1 or value < least:
        raise InputError(f"{key} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def _seconds(time: Any) -> float | None:
    with suppress(TypeError, ValueError):
        moment = datetime.fromisoformat(time)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return None


def _check_extensions(stated: Any) -> None:
    for extension in stated.get("core:extensions") or ():
        if (
            isinstance(extension, dict)
            and extension.get("optional") is False
            and extension["name"] not in _EXTENSIONS
        ):
            raise InputError(
                f"needs the SigMF extension '{extension['name']}', which priorbeam does not know; if it "
                'changes nothing about the samples, mark it "optional": true'
            )


def _encoding(datatype: str) -> Encoding:
    form = re.fullmatch(r"([cr])(f(?:16|32|64)|[iu](?:8|16|32|64))(?:_([lb])e)?", datatype.lower())
    if not form:
        raise InputError(f"core:datatype {datatype!r} is not one of SigMF's, such as cf32_le or ci16_le")
    if form[1] == "r":
        raise InputError("holds real samples, and angles need complex ones with their phase")
    return Encoding.of(f"{'>' if form[3] == 'b' else '<'}{form[2][0]}{int(form[2][1:]) // 8}")


def _segments(
    name: str, stated: Any, captures: list[Any], data: Extent, encoding: Encoding, channels: int
) -> Iterator[Segment]:
    """One for each capture, except those of a calibration signal."""
    offset, starts = _count(stated, "core:offset"), [_count(each, "core:sample_start") for each in captures]
    if starts != sorted(starts):
        raise InputError("its captures are out of order; sort them by core:sample_start")
    if starts[0] >= offset:  # writers differ on whether a capture's start includes the offset
        starts = [start - offset for start in starts]
    end, position = data.size - _count(stated, "core:trailing_bytes"), 0
    shift = offset  # from a sample's place in the dataset to its number in the radio's count
    for k, capture in enumerate(captures):
        shift = _count(capture, "core:global_index", starts[k] + shift) - starts[k]
        start = starts[k] if k else 0  # samples before the first capture belong with it
        position += _count(capture, "core:header_bytes")
        size = (starts[k + 1] - start) * encoding.size * channels if k + 1 < len(captures) else end - position
        if cut := not position <= position + size <= end:
            if position >= end and not k:
                raise InputError(
                    "its dataset ends before its first capture; it is truncated, so copy it again"
                )
            warn(f"{name}: its dataset ends before its last capture begins, and is read as far as it goes")
            size = max(end - position, 0)
        segment = Segment.of(
            whole_samples(data.part(position, size), encoding.size * channels, name), encoding, channels
        )
        segment = segment._replace(
            first=start + shift, centre_hz=float(capture.get("core:frequency") or 0) or None
        )
        position += size
        if capture.get("spatial:calibration") in (None, False):
            yield _turned_back(segment, capture.get("spatial:phase_offset"), channels)
        elif start < starts[k]:
            yield segment.between(segment.first, starts[k] + shift)
        if cut:
            return


def _turned_back(segment: Segment, degrees: Any, channels: int) -> Segment:
    if not degrees:
        return segment
    turn = np.exp(-1j * np.radians(np.array(degrees, float))).reshape(-1, 1)
    if len(turn) not in (1, channels):
        raise InputError(f"spatial:phase_offset must be one number of degrees, not {degrees}")
    return segment._replace(read=lambda start, count: turn * segment.read(start, count))


def _check_sum(stated: Any, data: Extent) -> None:
    if not stated:
        return
    digest = hashlib.sha512()
    for offset in range(0, data.size, _CHUNK):
        digest.update(data.read(offset, _CHUNK))
    if digest.hexdigest() != str(stated).lower():
        raise InputError(
            "its dataset fails the checksum in core:sha512, so it is damaged or of another capture; copy "
            "both files again, or if you changed the samples on purpose, remove that field"
        )
