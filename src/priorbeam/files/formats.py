"""What a file is, by its first bytes."""

import re
from contextlib import suppress
from pathlib import Path

from priorbeam.files.disk import opened, reading

_HEAD = 2052
"""Bytes enough to see past the block of 512, 1,024 or 2,048 that may precede an HDF5 signature."""
_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "hdf5": rb"(.{512}|.{1024}|.{2048})?\x89HDF|MATLAB 7\.3",
    "mat": rb"MATLAB 5\.0",
    "octave": rb"Octave-1-[LB]",
    "wav": rb"(RIFF|RIFX|RF64|BW64)....WAVE",
    "heimdall": rb"\x5a\xb9\xf7\x2b|\x2b\xf7\xb9\x5a",
    "gnuradio": rb"(?=.{0,140}rx_rate)(?=.{0,143}strt)[\x07\x09]\x07\x02",
    "tar": rb".{257}ustar",
    "compressed": rb"\x1f\x8b\x08[\x00-\x1f]|\xfd7zXZ\x00|BZh[1-9]1AY&SY",
    "json": rb'(\xef\xbb\xbf)?\s*\{\s*"[ -~]+"\s*:',
    # These are recognised only so that their headers are never taken for samples.
    "a Zstandard file": rb"\x28\xb5\x2f\xfd",
    "a 7-Zip archive": rb"7z\xbc\xaf\x27\x1c",
    "a FLAC file": rb"fLaC",
    "an AIFF file": rb"FORM....AIF[FC]",
    "a Wave64 file": rb"riff\x2e\x91\xcf\x11",
    "a BLUE file": rb"BLUE(EEEI|IEEE)",
    "a TDMS file": rb"TDSm",
    "a packet capture": rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x0a\x0d\x0d\x0a....\x4d\x3c\x2b\x1a",
    "text": rb"(\xef\xbb\xbf)?([\t-\r -~]{256}|[\t-\r -~]+\Z)|\xff\xfe([\t-\r -~]\0){32}",
}
ARRAY_FORMATS = ("npy", "zip", "hdf5", "mat", "octave")


def format_of(path: Path) -> str | None:
    """A key of `_SIGNATURES`, or None. A pipe is left unread, since it can be read only once."""
    with suppress(OSError, ValueError):  # `opened` names the cause
        if path.is_fifo():
            return None
    with opened(path) as file, reading():
        head = file.read(_HEAD)
    return next(
        (kind for kind, signature in _SIGNATURES.items() if re.match(signature, head, re.DOTALL)), None
    )
