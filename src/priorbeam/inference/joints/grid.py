"""The joint posterior of one or two unknowns, on cells that are split until they resolve it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from priorbeam._types import Index, Real
from priorbeam.inference.joints import drift
from priorbeam.inference.joints.base import Joint
from priorbeam.inference.joints.resolution import resolving_edges
from priorbeam.inference.joints.space import Carried, Space, Unknown, centres
from priorbeam.inference.likelihood import Evidence
from priorbeam.model.priors import Histogram

MOST_UNKNOWNS = 2
_MOST_FIRST_CELLS = {1: 200_000, 2: 2_500}
_MOST_NEW_CELLS = {1: 20_000, 2: 700}
_NEGLIGIBLE = 13.0
"""How far below the peak, in log mass, a cell may be left unresolved."""
_EMPTY = 40.0
_UNRESOLVED = 0.25
"""A resolved normal peak has at most 0.16 of its mass in one cell."""
_NEARBY = np.linspace(-1.25, 1.25, 101)[:, None]


@dataclass(frozen=True, eq=False)
class Grid(Joint):
    """`log_likelihood` may hold many trials on the same cells. As a `Joint`, it is the first."""

    space: Space
    edges: Sequence[Real]
    log_likelihood: Real
    """(trials, cells, …), with the factor that the space carries."""

    @cached_property
    def centres(self) -> list[Real]:
        return [centres(edges) for edges in self.edges]

    @cached_property
    def widths(self) -> list[Real]:
        return [edges[1:] - edges[:-1] for edges in self.edges]

    @cached_property
    def log_prior(self) -> Real:
        mass = _prior_mass(self.space, self.edges)
        if self.space.twins:
            lead = np.subtract.outer(*self.centres) / np.add.outer(*self.widths)
            mass = mass * np.clip(1 - 2 * lead, 0, 2)
        return np.log(mass, out=np.full(mass.shape, -np.inf), where=mass > 0)

    @cached_property
    def log_mass(self) -> Real:
        """Relative to each trial's heaviest cell."""
        total = self.log_likelihood + self.log_prior
        total -= total.max(axis=tuple(range(1, total.ndim)), keepdims=True)
        return total

    @cached_property
    def mass(self) -> Real:
        mass = np.exp(np.maximum(self.log_mass, -200.0))  # denormal numbers are slow
        return mass / mass.sum(axis=tuple(range(1, mass.ndim)), keepdims=True)

    @cached_property
    def masses(self) -> list[Real]:
        return [self.mass] if len(self.edges) == 1 else [self.mass.sum(axis=2), self.mass.sum(axis=1)]

    @cached_property
    def moments(self) -> tuple[Real, Real]:
        """Means and standard deviations, each (trials, unknowns)."""
        means, variances = [], []
        for mass, angles in zip(self.masses, self.centres, strict=True):
            means.append(mass @ angles)
            variances.append(np.sum(mass * (angles - means[-1][:, None]) ** 2, axis=1))
        return np.array(means).T, np.sqrt(np.array(variances).T)

    @cached_property
    def marginals(self) -> dict[Unknown, Histogram]:
        histograms = [Histogram(edges, mass[0]) for edges, mass in zip(self.edges, self.masses, strict=True)]
        return dict(zip(self.space.unknowns, histograms, strict=True))

    @cached_property
    def peak(self) -> dict[Unknown, float]:
        return dict(zip(self.space.unknowns, self.peaks()[0].tolist(), strict=True))

    @cached_property
    def _log_total(self) -> float:
        return float(np.max(self.log_likelihood[0] + self.log_prior) - np.log(self.mass[0].max()))

    @property
    def log_evidence(self) -> float:
        return self._log_total + self.space.log_odds

    def table(self, first: Unknown, second: Unknown) -> tuple[Real, Real, Real]:
        return self.edges[0], self.edges[1], self.mass[0]

    def points(self) -> tuple[Real, Real]:
        cells = np.nonzero(self.mass[0] > 1e-14)
        return np.column_stack([x[k] for x, k in zip(self.centres, cells, strict=True)]), self.mass[0][cells]

    def carried(self) -> tuple[Space, ...]:
        space, scenario = replace(self.space, log_odds=self.log_evidence), self.space.scenario
        steps = [scenario.targets[u.target].drift_deg * (not u.doppler) for u in space.unknowns]
        if not any(steps):
            kept = [_occupied(pieces) for pieces in _pieces(self)]
            edges = [axis[own.start : own.stop + 1] for axis, own in zip(self.edges, kept, strict=True)]
            return (
                replace(space, carried=Carried(edges, self.log_likelihood[0][tuple(kept)] - self._log_total)),
            )
        mass, edges, priors = self.mass[0], list(self.edges), dict(space.priors)
        for k, (unknown, step) in enumerate(zip(space.unknowns, steps, strict=True)):
            if step:
                edges[k], shares = drift.spreading(scenario, self.marginals[unknown], step)
                mass, priors[unknown] = (
                    (shares @ mass.swapaxes(0, k)).swapaxes(0, k),
                    drift.everywhere(scenario),
                )
        space = replace(space, priors=priors, ordered=False)
        factor = np.log(np.maximum(mass, 1e-40) / np.maximum(_prior_mass(space, edges), 1e-40))
        return (replace(space, carried=Carried(edges, factor)),)

    def peaks(self) -> Real:
        """The joint MAP (trials, unknowns): the densest cell, and then the best angle near it on each axis.

        The likelihood is a parabola there, but the prior may have a corner, so it is evaluated as it is.
        """
        areas = self.widths[0] if len(self.edges) == 1 else np.outer(*self.widths)
        density = self.log_mass - np.log(areas)
        trials = np.arange(len(density))
        best = np.unravel_index(density.reshape(len(density), -1).argmax(axis=1), density.shape[1:])
        found = []
        for m, (angles, prior) in enumerate(zip(self.centres, self.space.priors.values(), strict=True)):
            near = np.clip(best[m], 1, len(angles) - 2) + np.array([[-1], [0], [1]])
            x, f = angles[near], self.log_likelihood[(trials, *best[:m], near, *best[m + 1 :])]
            left, right = (f[1:] - f[:-1]) / (x[1:] - x[:-1])
            tried = angles[best[m]] + _NEARBY * self.widths[m][best[m]]
            height = (tried - x[1]) * (left + (right - left) / (x[2] - x[0]) * (tried - x[0]))
            height += np.log(prior.density(tried) + 1e-300)
            found.append(tried[height.argmax(axis=0), trials])
        return np.array(found).T


