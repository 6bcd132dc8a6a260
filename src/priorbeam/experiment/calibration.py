"""Each channel's complex gain, from the echoes of one strong reflector in a known direction."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from priorbeam._errors import InputError, choice, quietly, warn
from priorbeam._types import Complex, Real
from priorbeam.experiment.truth import directions_in
from priorbeam.inference.blocks import TimedStage, timed
from priorbeam.inference.channel_errors import ErrorPrior
from priorbeam.inference.echoes import Pieces, Stream, end_to_end, snapshots_in
from priorbeam.inference.error_fit import fit_errors
from priorbeam.inference.error_model import PointReflectors
from priorbeam.inference.joints.hypothesis import Hypothesis
from priorbeam.inference.listening.samples import Samples, signal_rank
from priorbeam.inference.radio.channels import group_delays
from priorbeam.inference.radio.hearing import UNMENDED, Hearing, heard
from priorbeam.inference.source_fit import FREE, SourceFit
from priorbeam.inference.stage import UNSTATED, checked_stage, noise_level
from priorbeam.model.arrays import uncalibrated
from priorbeam.model.priors import Point
from priorbeam.model.reduced import Reduced, threads_for
from priorbeam.model.scenario import Scenario

ENDS = ("transmit", "receive")
_ANYTHING = (1.0, 3.0)
"""The deviations of an uncalibrated channel, in nepers and radians."""
_LEAST_SNR_DB = 18.0
"""In one channel over the whole recording, which leaves 5° rms."""
_ABOVE_CLUTTER = 5.0
"""Uncalibrated channels can make any direction look like the reflector's."""
_SECOND_SOURCE, _SECOND_OF_SEVERAL = 0.02, 0.7
"""The share of the source's power at which another can turn a channel by about a degree. Over several
captures it averages out, and need only be plainly the weaker."""
_AGREEMENT = 0.5
"""A warning comes if a capture's gains correlate less than this with the mean of the others'."""
_ENOUGH_SNAPSHOTS = 4
"""For each channel, so that a source would stand out among the eigenvalues."""
_RIVAL = 0.05
"""The share of the strongest echo's power from which one at another range could be the reflector."""


def calibrate(
    scenario: Scenario,
    design: Any,
    echoes: Any,
    truth: Any,
    *,
    end: str = "receive",
    noise_power: float | str = UNSTATED,
) -> Complex:
    """Measure the complex gain of each channel of one array.

    A still reflector or emitter in a known direction takes the place of the targets, and the scenario's
    scatterers are allowed for. With a waveform, it is the strongest echo within the targets' ranges.

    Args:
        scenario: The arrays, and what is known of the scene.
        design: The sequence: a `Design`, a precoder of shape (N_T, N), or a pair (precoder, combiner). It may
            be None if a digital array listens, or if the transmitter has `turns`.
        echoes: Complex samples of shape (chains, N), or (N,) from one RF chain, or a `Recording`. A waveform
            adds an axis of K samples, and a last axis may hold snapshots. A digital array that listens has
            (N_R, snapshots). With a list of directions, it is a list of as many captures. Their gains are
            averaged, which removes much of what multipath adds to each.
        truth: The reflector's angle in degrees, a pair (azimuth, elevation), or a list of those.
        end: The array to calibrate, `receive` or `transmit`.
        noise_power: As for `estimate`. It is needed only if the echoes leave no samples from which to measure
            it.

    Returns:
        The gains, (channels,), to give to that array as its `calibration`. Their moduli have a geometric mean
        of 1, and the first has phase 0. They include any calibration that the scenario already has.

    Raises:
        InputError: The echoes are too weak, or are not those of one coherent source.
    """
    with threads_for(scenario):
        k, sizes = ENDS.index(choice("end", end, ENDS)), [array.size for array in scenario.manifolds]
        several = _are_captures(echoes, truth)
        pairs = scenario.elevated or len(scenario.positions_span) > 1
        if several and pairs and list(map(np.ndim, truth)) == [0, 0]:
            _check_two_azimuths(scenario, truth)
        places = directions_in(truth, len(echoes) if several else 1, pairs, "captures")
        places, (low, high) = _with_elevations(scenario, places), scenario.view
        if not np.all(
            np.isfinite(places[:, 0]) if scenario.circular else (low <= places[:, 0]) & (places[:, 0] <= high)
        ):
            raise InputError(
                f"truth must be the reflector's one angle, from {low:g}° to {high:g}°, not {truth}"
            )
        if unknown := [
            name
            for name, x in zip(scenario.scatterer_names, scenario.scatterers, strict=True)
            if x.inr_db is None
        ]:
            raise InputError(
                f"{unknown[0]}: 'inr_db' is missing, and a calibration needs it to tell the source from the "
                "scatterers"
            )
        if sizes[k] == 1:
            raise InputError(f"the scenario has no {ENDS[k]} array to calibrate, only one channel")
        places[:, 0] = scenario.regions[0].angle.near(places[:, 0], scenario.view)
        one = partial(_from_one, scenario, design, k=k, noise_power=noise_power, captures=len(places))
        gains = _averaged(one, echoes, places) if several else one(echoes, places[0])
    gains = gains * uncalibrated(scenario.manifolds[k])[1]
    return gains / np.exp(np.mean(np.log(np.abs(gains))) + 1j * np.angle(gains[0]))


