"""The checks that concern several of a scenario's keys together.

A `Scenario` runs them as it is made, so this module cannot import that class, and takes it as `Any`.
"""

from math import prod
from typing import Any

import numpy as np

from priorbeam._errors import InputError, about, warn
from priorbeam.model.ambiguity import ambiguous_pair
from priorbeam.model.arrays import uncalibrated
from priorbeam.model.coordinates import Doppler, Elevation
from priorbeam.model.directions import spoken
from priorbeam.model.hardware import LIGHT_SPEED, checked_gains
from priorbeam.model.measured import MeasuredArray
from priorbeam.model.priors import Point
from priorbeam.model.reflectors import MOST_TARGETS, Target
from priorbeam.model.region import Region
from priorbeam.model.validation import as_complex

MOST_SETTINGS = 2**22
MOST_FRAME = 2**24
"""The samples of one sequence with a waveform, over all chains. An estimate holds several copies."""
MOST_UNCERTAIN = 6
_MOST_HYPOTHESES = 1024
"""Every number of the targets of each kind that may be absent is a posterior of its own."""


def check_scenario(scenario: Any) -> None:
    _check_sizes(scenario)
    _check_tables(scenario)
    _check_waveform(scenario)
    _check_virtual_calibration(scenario)
    _check_users(scenario)
    _check_regions(scenario)


def _check_sizes(scenario: Any) -> None:
    if scenario.symbols is None and not scenario.passive:
        raise InputError(f"'symbols' is missing; write {scenario.examples['symbols']}")
    largest = max(scenario.reception.weights, *(array.size for array in scenario.manifolds))
    if largest * scenario.length > MOST_SETTINGS:
        raise InputError(
            f"symbols = {scenario.symbols} on {largest} elements passes the limit of {MOST_SETTINGS:,} "
            "for their product; use fewer symbols in more stages"
        )
    for kind, names in (("targets", scenario.names), ("users", scenario.user_names)):
        if len(set(names)) < len(names):
            raise InputError(f"two {kind} have the same name; rename one")
    if (count := len(scenario.each_target)) > MOST_TARGETS:
        raise InputError(f"count makes {count} targets, which passes the limit of {MOST_TARGETS}; use fewer")
    choices = [n for target in scenario.targets if (n := sum(p > 0 for p in target._odds)) > 1]
    if len(choices) > MOST_UNCERTAIN:
        raise InputError(
            f"at most {MOST_UNCERTAIN} targets can have a presence below 1; list fewer, or make identical "
            "ones with count"
        )
    if prod(choices) > _MOST_HYPOTHESES:
        raise InputError(
            f"the counts allow {prod(choices):,} combinations of numbers, which passes the limit of "
            f"{_MOST_HYPOTHESES:,}; narrow their spans"
        )
    ports, size = scenario.ends[0].ports, scenario.manifolds[0].size
    if ports is not None and not len(ports) == len(set(ports)) == size:
        raise InputError(f"transmitter: ports needs {size} different numbers, one for each channel")
    if max(turns := scenario.ends[0].turns or (1,)) > size:
        raise InputError(f"transmitter: turns names channel {max(turns)}, and there are only {size}")


def _check_waveform(scenario: Any) -> None:
    if (waveform := scenario.waveform) is None:
        return
    if scenario.transmitter is None:
        raise InputError("a [waveform] measures the range of echoes, so it needs a [transmitter]; add one")
    if (size := scenario._span * scenario.reception.chains) > MOST_FRAME:
        raise InputError(
            f"chains × symbols × samples is {size:,}, which passes the limit of {MOST_FRAME:,}; use fewer "
            "symbols in more stages"
        )
    if (seconds := scenario.length * (scenario.symbol_period_s or 0)) > 1.001 * (
        waveform.frame_period_s or np.inf
    ):
        raise InputError(
            f"the symbols take {seconds:.3g} s, which is longer than frame_period_s; check the units"
        )
    for k, each in enumerate(scenario.targets, 1):
        if each.range_m is None:
            raise InputError(f"target {k}: 'range_m' is missing; write {Target.examples['range_m']}")
    for k, other in enumerate(scenario.scatterers, 1):
        if other.range_m is None and other.diffuse is False:
            raise InputError(f"scatterer {k}: a point has one range; give it range_m, or remove diffuse")
    names, regions = scenario.names + scenario.scatterer_names, scenario.regions
    for k, (name, region) in enumerate(zip(names, regions, strict=True)):
        if not region.range or region in regions[:k]:
            continue
        region.range.check_span(name, k < len(scenario.names))
        fastest = max(
            (max(map(abs, x.prior.support)) for x in region.motion if isinstance(x, Doppler)), default=0
        )
        travel = fastest * scenario.length * LIGHT_SPEED / (scenario.carrier_hz or np.inf) / 2
        if travel > waveform.cell_m:
            warn(
                f"{name}: at {fastest:.3g} cycles per symbol it would move {travel:.3g} m within a stage, "
                f"and a range cell is {waveform.cell_m:.3g} m, so an echo that fast would be smeared and may "
                "be counted twice; narrow its Doppler, or use fewer symbols"
            )


