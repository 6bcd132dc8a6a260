"""The joint posterior of any number of unknowns, by sequential Monte Carlo.

Particles start from the prior, and the likelihood is brought in as fast as their weights allow. Each move
changes one target or swaps two, so the cost grows as a power of the number of targets. Where a response
turns faster than a beam, the start has extra particles in every cell that resolves it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from priorbeam._types import Real
from priorbeam.inference.joints import drift
from priorbeam.inference.joints.base import Joint
from priorbeam.inference.joints.resolution import resolving_edges
from priorbeam.inference.joints.space import Space, Unknown
from priorbeam.inference.likelihood import Evidence
from priorbeam.model.priors import Histogram, Prior, draw

PARTICLES = 3000
_MOST_CELLS = 3000
_PER_CELL = 4


@dataclass(frozen=True, eq=False)
class Sample(Joint):
    space: Space
    values: Real
    """(particles, unknowns), equally weighted."""
    best: Real
    log_mean: float

    @property
    def log_evidence(self) -> float:
        return self.log_mean + self.space.log_odds

    @property
    def peak(self) -> dict[Unknown, float]:
        return dict(zip(self.space.unknowns, self.best.tolist(), strict=True))

    @cached_property
    def marginals(self) -> dict[Unknown, Histogram]:
        """Each is smoothed on the scale of its narrowest peak."""
        from scipy.ndimage import gaussian_filter1d

        found = {}
        for values, (unknown, prior) in zip(
            np.sort(self.values, axis=0).T, self.space.priors.items(), strict=True
        ):
            quarter = len(values) // 4
            scale = max(min(values.std(), np.min(values[quarter:] - values[:-quarter]) / 0.6), 1e-10)
            low, high = np.clip(values[[0, -1]] + [-scale, scale], *prior.support)
            count = int(np.clip((high - low) / min(scale / 8, self.space.step(unknown)), 16, 20_000))
            counts, edges = np.histogram(values, count, (low, high))
            mass = gaussian_filter1d(counts / len(values), max(0.25 * scale / (edges[1] - edges[0]), 0.1))
            found[unknown] = Histogram(edges, mass / mass.sum())
        return found

    def table(self, first: Unknown, second: Unknown) -> tuple[Real, Real, Real]:
        from scipy.ndimage import gaussian_filter

        pair = self.values[:, [self.space.unknowns.index(unknown) for unknown in (first, second)]]
        spans = [self.marginals[unknown].support for unknown in (first, second)]
        counts, rows, columns = np.histogram2d(pair[:, 0], pair[:, 1], 120, spans)
        return rows, columns, gaussian_filter(counts, 3.0) / len(pair)

    def points(self) -> tuple[Real, Real]:
        return self.values, np.full(len(self.values), 1 / len(self.values))

    def carried(self) -> tuple[Space, ...]:
        """Only the marginals are kept."""
        scenario = self.space.scenario
        priors: dict[Unknown, Prior] = {
            u: drift.spread_out(scenario, each, scenario.targets[u.target].drift_deg * (not u.doppler))
            for u, each in self.marginals.items()
        }
        return (replace(self.space, priors=priors, log_odds=self.log_evidence, ordered=False),)


class _Start:
    """Where one unknown's particles begin: its prior, mixed with equal mass in the cells that were split."""

    def __init__(self, space: Space, evidence: Evidence, unknown: Unknown) -> None:
        self.prior, plain = space.priors[unknown], space.first_edges(unknown)
        edges = resolving_edges(space, evidence, unknown, plain, _MOST_CELLS)
        split = ~(np.isin(edges[1:], plain) & np.isin(edges[:-1], plain))
        self.cells, self._edges = len(edges) - 1, edges
        self._lows, self._widths = edges[:-1][split], np.diff(edges)[split]
        self._share = min(split.mean(), 0.5)
        self._heights = split / np.diff(edges) * (self._share / max(split.sum(), 1))

    def draw(self, levels: Real) -> Real:
        values = draw(self.prior, np.maximum(levels - self._share, 0.0) / (1 - self._share))
        extra = levels < self._share
        if extra.any():
            along, cell = np.modf(levels[extra] / self._share * len(self._lows))
            values[extra] = self._lows[cell.astype(int)] + along * self._widths[cell.astype(int)]
        return values

    def logs(self, values: Real) -> Real:
        """The log densities of the start and of the prior, (2, values)."""
        prior = start = self.prior.density(values)
        if self._share:
            cell = np.clip(np.searchsorted(self._edges, values) - 1, 0, self.cells - 1)
            start = (1 - self._share) * prior + self._heights[cell] * (prior > 0)
        both = np.array([start, prior])
        return np.log(both, out=np.full(both.shape, -1e100), where=both > 0)


