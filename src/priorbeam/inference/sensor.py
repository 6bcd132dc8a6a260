"""The adaptive loop around a radio."""

import time
from typing import Any

import numpy as np

from priorbeam._errors import InputError, whole
from priorbeam.inference.posterior import Posterior, starting_point
from priorbeam.model.reduced import threads_for
from priorbeam.model.scenario import Scenario
from priorbeam.synthesis.design import Settings, describe, solve
from priorbeam.synthesis.paper import check_applies
from priorbeam.synthesis.problem import Problem
from priorbeam.synthesis.result import Design, point_of


class Sensor:
    """Design a stage from the current posterior, take its echoes, and repeat.

    `gains` is `independent` (the default) if the reflectors' gains are new in each stage, or `tracked`
    if they stay the same. `prior` resumes from a saved posterior. The rest is as for `design` and
    `estimate`. A call that raises leaves the sensor as it was.
    """

    def __init__(
        self,
        scenario: Scenario,
        gains: str | None = None,
        seed: int = 0,
        *,
        objective: str = "bcrlb",
        solver: str = "auto",
        prior: Posterior | None = None,
        noise_power: float = 1.0,
    ) -> None:
        self._state = starting_point(scenario, prior, gains)
        self._settings, self._seed = Settings(objective, solver).checked(), whole("seed", seed, 0, 2**63 - 1)
        check_applies(self._settings.solver, self._settings.objective, scenario)
        self._noise_power = noise_power
        self._pending: Design | None = None

    @property
    def posterior(self) -> Posterior | None:
        """The latest posterior, or None before any echoes."""
        return self._state if self._state.stages else None

    def next_design(self) -> Design:
        """The sequence to transmit. It stays the same until `update` takes its echoes."""
        if self._pending is None:
            self._pending = design_next(self._state, self._settings, self._seed)
        return self._pending

    def update(self, echoes: Any, design: Any = None) -> Posterior:
        """Take the echoes of `next_design()`, or of `design` if something else was transmitted."""
        if design is None and self._pending is None:
            raise InputError("there is no design that these echoes answer; call next_design() first")
        stage = self._state._checked(self._pending if design is None else design, echoes, self._noise_power)
        self._state, self._pending = self._state._update(stage), None
        return self._state


def design_next(state: Posterior, settings: Settings, seed: int) -> Design:
    """The first stage is what `design` gives, and each later one starts from the sequence before it."""
    started, scenario = time.perf_counter(), state.scenario
    with threads_for(scenario):
        problem = Problem.pose(state._belief_for(scenario), settings.objective)
        previous, rng = None, np.random.default_rng([seed, state.stages] if state.stages else seed)
        if state.stages and state._stages[-1].precoder.shape[1] == scenario.symbols:
            previous = point_of(*state._stages[-1][:2])
        return describe(problem, settings, solve(problem, settings, rng, previous), seed, False, started)
