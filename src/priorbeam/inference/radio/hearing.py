"""A listener's stage with its radio's findings, and the choice of whether to leave faulty channels out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from priorbeam._errors import InputError
from priorbeam.inference.echoes import stream_of
from priorbeam.inference.fit import fit_of
from priorbeam.inference.radio.changes import split_by_movement
from priorbeam.inference.radio.examination import examined
from priorbeam.inference.radio.monitor import Finding, Monitor, listed
from priorbeam.inference.stage import Stage, checked_stage, looks_for
from priorbeam.inference.state import RunState
from priorbeam.model.scenario import Scenario

UNMENDED = {"clipping", "delay", "drift", "moving", "unsure"}
"""The kinds of finding that explain a misfit, unless their channels were left out."""
_FITS, _SMALL_ERRORS_DEG = 0.01, 6.0


class Hearing(NamedTuple):
    stage: Stage
    """With zeros for any channel that is left out."""
    findings: Sequence[Finding] = ()
    whole: Stage | None = None
    """With every channel, if one was left out."""
    monitor: Monitor | None = None
    """None unless a digital array listens."""


def heard(scenario: Scenario, design: Any, echoes: Any, noise: float | None) -> Hearing:
    monitor = Monitor(scenario.reception.chains)
    with stream_of(scenario, echoes) as stream:
        stage = checked_stage(scenario, design, stream, noise, False, lambda piece: monitor.add(piece.T))
    findings, covariance, snapshots = examination = examined(monitor, scenario)
    findings = [*stream.findings, *findings]
    if covariance is not None:
        looks = looks_for(covariance * snapshots / (noise or 1.0))[:snapshots]
        stage = stage._replace(echoes=looks[..., None], snapshots=snapshots)
    used = ~np.isin(range(scenario.reception.chains), examination.faulty)
    if used.all() or used.sum() < 2:
        return Hearing(stage, [each._replace(channels=()) for each in findings], None, monitor)
    return Hearing(stage._replace(echoes=stage.echoes * used[:, None]), findings, stage, monitor)


def _is_untroubled(state: RunState) -> bool:
    errors = np.degrees(state.error_deviations[1, 1]) * state.scenario.imperfections.inferred.any()
    return not fit_of(state).p_value < _FITS and state.scattered is None and errors < _SMALL_ERRORS_DEG


def taken(state: RunState, hearing: Hearing) -> tuple[RunState, list[Finding]]:
    """The state after this stage, and the findings that stand.

    A standing wave between two paths, or an antenna's own pattern, can look like a faulty channel. So the
    channels stay if the scenario explains them well, unless it explains the others as well with fewer
    emitters.
    """
    after, findings = state.with_stage(hearing.stage), list(hearing.findings)
    if hearing.monitor is None:
        return after, findings
    if hearing.whole is not None and all(each.kind != "stuck" for each in findings):
        whole = state.with_stage(hearing.whole)
        if _is_usable(whole) and _is_untroubled(whole):
            simpler = (
                len(whole.hypotheses) > 1
                and _is_usable(after)
                and len(after.joint.points) < len(whole.joint.points)
            )
            if not (simpler and _is_untroubled(after)):
                after, findings = whole, [each for each in findings if not each.channels]
    earlier = np.flatnonzero(after.last.echoes.any(axis=(0, 2)) & ~_used(after))
    if not _is_usable(after):
        raise InputError(
            "each stage of this run has lost other channels, and too few are left that work in all; mend the "
            "radio, and start again without the prior"
        )
    if any(each.kind == "unsure" for each in findings) and _is_untroubled(after):
        findings = [each for each in findings if each.kind != "unsure"]
    findings = [
        each._replace(text=f"{each.text}. The estimate leaves out {listed(each.channels)}")
        if each.channels
        else each
        for each in findings
    ]
    if len(earlier):
        text = (
            f"the estimate leaves out {listed(earlier)}, as an earlier stage did; to use them all, start "
            "again without the prior"
        )
        findings.append(Finding("earlier", text))
    assert after.explanation is not None
    samples, angles = after.explanation.fit.samples, after.joint.directions
    if np.ptp(samples.scales):
        spread = 20 * np.log10(samples.scales.max() / samples.scales.min())
        findings.append(
            Finding(
                "noise",
                f"the channels' noise powers differ by up to {spread:.2g} dB, which is allowed for",
                False,
            )
        )
    if moved := split_by_movement(hearing.monitor.thinned, samples, angles):
        findings = [each for each in findings if each.kind != "moving"] + moved
    return after, findings


def _used(state: RunState) -> Any:
    return np.all([stage.echoes.any(axis=(0, 2)) for stage in state.recent], axis=0)


def _is_usable(state: RunState) -> bool:
    """Whether the stages have two channels in common, if the last one has so many."""
    return bool(_used(state).sum() >= min(2, state.last.echoes.any(axis=(0, 2)).sum()))
