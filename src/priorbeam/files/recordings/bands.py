"""One band of a stream, filtered and decimated by overlap-save.

The filter is flat over the middle 80 % of the band, and falls to zero at its edges. Its two slopes alias onto
each other and their powers add up to 1, so white noise stays white. A frequency f comes out at f modulo the
new sample rate, which leaves a DC offset at 0 Hz.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import fft

from priorbeam._types import Complex

KEPT = 0.9
"""The new sample rate, as a share of the band."""
_BINS, _SHORTEST_BLOCK = 1024, 2**14
"""With so many bins in the band, the impulse response falls by 100 dB within the overlap of the blocks."""
_MOST_DECIMATION = 128
"""In one step, which keeps a block small."""
_RINGING = 32
"""After so many new samples, the ringing from a tone just outside the band has lost 55 dB of its energy."""
_FADE = 8
"""The new samples over which the ends fade, since a strong emitter that began abruptly would fill every
band."""


def without_ends(pieces: Iterable[Complex], count: int) -> tuple[Iterator[Complex], int]:
    """The pieces of a band without the filter's ringing at either end, and how many samples each end
    loses."""
    lost = min(_RINGING, count // 16)

    def inside() -> Iterator[Complex]:
        start = 0
        for piece in pieces:
            if (kept := piece[:, max(lost - start, 0) : max(count - lost - start, 0)]).size:
                yield kept
            start += piece.shape[1]

    return inside(), lost


def band_with_gaps(
    pieces: Iterable[Complex], count: int, rate_hz: float, low: float, high: float
) -> tuple[Iterator[Complex], int, float]:
    """As `band_of`, for samples that may be NaN. Those would fill a whole block of the filter, so they go
    through it as zeros, and only the new samples at their times are NaN."""
    gaps = np.zeros(0, int)

    def filled() -> Iterator[Complex]:
        nonlocal gaps
        start = 0
        for piece in pieces:
            if np.isnan(piece.sum()):
                bad = np.isnan(piece).any(axis=0)
                gaps = np.union1d(gaps, ((start + np.flatnonzero(bad)) * new_rate / rate_hz).astype(int))
                piece = np.where(bad, 0, piece)
            start += piece.shape[1]
            yield piece

    def marked() -> Iterator[Complex]:
        nonlocal gaps
        start = 0
        for piece in filtered:
            own, gaps = np.split(gaps, [np.searchsorted(gaps, start + piece.shape[1])])
            piece[:, own - start] = np.nan
            start += piece.shape[1]
            yield piece

    filtered, new_count, new_rate = band_of(filled(), count, rate_hz, low, high)
    return marked(), new_count, new_rate


def band_of(
    pieces: Iterable[Complex], count: int, rate_hz: float, low: float, high: float
) -> tuple[Iterator[Complex], int, float]:
    """From pieces (channels, samples) with `count` samples in all: new pieces, their count and their rate."""
    if rate_hz > _MOST_DECIMATION * (high - low):
        middle, half = (low + high) / 2, max(rate_hz / (_MOST_DECIMATION - 1), 4 * (high - low)) / 2
        return band_of(*band_of(pieces, count, rate_hz, middle - half, middle + half), low, high)
    ratio = rate_hz / (KEPT * (high - low))
    bins = _BINS * math.ceil(_SHORTEST_BLOCK / (_BINS * ratio))
    block = 8 * fft.next_fast_len(math.ceil(bins * ratio / 8))
    numbers = np.arange(math.ceil(low * block / rate_hz), math.floor(high * block / rate_hz) + 1)
    slope = np.sin(
        np.pi / 2 * np.sin(np.pi / 2 * (np.arange(extra := len(numbers) - bins) + 0.5) / extra) ** 2
    )
    response = np.concatenate([slope, np.ones(bins - extra), slope[::-1]]) * bins / block

    def filtered() -> Iterator[Complex]:
        left = count * bins // block
        for samples in _blocks(_faded(pieces, count, round(_FADE * ratio)), block):
            own = fft.fft(samples)[:, numbers % block] * response
            own[:, :extra] += own[:, bins:]
            new = fft.ifft(np.roll(own[:, :bins], numbers[0], axis=1))[:, bins // 8 : -bins // 8][:, :left]
            left -= new.shape[1]
            yield new

    return filtered(), count * bins // block, rate_hz * bins / block


def _faded(pieces: Iterable[Complex], count: int, length: int) -> Iterator[Complex]:
    start, length = 0, max(min(length, count // 8), 1)
    for piece in pieces:
        if start < length or start + piece.shape[1] > count - length:
            places = start + np.arange(piece.shape[1]) + 0.5
            share = np.minimum(np.minimum(places, count - places) / length, 1.0)
            piece = piece * (share - np.sin(2 * np.pi * share) / (2 * np.pi))
        start += piece.shape[1]
        yield piece


def _blocks(pieces: Iterable[Complex], size: int) -> Iterator[Complex]:
    """Blocks whose middle three quarters cover the samples, with zeros before and after those."""
    margin = size // 8
    held: Complex | None
    waiting: list[Complex] = []  # joined only once they fill a block, since each join copies them all
    for piece in pieces:
        waiting = [*(waiting or [np.zeros((len(piece), margin))]), piece]
        if sum(each.shape[1] for each in waiting) >= size:
            held = np.hstack(waiting)
            while held.shape[1] >= size:
                yield held[:, :size]
                held = held[:, size - 2 * margin :]
            waiting = [held]
    held = np.hstack(waiting) if waiting else None
    while held is not None and held.shape[1] > margin:
        yield np.pad(held, ((0, 0), (0, size - held.shape[1])))
        held = held[:, size - 2 * margin :]