def _are_captures(echoes: Any, truth: Any) -> bool:
    """Whether there is a list of captures, and not one capture as a list of rows."""
    listed = (
        isinstance(echoes, list | tuple)
        and isinstance(truth, list | tuple | np.ndarray)
        and len(echoes) > 1
        and (len(echoes) == len(truth) or all(np.ndim(each) > 1 for each in echoes))
    )
    return listed and all(isinstance(each, np.ndarray | Pieces) for each in echoes)


def _check_two_azimuths(scenario: Scenario, truth: Any) -> None:
    """Warn that two numbers, for two captures, may have been meant as one azimuth and elevation.

    A tuple is refused, since that is how a direction is usually written.
    """
    first, second = truth
    twice = f"[({first}, {second}), ({first}, {second})]"
    doubt = f"truth = {truth} could be one direction or two azimuths"
    if isinstance(truth, tuple) or scenario.elevated:
        raise InputError(f"{doubt}; give each capture its direction, as in {twice}")
    warn(
        f"{doubt}, and is read as two azimuths at an elevation of 0; to say which, write "
        f"[({first}, 0), ({second}, 0)] or {twice}"
    )


def _with_elevations(scenario: Scenario, places: Real) -> Real:
    """An elevation that is left out is 0, unless the scenario makes that doubtful."""
    if np.isnan(places[:, 1]).any() and scenario.elevated:
        raise InputError("truth needs the reflector's elevation too; give azimuth,elevation, as in 20,0")
    return np.column_stack([places[:, 0], np.nan_to_num(places[:, 1])])


def _averaged(one: Callable[[Any, Real], Complex], captures: Sequence[Any], places: Real) -> Complex:
    """The principal component of the captures' gains, each of which has a scale and a phase of its own.

    Captures that cannot calibrate are left out, if they are fewer than half.
    """
    each, refusals = {}, []
    for number, (capture, place) in enumerate(zip(captures, places, strict=True), 1):
        try:
            each[number] = (own := one(capture, place)) / np.linalg.norm(own)
        except InputError as error:
            refusals.append(f"capture {number}: {error}")
    if len(refusals) >= len(each):
        raise InputError(refusals[0])
    for text in refusals:
        warn(f"left out {text}")

    def mean(without: int = 0) -> Complex:
        return np.linalg.svd([own for k, own in each.items() if k != without], full_matrices=False)[2][0]

    for number in (k for k, own in each.items() if abs(np.vdot(mean(k), own)) < _AGREEMENT):
        warn(
            f"capture {number} gives gains unlike the others'; check its direction, and that the captures "
            "are in the order of their directions"
        )
    return mean()


