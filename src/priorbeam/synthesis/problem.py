"""A scenario posed as a max-min on spheres: all that the solvers see."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from priorbeam._engine import fastest, kernel
from priorbeam._types import Index, Real
from priorbeam.metrics.error import FAR_EMPHASIS, Error, log_precision, predict, prepare_error
from priorbeam.metrics.information import Information, information, log_information, prepare
from priorbeam.model.reduced import Belief
from priorbeam.model.scenario import Scenario
from priorbeam.optimize.maxmin import ascend
from priorbeam.optimize.result import Run, Status
from priorbeam.optimize.spheres import Spheres, blocks, product

OBJECTIVES = ("bcrlb", "rmse")


@kernel
def climb_information(
    data: Information, spheres: Spheres, x: Real, goals: int, tolerance: float, limit: int
) -> tuple[Real, Real, Real, bool]:
    return ascend(log_information, data, spheres, x, goals, tolerance, limit)


@dataclass(frozen=True)
class Problem:
    """Maximise the worst log γ, or −log MSE, over `aims`, and keep γ of `required` at what is required.

    With the objective `margin`, the aims are the requirements themselves, as log(γ / required γ).
    """

    belief: Belief
    objective: str
    aims: list[int]
    required: list[int]
    balance: Real | float = 0.0
    """Added to each aim's −log MSE."""

    @classmethod
    def pose(cls, belief: Belief, objective: str) -> "Problem":
        """If every target has a requirement, the max-min runs over them all."""
        targets = belief.reduced.scenario.targets
        free = [m for m, target in enumerate(targets) if target.required_deg is None]
        required = [m for m in range(len(targets)) if m not in free]
        return cls(belief, objective, free or required, required)

    def margins(self) -> "Problem":
        return Problem(self.belief, "margin", self.required, [])

    def balanced(self, x: Real) -> "Problem":
        """Scale each target's error surrogate to its predicted error at x.

        The surrogate is the better guide to the beams' shape, and the prediction to which target is worst.
        """
        predicted = -2 * np.log([prediction.rmse_deg for prediction in predict(self.belief, x)])[self.aims]
        balanced = replace(self, balance=predicted - log_precision(self.error, x)[0])
        vars(balanced)["error"] = self.error  # the cells do not change, so they need not be cut again
        return balanced

    def with_clutter(self, amplitude: float) -> "Problem":
        reduced = copy.copy(self.belief.reduced)
        reduced.clutter = amplitude * reduced.clutter
        return replace(self, belief=replace(self.belief, reduced=reduced))

    @property
    def scenario(self) -> Scenario:
        return self.belief.reduced.scenario

    @property
    def goals(self) -> int:
        return len(self.aims)

    @cached_property
    def _ends(self) -> list[tuple[Any, int]]:
        """Each end that is designed, and its number of elements."""
        ends = (self.scenario.transmitter, self.scenario.receiver)[: 1 + self.scenario.analog]
        return [(end, array.size) for end, array in zip(ends, self.scenario.manifolds, strict=False)]

    @cached_property
    def spheres(self) -> Spheres:
        sets = []
        for end, size in self._ends:
            width = 1 if end.control == "phase-only" else size
            sets.append(blocks(np.arange(size * self.scenario.symbols) // width, np.sqrt(width)))
        return product(*sets) if len(sets) > 1 else sets[0]

    @cached_property
    def symbol_of(self) -> Index:
        """For each complex entry, its symbol."""
        return np.concatenate([np.repeat(np.arange(self.scenario.symbols), size) for _, size in self._ends])

    @cached_property
    def levels(self) -> Index:
        """For each complex entry, the number of phases that it can take, or 0 for any."""
        counts = [2**end.phase_bits if end.phase_bits else 0 for end, _ in self._ends]
        return np.repeat(counts, [size * self.scenario.symbols for _, size in self._ends])

    @cached_property
    def information(self) -> Information:
        """γ of the aims, unless they are errors, and then of the required targets."""
        aims = [] if self.objective == "rmse" else self.aims
        targets = self.scenario.targets
        offsets = np.zeros(len(aims + self.required))
        for row, m in enumerate(aims + self.required):
            if row >= len(aims) or self.objective == "margin":
                offsets[row] = -2 * np.log(np.radians(targets[m].required_deg or 0.0))
        return prepare(self.belief, aims + self.required, offsets)

    @cached_property
    def error(self) -> Error:
        return prepare_error(self.belief, self.aims, FAR_EMPHASIS)

    def __call__(self, x: Real) -> tuple[Real, Real]:
        if self.objective != "rmse":
            return log_information(self.information, x)
        values, gradients = log_precision(self.error, x)
        values += self.balance
        if not self.required:
            return values, gradients
        margins, slopes = log_information(self.information, x)
        return np.concatenate([values, margins]), np.concatenate([gradients, slopes])

    def values(self, x: Real) -> Real:
        if self.objective == "rmse":
            return self(x)[0]
        return np.log(information(self.information, x)) - self.information.offsets

    def climb(self, x: Real, tolerance: float, limit: int, spheres: Spheres | None = None) -> Run:
        arguments = (spheres or self.spheres, x, self.goals, tolerance, limit)
        if self.objective == "rmse":
            found = ascend(type(self).__call__, self, *arguments)
        else:
            found = fastest(climb_information, self.belief.reduced.rank)(self.information, *arguments)
        point, history, weights, converged = found
        return Run(point, history, Status.CONVERGED if converged else Status.ITERATION_LIMIT, weights)

    @cached_property
    def cost(self) -> float:
        """An iteration's work, in units of one for the paper's sizes.

        Searches budget their effort by this and not by the clock, so that a seed gives one design.
        """
        rank, count = self.belief.reduced.rank, self.goals + len(self.required)
        entries = len(self.spheres.block) // 2
        products = rank * (1 + count) * (entries + self.scenario.symbols * rank) + 2 * rank**3
        work = 0.7 + 0.3 * count + products / 5e5 + entries * (2 + count) / 2e3
        if self.objective == "rmse":
            work += sum(1 + len(cells.weights) / 1500 for cells in self.error.targets)
        return work
