import numpy as np
import pytest
from scipy.integrate import quad

import priorbeam as pb
from priorbeam.model.priors import Histogram, draw

ANGLES = np.linspace(10, 110, 401)
SHAPES = {
    "uniform": {"uniform": [40, 80]},
    "tapered": {"uniform": [40, 50], "taper": 4},
    "narrow": {"uniform": [40, 40.4]},
    "gaussian": {"gaussian": {"mean": 60, "std": 3}},
    "mixture": {"mixture": [{"weight": 2, "uniform": [30, 40]}, {"gaussian": {"mean": 44, "std": 2}}]},
    "table": {"table": {"angles": [30, 35, 50, 52], "density": [1, 4, 2, 0]}},
}


@pytest.mark.parametrize("name", SHAPES)
def test_mass_moments_and_information_match_numerical_integrals(name):
    prior = pb.Target(snr_db=0, **SHAPES[name]).prior

    def integral(f):
        return sum(quad(f, a, b)[0] for a, b in zip(prior.corners, prior.corners[1:], strict=False))

    def p(x):
        return prior.density(np.array([x]))[0]

    assert integral(p) == pytest.approx(1)
    assert prior.moments[0] == pytest.approx(integral(lambda x: x * p(x)))
    fisher = integral(lambda x: ((p(x + 1e-6) - p(x - 1e-6)) / 2e-6) ** 2 / max(p(x), 1e-300))
    assert prior.information == pytest.approx(fisher * np.degrees(1) ** 2, rel=2e-3)
    drawn = draw(prior, (np.arange(6000) + 0.5) / 6000)
    np.testing.assert_allclose([drawn.mean(), drawn.std()], prior.moments, rtol=2e-3)


def test_a_tabulated_gaussian_is_the_gaussian():
    table = pb.Table(angles=ANGLES[::-1], density=7 * np.exp(-0.5 * ((ANGLES[::-1] - 60) / 6) ** 2))
    prior = pb.Target(snr_db=0, table=table).prior
    assert prior.information == pytest.approx(np.radians(6) ** -2, rel=1e-3)
    np.testing.assert_allclose(prior.moments, (60, 6), rtol=1e-3)


def test_modes_are_peaks_with_a_valley_between_and_mass_of_their_own():
    centres = (ANGLES[1:] + ANGLES[:-1]) / 2

    def modes(*bumps):
        mass = sum(weight * np.exp(-0.5 * (centres - at) ** 2) for weight, at in bumps)
        return np.round(Histogram(ANGLES, mass / mass.sum()).modes()).tolist()

    assert modes((1, 40), (2, 70)) == [70, 40]
    assert modes((1, 40), (0.01, 70)) == [40]
    assert len(modes((1, 40), (1, 42.5))) == 1


def test_a_quantile_in_a_tail_of_denormal_mass_is_finite():
    histogram = Histogram(np.arange(5.0), np.array([1e-320, 1e-320, 0.5, 0.5]))
    assert histogram.quantile(np.array([1.5e-320, 0.25])) == pytest.approx([2.0, 2.5])


def bound_of_prior(**shape):
    return np.degrees(pb.Target(**shape).prior.information ** -0.5)


@pytest.mark.parametrize(("draws", "bins"), [(1000, 40), (10_000, 200), (10**6, 2000)])
def test_a_histograms_noise_is_not_information(draws, bins):
    counts, edges = np.histogram(np.random.default_rng(1).normal(20, 5, draws), bins, (0, 40))
    table = {"angles": (edges[1:] + edges[:-1]) / 2, "density": counts}
    assert bound_of_prior(table=table) == pytest.approx(5, rel=0.12)
    assert bound_of_prior(mixture=[{"table": table}] * 2) == pytest.approx(5, rel=0.12)


@pytest.mark.parametrize("rows", [41, 801])
def test_a_smooth_table_keeps_the_information_of_its_narrow_peaks(rows):
    angles = np.linspace(-40, 40, rows)
    density = np.exp(-0.5 * ((angles[:, None] - [-30, -10, 10, 30]) / 2) ** 2).sum(axis=1)
    assert bound_of_prior(table={"angles": angles, "density": density}) == pytest.approx(2, rel=0.02)


def test_a_histograms_steps_are_not_information_and_sparse_counts_are_warned_of():
    rng, angles = np.random.default_rng(1), np.arange(-20, 20, 0.05) + 0.025
    counts = np.histogram(rng.normal(0, 5, 100_000), 20, (-20, 20))[0]
    assert bound_of_prior(table={"angles": angles, "density": counts.repeat(40)}) == pytest.approx(
        5, rel=0.05
    )
    sparse = {"angles": angles, "density": np.histogram(rng.normal(0, 5, 30), 800, (-20, 20))[0]}
    with pytest.warns(pb.PriorbeamWarning, match="the bounds are too low"):
        pb.Scenario(angles="broadside", receiver={"elements": 4}, targets=[{"table": sparse}])


def test_clean_peaks_as_narrow_as_the_rows_are_kept():
    angles = np.arange(-40.0, 41)
    density = np.exp(-0.5 * ((angles[:, None] - [-30, -10, 10, 30]) / 0.7) ** 2).sum(axis=1)
    assert bound_of_prior(table={"angles": angles, "density": density}) == pytest.approx(0.7, rel=0.05)
