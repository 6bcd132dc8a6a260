"""Monte Carlo trials: simulate, estimate, and compare with the truth."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from priorbeam._errors import quietly
from priorbeam._types import Complex, Real
from priorbeam.inference.grid import Grid, centres, first_edges, refined
from priorbeam.inference.labels import relabel
from priorbeam.inference.likelihood import Evidence, observe, on_grid, whiten
from priorbeam.inference.posterior import Posterior, Stage
from priorbeam.inference.sampler import sample
from priorbeam.inference.sensor import design_next
from priorbeam.inference.simulator import Scenes, receive
from priorbeam.metrics.information import bound_deg, information, prepare
from priorbeam.model.reduced import Belief, Reduced
from priorbeam.synthesis.design import Settings
from priorbeam.synthesis.result import point_of

_PARTICLES = 400
_CELLS_PER_SPREAD = {1: 200, 2: 20}


class Outcomes(NamedTuple):
    """Each field has a row for each trial and a column for each target."""

    truth: Real
    mean: Real
    peak: Real
    std: Real
    level: Real
    """The posterior probability below the truth."""
    bound: Real


def root_mean_square(count: float, squares: Real, fourth_powers: Real) -> tuple[Real, Real, Real]:
    """The RMSE and its 95 % interval from sums over trials, taking the log of the MSE as normal."""
    mse = squares / count
    relative = np.sqrt(
        np.maximum(fourth_powers / count / np.maximum(mse**2, 1e-300) - 1, 0) / max(count - 1, 1)
    )
    return np.sqrt(mse), np.sqrt(mse) * np.exp(-0.98 * relative), np.sqrt(mse) * np.exp(0.98 * relative)


class OneStage:
    """Trials of one sequence. They share a grid, and those that it does not resolve get their own."""

    def __init__(self, reduced: Reduced, precoder: Complex, combiner: Complex | None) -> None:
        self.reduced, self.sequence = reduced, (precoder, combiner)
        self.bound = bound_deg(information(prepare(Belief.initial(reduced)), point_of(precoder, combiner)))
        targets = reduced.scenario.targets
        if len(targets) <= 2:
            spreads = np.array([target.prior.moments[1] for target in targets])
            steps = np.maximum(0.5 * len(targets) * self.bound, spreads / _CELLS_PER_SPREAD[len(targets)])
            ranges = [target.prior.quantile(np.array([1e-6, 1 - 1e-6])) for target in targets]
            fine = first_edges(reduced, steps.tolist())
            self.edges = [np.unique(np.clip(edges, *span)) for edges, span in zip(fine, ranges, strict=True)]

    def run(self, seed: int, trials: Sequence[int], fading: str) -> Outcomes:
        scenario, (precoder, combiner) = self.reduced.scenario, self.sequence
        count = len(scenario.targets)
        cells = int(np.prod([len(edges) for edges in self.edges])) if count <= 2 else 0
        chunk = max(
            1, min(2**17 // max(cells, 1), 2**20 // (precoder.size * scenario.manifolds[1].size), 256)
        )
        parts = []
        for start in range(0, len(trials), chunk):
            scenes = Scenes(scenario, seed, trials[start : start + chunk], fading, hold=False)
            echoes = receive(*scenes.next_stage(scenario.symbols), precoder, combiner)
            seen = observe(self.reduced, precoder, combiner, echoes)
            known = scenes.gains[:, :count] if fading == "known" else None
            evidence = whiten(self.reduced, seen.gram, seen.matched, known)
            truth = relabel(scenario, scenes.angles[:, :count])
            parts.append((self._on_grids if count <= 2 else self._sampled)(evidence, truth))
        found = np.concatenate(parts, axis=1)
        return Outcomes(*found, bound=np.broadcast_to(self.bound, found[0].shape))  # type: ignore[misc]

    def _on_grids(self, evidence: Evidence, truth: Real) -> Real:
        grid = Grid(
            self.reduced, self.edges, on_grid(self.reduced, evidence, [centres(e) for e in self.edges])
        )
        found = _grid_outcomes(grid, truth)
        # When one cell holds most of a marginal, the peak is narrower than the cells.
        for trial in np.flatnonzero(np.max([mass.max(axis=1) for mass in grid.marginals], axis=0) > 0.6):
            one = slice(trial, trial + 1)
            own = refined(replace(grid, log_likelihood=grid.log_likelihood[one]), evidence.looks(one))
            found[:, trial] = _grid_outcomes(own, truth[trial : trial + 1])[:, 0]
        return found

    def _sampled(self, evidence: Evidence, truth: Real) -> Real:
        rows = []
        for trial, angles in enumerate(truth):
            drawn = sample(
                self.reduced, evidence.looks(slice(trial, trial + 1)), np.random.default_rng(0), _PARTICLES
            )
            points = drawn.angles
            rows.append(
                [
                    angles,
                    points.mean(axis=0),
                    drawn.peak,
                    points.std(axis=0),
                    np.mean(points < angles, axis=0),
                ]
            )
        return np.array(rows).swapaxes(0, 1)


def _grid_outcomes(grid: Grid, truth: Real) -> Real:
    levels = [
        np.sum(mass * np.clip((angles[:, None] - edges[:-1]) / widths, 0, 1), axis=1)
        for mass, angles, edges, widths in zip(grid.marginals, truth.T, grid.edges, grid.widths, strict=True)
    ]
    return np.array([truth, grid.moments[0], grid.peaks(), grid.moments[1], np.array(levels).T])


def adaptive_trial(
    start: Posterior, first: OneStage, settings: Settings, stages: int, scenes: Scenes, known: bool, seed: int
) -> Real:
    """One run of the loop from the sequence of `first`, as the fields of `Outcomes` × stages × targets."""
    scenario, state = start.scenario, replace(start, _particles=_PARTICLES)
    truth = relabel(scenario, scenes.angles[0, : len(scenario.targets)])
    sequence, bound, rows = first.sequence, first.bound, []
    for stage in range(stages):
        if stage:
            with quietly():
                design = design_next(state, settings, seed)
            sequence, bound = (
                (design.precoder, design.combiner),
                np.array([t.bound_deg for t in design.targets]),
            )
        echoes = receive(*scenes.next_stage(scenario.symbols), *sequence)[0]
        state = state._with(Stage(*sequence, echoes), scenes.gains[:, : len(truth)] if known else None)
        estimates = np.array([(t.mean_deg, t.map_deg, t.std_deg) for t in state.targets]).T
        levels = [marginal.cdf(angle) for marginal, angle in zip(state._marginals, truth, strict=True)]
        rows.append([truth, *estimates, levels, bound])
    return np.array(rows).swapaxes(0, 1)