class _Swarm:
    """Particles, with the terms of the likelihood that a move leaves unchanged.

    At heat β they follow start^(1 − β) · (prior · likelihood)^β.
    """

    def __init__(self, space: Space, evidence: Evidence, starts: list[_Start], values: Real) -> None:
        self.space, self.evidence, self.starts, self.values = space, evidence, starts, values
        self.columns = list(space.columns.values())
        seen = [evidence.seen(m, values[:, own]) for m, own in space.columns.items()]
        self.responses = [each.response for each in seen]
        self.t, self.q, self.leaks = evidence.terms(seen)
        self.log_likelihood = evidence.log_likelihood(space.present, self.t, self.q, self.leaks)
        self.logs = np.array([start.logs(column) for start, column in zip(starts, values.T, strict=True)])
        """(unknowns, start or prior, particles)."""

    def at(self, values: Real) -> "_Swarm":
        return _Swarm(self.space, self.evidence, self.starts, values)

    @property
    def log_weight(self) -> Real:
        start, prior = self.logs.sum(axis=0)
        return np.where(prior > -1e99, self.log_likelihood + prior - start, -1e100)

    def move(
        self, proposed: dict[int, Real], heat: float, rng: np.random.Generator, fresh: Real | bool = False
    ) -> None:
        """A Metropolis step for some targets, by their order. `fresh` proposals were drawn from the start."""
        values, logs = self.values.copy(), self.logs.copy()
        for m, own in proposed.items():
            for k, column in zip(range(self.columns[m].start, self.columns[m].stop), own.T, strict=True):
                values[:, k], logs[k] = (
                    np.clip(column, *self.starts[k].prior.support),
                    self.starts[k].logs(column),
                )
        start, prior = (logs - self.logs).sum(axis=0)
        slack = heat * prior + (1 - heat - fresh) * start + rng.exponential(size=len(values))
        slack[prior < -1e99] = -np.inf
        if np.mean(slack > -5) < 0.01:
            return
        seen = {m: self.evidence.seen(self.space.present[m], values[:, self.columns[m]]) for m in proposed}
        responses, t, q, leaks = list(self.responses), list(self.t), dict(self.q), list(self.leaks)
        for m, each in seen.items():
            responses[m], t[m], leaks[m] = each.response, each.echo, each.leak
        for m, each in seen.items():
            for k, response in enumerate(responses):
                coupling = each.against(response)
                q[min(m, k), max(m, k)] = coupling if m <= k else coupling.conj()
        value = self.evidence.log_likelihood(self.space.present, t, q, leaks)
        taken = np.flatnonzero(heat * (value - self.log_likelihood) + slack > 0)
        self.log_likelihood[taken], self.values[taken] = value[taken], values[taken]
        self.logs[..., taken] = logs[..., taken]
        olds = *self.responses, *self.t, *self.q.values(), *self.leaks
        for old, new in zip(olds, (*responses, *t, *q.values(), *leaks), strict=True):
            if old is not new and old is not None and new is not None:
                old[:, taken] = new[:, taken]

    def stir(self, heat: float, rng: np.random.Generator) -> None:
        """Fresh draws from the start, steps of many sizes, and swaps."""
        count = len(self.values)
        for m, own in enumerate(self.columns):
            fresh, ordered = rng.random(count) < 0.25, np.sort(self.values[:, own], axis=0)
            narrow = np.min(ordered[count // 5 :] - ordered[: -(count // 5)], axis=0) + 1e-11
            sizes = 2 * narrow * (2 + ordered.std(axis=0) / narrow) ** rng.uniform(-0.3, 1, (count, 1))
            walked = self.values[:, own] + sizes * rng.standard_normal(ordered.shape) / len(narrow)
            drawn = np.column_stack([start.draw(rng.random(count)) for start in self.starts[own]])
            self.move({m: np.where(fresh[:, None], drawn, walked)}, heat, rng, fresh)
        if self.evidence.nuisance or len(self.starts) > len(self.columns):
            # Errors and Doppler tie unknowns together, and differences of particles lie along those ridges.
            steps = (self.values[rng.permutation(count)] - self.values[rng.permutation(count)]) * rng.random(
                (count, 1)
            )
            self.move({m: (self.values + steps)[:, own] for m, own in enumerate(self.columns)}, heat, rng)
        for m, k in combinations(range(len(self.columns)), 2):
            first, second = (self.values[:, self.columns[each]] for each in (m, k))
            if rng.random() < 2 / len(self.columns) and first.shape == second.shape:
                self.move({m: second, k: first}, heat, rng)

    def densest(self, rng: np.random.Generator) -> Real:
        """The MAP: the best particle, improved by a shrinking random search."""
        swarm, spread = self, self.values.std(axis=0)
        lows, highs = np.array([start.prior.support for start in self.starts]).T
        for shrink in (*0.6 ** np.arange(1, 14), 0.0):
            best = swarm.values[np.argmax(swarm.log_likelihood + swarm.logs[:, 1].sum(axis=0))]
            steps = (
                shrink * spread * rng.standard_normal((128, len(best))) * (rng.random((128, len(best))) < 0.5)
            )
            steps[0] = 0.0
            swarm = self.at(np.clip(best + steps, lows, highs))
        return best


def sampled(space: Space, evidence: Evidence, rng: np.random.Generator, particles: int = PARTICLES) -> Sample:
    starts = [_Start(space, evidence, unknown) for unknown in space.unknowns]
    particles = max(particles, _PER_CELL * min(max(start.cells for start in starts), _MOST_CELLS))
    levels = (rng.permuted(np.tile(np.arange(particles), (len(starts), 1)), axis=1) + 0.5) / particles
    values = np.column_stack([start.draw(own) for start, own in zip(starts, levels, strict=True)])
    swarm, heat, log_mean = _Swarm(space, evidence, starts, values), 0.0, 0.0
    while heat < 1:
        logs = swarm.log_weight
        rise = _largest_rise(logs - logs.max(), 1 - heat)
        heat = 1.0 if rise == 1 - heat else heat + rise
        total = np.cumsum(np.exp(rise * (logs - logs.max())))
        log_mean += rise * logs.max() + np.log(total[-1] / particles)
        chosen = np.searchsorted(total, (np.arange(particles) + rng.random()) * (total[-1] / particles))
        swarm = swarm.at(swarm.values[np.minimum(chosen, particles - 1)])
        for _ in range(3 if heat < 1 else 6):
            swarm.stir(heat, rng)
    best = space.relabelled(swarm.densest(rng)[None])[0]
    return Sample(space, space.relabelled(swarm.values), best, float(log_mean))


def _largest_rise(log_weights: Real, most: float) -> float:
    """The step in heat that leaves an effective sample of half the particles that are in the prior."""
    rise, inside = most, log_weights[log_weights > -1e99]
    while True:
        weights = np.exp(rise * inside)
        if weights.sum() ** 2 >= 0.5 * len(weights) * (weights @ weights):
            return rise
        rise *= 0.8
