"""The shift of every angle by a ramp in the channels' phase errors, which no echo can show.

A model that is linear in the errors takes such a ramp to dim a target. Over many draws of its gain, that
would pin the angle. So with several snapshots the ramp is left out of the errors, the angles found are the
apparent ones, and the shift is put back here.
"""

import numpy as np

from priorbeam._types import Real
from priorbeam.model.imperfections import floor_deg
from priorbeam.model.priors import Histogram, Prior
from priorbeam.model.scenario import Scenario

_CELLS, _FINE_CELLS = 400, 300


def shifted(scenario: Scenario, apparent: Histogram, prior: Prior, levels: Real, weights: Real) -> Histogram:
    """The marginal of the true angle, for errors at each of some `levels` with these probabilities."""
    kept = weights > 1e-4
    levels, weights = levels[kept], weights[kept]
    middle = apparent.quantile(np.array([0.5]))
    floors = [float(floor_deg(scenario.manifolds, level, middle)[0]) for level in levels]
    bulk = apparent.quantile(np.linspace(0, 1, _FINE_CELLS).clip(1e-7, 1 - 1e-7))
    near = [middle + floor * np.linspace(-6, 6, 81) for floor in floors]
    edges = np.concatenate([np.linspace(*prior.support, _CELLS), prior.corners[:100], bulk, *near])
    edges = np.unique(np.clip(edges, *prior.support))
    edges = edges[np.diff(edges, prepend=-np.inf) > 1e-9]
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    seen, before = np.diff(apparent.cdf(edges)), np.diff(prior.cdf(edges))
    sources = np.flatnonzero(seen > 1e-9)
    mass = np.zeros(len(centres))
    for level, weight, floor in zip(levels, weights, floors, strict=True):
        if floor < 0.05 * apparent.moments[1]:
            mass += weight * seen
            continue
        # The shift is normal in a coordinate that counts the floor at each angle as 1.
        steps = widths / np.maximum(floor_deg(scenario.manifolds, level, centres), 1e-9)
        place = np.cumsum(steps) - steps / 2
        apart = np.abs(place[:, None] - place[sources]).astype(np.float32)
        apart = np.minimum(apart, float(steps.sum()) - apart) if np.ptp(edges) >= 360 - 1e-6 else apart
        reach = np.exp(-0.5 * np.minimum(apart, 12.0) ** 2).astype(float)
        mass += weight * before * (reach @ (seen[sources] / (before @ reach)))
    return Histogram(edges, mass / mass.sum())
