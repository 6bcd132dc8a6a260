"""Design files."""

import json
from dataclasses import replace

import numpy as np

from priorbeam._errors import InputError
from priorbeam.files.arrays import is_text, locate, read_array, variables_in, write_arrays
from priorbeam.files.disk import PathLike, about
from priorbeam.files.records import kind_of_record, scenario_in, stamp, well_formed
from priorbeam.model.scenario import Scenario
from priorbeam.optimize.result import Status
from priorbeam.synthesis.result import Design, TargetBound, sequence_for

_DETAILS = ("status", "gap", "ceiling", "quantisation_loss", "objective", "solver", "seed", "seconds")


def save_design(path: PathLike, design: Design) -> None:
    """Write `.npz` or `.mat`, with the scenario and the settings that made the design."""
    if not isinstance(design, Design):
        raise InputError(f"save_design takes a path and then a Design, not {type(design).__name__}")
    details = {name: getattr(design, name) for name in _DETAILS} | {"names": [t.name for t in design.targets]}
    arrays = stamp("design", design.scenario) | {
        "precoder": design.precoder,
        "history": design.history,
        "information": np.array([target.information for target in design.targets]),
        "bound_deg": np.array([target.bound_deg for target in design.targets]),
        "details": json.dumps(details),
    }
    write_arrays(path, arrays if design.combiner is None else arrays | {"combiner": design.combiner})


def load_design(path: PathLike, scenario: Scenario | None = None) -> Design:
    """Read a saved design, or any file with a precoder. With a scenario, its shape is checked."""
    file, variable = locate(path)
    if is_text(file):
        shape = None if scenario is None else (scenario.manifolds[0].size, scenario.symbols)
        design = Design(read_array(path, "precoder", shape))
    else:
        design = _stored(path, variable)
    if scenario is None:
        return design
    with about(path):
        precoder, combiner = sequence_for(scenario, design)
    return replace(design, precoder=precoder, combiner=combiner)


def _stored(path: PathLike, variable: str | None) -> Design:
    with about(path), variables_in(locate(path)[0]) as everything, well_formed():
        variables = everything.within(variable)
        kind = kind_of_record(variables)
        if kind not in (None, "design"):
            raise InputError(f"holds a {kind}, not a design; check the order of the files")
        precoder = variables.pick("precoder")
        combined = any(name.lower().rpartition(".")[2] == "combiner" for name in variables.names)
        combiner = variables.pick("combiner") if combined else np.zeros(0)
        design = Design(precoder, combiner if combiner.size else None)
        if kind is None or "details" not in variables:
            return design
        details = json.loads(variables.text("details"))
        columns = (np.ravel(variables[name]).tolist() for name in ("information", "bound_deg"))
        return Design(
            design.precoder,
            design.combiner,
            scenario_in(variables),
            tuple(map(TargetBound, details["names"], *columns)),
            np.ravel(variables["history"]),
            Status(details["status"]),
            **{name: details[name] for name in _DETAILS if name != "status"},
        )
