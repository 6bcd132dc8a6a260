"""Raw captures of TI's DCA1000 card: little-endian 16-bit words, chirp after chirp.

With four lanes, each instant has the I of every receiver and then their Q. With two, the words are I, I, Q, Q
for two samples at a time, and a chirp has all the samples of one receiver before those of the next.
`dca1000_framing.py` finds the chirps among the bytes.
"""

import statistics
from pathlib import Path

import numpy as np

from priorbeam._errors import InputError
from priorbeam._types import Complex
from priorbeam.files.recordings.dca1000_framing import framing_of
from priorbeam.files.recordings.source import DCA_LAYOUTS, Request, Segment, Source

_LANES = 4
_PLACES, _EXAMINED = 31, 2**14
"""The samples' width and order are judged from so many places in the file, and so many bytes at each. One bad
frame then decides nothing."""


def read_dca1000(path: Path, request: Request) -> list[Source]:
    scenario, channels = request.scenario, request.channels
    waveform = scenario.waveform if scenario else None
    four_lanes = request.layout == DCA_LAYOUTS[1]
    if request.sample_type not in (None, "int16"):
        raise InputError(f"a DCA1000 writes int16, not {request.sample_type}; leave out the sample type")
    if channels > _LANES:
        raise InputError(f"a DCA1000 has at most {_LANES} receivers, and the scenario {channels}")
    if not (four_lanes or waveform) and channels > 1:
        raise InputError(
            "with two lanes, the receivers take turns within each chirp, so its length must be known; give "
            "the scenario a [waveform]"
        )
    # Without a waveform, the fewest samples that fill the lanes stand for a chirp, and for a frame.
    size = waveform.size if waveform else 1 if four_lanes else 2
    if not four_lanes and channels * size % 2:
        raise InputError("two lanes hold samples in pairs, so a chirp needs an even number of them")
    chirp_bytes = 4 * size * (_LANES if four_lanes else channels)
    framing = framing_of(path, chirp_bytes, scenario.length if scenario and waveform else 1)
    firsts = np.unique(np.linspace(0, framing.chirps - 1, _PLACES).astype(int))
    examined = [framing.words(k, min(k + 1 + _EXAMINED // chirp_bytes, framing.chirps)) for k in firsts]
    examined = [words for words in examined if words.min() < words.max()]
    spare_bits = 16 - statistics.mode([*map(_bits, examined)] or [16])

    def extended(words: np.ndarray) -> np.ndarray:
        return (words << spare_bits) >> spare_bits

    in_pairs = True
    if framing.may_be_reordered and not four_lanes:
        in_pairs = sum(_evidence_of_pairs(extended(words), size) for words in examined) >= 0

    def read(start: int, count: int) -> Complex:
        first = start // size
        words = extended(framing.words(first, -(-(start + count) // size)))
        if four_lanes:
            parts = words.reshape(-1, 2, _LANES)[..., :channels]
            rows = (parts[:, 0] + 1j * parts[:, 1]).T
        else:
            chirps = _from_two_lanes(words, in_pairs).reshape(-1, channels, size)
            rows = chirps.swapaxes(0, 1).reshape(channels, -1)
        rows = rows[:, start - first * size :][:, :count]
        return 1j * rows.conj() if waveform and waveform.q_first else rows

    return [Source(str(path), channels, [Segment(0, framing.chirps * size, read)])]


def _bits(words: np.ndarray) -> int:
    """Samples of 12 or 14 bits lack their sign's extension, so none of their words is negative."""
    if words.min() < 0:
        return 16
    return next((bits for bits in (12, 14) if 2 ** (bits - 1) <= words.max() < 2**bits), 16)


def _from_two_lanes(words: np.ndarray, in_pairs: bool) -> Complex:
    """The samples in order, from words I, I, Q, Q if they are `in_pairs`, and else from I, Q, I, Q."""
    parts = words.reshape(-1, 2, 2) if in_pairs else words.reshape(-1, 2)
    return (parts[:, 0] + 1j * parts[:, 1]).ravel()


def _evidence_of_pairs(words: np.ndarray, size: int) -> float:
    """Positive if the words are I, I, Q, Q, and negative if they are I, Q, I, Q.

    An echo is one tone in the right order, and four in the wrong one. So the right order gives the spectrum
    with the larger sum of squared powers, and this is the log of the two sums' ratio.
    """

    def concentration(in_pairs: bool) -> float:
        spectra = np.fft.fft(_from_two_lanes(words, in_pairs).reshape(-1, size))
        return float(np.sum(np.mean(np.abs(spectra) ** 2, axis=0) ** 2)) + 1e-300

    return float(np.log(concentration(in_pairs=True)) - np.log(concentration(in_pairs=False)))
