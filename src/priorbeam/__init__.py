"""Beam sequences and angle estimates for MIMO sensing in clutter, from prior information."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from priorbeam._errors import InputError, JobError, PriorbeamWarning, RequirementError

if TYPE_CHECKING:
    from priorbeam import fractional, plots
    from priorbeam.files.designs import load_design, save_design
    from priorbeam.files.exports import export
    from priorbeam.files.patterns import load_pattern
    from priorbeam.files.posteriors import load_posterior, save_posterior
    from priorbeam.files.scenarios import example, load_scenario
    from priorbeam.inference.evaluation import Evaluation, evaluate
    from priorbeam.inference.posterior import Posterior, estimate
    from priorbeam.inference.sensor import Sensor
    from priorbeam.inference.simulator import Simulator
    from priorbeam.model.hardware import Pattern, Receiver, Transmitter
    from priorbeam.model.reflectors import Component, Gaussian, Scatterer, Table, Target
    from priorbeam.model.scenario import Scenario
    from priorbeam.optimize.result import Status
    from priorbeam.studies.study import study
    from priorbeam.synthesis.design import design
    from priorbeam.synthesis.result import Design

__version__ = "0.1.0"

# Each name is imported on first use, which keeps the command line quick to start.
_HOMES = {
    "files.designs": ("load_design", "save_design"),
    "files.exports": ("export",),
    "files.patterns": ("load_pattern",),
    "files.posteriors": ("load_posterior", "save_posterior"),
    "files.scenarios": ("example", "load_scenario"),
    "inference.evaluation": ("Evaluation", "evaluate"),
    "inference.posterior": ("Posterior", "estimate"),
    "inference.sensor": ("Sensor",),
    "inference.simulator": ("Simulator",),
    "model.hardware": ("Pattern", "Receiver", "Transmitter"),
    "model.reflectors": ("Component", "Gaussian", "Scatterer", "Table", "Target"),
    "model.scenario": ("Scenario",),
    "optimize.result": ("Status",),
    "studies.study": ("study",),
    "synthesis.design": ("design",),
    "synthesis.result": ("Design",),
}

__all__ = [
    "Component", "Design", "Evaluation", "Gaussian", "InputError", "JobError", "Pattern", "Posterior",
    "PriorbeamWarning", "Receiver", "RequirementError", "Scatterer", "Scenario", "Sensor", "Simulator",
    "Status", "Table", "Target", "Transmitter", "design", "estimate", "evaluate", "example", "export",
    "fractional", "load_design", "load_pattern", "load_posterior", "load_scenario", "plots", "save_design",
    "save_posterior", "study",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in ("fractional", "plots"):
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
