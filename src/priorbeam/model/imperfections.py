"""How far each channel's gain g = exp(e) may be from 1. Re e is in nepers and Im e in radians."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from priorbeam._types import Real
from priorbeam.model.arrays import Manifold

Level = float | str | None
NEPERS, RADIANS = np.log(10) / 20, np.pi / 180
_PER_DEGREE = np.array([0.1 * NEPERS, RADIANS])
"""An inferred level has 0.1 dB of gain error for each degree of phase error, as calibrated boards do."""
NOMINAL_DEG = 3.0
LADDER_DEG = np.array([0.0, 1.0, 3.0, 9.0, 27.0])
"""Equally likely levels, from a perfect array to one that listens among reflections."""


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


def floor_deg(arrays: Sequence[Manifold], deviations: Real, angles: Real) -> Real:
    """The rms shift of a lone target's angle by channel errors, which no number of samples removes.

    It is the part of the errors along the response's own derivative, as a uniform weighting sees it.
    """
    information = variance = np.zeros(len(angles))
    for array, (gain, phase) in zip(arrays, deviations, strict=True):
        h, slope = array.response(angles), array.derivative(angles)
        pull = slope.conj() * h / np.sum(np.abs(h) ** 2, axis=0)
        information = information + np.sum(np.abs(slope) ** 2, axis=0) / np.sum(np.abs(h) ** 2, axis=0)
        variance = variance + np.sum((gain * pull.real) ** 2 + (phase * pull.imag) ** 2, axis=0)
    return np.minimum(np.degrees(np.sqrt(variance) / np.maximum(information, 1e-300)), 30.0)