def _at_strongest_range(scenario: Scenario, echoes: Any) -> tuple[Scenario, Stream]:
    """The scenario without its waveform, and the echoes at the strongest range within the targets' spans.

    A Hann window of unit energy keeps other ranges out. Scatterers count if they may be at that range. The
    echoes are read twice, once to find that range, so that they need never be held.
    """
    waveform, spans = scenario.waveform, [x.range for x in scenario.regions[: len(scenario.names)] if x.range]
    assert waveform is not None
    window = np.hanning(waveform.size + 2)[1:-1]
    step = waveform.cell_m / 4
    ranges = np.unique(
        np.concatenate([np.arange(x.prior.support[0], x.prior.support[1] + step, step) for x in spans])
    )
    filters = waveform._response(ranges).conj() * (window / np.linalg.norm(window))[:, None]
    powers = np.zeros(len(ranges))
    for piece in snapshots_in(scenario, echoes):
        powers += np.sum(np.abs(piece.reshape(-1, waveform.size) @ filters) ** 2, axis=0)
    best = int(powers.argmax())
    rivals = (powers - np.median(powers)) * (np.abs(ranges - ranges[best]) > 3 * waveform.cell_m)
    if rivals.max() > _RIVAL * powers[best]:
        warn(
            f"the echo at {ranges[best]:.3g} m is taken for the reflector, and one at "
            f"{ranges[rivals.argmax()]:.3g} m is only {10 * np.log10(powers[best] / rivals.max()):.0f} dB "
            "weaker; narrow range_m to the right one"
        )
    near = []
    for each, region in zip(scenario.scatterers, scenario.regions[len(scenario.names) :], strict=True):
        gain = np.linalg.norm(filters[:, best] @ region.range.spread()) ** 2 if region.range else 1.0
        level = float(np.clip(10 * np.log10(each.power * gain + 1e-30), -100, 80))
        near += [each.replace(range_m=None, inr_db=level)] if level > -20 else []
    targets = [each.replace(range_m=None) for each in scenario.targets]
    with quietly():
        narrowband = scenario.replace(waveform=None, targets=targets, scatterers=near)
    return narrowband, Stream(_filtered(scenario, echoes, filters[:, best]))


def _filtered(scenario: Scenario, echoes: Any, weights: Complex) -> Iterator[Complex]:
    """Pieces of shape (chains, symbols), with each symbol's K samples summed under these weights."""
    pieces = snapshots_in(scenario, echoes)
    while True:
        with quietly():  # the first reading gave the recording's warnings
            piece = next(pieces, None)
        if piece is None:
            return
        yield end_to_end(piece.reshape(*piece.shape[:2], -1, len(weights)) @ weights)


def _from_one(
    scenario: Scenario, design: Any, echoes: Any, place: Real, k: int, noise_power: float | str, captures: int
) -> Complex:
    """The errors of end k's channels, as gains. Each of several `captures` may be of a lower quality."""
    if scenario.waveform:
        scenario, echoes = _at_strongest_range(scenario, echoes)
    sizes, (low, high), angle = [array.size for array in scenario.manifolds], scenario.view, place[:1]
    with quietly():
        sector = angle + [-0.01, 0.01] if scenario.circular else np.clip(angle + [-0.01, 0.01], low, high)
        source = {"uniform": sector.tolist(), "snr_db": 0, "elevation": float(place[1])}
        reduced = Reduced.of(scenario.replace(targets=[source]))
    noise = noise_level(scenario, noise_power)
    hearing = (
        heard(reduced.scenario, design, echoes, noise)
        if scenario.passive
        else Hearing(checked_stage(reduced.scenario, design, echoes, noise, False))
    )
    (record,) = timed(reduced, [hearing.whole or hearing.stage])
    _check_one_source(reduced, record, hearing, _SECOND_SOURCE if captures == 1 else _SECOND_OF_SEVERAL)
    size = record.white.shape[1]
    if size < sizes[k] or (k == 0 and np.linalg.matrix_rank(record.stage.precoder, rtol=1e-3) < sizes[0]):
        raise InputError(
            f"this sequence cannot tell the {sizes[k]} {ENDS[k]} channels apart; use at least {sizes[k]} "
            "symbols, from `design --solver orthogonal`"
        )
    # The other array may be uncalibrated too. It is fitted as well, if there are samples enough.
    levels, free = scenario.imperfections.nominal.copy(), [k, 1 - k] if size >= 2 * sum(sizes) else [k]
    levels[free] = _ANYTHING
    prior = ErrorPrior.of(reduced, levels[None], np.zeros(1))
    start = (prior.basis.conj().T @ _first_guess(reduced, record, angle, free)).real

    known = noise is not None and record.stage.samples < 2 * sum(sizes)
    # `scale` is the reflector's prior amplitude over the noise's, and must be far above the true ratio. The
    # echoes' size shows that ratio only if the noise power is known. In raw counts it would overflow the fit.
    in_unit_noise = known or (noise is not None and noise_power is not UNSTATED)
    scale = FREE * max(1.0, np.abs(record.white).max() if in_unit_noise else 0.0)
    first = reduced.regions[0]
    reflector = replace(first, power=scale**2, angle=replace(first.angle, prior=Point(angle[0])))
    both = replace(reduced, scatterers=[*reduced.scatterers, reflector])
    nobody = PointReflectors(Hypothesis(scenario))
    found = fit_errors(both, [record], prior, nobody, start, 1.0 if known else None, known)
    white = record.white / np.sqrt(found.noise_power)
    fitted = SourceFit(record.measurement(reduced, found.errors), {0: angle}, white, scale)
    power = scale**2 * np.sum(np.abs(fitted.amplitudes[-1]) ** 2) / record.stage.snapshots
    if power < _ABOVE_CLUTTER * max([0.0] + [each.power for each in reduced.scatterers]):
        raise InputError(
            f"the echoes are too weak to calibrate from: the reflector has an SNR of at most "
            f"{10 * np.log10(power):.1f} dB, and could be taken for a scatterer; it must be 7 dB "
            "above them all"
        )
    own = np.split(np.arange(sum(sizes)), sizes[:1])[k]
    variance = np.diag(prior.basis[own].imag @ found.solution.covariances[0] @ prior.basis[own].imag.T).mean()
    snr_db = -10 * np.log10(2 * variance)
    if snr_db < (least := _LEAST_SNR_DB - 10 * np.log10(captures)):
        raise InputError(
            f"the echoes are too weak to calibrate from: they have an SNR of {snr_db:.1f} dB in each channel "
            f"over the whole recording, and need {least:.3g} dB; use a stronger reflector, more "
            "snapshots, or a sequence that lights it through every channel"
        )
    if noise is not None and noise_power is not UNSTATED and found.noise_power > 3:
        warn(f"one reflector leaves {found.noise_power:.3g} times the noise power; check for others")
    return np.exp(found.errors[own])


