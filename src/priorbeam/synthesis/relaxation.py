"""The digital problem with only the diagonal, or the trace, of XXᴴ held fixed.

For the BCRLB it is convex in XXᴴ. Its optimum gives the proof, and is also the best place to start from.
"""

import numpy as np

from priorbeam._linalg import adjoint
from priorbeam._types import Complex, Real
from priorbeam.metrics.ceiling import ceiling_at
from priorbeam.optimize.result import Run
from priorbeam.optimize.spheres import Spheres, as_real, blocks, project, project_or_keep, random_point
from priorbeam.synthesis.problem import Problem

_ROUNDING_STEPS = 4
_PROOF_WORK = 6000


def _spheres(problem: Problem, columns: int) -> Spheres:
    scenario = problem.scenario
    size = scenario.manifolds[0].size
    if scenario.transmitter.control == "phase-only":
        return blocks(np.arange(size * columns) % size, np.sqrt(scenario.symbols))
    return blocks(np.zeros(size * columns, int), np.sqrt(scenario.symbols * size))


def _rows(problem: Problem, point: Real) -> Complex:
    return point.view(np.complex128).reshape(-1, problem.scenario.manifolds[0].size)


def relax(problem: Problem, rng: np.random.Generator, tolerance: float, limit: int) -> Run:
    """A rough optimum. If two more columns than symbols gain nothing, no number of columns would."""
    scenario = problem.scenario
    spheres = _spheres(problem, min(scenario.symbols + 2, scenario.manifolds[0].size))
    return problem.climb(random_point(spheres, rng), tolerance, limit, spheres)


def rounded(problem: Problem, relaxed: Real, rng: np.random.Generator) -> Real:
    """A random feasible sequence with nearly the covariance of `relaxed`, by alternating projections.

    A little is added in every direction, since a sequence of too low a rank is a saddle point.
    """
    _, strengths, directions = np.linalg.svd(_rows(problem, relaxed), full_matrices=False)
    factor = (strengths + 0.05 * strengths[0])[:, None] * directions
    back = adjoint(factor)
    x = random_point(problem.spheres, rng)
    for _ in range(_ROUNDING_STEPS):
        left, _, right = np.linalg.svd(_rows(problem, x) @ back, full_matrices=False)
        x = project_or_keep(problem.spheres, as_real((left @ right @ factor).ravel()), x)[0]
    return x


def prove(problem: Problem, point: Real) -> float:
    """The lowest ceiling met while solving the relaxation from a designed sequence."""
    scenario = problem.scenario
    size, phase_only = scenario.manifolds[0].size, scenario.transmitter.control == "phase-only"
    spheres = _spheres(problem, size)
    rows = np.zeros((size, size), complex)
    triangle = np.linalg.qr(_rows(problem, point), mode="r")
    rows[: len(triangle)] = triangle
    rng = np.random.default_rng(0)
    x = project(spheres, as_real(rows.ravel()) + 0.03 * random_point(spheres, rng))
    limit = int(np.clip(_PROOF_WORK / 4 / problem.cost, 40, 600))
    ceiling, spent = np.inf, 0.0
    for tolerance in (1e-7, 1e-9, 1e-11, 1e-13):
        run = problem.climb(x, tolerance, limit, spheres)
        assert run.weights is not None
        x, spent = run.point, spent + len(run.history) * problem.cost
        bound = ceiling_at(problem.information, x, run.weights, problem.goals, scenario.symbols, phase_only)
        ceiling = min(ceiling, bound)
        if np.log(ceiling) - run.value <= (2e-5 if spent < _PROOF_WORK else 3e-3):
            break
    return ceiling
