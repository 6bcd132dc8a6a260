"""What keeps the memory level when a recording has many snapshots, each with gains of its own.

Such snapshots merge only into their covariance, whose size is the square of one snapshot's. Where that is too
large, they are compressed first. Where they cannot be, the recording is refused.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from priorbeam._errors import InputError
from priorbeam._types import Complex
from priorbeam.model.scenario import Scenario
from priorbeam.model.scenario_checks import MOST_FRAME

_FRAMES = 8
"""So many snapshots are held whatever their size, within the limit on one frame."""
_SAMPLES, _WITH_WAVEFORM, _WITH_MORE = 2**18, 2**17, 2**15
"""More snapshots are held if they have at most so many samples in all: without a waveform, with one, and with
scatterers or channel errors too. An estimate takes about 100, 200 and 800 bytes for each of those samples, so
they come to about 25 MB."""
_DIMENSIONS = 64
"""Compressed snapshots become one for each of their dimensions. So many are allowed, of any length."""


def _most_snapshots(scenario: Scenario, size: int) -> int:
    samples = _SAMPLES
    if scenario.waveform:
        samples = _WITH_MORE if scenario.scatterers or scenario.imperfections else _WITH_WAVEFORM
    return max(samples // size, min(_FRAMES, MOST_FRAME // size), 1)


def is_too_many(scenario: Scenario, count: int, size: int) -> bool:
    """Whether both `count` snapshots of `size` samples and their covariance are too much to hold.

    A listener's covariance is only as large as its array, and is always held.
    """
    return not scenario.passive and min(count, size) > _most_snapshots(scenario, size)


def refusal_of_many(scenario: Scenario, size: int) -> InputError:
    most = _most_snapshots(scenario, size)
    frame = "frame" if scenario.waveform else "sequence"
    period = scenario.waveform and scenario.waveform.frame_period_s
    span = f"--time-s 0 {most * period:g}" if period else "--time-s"
    summing = (
        "" if scenario.moving else ", or sum them with --gains tracked if the echoes' phases stay the same"
    )
    return InputError(
        f"the recording holds more than {most:,} {frame}{'s' * (most > 1)}, and those of {size:,} samples "
        f"cannot be merged, so the memory would grow with each; estimate each {frame} with `track`, or "
        f"select fewer with {span}{summing}"
    )


@dataclass
class Compression:
    """Keeps the part of each snapshot that an echo could fill, and only the energy of the rest.

    In a still scene, a digital receiver's echoes are Y = H X + noise for the precoder X. So each row of the
    signal lies in the row space of X, which has at most N_T dimensions however long the sequence is.
    """

    row_space: Complex
    """Orthonormal rows that span those of X, (dimensions, symbols)."""
    spare_energy: float = 0.0

    @classmethod
    def of(cls, scenario: Scenario, precoder: Complex) -> Self | None:
        """None if the scenario's echoes fill more than that space, or if the space is too large to hold."""
        if scenario.waveform or scenario.moving or scenario.analog:
            return None
        chains = scenario.reception.chains
        most = max(_most_snapshots(scenario, chains * scenario.length), _DIMENSIONS)
        if chains * min(precoder.shape) > most:
            return None
        return cls(np.linalg.svd(precoder, full_matrices=False)[2])

    def of_rows(self, snapshots: Complex) -> Complex:
        """From (snapshots, chains × symbols) to (snapshots, chains × dimensions)."""
        rows = snapshots.reshape(-1, self.row_space.shape[1])
        inside = rows @ self.row_space.conj().T
        self.spare_energy += float(np.linalg.norm(rows - inside @ self.row_space) ** 2)
        return inside.reshape(len(snapshots), -1)

    def in_full(self, compressed: Complex) -> Complex:
        """The reverse, without the part that was not kept."""
        return (compressed.reshape(-1, len(self.row_space)) @ self.row_space).reshape(len(compressed), -1)
