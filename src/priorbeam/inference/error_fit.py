"""The channel errors that best explain the echoes, by Gauss-Newton, and the likelihood linearised there.

Each pass solves the linear Gaussian model

    y + Jξ̂ = sources + Jξ + Dδ + noise

for the errors' parameters ξ and for steps δ of the targets' angles and Dopplers, at each level of the
errors. The levels are weighed by their evidence (empirical Bayes). Steps are measured in radians of rms phase
across the array or the sequence, so that one scale suits every aperture.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from priorbeam._types import Complex, Real
from priorbeam.inference.channel_errors import ErrorPrior, Integral, information_and_pull
from priorbeam.inference.joints.space import Space, Unknown
from priorbeam.inference.likelihood import Needle
from priorbeam.inference.looks import Explanation, Look, Places, Record, Sources, target_sources
from priorbeam.inference.pointing_bias import PointingBias
from priorbeam.model.reduced import Reduced
from priorbeam.model.sounding import Sounding

_PASSES = 12
_SETTLED = 0.1
"""The gain in log likelihood below which a pass is the last."""
_LONGEST_STEP = 0.6
"""In nepers or radians. Over this, exp(e) is within a fifth of 1 + e."""
_STEP_DEVIATION = 1.0
"""The prior of a step δ, about half a beam, which damps the steps of a target that is barely seen."""
_LINEAR = 0.15
"""Over this rms phase an echo departs from its tangent by 2 %, so a narrower posterior is normal."""
_OUTSIDE = 1e-3
"""A place whose prior density is this share of its first one counts as outside the prior."""
_IMPLAUSIBLE = 12.0
"""Levels this far below the best, in log probability, are left out."""


class PointTargets(NamedTuple):
    """Targets whose places are fitted together with the errors, within the priors of a space."""

    space: Space
    places: Places

    @property
    def unknowns(self) -> list[Unknown]:
        return [Unknown(m, k > 0) for m, place in self.places.items() for k in range(len(place))]

    @property
    def values(self) -> Real:
        return np.concatenate([np.zeros(0), *self.places.values()])

    @property
    def rates(self) -> Real:
        pairs = zip(self.unknowns, self.values[:, None], strict=True)
        return np.array([self.space.phase_rate(unknown, value)[0] for unknown, value in pairs])

    @property
    def densities(self) -> Real:
        found = []
        for unknown, value in zip(self.unknowns, self.values[:, None], strict=True):
            middle = sum(self.space.priors[unknown].support) / 2
            found.append(self.space.priors[unknown].density(self.space.near(unknown, value, middle))[0])
        return np.array(found)

    def moved(self, steps: Real) -> "PointTargets":
        values = iter(self.values + steps / self.rates)
        return self._replace(
            places={m: np.array([next(values) for _ in place]) for m, place in self.places.items()}
        )


class Linearised(NamedTuple):
    """A record at unit noise."""

    record: Record
    sounding: Sounding
    fitted: Explanation
    slopes: Complex
    """[J D], (leading looks, samples, ξ and δ)."""


class _Solution(NamedTuple):
    """The linear model's posterior of ξ and δ."""

    integral: Integral
    weights: Real
    """Each level's probability."""
    left: float
    """The energy that the likeliest level leaves in each sample."""


