import cvxpy as cp
import numpy as np
import pytest

from priorbeam.optimize.dual import solve_dual
from priorbeam.optimize.simplex import best_weights, first_weights
from priorbeam.optimize.spheres import block_dot, blocks, random_point


@pytest.mark.parametrize("block", [1, 5])
@pytest.mark.parametrize("count", [2, 3, 4, 5, 6])
def test_the_dual_matches_cvxpy(count, block):
    rng = np.random.default_rng(count)
    spheres = blocks(np.arange(35) // block, np.sqrt(block))
    z = random_point(spheres, rng)
    values, slopes = (
        50 + 3 * rng.random(count),
        rng.standard_normal((count, 70)) + 2 * rng.random((count, 1)) * z + z,
    )
    found = solve_dual(spheres, z, values, slopes, count, first_weights(count, count))

    x, level = cp.Variable(70), cp.Variable()
    above = values + slopes @ (x - z) >= level
    balls = cp.norm(cp.reshape(x, (35 // block, 2 * block), order="C"), axis=1) <= np.sqrt(block)
    cp.Problem(cp.Maximize(level), [above, balls]).solve(solver="CLARABEL")
    assert found.unique
    assert (values + slopes @ (found.point - z)).min() == pytest.approx(level.value, rel=1e-7)
    np.testing.assert_allclose(found.weights, above.dual_value, atol=1e-4)
    np.testing.assert_allclose(found.point, x.value, atol=1e-3)


def test_a_vanishing_block_is_reported_and_stays_feasible():
    spheres, z = blocks(np.arange(2), 1.0), np.array([0.0, 1.0, 1.0, 0.0])
    slopes = np.array([[1.0, 0, 1, 0], [-1.0, 0, 1, 0]])
    found = solve_dual(spheres, z, np.ones(2), slopes, 2, first_weights(2, 2))
    assert not found.unique
    np.testing.assert_allclose(found.point, z)
    np.testing.assert_allclose(block_dot(spheres.block, found.point, found.point), 1)


@pytest.mark.parametrize("seed", range(8))
def test_the_weights_match_cvxpy_with_constraints(seed):
    rng = np.random.default_rng(seed)
    rows, linear, goals = rng.standard_normal((6, 9)), rng.standard_normal(6), 1 + seed % 6
    found = best_weights(rows @ rows.T, linear, goals, first_weights(6, goals))
    nu = cp.Variable(6, nonneg=True)
    cp.Problem(cp.Minimize(cp.sum_squares(rows.T @ nu) / 2 + linear @ nu), [cp.sum(nu[:goals]) == 1]).solve(
        "CLARABEL"
    )
    np.testing.assert_allclose(found, nu.value, atol=1e-5)
