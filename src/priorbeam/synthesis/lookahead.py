"""A stage that minimises the posterior variance expected after its echoes, when gains are tracked.

Under each hypothesis of the angles, earlier stages leave the channel's coordinates c Gaussian with a mean
of their own, so that the phase of the next echo tells hypotheses apart. The expectation is over simulated
echoes. Its gradient needs no derivative of them, since a little more of G lowers the expected variance by

    2 tr(E[κ κᴴ] dG)        κ = Cov(c, θ | echoes)
"""

from typing import TYPE_CHECKING

import numpy as np

from priorbeam._linalg import adjoint, complex_normal, low_rank_factor
from priorbeam._types import Complex, Real
from priorbeam.model.belief import Belief
from priorbeam.model.receivers.kernels import beams, gram, pull_back
from priorbeam.model.reduced import suppress
from priorbeam.optimize.coordinate import snap
from priorbeam.optimize.result import Run, Status
from priorbeam.optimize.spheres import block_dot, project, random_point, tangent
from priorbeam.synthesis import baselines

if TYPE_CHECKING:
    from priorbeam.synthesis.problem import Problem

_HYPOTHESES, _DRAWS, _STEPS = 256, 48, 14
_MOMENTUM, _FIRST_STEP, _LAST_STEP = 0.4, 0.8, 0.15
_SYMBOLS_PER_TARGET = 1
"""Longer stages do better by the usual objective, whose far pairs a few simulated echoes miss."""
_ROUNDINGS = 8


def applies(problem: "Problem") -> bool:
    scenario = problem.scenario
    short = scenario.length <= _SYMBOLS_PER_TARGET * min(len(scenario.targets), 2)
    unconstrained = not problem.constraints and problem.transmission.columns == scenario.length
    return problem.belief.outlook is not None and unconstrained and short


def _inverse_root(overlaps: Complex) -> Complex:
    """L⁻¹, where L Lᴴ = I + overlaps, for a stack of small matrices."""
    if overlaps.shape[1] == 1:
        return 1 / np.sqrt(1 + np.abs(overlaps)) + 0j
    return np.linalg.inv(np.linalg.cholesky(overlaps + np.eye(overlaps.shape[1])))


