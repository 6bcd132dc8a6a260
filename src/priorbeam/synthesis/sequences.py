"""Anyone's sequence, checked against a scenario."""

from dataclasses import replace
from typing import Any

import numpy as np

from priorbeam._errors import InputError
from priorbeam._types import Complex
from priorbeam.model.matrices import fit_matrix
from priorbeam.model.scenario import Scenario
from priorbeam.synthesis.result import Design
from priorbeam.synthesis.transmitters import TRANSMISSIONS


def sequence_for(scenario: Scenario, design: Any) -> tuple[Complex, Complex | None]:
    """The precoder and combiner of a `Design`, a (precoder, combiner) pair or a bare precoder.

    With no transmitter, a bare array is the combiner, and a digital receiver takes None.
    """
    precoder: Any
    if isinstance(design, Design):
        precoder, combiner = design.precoder, design.combiner
    else:
        precoder, combiner = design if isinstance(design, tuple) and len(design) == 2 else (design, None)
    if scenario.transmitter is None:
        if combiner is None and not scenario.passive:
            precoder, combiner = None, precoder
        if precoder is not None and (
            np.size(precoder) != scenario.length or np.any(np.asarray(precoder) != 1)
        ):
            raise InputError("the scenario has no [transmitter] to send a precoder; add one, or give none")
        precoder = np.ones((1, scenario.length))
    elif precoder is None:
        raise InputError("the scenario has a transmitter, so give the precoder that it sent")
    precoder = fit_matrix(
        "precoder", precoder, scenario.manifolds[0].size, scenario.length, "elements × symbols"
    )
    return precoder, scenario.reception.checked(combiner, scenario.length)


def adopted(scenario: Scenario, design: Any) -> Design:
    """Anything that `sequence_for` takes, or a digital transmitter's beamformers, as a checked `Design`."""
    design = TRANSMISSIONS[scenario.ends[0].control](scenario).adopted(design)
    precoder, combiner = sequence_for(scenario, design)
    return replace(design if isinstance(design, Design) else Design(), precoder=precoder, combiner=combiner)
