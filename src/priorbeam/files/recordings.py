"""Recordings of I and Q samples, as SigMF or raw, read piece by piece."""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from priorbeam._errors import InputError, about, choice
from priorbeam._types import Complex
from priorbeam.files.disk import PathLike, damage, opened
from priorbeam.inference.echoes import Pieces

SAMPLE_TYPES = {"complex64": "<f4", "complex128": "<f8", "int16": "<i2", "int8": "i1", "uint8": "u1"}
"""The type of each of I and Q."""
LAYOUTS = ("interleaved", "blocks")
_SIGMF = (".sigmf", ".sigmf-meta", ".sigmf-data", ".sigmf-collection")
_PIECE = 2**19
"""Samples, over all channels."""


class _Source(NamedTuple):
    name: str
    channels: int
    samples: int
    read: Callable[[int, int], Complex]
    """(start, count) ↦ (channels, count)."""


def is_sigmf(path: PathLike) -> bool:
    return Path(path).suffix.lower() in _SIGMF


class Recording(Pieces):
    """Echoes in one file, or in one for each channel, for `estimate` or `Sensor.update`.

    SigMF says what it holds. Raw files are little-endian I, Q, I, Q, … and need a `sample_type`:
    `complex64`, `complex128`, `int16`, `int8` or `uint8`. One raw file with several channels needs a
    `layout` too: `interleaved` sample by sample, or `blocks` with one channel after another. Each channel's
    samples are its symbols, sequence after sequence. `progress` is called with those read and their total.
    """

    def __init__(
        self,
        paths: PathLike | Iterable[PathLike],
        sample_type: str | None = None,
        layout: str | None = None,
        *,
        progress: Callable[[int, int], object] | None = None,
    ) -> None:
        self._paths = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
        self._type = None if sample_type is None else choice("sample type", sample_type, SAMPLE_TYPES)
        self._layout, self._progress = None if layout is None else choice("layout", layout, LAYOUTS), progress
        for path in self._paths:
            with about(path):
                opened(path).close()
                if is_sigmf(path) and (self._type or self._layout):
                    raise InputError("SigMF gives its own sample type and layout; leave them out")
                if not is_sigmf(path) and self._type is None:
                    raise InputError(
                        f"raw samples do not say their type; give --sample-type {'|'.join(SAMPLE_TYPES)}"
                    )

    def pieces(self, chains: int) -> Iterator[Complex]:
        sources = []
        for path in self._paths:
            with about(path):
                sources += (
                    _sigmf(path)
                    if is_sigmf(path)
                    else [self._raw(path, chains if len(self._paths) == 1 else 1)]
                )
        if (found := sum(source.channels for source in sources)) != chains:
            raise InputError(
                f"the recording has {found} channels, and the receiver {chains}; check the files"
            )
        short, long = (pick(sources, key=lambda source: source.samples) for pick in (min, max))
        if short.samples != long.samples:
            raise InputError(
                f"the channels are of unequal length: {short.name} has {short.samples:,} samples, and "
                f"{long.name} {long.samples:,}; cut them to the same span of time"
            )
        step = max(1, _PIECE // chains)
        for start in range(0, long.samples, step):
            count = min(step, long.samples - start)
            yield np.concatenate([source.read(start, count) for source in sources])
            if self._progress and long.samples > step:
                self._progress(start + count, long.samples)

    def _raw(self, path: Path, channels: int) -> _Source:
        if channels > 1 and self._layout is None:
            raise InputError(
                f"one raw file does not say how its {channels} channels are laid out; give --layout "
                "interleaved (sample by sample) or blocks (channel after channel)"
            )
        part = np.dtype(SAMPLE_TYPES[self._type or ""])
        size = 2 * part.itemsize
        samples = _whole_samples(path.stat().st_size, size, channels)

        def run(first: int, count: int) -> Complex:
            parts = np.fromfile(path, part, 2 * count, offset=first * size).astype(float)
            return (parts - 127.5 if part.kind == "u" else parts).view(complex)

        def read(start: int, count: int) -> Complex:
            if self._layout == "blocks":
                return np.array([run(k * samples + start, count) for k in range(channels)])
            return run(start * channels, count * channels).reshape(count, channels).T

        return _Source(str(path), channels, samples, read)


def _whole_samples(size: int, sample: int, channels: int) -> int:
    if spare := size % sample:
        raise InputError(
            f"ends inside a sample, {spare} bytes into its {sample}; it is truncated, or of another "
            "sample type"
        )
    if size % (sample * channels):
        raise InputError(
            f"ends inside a sample of all channels: its {size // sample:,} values leave {channels} "
            "channels of unequal length; it is truncated, or has another number of channels"
        )
    return size // (sample * channels)


def _sigmf(path: Path) -> list[_Source]:
    import json

    from sigmf import sigmffile

    with damage():
        if path.suffix.lower() == ".sigmf-collection":
            streams = json.loads(path.read_bytes())["collection"]["core:streams"]
            names = [each["name"] if isinstance(each, dict) else each[0] for each in streams]
            return [source for name in names for source in _sigmf(path.parent / f"{name}.sigmf-meta")]
        if path.suffix.lower() != ".sigmf":  # the package fails obscurely on a file that ends inside a sample
            _check_pair(path, json.loads(path.with_suffix(".sigmf-meta").read_bytes()), sigmffile.dtype_info)
        file = sigmffile.fromfile(str(path), skip_checksum=True, autoscale=False)
        form = sigmffile.dtype_info(file.get_global_field("core:datatype"))
    if not form["is_complex"]:
        raise InputError("holds real samples, and angles need complex ones with their phase")
    if any(capture.get("core:header_bytes") for capture in file.get_captures()[1:]):
        raise InputError("has headers among its samples; convert it to a conforming SigMF dataset")
    middle = form["is_unsigned"] * (256 ** form["component_size"] - 1) / 2 * (1 + 1j)

    def read(start: int, count: int) -> Complex:
        with about(path), damage():
            return file.read_samples(start, count).reshape(count, -1).T - middle

    return [_Source(str(path), file.get_global_field("core:num_channels", 1), file.sample_count, read)]


def _check_pair(path: Path, meta: Any, dtype_info: Callable[[str], Any]) -> None:
    stated, data = meta["global"], path.with_suffix(".sigmf-data")
    if "core:dataset" not in stated:
        if not data.is_file():
            raise InputError(f"has no {data.name} beside it")
        size = dtype_info(stated["core:datatype"])["sample_size"]
        _whole_samples(data.stat().st_size, size, stated.get("core:num_channels", 1))