def _prior_mass(space: Space, edges: Sequence[Real]) -> Real:
    masses = [np.diff(prior.cdf(axis)) for prior, axis in zip(space.priors.values(), edges, strict=True)]
    return reduce(np.multiply.outer, masses)


def first_edges(space: Space, evidence: Evidence, steps: Sequence[float] = (np.inf, np.inf)) -> list[Real]:
    most = _MOST_FIRST_CELLS[len(space.unknowns)]
    return [
        resolving_edges(space, evidence, unknown, space.first_edges(unknown, step), most)
        for unknown, step in zip(space.unknowns, steps, strict=False)
    ]


def gridded(space: Space, evidence: Evidence) -> Grid:
    return refined(evaluated(space, evidence, first_edges(space, evidence)), evidence)


def evaluated(space: Space, evidence: Evidence, edges: Sequence[Real]) -> Grid:
    axes = [centres(axis) for axis in edges]
    total = evidence.on_grid(space.present, axes)
    if space.carried is not None:
        factor = space.carried.log_factor
        for k, (known, wanted) in enumerate(zip(map(centres, space.carried.edges), axes, strict=True)):
            if not np.array_equal(known, wanted):
                factor = _interpolated(known, factor.swapaxes(k, -1), wanted).swapaxes(k, -1)
        total = total + factor
    return Grid(space, edges, total[None])


