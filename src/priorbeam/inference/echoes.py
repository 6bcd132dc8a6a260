"""A user's echoes, as an array or a recording, checked against the shape that the scenario expects."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam._types import Complex
from priorbeam.inference.radio.monitor import Finding
from priorbeam.model.matrices import axis_of_parts, finite, from_parts, nan_where_bad, numbers, shape_text
from priorbeam.model.scenario import Scenario

PIECE = 2**17
"""The samples, over all channels, that are handled at once. Their copies take a few megabytes."""


class Pieces:
    """A recording that is read piece by piece."""

    def opened(
        self, chains: int, scenario: Scenario | None, *, strict: bool = True
    ) -> AbstractContextManager["Stream"]:
        """Its samples, checked against any scenario. Unless `strict`, a bad value is NaN and no error."""
        raise NotImplementedError

    def pieces(self, chains: int, *, scenario: Scenario | None = None) -> Iterator[Complex]:
        """Read the samples, a piece at a time.

        Args:
            chains: The number of channels that the recording should hold.
            scenario: The scenario to check it against. A DCA1000's capture needs one for its waveform.

        Returns:
            Successive pieces of finite complex samples, each of shape (chains, samples).
        """
        with self.opened(chains, scenario) as stream:
            yield from stream.samples


@dataclass(frozen=True)
class Stream(Pieces):
    """Pieces that can be read once, each of shape (chains, samples)."""

    samples: Iterable[Complex]
    sample_rate_hz: float | None = None
    start_s: float = 0.0
    """From the recording's own first sample."""
    skipped: int = 0
    """The samples from that time on that come before the first piece."""
    findings: Sequence[Finding] = ()
    """Faults of the radio that were mended as the samples were read."""

    def opened(
        self, chains: int, scenario: Scenario | None, *, strict: bool = True
    ) -> AbstractContextManager["Stream"]:
        return nullcontext(self)


class Snapshots:
    """An array of echoes, in memory or on disk, seen as (chains, symbols, snapshots).

    Axes of length 1 may be missing or spare, a matrix may be transposed, and real numbers may have I and Q
    on an axis of their own. `symbols` is None for an array that listens, whose every sample is a snapshot.
    A waveform's `samples` have an axis after the symbols, and are read as one axis with them. `turns` is the
    number of transmitters that take turns, which helps to explain a wrong shape.
    """

    def __init__(
        self,
        array: Any,
        chains: int,
        symbols: int | None,
        rows: str = "receivers",
        samples: int = 1,
        turns: int = 1,
    ) -> None:
        self._array, self._chains, self._symbols, self._samples = array, chains, symbols, samples
        self._turns = turns
        self._wanted = [size for size in (chains, symbols or 1, samples) if size != 1]
        shape = array.shape
        sized = [k for k, size in enumerate(shape) if size != 1]
        axes, self._parts = self._ordered(sized), None
        # Two real snapshots are far less likely than I and Q, except as a plain matrix of samples.
        two_real = len(sized) > len(self._wanted) and shape[-1] == 2 and bool(symbols or len(shape) > 2)
        if array.dtype.kind != "c" and (axes is None or two_real):
            self._parts = axis_of_parts("echoes", shape, lambda others: self._ordered(others) is not None)
            if self._parts is not None:
                axes = self._ordered([k for k in sized if k != self._parts])
        if axes is None:
            raise InputError(self._complaint(rows))
        self._axes, self._time = axes, axes[len(self._wanted) :]
        self.count = math.prod(shape[k] for k in self._time)
        if symbols is None and self.count == chains > 1:
            _check_not_covariance(self.read(0, chains, strict=False)[:, 0])

    def _ordered(self, axes: list[int]) -> list[int] | None:
        """These axes as chains, symbols and then any snapshots, or None if their lengths do not fit."""
        sizes, wanted = [self._array.shape[k] for k in axes], self._wanted
        repeats = self._symbols != 1 or self._chains == 1 or len(self._array.shape) > 2
        if sizes[: len(wanted)] == wanted and len(sizes) <= len(wanted) + repeats:
            return axes
        if len(sizes) == 2 and (sizes[::-1] if self._symbols else sizes[1:]) == wanted:
            return axes[::-1]
        return None

    def _complaint(self, rows: str) -> str:
        chains, shape = self._chains, self._array.shape
        if self._samples > 1:
            wanted = chains, self._symbols or 1, self._samples
            advice = _rearrangement(shape, wanted, self._turns)
            return (
                f"echoes must be {shape_text(wanted)} ({rows} × symbols × samples, or that × snapshots), not "
                f"{shape_text(shape)}{advice}"
            )
        if self._symbols:
            meaning = f"{rows} × symbols, or that × snapshots" if chains > 1 else "one output for each symbol"
            return f"echoes must be {chains} × {self._symbols} ({meaning}), not {shape_text(shape)}"
        advice = ""
        if self._array.dtype.kind != "c" and 2 * chains in shape:
            advice = "; if it holds I and Q side by side, join them as complex numbers"
        elif chains in shape:
            advice = "; put the receivers first, and join any frames along one axis of snapshots"
        return f"echoes must be {chains} × S (receivers × snapshots), not {shape_text(shape)}{advice}"

    def read(self, start: int, count: int, strict: bool = True) -> Complex:
        """(chains, symbols, count). Unless `strict`, a bad value is NaN and no error."""
        every = range(len(self._array.shape))
        piece = np.asarray(
            self._array[tuple(slice(start, start + count) if k in self._time else slice(None) for k in every)]
        )
        if self._parts is not None:
            piece = np.expand_dims(from_parts(piece, self._parts), self._parts)
        piece = piece.transpose(self._axes + [k for k in every if k not in self._axes])
        shape = self._chains, (self._symbols or 1) * self._samples, count
        if not strict:
            return nan_where_bad(piece.reshape(shape))
        plain = self._symbols is None or self.count == 1
        return finite(
            "echoes", piece.reshape(self._chains, -1) if plain else piece.reshape(shape), start
        ).reshape(shape)


