"""Targets that nothing tells apart, having one prior and one SNR, are labelled in ascending angle."""

import numpy as np

from priorbeam._types import Real
from priorbeam.model.scenario import Scenario


def twins(scenario: Scenario) -> list[list[int]]:
    groups: dict[object, list[int]] = {}
    for m, target in enumerate(scenario.targets):
        groups.setdefault((target.prior, target.snr_db), []).append(m)
    return [group for group in groups.values() if len(group) > 1]


def relabel(scenario: Scenario, angles: Real) -> Real:
    """Sort each group of twins along the last axis."""
    angles = angles.copy()
    for group in twins(scenario):
        angles[..., group] = np.sort(angles[..., group], axis=-1)
    return angles
