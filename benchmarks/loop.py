"""The adaptive loop with tracked gains, through the public `Sensor` and a radio of its own."""

from functools import cache
from itertools import product
from unittest.mock import patch

import numpy as np

import priorbeam as pb
from benchmarks.measure import on_all_cores, table
from priorbeam.model.priors import draw
from priorbeam.synthesis import lookahead

STAGES = {1: 8, 2: 4, 10: 3}
"""For each number of symbols in a stage."""


def faded_gain(rng, faded, number):
    """A Rayleigh gain and its weight. Deep fades make most of the error, so three trials in four have one."""
    power = rng.exponential(faded if number % 4 else 1)
    weight = 1 / (0.25 + 0.75 / faded * np.exp(power - power / faded))
    return np.sqrt(power) * np.exp(2j * np.pi * rng.random()), weight


def _noise(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


@cache
def _first(name, symbols, seed, rule):
    """The first stage knows no echoes, so trials can share its design."""
    return pb.Sensor(
        pb.example(name).replace(symbols=symbols), "tracked", seed, objective="rmse"
    ).next_design()


def trial(case):
    """Each target's weighted squared error and posterior variance after the last stage, in deg²."""
    name, symbols, number, rule = case
    scenario, rng = pb.example(name).replace(symbols=symbols), np.random.default_rng([3, number])
    reflectors, count = (*scenario.targets, *scenario.scatterers), len(scenario.targets)
    angles = np.concatenate([draw(each.prior, rng.random(1)) for each in reflectors])
    gains = _noise(rng, len(reflectors))
    gains[number // 4 % count], weight = faded_gain(rng, 0.1, number)
    outward, back = (array.response(angles) for array in scenario.manifolds)
    channel = (back * gains * np.sqrt([each.power for each in reflectors])) @ outward.T
    sensor = pb.Sensor(scenario, "tracked", number, objective="rmse")
    for stage in range(STAGES[symbols]):
        design = sensor.next_design() if stage else _first(name, symbols, number % 5, rule)
        signals = channel @ design.precoder + _noise(rng, len(back), symbols)
        echoes = signals if design.combiner is None else np.sum(design.combiner * signals, axis=0)
        found = sensor.update(echoes, design)
    means, deviations = np.array([(each.mean_deg, each.std_deg) for each in found.targets]).T
    return weight * np.array([(means - angles[:count]) ** 2, deviations**2])


def _by_rule(case):
    with patch.object(lookahead, "_MOST_SYMBOLS", case[-1]):
        return trial(case).mean(axis=1)


def look_ahead():
    """The RMSE with the look-ahead over that with the usual objective, on common draws"""
    rows = []
    for name, symbols in product(("one-target", "analog", "two-gaussian"), STAGES):
        numbers = range(1000, 1800 if symbols < 10 else 1400)
        ours, usual = (
            np.array(on_all_cores(_by_rule, [(name, symbols, k, most) for k in numbers])) for most in (10, 0)
        )
        ratios = np.sqrt(ours.mean(axis=0) / usual.mean(axis=0))
        errors = np.std(ours / ours.mean(axis=0) - usual / usual.mean(axis=0), axis=0) / 2 / len(ours) ** 0.5
        cells = (f"{ratio:.2f} ± {ratio * error:.2f}" for ratio, error in zip(ratios, errors, strict=True))
        rows.append([f"`{name}`", symbols, STAGES[symbols], np.sqrt(usual[:, 0].mean()), *cells])
    table(["Scenario", "Symbols", "Stages", "Usual RMSE (°)", "Ratio", "Ratio of posterior deviations"], rows)