def _rearrangement(shape: tuple[int, ...], wanted: tuple[int, int, int], turns: int) -> str:
    """Advice on how to bring a frame to the `wanted` (receivers, symbols, samples), or an empty text.

    Most tools for TI's boards give the loops and the transmitters an axis each, or join the transmitters and
    the receivers as virtual channels. Only the user knows which of two equally long axes is which.
    """
    receivers, symbols, samples = wanted
    loops = symbols // turns
    layouts = [
        {"receivers": receivers, "symbols": symbols, "samples": samples},
        {"receivers": receivers, "loops": loops, "transmitters": turns, "samples": samples},
        {"loops": loops, "virtual channels": turns * receivers, "samples": samples},
    ]
    for layout in layouts[: 3 if turns > 1 and loops * turns == symbols else 1]:
        sizes = tuple(layout.values())
        if len(shape) - len(sizes) not in (0, 1):
            continue
        orders = [
            x for x in permutations(range(len(shape))) if tuple(shape[k] for k in x[: len(sizes)]) == sizes
        ]
        if not orders:
            continue
        order, names = orders[0], [*layout, "frames"]
        frames = (-1,) * (len(shape) - len(sizes))
        code = "echoes" if list(order) == sorted(order) else f"echoes.transpose{order}"
        if "virtual channels" in layout:
            code += f".reshape{(symbols, receivers, samples, *frames)}.swapaxes(0, 1)"
        elif "loops" in layout:
            code += f".reshape{(*wanted, *frames)}"
        axes = " × ".join(names[order.index(k)] for k in range(len(shape)))
        return f"; the axes are in another order, so if they are {axes}, use {code}"
    if shape[2:3] == wanted[2:] and math.prod(shape) % math.prod(wanted) == 0:
        return "; give each transmitter's turn as a symbol, and not as further channels"
    return ""


def _check_not_covariance(square: Complex) -> None:
    """Snapshots with any noise are never Hermitian. A covariance is, to the digits that were saved."""
    hermitian = np.abs(square - square.conj().T).max() < 1e-4 * np.abs(square).max()
    if hermitian and np.any(square != square[0, 0]):
        raise InputError(
            f"echoes of {shape_text(square.shape)} are Hermitian, so they are a covariance and not "
            f"snapshots; give the {len(square)} × S snapshots that it was made from"
        )


def snapshots_for(scenario: Scenario, array: Any) -> Snapshots:
    chains = scenario.reception.chains
    rows = "receivers" if chains == scenario.reception.elements else "chains"
    symbols = None if scenario.passive else scenario.length
    turns = len(scenario.ends[0].turns or range(scenario.manifolds[0].size))
    return Snapshots(array, chains, symbols, rows, scenario.samples, turns)


def unstreamed(scenario: Scenario, piece: Complex) -> Complex:
    """A piece from `snapshots_in` as a stage holds it."""
    if not scenario.waveform:
        return piece
    return np.moveaxis(piece.reshape(*piece.shape[:2], -1, scenario.samples), -1, 1)


def stream_of(scenario: Scenario, echoes: Any, strict: bool = True) -> AbstractContextManager[Stream]:
    """A recording or an array as a stream. Unless `strict`, a bad value is NaN and no error."""
    if isinstance(echoes, Pieces):
        return echoes.opened(scenario.reception.chains, scenario, strict=strict)
    return nullcontext(Stream(map(end_to_end, _array_in_pieces(scenario, echoes, strict))))


def end_to_end(snapshots: Complex) -> Complex:
    """(snapshots, chains, symbols) as (chains, samples)."""
    return snapshots.swapaxes(0, 1).reshape(snapshots.shape[1], -1)


def snapshots_in(scenario: Scenario, echoes: Any) -> Iterator[Complex]:
    """Pieces of shape (snapshots, chains, symbols), where a waveform has K samples for each symbol."""
    if isinstance(echoes, Pieces):
        return _whole_sequences(scenario, echoes)
    return _array_in_pieces(scenario, echoes, strict=True)


def _array_in_pieces(scenario: Scenario, echoes: Any, strict: bool) -> Iterator[Complex]:
    snapshots = snapshots_for(scenario, numbers("echoes", echoes))
    step = snapshots_in_a_piece(scenario.reception.chains, scenario._span)
    for start in range(0, snapshots.count, step):
        yield snapshots.read(start, min(step, snapshots.count - start), strict).transpose(2, 0, 1)


def snapshots_in_a_piece(chains: int, span: int) -> int:
    """For snapshots with `span` samples on each chain."""
    return max(1, PIECE // (chains * span))


def _whole_sequences(scenario: Scenario, recording: Pieces) -> Iterator[Complex]:
    chains, span = scenario.reception.chains, scenario._span
    left = np.zeros((chains, 0), complex)
    any_whole = False
    for piece in recording.pieces(chains, scenario=scenario):
        piece = np.hstack([left, piece]) if left.size else piece
        piece, left = np.hsplit(piece, [piece.shape[1] // span * span])
        if piece.size:
            any_whole = True
            yield piece.reshape(chains, -1, span).swapaxes(0, 1)
    if not left.size:
        return
    fault = f"the recording ends {left.shape[1]:,} samples into a sequence of {scenario.length} symbols"
    fault += f" with {scenario.samples} samples each" if scenario.waveform else ""
    if not any_whole:
        raise InputError(f"{fault}, and holds no whole one; check the scenario's symbols")
    warn(f"{fault}. Those samples are left out; if it was not stopped there, check the scenario's symbols")
