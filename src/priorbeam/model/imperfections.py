"""How far each channel's gain g = exp(e) may be from 1. Re e is in nepers and Im e in radians."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from priorbeam._types import Complex, Real
from priorbeam.model.arrays import Manifold

Level = float | str | None
NEPERS, RADIANS = np.log(10) / 20, np.pi / 180
_PER_DEGREE = np.array([0.1 * NEPERS, RADIANS])
"""An inferred level has 0.1 dB of gain error for each degree of phase error, as calibrated boards do."""
NOMINAL_DEG = 3.0
LADDER_DEG = np.array([0.0, 1.0, 3.0, 9.0, 27.0])
"""Equally likely levels, from a perfect array to one that listens among reflections."""
LARGEST_FLOOR_DEG = 30.0
"""Near endfire the shift by channel errors has no first-order limit, and is cut off here."""


@dataclass(frozen=True, eq=False)
class Imperfections:
    """Each array is (transmitter or receiver, gain or phase)."""

    stated: Real
    inferred: Real

    @classmethod
    def of(cls, ends: Sequence[tuple[Level, Level]]) -> "Imperfections":
        """From each end's `gain_error_db` and `phase_error_deg`."""
        given = [("auto" if gain is None and phase == "auto" else gain, phase) for gain, phase in ends]
        stated = [[0.0 if level in (None, "auto") else level for level in end] for end in given]
        return cls(np.array(stated) * [NEPERS, RADIANS], np.array([[x == "auto" for x in e] for e in given]))

    def __bool__(self) -> bool:
        return any(self.stated.flat) or any(self.inferred.flat)

    @cached_property
    def nominal(self) -> Real:
        """The standard deviations to design and to simulate with."""
        return self.stated + self.inferred * NOMINAL_DEG * _PER_DEGREE

    @cached_property
    def levels(self) -> tuple[Real, Real]:
        """The standard deviations that the echoes choose among, and the log of each one's probability."""
        if not self.inferred.any():
            return self.stated[None], np.zeros(1)
        ladder = self.stated + self.inferred * LADDER_DEG[:, None, None] * _PER_DEGREE
        return ladder, np.full(len(ladder), -np.log(len(ladder)))


def phase_rate(arrays: Sequence[Manifold], angles: Real) -> Real:
    """The rms phase, over all pairs of antennas, by which the response turns in one degree of angle."""
    squares = [_energy(array.derivative(angles)) / _energy(array.response(angles)) for array in arrays]
    return RADIANS * np.sqrt(np.sum(squares, axis=0)) + 1e-12


def uniform_floor_deg(arrays: Sequence[Manifold], deviations: Real, angles: Real) -> Real:
    """The rms shift of a lone target's angle by channel errors, which no number of samples removes.

    It is the part of the errors along the response's own derivative, when every channel counts equally.
    """
    variance = np.zeros(len(angles))
    for array, (gain, phase) in zip(arrays, deviations, strict=True):
        h = array.response(angles)
        pull = RADIANS * array.derivative(angles).conj() * h / _energy(h)
        variance += np.sum((gain * pull.real) ** 2 + (phase * pull.imag) ** 2, axis=0)
    return np.minimum(np.sqrt(variance) / phase_rate(arrays, angles) ** 2, LARGEST_FLOOR_DEG)


def _energy(columns: Complex) -> Real:
    return np.sum(np.abs(columns) ** 2, axis=0) + 1e-300
