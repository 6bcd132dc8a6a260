"""Echoes from point reflectors, computed antenna by antenna, with no basis and no covariance."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from priorbeam._errors import choice
from priorbeam._linalg import complex_normal
from priorbeam._types import Complex, Index, Real
from priorbeam.model.coordinates import MODULATIONS, Elevation, Range
from priorbeam.model.directions import joined, moved, shrinkage
from priorbeam.model.priors import draw
from priorbeam.model.scenario import Scenario

FADINGS = ("rayleigh", "fixed-modulus", "known")
_DIFFUSE_POINTS = 64, 4096
"""The least and the most for one scatterer. Between them there are four to each cell of resolution."""
_MOST_FACTORS = 2**18


class Scenes:
    """Several trials side by side. Each draws from its own streams, so batching changes none of them.

    Arrays are (trials, reflectors), with the targets first and the points of diffuse scatterers last.
    """

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        trials: Sequence[int],
        fading: str,
        hold: bool,
        truth: Real | None = None,
    ) -> None:
        scenario._check_powers("a simulation")
        self.scenario, self._fading, self._hold = scenario, choice("fading", fading, FADINGS), hold
        self._seeds = [[seed, trial] for trial in trials]
        self._streams = [np.random.default_rng([*each, 1]) for each in self._seeds]
        reflectors, count = scenario.each_target + scenario.scatterers, len(scenario.each_target)
        levels = np.array([rng.random(len(reflectors)) for rng in self._streams])
        self.angles = np.column_stack([draw(r.prior, u) for r, u in zip(reflectors, levels.T, strict=True)])
        self.elevations = np.zeros(levels.shape)
        if scenario.elevated:
            heights = np.array(
                [np.random.default_rng([*each, 4]).random(len(reflectors)) for each in self._seeds]
            )
            self.elevations[:] = np.transpose(
                [draw(r._elevation, u) for r, u in zip(reflectors, heights.T, strict=True)]
            )
            self.elevations.clip(-90, 90, out=self.elevations)  # 1 % of a Gaussian may lie past a pole
        self._spread = np.zeros(0, complex)
        self.gains = np.zeros(0, complex)
        """The last stage's gains in each snapshot, as shares of each reflector's rms amplitude."""
        self.values = {kind.name: np.zeros(levels.shape) for kind in scenario._keyed}
        """Of each modulation, and of any range. That is NaN for a point that fills every range."""
        self.exists = np.ones(levels.shape, bool)
        self._amplitudes = np.sqrt([[reflector.power for reflector in reflectors]] * len(levels))
        for k, span in enumerate(region.strength.span for region in scenario.regions):
            if span and span[0] < span[1]:
                drawn = [np.random.default_rng([*each, 3, k]).uniform(*span) for each in self._seeds]
                self._amplitudes[:, k] = 10 ** (np.array(drawn) / 20)
        self._errors = [np.zeros((len(levels), 1, 1))] * 2
        if scenario.imperfections or scenario.uncertain or any(each.modulations for each in scenario.regions):
            self._draw_the_rest()
        for k, region in enumerate(scenario.regions if scenario.waveform else ()):
            own = np.array([np.random.default_rng([*each, 5, k]).random() for each in self._seeds])
            self.values[Range.name][:, k] = draw(region.range.prior, own) if region.range else np.nan
        for k in range(count, len(reflectors)):
            if not scenario.regions[k].presence and scenario.regions[k].unknown:
                self._fill(k)
        if truth is not None:
            self.exists[:, :count] = ~np.isnan(truth[:, 0])
            for drawn_angles, given in zip((self.angles, self.elevations), truth.T, strict=True):
                drawn_angles[:, :count] = np.where(np.isnan(given), drawn_angles[:, :count], given)

    @property
    def directions(self) -> Real:
        return joined([self.angles, self.elevations][: 1 + self.scenario.elevated])

    @property
    def most_snapshots(self) -> int:
        """How many snapshots to simulate at once, since each point has its own factor in each of them."""
        factors = len(self.exists.T) * (self.scenario.length + self.scenario.samples)
        return max(_MOST_FACTORS // factors, 1)

    def copied(self) -> "Scenes":
        """Scenes that will draw just what these would."""
        return copy.deepcopy(self, {id(self.scenario): self.scenario})

    @cached_property
    def _further_streams(self) -> list[np.random.Generator]:
        """Apart from the first, so that a scenario's other keys leave its angles, gains and noise alone."""
        return [np.random.default_rng([*each, 2]) for each in self._seeds]

    def _draw_the_rest(self) -> None:
        scenario, count = self.scenario, len(self.scenario.each_target)
        shape = 1 + len(MODULATIONS), len(scenario.regions)
        levels = np.array([rng.random(shape) for rng in self._further_streams])
        for k, region in enumerate(scenario.regions):
            for each in region.modulations:
                self.values[each.name][:, k] = draw(each.prior, levels[:, MODULATIONS.index(type(each)), k])
        self.exists[:, :count] = levels[:, -1, :count] < [target.presence for target in scenario.each_target]
        first = 0
        for least, most in (target._numbers for target in scenario.targets):
            if least < most:
                numbers = least + np.floor(levels[:, -1, first, None] * (most - least + 1))
                self.exists[:, first : first + most] = np.arange(most) < numbers
            first += most
        for k, (array, (gain, phase)) in enumerate(
            zip(scenario.manifolds, scenario.imperfections.nominal, strict=True)
        ):
            errors = np.array([rng.standard_normal((array.size, 2)) for rng in self._further_streams])
            self._errors[k] = (errors @ [gain, 1j * phase])[:, None]

    def _fill(self, k: int) -> None:
        """Put equally strong points at evenly spaced quantiles of a scatterer's prior, in its place."""
        region, rng = self.scenario.regions[k], np.random.default_rng(k)
        cells = np.prod(
            [2 + 4 * min(x.prior.width, 8 * x.prior.moments[1]) / x.resolution for x in region.unknown]
        )
        count, trials = int(np.clip(cells, *_DIFFUSE_POINTS)), len(self.angles)
        drawn = {x.name: draw(x.prior, (rng.permutation(count) + 0.5) / count) for x in region.coordinates}
        self.angles = np.hstack([self.angles, np.tile(drawn[region.angle.name], (trials, 1))])
        self.elevations = np.hstack(
            [self.elevations, np.zeros((trials, count)) + drawn.get(Elevation.name, 0.0)]
        )
        for name, values in self.values.items():
            self.values[name] = np.hstack(
                [values, np.zeros((trials, count)) + drawn.get(name, values[:, [k]])]
            )
        self._amplitudes = np.hstack(
            [self._amplitudes, np.tile(self._amplitudes[:, [k]] / np.sqrt(count), count)]
        )
        self.exists = np.hstack([self.exists, np.ones((trials, count), bool)])
        self.exists[:, k] = False

    def _drift(self) -> None:
        steps = np.array([target.drift_deg for target in self.scenario.each_target])
        walk = steps * np.array([rng.standard_normal(len(steps)) for rng in self._further_streams])
        for m, region in enumerate(self.scenario.regions[: len(steps)]):
            if region.on_sphere and region.elevation and steps[m]:
                here, rise = (
                    self.directions[:, m],
                    [steps[m] * rng.standard_normal() for rng in self._further_streams],
                )
                there = moved(here, np.column_stack([walk[:, m], rise]) / shrinkage(here))
                walk[:, m], self.elevations[:, m] = (there - here)[:, 0], region.elevation.folded(there[:, 1])
        angles = self.angles[:, : len(steps)]
        angles[:] = np.where(steps > 0, self.scenario.regions[0].angle.folded(angles + walk), angles)

    def next_stage(
        self, precoder: Complex, combiner: Complex | None, snapshots: int = 1, channel: Complex | None = None
    ) -> Complex:
        """Echoes (trials, snapshots, chains, symbols), with any waveform's K samples before the chains. A
        `channel` takes the place of all reflectors."""
        (echoes,) = self.next_stage_in_pieces(precoder, combiner, snapshots, snapshots, channel)
        return echoes

    def next_stage_in_pieces(
        self, precoder: Complex, combiner: Complex | None, snapshots: int, step: int, channel: Complex | None
    ) -> Iterator[Complex]:
        """The same echoes, `step` snapshots at a time, whatever that step is."""
        if self.scenario.drifting and self.gains.size:
            self._drift()
        counts = [min(step, snapshots - first) for first in range(0, snapshots, step)]
        # A trial's stream gives all of a stage's gains before any noise. A copy gives them again, in pieces.
        gain_streams = self._streams
        if len(counts) > 1:
            gain_streams = copy.deepcopy(self._streams)
            for count in counts:
                self._drawn_gains(self._streams, count)
        for number, count in enumerate(counts):
            gains = self._drawn_gains(gain_streams, count)
            if self._hold:
                gains = self.gains if self.gains.size else gains[:, :1]
            self.gains = gains
            yield self._echoes(precoder, combiner, number * step + np.arange(count), channel)

    def _drawn_gains(self, streams: list[np.random.Generator], snapshots: int) -> Complex:
        gains = np.array([complex_normal(rng, snapshots, len(self.exists.T)) for rng in streams])
        if self._fading != "rayleigh":
            targets = gains[..., : len(self.scenario.each_target)]
            targets /= np.abs(targets)
        return gains

    def _echoes(
        self, precoder: Complex, combiner: Complex | None, snapshots: Index, channel: Complex | None
    ) -> Complex:
        """Those of the snapshots with these numbers, under the present gains and with new noise."""
        scenario, symbols, gains = self.scenario, precoder.shape[1], self.gains
        shape = len(snapshots), *scenario._sample_axis, scenario.manifolds[1].size, symbols
        noise = np.array([complex_normal(rng, *shape) for rng in self._streams])
        if channel is not None:
            return scenario.reception.outputs(combiner, channel @ precoder + noise)
        outward, back = (
            array.response(np.concatenate(self.directions)).T.reshape(*self.angles.shape, -1) * np.exp(errors)
            for array, errors in zip(scenario.manifolds, self._errors, strict=True)
        )
        lit = outward @ precoder * (self._amplitudes * self.exists)[..., None]
        lit = lit[:, None] if scenario.waveform else gains[..., None] * lit[:, None]
        if any(self.values[kind.name].any() for kind in MODULATIONS):
            # With held gains, each snapshot begins where the last one ended.
            times = np.arange(symbols) + self._hold * symbols * snapshots[:, None, None]
            turns = sum(self.values[kind.name][:, None, :, None] * kind.ramp(times) for kind in MODULATIONS)
            lit = lit * np.exp(1j * turns)
        if not scenario.waveform:
            return scenario.reception.outputs(combiner, back.mT[:, None] @ lit + noise)
        each = (back[:, None, :, :, None] * lit[..., None, :]).reshape(*lit.shape[:-1], -1)
        signals = (self._over_samples(gains) @ each).reshape(len(noise), -1, *shape[1:])
        return scenario.reception.outputs(combiner, signals + noise)

    def _over_samples(self, gains: Complex) -> Complex:
        """Each point's gain in each of the K samples, (trials, snapshots, K, points). One that fills every
        range has a gain of its own in each."""
        waveform, ranges = self.scenario.waveform, self.values[Range.name]
        assert waveform is not None
        found = gains[:, :, None] * np.array([waveform._response(x) for x in np.nan_to_num(ranges)])[:, None]
        if not (self._hold and self._spread.size):
            shape = *found.shape[1:3], int(np.isnan(ranges[0]).sum())
            self._spread = np.array([complex_normal(rng, *shape) for rng in self._further_streams])
        found[..., np.isnan(ranges[0])] = self._spread
        return found

    @property
    def known_gains(self) -> Complex | None:
        """If the fading is known, the targets' gains in the last stage, (trials, snapshots, targets).

        They include the error that is common to an array's channels, which nothing could tell from them.
        """
        if self._fading != "known":
            return None
        common = np.exp(sum(each.mean(axis=2, keepdims=True) for each in self._errors))
        units = np.sqrt([target.power for target in self.scenario.each_target])
        return common * self.gains[..., : len(units)] * (self._amplitudes[:, None, : len(units)] / units)
