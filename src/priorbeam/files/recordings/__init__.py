"""Recordings of I and Q samples, recognised by their contents and read piece by piece.

Each format has a module that describes a file as a `Source`, and `joining.py` makes one source of several.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from priorbeam._errors import InputError, about, choice, warn
from priorbeam._types import Complex
from priorbeam.files.arrays import split_variable
from priorbeam.files.disk import PathLike
from priorbeam.files.recordings.arrays import read_arrays
from priorbeam.files.recordings.heimdall import read_heimdall
from priorbeam.files.recordings.joining import at_one_tuning, joined
from priorbeam.files.recordings.parts import Part
from priorbeam.files.recordings.recognition import READERS, recognised
from priorbeam.files.recordings.source import (
    DCA_LAYOUTS,
    LAYOUTS,
    SAMPLE_TYPES,
    Request,
    Source,
    without_padding,
)
from priorbeam.inference.echoes import Pieces, Stream, snapshots_in_a_piece
from priorbeam.model.matrices import finite, nan_where_bad
from priorbeam.model.scenario import Scenario


class Recording(Pieces):
    """Echoes in files, which are read piece by piece. It goes wherever an array of echoes does.

    SigMF, WAV, KrakenSDR's frames, GNU Radio's files with headers, HDF5 and other arrays say what they hold.
    Raw files are little-endian I, Q, I, Q, and so on. Each channel's samples are its symbols, sequence after
    sequence, and with a waveform each symbol has its K samples.

    Args:
        paths: One file, or one for each channel, in channel order.
        sample_type: For raw files: `complex64`, `complex128`, `int16`, `int8` or `uint8`.
        layout: For one raw file with several channels: `interleaved` sample by sample, or `blocks` with one
            channel after another. TI's captures need only `dca1000-2lane` or `dca1000-4lane`.
        progress: A function that is called with the samples read and their total.
        band_hz: The band to keep, as two offsets from the centre frequency.
        time_s: The span to keep, as two times from the first sample.
        sample_rate_hz: The sample rate, if the files do not state it and a band or a span needs it.
    """

    def __init__(
        self,
        paths: PathLike | Iterable[PathLike],
        sample_type: str | None = None,
        layout: str | None = None,
        *,
        progress: Callable[[int, int], object] | None = None,
        band_hz: tuple[float, float] | None = None,
        time_s: tuple[float, float] | None = None,
        sample_rate_hz: float | None = None,
    ) -> None:
        self._part = Part.of(band_hz, time_s, sample_rate_hz)
        self._type = None if sample_type is None else choice("sample type", sample_type, SAMPLE_TYPES)
        self._layout, self._progress = (
            None if layout is None else choice("layout", layout, LAYOUTS + DCA_LAYOUTS),
            progress,
        )
        self._files: list[tuple[str, Path, str | None]] = []
        given: dict[object, Path] = {}
        for path, variable in map(split_variable, [paths] if isinstance(paths, str | os.PathLike) else paths):
            with about(path):
                kind, file = recognised(path, self._type is not None or self._layout in DCA_LAYOUTS)
                kind = "dca1000" if kind == "raw" and self._layout in DCA_LAYOUTS else kind
            if (key := _identity(path, variable)) in given:
                alias = "" if given[key] == path else f", once as {given[key]}"
                raise InputError(f"{path} is given twice{alias}; give each file once")
            given[key] = path
            if (kind, file, variable) not in self._files:  # both files of a SigMF pair may be named
                self._files.append((kind, file, variable))
        if self._layout in DCA_LAYOUTS and [kind for kind, *_ in self._files] not in ([], ["dca1000"]):
            raise InputError(
                f"the layout {self._layout} is for one raw file; join its parts in order, as with cat"
            )
        if not self._files:
            raise InputError("a recording needs at least one file; check the pattern that should list them")

    @contextmanager
    def opened(self, chains: int, scenario: Scenario | None, *, strict: bool = True) -> Iterator[Stream]:
        with self._source(chains, scenario, strict) as source:
            span = scenario._span if scenario else 1
            step = span * snapshots_in_a_piece(chains, span)
            yield self._part.of_source(source, scenario, partial(self._read, source, step, strict))

    def _read(self, source: Source, step: int, strict: bool, first: int, end: int) -> Iterator[Complex]:
        for start in range(first, end, step):
            count = min(step, end - start)
            with about(source.name):
                piece = source.read(start, count)
                piece = finite("echoes", piece, start) if strict else nan_where_bad(piece)
            yield piece
            if self._progress and end - first > step:
                self._progress(start + count - first, end - first)

    @contextmanager
    def _source(self, chains: int, scenario: Scenario | None, strict: bool) -> Iterator[Source]:
        """All of the channels as one source, checked against the scenario."""
        with ExitStack() as stack:
            channels = chains if len(self._files) == 1 else 1
            sources = self._sources(Request(channels, self._type, self._layout, scenario, stack, strict))
            names = [source.name for source in sources]
            if twice := [name for name in names if names.count(name) > 1]:
                raise InputError(f"{twice[0]} is given twice, by a collection; give each recording once")
            if (found := sum(source.channels for source in sources)) != chains:
                raise InputError(
                    f"the recording has {found} channel{'s' * (found != 1)}, and the receiver {chains}; "
                    "check the files"
                )
            source = joined(sources, listed=len(self._files) == 1)
            source = at_one_tuning(source, scenario.carrier_hz if scenario else None)
            self._check_flags(sources)
            _check_zero(sources[0])
            if strict and not any(kind in ("array", "dca1000") for kind, *_ in self._files):
                source = without_padding(source)  # a track shows such windows as empty instead
            _check_gaps(
                source, sources, scenario.length if scenario else 1, scenario.samples if scenario else 1
            )
            yield source

    def _sources(self, request: Request) -> list[Source]:
        if frames := [path for kind, path, _ in self._files if kind == "heimdall"]:
            if len(frames) < len(self._files):
                raise InputError(
                    f"{frames[0]} holds Heimdall frames of every channel; give no other kind of file with it"
                )
            return [read_heimdall(frames)]
        sources = []
        for kind, path, variable in self._files:
            with about(path):
                sources += (
                    read_arrays(path, request, variable) if kind == "array" else READERS[kind](path, request)
                )
        return sources

    def _check_flags(self, sources: list[Source]) -> None:
        """A header overrules the options, which are meant for raw samples."""
        for source in sources:
            stated = source.sample_type, source.layout if source.channels > 1 else None
            flags = zip(("--sample-type", "--layout"), (self._type, self._layout), stated, strict=True)
            if wrong := [(flag, ours, its) for flag, ours, its in flags if ours and its and ours != its]:
                warn(
                    f"{source.name} is read as it describes itself, as {' and '.join(x[2] for x in wrong)}, "
                    f"and not with {' '.join(f'{flag} {ours}' for flag, ours, _ in wrong)}; leave that out"
                )
                return


def _identity(path: Path, variable: str | None) -> object:
    """The same for every path to a file. Some file systems give no inode."""
    status = path.stat()
    return (status.st_dev, status.st_ino or path.resolve(), variable)


def _check_zero(source: Source) -> None:
    """A converter of 12 bits may fill only the bottom of an unsigned word, whose middle is taken as 0."""
    if "uint" in (source.sample_type or "") and source.samples > 16:
        first = source.read(0, min(source.samples, 4096)).real
        if first.max() < -np.ptp(first) < 0:
            warn(
                f"{source.name}: its {source.sample_type} values all lie far below the middle of their "
                "range, which is taken as zero; subtract the converter's own zero, and save signed numbers"
            )


def _check_gaps(source: Source, parts: list[Source], length: int, samples: int) -> None:
    """Samples are taken as symbols in turn, so only whole sequences may be missing."""
    segments, symbols = source.segments, length * samples
    gaps = [later.first - earlier.end for earlier, later in pairwise(segments)]
    before = accumulate(each.samples for each in segments)
    late = (
        bool(segments)
        and len(parts) > 1
        and (segments[0].first - min(x.segments[0].first for x in parts)) % symbols
    )
    if late or any(
        gap and (gap % symbols or count % symbols) for gap, count in zip(gaps, before, strict=False)
    ):
        warn(
            f"{source.name} lacks some samples that are not whole sequences of {length} symbols, so those "
            "after them may be taken for the wrong symbols; give a span with no gap"
        )