@dataclass(frozen=True, eq=False)
class ErrorFit:
    """The model linearised about some errors, places of the targets and noise power."""

    prior: ErrorPrior
    parameters: Real
    """ξ̂."""
    targets: PointTargets | None
    noise_power: float
    noise_known: bool
    linearised: list[Linearised]
    information: Real
    pull: Real
    """2 Re [J D]ᴴ Σ⁻¹ times [J D], and times y + Jξ̂, with the reflectors' gains integrated out in Σ."""
    tilt: Real
    """The slope of −log det Σ, over all snapshots. It balances the gains' prior when they are drawn often."""
    energy: float
    samples: int

    @property
    def errors(self) -> Complex:
        return self.prior.basis @ self.parameters

    def solved(self, free: Real | bool = True) -> _Solution:
        """With only the `free` steps allowed."""
        levels, size = self.prior.deviations.shape
        steps = np.broadcast_to(_STEP_DEVIATION * free, (levels, len(self.pull) - size))
        deviations = np.hstack([self.prior.deviations, steps])
        integral = Integral.of(deviations, self.prior.log_odds, self.information, self.pull + self.tilt)
        (explained, penalties), tilted = integral.integrate([], {}, []), integral.means @ self.tilt
        left = np.maximum(self.energy + tilted - explained, 1e-14 * self.energy)
        logs = (explained if self.noise_known else tilted - self.samples * np.log(left)) - penalties
        weights = np.exp(logs - np.logaddexp.reduce(logs))
        return _Solution(integral, weights, float(left[logs.argmax()]) / self.samples)

    @cached_property
    def solution(self) -> _Solution:
        return self.solved()

    @property
    def weights(self) -> Real:
        """Each level's probability."""
        return self.solution.weights

    @property
    def covariance(self) -> Real:
        """Of ξ, at the likeliest level."""
        size = len(self.parameters)
        return self.solution.integral.covariances[self.weights.argmax(), :size, :size]

    @cached_property
    def _step_covariance(self) -> Real:
        """Of δ, if the errors were known."""
        by_steps = self.information[len(self.parameters) :, len(self.parameters) :]
        return np.linalg.inv(by_steps + np.eye(len(by_steps)) / _STEP_DEVIATION**2)

    @property
    def needles(self) -> list[Needle]:
        """Where the sharp unknowns appear. Errors cannot make up for a small step from there, but can for a
        large one, so a search on coarse cells would miss them."""
        assert self.targets is not None
        size, means = len(self.parameters), self.weights @ self.solution.integral.means
        steps = means[size:] + self._coupling @ (means[:size] - self.parameters)
        deviations = np.sqrt(np.abs(np.diag(self._step_covariance))) / self.targets.rates
        found = zip(self.targets.unknowns, self.targets.moved(steps).values, deviations, strict=True)
        needles = [Needle(unknown.doppler, value, deviation) for unknown, value, deviation in found]
        return list(compress(needles, map(np.any, self._coupling)))

    @cached_property
    def _coupling(self) -> Real:
        """C, by which errors move each unknown to where it appears, θ′ = θ + C(ξ − ξ̂), if it is sharp.

        An unknown is sharp if the noise leaves it narrow, and the errors at least double its variance. The
        others have a row of zeros. C is the regression of J on D, which makes θ′ independent of ξ.
        """
        size, alone = len(self.parameters), self._step_covariance
        total = self.weights @ np.einsum("lii->li", self.solution.integral.covariances)[:, size:]
        # A variance past that of the errors themselves comes from leaked clutter, and is not normal.
        most = _LINEAR**2 + self.weights @ self.prior.deviations.max(axis=1) ** 2
        sharp = (np.diag(alone) < np.minimum(total / 2, _LINEAR**2)) & (total < most)
        return sharp[:, None] * (alone @ self.information[size:, :size])

    @property
    def bias(self) -> PointingBias:
        """θ − θ′ = −C(ξ − ξ̂), at each level."""
        assert self.targets is not None
        size, integral, c = len(self.parameters), self.solution.integral, self._coupling
        return PointingBias(
            self.targets.space,
            self.targets.unknowns,
            self.targets.values,
            self.weights,
            (self.parameters - integral.means[:, :size]) @ c.T,
            c @ integral.covariances[:, :size, :size] @ c.T,
        )

    def looks(self) -> tuple[list[Look], Integral]:
        """The likelihood of the apparent places θ′, in which the errors act through J − DC.

        What only scales a target's echo is left to its gain, and its pull on ξ joins the tilt. Otherwise the
        errors alone could stand in for that echo, with the target absent or in a null of the beams.
        """
        assert self.targets is not None
        places, mixing = self.targets.places, np.vstack([np.eye(len(self.parameters)), -self._coupling])
        looks, tilt = [], self.tilt @ mixing
        for record, sounding, fitted, slopes in self.linearised:
            by_errors, by_places = fitted.gain_slopes(sounding, places)
            scalings = np.hstack([by_errors @ self.prior.basis, by_places / self.targets.rates]) @ mixing
            first = len(fitted.amplitudes) - len(places)
            gains = fitted.amplitudes[first:, : fitted.leading].T
            leaks, white = (
                slopes @ mixing - (gains[:, None] * fitted.sources[:, first:]) @ scalings,
                fitted.white.copy(),
            )
            white[: len(leaks)] += leaks @ self.parameters
            tilt = tilt + 2 * np.sum(np.abs(gains) ** 2, axis=0) @ scalings.real
            looks.append(Look.of(record, sounding, white, leaks))
        plausible = np.log(self.weights + 1e-300) > -_IMPLAUSIBLE
        plausible[max(int(self.weights.argmax()) - 1, 0)] = True
        whitened = [look.leaks for look in looks if look.leaks is not None]
        information, pull = information_and_pull(whitened, [look.echoes for look in looks])
        integral = Integral.of(
            self.prior.deviations[plausible],
            self.prior.log_odds[plausible],
            information,
            pull + tilt,
            sum(map(len, whitened)),
        )
        return looks, replace(integral, surplus=float(tilt @ self.parameters))


