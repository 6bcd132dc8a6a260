import numpy as np
import pytest
from cases import REFERENCE_RMSE, random_sequence, with_targets
from scipy.integrate import quad

import priorbeam as pb
from priorbeam.metrics import error


@pytest.mark.parametrize(("seed", "odds"), list(enumerate([1, 1, 0.3, 3, 0.1, 0.02])))
def test_the_pair_error_is_that_of_the_likelihood_ratio_test(seed, odds):
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)

    a, b = normal(2, 3) * [[0.7], [1.5]]
    if odds * (1 + np.vdot(b, b).real) < 1 + np.vdot(a, a).real:
        a, b, odds = b, a, 1 / odds
    weak, strong = np.vdot(a, a).real, np.vdot(b, b).real

    def log_ratio(y):
        return (
            abs(y @ b.conj()) ** 2 / (1 + strong)
            - abs(y @ a.conj()) ** 2 / (1 + weak)
            - np.log(odds * (1 + strong) / (1 + weak))
        )

    from_a, from_b = (log_ratio(normal(200_000, 1) * v + normal(200_000, 3)) for v in (a, b))
    exact = error.confusion(weak, strong, weak * strong - abs(np.vdot(a, b)) ** 2, odds)[0]
    assert exact == pytest.approx((odds * np.mean(from_a > 0) + np.mean(from_b < 0)) / 2, abs=4e-3)


@pytest.mark.parametrize("area", [0.01, 30.0, 1e6])
def test_the_closed_form_for_near_pairs_is_their_integral(area):
    integral = quad(lambda h: h * error.confusion(5.0, 5.0, area * h * h, 1.0)[0], 0, 0.5, points=[0.01])[0]
    assert error._near_confusion(5.0, area)[0] == pytest.approx(16 * integral, rel=1e-6)


def test_with_no_signal_the_prediction_is_the_priors_spread():
    modes = [{"mixture": [{"uniform": [40, 42]}, {"uniform": [100, 102]}], "snr_db": -90}]
    for scenario in (
        with_targets(pb.example("one-target"), snr_db=-90),
        pb.example("no-scatterers").replace(targets=modes),
    ):
        (score,) = pb.evaluate(scenario, random_sequence(scenario, 0)).targets
        assert score.predicted_deg == pytest.approx(score.prior_std_deg, rel=0.01)


@pytest.mark.parametrize("snr_db", [-20, 0, 30])
def test_finer_cells_change_little_at_any_snr(snr_db, monkeypatch):
    scenario = with_targets(pb.example("one-target"), snr_db=snr_db)
    sweep = pb.design(scenario, solver="sweep", certify=False)
    usual = pb.evaluate(scenario, sweep).targets[0].predicted_deg
    monkeypatch.setattr(error, "_CELLS_PER_BEAM", 50)
    assert pb.evaluate(scenario, sweep).targets[0].predicted_deg == pytest.approx(usual, rel=0.02)


@pytest.mark.parametrize("name", ["one-target", "analog"])
def test_the_rmse_design_beats_the_bounds_optimum_and_is_predicted(name):
    scenario = pb.example(name)
    ours, bound = (
        pb.evaluate(scenario, pb.design(scenario, o, certify=False), 6000).targets[0]
        for o in ("rmse", "bcrlb")
    )
    assert ours.rmse_interval_deg[0] < REFERENCE_RMSE[name][1]
    assert ours.rmse_deg < bound.rmse_deg / 1.4
    assert 0.5 < ours.predicted_deg / ours.rmse_deg < 2
