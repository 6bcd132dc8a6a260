"""Mistakes in a scenario that no test of fit could show, and that a posterior's notes therefore point out."""

from collections.abc import Iterator

import numpy as np

from priorbeam.inference.state import RunState

_FAR_STRONGER_DB = 10.0


def on_interferers(state: RunState) -> Iterator[str]:
    """What a listener's samples cannot show of its scatterers: an error in a known angle, or an emitter in
    the same direction."""
    if not (fit := state.explanation and state.explanation.fit):
        return
    scenario = state.scenario
    for k, name in enumerate(scenario.scatterer_names, len(scenario.names)):
        region, level = scenario.regions[k], 10 * np.log10(fit.powers[k] + 1e-300)
        if region.angle.known and scenario.imperfections and level > 0:
            yield (
                f"{name} calibrates the array, so an error in its stated angle moves every bearing by about "
                "as much; give it a sector if that angle is not exact"
            )
        if (stated := region.strength.guess) is not None and level > max(stated, 0) + _FAR_STRONGER_DB:
            yield f"{name} has {level:.0f} dB, far above its inr_db, so an emitter may hide in its direction"


def mirrors_fit(state: RunState) -> bool:
    """Whether every target would still be within its span if the phase across the samples had the other
    sign."""
    if (waveform := state.scenario.waveform) is None:
        return False
    regions, fits = state.scenario.regions[: len(state.scenario.names)], []
    for m, point in state.joint.points.items():
        if m < len(regions) and (span := regions[m].range):
            near, far = span.prior.support
            mirrored = -regions[m].values(point)[-1][0] - 2 * waveform._offset_m
            fits.append((mirrored - near) % waveform.unambiguous_m <= far - near)
    return bool(fits) and all(fits)
