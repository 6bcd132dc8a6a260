"""Coordinate ascent on a grid of phases, and the projected gradient: the paper's two benchmarks."""

from collections.abc import Callable

import numpy as np

from priorbeam._types import Index, Real
from priorbeam.optimize.result import Objective, Run, Status, standing
from priorbeam.optimize.spheres import Spheres, project_or_keep
from priorbeam.optimize.stopping import stalled

_TEMPERATURES = (0.1, 0.03, 0.01, 0.003, 0.0)


def snap(x: Real, levels: Index) -> Real:
    """Round each complex entry's phase to its number of `levels`. Entries with none stay as they are."""
    entries = x.view(np.complex128)
    step = 2 * np.pi / np.maximum(levels, 1)
    rounded = np.abs(entries) * np.exp(1j * step * np.round(np.angle(entries) / step))
    return np.where(levels > 0, rounded, entries).view(np.float64)


def _rank(values: Real, goals: int, temperature: float) -> tuple[float, float]:
    """`standing`, with a soft minimum of the goals if the temperature is above zero."""
    missed, worst = standing(values, goals)
    if temperature:
        worst -= temperature * np.log(np.exp((worst - values[:goals]) / temperature).sum())
    return missed, worst


def _best_level(rank: Callable[[int], tuple[float, float]], count: int) -> int:
    """Try every quarter turn, and climb from the best of them in strides that double and then halve."""
    best = max(range(0, count, max(count // 4, 1)), key=rank)
    stride, growing = 1, True
    while stride and count > 4:
        step = max((best, (best + stride) % count, (best - stride) % count), key=rank)
        growing = growing and step != best and stride < count // 8
        best, stride = step, 2 * stride if growing else stride // 2
    return best


def sweep(
    values: Callable[[Real], Real], x: Real, levels: Index, goals: int, temperature: float = 0.0
) -> tuple[Real, Real]:
    """Turn each entry in order to its best level. Returns the new point and its values."""
    x = x.copy()
    entries = x.view(np.complex128)

    def turn(i: int, current: Real) -> Real:
        start, step, found = entries[i], 2j * np.pi / levels[i], {0: current}

        def rank(level: int) -> tuple[float, float]:
            if level not in found:
                entries[i] = start * np.exp(step * level)
                found[level] = values(x)
            return _rank(found[level], goals, temperature)

        best = _best_level(rank, levels[i])
        entries[i] = start * np.exp(step * best)
        return found[best]

    current = values(x)
    for i in np.flatnonzero(levels).tolist():
        current = turn(i, current)
    return snap(x, levels), current


def coordinate_ascent(
    values: Callable[[Real], Real], x: Real, levels: Index, goals: int, tolerance: float, limit: int
) -> Run:
    """An iteration is one sweep over all entries. History is the best value so far, −∞ if infeasible.

    On a hard minimum of several goals, single entries get stuck wherever the goals tie, about a tenth
    below the optimum. So the sweeps follow a soft minimum, whose temperature falls to zero.
    """
    best_x = x = snap(x, levels)
    best, history = (-np.inf, -np.inf), []
    for temperature in _TEMPERATURES if goals > 1 else (0.0,):
        before = _rank(values(x), goals, temperature)
        while True:
            x, found = sweep(values, x, levels, goals, temperature)
            if standing(found, goals) > best:
                best, best_x = standing(found, goals), x
            history.append(best[1] if best[0] == 0 else -np.inf)
            after = _rank(found, goals, temperature)
            if after <= (before[0], before[1] + tolerance):
                break
            if len(history) >= limit:
                return Run(best_x, np.array(history), Status.ITERATION_LIMIT)
            before = after
        if len(history) >= limit and temperature:
            return Run(best_x, np.array(history), Status.ITERATION_LIMIT)
    return Run(best_x, np.array(history), Status.CONVERGED)


def projected_gradient(objective: Objective, spheres: Spheres, x: Real, tolerance: float, limit: int) -> Run:
    """Steps of length 0.1 along the gradient of one function. History is the best value so far."""
    history, best_x = np.empty(limit), x
    (best,), (gradient,) = objective(x)
    for k in range(limit):
        x = project_or_keep(spheres, x + 0.1 * gradient / max(np.linalg.norm(gradient), 1e-300), x)[0]
        (value,), (gradient,) = objective(x)
        if value > best:
            best, best_x = value, x
        history[k] = best
        if stalled(history, k + 1, tolerance, 100):
            return Run(best_x, history[: k + 1], Status.CONVERGED)
    return Run(best_x, history, Status.ITERATION_LIMIT)
