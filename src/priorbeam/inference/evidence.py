"""From stages to a joint posterior, for scenes with channel errors or Doppler."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from priorbeam._linalg import adjoint
from priorbeam._types import Complex, Real
from priorbeam.inference.channel_errors import ErrorPrior, Estimate, Integral, estimate_errors, ramps_at
from priorbeam.inference.doppler import MovingEvidence
from priorbeam.inference.joints import Joint
from priorbeam.inference.likelihood import Evidence, StillEvidence, Totals
from priorbeam.inference.looks import Look, Places, Record, target_parts, target_sources
from priorbeam.model.priors import Point
from priorbeam.model.reduced import Reduced
from priorbeam.model.sounding import Sounding

_MOVED = 1 / 30
"""The share of a beamwidth by which a peak may move before the errors are linearised about it again."""


class Inferred(NamedTuple):
    joint: Joint
    evidence: Evidence
    errors: Estimate | None = None
    unit: float = 1.0
    """The power that is 1 in the evidence."""
    unseen_shift: Real | float = 0.0
    """For each level of the errors, the share of the variance in `shift.py` that the joint lacks."""


def evidence_of(
    looks: Sequence[Look], unit: float, noise_known: bool, nuisance: Integral | None = None
) -> Evidence:
    reduced, stages = looks[0].sounding.reduced, [look.record.stage for look in looks]
    widths = [look.echoes.shape[1] for look in looks]
    leaking = [
        np.arange(look.echoes.shape[1]) < (0 if look.leaks is None else len(look.leaks)) for look in looks
    ]
    order = np.argsort(~np.concatenate(leaking), kind="stable")
    samples = sum(stage.samples for stage in stages)
    energy = sum(np.vdot(x.echoes, x.echoes).real + x.record.stage.spare_energy / unit for x in looks)
    constant = -sum(x.record.stage.snapshots * x.whiten.log_determinant for x in looks) - samples * np.log(
        unit
    )
    shared: dict[str, Any] = {
        "reduced": reduced,
        "counts": np.repeat([s.snapshots / k for s, k in zip(stages, widths, strict=True)], widths)[order],
        "totals": Totals(float(energy), samples, float(constant)),
        "noise_known": noise_known,
        "nuisance": nuisance,
    }
    if any(reduced.scenario.dopplers[: len(reduced.scenario.targets)]):
        return MovingEvidence(looks=looks, order=order, **shared)
    filters = [adjoint(look.whiten(look.sounding.rows)) for look in looks]
    grams = np.array([each @ adjoint(each) for each in filters])
    leaks = [each @ look.leaks for each, look in zip(filters, looks, strict=True) if look.leaks is not None]
    return StillEvidence(
        grams=grams if len(grams) == 1 else np.repeat(grams, widths, axis=0)[order],
        echoes=np.concatenate([(each @ x.echoes).T for each, x in zip(filters, looks, strict=True)])[order],
        leaks=np.concatenate(leaks) if leaks else None,
        **shared,
    )


def infer(
    reduced: Reduced, records: Sequence[Record], noise_known: bool, solve: Callable[[Evidence, bool], Joint]
) -> Inferred:
    """`solve` makes the posterior, or only a rough one with every target present.

    Channel errors are first learnt from the clutter, with the targets as clutter too. That shows where the
    targets are, and the errors are then linearised about point targets there.
    """
    scenario = reduced.scenario

    def ideal(errors: Complex | None) -> Evidence:
        return evidence_of(
            [Look.of(r, r.sounding(reduced, errors), r.white) for r in records], 1.0, noise_known
        )

    if not scenario.imperfections:
        evidence = ideal(None)
        return Inferred(solve(evidence, False), evidence)
    prior = whole = ErrorPrior.of(reduced, *scenario.imperfections.levels)
    found: Estimate | None = None
    anchored = any(isinstance(part, Point) for each in scenario.scatterers for part in each.prior.parts)
    apparent = not anchored and sum(record.stage.snapshots for record in records) > 1
    if apparent:
        prior = whole.without(ramps_at(scenario, scenario.targets[0].prior.moments[0]))

    def refit(targets: Callable[[Sounding], tuple[Complex, Complex]], noise: float | None) -> Estimate:
        start = None if found is None else found.parameters
        return estimate_errors(
            reduced, records, prior, targets, start, 1.0 if noise_known else noise, noise_known
        )

    if scenario.scatterers:
        parts = target_parts(reduced)
        found = refit(lambda sounding: sounding.spread(parts), None)
    evidence = ideal(None if found is None else found.errors)
    places: Places = solve(evidence, True).places
    noise = None if found is None else found.noise_power
    for _ in range(3):
        if apparent:  # on a planar array the ramp turns with the angle
            prior = whole.without(ramps_at(scenario, next(iter(places.values()))[0]))
        found = refit(lambda sounding, at=places: target_sources(sounding, at), noise)  # type: ignore[misc]
        looks, integral = found.looks(next(iter(places.values()))[0])
        noise, evidence = found.noise_power, evidence_of(looks, found.noise_power, noise_known, integral)
        joint = solve(evidence, False)
        moved = [abs(scenario.separation(place[0], places[m][0])) for m, place in joint.places.items()]
        places = places | joint.places
        if max(moved, default=0.0) < _MOVED * scenario.beamwidth:
            break
    assert found is not None
    # A scatterer at a known angle needs the ramp among the errors, so there only what it pins is put back.
    pinned = (
        2 * found.gain_energy / len(prior.basis) * scenario.imperfections.levels[0][:, :, 1].max(axis=1) ** 2
    )
    return Inferred(joint, evidence, found, found.noise_power, 1.0 if apparent else pinned / (1 + pinned))
