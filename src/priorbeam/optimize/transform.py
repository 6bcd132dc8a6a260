"""The paper's Algorithm 1, for any functions that have a constant-norm linear transform.

At the optimal auxiliary variables, Lemma 1's bound on a sum of ratios f is the affine function

    f̄(x) = f(z) + (∇f(z) + 2δz)ᵀ(x − z),      δ = tr M

since u = δz + ∂f/∂x̄. So the algorithm needs only values, gradients and traces.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from priorbeam._types import Real
from priorbeam.optimize.dual import solve_dual
from priorbeam.optimize.result import Run, Status, standing
from priorbeam.optimize.simplex import first_weights
from priorbeam.optimize.spheres import Spheres, project_or_keep
from priorbeam.optimize.stopping import stalled

_PATIENCE = 100


@dataclass(frozen=True)
class Transformable:
    """The smallest of the first `goals` functions is maximised, and the others must not be negative."""

    spheres: Spheres
    goals: int
    values: Callable[[Real], Real]
    expand: Callable[[Real, int], tuple[Real, Real, Real]]
    """(z, part) ↦ each function's value, gradient and δ, for a move of that part alone."""
    parts: Sequence[slice] = (slice(None),)
    """The groups of variables that take turns, as the precoder and the combiner do."""


def update(problem: Transformable, z: Real, part: int, weights: Real) -> tuple[Real, Real, bool]:
    """Lines 3 to 6: the new point, the dual weights, and whether the uniqueness condition held.

    If the paper's step would descend, δ is raised until it does not. That happens only when the
    condition fails, or when a function is a curved h of the ratios and was replaced by its tangent.
    """
    values, gradients, traces = problem.expand(z, part)
    moving, goals = problem.parts[part], problem.goals
    block, radius, pinned = problem.spheres
    spheres, gradients = (
        Spheres(block[moving] - block[moving].min(), radius[moving], pinned),
        gradients[:, moving],
    )
    # Aiming just inside each constraint keeps rounding from leaving the new point outside.
    aims = values - 1e-11 * np.abs(gradients @ z[moving]) * (np.arange(len(values)) >= goals)
    extra = np.linalg.norm(gradients, axis=1) / np.linalg.norm(z[moving])
    unique = None
    for boost in (0.0, *4.0 ** np.arange(-1, 10)):
        slopes = gradients + 2 * np.outer(traces + boost * extra, z[moving])
        solution = solve_dual(spheres, z[moving], aims, slopes, goals, weights)
        unique = solution.unique if unique is None else unique
        x = z.copy()
        x[moving] = solution.point
        if standing(problem.values(x), goals) >= standing(values, goals):
            return x, solution.weights, unique
    return z, weights, bool(unique)


def maximise(
    problem: Transformable, x: Real, momentum: bool, tolerance: float, limit: int, enough: float = np.inf
) -> Run:
    """Iterate from a feasible x until the objective reaches `enough` or its relative gain stalls."""
    goals = problem.goals
    weights = [first_weights(len(problem.values(x)), goals)] * len(problem.parts)
    history, previous, degenerate = np.empty(limit), x, 0
    for k in range(limit):
        plain, unique = x, True
        for part in range(len(problem.parts)):
            plain, weights[part], held = update(problem, plain, part, weights[part])
            unique &= held
        degenerate += not unique
        candidates = [plain]
        if momentum:
            candidates.append(
                project_or_keep(problem.spheres, plain + k / (k + 3) * (plain - previous), plain)[0]
            )
        ranks = [standing(problem.values(candidate), goals) for candidate in candidates]
        x, previous = candidates[ranks.index(max(ranks))], plain
        history[k] = max(ranks)[1] if k == 0 else max(max(ranks)[1], history[k - 1])
        if history[k] >= enough or stalled(history, k + 1, tolerance * abs(history[k]), _PATIENCE):
            status = Status.NOT_UNIQUE if degenerate else Status.CONVERGED
            return Run(x, history[: k + 1], status, weights[0], degenerate)
    return Run(x, history, Status.ITERATION_LIMIT, weights[0], degenerate)
