"""A designed sequence, and the check of any sequence against a scenario."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from priorbeam._errors import InputError
from priorbeam._types import Complex, Real
from priorbeam.model.reduced import pack
from priorbeam.model.scenario import Scenario
from priorbeam.optimize.result import Status


@dataclass(frozen=True)
class TargetBound:
    name: str
    information: float
    """γ, in rad⁻²."""
    bound_deg: float
    """√BCRLB: a lower bound on the RMSE, and not the error to expect."""


@dataclass(frozen=True, eq=False)
class Design:
    """A sequence. One that came from elsewhere needs only `precoder`, and `combiner` if it has one."""

    precoder: Complex = field(repr=False)
    """(N_T, N). The beam is hᵀx, with no conjugate."""
    combiner: Complex | None = field(default=None, repr=False)
    """(N_R, N) for an analog receiver. The output is wᵀy, with no conjugate."""
    scenario: Scenario | None = field(default=None, repr=False)
    targets: tuple[TargetBound, ...] = ()
    history: Real = field(default_factory=lambda: np.zeros(0), repr=False)
    """The best objective after each iteration: the worst γ, or the worst error surrogate in degrees."""
    status: Status = Status.NOT_OPTIMISED
    gap: float | None = None
    """1 − worst γ / ceiling, or None with no proof."""
    ceiling: float | None = None
    quantisation_loss: float | None = None
    """With `phase_bits`, the share of the worst γ (or of 1/MSE) that the grid cost."""
    objective: str | None = None
    solver: str | None = None
    seed: int | None = None
    seconds: float = 0.0

    @property
    def iterations(self) -> int:
        return len(self.history)


def fit_matrix(name: str, given: Any, rows: int, columns: int, meaning: str) -> Complex:
    """`given` as a finite complex matrix of this shape. A transpose or a vector is taken if unambiguous."""
    try:
        matrix = np.array(given)
        if matrix.dtype.kind not in "iufc":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    found = matrix.shape
    if matrix.shape != (rows, columns):
        matrix = np.squeeze(matrix)
        if matrix.ndim < 2 and min(rows, columns) == 1 and matrix.size == rows * columns:
            matrix = matrix.reshape(rows, columns)
        elif matrix.shape == (columns, rows) and rows != columns:
            matrix = matrix.T
    if matrix.shape != (rows, columns):
        shape = " × ".join(map(str, found)) or "a single number"
        raise InputError(f"{name} must be {rows} × {columns} ({meaning}), not {shape}")
    bad = np.argwhere(~(np.abs(matrix) < 1e100))
    if len(bad):
        row, column = bad[0] + 1
        raise InputError(f"{name}: row {row}, column {column} is NaN or infinite; every value must be finite")
    return matrix.astype(complex)


def sequence_for(scenario: Scenario, design: Any) -> tuple[Complex, Complex | None]:
    """The precoder and combiner of a `Design`, a (precoder, combiner) pair or a bare precoder."""
    if isinstance(design, Design):
        precoder, combiner = design.precoder, design.combiner
    else:
        precoder, combiner = design if isinstance(design, tuple) and len(design) == 2 else (design, None)
    sizes, meaning = [array.size for array in scenario.manifolds], "elements × symbols"
    precoder = fit_matrix("precoder", precoder, sizes[0], scenario.symbols, meaning)
    if not scenario.analog:
        if combiner is not None:
            raise InputError(
                "the design has a combiner, but the scenario's receiver is digital; check the pair"
            )
        return precoder, None
    if combiner is None:
        raise InputError(
            "the scenario's receiver is analog, so the design needs a combiner beside its precoder"
        )
    combiner = fit_matrix("combiner", combiner, sizes[1], scenario.symbols, meaning)
    if not np.abs(combiner).any(axis=0).all():
        raise InputError("combiner has a symbol whose weights are all zero; remove that symbol")
    return precoder, combiner


def point_of(precoder: Complex, combiner: Complex | None) -> Real:
    """The solvers' vector. A combiner's scale changes nothing, so it gets the norm that they assume."""
    if combiner is not None:
        combiner = combiner * (np.sqrt(len(combiner)) / np.linalg.norm(combiner, axis=0))
    return pack(precoder, combiner)