def _check_virtual_calibration(scenario: Any) -> None:
    if scenario.virtual_calibration is None:
        return
    if scenario.transmitter is None or scenario.analog:
        raise InputError(
            "virtual_calibration needs a [transmitter] and a digital receiver; give each array its own "
            "calibration instead"
        )
    with about("virtual_calibration"):
        checked_gains(as_complex(scenario.virtual_calibration), prod(x.size for x in scenario.manifolds))


def _check_tables(scenario: Any) -> None:
    for key, array in zip(("transmitter", "receiver"), scenario.manifolds, strict=True):
        wanted = scenario.elevated or (key == "transmitter" and any(x.elevation for x in scenario.users))
        if wanted and isinstance(uncalibrated(array)[0], MeasuredArray):
            raise InputError(
                f"{key}: its pattern is one cut in azimuth, so it cannot serve an elevation; measure it over "
                "both angles, or remove elevation"
            )


def _check_users(scenario: Any) -> None:
    if scenario.users and scenario.transmitter is None:
        raise InputError("users need a [transmitter] to serve them; add one, or remove them")
    digital = scenario.ends[0].control == "digital"
    for number, user in enumerate(scenario.users, 1):
        if digital and user.sinr_db is None:
            raise InputError(f"user {number}: a digital transmitter's users take sinr_db, not rate_bits")
        if not digital and user.rate_bits is None:
            raise InputError(
                f"user {number}: one RF chain sends one message, so give rate_bits in place of sinr_db, or "
                'give the transmitter control = "digital"'
            )
        if user.at is not None:
            scenario.regions[0].angle.check_in_view(f"user {number}", Point(user.at))
    _ = scenario.user_channels


def _check_histograms(name: str, region: Region) -> None:
    if ragged := [part for each in region.angles for part in each.prior.parts if part.ragged]:
        mended = all(part.smoothed is not part for part in ragged)
        outcome = (
            "the bounds use a smoothed copy, and may still be low" if mended else "the bounds are too low"
        )
        warn(
            f"{name}: its table is ragged, like a histogram, whose steps and noise count as information, so "
            f"{outcome}; smooth it yourself, or use one row for each of fewer bins, or gaussian or mixture"
        )


def _check_regions(scenario: Any) -> None:
    count = len(scenario.each_target)
    for k, region in enumerate(scenario.regions):
        if scenario.passive and region.motion:
            raise InputError(
                f"{region.motion[0].name} cannot be seen by a digital array that only listens, since the "
                "emitters' waveforms are unknown; remove it"
            )
        label = f"target {k + 1}" if k < count else f"scatterer {k - count + 1}"
        for part in region.angle.prior.parts:
            region.angle.check_in_view(label, part)
        (region.elevation or Elevation(Point(0.0), scenario, 1)).check_in_view(label)
    for m, (name, region) in enumerate(zip(scenario.names, scenario.regions, strict=False)):
        for each in region.modulations:
            each.check_target(name)
        if region in scenario.regions[:m]:  # identical targets get each warning once
            continue
        _check_histograms(name, region)
        if pair := ambiguous_pair(region):
            warn(
                f"{name}: the arrays cannot tell {spoken(pair.first)} from {spoken(pair.second)} "
                f"({pair.cause}), and "
                "the prior holds both; narrow the prior or change the arrays"
            )
