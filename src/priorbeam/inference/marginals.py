"""The marginals that are reported, with the bias of channel errors added.

A marginal on a full circle is opened away from its mass, so that no peak is split at the seam.
"""

from functools import cached_property

import numpy as np

from priorbeam._types import Real
from priorbeam.inference.joints import Joint
from priorbeam.inference.joints.drift import everywhere
from priorbeam.inference.joints.space import Unknown, centres
from priorbeam.inference.pointing_bias import PointingBias
from priorbeam.model.priors import Histogram, Prior, Uniform
from priorbeam.model.scenario import NARROWEST_DOPPLER

_DRAWS, _DRAWN_CELLS = 200_000, 600
_FITTINGS = 200


class Marginals:
    """Each unknown's marginal, conditional on its target existing. All reported figures come from these."""

    def __init__(self, joint: Joint, bias: PointingBias | None, stages: int) -> None:
        self._joint, self._space, self._stages = joint, joint.space, stages
        drifted = self._space.scenario.drifting and stages > 1
        self._bias = bias.with_whole_floor() if bias and drifted else bias

    def __contains__(self, unknown: Unknown) -> bool:
        return unknown in self._histograms

    def __getitem__(self, unknown: Unknown) -> Histogram:
        return self._histograms[unknown]

    def prior(self, unknown: Unknown) -> Prior:
        """The prior as the scenario states it, which a target that has drifted may have left."""
        scenario = self._space.scenario
        if unknown.doppler:
            return Uniform(*scenario.dopplers[unknown.target] or (0.0, 0.0), 0.0)
        target = scenario.targets[unknown.target]
        return everywhere(scenario) if target.drift_deg and self._stages > 1 else target.prior

    def _bias_of(self, unknown: Unknown) -> PointingBias | None:
        apparent = self._joint.marginals.get(unknown)
        return self._bias if self._bias and apparent and self._bias.affects(unknown, apparent) else None

    @cached_property
    def _histograms(self) -> dict[Unknown, Histogram]:
        found = {}
        for unknown, marginal in self._joint.marginals.items():
            prior = self.prior(unknown)
            if bias := self._bias_of(unknown):
                marginal = bias.marginal(unknown, marginal, prior)
            if period := self._space.period(unknown):
                marginal = marginal.on_circle(period, (sum(prior.support) - period) / 2)
            found[unknown] = marginal
        for m, span in enumerate(self._space.scenario.dopplers[: len(self._space.scenario.targets)]):
            if span and Unknown(m, True) not in found:
                edges = span[0] + NARROWEST_DOPPLER * np.array([-0.5, 0.0, 0.5])
                found[Unknown(m, True)] = Histogram(edges, np.full(2, 0.5))
        return found

    def within(self, unknown: Unknown, values: Real | float) -> Real:
        """Values of an unknown that wraps, moved by whole periods to where its marginal lies."""
        return self._space.near(unknown, values, sum(self[unknown].support) / 2)

    def peak(self, unknown: Unknown) -> float:
        """The unknown's value at the joint MAP."""
        value = self._joint.peak[unknown]
        if bias := self._bias_of(unknown):
            value += bias.mean_at(unknown, value)
        return float(np.clip(self.within(unknown, value), *self[unknown].support))

    def beyond(self, unknown: Unknown, edges: Real) -> Real:
        """For a lower and an upper edge, whether the echoes put the unknown past it."""
        apparent = self._joint.marginals[unknown]
        if bias := self._bias_of(unknown):
            # The bias alone often reaches past an edge, so only a distance of three deviations counts.
            low, high = apparent.support
            unbounded = bias.marginal(
                unknown,
                apparent,
                Uniform(min(low, edges[0]) - np.ptp(edges), max(high, edges[1]) + np.ptp(edges), 0.0),
            )
            return np.abs(unbounded.cdf(edges) - [0, 1]) > 0.998
        return np.abs(apparent.cdf(edges) - [0, 1]) > 0.5

    def density(self, first: Unknown, second: Unknown) -> tuple[Real, Real, Real]:
        """Values of two unknowns, and a joint density (first, second) that has their reported marginals.

        Their dependence is the posterior's, given that both exist. Iterative proportional fitting then
        brings the rows and the columns to the marginals.
        """
        pair = [first, second]
        if second not in self._joint.marginals:  # a known Doppler
            edges, table = [self[each].corners for each in pair], np.zeros((1, 1))
        elif bias := self._bias_of(first) or self._bias_of(second):
            edges, table = self._drawn(pair, bias)
        else:
            *own, table = self._joint.table(first, second)
            edges = [_thinned(self[each].corners, len(axis)) for each, axis in zip(pair, own, strict=True)]
            left, right = map(self._overlaps, pair, edges, own)
            table = left @ table @ right.T
        rows, columns = (
            np.maximum(self[each].mass_in(axis), 0.0) for each, axis in zip(pair, edges, strict=True)
        )
        table = table + 1e-9 * np.outer(rows, columns)
        a, b = np.ones(len(rows)), np.ones(len(columns))
        for _ in range(_FITTINGS):
            a = rows / (table @ b + 1e-300)
            b = columns / (a @ table + 1e-300)
        return centres(edges[0]), centres(edges[1]), a[:, None] * table * b / np.outer(*map(np.diff, edges))

    def _overlaps(self, unknown: Unknown, edges: Real, old: Real) -> Real:
        """The share of each old cell that lies in each new one, (new, old)."""
        starts = self.within(unknown, centres(old)) - np.diff(old) / 2
        return np.diff(np.clip((edges[:, None] - starts) / np.diff(old), 0, 1), axis=0)

    def _drawn(self, pair: list[Unknown], bias: PointingBias) -> tuple[list[Real], Real]:
        """A smoothed histogram of draws from the apparent posterior, each with a draw of the bias."""
        from scipy.ndimage import gaussian_filter

        (*own, table), rng = self._joint.table(*pair), np.random.default_rng(0)
        chosen = np.searchsorted(np.cumsum(table), (np.arange(_DRAWS) + 0.5) / _DRAWS * table.sum())
        cells = np.unravel_index(chosen, table.shape)
        points = [axis[k] + np.diff(axis)[k] * rng.random(_DRAWS) for axis, k in zip(own, cells, strict=True)]
        moved = bias.added_to(pair, np.column_stack(points), rng)
        edges = [_thinned(self[each].corners, _DRAWN_CELLS) for each in pair]
        counts = np.histogramdd(np.column_stack(list(map(self.within, pair, moved.T))), edges)[0]
        areas = np.outer(*map(np.diff, edges))
        return edges, gaussian_filter(counts, 1.5) / gaussian_filter(areas, 1.5) * areas / _DRAWS


def _thinned(edges: Real, count: int) -> Real:
    """Both ends, and so many of the others that about `count` are left."""
    return np.append(edges[: -1 : max(round(len(edges) / count), 1)], edges[-1])
