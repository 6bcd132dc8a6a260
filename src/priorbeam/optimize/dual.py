"""The max-min of affine functions over balls, through its dual on the simplex: the paper's (P2-2).

    minimise  L(ν) = Σ_m ν_m f_m(x(ν)),  where x(ν) scales each block of π = Σ_m ν_m ∇f_m to its radius

L is convex with gradient f(x(ν)), and smooth wherever no block of π vanishes, so Newton's method applies.
"""

from typing import NamedTuple

import numpy as np

from priorbeam._types import Real
from priorbeam.optimize.simplex import best_weights
from priorbeam.optimize.spheres import Spheres, block_dot, project_or_keep, tangent

_VANISHED = 1e-9


class DualSolution(NamedTuple):
    point: Real
    weights: Real
    """ν, followed by the constraints' multipliers in units of their own size."""
    unique: bool
    """Whether Theorem 2's condition held, so that `point` solves the problem on the spheres."""


def solve_dual(
    spheres: Spheres, z: Real, values: Real, slopes: Real, goals: int, start: Real
) -> DualSolution:
    """Solve for f(x) = values + slopes · (x − z). Blocks where π vanishes keep their part of z."""
    size = np.abs(values) + np.abs(slopes @ z) + 1e-100
    size[:goals] = size[:goals].min()
    values, slopes = values / size, slopes / size[:, None]

    def respond(weights: Real) -> tuple[Real, Real, bool]:
        pull = weights @ slopes
        x, vanished = project_or_keep(spheres, pull, z, _VANISHED * np.abs(pull).max())
        return x, values + slopes @ (x - z), vanished

    weights = start
    x, f, vanished = respond(weights)
    for _ in range(40):
        gap = _duality_gap(f, weights, goals)
        if gap <= 1e-13:
            break
        pull = weights @ slopes
        length = np.maximum(np.sqrt(block_dot(spheres.block, pull, pull)), _VANISHED * np.abs(pull).max())
        sideways = np.array([tangent(spheres, x, row) for row in slopes])
        hessian = (sideways * (spheres.radius / np.maximum(length, 1e-100))) @ sideways.T
        step = best_weights(hessian, f - hessian @ weights, goals, weights) - weights
        for share in 0.25 ** np.arange(12):
            trial = respond(weights + share * step)
            if (weights + share * step) @ trial[1] <= weights @ f + 1e-4 * share * (step @ f) + 1e-15:
                break
        else:
            break
        weights, (x, f, vanished) = weights + share * step, trial
    return DualSolution(x, weights, not vanished and _duality_gap(f, weights, goals) <= 1e-8)


def _duality_gap(f: Real, weights: Real, goals: int) -> float:
    return float(abs(weights @ f - f[:goals].min()) - f[goals:].min(initial=0.0))
