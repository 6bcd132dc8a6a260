"""What every objective provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from priorbeam._types import Real
from priorbeam.model.belief import Belief
from priorbeam.optimize.result import Run

if TYPE_CHECKING:
    from priorbeam.synthesis.problem import Problem


class Pace(NamedTuple):
    """How closely the `auto` solver follows an objective. Tolerances are on its logarithm."""

    work: float
    """The budget, in iterations at the paper's sizes."""
    fine: float
    coarse: float
    """For the climbs that give the result, and for those that only look for a better start."""
    rough: float
    """For the relaxation."""
    resumed: float
    """For the one climb between stages."""
    alike: float
    """Two starts that end this close agree."""
    alone: int
    beside: int
    """How many starts must agree without a relaxation, and with one that sequences cannot follow."""
    from_sweep: bool = False


def stiffness(belief: Belief) -> float:
    """A null on a strong scatterer is a narrow curved valley, in which a climb only seems to stall. Its
    walls also fence the optima off from each other."""
    return min(max([1.0] + [each.power / 10 for each in belief.reduced.scenario.scatterers]), 20.0)


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    """A function for each of the targets in `aims`, whose smallest is to be maximised."""

    belief: Belief
    aims: list[int]

    quantity: ClassVar[str]
    """What `history` gives, for an axis."""
    is_information: ClassVar[bool] = False
    """Whether the functions are log γ. The solver then has them compiled, and concave in XXᴴ."""

    def __call__(self, sequence: Real) -> tuple[Real, Real]:
        """The values and their gradients, unless they are log γ."""
        raise NotImplementedError

    @abstractmethod
    def pace(self, relaxed: bool) -> Pace: ...

    @staticmethod
    @abstractmethod
    def history(values: Real) -> Real:
        """The values in the units that users see."""

    @property
    def cost(self) -> float:
        """The work that it adds to an iteration."""
        return 0.0

    def tuned(self, problem: "Problem", previous: Real | None) -> "Objective":
        """Its final form, for an objective that depends on a rough design."""
        return self

    def shortcut(self, problem: "Problem", rng: np.random.Generator, work: float) -> Run | None:
        """A design by a rule of its own, where that does better than a search. `work` is 1 for normal."""
        return None
