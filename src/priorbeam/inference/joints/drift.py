"""An angle's random walk between stages."""

import numpy as np

from priorbeam._types import Real
from priorbeam.inference.joints.space import CELLS_PER_BEAM
from priorbeam.model.priors import Histogram, Uniform, distinct, normal_shares
from priorbeam.model.scenario import Scenario

LOST = 1e-7
"""The chance, in each stage, that the target is anywhere in view. It is found again after a long fade."""
_FAINT = 1e-9


def everywhere(scenario: Scenario) -> Uniform:
    return Uniform(*scenario.view, 0.0)


def folded(scenario: Scenario, angles: Real) -> Real:
    """Into the field of view: round a circle, or else reflected at its ends."""
    low, high = scenario.view
    if scenario.circular:
        return (angles - low) % 360 + low
    return high - np.abs((angles - low) % (2 * (high - low)) - (high - low))


def spreading(scenario: Scenario, marginal: Histogram, spread: float) -> tuple[Real, Real]:
    """New cell edges over the whole view, and the share of each old cell's mass in each new one."""
    (low, high), old = scenario.view, folded(scenario, marginal.centres)
    step = scenario.beamwidth / CELLS_PER_BEAM
    coarse = np.linspace(low, high, int(np.ceil((high - low) / step)) + 1)
    # Cells are fine where the peak can go, on the scale of the peak as it will then be.
    marginal = marginal.on_circle(360.0, low) if scenario.circular else marginal
    heavy = marginal.mass / marginal.widths > _FAINT**0.5 * np.max(marginal.mass / marginal.widths)
    width = np.hypot(spread, np.diff(marginal.quantile(np.array([0.25, 0.75])))[0] / 1.35)
    reach = marginal.centres[heavy][[0, -1]] + [-6 * spread, 6 * spread]
    reach, edges = reach if scenario.circular else np.clip(reach, low, high), coarse
    if width / 2.5 < step:
        fine = np.linspace(reach[0], reach[1], min(int(np.ceil(np.ptp(reach) / (width / 2.5))), 600) + 2)
        outside = np.abs(scenario.separation(coarse, reach.mean())) > np.ptp(reach) / 2 + step / 4
        edges = distinct(np.concatenate([[low, high], coarse[outside], folded(scenario, fine)]))
    images = [old - 360, old + 360] if scenario.circular else [2 * low - old, 2 * high - old]
    shares = sum(normal_shares(edges, source, spread) for source in (old, *images))
    return edges, (1 - LOST) * shares + LOST * (np.diff(edges) / (high - low))[:, None]


def spread_out(scenario: Scenario, marginal: Histogram, spread: float) -> Histogram:
    """The marginal after a normal step of `spread` degrees. On a circle, it is cut opposite its mean."""
    if not spread:
        return marginal
    edges, shares = spreading(scenario, marginal, spread)
    mass = shares @ marginal.mass
    spread_marginal = Histogram(edges, mass / mass.sum())
    return spread_marginal.on_circle(360.0, scenario.view[0]) if scenario.circular else spread_marginal
