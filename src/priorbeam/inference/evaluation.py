"""The score of any sequence: its bound, its predicted error and its simulated error."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from priorbeam._errors import InputError, choice, warn, whole
from priorbeam._types import Complex, Real
from priorbeam.inference.posterior import Posterior
from priorbeam.inference.simulator import FADINGS
from priorbeam.inference.trials import OneStage, root_mean_square
from priorbeam.metrics.error import Prediction, predict
from priorbeam.metrics.information import bound_deg, information, prepare
from priorbeam.model.reduced import threads_for
from priorbeam.model.scenario import Scenario
from priorbeam.synthesis.design import belief_for
from priorbeam.synthesis.result import TargetBound, point_of, sequence_for

MOST_TRIALS = 10**7


@dataclass(frozen=True)
class TargetScore(TargetBound):
    prior_std_deg: float
    predicted_deg: float
    """The RMSE to expect under Rayleigh gains. It is a prediction and not a bound."""
    rmse_deg: float | None = None
    """Of the posterior mean, over the trials."""
    rmse_interval_deg: tuple[float, float] | None = None
    map_rmse_deg: float | None = None
    map_rmse_interval_deg: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Evaluation:
    targets: tuple[TargetScore, ...]
    truth_deg: Real = field(repr=False)
    """(trials, targets)."""
    error_deg: Real = field(repr=False)
    """The posterior mean less the truth, (trials, targets)."""
    _predictions: list[Prediction] = field(repr=False)


def evaluate(
    scenario: Scenario,
    design: Any,
    trials: int = 0,
    seed: int = 0,
    *,
    fading: str = "rayleigh",
    prior: Posterior | None = None,
    progress: Callable[[int], object] | None = None,
) -> Evaluation:
    """Score a `Design`, a precoder, or a (precoder, combiner) pair.

    With `trials`, one stage is simulated that often. The draws depend on the seed and not on the design,
    so designs compare fairly. The targets' `fading` is `rayleigh`, `fixed-modulus` (with a random phase)
    or `known` (the same, but told to the estimator). `progress` is called with each count of new trials.
    """
    trials = 0 if trials is None else whole("trials", trials, 0, MOST_TRIALS)
    seed, fading = whole("seed", seed, 0), choice("fading", fading, FADINGS)
    if trials == 1:
        raise InputError("trials must be at least 2, for an interval")
    if trials and prior is not None:
        raise InputError("trials are drawn from the scenario's priors; leave out either trials or prior")
    with threads_for(scenario):
        precoder, combiner = sequence_for(scenario, design)
        _check_playable(scenario, precoder, combiner)
        belief, point = belief_for(scenario, prior), point_of(precoder, combiner)
        values, predictions = information(prepare(belief), point), predict(belief, point)
        columns: list[Any] = [
            scenario.names,
            values.tolist(),
            bound_deg(values).tolist(),
            [each.moments[1] for each in belief.priors],
            [each.rmse_deg for each in predictions],
        ]
        found = np.zeros((3, trials, len(values)))
        if trials:
            runner, chunk = OneStage(belief.reduced, precoder, combiner), 1024 if len(values) <= 2 else 8
            for start in range(0, trials, chunk):
                numbers = range(start, min(start + chunk, trials))
                found[:, start : start + chunk] = runner.run(seed, numbers, fading)[:3]
                if progress:
                    progress(len(numbers))
            for errors in found[1:] - found[0]:
                rmse, low, high = root_mean_square(
                    trials, np.sum(errors**2, axis=0), np.sum(errors**4, axis=0)
                )
                columns += [rmse.tolist(), list(zip(low.tolist(), high.tolist(), strict=True))]
    return Evaluation(tuple(map(TargetScore, *columns)), found[0], found[1] - found[0], predictions)


def _check_playable(scenario: Scenario, precoder: Complex, combiner: Complex | None) -> None:
    """A sequence is scored as it is, so say when the scenario's hardware could not play it."""
    power = np.mean(np.abs(precoder) ** 2, axis=0)
    if np.abs(power - 1).max() > 0.01:
        warn(
            f"the precoder's mean power on an element is {power[np.argmax(np.abs(power - 1))]:.3g} in some "
            "symbols, where snr_db assumes 1; it is scored as it is"
        )
    for name, weights, end in (
        ("precoder", precoder, scenario.transmitter),
        ("combiner", combiner, scenario.receiver),
    ):
        if weights is None:
            continue
        if end.control == "phase-only" and np.any(
            np.ptp(np.abs(weights), axis=0) > 0.01 * np.abs(weights).max(axis=0)
        ):
            warn(f"the {name} has unequal amplitudes, unlike phase-only control; it is scored as it is")
        if end.phase_bits and np.abs(np.sin(np.angle(weights) * 2 ** (end.phase_bits - 1))).max() > 0.02:
            warn(f"the {name} has phases off the grid of {end.phase_bits} bits; it is scored as it is")
