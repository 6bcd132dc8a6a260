"""WAV files, in which each antenna's I and Q are a pair of channels.

The standard library reads neither floats nor RF64, and SciPy cannot read 24 bits piece by piece.
"""

import struct
from pathlib import Path

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam._types import Complex
from priorbeam.files.disk import damage
from priorbeam.files.pairs import few_directions, readings
from priorbeam.files.recordings.source import Encoding, Extent, Request, Segment, Source

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_UNKNOWN_SIZE = 2**32 - 1


def read_wav(path: Path, request: Request) -> list[Source]:
    file = Extent.of(path)
    order = ">" if file.read(0, 4) == b"RIFX" else "<"
    with damage():
        chunks, missing = _chunks(file, order)
        if not {b"fmt ", b"data"} <= chunks.keys():
            raise InputError("is a WAV file that ends before its samples; it is truncated, so copy it again")
        form, data = chunks[b"fmt "].read(0, 28), chunks[b"data"]
        code, tracks, rate, _, frame = struct.unpack_from(f"{order}HHIIH", form)
        code = struct.unpack_from(f"{order}I", form, 24)[0] if code == _EXTENSIBLE else code
        encoding = _encoding(code, frame / tracks, order)
    if tracks % 2:
        raise InputError(
            f"is a WAV file of {tracks} real channel{'s' * (tracks > 1)}, and angles need I and Q: a pair of "
            "channels for each antenna; record complex baseband"
        )
    if tracks == request.channels:
        raise InputError(
            f"is a WAV file of {tracks} channels, which as pairs of I and Q are {tracks // 2} of the "
            f"{tracks} antennas; real samples, one channel for each antenna, must be made complex first"
        )
    if missing:
        warn(f"{path} ends before its WAV header says, and is read as far as it goes")
    segment = Segment.of(data.part(0, data.size // frame * frame), encoding, tracks // 2)
    _check_pairs(segment.read(0, min(segment.samples, 2**12)), path)
    segment = segment._replace(centre_hz=_centre_hz(chunks.get(b"auxi")))
    return [Source(str(path), tracks // 2, [segment], rate or None, encoding.name, "interleaved")]


def _chunks(file: Extent, order: str) -> tuple[dict[bytes, Extent], bool]:
    """The chunks by name, and whether the samples are cut short."""
    chunks: dict[bytes, Extent] = {}
    position, missing = 12, False
    while position + 8 <= file.size:
        name, size = struct.unpack(f"{order}4sI", file.read(position, 8))
        position += 8
        if not name.isascii() or not name.decode().isprintable():
            break
        if name == b"data":
            rest = file.size - position
            if size == _UNKNOWN_SIZE and b"ds64" in chunks:
                size = struct.unpack("<Q", chunks[b"ds64"].read(8, 8))[0]
            elif rest > _UNKNOWN_SIZE:  # a size of 32 bits has wrapped round
                size += (rest - size) >> 32 << 32
            if size in (0, _UNKNOWN_SIZE):  # the writer could not go back to fill it in
                size = rest
            missing = size > rest
        chunks.setdefault(name, file.part(position, size))
        position += size + size % 2
    return chunks, missing


def _encoding(code: int, width: float, order: str) -> Encoding:
    if code == _PCM and width == 1:  # unsigned, with silence at 128
        return Encoding("uint8", 2, lambda data: (np.frombuffer(data, "u1") - 128.0).view(complex))
    if code == _PCM and width == 3:

        def decode(data: bytes) -> Complex:
            parts = np.frombuffer(data, "u1").reshape(-1, 3)[:, :: 1 if order == "<" else -1]
            return (parts[:, 2].view("i1") * 65536.0 + parts[:, 1] * 256.0 + parts[:, 0]).view(complex)

        return Encoding("int24", 6, decode)
    if (code == _PCM and width in (2, 4, 8)) or (code == _FLOAT and width in (4, 8)):
        return Encoding.of(f"{order}{'i' if code == _PCM else 'f'}{width:.0f}")
    raise InputError(
        f"is a WAV file in the compressed or unknown encoding {code:#x}; save it as PCM or floats"
    )


def _check_pairs(samples: Complex, path: Path) -> None:
    if samples.shape[1] < 16 or not np.isfinite(samples).all():
        return
    if np.ptp(samples.real) > 0 and np.array_equal(samples.real, samples.imag):
        raise InputError(
            "is a WAV file with the same sound in both channels of a pair, so they are not I and Q"
        )
    pairs, blocks = readings(samples.T.copy().view(float))
    if few_directions(blocks) > few_directions(pairs) + 1:
        warn(
            f"{path}: its channels are read as pairs (I, Q, I, Q, …), but look like every antenna's I and "
            "then every antenna's Q; if so, reorder them"
        )


def _centre_hz(chunk: Extent | None) -> float | None:
    """SpectraVue's `auxi` chunk holds two times, each beginning with its year, and then the frequency.
    Other programs put XML in a chunk of that name."""
    if chunk is None or chunk.size < 36:
        return None
    year, centre = struct.unpack("<H30xI", chunk.read(0, 36))
    return centre if centre and 1970 <= year < 2200 else None
