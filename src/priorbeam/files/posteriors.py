"""Posterior files. They hold the stages' sequences and echoes, from which the posterior follows exactly.

Version 1 has one look for each stage, at a known noise power. Version 2 adds snapshots, an inferred noise
power, and a summary in place of a long run's earlier stages. Version 3 adds summaries that are condensed
stages, or that hold what was learnt of the noise. Version 4 adds scatterers that may be points, and
without them all clutter is Gaussian. Version 5 adds inferred powers and `count`, and without it a listener's
powers are as stated, its emitters independent and its paths direct. Version 6 adds elevations, and version 7
a waveform, whose K samples are K sets of rows in `all_echoes`. A file has the lowest version that holds it.

A file of any version may also hold its `results`, so that opening it computes nothing.
"""

import json
import math
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from priorbeam._errors import InputError, about, choice
from priorbeam.files.arrays import Variables, is_text, locate, variables_in, write_arrays
from priorbeam.files.disk import PathLike
from priorbeam.files.records import kind_of_record, scenario_in, stamp, well_formed
from priorbeam.inference import summary
from priorbeam.inference.posterior import Posterior, Saved, ScattererEstimate, TargetEstimate, state_of
from priorbeam.inference.stage import Stage
from priorbeam.inference.state import GAINS, RunState
from priorbeam.model.matrices import fit_matrix
from priorbeam.model.reduced import Reduced, threads_for
from priorbeam.model.scenario import Scenario

MOST_WHOLE = 50
"""Longer runs are saved as a summary, so that the file and the time to read it stop growing."""
_ON_SPHERE = ("elevation_deg", "elevation_std_deg", "elevation_interval_deg", "radius_deg")
_FIGURES = ("fit", "noise_power", "phase_error_deg", "coherent", "multipath")
_ESTIMATES: dict[str, type] = {"targets": TargetEstimate, "scatterers": ScattererEstimate}
_COUNTS = ("snapshots", "spare_energy", "spare_samples")


def save_posterior(path: PathLike, posterior: Posterior, *, history: bool = False) -> None:
    """Write a posterior, with its results in a form that other programs can read.

    Args:
        path: A `.npz` or `.mat` file.
        posterior: The result of `estimate` or `Sensor.update`.
        history: Whether to keep every stage. Otherwise a run of over 50 stages keeps a summary of the earlier
            ones.
    """
    state = state_of(posterior, "what save_posterior takes after its path")
    stages, newer, version = state.own_history, {}, 2
    if state.forgotten or (state.stages > MOST_WHOLE and not history and summary.possible(state)):
        stages = stages[-len(state.recent) :] if state.residue[1] else list(state.recent)
        newer, version = summary.arrays_of(state), summary.version_of(state)
    if newer or not state.noise_known or any(stage.samples > stage.echoes[0].size for stage in stages):
        newer |= {
            "noise_known": int(state.noise_known),
            "stage_looks": [len(stage.echoes) for stage in stages],
        }
        newer |= {f"stage_{name}": [getattr(stage, name) for stage in stages] for name in _COUNTS}
    if state.examines and state.scenario.scatterers:
        newer["examines_scatterers"], version = 1, version if newer else 1
    if state.examined:
        newer["examined_scatterers"], version = np.array(state.examined) - len(posterior.targets) + 1, 4
        for name, missing in (("point", np.nan), ("mean_deg", np.nan), ("interval_deg", (np.nan, np.nan))):
            values = [getattr(each, name) for each in posterior.scatterers]
            newer[f"scatterer_{name}"] = np.array([missing if x is None else x for x in values])
    counted = any(
        target.count is not None or not isinstance(target.snr_db, float) for target in state.scenario.targets
    )
    if (
        state.reduced.infers_powers
        or state.listens
        or counted
        or any(not isinstance(x.inr_db, float) for x in state.scenario.scatterers)
    ):
        newer["infers_powers"], version = int(not state.reduced.trusts_guesses), 5
    if state.scenario.elevated:
        newer["elevated"], version = 1, 6
    if state.scenario.waveform:
        newer["samples"], version = state.scenario.samples, 7
    arrays = stamp("posterior", state.scenario, version if newer else 1) | newer
    arrays |= {
        "gains": posterior.gains,
        "noise_power": posterior.noise_power,
        "stage_symbols": np.array([stage.precoder.shape[1] for stage in stages]),
        "all_precoders": np.hstack([stage.precoder for stage in stages]),
        "all_echoes": np.hstack(
            [look.reshape(-1, look.shape[-1]) for stage in stages for look in stage.echoes]
        ),
    }
    if len({stage.noise_power for stage in stages}) > 1:
        arrays["stage_noise_power"] = [stage.noise_power for stage in stages]
    if combiners := [stage.combiner for stage in stages if stage.combiner is not None]:
        arrays["all_combiners"] = np.concatenate(combiners, axis=-1)
    keyed = (each for region in state.scenario.regions for each in region.keyed)
    further = dict.fromkeys(mean for each in keyed for _, mean, _ in each.scales)
    for name in (
        "mean_deg",
        "map_deg",
        "std_deg",
        "interval_deg",
        "presence",
        "snr_db",
        *_ON_SPHERE,
        *further,
        "range_std_m",
        "range_interval_m",
    ):
        values = [getattr(target, name) for target in posterior.targets]
        if any(value is not None for value in values):
            arrays[name] = np.array(
                [(np.nan,) * 2 if x is None and "interval" in name else x for x in values], float
            )
    for m in range(len(posterior.targets)):
        arrays[f"angles_{m + 1}"], arrays[f"density_{m + 1}"] = posterior.density(m)
    results = {name: getattr(posterior, name) for name in (*_FIGURES, "notes")}
    results |= {name: list(map(asdict, getattr(posterior, name))) for name in _ESTIMATES}
    strict = json.loads(json.dumps(results), parse_constant=lambda _: None)  # JSON has no NaN
    write_arrays(path, arrays | {"results": json.dumps(strict)})


