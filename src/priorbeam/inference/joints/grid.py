"""The joint posterior of one or two targets, on cells that are split until they resolve it.

The grid is built afresh from the prior for each posterior, so it does not depend on how that was reached.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from priorbeam._types import Index, Real
from priorbeam.inference.labels import twins
from priorbeam.inference.likelihood import Evidence, on_grid
from priorbeam.model.priors import Histogram
from priorbeam.model.reduced import Reduced

_CELLS_PER_BEAM = 6
_MOST_NEW_CELLS = {1: 20_000, 2: 700}
_NEGLIGIBLE = 13.0
"""How far below the peak, in log mass, a cell may be left unresolved."""
_EMPTY = 40.0
_NEARBY = np.linspace(-1.25, 1.25, 101)[:, None]


@dataclass(frozen=True, eq=False)
class Grid:
    """Posteriors on shared cells, one along the first axis of `log_likelihood` for each trial."""

    reduced: Reduced
    edges: Sequence[Real]
    log_likelihood: Real

    @cached_property
    def centres(self) -> list[Real]:
        return [centres(edges) for edges in self.edges]

    @cached_property
    def widths(self) -> list[Real]:
        return [edges[1:] - edges[:-1] for edges in self.edges]

    @cached_property
    def log_prior(self) -> Real:
        scenario = self.reduced.scenario
        masses = [np.diff(t.prior.cdf(edges)) for t, edges in zip(scenario.targets, self.edges, strict=True)]
        mass = masses[0] if len(masses) == 1 else np.outer(*masses)
        if twins(scenario):
            lead = np.subtract.outer(*self.centres) / np.add.outer(*self.widths)
            mass = mass * np.clip(0.5 - lead, 0, 1)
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
    def marginals(self) -> list[Real]:
        return [self.mass] if len(self.edges) == 1 else [self.mass.sum(axis=2), self.mass.sum(axis=1)]

    @cached_property
    def moments(self) -> tuple[Real, Real]:
        """Means and standard deviations, each (trials, targets)."""
        means, variances = [], []
        for mass, angles in zip(self.marginals, self.centres, strict=True):
            means.append(mass @ angles)
            variances.append(np.sum(mass * (angles - means[-1][:, None]) ** 2, axis=1))
        return np.array(means).T, np.sqrt(np.array(variances).T)

    def histograms(self, trial: int = 0) -> list[Histogram]:
        return [Histogram(edges, mass[trial]) for edges, mass in zip(self.edges, self.marginals, strict=True)]

    def peaks(self) -> Real:
        """The joint MAP (trials, targets): the densest cell, and then the best angle near it on each axis.

        The likelihood is a parabola there, but the prior may have a corner, so it is evaluated as it is.
        """
        areas = self.widths[0] if len(self.edges) == 1 else np.outer(*self.widths)
        density = self.log_mass - np.log(areas)
        trials = np.arange(len(density))
        best = np.unravel_index(density.reshape(len(density), -1).argmax(axis=1), density.shape[1:])
        found = []
        for m, (angles, target) in enumerate(zip(self.centres, self.reduced.scenario.targets, strict=True)):
            near = np.clip(best[m], 1, len(angles) - 2) + np.array([[-1], [0], [1]])
            x, f = angles[near], self.log_likelihood[(trials, *best[:m], near, *best[m + 1 :])]
            left, right = (f[1:] - f[:-1]) / (x[1:] - x[:-1])
            tried = angles[best[m]] + _NEARBY * self.widths[m][best[m]]
            height = (tried - x[1]) * (left + (right - left) / (x[2] - x[0]) * (tried - x[0]))
            height += np.log(target.prior.density(tried) + 1e-300)
            found.append(tried[height.argmax(axis=0), trials])
        return np.array(found).T


def centres(edges: Real) -> Real:
    return (edges[1:] + edges[:-1]) / 2


def first_edges(reduced: Reduced, steps: Sequence[float] = (np.inf, np.inf)) -> list[Real]:
    """Cells that resolve the prior and the beam, and are no wider than each target's step."""
    scenario = reduced.scenario
    widest, least = scenario.beamwidth / _CELLS_PER_BEAM, 160 if len(scenario.targets) == 1 else 40
    return [t.prior.edges(min(widest, step), least) for t, step in zip(scenario.targets, steps, strict=False)]


def evaluated(reduced: Reduced, evidence: Evidence, edges: Sequence[Real]) -> Grid:
    """The posterior given all the looks together."""
    axes = [centres(axis) for axis in edges]
    chunk = max(1, 2**19 // (len(axes[0]) * max([reduced.rank, *map(len, axes[1:])])))
    total = np.zeros((1, *map(len, axes)))
    for start in range(0, len(evidence.whitened_echo), chunk):
        total += on_grid(reduced, evidence.looks(slice(start, start + chunk)), axes).sum(axis=0)
    return Grid(reduced, edges, total)


def refined(grid: Grid, evidence: Evidence) -> Grid:
    """Split the cells that matter until they resolve the posterior, and drop the empty ones at the ends."""
    room = [len(axis) + _MOST_NEW_CELLS[len(grid.edges)] for axis in grid.edges]
    for _ in range(16):
        edges, finer = [], False
        for axis, pieces, most in zip(grid.edges, _pieces(grid), room, strict=True):
            first, last = np.flatnonzero(pieces)[[0, -1]]
            kept = slice(max(first - 2, 0), last + 3)
            pieces = np.maximum(pieces[kept], 1)
            pieces = np.maximum(pieces * min(1.0, most / pieces.sum()), 1).astype(int)
            finer = finer or (pieces.max() > 1 and len(pieces) < 0.9 * most)
            edges.append(_split(axis[kept.start : kept.stop + 1], pieces))
        if not finer:
            break
        grid = evaluated(grid.reduced, evidence, edges)
    return grid


def _pieces(grid: Grid) -> list[Index]:
    """Into how many pieces to split each cell of each axis, or 0 if it is empty.

    A cell counts if its slope and curvature could hide a peak that matters, even when its centre is low.
    """
    reach, roughness = grid.log_mass[0], []
    for m, (angles, widths) in enumerate(zip(grid.centres, grid.widths, strict=True)):
        values = grid.log_likelihood[0].swapaxes(m, -1)
        steps = angles[1:] - angles[:-1]
        slopes = (values[..., 1:] - values[..., :-1]) / steps
        inner = np.clip(np.arange(-1, len(angles) - 1), 0, len(angles) - 3)
        left, right = slopes[..., inner], slopes[..., inner + 1]
        rise = np.abs(left + right) * (widths / 2)
        bend = np.abs(right - left) * (2 * widths**2 / (steps[inner] + steps[inner + 1]))
        reach = reach + (0.6 * rise + 0.2 * bend).swapaxes(m, -1)
        roughness.append(np.maximum(bend / 0.15, (rise / 2) ** 2))
    counts = []
    for m, rough in enumerate(roughness):
        heights = reach.swapaxes(m, -1).reshape(-1, rough.shape[-1])
        worst = (rough.reshape(heights.shape) * (heights > -_NEGLIGIBLE)).max(axis=0)
        count = np.where(worst > 1, np.minimum(np.ceil(1.3 * np.sqrt(worst)), 12), 1)
        counts.append((count * (heights.max(axis=0) > -_EMPTY)).astype(int))
    return counts


def _split(edges: Real, pieces: Index) -> Real:
    return np.interp(np.arange(pieces.sum() + 1), np.concatenate([[0], np.cumsum(pieces)]), edges)
