"""The likelihood of the targets' angles, with the clutter taken as Gaussian.

Each look at the scene enters only through z = Bᴴy. With b_m = √snr_m c(θ_m), t_m = b_mᴴAᴴz and
Q_mk = b_mᴴK b_k, the targets explain an energy X, and

    Rayleigh gains, integrated out:  X = tᴴ(I + Q)⁻¹t          log L = X − log det(I + Q)
    known gains α:                   X = 2 Re(αᴴt) − αᴴQα      log L = X

An unknown noise power scales the whole covariance. Under its scale-free prior it integrates out, and
turns X into −n log(E − X), for n samples of energy E once the clutter is whitened.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import gammaln

from priorbeam._linalg import adjoint
from priorbeam._types import Complex, Real
from priorbeam.inference.stage import Stage
from priorbeam.model.reduced import Reduced

Couplings = dict[tuple[int, int], Complex]
_CHUNK = 2**19
_NOISE_RANGE = 20.0
"""The span of log noise powers that stands for "unknown" when such a model is compared with others."""


class Seen(NamedTuple):
    """Some places of one target, as seen in each look."""

    response: Complex
    """b, (looks or 1, places, dimension)."""
    weighted: Complex
    """bᴴK, likewise."""
    echo: Complex
    """t, (looks, places)."""
    leak: Complex | None = None
    """What each channel error adds to t, (leaking looks, places, errors)."""

    def against(self, response: Complex) -> Complex:
        """Q between each of these places and the matching row of `response`."""
        return np.einsum("lar,lar->la", self.weighted, response)


class Nuisance(Protocol):
    """An unknown that all looks share, and that adds to their samples linearly."""

    @property
    def size(self) -> int:
        """The numbers that it needs for each place of a target."""

    def integrate(self, t: Sequence[Complex], q: Couplings, leaks: Sequence[Complex]) -> tuple[Real, Real]:
        """The further energy that it explains and its log determinant, for each of its prior's levels."""


class Needle(NamedTuple):
    """A narrow peak of the likelihood, in angle or in Doppler, that its surroundings give no sign of."""

    doppler: bool
    value: float
    deviation: float


