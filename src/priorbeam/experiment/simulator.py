"""A stand-in for a radio, which answers each design with the echoes of one simulated scene."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from priorbeam._errors import InputError, choice, warn, whole
from priorbeam._types import Complex, Real
from priorbeam.experiment.scenes import FADINGS, Scenes
from priorbeam.experiment.truth import checked_truth
from priorbeam.inference.echoes import snapshots_in_a_piece
from priorbeam.model.coordinates import Doppler, Range
from priorbeam.model.design import sequence_for, virtual_gains_for
from priorbeam.model.matrices import fit_matrix
from priorbeam.model.reduced import threads_for
from priorbeam.model.scenario import Scenario


class Simulator:
    """A stand-in for a radio: call it with a design, and it returns that stage's echoes.

    Whatever is not given is drawn once from the scenario's priors: directions, ranges, Dopplers, presence,
    powers that have a span, and channel errors. Every reflector is a point, except that a `diffuse`
    scatterer is many points that fill its prior. Scatterers have Rayleigh gains, and the noise has a power of
    1.

    Args:
        scenario: The arrays, and what is known of the scene.
        truth: For each target, its angle in degrees, a pair (azimuth, elevation), or None if it is absent.
        fading: The targets' gains: `rayleigh`, or `fixed-modulus` with a random phase.
        hold: Whether the gains stay the same, and are not drawn anew for each stage and snapshot. A mover's
            phase then runs on through a stage's snapshots.
        channel: A measured channel matrix, (N_R, N_T), to use in place of all the reflectors. It is scaled to
            their total power.
        seed: The same seed gives the same result.
        snapshots: How often each stage repeats its sequence. The echoes then have a last axis of that length.
        doppler: Each target's Doppler, in cycles per symbol. One that is None or NaN is drawn.
        range_m: Each target's range, in metres. One that is None or NaN is drawn.
    """

    def __init__(
        self,
        scenario: Scenario,
        truth: Sequence[Any] | None = None,
        *,
        fading: str = "rayleigh",
        hold: bool = False,
        channel: Any = None,
        seed: int = 0,
        snapshots: int | None = None,
        doppler: Sequence[float] | None = None,
        range_m: Sequence[float] | None = None,
    ) -> None:
        with threads_for(scenario):
            fading, angles = choice("fading", fading, FADINGS[:2]), checked_truth(scenario, truth)
            self._scenes = Scenes(scenario, whole("seed", seed, 0), [0], fading, hold, angles)
        self._channel = None if channel is None else _scaled_channel(scenario, channel)
        self._known = truth is not None or channel is None
        self._snapshots = None if snapshots is None else whole("snapshots", snapshots, 1, 10**8)
        if doppler is not None:
            if not any(scenario.dopplers):
                raise InputError("doppler needs a scenario whose targets have a span of doppler")
            self._plant(Doppler.name, _one_each(scenario, "doppler", doppler), 1.0)
        if range_m is not None:
            if not scenario.waveform:
                raise InputError("range_m needs a scenario with a [waveform]")
            given = _one_each(scenario, "range_m", range_m)
            if np.any(given < 0):
                raise InputError(
                    f"range_m is a distance, so it cannot be {np.nanmin(given):g}; give 0 or more"
                )
            self._plant(Range.name, given, scenario.waveform.unambiguous_m)

    def _plant(self, name: str, given: Real, period: float) -> None:
        """Replace the values that were drawn, and warn of any that an estimate would take for its alias."""
        scenario, drawn = self._scenes.scenario, self._scenes.values[name][0]
        for m in np.flatnonzero(~np.isnan(given)):
            drawn[m] = value = given[m]
            for each in scenario.regions[m].keyed:
                low, high = each.prior.support
                alias = low + (value - low) % period
                if each.name == name and self.present[m] and not low <= value <= high and alias <= high:
                    scale = list(each.scales.values())[-1]
                    warn(
                        f"{scenario.names[m]}, {each.axis_label}: {scale * value:g} is outside its span, and "
                        f"would look the same as {scale * alias:.4g} (aliasing)"
                    )

    def _of_targets(self, values: Real) -> tuple[Any, ...]:
        return tuple(values[0, : len(self._scenes.scenario.each_target)].tolist())

    @property
    def truth(self) -> tuple[float, ...] | None:
        """The targets' angles in the latest stage, or None for a measured channel that came without them."""
        return self._of_targets(self._scenes.angles) if self._known else None

    @property
    def elevation(self) -> tuple[float, ...]:
        """The targets' elevations in the latest stage. `truth` has their azimuths."""
        return self._of_targets(self._scenes.elevations)

    @property
    def present(self) -> tuple[bool, ...]:
        """Whether each target exists."""
        return self._of_targets(self._scenes.exists)

    @property
    def doppler(self) -> tuple[float, ...]:
        """Each target's Doppler, in cycles per symbol."""
        return self._of_targets(self._scenes.values["doppler"])

    @property
    def range_m(self) -> tuple[float, ...] | None:
        """Each target's range, or None without a waveform."""
        return self._of_targets(self._scenes.values[Range.name]) if self._scenes.scenario.waveform else None

    def __call__(self, design: Any = None) -> Complex:
        """Simulate one stage.

        Args:
            design: The sequence: a `Design`, a precoder of shape (N_T, N), or a pair (precoder, combiner). It
                may be None if a digital array listens, or if the transmitter has `turns`.

        Returns:
            Echoes in the shape that `estimate` takes.
        """
        scenario = self._scenes.scenario
        echoes = np.empty((scenario.reception.chains, scenario._span, self._count), complex)
        done = 0
        for piece in self._next_stage(design):
            echoes[..., done : done + len(piece)] = np.moveaxis(piece, 0, -1)
            done += len(piece)
        return echoes.reshape(self._shape)

    @property
    def _count(self) -> int:
        """The snapshots in a stage."""
        return self._snapshots or self._scenes.scenario.snapshots

    @property
    def _shape(self) -> tuple[int, ...]:
        """That of a stage's echoes. One RF chain has no axis of chains."""
        scenario = self._scenes.scenario
        if scenario.passive:
            return scenario.reception.chains, self._count
        whole = scenario.reception.chains, scenario.length, *scenario._sample_axis
        shape = scenario.reception.as_given(np.empty(whole, bool)).shape
        return (*shape, self._count) if self._snapshots else shape

    @property
    def _step(self) -> int:
        """The snapshots in a piece of a stage."""
        scenario = self._scenes.scenario
        return min(
            snapshots_in_a_piece(scenario.reception.chains, scenario._span), self._scenes.most_snapshots
        )

    def _next_stage(self, design: Any) -> Iterator[Complex]:
        """A stage in pieces of shape (snapshots, chains, symbols × samples), so that it need not be held."""
        scenario = self._scenes.scenario
        precoder, combiner = sequence_for(scenario, design)
        virtual_gains = virtual_gains_for(scenario, precoder)
        pieces = self._scenes.next_stage_in_pieces(precoder, combiner, self._count, self._step, self._channel)
        for (piece,) in pieces:
            piece = piece if virtual_gains is None else piece * virtual_gains
            piece = np.moveaxis(piece, 1, -1) if scenario.waveform else piece
            yield piece.reshape(len(piece), scenario.reception.chains, scenario._span)


