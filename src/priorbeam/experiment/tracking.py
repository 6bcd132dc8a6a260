"""An estimate for each window of a recording."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from priorbeam._errors import InputError, positive, quietly, warn
from priorbeam._html import page, row_of, table
from priorbeam._types import Complex
from priorbeam.inference.echoes import Pieces, Stream, end_to_end, snapshots_in, stream_of
from priorbeam.inference.estimation import Estimator
from priorbeam.inference.posterior import Posterior, TargetEstimate, state_of
from priorbeam.inference.stage import UNSTATED
from priorbeam.model.reduced import threads_for
from priorbeam.model.scenario import Scenario

_EXPLAINED = 2
"""The windows with a warning for which a cause is sought, since that search is slow."""
_BY_CHANCE = 0.02
"""The share of the windows up to which a failed test of fit is only noted in its row."""
_GROSS_MISFIT = 1e-9
"""A p-value that no recording, however long, reaches by chance."""
_NOISE_JUMP = 1.5
"""The noise power is pooled over the windows, so a bad first one makes it fall by up to 2 in the second."""
_MOST_REFUSED = 8
"""If so many windows are refused before any gives an estimate, the fault is not that of a few bad frames."""
_NOTHING_USABLE = "echoes hold no samples, or each window has only zeros or some NaN; check the recording"


@dataclass(frozen=True)
class Row:
    """The estimates in one window of a track.

    Attributes:
        time_s: The time of the window's middle, from the recording's first sample.
        targets: A `TargetEstimate` for each target. It is empty if the window's samples were unusable.
        warnings: The warnings that concern this window.
    """

    time_s: float
    targets: tuple[TargetEstimate, ...]
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, repr=False)
class Track:
    """The result of `track`.

    Attributes:
        scenario: The scenario under which it was estimated.
        rows: A `Row` for each window, in time order.
    """

    scenario: Scenario
    rows: tuple[Row, ...]

    def _repr_html_(self) -> str:
        rows = [
            {"time_s": row.time_s} | row_of(each)
            for row in self.rows
            for each in row.targets
            if each.presence >= 0.5
        ]
        return page(table(repr(self), rows))

    def __repr__(self) -> str:
        return f"Track({len(self.rows)} rows, from {self.rows[0].time_s:g} to {self.rows[-1].time_s:g} s)"


def track(
    scenario: Scenario,
    design: Any,
    echoes: Any,
    *,
    every_s: float | None = None,
    sample_rate_hz: float | None = None,
    gains: str | None = None,
    noise_power: float | str = UNSTATED,
) -> Track:
    """Estimate the targets in each window of a recording.

    Windows are independent, unless a target has `drift_deg`, which is then its step between windows. A last
    window of under half the length is left out, and one whose samples are unusable gets no estimate. Each
    kind of warning comes once, and is also in the rows that it concerns.

    Args:
        scenario: The arrays, and what is known of the scene.
        design: The sequence: a `Design`, a precoder of shape (N_T, N), or a pair (precoder, combiner). It may
            be None if a digital array listens, or if the transmitter has `turns`.
        echoes: Complex samples of shape (chains, N), or (N,) from one RF chain, or a `Recording`. A waveform
            adds an axis of K samples, and a last axis may hold snapshots. A digital array that listens has
            (N_R, snapshots).
        every_s: The length of a window, in seconds. With a waveform, each snapshot is a frame, and the
            default is one frame. It stands for the waveform's `frame_period_s` if that is left out.
        sample_rate_hz: The sample rate, for echoes that are an array.
        gains: `independent` if the reflectors' gains are new in each stage and snapshot, or `tracked` if they
            stay the same.
        noise_power: The noise power of one antenna, linear and in the squared unit of the echoes, or `"auto"`
            to infer it. Left out, it is 1, or `"auto"` for a digital array that listens.

    Returns:
        A row for each window.
    """
    with threads_for(scenario), stream_of(scenario, echoes, strict=False) as stream:
        period = scenario.waveform.frame_period_s if scenario.waveform else None
        if every_s is None and period is None:
            raise InputError(
                "a track needs the length of a window; give --every-s, or a waveform's frame_period_s"
            )
        every_s, given = (
            positive("every_s", period if every_s is None else every_s),
            sample_rate_hz is not None,
        )
        rate = stream.sample_rate_hz or (positive("sample_rate_hz", sample_rate_hz) if given else None)
        if scenario.waveform:
            if given:
                raise InputError("with a waveform, times come from its frame_period_s; give no sample rate")
            rate = scenario.length / (period or every_s)
        if given and isinstance(echoes, Pieces):
            raise InputError("give sample_rate_hz to the Recording, and not to track")
        if rate is None:
            raise InputError("the sample rate is not known, and a track needs it; give --sample-rate-hz")
        if (size := every_s * rate / scenario.length) < 1 - 1e-9:
            raise InputError(
                f"every_s = {every_s:g} is shorter than one "
                f"{'sample' if scenario.length == 1 else 'sequence'}, which takes "
                f"{scenario.length / rate:g} s; lengthen it"
            )
        size = min(size, 2.0**62)  # a file may state any sample rate
        windows, rows, warned = _Windows(Estimator(scenario, None, gains, noise_power)), list[Row](), 0
        snapshots = snapshots_in(scenario, stream)
        refusals: list[str] = []
        for number, window in groupby(_cut(snapshots, size, stream.skipped), lambda x: x[0]):
            counts: list[int] = []
            pieces = (piece for _, piece in window)
            with quietly() as held:
                try:
                    targets = _estimated(windows, design, pieces, counts, warned < _EXPLAINED)
                except (InputError, np.linalg.LinAlgError) as error:
                    targets = ()
                    warn(f"there is no estimate, because {error}")
                    refusals += [] if isinstance(error, _Unusable) else [str(error)]
            if len(refusals) == _MOST_REFUSED and not any(row.targets for row in rows):
                raise InputError(refusals[0])
            if sum(counts) >= size / 2 or not rows:
                middle = (
                    (max(round(number * size), stream.skipped) + sum(counts) / 2) * scenario.length / rate
                )
                rows.append(Row(stream.start_s + middle, targets, tuple(held)))
                warned += bool(held and targets)
    if not any(row.targets for row in rows):
        raise InputError(refusals[0] if refusals else _NOTHING_USABLE)
    for finding in stream.findings:
        if finding.harmful:
            warn(finding.text)
    _warn_once(rows)
    return Track(scenario, tuple(rows))


def _cut(pieces: Iterable[Complex], size: float, done: int) -> Iterator[tuple[int, Complex]]:
    """Pieces of snapshots, each within one window and with its number. `done` snapshots came before the
    first. Windows need not be whole snapshots."""
    number = next(k for k in range(done + 1) if round((k + 1) * size) > done)
    for piece in pieces:
        while len(piece):
            room = round((number + 1) * size) - done
            yield number, piece[:room]
            done, number, piece = done + len(piece[:room]), number + (len(piece) >= room), piece[room:]


class _Windows:
    """Estimates one window after another. With `drift_deg`, each is the prior of the next.

    A radar's bad frame would pass a wrong direction or noise power on to all later windows. So a window that
    disagrees with the earlier ones is estimated without them, and one that does not fit is no prior.
    """

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._start = estimator, estimator.state
        self._earlier: Posterior | None = None

    def add(self, design: Any, samples: Stream, explain: bool) -> Posterior:
        estimator, earlier = self._estimator, self._earlier
        hearing = estimator.stage(design, samples)
        posterior = None
        if earlier is not None:
            estimator.state = state_of(earlier).without_history()
            with quietly() as held:
                posterior = estimator.add(hearing, explain)
            if self._misfits(posterior) or self._noise_jumped(earlier, posterior):
                posterior = None
                held[:] = [
                    "the samples disagree with the windows before, so they are estimated without those"
                ]
            for message in held:
                warn(message)
        if posterior is None:
            estimator.state = self._start
            posterior = estimator.add(hearing, explain)
        is_prior = self._start.scenario.drifting and not self._misfits(posterior)
        self._earlier = posterior if is_prior else None
        return posterior

    def _misfits(self, posterior: Posterior) -> bool:
        fit = posterior._fit
        return (
            not self._start.listens and fit is not None and fit.p_value < _GROSS_MISFIT and not fit.harmless
        )

    def _noise_jumped(self, earlier: Posterior, later: Posterior) -> bool:
        if self._start.listens or self._start.noise_known:
            return False
        deviation = 1 / np.sqrt(state_of(later).last.samples)  # of the log of one window's estimate
        by_chance = np.exp(6 * deviation)
        ratio = later.noise_power / earlier.noise_power
        return max(ratio, 1 / ratio) > max(_NOISE_JUMP, by_chance)


def _estimated(
    windows: _Windows, design: Any, pieces: Iterable[Complex], counts: list[int], explain: bool
) -> tuple[TargetEstimate, ...]:
    """The targets in one window. `counts` gains the snapshots of each piece, even if it is refused."""

    def samples() -> Iterator[Complex]:
        lit, broken = False, False
        for piece in pieces:
            counts.append(len(piece))
            lit = lit or bool(piece.any())
            broken = broken or bool(np.isnan(piece).any())
            if not broken:
                yield end_to_end(piece)
        if broken:
            raise _Unusable("some samples are NaN or infinite")
        if not lit:  # as a squelch leaves them
            raise _Unusable("the samples are all zero")

    try:
        return windows.add(design, Stream(samples()), explain).targets
    finally:
        counts.extend(map(len, pieces))


class _Unusable(InputError):
    """A window's samples cannot give an estimate, whatever the scenario."""


def _warn_once(rows: list[Row]) -> None:
    """Warnings are of one kind if they begin with the same words, whatever their numbers."""
    kinds: dict[str, list[tuple[float, str]]] = {}
    for row in rows:
        for text in row.warnings:
            kinds.setdefault(re.sub(r"[^a-z ]|e-", "", text)[:32], []).append((row.time_s, text))
    for (time_s, text), *later in kinds.values():
        if "do not fit the scenario" not in text or 1 + len(later) > _BY_CHANCE * len(rows):
            warn(f"in {1 + len(later)} of {len(rows)} windows, first at {time_s:.4g} s: {text}")
