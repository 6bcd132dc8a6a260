"""The convex relaxation as a semidefinite program in CVXPY, for the tests and the benchmarks.

It works in the span of the responses, since the paper's full matrices would make it needlessly slow.
"""

import cvxpy as cp
import numpy as np
from dense import channel, quadrature


def relaxed_optimum(scenario, solver="CLARABEL", **options):
    """max min_m tr(K D_m) + Φ_m over S, with K = G − GF(I + FᴴGF)⁻¹FᴴG as a Schur complement."""
    receivers, transmitters = channel(scenario, 10.0)[0].shape

    def factor(reflectors, derivative):
        columns = []
        for reflector, power in reflectors:
            angles, weights, _ = quadrature(reflector, bool(derivative), 40)
            columns += [
                np.sqrt(power * w) * channel(scenario, a)[derivative].ravel()
                for a, w in zip(angles, weights, strict=True)
            ]
        left, strengths, _ = np.linalg.svd(np.transpose(columns), full_matrices=False)
        kept = strengths > 1e-3 * strengths[0]
        return (left[:, kept] * strengths[kept]).T.reshape(-1, receivers, transmitters)

    share = cp.Variable((transmitters, transmitters), hermitian=True)  # conj(X)Xᵀ / N

    def gram(first, second):
        products = np.einsum("art,brs->abts", first.conj(), second).reshape(-1, transmitters**2)
        return cp.reshape(
            scenario.symbols * products @ cp.vec(share, order="C"), (len(first), len(second)), order="C"
        )

    constraints = [share >> 0]
    if scenario.users:  # each user's covariance, and what is left to sense with
        own = [cp.Variable(share.shape, hermitian=True) for _ in scenario.users]
        constraints = [share - sum(own) >> 0, *(each >> 0 for each in own)]
        for user, h, each in zip(scenario.users, scenario.user_channels, own, strict=True):
            unit = h / np.linalg.norm(h)
            wanted, heard = (cp.real(unit.conj() @ matrix @ unit) for matrix in (each, share))
            constraints.append(wanted * (1 + 10 ** (-user.sinr_db / 10)) >= heard + 1 / np.vdot(h, h).real)
    if scenario.transmitter.control == "phase-only" or scenario.transmitter.power == "per-antenna":
        constraints.append(cp.real(cp.diag(share)) == 1)
    else:
        constraints.append(cp.real(cp.trace(share)) == transmitters)
    level, unit = cp.Variable(), 1e4
    for target in scenario.targets:
        slopes = factor([(target, 2 * 10 ** (target.snr_db / 10) / unit)], 1)
        value = cp.real(cp.trace(gram(slopes, slopes))) + quadrature(target, True, 2)[2] / unit
        if scenario.scatterers:
            clutter = factor([(s, 10 ** (s.inr_db / 10)) for s in scenario.scatterers], 0)
            scale = 1 / np.sqrt(1 + np.linalg.norm(clutter, axis=(1, 2)) ** 2)
            clutter = clutter * scale[:, None, None]
            lost, cross = cp.Variable((len(slopes),) * 2, hermitian=True), gram(clutter, slopes)
            constraints.append(
                cp.bmat([[np.diag(scale**2) + gram(clutter, clutter), cross], [cross.H, lost]]) >> 0
            )
            value -= cp.real(cp.trace(lost))
        constraints.append(value >= level)
    return unit * cp.Problem(cp.Maximize(level), constraints).solve(solver=solver, **options)


def servable(scenario):
    """Whether the least power that serves the users, a cone program, is within the limit."""
    h, count = scenario.user_channels, len(scenario.users)
    v = cp.Variable((h.shape[1], count), complex=True)
    needs = [
        np.sqrt(1 + 10 ** (-user.sinr_db / 10)) * cp.real(h[k] @ v[:, k])
        >= cp.norm(cp.hstack([h[k] @ v, np.ones(1)]))
        for k, user in enumerate(scenario.users)
    ]
    each = scenario.transmitter.power == "per-antenna"
    used = cp.max(cp.norm(v, axis=1)) if each else cp.norm(v, "fro") / np.sqrt(h.shape[1])
    return cp.Problem(cp.Minimize(used), needs).solve(solver="CLARABEL") <= 1