class Replay:
    """One stage of a simulator, as an iterable of pieces of shape (snapshots, chains, symbols × samples).

    Each iteration simulates the same stage again, so a writer can make several passes without holding it.
    """

    def __init__(self, radio: Simulator, design: Any, stage: int) -> None:
        for _ in range(stage - 1):
            deque(radio._next_stage(design), maxlen=0)
        self.shape = radio._shape
        self.is_one_piece = radio._count <= radio._step
        self._kept = list(radio._next_stage(design)) if self.is_one_piece else None
        self._radio, self._design, self._start = radio, design, radio._scenes

    def __iter__(self) -> Iterator[Complex]:
        if self._kept is not None:
            return iter(self._kept)
        self._radio._scenes = self._start.copied()  # which leaves the simulator with this stage's truth
        return self._radio._next_stage(self._design)


def _one_each(scenario: Scenario, name: str, given: Any) -> Real:
    try:
        values = np.array(given, float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {given!r}") from None
    if len(values) != len(scenario.each_target):
        raise InputError(
            f"{name} needs one value for each of {len(scenario.each_target)} targets, not {values.size}"
        )
    if np.any(np.abs(values) > 1e12):
        raise InputError(f"{name} must be finite, and under 1e12, not {values.tolist()}")
    return values


def _scaled_channel(scenario: Scenario, given: Any) -> Complex:
    transmitter, receiver = scenario.manifolds
    if scenario.moving or scenario.drifting or scenario.transmitter is None or scenario.waveform:
        raise InputError(
            "a measured channel is fixed, so it cannot stand in for doppler, drift_deg, listening or a "
            "waveform"
        )
    channel = fit_matrix("channel", given, receiver.size, transmitter.size, "receivers × transmitters")
    if not channel.any():
        raise InputError("channel is all zero")
    power = sum(reflector.power for reflector in scenario.each_target + scenario.scatterers)
    return channel * np.sqrt(power / np.mean(np.abs(channel) ** 2))
