"""Echoes from point reflectors, computed antenna by antenna. It shares nothing with the likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from priorbeam._errors import InputError, choice, whole
from priorbeam._types import Complex, Real
from priorbeam.model.priors import draw
from priorbeam.model.scenario import Scenario
from priorbeam.synthesis.result import fit_matrix, sequence_for

FADINGS = ("rayleigh", "fixed-modulus", "known")


def _normal(rng: np.random.Generator, *shape: int) -> Complex:
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] / np.sqrt(2)


class Scenes:
    """Several trials side by side. Each draws from its own stream, so batching changes none of them."""

    def __init__(self, scenario: Scenario, seed: int, trials: Sequence[int], fading: str, hold: bool) -> None:
        self.scenario, self._fading, self._hold = scenario, choice("fading", fading, FADINGS), hold
        self._streams = [np.random.default_rng([seed, trial, 1]) for trial in trials]
        reflectors = scenario.targets + scenario.scatterers
        levels = np.array([rng.random(len(reflectors)) for rng in self._streams])
        self.angles = np.column_stack([draw(r.prior, u) for r, u in zip(reflectors, levels.T, strict=True)])
        """(trials, reflectors), targets first."""
        self.gains = np.zeros(0, complex)
        """The last stage's gains, as shares of each reflector's rms amplitude."""
        self._amplitudes = np.sqrt([reflector.power for reflector in reflectors])

    def next_stage(self, symbols: int) -> tuple[Complex, Complex]:
        """Each trial's channel (trials, N_R, N_T) and noise (trials, N_R, symbols)."""
        transmitter, receiver = self.scenario.manifolds
        gains = np.array([_normal(rng, len(self._amplitudes)) for rng in self._streams])
        noise = np.array([_normal(rng, receiver.size, symbols) for rng in self._streams])
        if self._fading != "rayleigh":
            targets = gains[:, : len(self.scenario.targets)]
            targets /= np.abs(targets)
        if not (self._hold and self.gains.size):
            self.gains = gains
        outward, back = (
            array.response(self.angles.ravel()).T.reshape(*self.angles.shape, -1)
            for array in (transmitter, receiver)
        )
        return (back * (self.gains * self._amplitudes)[..., None]).swapaxes(1, 2) @ outward, noise


def receive(channel: Complex, noise: Complex, precoder: Complex, combiner: Complex | None) -> Complex:
    received = channel @ precoder + noise
    return received if combiner is None else np.sum(combiner * received, axis=-2)


class Simulator:
    """A stand-in for a radio: call it with a design, and it returns that stage's echoes.

    Every target and scatterer is a point, drawn once from its prior unless `truth` gives the targets'
    angles. Target gains are `rayleigh` or `fixed-modulus`, and scatterer gains are Rayleigh. All gains
    are drawn anew for each stage, unless `hold` keeps them. A measured N_R × N_T `channel`, scaled to the
    scenario's total power, takes the place of all the reflectors.
    """

    def __init__(
        self,
        scenario: Scenario,
        truth: Sequence[float] | None = None,
        *,
        fading: str = "rayleigh",
        hold: bool = False,
        channel: Any = None,
        seed: int = 0,
    ) -> None:
        self._scenes = Scenes(
            scenario, whole("seed", seed, 0), [0], choice("fading", fading, FADINGS[:2]), hold
        )
        self._channel = None if channel is None else _scaled_channel(scenario, channel)
        self._known = truth is not None or channel is None
        if truth is not None:
            self._scenes.angles[0, : len(scenario.targets)] = _checked_truth(scenario, truth)

    @property
    def truth(self) -> tuple[float, ...] | None:
        """The targets' angles, or None for a measured channel that came without them."""
        return (
            tuple(self._scenes.angles[0, : len(self._scenes.scenario.targets)].tolist())
            if self._known
            else None
        )

    def __call__(self, design: Any) -> Complex:
        precoder, combiner = sequence_for(self._scenes.scenario, design)
        channel, noise = self._scenes.next_stage(precoder.shape[1])
        return receive(channel[0] if self._channel is None else self._channel, noise[0], precoder, combiner)


def _checked_truth(scenario: Scenario, truth: Sequence[float]) -> Real:
    angles, (low, high) = np.atleast_1d(np.array(truth, float)), scenario.view
    if angles.shape != (len(scenario.targets),):
        raise InputError(
            f"truth needs one angle for each of {len(scenario.targets)} targets, not {angles.size}"
        )
    for angle in angles:
        if not low <= angle <= high:
            raise InputError(f"truth {angle:g}° must lie in the field of view, {low:g}° to {high:g}°")
    return angles


def _scaled_channel(scenario: Scenario, given: Any) -> Complex:
    transmitter, receiver = scenario.manifolds
    channel = fit_matrix("channel", given, receiver.size, transmitter.size, "receivers × transmitters")
    if not channel.any():
        raise InputError("channel is all zero")
    power = sum(reflector.power for reflector in scenario.targets + scenario.scatterers)
    return channel * np.sqrt(power / np.mean(np.abs(channel) ** 2))
