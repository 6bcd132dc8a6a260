"""Unknown gains exp(e) of the channels, the same in every stage, and the integral over them.

About an estimate ê of the errors and Ĥ of the whole channel, clutter included, the samples are linear in
e: y + Jê = B(ê)c + Je + noise. With e Gaussian, it integrates out at every angle. `error_fit.py` finds ê.
An error common to one array's channels is a part of the reflectors' gains, and is left out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, helmert

from priorbeam._types import Complex, Real
from priorbeam.inference.likelihood import Couplings, eliminate, look_terms
from priorbeam.model.arrays import Manifold
from priorbeam.model.reduced import Reduced

_MOST_BY_HAND = 16


@cache
def _contrasts(transmitters: int, receivers: int) -> Complex:
    ends = [helmert(size).T if size > 1 else np.zeros((1, 0)) for size in (transmitters, receivers)]
    return block_diag(*(np.hstack([end, 1j * end]) for end in ends))


class ErrorPrior(NamedTuple):
    """e = basis · ξ, for real ξ that are independent and normal at each of some levels."""

    basis: Complex
    deviations: Real
    """(levels, parameters)."""
    log_odds: Real
    whole_floor: bool = False
    """Whether each angle is given the whole bias that this prior allows, whatever the echoes say of it."""

    @classmethod
    def of(cls, reduced: Reduced, levels: Real, log_odds: Real) -> "ErrorPrior":
        """For levels of shape (levels, transmitter or receiver, gain or phase)."""
        sizes = [array.size for array in reduced.scenario.manifolds]
        deviations = np.repeat(levels.reshape(len(levels), 4), np.repeat(sizes, 2) - 1, axis=1)
        used = deviations.any(axis=0)
        return cls(_contrasts(*sizes)[:, used], deviations[:, used], log_odds)

    def ramps(self, arrays: Sequence[Manifold], angles: Real) -> Real:
        """Orthonormal columns that span the directions of ξ which look like a change of these angles."""
        h = np.vstack([each.response(angles) for each in arrays])
        slopes = np.vstack([each.derivative(angles) for each in arrays])
        ramps = self.basis.imag.T @ ((slopes * h.conj()).imag / (np.abs(h) ** 2 + 1e-300))
        directions, strengths, _ = np.linalg.svd(
            ramps / (np.linalg.norm(ramps, axis=0) + 1e-300), full_matrices=False
        )
        return directions[:, strengths > 0.1]  # a line's ramps differ only by the noise in a measured pattern

    def without(self, directions: Real) -> "ErrorPrior":
        """With no errors along these orthonormal directions of ξ."""
        return self._replace(basis=self.basis - self.basis @ directions @ directions.T)


def information_and_pull(leaks: Sequence[Complex], echoes: Sequence[Complex]) -> tuple[Real, Real]:
    """2 Re JᴴJ and 2 Re Jᴴy, for each record's leaks (looks, samples, errors) and echoes (samples, looks)."""
    j = np.concatenate([each.reshape(-1, each.shape[2]) for each in leaks])
    y = np.concatenate([own.T[: len(each)].ravel() for each, own in zip(leaks, echoes, strict=True)])
    rows = np.concatenate([j.real, j.imag])
    return 2 * rows.T @ rows, 2 * (y.conj() @ j).real


