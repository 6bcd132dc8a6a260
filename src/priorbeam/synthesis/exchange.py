"""A move out of a local optimum, for a phase-only transmitter and a digital receiver.

The objective depends on the sum of the symbols' outer products, so to first order a symbol x is worth
xᴴYx, with Y the derivative by XXᴴ. A climb turns each symbol only to the nearest peak of that worth.
"""

from typing import TYPE_CHECKING

import numpy as np

from priorbeam._types import Complex, Real
from priorbeam.model.receivers.kernels import symbols_of
from priorbeam.optimize.result import Run
from priorbeam.optimize.spheres import as_real

if TYPE_CHECKING:
    from priorbeam.synthesis.problem import Problem

_FAINT = 1e-6


def exchanged(problem: "Problem", run: Run, rng: np.random.Generator) -> Real:
    """The sequence with a few of its least useful symbols replaced by the most useful that can be found."""
    assert run.weights is not None
    symbols = symbols_of(problem.belief.reduced.atoms, run.point)[0].copy()
    size = symbols.shape[1]
    # The gradient by a faint extra symbol on each antenna is a row of Y.
    _, gradients = problem(np.concatenate([run.point, as_real(_FAINT * np.eye(size).ravel())]))
    slope = (run.weights @ gradients)[len(run.point) :].view(np.complex128).reshape(size, size) / _FAINT

    def worth(rows: Complex) -> Real:
        return np.sum(rows.conj() * (rows @ slope), axis=1).real

    # Power iterations on the phases find the peaks. The better fifth of the starts is followed to the top.
    found = np.exp(2j * np.pi * rng.random((min(4 * size, 256), size)))
    for steps, kept in ((size // 2, len(found) // 5 + 1), (size, len(found))):
        for _ in range(min(steps, 100)):
            found = found @ slope + 1e-30
            found /= np.abs(found)
        found = found[np.argsort(-worth(found))[:kept]]
    values = worth(found)
    peaks = found[np.diff(values, prepend=np.inf) < -1e-5 * abs(values[0])]
    peaks = peaks[: rng.integers(1, min(len(symbols) // 8 + 1, 4) + 1)]
    symbols[np.argsort(worth(symbols))[: len(peaks)]] = peaks
    return as_real(symbols.ravel())
