"""The rules that tie a scenario's parts together, and the combinations that are refused."""

from typing import TYPE_CHECKING

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam.model.ambiguity import ambiguous_pair
from priorbeam.model.arrays import uncalibrated
from priorbeam.model.priors import Normal, Point, Prior

if TYPE_CHECKING:
    from priorbeam.model.scenario import Scenario

MOST_SETTINGS = 2**22
MOST_UNCERTAIN = 6
"""Every subset of the targets that may be absent is a posterior of its own."""


def check_scenario(scenario: "Scenario") -> None:
    _check_sizes(scenario)
    _check_users(scenario)
    _check_motion(scenario)
    for kind, reflectors in (("target", scenario.targets), ("scatterer", scenario.scatterers)):
        for number, reflector in enumerate(reflectors, 1):
            for part in reflector.prior.parts:
                _check_in_view(scenario, f"{kind} {number}", part)
    arrays = [uncalibrated(array)[0] for array in scenario.manifolds]
    for name, target in zip(scenario.names, scenario.targets, strict=True):
        if pair := ambiguous_pair(arrays, target.prior, scenario.beamwidth, scenario.circular):
            warn(
                f"{name}: the arrays cannot tell {pair[0]:.1f}° from {pair[1]:.1f}° (a grating lobe or a "
                "mirror image), and the prior holds both; narrow the prior or change the arrays"
            )


def _check_sizes(scenario: "Scenario") -> None:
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
    if sum(target.presence < 1 for target in scenario.targets) > MOST_UNCERTAIN:
        raise InputError(f"at most {MOST_UNCERTAIN} targets can have a presence below 1; list fewer")
    ports, size = scenario.ends[0].ports, scenario.manifolds[0].size
    if ports is not None and not len(ports) == len(set(ports)) == size:
        raise InputError(f"transmitter: ports needs {size} different numbers, one for each channel")


def _check_users(scenario: "Scenario") -> None:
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
            _check_in_view(scenario, f"user {number}", Point(user.at))
    _ = scenario.user_channels


def _check_motion(scenario: "Scenario") -> None:
    reflectors = scenario.targets + scenario.scatterers
    if any(each.velocity_mps for each in reflectors):
        if scenario.doppler_per_mps is None:
            raise InputError("velocity_mps needs carrier_hz and symbol_period_s at the top; add both")
        if (scenario.carrier_hz or 0.0) < 1e5:
            raise InputError(f"carrier_hz = {scenario.carrier_hz:g} is in hertz; write 77 GHz as 77e9")
    if not scenario.moving:
        return
    if scenario.passive:
        raise InputError(
            "doppler cannot be seen by a digital array that only listens, since the emitters' waveforms "
            "are unknown; remove it"
        )
    if any(target.required_deg for target in scenario.targets):
        raise InputError("required_deg cannot be kept with doppler, as designs are made for a still scene")
    for name, span in zip(scenario.names, scenario.dopplers, strict=False):
        if span and span[1] - span[0] > 1 + 1e-9:
            warn(
                f"{name}: the Doppler prior spans {span[1] - span[0]:.3g} cycles per symbol, and values one "
                "cycle apart look the same (aliasing); narrow it, or shorten the symbols"
            )


def _check_in_view(scenario: "Scenario", label: str, prior: Prior) -> None:
    low, high = scenario.view
    first, last = (prior.mean, prior.mean) if isinstance(prior, Normal) else prior.support
    if (
        scenario.circular
        and not scenario._tables
        and last - first <= 360 + 1e-9
        and first < high
        and last > low
    ):
        return  # a sector may cross the seam
    where = "the pattern's table" if scenario._tables else "the field of view"
    where += f", {low:g}° to {high:g}°"
    if isinstance(prior, Normal) and (scenario._tables or not scenario.circular):
        outside = 1 - np.diff(prior.cdf(np.array([low, high])))[0]
        if low <= prior.mean <= high and outside > 0.01:
            message = f"{label}: {outside:.0%} of the gaussian prior lies outside {where}"
            if scenario._tables:
                raise InputError(f"{message}; narrow it or measure more angles")
            warn(f"{message}, where it is mirrored; narrow it or use uniform")
    if first < low - 1e-9 or last > high + 1e-9:
        remedy = "move the prior inside it"
        if scenario.angles == "endfire" and first < 0:
            remedy = 'endfire angles are never negative, so you may want angles = "broadside"'
        elif scenario.angles == "broadside" and last > 90 and not scenario._tables:
            remedy = 'for angles from the axis of the array use angles = "endfire"'
        raise InputError(
            f"{label}: the angle {first if first < low else last:g}° is outside {where}; {remedy}"
        )
