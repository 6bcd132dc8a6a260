"""How much a table of responses changes with the direction, which is all that an array can tell angles by."""

import numpy as np

from priorbeam._types import Complex, Real
from priorbeam.model.directions import unit_vectors
from priorbeam.model.measured import FEWEST_ROWS

NO_APERTURE = 0.003
"""Under this `effective_radius`, the elements respond alike but for rounding."""
ALIKE = (
    "the pattern has no aperture: its elements respond alike in every direction, as they do if each is given "
    "about its own origin"
)


def _diversity(responses: Complex) -> float:
    """The share of the power, in (rows, elements), that one set of element gains leaves unexplained."""
    powers = np.linalg.svd(responses / np.abs(responses).max(), compute_uv=False) ** 2
    return float(powers[1:].sum() / (powers.sum() + 1e-300))


def effective_radius(directions: Real, responses: Complex) -> float:
    """The rms radius, in wavelengths, of a small ideal array whose response would change as much.

    Such an array's diversity is (2π · radius)² times the variance of the directions' unit vectors. Elements
    that share a place and look different ways count as an aperture too. The radius is infinite for one
    element, or for a table that is too short to judge.
    """
    if responses.shape[1] < 2 or len(responses) < FEWEST_ROWS or not responses.any():
        return np.inf
    weights = np.abs(responses).max(axis=1)
    weights = (weights / weights.max()) ** 2
    variance = 1 - np.sum((unit_vectors(directions) @ weights / weights.sum()) ** 2)
    return float(np.sqrt(_diversity(responses) / max(variance, 1e-12)) / (2 * np.pi))
