"""Beampatterns, as power at each angle."""

import numpy as np

from priorbeam._types import Complex, Real
from priorbeam.model.arrays import Manifold
from priorbeam.model.reduced import Belief, beams, gram, suppress, unpack


def symbol_patterns(array: Manifold, weights: Complex, angles: Real) -> Real:
    """|h(θ)ᵀx_n|², of shape (symbols, angles)."""
    return np.abs(weights.T @ array.response(angles)) ** 2


def overall_pattern(belief: Belief, point: Real, angles: Real) -> Real:
    """Q(θ) = |cᴴ B a(θ)|², where c is the LMMSE estimator of the sum of the targets' gains.

    With R the covariance of the echoes, targets included, c = R⁻¹ B Σ_m snr_m E[a(θ_m)]. It tries to
    pass every likely target angle at unit gain, and to reject clutter and noise.
    """
    reduced, atoms, scenario = belief.reduced, belief.reduced.atoms, belief.reduced.scenario
    targets = [(target.power, prior) for target, prior in zip(scenario.targets, belief.priors, strict=True)]
    rules = [(power, *prior.rule(scenario.bandwidth)) for power, prior in targets]
    mean = np.sum(
        [power * weights @ reduced.basis.coordinates(nodes) for power, nodes, weights in rules], axis=0
    )
    everything = np.hstack([reduced.clutter, reduced.factor(targets, reduced.basis.coordinates)])
    p, q = beams(atoms, point)
    u = suppress(gram(atoms, p, q), everything, mean[:, None])[:, 0]
    # The basis holds only under the priors, so apply c to the arrays' own responses.
    precoder, combiner = unpack(atoms, point)
    outward, back = (array.response(angles) for array in scenario.manifolds)
    if combiner is None:
        return (
            np.abs(np.sum((((p * u) @ atoms.receive.T).conj() @ back) * (precoder.T @ outward), axis=0)) ** 2
        )
    return np.abs(((p * q) @ u).conj() @ ((precoder.T @ outward) * (combiner.T @ back))) ** 2 / len(back)
