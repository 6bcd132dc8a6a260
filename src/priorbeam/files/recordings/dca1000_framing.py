"""Where the whole chirps lie in a DCA1000's capture.

The firmware may put a header before each chirp, as `hsiprotocol.h` in TI's mmWave SDK defines it. The card
stops after a network packet and not after a chirp, and its software may fill the end with zeros.
"""

import re
import struct
from bisect import bisect_left
from pathlib import Path
from typing import NamedTuple

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam.files.recordings.source import Extent

_PACKET = 1456
"""The bytes of samples in one of the card's network packets."""
_LEAST_PADDING = 128
"""So many zero bytes at the end are padding. A receiver's noise never gives as many."""
_LONGEST_HEADER = 320
"""A header has 52 bytes, and then pads its chirp to a multiple of 16 or of 256."""
_NATURAL_ID = b"\xdc\x0a\xda\x0c\xdc\x0a\xda\x0c"
_HEADER_ID = re.compile(re.escape(_NATURAL_ID) + rb"|\xdc\x0a\xdc\x0a(....)?\xda\x0c\xda\x0c", re.DOTALL)
"""0x0CDA0ADC0CDA0ADC, with its words as they were sent, or as two or four lanes reorder them."""
_USER_DATA_ID = re.compile(rb"\xc9\x0c\xcc\x09\xc9\x0c\xcc\x09|\xc9\x0c\xc9\x0c\xcc\x09\xcc\x09")
_CHUNK = 2**20


class Framing(NamedTuple):
    data: Extent
    chirps: int
    header_bytes: int
    chirp_bytes: int
    may_be_reordered: bool
    """Whether the headers have their words as they were sent. The card's software may then have undone the
    lanes' order in the samples too."""

    def words(self, first: int, end: int) -> np.ndarray:
        """The 16-bit words of some chirps, (chirps, words), without their headers."""
        step = self.header_bytes + self.chirp_bytes
        found = self.data.read(first * step, (end - first) * step)
        if len(found) != (end - first) * step:
            raise InputError("the recording was cut short while it was read; wait until it is written")
        return np.frombuffer(found, "<i2").reshape(end - first, step // 2)[:, self.header_bytes // 2 :]


def framing_of(path: Path, chirp_bytes: int, chirps_in_frame: int) -> Framing:
    """The capture's whole frames, with a warning of whatever is left out."""
    data = Extent.of(path)
    opening = data.read(0, _CHUNK)
    _check_start(opening, path)
    header_bytes = _header_bytes(opening, chirp_bytes)
    step = header_bytes + chirp_bytes
    # The last values of a whole chirp may be zeros by chance, or as the unused lanes are.
    end = min(_end_of_samples(data) + _LEAST_PADDING, data.size)
    chirps = end // step
    if header_bytes:
        chirps = _chirps_in_step(data, step, chirps, path)
    frames = chirps // chirps_in_frame
    frame_bytes = chirps_in_frame * step
    if not frames:
        raise InputError(
            f"holds {end if end > _LEAST_PADDING else 0:,} bytes of samples, and one frame needs "
            f"{frame_bytes:,}; record for longer, or check the receivers, the lanes, and the chirps and "
            "samples in a frame"
        )
    if (spare := data.size - frames * frame_bytes) and chirps == end // step:
        kept = f"its {frames:,} whole frame{'s are' if frames > 1 else ' is'} used"
        if end - frames * frame_bytes <= _LEAST_PADDING < spare:
            warn(f"{path} ends with {spare:,} zero bytes, which are left out as padding; {kept}")
        else:
            warn(
                f"{path} ends within a frame, so its last {spare:,} bytes are left out, and {kept}; if it "
                "was not stopped there, check the receivers, the lanes, and the chirps and samples in a frame"
            )
    return Framing(data, frames * chirps_in_frame, header_bytes, chirp_bytes, opening.startswith(_NATURAL_ID))


def _check_start(opening: bytes, path: Path) -> None:
    if opening.startswith(struct.pack("<II", 1, _PACKET)):  # the first packet's number and length
        raise InputError(
            "still has the header of each network packet; remove those with TI's Packet_Reorder_Zerofill, or "
            "record without sequence numbers"
        )
    if _USER_DATA_ID.search(opening):
        raise InputError(
            "holds the firmware's own results, under headers that begin 0x09CC0CC9; give the file of the "
            "ADC's samples, or stream those alone"
        )
    if re.search(r"_raw_0*[1-9]\d*$", path.stem, re.I):
        warn(
            f"{path} is named as a later part of a capture, and such parts begin within a chirp; if it is "
            "one, join the parts in order, as with cat, and select with --time-s"
        )


def _header_bytes(opening: bytes, chirp_bytes: int) -> int:
    """The length of the header before each chirp, or 0 if there are none."""
    starts = [found.start() for found in _HEADER_ID.finditer(opening)]
    if not starts:
        return 0
    if starts[0]:
        raise InputError(
            f"has a header before each chirp, and begins {starts[0]:,} bytes before the first one, so its "
            "frames cannot be told apart; give the capture from its start"
        )
    step = int(np.median(np.diff(starts))) if len(starts) > 1 else len(opening)
    header_bytes = step - chirp_bytes
    # The header states its own length in its tenth word, which two lanes make the eleventh.
    stated = 2 * int.from_bytes(opening[18:20], "little") if opening.startswith(_NATURAL_ID) else 0
    if opening.startswith(b"\xdc\x0a\xdc\x0a\xda\x0c"):
        stated = 2 * int.from_bytes(opening[20:22], "little")
    if not 0 < header_bytes <= _LONGEST_HEADER or header_bytes % 2 or stated not in (0, header_bytes):
        raise InputError(
            f"has a header every {step:,} bytes, and the scenario's chirps have {chirp_bytes:,} bytes; check "
            "the receivers and the samples, and stream the ADC's samples alone, one chirp in a packet"
        )
    return header_bytes


def _end_of_samples(data: Extent) -> int:
    """Where the zero bytes at the end begin."""
    for start in reversed(range(0, data.size, _CHUNK)):
        if kept := data.read(start, _CHUNK).rstrip(b"\0"):
            return start + len(kept)
    return 0


def _chirps_in_step(data: Extent, step: int, chirps: int, path: Path) -> int:
    """How many chirps are whole before any lost bytes shift the headers. A lost packet that was filled with
    zeros shifts nothing."""

    def is_shifted(chirp: int) -> bool:
        start = data.read(chirp * step, 16)
        return any(start[:4]) and any(start[4:]) and not _HEADER_ID.match(start)

    if not chirps or not is_shifted(chirps - 1):
        return chirps
    whole = bisect_left(range(chirps), True, key=is_shifted) - 1
    warn(
        f"{path} lost some bytes in chirp {whole + 1:,}, as its headers show, so only the frames before that "
        "are used"
    )
    return whole
