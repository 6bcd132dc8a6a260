"""Reference sequences that follow a recipe."""

import numpy as np

from priorbeam._types import Complex, Real
from priorbeam.model.reduced import pack
from priorbeam.optimize.spheres import project_or_keep
from priorbeam.synthesis.problem import Problem


def _feasible(problem: Problem, ends: list[Complex]) -> Real:
    x = pack(ends[0], ends[1] if problem.scenario.analog else None)
    return project_or_keep(problem.spheres, x, np.resize([1.0, 0.0], len(x)))[0]


def random_phases(problem: Problem, rng: np.random.Generator) -> Real:
    shapes = [(array.size, problem.scenario.symbols) for array in problem.scenario.manifolds]
    return _feasible(problem, [np.exp(2j * np.pi * rng.random(shape)) for shape in shapes])


def orthogonal(problem: Problem) -> Real:
    """Part of a DFT matrix: orthogonal antennas if there are enough symbols, or else orthogonal symbols."""
    symbols = problem.scenario.symbols
    turns = [
        np.outer(np.arange(array.size), np.arange(symbols)) / max(array.size, symbols)
        for array in problem.scenario.manifolds
    ]
    return _feasible(problem, [np.exp(2j * np.pi * turn) for turn in turns])


def sweep(problem: Problem) -> Real:
    """One conjugate beam a symbol, at equally spaced quantiles of the priors taken one after another."""
    priors, symbols = problem.belief.priors, problem.scenario.symbols
    places = (np.arange(symbols) + 0.5) * len(priors) / symbols
    shared = np.array_split(np.arange(symbols), len(priors))
    if symbols >= len(priors):
        places = np.concatenate([m + (np.arange(len(own)) + 0.5) / len(own) for m, own in enumerate(shared)])
    angles = np.concatenate([prior.quantile(places[places // 1 == m] % 1) for m, prior in enumerate(priors)])
    return _feasible(problem, [array.response(angles).conj() for array in problem.scenario.manifolds])
