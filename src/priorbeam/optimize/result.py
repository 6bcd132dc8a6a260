"""What every solver takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from priorbeam._types import Real

Objective = Callable[[Real], tuple[Real, Real]]
"""x ↦ the values f (M,) and their gradients (M, len(x)).

The smallest of the first `goals` values is maximised, and the others must not be negative.
"""


class Status(StrEnum):
    """Why a solver stopped."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration-limit"
    NOT_UNIQUE = "not-unique"
    """The linear transform stopped, and Theorem 2's uniqueness condition had failed on the way."""
    NOT_OPTIMISED = "not-optimised"
    """A reference sequence, which follows a recipe."""


@dataclass(frozen=True)
class Run:
    """The best feasible point that a solver met, and the best objective after each iteration."""

    point: Real
    history: Real
    status: Status

    @property
    def value(self) -> float:
        return float(self.history[-1])
