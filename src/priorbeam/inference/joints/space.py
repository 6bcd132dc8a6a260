"""The unknowns of a posterior, and what was known of them before its evidence."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from math import comb
from typing import Any, NamedTuple

import numpy as np

from priorbeam._types import Real
from priorbeam.model.imperfections import phase_rate
from priorbeam.model.priors import Prior, Uniform
from priorbeam.model.scenario import Scenario, unknown_dopplers

CELLS_PER_BEAM = 6


class Unknown(NamedTuple):
    target: int
    doppler: bool = False


class Carried(NamedTuple):
    """The log of a factor on the prior, in the middle of some cells: what earlier stages said."""

    edges: Sequence[Real]
    log_factor: Real


@dataclass(frozen=True, eq=False)
class Space:
    """For one set of targets that are present."""

    scenario: Scenario
    priors: dict[Unknown, Prior]
    symbols: int
    """The length of the longest sequence so far, which sets the resolution in Doppler."""
    log_odds: float = 0.0
    """Of this set against the others."""
    carried: Carried | None = None
    ordered: bool = True
    """Whether twins are labelled in ascending angle, and not by something that tells them apart."""
    cache: dict[object, Real] = field(default_factory=dict, init=False)

    @cached_property
    def unknowns(self) -> list[Unknown]:
        return list(self.priors)

    @cached_property
    def present(self) -> list[int]:
        return [unknown.target for unknown in self.unknowns if not unknown.doppler]

    @cached_property
    def columns(self) -> dict[int, slice]:
        """Where each target's unknowns are among all."""
        starts = [k for k, unknown in enumerate(self.unknowns) if not unknown.doppler] + [len(self.unknowns)]
        return {m: slice(starts[k], starts[k + 1]) for k, m in enumerate(self.present)}

    @cached_property
    def twins(self) -> list[list[int]]:
        groups = ([m for m in group if m in self.present] for group in twins(self.scenario))
        return [group for group in groups if len(group) > 1 and self.ordered]

    def places(self, values: Sequence[float]) -> dict[int, Real]:
        return {m: np.array(values[columns]) for m, columns in self.columns.items()}

    def relabelled(self, points: Real) -> Real:
        """Points (count, unknowns) with each group of twins in ascending angle."""
        points, everyone = points.copy(), np.arange(len(self.unknowns))
        for group in self.twins:
            columns = np.array([everyone[self.columns[m]] for m in group])
            own = points[:, columns]
            points[:, columns] = np.take_along_axis(own, np.argsort(own[..., :1], axis=1), axis=1)
        return points

    def step(self, unknown: Unknown) -> float:
        """The widest cell that resolves a beam, or a Doppler bin."""
        return (1 / self.symbols if unknown.doppler else self.scenario.beamwidth) / CELLS_PER_BEAM

    def period(self, unknown: Unknown) -> float | None:
        """The period of an unknown that wraps. A Doppler does if its range is one cycle, to within a bin."""
        if not unknown.doppler:
            return 360.0 if self.scenario.circular else None
        low, high = unknown_dopplers(self.scenario).get(unknown.target, (0.0, 0.0))
        return 1.0 if 1 - 1 / max(self.symbols, 2) < high - low <= 1 + 1e-9 else None

    def separation(self, unknown: Unknown, values: Any, others: Any) -> Any:
        """values − others, the short way round if the unknown wraps."""
        period = self.period(unknown)
        return values - others if period is None else (values - others + period / 2) % period - period / 2

    def near(self, unknown: Unknown, values: Any, middle: float) -> Any:
        """Values of an unknown that wraps, each moved by whole periods to be as near `middle` as it can."""
        return middle + self.separation(unknown, values, middle) if self.period(unknown) else values

    def phase_rate(self, unknown: Unknown, values: Real) -> Real:
        """The rms phase, over the antennas or the symbols, by which an echo turns in one unit of this."""
        if unknown.doppler:
            return np.full(len(values), 2 * np.pi * self.symbols / np.sqrt(12))
        return phase_rate(self.scenario.manifolds, values)

    def cut_at(self, starts: dict[Unknown, float]) -> "Space":
        """The same priors, with each whole circle among these unknowns starting at another angle."""
        turned = {
            unknown: Uniform(start, start + 360, 0.0)
            for unknown, start in starts.items()
            if self.is_whole_circle(unknown)
        }
        return replace(self, priors=self.priors | turned)

    def is_whole_circle(self, unknown: Unknown) -> bool:
        """Whether the prior of an angle is uniform all round, so that it may be cut anywhere."""
        prior = self.priors[unknown]
        flat = isinstance(prior, Uniform) and not prior.taper
        return flat and not unknown.doppler and prior.spans(self.period(unknown))

    def first_edges(self, unknown: Unknown, step: float = np.inf) -> Real:
        """Cells that resolve the prior and the beam, and are no wider than `step`."""
        if self.carried is not None:
            return self.carried.edges[self.unknowns.index(unknown)]
        if (unknown, step) not in self.cache:
            least = 160 if len(self.unknowns) == 1 else 16 if unknown.doppler else 40
            self.cache[unknown, step] = self.priors[unknown].edges(min(self.step(unknown), step), least)
        return self.cache[unknown, step]


def twins(scenario: Scenario) -> list[list[int]]:
    """Groups of targets that nothing tells apart."""
    groups: dict[object, list[int]] = {}
    for m, target in enumerate(scenario.targets):
        span = scenario.dopplers[m] or (0.0, 0.0)
        key = target.prior, target.snr_db, target.presence, target.drift_deg, span
        groups.setdefault(key, []).append(m)
    return [group for group in groups.values() if len(group) > 1]


def initial_spaces(scenario: Scenario, ordered: bool = True) -> tuple[Space, ...]:
    """Every set of targets that may be present, the full one first. Of twins, the first ones exist."""
    groups = twins(scenario) if ordered else []
    groups += [[m] for m in range(len(scenario.targets)) if not any(m in group for group in groups)]
    options = []
    for group in groups:
        n, p = len(group), scenario.targets[group[0]].presence
        counts = range(n, -1, -1) if p < 1 else [n]
        options.append([(group[:k], np.log(comb(n, k) * p**k * (1 - p) ** (n - k))) for k in counts])
    spaces, spans = [], unknown_dopplers(scenario)
    for choice in product(*options):
        priors: dict[Unknown, Prior] = {}
        for m in sorted(m for members, _ in choice for m in members):
            priors[Unknown(m)] = scenario.targets[m].prior
            if m in spans:
                priors[Unknown(m, True)] = Uniform(*spans[m], 0.0)
        log_odds = float(sum(odds for _, odds in choice))
        spaces.append(Space(scenario, priors, scenario.length, log_odds, ordered=ordered))
    return tuple(spaces)


def centres(edges: Real) -> Real:
    return (edges[1:] + edges[:-1]) / 2
