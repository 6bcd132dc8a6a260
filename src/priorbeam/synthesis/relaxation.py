"""The digital problem with only the diagonal, or the trace, of XXᴴ held fixed.

For the BCRLB it is convex in XXᴴ. Its optimum gives the proof, and is also the best place to start from.
"""

from typing import TYPE_CHECKING

import numpy as np

from priorbeam._linalg import adjoint
from priorbeam._types import Complex, Real
from priorbeam.metrics.ceiling import ceiling_at
from priorbeam.model.receivers.kernels import symbols_of
from priorbeam.optimize.result import Run
from priorbeam.optimize.spheres import as_real, project, project_or_keep, random_point

if TYPE_CHECKING:
    from priorbeam.synthesis.problem import Problem

_ROUNDING_STEPS = 4
_PROOF_WORK = 6000


def _symbols(problem: "Problem", point: Real) -> Complex:
    return symbols_of(problem.belief.reduced.atoms, point)[0]


def relax(problem: "Problem", rng: np.random.Generator, tolerance: float, limit: int) -> Run:
    """A rough optimum. If two more columns than symbols gain nothing, no number of columns would."""
    scenario = problem.scenario
    spheres = problem.transmission.covariance_spheres(min(scenario.length + 2, scenario.manifolds[0].size))
    return problem.climb(random_point(spheres, rng), tolerance, limit, spheres)


def rounded(problem: "Problem", relaxed: Real, rng: np.random.Generator) -> Real:
    """A random feasible sequence with nearly the covariance of `relaxed`, by alternating projections.

    A little is added in every direction, since a sequence of too low a rank is a saddle point.
    """
    _, strengths, directions = np.linalg.svd(_symbols(problem, relaxed), full_matrices=False)
    factor = (strengths + 0.05 * strengths[0])[:, None] * directions
    back = adjoint(factor)
    x = random_point(problem.spheres, rng)
    for _ in range(_ROUNDING_STEPS):
        left, _, right = np.linalg.svd(_symbols(problem, x) @ back, full_matrices=False)
        x = project_or_keep(problem.spheres, as_real((left @ right @ factor).ravel()), x)[0]
    return x


def resumed(problem: "Problem", point: Real, rng: np.random.Generator, tolerance: float, limit: int) -> Run:
    """Go on from a point of the relaxation, shaken off any saddle."""
    spheres = problem.transmission.covariance_spheres(len(_symbols(problem, point)))
    shaken = project(spheres, point + 0.03 * random_point(spheres, rng))
    return problem.climb(shaken, tolerance, limit, spheres)


def ceiling_from(problem: "Problem", relaxed: Run) -> float:
    assert relaxed.weights is not None
    symbols, each = problem.scenario.length, problem.transmission.each_antenna
    return ceiling_at(*problem.functions, relaxed.point, relaxed.weights, problem.goals, symbols, each)


def prove(problem: "Problem", point: Real) -> float:
    """The lowest ceiling met while solving the relaxation from a designed sequence."""
    size = problem.scenario.manifolds[0].size
    rows = np.zeros((size, size), complex)
    triangle = np.linalg.qr(_symbols(problem, point), mode="r")
    rows[: len(triangle)] = triangle
    limit = int(np.clip(_PROOF_WORK / 4 / problem.cost, 40, 600))
    run = resumed(problem, as_real(rows.ravel()), np.random.default_rng(0), 1e-7, limit)
    ceiling, spent = ceiling_from(problem, run), len(run.history) * problem.cost
    for tolerance in (1e-9, 1e-11, 1e-13):
        # The more work is spent, the looser a ceiling will do.
        if np.log(ceiling) - run.value <= np.interp(spent / _PROOF_WORK, [0, 0.5, 1], [5e-5, 3e-4, 3e-3]):
            break
        run = problem.climb(run.point, tolerance, limit, problem.transmission.covariance_spheres(size))
        ceiling, spent = min(ceiling, ceiling_from(problem, run)), spent + len(run.history) * problem.cost
    return ceiling