class Future:
    """Hypotheses i, under each of which the targets add c ~ CN(mean_i, Σ_m spread_im spread_imᴴ)."""

    def __init__(self, belief: Belief, rng: np.random.Generator) -> None:
        assert belief.outlook is not None
        reduced, past, targets = belief.reduced, belief.past, belief.reduced.scenario.targets
        angles, self.mass = belief.outlook.draw(_HYPOTHESES * len(targets), rng)
        self.offsets = angles - self.mass @ angles
        b = reduced.basis.coordinates(angles.ravel()).reshape(*angles.shape, -1)
        b = b * np.sqrt([target.power for target in targets])[:, None]
        v = suppress(past, reduced.clutter, b.reshape(-1, reduced.rank).T).T.reshape(b.shape)
        root = _inverse_root(
            np.einsum("imr,ikr->imk", b.conj(), (v.reshape(-1, reduced.rank) @ past.T).reshape(b.shape))
        )
        self.spread = np.einsum("imk,ikr->imr", root.conj(), v, order="C")
        heard = self.spread.conj() @ belief.outlook.matched
        self.mean = np.einsum("im,imr->ir", heard, self.spread, order="C")
        f = reduced.clutter
        self.clutter = f @ adjoint(_inverse_root((adjoint(f) @ past @ f)[None])[0])
        # Errors come mostly from unlikely and distant hypotheses, so those are simulated more often.
        squares = self.offsets**2
        self.chance = self.mass * (1 + np.sum(squares / (self.mass @ squares + 1e-300), axis=1))
        self.chance /= self.chance.sum()

    def __call__(self, g: Complex, rng: np.random.Generator, draws: int = _DRAWS) -> tuple[Real, Complex]:
        """Each target's expected variance after a stage, and a multiple of −∂/∂G of their sum of squares."""
        count, targets, rank = self.spread.shape
        a = suppress(g, self.clutter, np.eye(rank)) if self.clutter.any() else None
        w = low_rank_factor(g if a is None else g @ a).conj()
        means, spreads = self.mean @ w, (self.spread.reshape(-1, rank) @ w).reshape(count, targets, -1)
        true = np.searchsorted(np.cumsum(self.chance), (np.arange(draws) + rng.random()) / draws * (1 - 1e-9))
        echoes = means[true] + np.einsum("dm,dmn->dn", complex_normal(rng, draws, targets), spreads[true])
        echoes += complex_normal(rng, *echoes.shape)

        root = _inverse_root(np.einsum("imn,ikn->imk", spreads.conj(), spreads))
        filters = np.einsum("imk,ikn->imn", root, spreads.conj())
        t = (echoes @ filters.reshape(count * targets, -1).T).reshape(draws, count, targets)
        t -= np.einsum("imn,in->im", filters, means)
        logs = np.log(self.mass) + 2 * np.log(np.abs(np.einsum("imm->im", root))).sum(axis=1)
        logs = logs - np.sum(np.abs(means) ** 2, axis=1) + 2 * (echoes.view(float) @ means.view(float).T)
        for m in range(targets):
            logs += t[..., m].real ** 2 + t[..., m].imag ** 2
        posterior = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -60.0))
        posterior /= posterior.sum(axis=1, keepdims=True)

        weights = self.mass[true] / self.chance[true]
        weights /= weights.sum()
        centres = posterior @ self.offsets
        variances = np.maximum(weights @ (posterior @ self.offsets**2 - centres**2), 1e-300)
        learnt, rows = np.einsum("imk,ikr->imr", root.conj(), self.spread).reshape(-1, rank), []
        for m in range(targets):
            pull = posterior * (self.offsets[:, m] - centres[:, m, None])
            kappa = (pull @ self.mean.view(float)).view(complex)
            kappa += (pull[..., None] * t).reshape(draws, -1) @ learnt
            rows.append(kappa * np.sqrt(weights * variances[m] / variances.max())[:, None])
        kappa = np.concatenate(rows) if a is None else np.concatenate(rows) @ a.T
        return variances, kappa.T @ kappa.conj()


def design(problem: "Problem", rng: np.random.Generator, previous: Real | None) -> Run:
    """Normalised stochastic gradient steps with momentum, from a shaken sweep of the posterior."""
    atoms, spheres, future = problem.belief.reduced.atoms, problem.spheres, Future(problem.belief, rng)
    x = project(spheres, baselines.sweep(problem) + 0.5 * random_point(spheres, rng))
    in_combiner = np.arange(len(x)) >= 2 * problem.scenario.length * len(atoms.transmit)
    groups = 2 * np.repeat(problem.symbol_of, 2) + in_combiner
    sizes = np.sqrt(block_dot(groups, x, x))
    velocity, gradient, history = np.zeros(len(x)), np.empty(len(x)), []
    for step in np.geomspace(_FIRST_STEP, _LAST_STEP, _STEPS):
        p, q = beams(atoms, x)
        variances, sensitivity = future(gram(atoms, p, q), rng)
        pull_back(atoms, x, p, q, sensitivity, gradient)
        slope = tangent(spheres, x, gradient)
        lengths = np.sqrt(block_dot(groups, slope, slope))
        slope *= sizes / np.maximum(lengths, 0.01 * lengths.max() + 1e-300)
        velocity = _MOMENTUM * velocity + (1 - _MOMENTUM) * slope
        x = project(spheres, x + step * velocity)
        history.append(-np.log(variances.max()))
    if problem.levels.any():
        x = _rounded(problem, future, x, rng)
    return Run(x, np.array(history), Status.CONVERGED)


def _rounded(problem: "Problem", future: Future, x: Real, rng: np.random.Generator) -> Real:
    """The best of a few ways in which common phases can bring the sequence to the grid, on the same draws."""
    atoms, seed = problem.belief.reduced.atoms, rng.integers(2**32)

    def variance(option: Real) -> float:
        g = gram(atoms, *beams(atoms, option))
        return float(future(g, np.random.default_rng(seed), 4 * _DRAWS)[0].max())

    options = (snap(problem.turned(x, rng), problem.levels) for _ in range(_ROUNDINGS))
    return project(problem.spheres, min(options, key=variance))
