"""Posterior files. They hold every stage's sequence and echoes, from which the posterior follows exactly."""

from itertools import repeat

import numpy as np

from priorbeam._errors import InputError
from priorbeam.files.arrays import is_text, locate, variables_in, write_arrays
from priorbeam.files.disk import PathLike, about
from priorbeam.files.records import kind_of_record, scenario_in, stamp, well_formed
from priorbeam.inference.posterior import Posterior, Stage, starting_point
from priorbeam.synthesis.result import fit_matrix


def save_posterior(path: PathLike, posterior: Posterior) -> None:
    """Write `.npz` or `.mat`. The estimates and densities in it are for other programs to read."""
    if not isinstance(posterior, Posterior):
        raise InputError(f"save_posterior takes a path and then a Posterior, not {type(posterior).__name__}")
    stages = posterior._stages
    arrays = stamp("posterior", posterior.scenario) | {
        "gains": posterior.gains,
        "stage_symbols": np.array([stage.precoder.shape[1] for stage in stages]),
        "all_precoders": np.hstack([stage.precoder for stage in stages]),
        "all_echoes": np.hstack([np.atleast_2d(stage.echoes) for stage in stages]),
    }
    if posterior.scenario.analog:
        arrays["all_combiners"] = np.hstack(
            [stage.combiner for stage in stages if stage.combiner is not None]
        )
    for name in ("mean_deg", "map_deg", "std_deg", "interval_deg"):
        arrays[name] = np.array([getattr(target, name) for target in posterior.targets])
    for m in range(len(posterior.targets)):
        arrays[f"angles_{m + 1}"], arrays[f"density_{m + 1}"] = posterior.density(m)
    write_arrays(path, arrays)


def load_posterior(path: PathLike) -> Posterior:
    file, variable = locate(path)
    refusal = "is not a posterior; give the output of `estimate -o` or `save_posterior`"
    if is_text(file):
        raise InputError(f"{path}: {refusal}")
    with about(path), variables_in(file) as everything, well_formed():
        variables = everything.within(variable)
        scenario = scenario_in(variables) if kind_of_record(variables) == "posterior" else None
        if scenario is None:
            raise InputError(refusal)
        ends = np.cumsum(np.ravel(variables["stage_symbols"]).astype(int))
        transmitters, receivers = (array.size for array in scenario.manifolds)

        def by_stage(name: str, rows: int) -> list[np.ndarray]:
            return np.hsplit(
                fit_matrix(name, variables[name], rows, ends[-1], "rows × all symbols"), ends[:-1]
            )

        precoders = by_stage("all_precoders", transmitters)
        if scenario.analog:
            outputs = [row for (row,) in by_stage("all_echoes", 1)]
            stages = map(Stage, precoders, by_stage("all_combiners", receivers), outputs)
        else:
            stages = map(Stage, precoders, repeat(None), by_stage("all_echoes", receivers))
        return starting_point(scenario, None, variables.text("gains"))._with_all(stages)
