"""The jobs that workers run. Each is a pure function of its arguments."""

import json
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from priorbeam._engine import blas_threads
from priorbeam._errors import quietly
from priorbeam._types import Complex, Real
from priorbeam.inference.posterior import Posterior
from priorbeam.inference.simulator import Scenes
from priorbeam.inference.trials import OneStage, adaptive_trial
from priorbeam.model.reduced import Reduced
from priorbeam.model.scenario import Scenario
from priorbeam.synthesis.design import Settings, design


@dataclass(frozen=True)
class Job:
    setting: int
    scenario: str
    """As JSON, which is small to send and lets a worker keep the set-up."""
    method: Settings
    seed: int
    stages: int
    gains: str
    fading: str
    trials: range = range(0)
    first: tuple[Complex, Complex | None] | None = None


def batch_size(targets: int, stages: int) -> int:
    """Trials in a batch, for a fraction of a second of work. It never depends on the workers."""
    if targets > 2:
        return max(1, 8 // stages)
    return 1000 // targets**2 if stages == 1 else max(2, 100 // stages)


@lru_cache(maxsize=4)
def _reduced(scenario: str) -> Reduced:
    with quietly():
        return Reduced(Scenario(**json.loads(scenario)))


def design_first(job: Job) -> tuple[int, Complex, Complex | None]:
    """Every trial of a setting starts from the same prior, and so from the same design."""
    with blas_threads(), quietly():
        found = design(
            _reduced(job.scenario).scenario, job.method.objective, job.method.solver, job.seed, False
        )
    return job.setting, found.precoder, found.combiner


def run_batch(job: Job) -> tuple[int, range, Real]:
    """The fields of `Outcomes` × trials × stages × targets."""
    assert job.first is not None
    with blas_threads():
        reduced = _reduced(job.scenario)
        first = OneStage(reduced, *job.first)
        if job.stages == 1:
            return job.setting, job.trials, np.array(first.run(job.seed, job.trials, job.fading))[:, :, None]
        start, found = Posterior(reduced, job.gains), []
        for trial in job.trials:
            scenes = Scenes(reduced.scenario, job.seed, [trial], job.fading, hold=job.gains == "tracked")
            found.append(
                adaptive_trial(start, first, job.method, job.stages, scenes, job.fading == "known", job.seed)
            )
    return job.setting, job.trials, np.stack(found, axis=1)
