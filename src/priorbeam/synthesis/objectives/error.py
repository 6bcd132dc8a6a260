"""The true error: minimise the worst target's surrogate of the mean square error."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from priorbeam._types import Real
from priorbeam.metrics.error import FAR_EMPHASIS, Error, log_precision, predict, prepare_error
from priorbeam.optimize.result import Run
from priorbeam.synthesis import baselines, lookahead
from priorbeam.synthesis.objectives.base import Objective, Pace

if TYPE_CHECKING:
    from priorbeam.synthesis.problem import Problem


@dataclass(frozen=True, eq=False)
class TrueError(Objective):
    balance: Real | float = 0.0
    """Added to each aim's −log MSE."""

    quantity = "Worst error surrogate (°)"

    @cached_property
    def cells(self) -> Error:
        return prepare_error(self.belief, self.aims, FAR_EMPHASIS)

    def __call__(self, sequence: Real) -> tuple[Real, Real]:
        values, gradients = log_precision(self.cells, sequence)
        return values + self.balance, gradients

    def pace(self, relaxed: bool) -> Pace:
        return Pace(3_500, 3e-4, 3e-3, 3e-3, 5e-3, alike=1e-2, alone=4, beside=2, from_sweep=True)

    @staticmethod
    def history(values: Real) -> Real:
        return np.exp(-values / 2)

    @property
    def cost(self) -> float:
        return sum(1 + len(cells.weights) / 1500 for cells in self.cells.targets)

    def tuned(self, problem: "Problem", previous: Real | None) -> "TrueError":
        """Scale each target's surrogate to its predicted error at a rough design.

        The surrogate is the better guide to the beams' shape, and the prediction to which target is worst.
        """
        if len(self.aims) == 1:
            return self
        x = problem.climb(baselines.sweep(problem), 1e-2, 15).point if previous is None else previous
        x = problem.transmission.sequence(x)
        predicted = -2 * np.log([prediction.rmse_deg for prediction in predict(self.belief, x)])[self.aims]
        balanced = replace(self, balance=predicted - log_precision(self.cells, x)[0])
        vars(balanced)["cells"] = self.cells  # they do not change, so they need not be cut again
        return balanced

    def shortcut(self, problem: "Problem", rng: np.random.Generator, work: float) -> Run | None:
        return lookahead.design(problem, rng, work) if lookahead.applies(problem) else None
