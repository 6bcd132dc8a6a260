"""The forms of a joint posterior. Nothing outside this package asks which one it has."""

from collections.abc import Sequence

import numpy as np

from priorbeam.inference.joints.base import Joint
from priorbeam.inference.joints.grid import MOST_UNKNOWNS, gridded
from priorbeam.inference.joints.presence import Empty, Hypotheses
from priorbeam.inference.joints.sampler import PARTICLES, sampled
from priorbeam.inference.joints.space import Space, Unknown, initial_spaces
from priorbeam.inference.likelihood import Evidence

__all__ = ["PARTICLES", "Joint", "Space", "exact", "initial_spaces", "posterior_of"]


def exact(spaces: Sequence[Space]) -> bool:
    """Whether posteriors on these spaces are grids: quick, and carried on to later stages without loss."""
    return all(len(space.unknowns) <= MOST_UNKNOWNS for space in spaces)


def posterior_of(spaces: Sequence[Space], evidence: Evidence, particles: int, seed: int) -> Joint:
    """There is a space for each set of targets that may be the ones present."""

    def solved(space: Space) -> Joint:
        if not space.unknowns:
            return Empty(space, float(evidence.log_likelihood([], [], {}, [])))
        if exact([space]):
            return gridded(space, evidence)
        return sampled(space, evidence, np.random.default_rng(seed), particles)

    def on(space: Space) -> Joint:
        joint = solved(space)
        cuts = _better_cuts(joint)
        return solved(space.cut_at(cuts)) if cuts else joint

    return on(spaces[0]) if len(spaces) == 1 else Hypotheses([on(space) for space in spaces])


def _better_cuts(joint: Joint) -> dict[Unknown, float]:
    """Twins on a circle are numbered from where it is cut, so one that lies near the cut would be split
    between the first number and the last. The circle is then cut in the widest gap between them."""
    space = joint.space
    cuts: dict[Unknown, float] = {}
    for group in space.twins if space.carried is None else ():
        unknowns = [Unknown(m) for m in group]
        if not space.is_whole_circle(unknowns[0]):
            continue
        cut, angles = space.priors[unknowns[0]].support[0], np.sort([joint.peak[u] for u in unknowns])
        if np.abs(space.separation(unknowns[0], angles, cut)).min() < space.scenario.beamwidth / 2:
            gaps = np.diff(angles, append=angles[0] + 360)
            cuts |= dict.fromkeys(unknowns, float(angles[gaps.argmax()] + gaps.max() / 2))
    return cuts
