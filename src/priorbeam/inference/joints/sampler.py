"""The joint posterior of any number of targets, by sequential Monte Carlo.

Particles start from the prior, and the likelihood is brought in as fast as their weights allow. Each move
changes one target's angle or swaps two, so the cost grows as a power of the number of targets.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.ndimage import gaussian_filter1d

from priorbeam._types import Real
from priorbeam.inference.labels import relabel
from priorbeam.inference.likelihood import Evidence, candidates, couplings, log_likelihood
from priorbeam.model.priors import Histogram, draw
from priorbeam.model.reduced import Reduced

PARTICLES = 3000


@dataclass(frozen=True, eq=False)
class Sample:
    reduced: Reduced
    angles: Real
    """(particles, targets), equally weighted."""
    peak: Real

    def histograms(self) -> list[Histogram]:
        """Each marginal, smoothed on the scale of its narrowest peak."""
        scenario, found = self.reduced.scenario, []
        for angles, target in zip(np.sort(self.angles, axis=0).T, scenario.targets, strict=True):
            quarter = len(angles) // 4
            scale = max(min(angles.std(), np.min(angles[quarter:] - angles[:-quarter]) / 0.6), 1e-9)
            low, high = np.clip(angles[[0, -1]] + [-scale, scale], *target.prior.support)
            count = int(np.clip((high - low) / min(scale / 8, scenario.beamwidth / 6), 16, 8000))
            counts, edges = np.histogram(angles, count, (low, high))
            mass = gaussian_filter1d(counts / len(angles), max(0.25 * scale / (edges[1] - edges[0]), 0.1))
            found.append(Histogram(edges, mass / mass.sum()))
        return found


class _Swarm:
    """Particles, with the terms of the likelihood that a move leaves unchanged."""

    def __init__(self, reduced: Reduced, evidence: Evidence, angles: Real) -> None:
        self.reduced, self.evidence, self.angles = reduced, evidence, angles
        seen = [candidates(reduced, evidence, m, column) for m, column in enumerate(angles.T)]
        self.responses, self.t, self.q = (
            [each.response for each in seen],
            [each.echo for each in seen],
            couplings(seen),
        )
        self.log_likelihood = log_likelihood(self.t, self.q, evidence.known_gains).sum(axis=0)

    def log_prior(self, m: int, angles: Real) -> Real:
        density = self.reduced.scenario.targets[m].prior.density(angles)
        return np.log(density, out=np.full(len(angles), -np.inf), where=density > 0)

    def move(self, proposed: dict[int, Real], heat: float, threshold: Real) -> None:
        """Take each proposal whose tempered likelihood rises by more than its `threshold`."""
        targets = self.reduced.scenario.targets
        seen = {
            m: candidates(self.reduced, self.evidence, m, np.clip(angles, *targets[m].prior.support))
            for m, angles in proposed.items()
        }
        responses = [seen[m].response if m in seen else kept for m, kept in enumerate(self.responses)]
        t, q = [seen[m].echo if m in seen else kept for m, kept in enumerate(self.t)], dict(self.q)
        for m in seen:
            for k, response in enumerate(responses):
                coupling = seen[m].against(response)
                q[min(m, k), max(m, k)] = coupling if m <= k else coupling.conj()
        value = log_likelihood(t, q, self.evidence.known_gains).sum(axis=0)
        taken = heat * (value - self.log_likelihood) > threshold
        self.log_likelihood[taken] = value[taken]
        for m in seen:
            self.angles[taken, m], self.responses[m][taken] = proposed[m][taken], responses[m][taken]
            np.copyto(self.t[m], t[m], where=taken)
        for pair in q:
            if q[pair] is not self.q[pair]:
                np.copyto(self.q[pair], q[pair], where=taken)

    def prior_loss(self, proposed: dict[int, Real]) -> Real:
        return np.sum(
            [self.log_prior(m, self.angles[:, m]) - self.log_prior(m, proposed[m]) for m in proposed], axis=0
        )

    def stir(self, heat: float, rng: np.random.Generator) -> None:
        """Metropolis moves: fresh draws from the prior, steps of many sizes, and swaps."""
        count, targets = len(self.angles), self.reduced.scenario.targets
        for m, target in enumerate(targets):
            fresh = rng.random(count) < 0.25
            ordered = np.sort(self.angles[:, m])
            narrow = np.min(ordered[count // 5 :] - ordered[: -(count // 5)]) + 1e-9
            sizes = 2 * narrow * (2 + ordered.std() / narrow) ** rng.uniform(-0.3, 1, count)
            walked = self.angles[:, m] + sizes * rng.standard_normal(count)
            proposed = {m: np.where(fresh, draw(target.prior, rng.random(count)), walked)}
            self.move(
                proposed, heat, np.where(fresh, 0.0, self.prior_loss(proposed)) - rng.exponential(size=count)
            )
        for m, k in combinations(range(len(targets)), 2):
            if rng.random() < 2 / len(targets):
                proposed = {m: self.angles[:, k].copy(), k: self.angles[:, m].copy()}
                threshold = self.prior_loss(proposed) - rng.exponential(size=count)
                if np.mean(threshold < 5) > 0.01:
                    self.move(proposed, heat, threshold)

    def densest(self, rng: np.random.Generator) -> Real:
        """The MAP: the best particle, improved by a shrinking random search."""
        swarm, spread = self, self.angles.std(axis=0)
        for shrink in (*0.6 ** np.arange(1, 14), 0.0):
            density = swarm.log_likelihood + sum(swarm.log_prior(m, a) for m, a in enumerate(swarm.angles.T))
            best = swarm.angles[np.argmax(density)]
            steps = (
                shrink * spread * rng.standard_normal((128, len(best))) * (rng.random((128, len(best))) < 0.5)
            )
            steps[0] = 0.0
            lows, highs = np.array([target.prior.support for target in self.reduced.scenario.targets]).T
            swarm = _Swarm(self.reduced, self.evidence, np.clip(best + steps, lows, highs))
        return best


def sample(
    reduced: Reduced, evidence: Evidence, rng: np.random.Generator, particles: int = PARTICLES
) -> Sample:
    scenario = reduced.scenario
    levels = rng.permuted(np.tile(np.arange(particles), (len(scenario.targets), 1)), axis=1) + 0.5
    angles = np.column_stack(
        [draw(t.prior, u / particles) for t, u in zip(scenario.targets, levels, strict=True)]
    )
    swarm, heat = _Swarm(reduced, evidence, angles), 0.0
    while heat < 1:
        relative = swarm.log_likelihood - swarm.log_likelihood.max()
        rise = _largest_rise(relative, 1 - heat)
        heat = 1.0 if rise == 1 - heat else heat + rise
        total = np.cumsum(np.exp(rise * relative))
        chosen = np.searchsorted(total, (np.arange(particles) + rng.random()) * (total[-1] / particles))
        swarm = _Swarm(reduced, evidence, swarm.angles[np.minimum(chosen, particles - 1)])
        for _ in range(3 if heat < 1 else 6):
            swarm.stir(heat, rng)
    return Sample(reduced, relabel(scenario, swarm.angles), relabel(scenario, swarm.densest(rng)))


def _largest_rise(log_likelihood: Real, most: float) -> float:
    """The step in heat that leaves an effective sample of half the particles."""
    rise = most
    while True:
        weights = np.exp(rise * log_likelihood)
        if weights.sum() ** 2 >= 0.5 * len(weights) * (weights @ weights):
            return rise
        rise *= 0.8
