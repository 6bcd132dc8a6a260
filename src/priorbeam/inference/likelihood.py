"""The likelihood of the targets' angles, with the clutter taken as Gaussian.

Echoes enter only through z = Bᴴy. With b_m = √snr_m c(θ_m), t_m = b_mᴴAᴴz and Q_mk = b_mᴴK b_k, and up to
a term that is free of the angles:

    Rayleigh gains, integrated out:  log L = tᴴ(I + Q)⁻¹t − log det(I + Q)
    known gains α:                   log L = 2 Re(αᴴt) − αᴴQα
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from priorbeam._types import Complex, Real
from priorbeam.model.reduced import Reduced, beams, gram, matched, suppress
from priorbeam.synthesis.result import point_of


class Observation(NamedTuple):
    """What one stage adds: G, z, and the echoes' energy at unit noise power."""

    gram: Complex
    matched: Complex
    energy: Real


def observe(reduced: Reduced, precoder: Complex, combiner: Complex | None, echoes: Complex) -> Observation:
    """Echoes may have leading axes, for several trials of one sequence."""
    p, q = beams(reduced.atoms, point_of(precoder, combiner))
    if combiner is not None:
        echoes = echoes / np.linalg.norm(combiner, axis=0)
    energy = np.sum(np.abs(echoes) ** 2, axis=-1 if combiner is not None else (-2, -1))
    return Observation(gram(reduced.atoms, p, q), matched(reduced.atoms, p, q, echoes), energy)


class Evidence(NamedTuple):
    """K and Aᴴz for each of some looks at the targets, along the first axis.

    One K may serve every look, as it does for many trials of one sequence.
    """

    whitened_gram: Complex
    whitened_echo: Complex
    known_gains: Complex | None = None
    """(looks, targets), as shares of each target's rms amplitude."""

    def looks(self, which: slice) -> "Evidence":
        grams = self.whitened_gram if len(self.whitened_gram) == 1 else self.whitened_gram[which]
        return Evidence(
            grams, self.whitened_echo[which], None if self.known_gains is None else self.known_gains[which]
        )


def whiten(reduced: Reduced, g: Complex, z: Complex, known_gains: Complex | None = None) -> Evidence:
    a = suppress(g, reduced.clutter, np.eye(reduced.rank))
    return Evidence((g @ a)[None], np.atleast_2d(z) @ a.conj(), known_gains)


def joined(first: Evidence, second: Evidence) -> Evidence:
    grams, echoes = (np.concatenate(pair) for pair in zip(first[:2], second[:2], strict=True))
    if first.known_gains is None or second.known_gains is None:
        return Evidence(grams, echoes)
    return Evidence(grams, echoes, np.concatenate([first.known_gains, second.known_gains]))


class Candidates(NamedTuple):
    """Some angles of one target, as seen in each look."""

    response: Complex
    """b, (angles, r)."""
    weighted: Complex
    """bᴴK, (looks, angles, r)."""
    echo: Complex
    """t, (looks, angles)."""

    def against(self, response: Complex) -> Complex:
        """Q between each of these angles and the matching row of `response`."""
        return np.einsum("lar,ar->la", self.weighted, response)


def candidates(reduced: Reduced, evidence: Evidence, target: int, angles: Real) -> Candidates:
    b = np.sqrt(reduced.scenario.targets[target].power) * reduced.basis.coordinates(angles).astype(complex)
    return Candidates(b, b.conj() @ evidence.whitened_gram, evidence.whitened_echo @ b.conj().T)


def log_likelihood(
    t: Sequence[Complex], q: dict[tuple[int, int], Complex], known_gains: Complex | None
) -> Real:
    """log L for each look, from t_m and Q_mk (m ≤ k) as arrays that broadcast together."""
    if known_gains is None:
        explained, log_determinant = eliminate(t, q)
        return explained - log_determinant
    gains = known_gains.T.reshape(len(t), -1, *[1] * (t[0].ndim - 1))
    total = sum(2 * (gains[m].conj() * t[m]).real for m in range(len(t)))
    return np.asarray(total - sum((1 + (m != k)) * (gains[m].conj() * gains[k] * q[m, k]).real for m, k in q))


def eliminate(t: Sequence[Complex], q: dict[tuple[int, int], Complex]) -> tuple[Real, Real]:
    """tᴴ(I + Q)⁻¹t and log det(I + Q), by taking out one target at a time."""
    t, q = list(t), dict(q)
    explained, log_determinant = np.zeros(()), np.zeros(())
    for m in range(len(t)):
        pivot = 1 + np.maximum(q[m, m].real, 0.0)
        explained = explained + (t[m].real ** 2 + t[m].imag ** 2) / pivot
        log_determinant = log_determinant + np.log(pivot)
        for k in range(m + 1, len(t)):
            factor = q[m, k].conj() * (1 / pivot)
            t[k] = t[k] - factor * t[m]
            for j in range(k, len(t)):
                q[k, j] = q[k, j] - factor * q[m, j]
    return explained, log_determinant


def on_grid(reduced: Reduced, evidence: Evidence, axes: Sequence[Real]) -> Real:
    """log L for each look, at every combination of the angles of one or two targets."""
    seen = [candidates(reduced, evidence, m, angles) for m, angles in enumerate(axes)]
    first, own = seen[0], [each.against(each.response).real for each in seen]
    if len(axes) == 1:
        return log_likelihood([first.echo], {(0, 0): own[0]}, evidence.known_gains)
    q = {(0, 0): own[0][:, :, None], (0, 1): first.weighted @ seen[1].response.T, (1, 1): own[1][:, None]}
    return log_likelihood([first.echo[:, :, None], seen[1].echo[:, None]], q, evidence.known_gains)


def couplings(seen: Sequence[Candidates]) -> dict[tuple[int, int], Complex]:
    return {(m, k): seen[m].against(seen[k].response) for m in range(len(seen)) for k in range(m, len(seen))}
