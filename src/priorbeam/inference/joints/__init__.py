"""The forms of a joint posterior. Nothing outside this package asks which one it has."""

from collections.abc import Sequence

import numpy as np

from priorbeam.inference.joints.base import Joint
from priorbeam.inference.joints.grid import MOST_UNKNOWNS, gridded
from priorbeam.inference.joints.presence import Empty, Hypotheses
from priorbeam.inference.joints.sampler import PARTICLES, sampled
from priorbeam.inference.joints.space import Space, initial_spaces
from priorbeam.inference.likelihood import Evidence

__all__ = ["PARTICLES", "Joint", "Space", "exact", "initial_spaces", "posterior_of"]


def exact(spaces: Sequence[Space]) -> bool:
    """Whether posteriors on these spaces are grids: quick, and carried on to later stages without loss."""
    return all(len(space.unknowns) <= MOST_UNKNOWNS for space in spaces)


def posterior_of(spaces: Sequence[Space], evidence: Evidence, particles: int, seed: int) -> Joint:
    """There is a space for each set of targets that may be the ones present."""

    def on(space: Space) -> Joint:
        if not space.unknowns:
            return Empty(space, float(evidence.log_likelihood([], [], {}, [])))
        if exact([space]):
            return gridded(space, evidence)
        return sampled(space, evidence, np.random.default_rng(seed), particles)

    return on(spaces[0]) if len(spaces) == 1 else Hypotheses([on(space) for space in spaces])
