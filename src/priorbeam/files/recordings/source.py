"""What every format of recording is reduced to: a `Source`, made of `Segment`s, read from `Extent`s."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam._types import Complex
from priorbeam.files.disk import opened, reading
from priorbeam.model.matrices import centred
from priorbeam.model.scenario import Scenario

SAMPLE_TYPES = {"complex64": "<f4", "complex128": "<f8", "int16": "<i2", "int8": "i1", "uint8": "u1"}
"""The type of each of I and Q."""
LAYOUTS = ("interleaved", "blocks")
DCA_LAYOUTS = ("dca1000-2lane", "dca1000-4lane")
_LEAST_PADDING, _LONGEST_READ = 32, 2**14
"""In samples. A receiver's noise never gives so many zeros in a row on every channel."""
Read = Callable[[int, int], Complex]
"""(start, count) ↦ (channels, count)."""


class Request(NamedTuple):
    """What the user and the scenario say of each file."""

    channels: int
    """Those of a file that does not say: all of the receiver's if it is the only file, and otherwise one."""
    sample_type: str | None
    layout: str | None
    scenario: Scenario | None
    stack: ExitStack
    """Holds whatever must stay open while the samples are read."""
    strict: bool = True
    """Whether a value that is not finite is an error."""


class Extent(NamedTuple):
    """Bytes in a file or in an archive. Each read opens the file anew, so that there may be thousands."""

    size: int
    read: Callable[[int, int], bytes]
    """(offset, count) ↦ bytes."""

    @classmethod
    def of(cls, path: Path) -> "Extent":
        def read(offset: int, count: int) -> bytes:
            with opened(path) as file, reading():
                file.seek(offset)
                return file.read(count)

        opened(path).close()
        return cls(path.stat().st_size, read)

    def part(self, start: int, size: int) -> "Extent":
        """As much as there is of these bytes."""
        size = max(0, min(size, self.size - start))
        return Extent(
            size, lambda offset, count: self.read(start + offset, max(0, min(count, size - offset)))
        )


def whole_samples(data: Extent, size: int, name: object) -> Extent:
    """The data without a last sample that was cut off. `size` is the bytes of one sample of all channels."""
    spare = data.size % size
    if not spare:
        return data
    warn(
        f"{name} ends inside a sample, so its last {spare:,} byte{'s are' if spare > 1 else ' is'} left out; "
        "if it was not cut off there, check its sample type and its number of channels"
    )
    return data.part(0, data.size - spare)


class Encoding(NamedTuple):
    """How I and Q are stored."""

    name: str
    """As --sample-type would have it, where that can."""
    size: int
    """The bytes of one complex sample."""
    decode: Callable[[bytes], Complex]

    @classmethod
    def of(cls, part: str) -> "Encoding":
        """From NumPy's code for each of I and Q."""
        dtype = np.dtype(part)
        name = f"complex{16 * dtype.itemsize}" if dtype.kind == "f" else dtype.name
        name = f"big-endian {name}" if dtype.str[0] == ">" else name
        return cls(name, 2 * dtype.itemsize, lambda data: centred(np.frombuffer(data, dtype)).view(complex))


class Segment(NamedTuple):
    """Samples that were taken one after another, at one tuning."""

    first: int
    """The number of the first in the radio's own count."""
    samples: int
    read: Read
    centre_hz: float | None = None

    @classmethod
    def of(
        cls, data: Extent, encoding: Encoding, channels: int = 1, layout: str = "interleaved"
    ) -> "Segment":
        size = encoding.size
        if spare := data.size % size:
            raise InputError(
                f"ends inside a sample, {spare} bytes into its {size}; it is truncated, or of another "
                "sample type"
            )

        def read(start: int, count: int) -> Complex:
            if len(found := data.read(start * size, count * size)) != count * size:
                raise InputError("the recording was cut short while it was read; wait until it is written")
            return encoding.decode(found)[None]

        return cls(0, data.size // size, read).split(channels, layout)

    @property
    def end(self) -> int:
        return self.first + self.samples

    def split(self, channels: int, layout: str) -> "Segment":
        """The channels that this one stream holds."""
        samples, spare = divmod(self.samples, channels)
        if spare:
            raise InputError(
                f"ends inside a sample of all channels: its {self.samples:,} values leave {channels} "
                "channels of unequal length; it is truncated, or has another number of channels"
            )

        def read(start: int, count: int) -> Complex:
            if layout == "blocks":
                return np.concatenate([self.read(k * samples + start, count) for k in range(channels)])
            return self.read(start * channels, count * channels).reshape(count, channels).T

        return self._replace(samples=samples, read=read)

    def between(self, first: int, end: int) -> "Segment":
        """A part of it, by the radio's count."""
        skipped = first - self.first
        return Segment(
            first, end - first, lambda start, count: self.read(skipped + start, count), self.centre_hz
        )


@dataclass(frozen=True)
class Source:
    """One or more channels' samples, and what their file says of them."""

    name: str
    channels: int
    segments: Sequence[Segment]
    sample_rate_hz: float | None = None
    sample_type: str | None = None
    layout: str | None = None
    counted: bool = False
    """Whether the file numbers its samples, by a counter or a clock that other channels may share."""
    first_channel: int | None = None
    """Its place in the array, from 0."""
    start_s: float | None = None
    """The time of its first sample, since 1970."""

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *accumulate(segment.samples for segment in self.segments)]

    @property
    def samples(self) -> int:
        return self._starts[-1]

    @property
    def centre_hz(self) -> float | None:
        return next((each.centre_hz for each in self.segments if each.centre_hz), None)

    def read(self, start: int, count: int) -> Complex:
        """(channels, count), from its segments end to end."""
        pieces, end = [], start + count
        while start < end:
            k = bisect_right(self._starts, start) - 1
            taken = min(end, self._starts[k + 1]) - start
            pieces.append(self.segments[k].read(start - self._starts[k], taken))
            start += taken
        return pieces[0] if len(pieces) == 1 else np.hstack([np.zeros((self.channels, 0), complex), *pieces])


def without_padding(source: Source) -> Source:
    """The source without the zeros with which a recorder filled its end. They would pass for quiet noise."""
    end, step = source.samples, _LEAST_PADDING
    while end:
        count = min(step, end)
        lit = np.flatnonzero(source.read(end - count, count).any(axis=0))
        end -= count - (lit[-1] + 1 if lit.size else 0)
        if lit.size:
            break
        step = min(2 * step, _LONGEST_READ)
    if not end or source.samples - end < _LEAST_PADDING:
        return source
    warn(f"{source.name} ends with {source.samples - end:,} samples of zeros, which are left out as padding")
    places = zip(source.segments, source._starts, strict=False)
    kept = [x._replace(samples=min(x.samples, int(end) - start)) for x, start in places if start < end]
    return replace(source, segments=kept)


def hertz(value: float) -> str:
    units = (1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz")
    scale, unit = next((each for each in units if value >= each[0]), (1, "Hz"))
    return f"{value / scale:.10g} {unit}"
