"""Beamformers that give all users the same multiple of their SINR needs, by uplink-downlink duality."""

import numpy as np

from priorbeam._types import Complex, Real


def balanced_beams(channels: Complex, needs: Real, power: float) -> tuple[Complex, float]:
    """V (antennas, users) of this total power, and the log of the largest multiple that is possible.

    Users receive hᵀx at unit noise. The MMSE receivers of the virtual uplink and the uplink's balanced
    powers are found in turn. That converges to the optimum in a few rounds, and the same beams serve the
    downlink.
    """
    uplink, multiple = np.full(len(needs), power / len(needs)), 0.0
    overlaps = channels @ channels.conj().T
    for _ in range(200):
        beams = channels.conj().T @ np.linalg.inv(np.diag(1 / uplink) + overlaps)
        beams /= np.linalg.norm(beams, axis=0)
        gains, before = np.abs(channels @ beams) ** 2, multiple
        uplink, multiple = _balanced_powers(gains.T, needs, power)
        if multiple - before <= 1e-11 * multiple:
            break
    return beams * np.sqrt(_balanced_powers(gains, needs, power)[0]), float(np.log(multiple))


def _balanced_powers(gains: Real, needs: Real, power: float) -> tuple[Real, float]:
    """The Perron vector of the coupling, with the noise spread over the limit on power."""
    own = np.diag(gains)
    values, vectors = np.linalg.eig((needs / own)[:, None] * (gains - np.diag(own) + 1 / power))
    powers = np.abs(vectors[:, np.argmax(values.real)]) + 1e-300
    return powers * (power / powers.sum()), 1 / float(values.real.max())
