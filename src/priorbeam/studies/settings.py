"""The settings of a study: every combination of the values that it varies."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from priorbeam._errors import InputError, choice, quietly, spelling, suggestion, whole
from priorbeam.files.disk import about
from priorbeam.inference.posterior import GAINS, MOST_STAGES
from priorbeam.inference.simulator import FADINGS
from priorbeam.model.scenario import Scenario
from priorbeam.model.validation import plain_key
from priorbeam.synthesis.design import SOLVERS, Settings
from priorbeam.synthesis.paper import check_applies
from priorbeam.synthesis.problem import OBJECTIVES

_MOST_SETTINGS = 10_000
_CHOICES = {"objective": OBJECTIVES, "solver": SOLVERS, "gains": GAINS, "fading": FADINGS}
_ENDS = {
    "antennas": ("transmitter", "receiver"),
    "transmit_antennas": ("transmitter",),
    "receive_antennas": ("receiver",),
}
KEYS = ("snr_db", "inr_db", "symbols", "stages", *_ENDS, "phase_bits", *_CHOICES)


@dataclass(frozen=True)
class Setting:
    varied: dict[str, Any]
    scenario: Scenario
    stages: int
    method: Settings
    gains: str
    fading: str


def checked_values(vary: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    """Keys as we spell them, and values as numbers or choices, whether or not they were typed as text."""
    found: dict[str, list[Any]] = {}
    for given, values in vary.items():
        key = plain_key(given)
        if key not in KEYS:
            raise InputError(f"cannot vary '{given}'; {suggestion(key, KEYS)}")
        listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        parsed = [_value(key, value) for value in listed]
        if key in found or not parsed or len(set(parsed)) < len(parsed):
            raise InputError(f"{key} must be varied once, over one or more different values")
        found[key] = parsed
    if math.prod(map(len, found.values())) > _MOST_SETTINGS:
        raise InputError(f"a study has at most {_MOST_SETTINGS:,} settings; vary fewer values")
    return found


def _value(key: str, value: Any) -> Any:
    if key in _CHOICES:
        return choice(key, value, _CHOICES[key])
    if key == "phase_bits" and spelling(value) in ("none", "continuous"):
        return "none"
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise InputError(f"{key} takes numbers, not {value!r}")
    number = int(number) if number.is_integer() else number
    return number if key.endswith("_db") else whole(key, number, 1)


def expand(
    scenario: Scenario, vary: dict[str, list[Any]], fixed: Mapping[str, Any], budget: int | None
) -> list[Setting]:
    """`fixed` gives stages, objective, solver, gains and fading where they are not varied."""
    settings = []
    for values in itertools.product(*vary.values()):
        varied = dict(zip(vary, values, strict=True))
        with about(", ".join(f"{key} = {value}" for key, value in varied.items()) or "study"), quietly():
            chosen = {**fixed, **varied}
            changed = _changed(scenario, _within(budget, chosen, scenario.symbols))
            method = Settings(chosen["objective"], chosen["solver"]).checked()
            check_applies(method.solver, method.objective, changed)
            stages = whole(
                "stages", budget // changed.symbols if budget else chosen["stages"] or 1, 1, MOST_STAGES
            )
            settings.append(Setting(varied, changed, stages, method, chosen["gains"], chosen["fading"]))
    return settings


def _within(budget: int | None, chosen: dict[str, Any], symbols: int) -> dict[str, Any]:
    if budget is None:
        return chosen
    if chosen["stages"] and "symbols" in chosen:
        raise InputError("with a budget, give either stages or symbols, and the other follows")
    divisor = chosen["stages"] or chosen.get("symbols", symbols)
    if budget % divisor:
        raise InputError(f"a budget of {budget} symbols does not divide by {divisor}; change one of them")
    return chosen | {"symbols": budget // divisor if chosen["stages"] else divisor}


def _changed(scenario: Scenario, chosen: Mapping[str, Any]) -> Scenario:
    changes: dict[str, Any] = {"transmitter": scenario.transmitter, "receiver": scenario.receiver}
    for key, value in chosen.items():
        if key == "symbols":
            changes[key] = value
        elif key in ("snr_db", "inr_db"):
            group = "targets" if key == "snr_db" else "scatterers"
            changes[group] = [reflector.replace(**{key: value}) for reflector in getattr(scenario, group)]
            if not changes[group]:
                raise InputError("the scenario has no scatterer whose power could vary")
        elif key == "phase_bits":
            for end in ("transmitter", "receiver")[: 1 + scenario.analog]:
                changes[end] = changes[end].replace(phase_bits=None if value == "none" else value)
        for end in _ENDS.get(key, ()):
            if changes[end].elements is None:
                raise InputError(f"the {end} is not a uniform line, so its number of antennas cannot vary")
            changes[end] = changes[end].replace(elements=value)
    return scenario.replace(**changes)
