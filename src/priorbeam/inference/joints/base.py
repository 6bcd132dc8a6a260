"""What every form of joint posterior provides."""

from abc import ABC, abstractmethod

from priorbeam._types import Real
from priorbeam.inference.joints.space import Space, Unknown
from priorbeam.model.priors import Histogram


class Joint(ABC):
    """The posterior of the targets' angles and Dopplers."""

    space: Space

    @property
    @abstractmethod
    def log_evidence(self) -> float:
        """The log of the likelihood's mean over the prior."""

    @property
    @abstractmethod
    def marginals(self) -> dict[Unknown, Histogram]:
        """Each given that its target exists."""

    @property
    @abstractmethod
    def peak(self) -> dict[Unknown, float]:
        """The joint MAP."""

    @abstractmethod
    def table(self, first: Unknown, second: Unknown) -> tuple[Real, Real, Real]:
        """Cell edges for two unknowns, and their joint mass as (first, second)."""

    @abstractmethod
    def points(self) -> tuple[Real, Real]:
        """The posterior as weighted points, (points, unknowns) and (points,)."""

    @abstractmethod
    def carried(self) -> tuple[Space, ...]:
        """This posterior as the prior of the next stage, after any drift."""

    def presence(self, target: int) -> float:
        return 1.0

    @property
    def likeliest(self) -> "Joint":
        """The posterior for the set of targets that is likeliest to be present."""
        return self

    @property
    def places(self) -> dict[int, Real]:
        """The peak target by target, for those that are likeliest to be present."""
        part = self.likeliest
        return part.space.places([part.peak[unknown] for unknown in part.space.unknowns])
