"""The shift of a target's angle by channel errors, which the target's own echoes cannot show.

A ramp of phase across an array looks just like another angle. When a target is strong, the joint posterior
of its angle and the errors is therefore a long thin ridge, and a likelihood that is linear in the errors
would cut that ridge short. So the likelihood is taken over the *apparent* angle θ′, which the echoes fix
whatever the errors are, and the normal bias θ − θ′ is added here. A Doppler is treated alike.
"""

from dataclasses import dataclass, replace

import numpy as np

from priorbeam._types import Index, Real
from priorbeam.inference.joints.space import Space, Unknown, centres
from priorbeam.model.imperfections import uniform_floor_deg
from priorbeam.model.priors import Histogram, Prior, distinct, normal_shares

_CELLS = 300
_UNLIKELY = 1e-4
"""Levels of the errors that are less probable than this are left out."""


@dataclass(frozen=True, eq=False)
class PointingBias:
    """A mixture of normal distributions, in radians of rms phase, for the unknowns at their fitted values.

    Identical targets may swap their labels, so each value takes the bias of the nearest fitted value.
    """

    space: Space
    unknowns: list[Unknown]
    values: Real
    weights: Real
    """The probability of each level of the errors."""
    means: Real
    """(levels, unknowns)."""
    covariances: Real
    """(levels, unknowns, unknowns). An unknown that the likelihood already covers has zeros."""

    def with_whole_floor(self) -> "PointingBias":
        """With every angle's variance at least what the errors' prior gives it.

        Stages that each fit the errors anew average away a bias that they really all share.
        """
        scenario, angles = self.space.scenario, np.array([not each.doppler for each in self.unknowns], bool)
        rates = self.space.phase_rate(Unknown(0), self.values)
        floors = [
            uniform_floor_deg(scenario.manifolds, x, self.values) for x in scenario.imperfections.levels[0]
        ]
        lacking = np.sqrt(np.maximum((np.array(floors) * rates * angles) ** 2 - self._variances, 0.0))
        return replace(self, covariances=self.covariances + lacking[:, :, None] * lacking[:, None])

    @property
    def _variances(self) -> Real:
        return np.maximum(np.einsum("lii->li", self.covariances), 0.0)

    def _nearest(self, unknown: Unknown, values: Real) -> Index:
        apart = np.abs(self.space.separation(unknown, values[:, None], self.values))
        return np.where([each.doppler == unknown.doppler for each in self.unknowns], apart, np.inf).argmin(
            axis=1
        )

    def affects(self, unknown: Unknown, apparent: Histogram) -> bool:
        if not any(each.doppler == unknown.doppler for each in self.unknowns):
            return False
        return bool(
            apparent.mass @ (self._variances.max(axis=0) > 0)[self._nearest(unknown, apparent.centres)] > 0.01
        )

    def mean_at(self, unknown: Unknown, value: float) -> float:
        """The mean bias of one apparent value, in its own unit."""
        at = np.array([value])
        return float(
            self.weights
            @ self.means[:, self._nearest(unknown, at)[0]]
            / self.space.phase_rate(unknown, at)[0]
        )

    def marginal(self, unknown: Unknown, apparent: Histogram, prior: Prior) -> Histogram:
        """The true value's marginal. Each apparent cell's mass is spread by the bias, times the prior."""
        halves = np.sort(np.append(apparent.corners, apparent.centres))
        apparent = Histogram(halves, apparent.mass_in(halves))
        heavy, period = apparent.mass > 1e-9, self.space.period(unknown)
        sources, (low, high) = apparent.centres[heavy], prior.support
        closed = period is not None and abs(high - low - period) < 1e-6
        sources = (sources - low) % (high - low) + low if closed else sources
        place, rates = self._nearest(unknown, sources), self.space.phase_rate(unknown, sources)
        levels = np.flatnonzero(self.weights > _UNLIKELY)
        # A bias much narrower than the cells about the peak would leave ripples in the density.
        density = apparent.mass / apparent.widths
        blur = 0.7 * np.maximum(apparent.widths[heavy], apparent.widths[density > 0.1 * density.max()].max())
        deviations = np.maximum(np.sqrt(self._variances[levels][:, place]), blur * rates)
        means = self.means[levels][:, place]

        edges = _edges(prior, closed, sources + means / rates, deviations / rates, apparent.mass[heavy])
        widths = np.diff(edges)
        phases = np.concatenate([[0.0], np.cumsum(widths * self.space.phase_rate(unknown, centres(edges)))])
        before, mass = np.diff(prior.cdf(edges)) / np.maximum(np.diff(phases), 1e-300), np.zeros(len(widths))
        for weight, mean, deviation in zip(self.weights[levels], means, deviations, strict=True):
            middle = np.interp(sources, edges, phases) + mean
            images = [middle - phases[-1], middle, middle + phases[-1]] if closed else [middle]
            shares = (sum(normal_shares(phases, each, deviation) for each in images) + 1e-250) * before[
                :, None
            ]
            mass += weight * shares @ (apparent.mass[heavy] / shares.sum(axis=0))
        return Histogram(edges, mass / mass.sum())

    def added_to(self, unknowns: list[Unknown], points: Real, rng: np.random.Generator) -> Real:
        """Apparent points (count, unknowns), each moved by a draw of the bias."""
        powers, directions = np.linalg.eigh(self.covariances)
        roots, draws = directions * np.sqrt(np.maximum(powers, 0.0))[:, None], []
        for count, mean, root in zip(
            rng.multinomial(len(points), self.weights), self.means, roots, strict=True
        ):
            draws.append(mean + rng.standard_normal((count, len(mean))) @ root.T)
        biases, moved = rng.permutation(np.concatenate(draws)), points.copy()
        for values, unknown in zip(moved.T, unknowns, strict=True):
            if any(each.doppler == unknown.doppler for each in self.unknowns):
                nodes = np.linspace(values.min(), values.max(), _CELLS)
                rates = np.interp(values, nodes, self.space.phase_rate(unknown, nodes))
                values += biases[np.arange(len(values)), self._nearest(unknown, values)] / rates
        return moved


def _edges(prior: Prior, closed: bool, means: Real, deviations: Real, mass: Real) -> Real:
    """Cells over the prior that resolve a mixture of normal peaks, (levels, peaks), at each level."""
    (low, high), found = prior.support, [prior.corners[:100]]
    for middle, deviation in zip(means if closed else np.clip(means, low, high), deviations, strict=True):
        # A cell is an eighth of the peaks' deviation, rounded to a power of 2 so that neighbours share cells.
        steps = 2 ** np.round(np.log2(deviation / 8))[mass > 1e-5, None]
        steps = np.maximum(steps, 2 ** np.floor(np.log2(np.median(steps))))
        found.append(((np.round(middle[mass > 1e-5, None] / steps) + np.arange(-48, 49)) * steps).ravel())
    near = np.concatenate(found)
    near = (near - low) % (high - low) + low if closed else np.clip(near, low, high)
    near = distinct(near)
    return distinct(np.concatenate([near[:: len(near) // (3 * _CELLS) + 1], np.linspace(low, high, _CELLS)]))
