import numpy as np
import pytest
from scipy.optimize import minimize

import priorbeam as pb
from priorbeam.fractional import Ratio, log_sum, maximise, weighted_sum


def normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def ratio(rng, size=6):
    root = normal(rng, 3, 3)
    return Ratio(normal(rng, 3, size), 0.3 * normal(rng, 2, 3, size), root @ root.conj().T + np.eye(3))


@pytest.mark.parametrize("seed", range(10))
def test_the_transform_is_a_lower_bound_that_is_tight_at_z(seed):
    rng = np.random.default_rng(seed)
    f, z = ratio(rng), normal(rng, 6)
    u, c = f.transform(z)
    assert 2 * np.vdot(z, u).real + c == pytest.approx(f(z))
    for spread in np.geomspace(1e-3, 10, 40):
        x = z + spread * normal(rng, 6)
        x *= np.linalg.norm(z) / np.linalg.norm(x)
        for u, c in (f.transform(z), f.transform(z, f.auxiliary(z) + spread * normal(rng, 3))):
            assert 2 * np.vdot(x, u).real + c <= f(x) + 1e-9


def test_closed_forms_without_interference():
    a = normal(np.random.default_rng(0), 6)
    assert maximise([weighted_sum([Ratio(a)])]).value == pytest.approx(np.abs(a).sum() ** 2)
    rate = maximise([log_sum([Ratio(a, noise=2)], 3)], block=6).value
    assert rate == pytest.approx(3 * np.log1p(6 * np.vdot(a, a).real / 2))


@pytest.mark.parametrize("seed", range(3))
def test_a_constrained_max_min_of_rates_ends_where_slsqp_gains_nothing(seed):
    rng = np.random.default_rng(seed)
    goals = [log_sum([ratio(rng), ratio(rng)], [1, 2]) for _ in range(2)]
    kept = weighted_sum([ratio(rng)])
    level = 0.6 * maximise([kept]).value
    found = maximise(goals, [(kept, level)], tolerance=1e-8)
    assert np.all(np.diff(found.history) >= 0) and kept(found.x) >= level
    np.testing.assert_allclose(np.abs(found.x), 1, atol=1e-12)
    assert found.value == pytest.approx(min(goal(found.x) for goal in goals))

    def slack(v):
        x = np.exp(1j * v[1:])
        return [*(goal(x) - v[0] for goal in goals), kept(x) - level]

    start = np.r_[found.value, np.angle(found.x)]
    polished = minimize(lambda v: -v[0], start, constraints={"type": "ineq", "fun": slack})
    assert -polished.fun <= found.value * (1 + 1e-4)


def test_a_failed_uniqueness_condition_is_reported():
    # Nothing depends on the last entry, so its part of π is always zero.
    found = maximise([weighted_sum([Ratio([1, 2j, 0])])])
    assert found.status == pb.Status.NOT_UNIQUE
    assert found.value == pytest.approx(9) and np.all(np.diff(found.history) >= 0)
    np.testing.assert_allclose(np.abs(found.x), 1)


def test_refusals():
    f = weighted_sum([Ratio([1, 1, 1])])
    with pytest.raises(pb.JobError, match="falls short by 1"):
        maximise([f], [(f, 10)])
    with pytest.raises(pb.InputError, match="must divide"):
        maximise([f], block=2)
    with pytest.raises(pb.InputError, match="positive definite"):
        Ratio(np.eye(2), noise=[[1, 2], [2, 1]])
    with pytest.raises(pb.InputError, match="not negative"):
        log_sum([Ratio([1])], -1)
