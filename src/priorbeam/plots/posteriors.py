"""Posteriors, stage by stage."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from priorbeam._errors import InputError
from priorbeam._types import Real
from priorbeam.inference.posterior import Posterior
from priorbeam.plots.style import CLUTTER, angle_label, legend_below, panels, plain

_MOST_STAGES = 6


def posteriors(posterior: Posterior, truth: Sequence[float] | None = None) -> Figure:
    """The stages that led to a posterior: jointly for two targets, and otherwise target by target."""
    if not isinstance(posterior, Posterior):
        raise InputError(f"posteriors takes a Posterior, not {type(posterior).__name__}")
    numbers = np.unique(np.geomspace(1, posterior.stages, _MOST_STAGES).round().astype(int))
    numbers = numbers if posterior.stages > _MOST_STAGES else np.arange(1, posterior.stages + 1)
    stages, count = [posterior.after(int(number)) for number in numbers], len(posterior.scenario.targets)
    size = len(stages) + 1 if count == 2 else count
    columns = size if size <= 4 else (size + 1) // 2 if size <= 8 else 4
    figure, grid = panels(-(-size // columns), columns, width=6.4 if size == 1 else 3.5, height=3.4)
    for axes in grid.flat[size:]:
        axes.remove()
    if count == 2:
        draw_joint(grid.flat, stages, truth)
    else:
        for m in range(count):
            draw_marginals(grid.flat[m], stages, m, truth)
    legend_below(figure)
    return figure


def _window(spans: Any, margin: float) -> tuple[float, float]:
    low, high = np.min(spans), np.max(spans)
    return low - margin * (high - low), high + margin * (high - low)


def draw_marginals(axes: Axes, stages: Sequence[Posterior], m: int, truth: Sequence[float] | None) -> None:
    scenario = stages[0].scenario
    spans = [stage.targets[m].interval_deg for stage in stages] + ([(truth[m],) * 2] if truth else [])
    angles = np.linspace(*_window(spans, 0.8), 400)
    whole = np.union1d(angles, np.linspace(*scenario.targets[m].prior.support, 400))
    axes.plot(whole, scenario.targets[m].prior.density(whole), color="0.55", label="prior")
    for shade, stage in zip(colormaps["viridis"](np.linspace(0.8, 0.05, len(stages))), stages, strict=True):
        axes.plot(*stage.density(m), color=shade, label=f"stage {stage.stages}")
    if truth:
        axes.axvline(truth[m], color=CLUTTER, linestyle="--", linewidth=1, label="truth")
    axes.set(xlim=(angles[0], angles[-1]), ylim=(0, None), title=plain(scenario.names[m]))
    axes.set(xlabel=angle_label(scenario), ylabel="Density (1/°)")


def draw_joint(row: Any, stages: Sequence[Posterior], truth: Sequence[float] | None) -> None:
    """The prior, and then each stage in a window that holds them all."""
    scenario = stages[0].scenario
    priors = [target.prior for target in scenario.targets]
    wide = [np.linspace(*_window(prior.quantile(np.array([0.005, 0.995])), 0.1), 150) for prior in priors]
    close = [
        _window([s.targets[m].interval_deg for s in stages] + ([(truth[m],) * 2] if truth else []), 0.3)
        for m in (0, 1)
    ]

    def draw(axes: Axes, first: Real, second: Real, density: Real, title: str) -> None:
        axes.contourf(first, second, (density / density.max()).T, np.linspace(0.02, 1, 15), cmap="Blues")
        axes.set(
            title=title, xlabel=f"{plain(scenario.names[0])} (°)", ylabel=f"{plain(scenario.names[1])} (°)"
        )
        if truth:
            axes.plot(*truth, "+", color=CLUTTER, markersize=11, markeredgewidth=1.6, label="truth")

    draw(row[0], wide[0], wide[1], np.outer(priors[0].density(wide[0]), priors[1].density(wide[1])), "Prior")
    (left, right), (bottom, top) = close
    row[0].plot(
        [left, right, right, left, left],
        [bottom, bottom, top, top, bottom],
        "k",
        lw=0.8,
        label="later panels",
    )
    for k, stage in enumerate(stages, 1):
        draw(row[k], *stage.joint_density(), f"Stage {stage.stages}")
        row[k].set(xlim=close[0], ylim=close[1])
