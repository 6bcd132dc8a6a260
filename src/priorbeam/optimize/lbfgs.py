"""Limited-memory BFGS in compact form, which serves several gradients with a few matrix products.

With steps S and gradient changes Y as rows, R is the triangle of S Yᵀ in order of age. Its inverse is
updated in place, so that the pairs can sit in a ring buffer.
"""

from typing import NamedTuple

import numpy as np

from priorbeam._engine import kernel
from priorbeam._linalg import assign, combine, inner
from priorbeam._types import Real


class Memory(NamedTuple):
    steps: Real
    changes: Real
    curvatures: Real
    inverse: Real


@kernel
def empty_memory(pairs: int, size: int) -> Memory:
    return Memory(np.zeros((pairs, size)), np.zeros((pairs, size)), np.zeros(pairs), np.zeros((pairs, pairs)))


@kernel
def remember(memory: Memory, count: int, step: Real, change: Real) -> None:
    """Store the `count`-th pair in place of the oldest."""
    steps, changes, curvatures, inverse = memory
    slot = count % len(curvatures)
    assign(steps[slot], step)
    assign(changes[slot], change)
    curvatures[slot] = step @ change
    inverse[slot, :] = 0.0
    inverse[:, slot] = 0.0
    column = inverse @ (steps @ change)
    for i in range(len(column)):
        inverse[i, slot] = -column[i] / curvatures[slot]
    inverse[slot, slot] = 1.0 / curvatures[slot]


@kernel
def precondition(memory: Memory, scale: float, gradients: Real) -> Real:
    """Each row of `gradients` times the inverse Hessian that starts from scale · I."""
    steps, changes, curvatures, inverse = memory
    p = inner(inner(gradients, steps), inverse)
    q = scale * (gradients - combine(p, changes))
    return q + combine(combine(p * curvatures - inner(q, changes), inverse), steps)