def _interpolated(known: Real, values: Real, wanted: Real) -> Real:
    """Along the last axis, by the gentler of two parabolas: exact for a normal peak, and with no ringing."""
    slopes = np.diff(values) / np.diff(known)
    bends = np.diff(slopes) / (known[2:] - known[:-2])
    cell = np.clip(np.searchsorted(known, wanted) - 1, 0, len(known) - 2)
    left, right = bends[..., np.maximum(cell - 1, 0)], bends[..., np.minimum(cell, len(known) - 3)]
    bend = np.where(np.abs(left) < np.abs(right), left, right) * (left * right > 0)
    return values[..., cell] + (wanted - known[cell]) * (
        slopes[..., cell] + bend * (wanted - known[cell + 1])
    )


def _occupied(pieces: Index) -> slice:
    first, last = np.flatnonzero(pieces)[[0, -1]]
    return slice(max(first - 2, 0), last + 3)


def refined(grid: Grid, evidence: Evidence) -> Grid:
    """Split the cells that matter until they resolve the posterior, and drop the empty ones at the ends."""
    room = [len(axis) + _MOST_NEW_CELLS[len(grid.edges)] for axis in grid.edges]
    for _ in range(16):
        edges, finer = [], False
        for axis, wanted, most, mass in zip(grid.edges, _pieces(grid), room, grid.masses, strict=True):
            kept = _occupied(wanted)
            wanted = np.maximum(wanted[kept], 1)
            pieces = np.maximum(wanted * min(1.0, most / wanted.sum()), 1).astype(int)
            # However many cells there are, a peak that lies within a few of them is resolved.
            peaks = np.convolve(mass[0][kept] > _UNRESOLVED, np.ones(3))[1:-1] > 0
            pieces[peaks] = wanted[peaks]
            finer = finer or pieces[peaks | (len(pieces) < 0.9 * most)].max(initial=1) > 1
            edges.append(_split(axis[kept.start : kept.stop + 1], pieces))
        if not finer:
            break
        grid = evaluated(grid.space, evidence, edges)
    return grid


def _pieces(grid: Grid) -> list[Index]:
    """Into how many pieces to split each cell of each axis, or 0 if it is empty.

    A cell counts if its slope and curvature could hide a peak that matters, even when its centre is low.
    """
    reach, roughness, smooth = grid.log_mass[0], [], _off_the_crease(grid)
    for m, (angles, widths) in enumerate(zip(grid.centres, grid.widths, strict=True)):
        values = grid.log_likelihood[0].swapaxes(m, -1)
        steps = angles[1:] - angles[:-1]
        slopes = (values[..., 1:] - values[..., :-1]) / steps
        inner = np.clip(np.arange(-1, len(angles) - 1), 0, len(angles) - 3)
        left, right = slopes[..., inner], slopes[..., inner + 1]
        rise = np.abs(left + right) * (widths / 2)
        bend = np.abs(right - left) * (2 * widths**2 / (steps[inner] + steps[inner + 1]))
        reach = reach + smooth * (0.6 * rise + 0.2 * bend).swapaxes(m, -1)
        roughness.append(np.maximum(bend / 0.15, (rise / 2) ** 2))
    counts = []
    for m, rough in enumerate(roughness):
        heights = reach.swapaxes(m, -1).reshape(-1, rough.shape[-1])
        worst = (rough.reshape(heights.shape) * (heights > -_NEGLIGIBLE)).max(axis=0)
        count = np.where(worst > 1, np.minimum(np.ceil(1.3 * np.sqrt(worst)), 12), 1)
        counts.append((count * (heights.max(axis=0) > -_EMPTY)).astype(int))
    return counts


def _off_the_crease(grid: Grid) -> Real | bool:
    """The cells whose neighbours all keep two targets apart.

    Where two angles coincide, the targets explain one direction of the echoes and not two. At high SNR the
    likelihood has a narrow crease there, whose steep walls hide no peak.
    """
    if len(grid.space.present) < 2:
        return True
    apart = grid.space.separation(grid.space.unknowns[0], grid.centres[0][:, None], grid.centres[1])
    return np.abs(apart) > np.add.outer(*grid.widths)


def _split(edges: Real, pieces: Index) -> Real:
    return np.interp(np.arange(pieces.sum() + 1), np.concatenate([[0], np.cumsum(pieces)]), edges)
