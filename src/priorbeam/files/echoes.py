"""Echoes written as a radio or another program would save them, in the formats that `Recording` reads."""

import hashlib
import io
import json
import math
import struct
import tarfile
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from priorbeam._errors import InputError, choice
from priorbeam._types import Complex
from priorbeam.experiment.simulator import Replay
from priorbeam.files.disk import check_not_input, check_output, replacing
from priorbeam.files.echo_arrays import WRITERS
from priorbeam.files.recordings.sigmf_files import DATA, META
from priorbeam.files.recordings.source import DCA_LAYOUTS, LAYOUTS, SAMPLE_TYPES
from priorbeam.inference.echoes import end_to_end
from priorbeam.model.scenario import Scenario

_SIGMF = (META, DATA, ".sigmf")
_RAW = (".bin", ".raw", ".iq", ".cf32")
_SIGMF_TYPES = {
    "complex64": "cf32_le",
    "complex128": "cf64_le",
    "int16": "ci16_le",
    "int8": "ci8",
    "uint8": "cu8",
}
_HEADROOM = 0.9
"""The share of an integer's range that the largest value fills."""
_LANES = 4
_WAV_HEADER, _WAV_FLOAT = 58, 3
"""The bytes before a WAV file's samples, and its code for floats."""


class EchoFile(NamedTuple):
    """Where and how echoes are to be written. `checked` makes one."""

    path: Path
    scenario: Scenario
    sample_type: str
    layout: str
    sample_rate_hz: float | None

    @classmethod
    def checked(
        cls, path: Path, scenario: Scenario, sample_type: str | None, layout: str | None, rate: float | None
    ) -> "EchoFile":
        """Refuse, before any work, an option that the format cannot hold."""
        suffix = check_output(path, (*WRITERS, *_SIGMF, ".wav", *_RAW)).suffix.lower()
        for option, value, formats, meaning in (
            ("--sample-type", sample_type, (*_SIGMF, *_RAW), "SigMF or raw samples"),
            ("--layout", layout, _RAW, "raw samples"),
            ("--sample-rate-hz", rate, (*_SIGMF, ".wav"), "SigMF or WAV"),
        ):
            if value is not None and suffix not in formats:
                raise InputError(f"{option} is for {meaning} ({', '.join(formats)}), and not for {suffix}")
        layout = choice("layout", layout or LAYOUTS[0], LAYOUTS + DCA_LAYOUTS)
        card = layout in DCA_LAYOUTS
        sample_type = choice("sample type", sample_type or ("int16" if card else "complex64"), SAMPLE_TYPES)
        if card and (sample_type != "int16" or scenario.reception.chains > _LANES or not scenario.waveform):
            raise InputError(f"{layout} holds int16 from at most {_LANES} receivers, and needs a [waveform]")
        if layout == DCA_LAYOUTS[0] and scenario.reception.chains * scenario.samples % 2:
            raise InputError(f"{layout} holds samples in pairs, so a chirp needs an even number of them")
        rate = scenario.waveform.sample_rate_hz if rate is None and scenario.waveform else rate
        if rate is not None and not 0 < rate < np.inf:
            raise InputError(f"--sample-rate-hz must be a positive number, not {rate:g}")
        if suffix == ".wav" and (rate is None or rate % 1):
            raise InputError("WAV needs a whole --sample-rate-hz; give one, or use SigMF")
        if suffix == ".wav" and (rate or 0) * scenario.reception.chains >= 2**29:
            raise InputError("WAV cannot state a rate of 4 GB a second or more; use SigMF")
        found = cls(path, scenario, sample_type, layout, rate)
        for each in found.paths:
            check_not_input(check_output(each, [each.suffix.lower()]))
        return found

    @property
    def is_raw(self) -> bool:
        return self.path.suffix.lower() in _RAW

    @property
    def paths(self) -> list[Path]:
        paired = self.path.suffix.lower() in (META, DATA)
        return [self.path.with_suffix(DATA), self.path.with_suffix(META)] if paired else [self.path]

    def write(self, echoes: Replay) -> float:
        """Write a stage piece by piece. Returns the noise power in the file's unit."""
        suffix = self.path.suffix.lower()
        if suffix in WRITERS:
            with replacing(self.path) as file:
                WRITERS[suffix](file, echoes)
            return 1.0
        kind = np.dtype(SAMPLE_TYPES[self.sample_type])
        scale = 1.0 if kind.kind == "f" else _filling(kind, echoes)
        pieces = (self._words(piece, kind, scale) for piece in echoes)
        size = 2 * kind.itemsize * math.prod(echoes.shape)
        with replacing(self.paths[0]) as file:
            if suffix == ".wav":
                self._write_wav(file, pieces, size)
            elif suffix == ".sigmf":
                self._write_archive(file, pieces, size)
            elif suffix in _SIGMF:
                meta = self._write_dataset(file, pieces)
                with replacing(self.paths[1]) as meta_file:
                    meta_file.write(meta)
            elif self.layout == "blocks":
                _write_blocks(file, pieces, size)
            else:
                file.writelines(each.tobytes() for each in pieces)
        return scale**2 + (kind.kind != "f") / 6  # rounding adds noise

    def _words(self, snapshots: Complex, kind: np.dtype, scale: float) -> np.ndarray:
        """Some snapshots' values of I and Q, in the order of the layout."""
        scenario, stream = self.scenario, end_to_end(snapshots)
        chains = len(stream)
        if self.layout in DCA_LAYOUTS and scenario.waveform and scenario.waveform.q_first:
            stream = 1j * stream.conj()
        parts = np.stack([stream.real, stream.imag], axis=-1)
        if kind.kind != "f":
            parts = np.round(scale * parts + (np.iinfo(kind).max / 2 if kind.kind == "u" else 0))
        if self.layout == DCA_LAYOUTS[0]:
            chirps = parts.reshape(chains, -1, scenario.samples, 2).swapaxes(0, 1)
            parts = chirps.reshape(-1, 2, 2).swapaxes(1, 2)
        elif self.layout == DCA_LAYOUTS[1]:
            parts = np.pad(parts, [(0, _LANES - chains), (0, 0), (0, 0)]).transpose(1, 2, 0)
        elif self.layout == "interleaved":
            parts = parts.swapaxes(0, 1)
        return np.ascontiguousarray(parts, kind)

    def _write_wav(self, file: BinaryIO, pieces: Iterable[np.ndarray], size: int) -> None:
        """32-bit floats, with two channels for each antenna. SciPy's writer needs all samples at once."""
        rate, tracks = int(self.sample_rate_hz or 0), 2 * self.scenario.reception.chains
        if size + _WAV_HEADER >= 2**32:
            raise InputError("a WAV file holds at most 4 GB; use SigMF")
        file.write(struct.pack("<4sI4s", b"RIFF", size + _WAV_HEADER - 8, b"WAVE"))
        file.write(
            struct.pack(
                "<4sIHHIIHHH", b"fmt ", 18, _WAV_FLOAT, tracks, rate, 4 * tracks * rate, 4 * tracks, 32, 0
            )
        )
        file.write(struct.pack("<4sII4sI", b"fact", 4, size // (4 * tracks), b"data", size))
        file.writelines(each.tobytes() for each in pieces)

    def _write_dataset(self, file: BinaryIO, pieces: Iterable[np.ndarray]) -> bytes:
        """Write SigMF's samples, and return the metadata that describes them."""
        digest, carrier = hashlib.sha512(), self.scenario.carrier_hz
        for data in (each.tobytes() for each in pieces):
            digest.update(data)
            file.write(data)
        stated = {
            "core:version": "1.2.0",
            "core:datatype": _SIGMF_TYPES[self.sample_type],
            "core:num_channels": self.scenario.reception.chains,
            "core:sha512": digest.hexdigest(),
            "core:description": "Simulated by priorbeam",
        }
        stated |= {"core:sample_rate": self.sample_rate_hz} if self.sample_rate_hz else {}
        capture = {"core:sample_start": 0} | ({"core:frequency": carrier} if carrier else {})
        return json.dumps({"global": stated, "captures": [capture], "annotations": []}, indent=1).encode()

    def _write_archive(self, file: BinaryIO, pieces: Iterable[np.ndarray], size: int) -> None:
        """A tar file. The samples come first, since the metadata holds their checksum."""
        dataset, metadata = (tarfile.TarInfo(f"{self.path.stem}/{self.path.stem}{x}") for x in (DATA, META))
        dataset.size = size
        file.write(dataset.tobuf())
        meta = self._write_dataset(file, pieces)
        file.write(bytes(-size % tarfile.BLOCKSIZE))
        metadata.size = len(meta)
        with tarfile.open(fileobj=file, mode="w") as archive:
            archive.addfile(metadata, io.BytesIO(meta))


def _filling(kind: np.dtype, echoes: Replay) -> float:
    """The scale at which the largest I or Q nearly fills an integer's range."""
    largest = max(max(np.abs(piece.real).max(), np.abs(piece.imag).max()) for piece in echoes)
    return float(_HEADROOM * (np.iinfo(kind).max - np.iinfo(kind).min) / 2 / largest)


def _write_blocks(file: BinaryIO, pieces: Iterable[np.ndarray], size: int) -> None:
    """Channel after channel, from pieces that each have a row for every channel."""
    done = 0
    for piece in pieces:
        for channel, row in enumerate(piece):
            file.seek(channel * size // len(piece) + done)
            file.write(row.tobytes())
        done += piece[0].nbytes
