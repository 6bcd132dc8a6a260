"""One RF chain behind phase shifters, with or without amplitude control. Users share one message."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from priorbeam._types import Complex, Real
from priorbeam.metrics.service import RATE, Service, rates
from priorbeam.optimize.result import Run
from priorbeam.optimize.spheres import Spheres, blocks
from priorbeam.synthesis import auto, relaxation
from priorbeam.synthesis.quantise import quantise
from priorbeam.synthesis.result import Design, UserRate
from priorbeam.synthesis.transmitters.base import Transmission

if TYPE_CHECKING:
    from priorbeam.synthesis.problem import Problem


class OneChain(Transmission):
    requirement = "rate_bits"

    @property
    def columns(self) -> int:
        return self.scenario.length

    @property
    def spheres(self) -> Spheres:
        width = 1 if self.each_antenna else self.size
        return blocks(np.arange(self.size * self.columns) // width, np.sqrt(width))

    @cached_property
    def service(self) -> Service:
        needs = np.array([user.rate_bits for user in self.scenario.users], float)
        return Service(self.scenario.user_channels, needs, self.columns, RATE)

    @property
    def convex(self) -> bool:
        """A rate depends on each symbol, and not on their covariance alone."""
        return not self.scenario.users

    @property
    def relaxable(self) -> bool:
        return self.scenario.reception.covariance_only and self.convex

    def balance(self, problem: "Problem", rng: np.random.Generator, equally: bool, enough: float) -> Run:
        serving = problem.serving(self.service._replace(needs=self.service.needs * (not equally)))
        run = auto.solve(serving, rng, enough=np.inf if serving.quantised else enough)
        if not serving.quantised:
            return run
        x = quantise(serving, run.point, rng)
        return replace(run, point=x, history=serving.values(x).min(keepdims=True))

    def search(
        self, problem: "Problem", rng: np.random.Generator, effort: auto.Effort, feasible: Real | None
    ) -> tuple["Problem", Run]:
        return problem, auto.solve(problem, rng, effort, feasible)

    def prove(self, problem: "Problem", run: Run) -> float | None:
        return relaxation.prove(problem, run) if self.relaxable else None

    def arrays(self, rows: Complex) -> dict[str, Any]:
        """A symbol's common phase changes no information, and a lone antenna has no shifter to make one."""
        return {"precoder": rows.T.copy() if self.size > 1 else np.ones((1, len(rows)), complex)}

    def resumed(self, design: Design) -> Complex | None:
        return design.precoder.T if design.precoder.shape[1] == self.columns else None

    def adopted(self, design: Any) -> Any:
        return design

    def users(self, design: Design) -> tuple[UserRate, ...]:
        """The SINR is the one that would give the same rate in every symbol."""
        bits = rates(self.scenario.user_channels, design.precoder)
        return tuple(map(UserRate.of, self.scenario.user_names, np.expm1(np.log(2) * bits)))

    def power_complaint(self, design: Design) -> str | None:
        power = np.mean(np.abs(design.precoder) ** 2, axis=0)
        worst = power[np.argmax(np.abs(power - 1))]
        if abs(worst - 1) <= 0.01:
            return None
        return (
            f"the precoder's mean power on an element is {worst:.3g} in some symbols, where snr_db assumes 1"
        )

    def level(self, margin: float) -> float:
        return margin
