import numpy as np
import pytest
from cases import assert_feasible, with_targets

import priorbeam as pb
from priorbeam._errors import quietly


@pytest.mark.parametrize("objective", ["bcrlb", "rmse"])
@pytest.mark.parametrize(
    ("name", "truth"), [("one-target", [45]), ("analog", [45]), ("two-gaussian", [50, 85])]
)
def test_the_papers_examples_converge_in_three_stages(name, truth, objective):
    scenario, errors = pb.example(name), []
    first = pb.design(scenario, objective, certify=False)
    for seed in range(21):
        sensor, radio = pb.Sensor(scenario, objective=objective), pb.Simulator(scenario, truth, seed=seed)
        with quietly():
            sensor.update(radio(first), first)
            for _ in range(2):
                assert_feasible(scenario, sensor.next_design())
                sensor.update(radio(sensor.next_design()))
        errors.append(
            np.abs([target.mean_deg for target in sensor.posterior.targets] - np.array(truth)).max()
        )
    assert np.median(errors) < 0.6


def test_tracked_gains_design_for_the_sum_of_the_stages():
    scenario = pb.example("no-scatterers")
    sensor, radio = (
        pb.Sensor(scenario, "tracked"),
        pb.Simulator(scenario, [60], fading="fixed-modulus", hold=True),
    )
    information = []
    for _ in range(4):
        information.append(sensor.next_design().targets[0].information)
        sensor.update(radio(sensor.next_design()))
    # A beam on the target gives 2 snr N N_T² ‖ḣ_R‖², and each stage adds that again.
    stage = 2 * 0.1 * 10 * 64 * 42 * (np.pi * np.sin(np.radians(60))) ** 2
    np.testing.assert_allclose(np.diff(information)[1:], stage, rtol=0.03)


@pytest.mark.parametrize(
    ("echoes", "message"),
    [
        (np.ones((8, 9)), "8 × 10 .* not 8 × 9"),
        (np.ones(80), "not 80"),
        (np.where(np.eye(8, 10, 2), np.nan, 1), "row 1, column 3 is NaN"),
        ([["a"]], "array of numbers"),
        (None, "array of numbers"),
    ],
)
def test_bad_echoes_leave_the_sensor_as_it_was(echoes, message):
    scenario = pb.example("one-target")
    sensor, radio = pb.Sensor(scenario), pb.Simulator(scenario, [60])
    before, design = sensor.update(radio(sensor.next_design())), sensor.next_design()
    with pytest.raises(pb.InputError, match=message):
        sensor.update(echoes)
    assert sensor.posterior is before and sensor.next_design() is design
    good = radio(design)
    assert sensor.update(good.T).targets == pb.estimate(scenario, design, good, prior=before).targets


def test_a_given_noise_power_follows_the_prior(tmp_path):
    scenario = pb.example("one-target")
    design, radio = pb.design(scenario, solver="sweep", certify=False), pb.Simulator(scenario, [60])
    pb.save_posterior(
        tmp_path / "p.mat", pb.estimate(scenario, design, 0.5 * radio(design), noise_power=0.25)
    )
    prior, echoes = pb.load_posterior(tmp_path / "p.mat"), 0.5 * radio(design)
    assert pb.Sensor(scenario, prior=prior).posterior.noise_power == 0.25
    resumed, told = (
        pb.estimate(scenario, design, echoes, prior=prior, **more) for more in ({}, {"noise_power": 0.25})
    )
    assert resumed.targets == told.targets
    assert pb.estimate(scenario, design, 4 * echoes, prior=prior, noise_power=4).noise_power == 4


def test_a_tracked_bound_says_why_it_may_pass_the_spread():
    scenario = pb.example("one-target")
    sensor = pb.Sensor(scenario, "tracked")
    assert sensor.next_design().notes == ()
    strong = pb.Simulator(with_targets(scenario, snr_db=0), [60], hold=True, fading="fixed-modulus")
    posterior = sensor.update(strong(sensor.next_design()))
    design = pb.design(scenario, prior=posterior)
    assert (
        design.targets[0].bound_deg > posterior.targets[0].std_deg
        and "stronger than its mean" in design.notes[0]
    )


def test_echoes_need_a_design():
    with pytest.raises(pb.InputError, match="next_design"):
        pb.Sensor(pb.example("one-target")).update(np.ones((8, 10)))


def test_a_prior_must_come_from_the_same_world():
    scenario = pb.example("one-target")
    sensor = pb.Sensor(scenario)
    posterior = sensor.update(pb.Simulator(scenario, [60])(sensor.next_design()))
    assert pb.Sensor(scenario.replace(symbols=3), prior=posterior).next_design().precoder.shape == (8, 3)
    with pytest.raises(pb.InputError, match="whose scatterer differs"):
        pb.design(scenario.replace(scatterers=[]), prior=posterior)
    with pytest.raises(pb.InputError, match="independent gains, not tracked"):
        pb.Sensor(scenario, "tracked", prior=posterior)
