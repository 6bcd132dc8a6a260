import numpy as np
import pytest
from cases import REFERENCE_RMSE, random_sequence, with_targets

import priorbeam as pb
from priorbeam._errors import quietly
from priorbeam.inference.joints.sampler import sampled
from priorbeam.inference.posterior import state_of


def sensed(scenario, truth=None, seed=0, fading="fixed-modulus"):
    sweep = pb.design(scenario, solver="sweep", certify=False)
    return pb.estimate(scenario, sweep, pb.Simulator(scenario, truth, fading=fading, seed=seed)(sweep))


@pytest.mark.parametrize(
    ("name", "snr_db"), [("two-targets", -22), ("two-gaussian", -10), ("analog-two-targets", 15)]
)
def test_the_sampler_matches_the_grid(name, snr_db):
    posterior = sensed(with_targets(pb.example(name), snr_db=snr_db), [45, 95])
    state = state_of(posterior)
    drawn = sampled(state.hypotheses[0], state.joint.likelihood, 1600, 0, restarts=10)
    assert drawn.log_mean == pytest.approx(state.joint.likeliest.log_mean, abs=0.1)
    for target, marginal, peak in zip(posterior.targets, drawn.marginals.values(), drawn.peak, strict=True):
        assert marginal.moments == pytest.approx((target.mean_deg, target.std_deg), abs=0.1 * target.std_deg)
        assert peak == pytest.approx(target.map_deg, abs=0.1 * target.std_deg)


def test_six_targets_are_found():
    truth = [33, 58, 77, 98, 121, 144]
    targets = [pb.Target(uniform=(22 + 23 * m, 42 + 23 * m), snr_db=5) for m in range(6)]
    posterior = sensed(pb.example("no-scatterers").replace(targets=targets, symbols=12), truth)
    for target, angle in zip(posterior.targets, truth, strict=True):
        assert abs(target.mean_deg - angle) < 4 * target.std_deg < 1.5


@pytest.mark.parametrize("truth", [[75, 50], [90, 45, 70]])
def test_identical_targets_are_labelled_in_ascending_angle(truth):
    scenario = pb.example("no-scatterers").replace(
        targets=[pb.Target(uniform=(40, 100), snr_db=0)] * len(truth)
    )
    found = sensed(scenario, truth).targets
    np.testing.assert_allclose([target.mean_deg for target in found], sorted(truth), atol=0.7)
    assert all(len(target.modes_deg) == 1 for target in found)


def test_overlapping_priors_show_the_swap_as_two_modes():
    targets = [pb.Target(uniform=(40, 90), snr_db=0), pb.Target(uniform=(45, 95), snr_db=0)]
    for target in sensed(pb.example("no-scatterers").replace(targets=targets), [55, 80]).targets:
        np.testing.assert_allclose(sorted(target.modes_deg), [55, 80], atol=1)


@pytest.mark.parametrize("name", ["one-target", "two-targets"])
def test_the_error_keeps_falling_at_high_snr(name):
    scenario = pb.example(name)
    sweep = pb.design(scenario, solver="sweep", certify=False)
    scores = [
        pb.evaluate(with_targets(scenario, snr_db=snr), sweep, 60, fading="fixed-modulus").targets[0]
        for snr in (30, 50)
    ]
    assert scores[0].rmse_deg / scores[1].rmse_deg == pytest.approx(10, rel=0.1)
    assert scores[1].map_rmse_deg == pytest.approx(scores[1].rmse_deg, rel=0.02)


def test_the_sweeps_simulated_error_is_the_reference_value():
    scenario = pb.example("one-target")
    (score,) = pb.evaluate(scenario, pb.design(scenario, solver="sweep", certify=False), 20_000).targets
    assert score.rmse_interval_deg[0] < REFERENCE_RMSE["one-target"][0] < score.rmse_interval_deg[1]


def test_trials_are_shared_between_designs_and_match_single_estimates():
    scenario = pb.example("two-targets")
    first, second = (pb.evaluate(scenario, random_sequence(scenario, k), 5, seed=7) for k in (0, 1))
    np.testing.assert_array_equal(first.truth_deg, second.truth_deg)
    sequence = random_sequence(scenario, 0)
    alone = pb.estimate(scenario, sequence, pb.Simulator(scenario, seed=7)(sequence))
    np.testing.assert_allclose(
        first.truth_deg[0] + first.error_deg[0], [t.mean_deg for t in alone.targets], atol=0.05
    )


def test_misfits_are_noted():
    scenario = with_targets(pb.example("one-target"), snr_db=0)
    sweep = pb.design(scenario, solver="sweep", certify=False)
    echoes = pb.Simulator(scenario, [60], fading="fixed-modulus")(sweep)
    with pytest.warns(
        pb.PriorbeamWarning,
        match="do not fit.*noise power was (9[0-9.]+|1[0-9]{2}) times",
    ):
        pb.estimate(scenario, sweep, 10 * echoes)
    with pytest.warns(pb.PriorbeamWarning, match="times the energy of noise"):
        pb.estimate(scenario, sweep, echoes, noise_power=1e6)
    with pytest.warns(pb.PriorbeamWarning, match="piled against the prior's edge near 79"):
        sensed(scenario, [80.8])
    assert pb.estimate(scenario, sweep, 10 * echoes, noise_power=100).targets[0].mean_deg == pytest.approx(
        60, abs=0.5
    )


def test_a_combiners_scale_changes_nothing():
    scenario = pb.example("analog")
    precoder, combiner = random_sequence(scenario, 0)
    with quietly():
        plain, scaled = (
            pb.estimate(scenario, (precoder, w), pb.Simulator(scenario)((precoder, w))).targets[0]
            for w in (combiner, combiner * np.arange(1, 11))
        )
    assert scaled.mean_deg == pytest.approx(plain.mean_deg) and scaled.std_deg == pytest.approx(plain.std_deg)


def test_an_earlier_posterior_has_its_own_stages_noise_power(tmp_path):
    scenario = pb.example("no-scatterers")
    design, radio, posterior = pb.design(scenario, solver="sweep"), pb.Simulator(scenario), None
    for power in (1, 100, 4):
        posterior = pb.estimate(
            scenario, design, power**0.5 * radio(design), prior=posterior, noise_power=power
        )
    pb.save_posterior(tmp_path / "p.mat", posterior)
    for each in (posterior, pb.load_posterior(tmp_path / "p.mat")):
        assert [each.after(k).noise_power for k in (1, 2, 3)] == [1, 100, 4]


@pytest.mark.parametrize("method", ["density", "doppler_density", "direction_density"])
@pytest.mark.parametrize("target", [3, -2, 0.5, "target 1"])
def test_a_target_that_is_not_there_is_refused_by_name(method, target):
    scenario = pb.example("no-scatterers")
    posterior = pb.estimate(scenario, precoder := np.ones((8, 10)), pb.Simulator(scenario)(precoder))
    with pytest.raises(pb.InputError, match="there is no target .* only target 0"):
        getattr(posterior, method)(target)
    assert np.array_equal(posterior.density(-1), posterior.density(0))
