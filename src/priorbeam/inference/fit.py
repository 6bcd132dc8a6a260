"""Warnings for echoes that the scenario does not explain."""

from collections.abc import Sequence

import numpy as np

from priorbeam._errors import warn
from priorbeam._linalg import adjoint
from priorbeam._types import Real
from priorbeam.inference.likelihood import Observation, candidates, couplings, eliminate, whiten
from priorbeam.model.priors import Histogram
from priorbeam.model.reduced import Reduced
from priorbeam.model.scenario import Scenario


def check_energy(reduced: Reduced, seen: Observation, samples: int, angles: Real) -> None:
    """Whitened for clutter and for targets at `angles`, each sample should hold an energy of about 1."""
    evidence = whiten(reduced, seen.gram, seen.matched)
    f = reduced.clutter
    clutter = np.vdot(adjoint(f) @ seen.matched, adjoint(f) @ evidence.whitened_echo[0]).real
    targets = [candidates(reduced, evidence, m, angles[m : m + 1]) for m in range(len(angles))]
    left = float(
        seen.energy - clutter - eliminate([each.echo for each in targets], couplings(targets))[0].sum()
    )
    # One point scatterer can fill all the dimensions that its prior spans, with one Rayleigh gain.
    clutter_dimensions = np.vdot(f, evidence.whitened_gram[0] @ f).real
    if left > 2 * samples + 8 * np.sqrt(samples) + 10 * clutter_dimensions + 15:
        warn(
            f"the echoes hold {left / samples:.3g} times the energy that the scenario explains; check the "
            "noise power, the sign and reference of the angles, the channel order, and the scatterers"
        )
    elif samples >= 8 and seen.energy < samples / 10:
        warn(f"the echoes hold {seen.energy / samples:.2g} times the energy of noise; check the noise power")


def check_edges(scenario: Scenario, marginals: Sequence[Histogram]) -> None:
    for name, target, marginal in zip(scenario.names, scenario.targets, marginals, strict=True):
        edges = target.prior.quantile(np.array([0.005, 0.995]))
        for edge, mass in zip(edges, np.abs(marginal.cdf(edges) - [0, 1]), strict=True):
            if mass > 0.5:
                warn(
                    f"{name}: the posterior is piled against the prior's edge near {edge:.1f}°, so the "
                    "target may be outside; widen the prior, and check the sign and reference of the angles"
                )