def _check_one_source(reduced: Reduced, record: TimedStage, hearing: Hearing, most: float) -> None:
    """Any channel gains would fit one source, so only the radio's checks and the eigenvalues can show a
    fault."""
    refusal, stage = "the recording is not one coherent source, so it cannot calibrate", record.stage
    findings, white = hearing.findings, record.white
    for each in findings:
        if each.harmful and each.kind in UNMENDED | {"stuck", "incoherent", "dead"} - {"unsure"}:
            raise InputError(f"{refusal}: {each.text}")
    white = Samples.of(reduced, stage, False).looks.T if hearing.monitor else white  # with equal noise
    powers = np.linalg.svd(white, compute_uv=False) ** 2
    missing = white.shape[1] - len(powers)  # the dimensions that a long recording keeps only as an energy
    powers = np.sort(np.append(powers, np.full(missing, stage.spare_energy / max(missing, 1))))[::-1]
    rank, allowed = (
        signal_rank(powers, stage.snapshots),
        1 + reduced.clutter.shape[1] * bool(reduced.scatterers),
    )
    if not rank and stage.snapshots >= _ENOUGH_SNAPSHOTS * len(powers):
        raise InputError(
            "the echoes are too weak to calibrate from: nothing in them stands above the noise; check that "
            "the source was on, and that the radio was tuned to it"
        )
    if rank > allowed and (share := (powers[allowed] - powers[rank:].mean()) / powers[0]) > most:
        raise InputError(
            f"{refusal}: a second component is only {-10 * np.log10(share):.0f} dB weaker than the first, "
            "from another emitter or a delayed echo; keep only the source with --band-hz or --time-s, or "
            "record again"
        )
    if hearing.monitor and rank and not reduced.scatterers:
        for each in group_delays(hearing.monitor.excerpt, np.arange(len(hearing.monitor.excerpt))):
            raise InputError(f"{refusal}: {each.text}")
    for each in findings:
        if each.harmful:
            warn(each.text)


def _first_guess(reduced: Reduced, record: TimedStage, angle: Real, free: list[int]) -> Complex:
    """The errors by least squares on each free array in turn, which copes with any phases."""
    sizes = [array.size for array in reduced.scenario.manifolds]
    _, _, looks = np.linalg.svd(record.white, full_matrices=False)
    errors = np.zeros(sum(sizes), complex)
    first = reduced.regions[0]
    channel = reduced.basis.coordinates(first.directions(first.values(angle))) * np.ones(
        (len(record.times), 1)
    )
    for k in free * 4:
        own = np.split(np.arange(sum(sizes)), sizes[:1])[k]
        columns = record.measurement(reduced, errors).by_errors(channel)[:, own]
        common = np.vdot(columns.sum(axis=1), looks[0]) / (np.linalg.norm(columns.sum(axis=1)) ** 2 + 1e-300)
        gains = common + np.linalg.lstsq(columns, looks[0] - common * columns.sum(axis=1), rcond=1e-2)[0]
        logs = np.log(gains * np.exp(-1j * np.angle(gains.sum())) + 1e-3 * np.abs(gains).max() + 1e-300)
        errors[own] += logs - logs.mean()
    return errors