def fit_errors(
    reduced: Reduced,
    records: Sequence[Record],
    prior: ErrorPrior,
    targets: PointTargets | Callable[[Sounding], Sources],
    start: Real | None,
    noise_power: float | None,
    noise_known: bool,
    ramp: Real | None = None,
) -> ErrorFit:
    """`targets` may also give sources that stay put. An unknown noise power starts at `noise_power`.

    Sources whose angles are spread over a sector are taken not to move with the direction `ramp` of ξ.
    """
    xi = np.zeros(prior.basis.shape[1]) if start is None else start
    samples, draws = (sum(getattr(r.stage, count) for r in records) for count in ("samples", "snapshots"))
    spare = sum(record.stage.spare_energy for record in records)
    noise = noise_power or float(spare + sum(np.sum(np.abs(each.white) ** 2) for each in records)) / samples
    scaled = noise_known  # at a wrong noise power the tilt balances nothing
    points = targets if isinstance(targets, PointTargets) else None
    faintest = _OUTSIDE * points.densities if points else np.zeros(0)
    for _ in range(_PASSES):
        places, rates = (points.places, points.rates) if points else ({}, np.zeros(0))
        linearised, slopes, echoes, tilt = [], [], [], np.zeros(len(xi) + len(rates))
        for record in records:
            sounding = record.sounding(reduced, prior.basis @ xi)
            sources = targets(sounding) if callable(targets) else target_sources(sounding, places)
            fitted = Explanation(sounding, sources, record.white / np.sqrt(noise))
            spread = slice(sounding.clutter_sources[2], len(fitted.amplitudes) - len(places))
            j, y = sounding.by_errors(fitted.channel()) @ prior.basis, fitted.white.copy()
            if ramp is not None:
                j -= (sounding.by_errors(fitted.channel(spread)) @ (prior.basis @ ramp))[..., None] * ramp
            y[: len(j)] += j @ xi
            both = np.concatenate([j, fitted.by_places(sounding, places) / rates], axis=2)
            linearised.append(Linearised(record, sounding, fitted, both))
            if draws > 1 and scaled:
                by_errors, by_places = fitted.log_determinant_slopes(sounding, places)
                by_xi = (by_errors @ prior.basis).real
                if ramp is not None:
                    by_xi[spread] -= np.outer(by_xi[spread] @ ramp, ramp)
                tilt -= record.stage.snapshots * np.append(by_xi.sum(axis=0), by_places / rates)
            slopes.append(fitted.whiten(both))
            echoes.append(fitted.whiten(y.T))
        information, pull = information_and_pull(slopes, echoes)
        energy = sum(np.vdot(y, y).real for y in echoes) + spare / noise
        found = ErrorFit(
            prior, xi, points, noise, noise_known, linearised, information, pull, tilt, energy, samples
        )
        xi, points, gain, left = _stepped(found, faintest)
        change = 1.0 if noise_known else left
        if gain < _SETTLED and abs(np.log(change)) < 0.05 and (scaled or draws == 1):
            break
        scaled, noise = scaled or abs(np.log(change)) < 0.3, noise * change
    return found


def _stepped(fit: ErrorFit, faintest: Real) -> tuple[Real, PointTargets | None, float, float]:
    """ξ and the targets after one Gauss-Newton step, its gain in log likelihood, and the energy left.

    A target stays where it is if its step would reach a prior density under `faintest`.
    """
    size, free = len(fit.parameters), np.ones(len(faintest), bool)
    while True:
        integral, weights, left = fit.solution if free.all() else fit.solved(free)
        step = weights @ integral.means - np.append(fit.parameters, 0.0 * free)
        gain = 0.5 * step @ fit.information @ step
        step /= max(1.0, np.abs(np.append(fit.prior.basis @ step[:size], step[size:])).max() / _LONGEST_STEP)
        moved = fit.targets.moved(step[size:]) if fit.targets else None
        if moved is None or not np.any(leaving := free & (moved.densities < faintest)):
            return fit.parameters + step[:size], moved, gain, left
        free = free & ~leaving
