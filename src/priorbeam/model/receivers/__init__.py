"""The kinds of receiver. Nothing outside this package asks which one it has."""

from priorbeam.model.receivers.base import Atoms, Reception
from priorbeam.model.receivers.digital import Digital
from priorbeam.model.receivers.full import FullyWired
from priorbeam.model.receivers.subarrays import Subarrays

WIRINGS: dict[str, type[Reception]] = {"subarrays": Subarrays, "full": FullyWired}

__all__ = ["WIRINGS", "Atoms", "Digital", "Reception"]
