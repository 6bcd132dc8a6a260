"""The stopping rule of every iterative solver."""

from typing import NamedTuple

from priorbeam._engine import kernel
from priorbeam._types import Real


class Stop(NamedTuple):
    """A climb ends when it has stalled, after `limit` iterations, or on reaching `enough`."""

    tolerance: float
    limit: int
    enough: float


@kernel
def stalled(history: Real, done: int, tolerance: float, patience: int) -> bool:
    """Whether the last quarter of `done` iterations, and at least `patience`, gained under `tolerance`.

    A test on one step stops a method with short steps far from the optimum. Looking back over a share
    of the whole run scales with however slow the method is.
    """
    window = max(patience, done // 4)
    return done > window and history[done - 1] - history[done - 1 - window] <= tolerance
