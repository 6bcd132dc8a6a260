"""A value of the worst γ that no sequence can pass, for a digital receiver.

γ is concave in S = XXᴴ, so it lies under its tangent plane at any S. For multipliers ν, with
Y = Σ ν_m ∂γ_m/∂S and y_i = Re(YS)_ii / N (or their mean, when only tr S is fixed),

    ceiling = Σ ν_m γ_m + N_T N λ_max(Y − diag y)

This holds at every point, and is tight at the optimum of the relaxation.
"""

import numpy as np

from priorbeam._types import Real
from priorbeam.metrics.information import Information, information_of_gram, sensitivity
from priorbeam.model.reduced import beams, gram, pull_back, symbols_of


def ceiling_at(
    data: Information, point: Real, weights: Real, goals: int, symbols: int, phase_only: bool
) -> float:
    """The ceiling from a point of the relaxation, and the solver's multipliers for log γ there."""
    atoms = data.atoms
    values, v = information_of_gram(data, gram(atoms, *beams(atoms, point)))
    nu = weights / values
    nu /= nu[:goals].sum()
    size = len(atoms.transmit)
    slope = np.empty((size, size), complex)
    weighted = np.sum([nu[m] * sensitivity(data, v, m) for m in range(len(nu))], axis=0)
    pull_back(atoms, atoms.transmit, atoms.transmit, weighted, slope.reshape(-1).view(np.float64))
    x, _ = symbols_of(atoms, point)
    y = np.sum(x.conj() * (x @ slope), axis=0).real / symbols
    largest = np.linalg.eigvalsh(slope - np.diag(y if phase_only else np.full(size, y.mean())))[-1]
    required = nu[goals:] @ np.exp(data.offsets[goals:])
    return float(nu @ values - required + size * symbols * largest) * (1 + 1e-12)