class Totals(NamedTuple):
    """The terms that do not depend on the targets."""

    energy: float
    samples: int
    constant: float
    """−log det of the clutter's covariance, and any change of unit."""

    def plus(self, other: "Totals") -> "Totals":
        return Totals(
            self.energy + other.energy, self.samples + other.samples, self.constant + other.constant
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence(ABC):
    """Looks at the scene, each with gains of its own, as a function of where the targets are."""

    reduced: Reduced
    counts: Real
    """How many draws of the gains each look stands for."""
    totals: Totals
    noise_known: bool = True
    known_gains: Complex | None = None
    """(looks, targets), as shares of each target's rms amplitude."""
    nuisance: Nuisance | None = None
    needles: Sequence[Needle] = ()

    @abstractmethod
    def seen(self, target: int, places: Real) -> Seen:
        """For places (count, 1) of angles, or (count, 2) with the Doppler of a target that moves."""

    def responses(self, target: int, angles: Real) -> Complex:
        amplitude = np.sqrt(self.reduced.scenario.targets[target].power)
        return (amplitude * self.reduced.basis.coordinates(angles)).astype(complex)

    @property
    def offset(self) -> float:
        """What makes `log_likelihood` a density of the echoes, but for a power of π."""
        energy, samples, constant = self.totals
        if self.noise_known:
            return constant - energy
        return constant + float(gammaln(samples) - samples * np.log(energy) - np.log(_NOISE_RANGE))

    def explained(
        self, present: Sequence[int], t: Sequence[Complex], q: Couplings, leaks: Sequence[Complex | None]
    ) -> tuple[Real, Real]:
        """X and the log determinant over all looks, for each level of the nuisance.

        The arguments are t_m, Q_mk (m ≤ k) and the leaks, as arrays that broadcast together.
        """
        known = None if self.known_gains is None else self.known_gains[:, list(present)]
        energy, log_determinant = look_terms(t, q, known)
        energy = energy.sum(axis=0) if len(t) else energy
        if log_determinant.ndim:
            weights = self.counts.sum(keepdims=True) if len(log_determinant) == 1 else self.counts
            log_determinant = np.einsum("l,l...->...", weights, log_determinant)
        if self.nuisance is None:
            return energy[None], log_determinant[None]
        more, penalty = self.nuisance.integrate(t, q, [each for each in leaks if each is not None])
        return energy + more, log_determinant + penalty

    def log_likelihood(
        self, present: Sequence[int], t: Sequence[Complex], q: Couplings, leaks: Sequence[Complex | None]
    ) -> Real:
        explained, log_determinant = self.explained(present, t, q, leaks)
        if not self.noise_known:
            explained = -self.totals.samples * np.log1p(
                -np.minimum(explained / self.totals.energy, 1 - 1e-14)
            )
        levels = explained - log_determinant
        return levels[0] if len(levels) == 1 else np.logaddexp.reduce(levels, axis=0)

    def terms(self, seen: Sequence[Seen]) -> tuple[list[Complex], Couplings, list[Complex | None]]:
        """For places that belong together, one of each target."""
        q = {(m, k): seen[m].against(seen[k].response) for m in range(len(seen)) for k in range(m, len(seen))}
        return [each.echo for each in seen], q, [each.leak for each in seen]

    def on_grid(self, present: Sequence[int], axes: Sequence[Real]) -> Real:
        """log L at every combination of the values of one or two unknowns."""
        if len(axes) == 1:
            parts = [self.seen(present[0], a[:, None]) for a in self._chunks(axes[0], self.reduced.rank)]
            return np.concatenate([self.log_likelihood(present, *self.terms([each])) for each in parts])
        second, rows = self.seen(present[1], axes[1][:, None]), []
        for angles in self._chunks(axes[0], len(axes[1])):
            first = self.seen(present[0], angles[:, None])
            t, q = pair_terms(first, second)
            leaks: list[Complex | None] = [None, None]
            if first.leak is not None and second.leak is not None:
                leaks = [first.leak[:, :, None], second.leak[:, None]]
            rows.append(self.log_likelihood(present, t, q, leaks))
        return np.concatenate(rows)

    def _chunks(self, values: Real, width: int) -> list[Real]:
        depth = len(self.counts) + (self.nuisance.size if self.nuisance else 0)
        step = max(1, _CHUNK // (width * depth))
        return [values[start : start + step] for start in range(0, len(values), step)]

    def noise_power(self, places: Mapping[int, Real]) -> float:
        """The energy that is left for each sample, with each target at its place.

        Places may also be draws from a posterior, (draws, unknowns). The mean is then that of 1 / power.
        """
        seen = [self.seen(m, np.atleast_2d(place)) for m, place in places.items()]
        explained, log_determinant = (
            part.reshape(len(part), -1) for part in self.explained(list(places), *self.terms(seen))
        )
        left = np.maximum(self.totals.energy - explained, 1e-14 * self.totals.energy)
        level = np.argmax(np.mean(-self.totals.samples * np.log(left) - log_determinant, axis=1))
        return float(1 / np.mean(self.totals.samples / left[level]))


def pair_terms(first: Seen, second: Seen) -> tuple[list[Complex], Couplings]:
    """t and Q at every combination of two targets' places."""
    q = {
        (0, 0): first.against(first.response).real[:, :, None],
        (0, 1): first.weighted @ second.response.swapaxes(1, 2),
        (1, 1): second.against(second.response).real[:, None],
    }
    return [first.echo[:, :, None], second.echo[:, None]], q


def eliminate(t: Sequence[Complex], q: Couplings) -> Iterator[tuple[Complex, Real]]:
    """Take out one target at a time. With I + Q = L D Lᴴ, this gives each entry of L⁻¹t and of D."""
    t, q = list(t), dict(q)
    for m in range(len(t)):
        pivot = 1 + np.maximum(q[m, m].real, 0.0)
        yield t[m], pivot
        for k in range(m + 1, len(t)):
            factor = q[m, k].conj() * (1 / pivot)
            t[k] = t[k] - factor * t[m]
            for j in range(k, len(t)):
                q[k, j] = q[k, j] - factor * q[m, j]


def look_terms(t: Sequence[Complex], q: Couplings, known_gains: Complex | None = None) -> tuple[Real, Real]:
    """Each look's X and log det(I + Q)."""
    explained, log_determinant = np.zeros(()), np.zeros(())
    if known_gains is not None and len(t):
        gains = known_gains.T.reshape(len(t), -1, *[1] * (t[0].ndim - 1))
        total = sum(2 * (gains[m].conj() * t[m]).real for m in range(len(t)))
        total = total - sum((1 + (m != k)) * (gains[m].conj() * gains[k] * q[m, k]).real for m, k in q)
        return np.asarray(total), log_determinant
    for left, pivot in eliminate(t, q):
        explained = explained + (left.real**2 + left.imag**2) / pivot
        log_determinant = log_determinant + np.log(pivot)
    return explained, log_determinant


@dataclass(frozen=True, eq=False, kw_only=True)
class StillEvidence(Evidence):
    """For targets that do not move within a stage, in the reduced form."""

    grams: Complex
    """K, (looks or 1, r, r)."""
    echoes: Complex
    """Aᴴz, (looks, r)."""
    leaks: Complex | None = None
    """(leaking looks, r, errors)."""

    def seen(self, target: int, places: Real) -> Seen:
        b = self.responses(target, places[:, 0])
        conjugate = b.conj()
        leak = None if self.leaks is None else conjugate @ self.leaks
        return Seen(b[None], conjugate @ self.grams, self.echoes @ conjugate.T, leak)

    def joined(self, other: "StillEvidence") -> "StillEvidence":
        both = self, other
        grams = [np.broadcast_to(each.grams, (len(each.echoes), *each.grams.shape[1:])) for each in both]
        known = [each.known_gains for each in both if each.known_gains is not None]
        return replace(
            self,
            grams=np.concatenate(grams),
            echoes=np.concatenate([self.echoes, other.echoes]),
            counts=np.concatenate([self.counts, other.counts]),
            totals=self.totals.plus(other.totals),
            known_gains=np.concatenate(known) if known else None,
        )


class Observation(NamedTuple):
    """G, z for each look, and the echoes' energy and number. Stages with the same gains add up."""

    gram: Complex
    matched: Complex
    energy: float
    samples: int

    def plus(self, other: "Observation", sign: int = 1) -> "Observation":
        pairs: Any = zip(self, other, strict=True)
        return Observation(*(ours + sign * theirs for ours, theirs in pairs))


def observe(reduced: Reduced, stage: Stage) -> Observation:
    reception, basis = reduced.scenario.reception, reduced.basis
    white = reception.whitened(stage.combiner, stage.echoes)
    z = reception.matched(stage.combiner, basis.receive, stage.precoder.T @ basis.transmit, white)
    energy = float(np.vdot(white, white).real) + stage.spare_energy
    return Observation(reduced.gram(stage.precoder, stage.combiner), z, energy, stage.samples)


def still_evidence(reduced: Reduced, seen: Observation, snapshots: int = 1) -> StillEvidence:
    """For ideal channels and still clutter, where G and z say everything."""
    f, g, z = reduced.clutter, seen.gram, seen.matched
    reach = adjoint(f) @ g
    inner = reach @ f + np.eye(len(reach))
    solved = np.linalg.solve(inner, reach)
    heard = z @ f.conj()
    clutter = float(np.vdot(heard.T, np.linalg.solve(inner, heard.T)).real)
    echoes = z - heard @ solved.conj()
    if len(echoes) > reduced.rank and snapshots > 1:
        echoes = np.linalg.qr(echoes, mode="r")
    return StillEvidence(
        reduced=reduced,
        grams=(g - adjoint(reach) @ solved)[None],
        echoes=echoes,
        counts=np.full(len(echoes), snapshots / len(echoes)),
        totals=Totals(seen.energy - clutter, seen.samples, -snapshots * float(np.linalg.slogdet(inner)[1])),
    )
