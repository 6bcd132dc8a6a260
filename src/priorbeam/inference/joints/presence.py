"""Targets that may not exist: a posterior for each set that may be present, weighed by its evidence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from priorbeam._types import Real
from priorbeam.inference.joints.base import Joint
from priorbeam.inference.joints.space import Space, Unknown
from priorbeam.model.priors import Histogram, distinct


@dataclass(frozen=True, eq=False)
class Empty(Joint):
    """No target at all."""

    space: Space
    log_likelihood: float

    @property
    def log_evidence(self) -> float:
        return self.log_likelihood + self.space.log_odds

    @property
    def marginals(self) -> dict[Unknown, Histogram]:
        return {}

    @property
    def peak(self) -> dict[Unknown, float]:
        return {}

    def table(self, first: Unknown, second: Unknown) -> tuple[Real, Real, Real]:
        raise KeyError(first)

    def points(self) -> tuple[Real, Real]:
        return np.zeros((1, 0)), np.ones(1)

    def carried(self) -> tuple[Space, ...]:
        return (replace(self.space, log_odds=self.log_evidence),)


class Hypotheses(Joint):
    """The first of `parts` has every target."""

    def __init__(self, parts: Sequence[Joint]) -> None:
        self._parts, self.space = parts, parts[0].space
        self._logs = np.array([part.log_evidence for part in parts])

    def _with(self, *unknowns: Unknown) -> tuple[list[Joint], Real]:
        """The parts that have these unknowns, and their probabilities given that."""
        chosen = [k for k, part in enumerate(self._parts) if set(unknowns) <= part.space.priors.keys()]
        logs = self._logs[chosen]
        return [self._parts[k] for k in chosen], np.exp(logs - np.logaddexp.reduce(logs))

    def _likeliest(self, *unknowns: Unknown) -> Joint:
        parts, weights = self._with(*unknowns)
        return parts[weights.argmax()]

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self._logs))

    def presence(self, target: int) -> float:
        has = [target in part.space.present for part in self._parts]
        return min(float(np.exp(np.logaddexp.reduce(self._logs[has]) - self.log_evidence)), 1.0)

    @cached_property
    def marginals(self) -> dict[Unknown, Histogram]:
        found = {}
        for unknown in self.space.unknowns:
            kept = [
                (part.marginals[unknown], w)
                for part, w in zip(*self._with(unknown), strict=True)
                if w > 1e-12
            ]
            edges = distinct(np.concatenate([each.corners for each, _ in kept]))
            mass = np.sum([weight * each.mass_in(edges) for each, weight in kept], axis=0)
            found[unknown] = Histogram(edges, mass / mass.sum())
        return found

    @cached_property
    def peak(self) -> dict[Unknown, float]:
        return {unknown: self._likeliest(unknown).peak[unknown] for unknown in self.space.unknowns}

    @property
    def likeliest(self) -> Joint:
        return self._likeliest()

    def table(self, first: Unknown, second: Unknown) -> tuple[Real, Real, Real]:
        return self._likeliest(first, second).table(first, second)

    def points(self) -> tuple[Real, Real]:
        return self._parts[0].points()

    def carried(self) -> tuple[Space, ...]:
        spaces = [space for part in self._parts for space in part.carried()]
        return tuple(replace(space, log_odds=space.log_odds - self.log_evidence) for space in spaces)