def load_posterior(path: PathLike) -> Posterior:
    """Read a posterior, to look at or to go on from.

    Its results are read as they were saved. Only a further stage, a plot or a joint density computes the
    posterior again.

    Args:
        path: A file from `save_posterior`, or from `priorbeam estimate -o`.
    """
    file, variable = locate(path)
    refusal = "is not a posterior; give the output of `estimate -o` or `save_posterior`"
    if is_text(file):
        raise InputError(f"{path}: {refusal}")
    with about(path), variables_in(file) as everything, well_formed():
        variables = everything.within(variable)
        scenario = scenario_in(variables) if kind_of_record(variables) == "posterior" else None
        if scenario is None:
            raise InputError(refusal)
        known = bool(_listed(variables, "noise_known", [1])[0])
        with threads_for(scenario):
            gains = choice("gains", variables.text("gains"), GAINS)
            reduced = Reduced.of(scenario)
            reduced = reduced if _listed(variables, "infers_powers", [0])[0] else reduced.trusting_guesses()
            state = RunState.initial(reduced, gains, known, _examined(variables, scenario))
            noise_power = _listed(variables, "noise_power", [1.0])[0] if known else 1.0
            stages = _stages(variables, scenario, noise_power)
            if "earlier_stages" in variables:
                state = summary.restored(state, variables.__getitem__, variables.__contains__)
        saved = Saved(stages, "examines_scatterers" in variables, _results(variables, scenario))
        return Posterior(state, noise_power, _saved=saved)


def _results(variables: Variables, scenario: Scenario) -> dict[str, Any]:
    if "results" not in variables:
        return {}
    stored, numbers = json.loads(variables.text("results")), range(1, len(scenario.each_target) + 1)
    found = {name: stored[name] for name in _FIGURES} | {"notes": tuple(stored["notes"])}
    found["fit"] = math.nan if found["fit"] is None else found["fit"]
    for name, kind in _ESTIMATES.items():
        keys = {each.name for each in fields(kind)}  # a later release may have saved more
        rows = (
            {k: tuple(x) if isinstance(x, list) else x for k, x in row.items() if k in keys}
            for row in stored[name]
        )
        found[name] = tuple(kind(**row) for row in rows)
    pairs = [tuple(np.ravel(variables[f"{x}_{m}"]) for x in ("angles", "density")) for m in numbers]
    return found | {"_densities": pairs}


def _listed(variables: Variables, name: str, default: list[Any]) -> list[Any]:
    return np.ravel(variables[name]).astype(type(default[0])).tolist() if name in variables else default


def _examined(variables: Variables, scenario: Scenario) -> list[int]:
    """The file counts scatterers from 1."""
    numbers = (
        [k - 1 for k in _listed(variables, "examined_scatterers", [0])]
        if "examined_scatterers" in variables
        else []
    )
    regions = scenario.regions[len(scenario.each_target) :]
    if not all(k >= 0 and regions[k].unknown and regions[k].presence for k in numbers):
        raise ValueError("examined_scatterers")
    return [k + len(scenario.each_target) for k in numbers]


def _stages(variables: Variables, scenario: Scenario, noise_power: float) -> list[Stage]:
    """`noise_power` is that of every stage, unless the file lists one for each."""
    symbols, reception = np.ravel(variables["stage_symbols"]).astype(int), scenario.reception
    looks = np.array(_listed(variables, "stage_looks", [1] * len(symbols)))

    def by_stage(name: str, rows: int, widths: np.ndarray) -> list[np.ndarray]:
        matrix = fit_matrix(name, variables[name], rows, widths.sum(), "rows × all symbols")
        return np.hsplit(matrix, np.cumsum(widths)[:-1])

    precoders = by_stage("all_precoders", scenario.manifolds[0].size, symbols)
    stored = variables["all_combiners"] if variables.find("all_combiners") else None
    combined = reception.checked(stored, symbols.sum())
    combiners = (
        [None] * len(symbols) if combined is None else np.split(combined, np.cumsum(symbols)[:-1], axis=-1)
    )
    rows = *scenario._sample_axis, reception.chains
    echoes = [
        np.array(np.hsplit(y, k)).reshape(k, *rows, -1)
        for y, k in zip(by_stage("all_echoes", math.prod(rows), symbols * looks), looks, strict=True)
    ]
    counts = [
        _listed(variables, f"stage_{name}", [Stage._field_defaults[name]] * len(symbols)) for name in _COUNTS
    ]
    powers = _listed(variables, "stage_noise_power", [noise_power] * len(symbols))
    stages = map(Stage, precoders, combiners, echoes, *counts)
    return [stage._replace(noise_power=power) for stage, power in zip(stages, powers, strict=True)]
