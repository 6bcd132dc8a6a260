"""Many trials of one sequence on one grid. Those that it does not resolve get their own."""

from dataclasses import replace

import numpy as np

from priorbeam._types import Real
from priorbeam.inference.joints.grid import Grid, first_edges, refined
from priorbeam.inference.joints.space import Space, centres
from priorbeam.inference.likelihood import StillEvidence, look_terms, pair_terms

_CELLS_PER_SPREAD = {1: 200, 2: 20}


class Batch:
    def __init__(self, space: Space, sequence: StillEvidence, bounds: Real) -> None:
        priors = list(space.priors.values())
        spreads = np.array([prior.moments[1] for prior in priors])
        steps = np.maximum(0.5 * len(priors) * bounds, spreads / _CELLS_PER_SPREAD[len(priors)])
        ranges = [prior.quantile(np.array([1e-6, 1 - 1e-6])) for prior in priors]
        fine = first_edges(space, sequence, steps.tolist())
        self.space, self.edges = (
            space,
            [np.unique(np.clip(e, *span)) for e, span in zip(fine, ranges, strict=True)],
        )
        self.cells = int(np.prod([len(edges) for edges in self.edges]))

    def summaries(self, evidence: StillEvidence, truth: Real, rough: bool) -> Real:
        """The mean, peak, deviation and level of the truth, each (trials, targets). A look is a trial."""
        seen = [evidence.seen(m, centres(edges)[:, None]) for m, edges in enumerate(self.edges)]
        t, q = evidence.terms(seen)[:2] if len(seen) == 1 else pair_terms(*seen)
        explained, log_determinant = look_terms(t, q, evidence.known_gains)
        grid = Grid(self.space, self.edges, explained - log_determinant)
        found = _summaries(grid, truth)
        if rough:
            return found
        # When one cell holds most of a marginal, the peak is narrower than the cells.
        for trial in np.flatnonzero(np.max([mass.max(axis=1) for mass in grid.masses], axis=0) > 0.6):
            one = slice(trial, trial + 1)
            known = None if evidence.known_gains is None else evidence.known_gains[one]
            alone = replace(evidence, echoes=evidence.echoes[one], counts=np.ones(1), known_gains=known)
            own = refined(replace(grid, log_likelihood=grid.log_likelihood[one]), alone)
            found[:, trial] = _summaries(own, truth[one])[:, 0]
        return found


def _summaries(grid: Grid, truth: Real) -> Real:
    levels = [
        np.sum(mass * np.clip((angles[:, None] - edges[:-1]) / widths, 0, 1), axis=1)
        for mass, angles, edges, widths in zip(grid.masses, truth.T, grid.edges, grid.widths, strict=True)
    ]
    return np.array([grid.moments[0], grid.peaks(), grid.moments[1], np.array(levels).T])