@dataclass(frozen=True, eq=False)
class Integral:
    """The integral over ξ, for each level. R Rᵀ is ξ's covariance given the clutter's echoes alone."""

    roots: Real
    pulls: Real
    """Rᵀ · 2 Re JᴴΣ⁻¹y."""
    penalties: Real
    looks: int
    surplus: float = 0.0
    """The part of ½‖pulls‖² that comes from the slope of log det Σ, and so is not energy of the echoes."""

    @classmethod
    def of(cls, s: Real, log_odds: Real, information: Real, pull: Real, looks: int = 0) -> "Integral":
        """For the prior deviations `s` of each level, (levels, parameters), and the levels' log odds."""
        information = information * (1 + 1e-14 * np.eye(len(pull)))  # rounding must not make it indefinite
        lower = np.linalg.cholesky(s[:, :, None] * information * s[:, None] + np.eye(s.shape[1]))
        roots = s[:, :, None] * np.linalg.inv(lower).swapaxes(1, 2)
        penalties = np.log(np.einsum("lii->li", lower)).sum(axis=1) - log_odds
        return cls(roots, pull @ roots, penalties, looks)

    @property
    def means(self) -> Real:
        """ξ's posterior mean at each level."""
        return np.einsum("lij,lj->li", self.roots, self.pulls)

    @property
    def covariances(self) -> Real:
        return self.roots @ self.roots.swapaxes(1, 2)

    @property
    def size(self) -> int:
        return self.looks * min(4 * self.looks, self.roots.shape[1])

    def integrate(self, t: Sequence[Complex], q: Couplings, leaks: Sequence[Complex]) -> tuple[Real, Real]:
        """The gains and ξ are one real Gaussian vector. Whichever part is the larger goes first."""
        explained = 0.5 * np.sum(self.pulls**2, axis=1) - self.surplus
        if not t:
            return explained, self.penalties
        t, q = [each[: self.looks] for each in t], {pair: each[: self.looks] for pair, each in q.items()}
        few = 2 * len(t) * self.looks <= max(4, min(self.roots.shape[1], _MOST_BY_HAND))
        found = np.array(list((self._errors_first if few else self._gains_first)(t, q, leaks)))
        axes = (slice(None), *[None] * (found.ndim - 2))
        return found[:, 0] + explained[axes], found[:, 1] + self.penalties[axes]

    def _errors_first(
        self, t: Sequence[Complex], q: Couplings, leaks: Sequence[Complex]
    ) -> Iterator[tuple[Real, Real]]:
        """With P the real and imaginary rows of √2 · leak · R, the gains' precision is I + Q − P Pᵀ."""
        shape, size = np.broadcast_shapes(*(each.shape[1:] for each in t)), 2 * self.looks
        precision, own = np.zeros((len(t), size, len(t), size, *shape)), np.arange(self.looks)
        for (m, k), each in q.items():
            precision[m, own, k, own] = precision[m, own + self.looks, k, own + self.looks] = each.real + (
                m == k
            )
            if m != k:
                precision[m, own, k, own + self.looks], precision[m, own + self.looks, k, own] = (
                    -each.imag,
                    each.imag,
                )
        energy, log_determinant = (
            np.broadcast_to(x, (self.looks, *shape)).sum(axis=0) for x in look_terms(t, q)
        )
        for root, pull in zip(self.roots, self.pulls, strict=True):
            rows = [np.concatenate([each.real, each.imag]) @ root for each in leaks]
            matrix, side = precision.copy(), np.empty((len(t), size, *shape))
            for m, k in q:
                matrix[m, :, k] -= 2 * _products(rows[m], rows[k])
            for m, each in enumerate(t):
                side[m] = np.concatenate([each.real, each.imag]) - rows[m] @ pull
            quadratic, logs = _quadratic_form(
                matrix.reshape(-1, len(t) * size, *shape), side.reshape(-1, *shape)
            )
            yield quadratic - energy, logs / 2 - log_determinant

    def _gains_first(
        self, t: Sequence[Complex], q: Couplings, leaks: Sequence[Complex]
    ) -> Iterator[tuple[Real, Real]]:
        """With τ and ω the whitened t and leaks, the gains take 2 Re ωᴴω from ξ's precision."""
        shape = np.broadcast_shapes(*(each.shape[1:] for each in t))
        both = [np.concatenate([leak, each[..., None]], axis=-1) for leak, each in zip(leaks, t, strict=True)]
        parts = [
            left * np.sqrt(2 / pivot)
            for left, pivot in eliminate(both, {k: v[..., None] for k, v in q.items()})
        ]
        parts = [np.moveaxis(np.broadcast_to(x, (self.looks, *shape, x.shape[-1])), 0, -2) for x in parts]
        rows = np.concatenate([part for x in parts for part in (x.real, x.imag)], axis=-2)
        products = rows[..., :-1].swapaxes(-1, -2) @ rows
        for root, pull in zip(self.roots, self.pulls, strict=True):
            matrix, side = (
                np.eye(len(root)) - root.T @ products[..., :-1] @ root,
                pull - products[..., -1] @ root,
            )
            quadratic, logs = _quadratic_form(np.moveaxis(matrix, (-2, -1), (0, 1)), np.moveaxis(side, -1, 0))
            yield (quadratic - pull @ pull) / 2, logs / 2


def _products(first: Real, second: Real) -> Real:
    """Inner products of all pairs of rows (rows, places…, parameters), whose places broadcast."""
    if first.shape == second.shape:
        return np.einsum("i...e,j...e->ij...", first, second)
    both = first.reshape(-1, first.shape[-1]) @ second.reshape(-1, first.shape[-1]).T
    return both.reshape(len(first), first.shape[1], len(second), -1).swapaxes(1, 2)


def _quadratic_form(matrix: Real, vector: Real) -> tuple[Real, Real]:
    """vᵀM⁻¹v and log det M, from the upper triangle of M (n, n, …). Small M beat LAPACK by elimination."""
    if len(vector) > _MOST_BY_HAND:
        matrix, vector = np.moveaxis(matrix, (0, 1), (-2, -1)), np.moveaxis(vector, 0, -1)
        return np.sum(
            np.linalg.solve(matrix, vector[..., None])[..., 0] * vector, axis=-1
        ), np.linalg.slogdet(matrix)[1]
    m, v = np.ascontiguousarray(matrix), np.array(vector)
    pivots = np.empty_like(v)
    for i in range(len(v)):
        pivots[i] = np.maximum(m[i, i], 1e-15)
        factors = m[i, i + 1 :] / pivots[i]
        v[i + 1 :] -= factors * v[i]
        for k in range(i + 1, len(v)):
            m[k, k:] -= factors[k - i - 1] * m[i, k:]
    return np.sum(v**2 / pivots, axis=0), np.log(pivots).sum(axis=0)
