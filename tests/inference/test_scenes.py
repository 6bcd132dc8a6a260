"""Peaks that hide, circles, movement, presence and long runs."""

import dense
import numpy as np
import pytest
from cases import alignment, brute_force, information, with_errors, with_targets
from features import ring

import priorbeam as pb
from priorbeam._errors import quietly
from priorbeam._linalg import complex_normal

ONE = pb.example("one-target")
SWEEP = pb.design(ONE, solver="sweep", certify=False)


def test_adaptive_beams_hide_no_peak_and_the_lone_antenna_is_constant():
    scenario, rows = alignment(40), []
    sensor, radio = (
        pb.Sensor(scenario, "tracked", objective="rmse"),
        pb.Simulator(scenario, hold=True, seed=3),
    )
    for _ in range(10):
        design = sensor.next_design()
        (found,) = sensor.update(echo := radio(design)).targets
        rows.append((design.combiner[:, 0], echo[0], (found.mean_deg, found.std_deg)))
        assert design.precoder.tolist() == [[1]]
    combiners, echoes, ours = map(np.array, zip(*rows, strict=True))
    exact = brute_force(scenario, combiners.T, echoes, 600_000)
    assert np.abs((ours - exact) / exact[:, 1:]).max() < 0.1 and found.std_deg < 0.01


def test_angles_wrap_round_a_circle():
    scenario = pb.Scenario(
        angles="broadside",
        symbols=8,
        receiver={"positions": [[*point, 1.5] for point in ring(8, 0.5)]},
        targets=[{"uniform": [-180, 180], "snr_db": 0}],
    )
    (found,) = pb.estimate(scenario, None, pb.Simulator(scenario, [180])()).targets
    assert abs(abs(found.mean_deg) - 180) < 6 and found.std_deg < 5 and len(found.modes_deg) == 1


def test_a_kraken_circle_set_up_as_the_manual_says_gives_its_own_bearing():
    turns, bearing = 2 * np.pi * np.arange(5) / 5, np.radians(130)
    x, y = 0.35 * np.cos(turns), -0.35 * np.sin(turns)
    steering, rng = np.exp(2j * np.pi * (x * np.cos(bearing) + y * np.sin(bearing))), np.random.default_rng(0)
    samples = np.sqrt(10) * np.outer(steering, complex_normal(rng, 200)) + complex_normal(rng, 5, 200)
    scenario = pb.Scenario(
        angles="endfire",
        receiver={"positions": np.column_stack([x, y])},
        targets=[{"uniform": [0, 360], "snr_db": 10}],
    )
    assert pb.estimate(scenario, None, samples).targets[0].mean_deg == pytest.approx(130, abs=1)


def test_a_measured_circle_goes_on_across_its_seam():
    angles = np.arange(-180.0, 181, 4)
    rows = np.exp(
        2j
        * np.pi
        * np.column_stack([np.sin(np.radians(angles)), np.cos(np.radians(angles))])
        @ np.transpose(ring(7, 0.5))
    )
    keys = {
        "angles": "broadside",
        "symbols": 4,
        "transmitter": {"elements": 1},
        "targets": [{"uniform": [-180, 180], "snr_db": 5}],
    }
    ideal = pb.Scenario(receiver={"positions": ring(7, 0.5)}, **keys)
    measured = pb.Scenario(
        receiver={"pattern": {"angles": angles, "real": rows.real, "imag": rows.imag}}, **keys
    )
    echoes, x = pb.Simulator(ideal, [180], fading="fixed-modulus")(np.ones((1, 4))), np.ones((1, 4))
    theirs, ours = (pb.evaluate(s, x, prior=pb.estimate(s, x, echoes)).targets[0] for s in (ideal, measured))
    assert (ours.prior_std_deg, ours.bound_deg) == pytest.approx(
        (theirs.prior_std_deg, theirs.bound_deg), rel=0.03
    )
    assert ours.prior_std_deg < 2


def test_a_gaussian_that_goes_round_a_ring_gives_one_peak():
    scenario = pb.Scenario(
        angles="broadside",
        receiver={"positions": ring(7, 0.5)},
        targets=[{"gaussian": {"mean": 20, "std": 150}, "snr_db": 0}],
    )
    (found,) = pb.estimate(scenario, None, pb.Simulator(scenario, [-150])()).targets
    assert abs(found.mean_deg + 150) < 3 * found.std_deg < 4 and len(found.modes_deg) == 1


def test_a_wide_gaussian_on_a_line_is_no_circle():
    def predicted(std):
        scenario = pb.example("no-scatterers").replace(
            targets=[{"gaussian": {"mean": 90, "std": std}, "snr_db": -10}]
        )
        return (
            pb.evaluate(scenario, pb.design(scenario, solver="sweep", certify=False)).targets[0].predicted_deg
        )

    assert predicted(25.7) == pytest.approx(predicted(25.6), rel=0.01)


@pytest.mark.parametrize("end", ["transmitter", "receiver"])
def test_a_vertical_column_is_no_line(end):
    scenario = pb.example("no-scatterers").replace(**{end: {"positions": [[0, 0, k / 2] for k in range(4)]}})
    h_t, h_r = (
        np.ones(4) if key == end else np.exp(1j * np.pi * np.arange(8) / 2)
        for key in ("transmitter", "receiver")
    )
    x = np.exp(2j * np.pi * np.outer(np.arange(len(h_t)), np.arange(10)) / 10)
    echoes = np.outer(h_r, h_t @ x) + complex_normal(np.random.default_rng(0), len(h_r), 10)
    (found,) = pb.estimate(scenario, x, echoes).targets
    assert abs(found.mean_deg - 60) < 3 * found.std_deg < 1.5
    assert information(scenario, x) == pytest.approx(dense.Model(scenario).information(x), rel=1e-6)


@pytest.mark.parametrize("second", [[91.6, 121], [90, 123]])
def test_strong_targets_whose_priors_overlap_are_resolved(second):
    scenario = pb.Scenario(
        angles="endfire",
        symbols=8,
        transmitter={"positions": [0, 0.5, 2]},
        receiver={"elements": 4, "spacing": 0.41},
        targets=[{"uniform": sector, "snr_db": 52} for sector in ([91.6, 121], second)],
    )
    x, truth = np.exp(2j * np.pi * np.outer(np.arange(3), np.arange(8)) / 8), [92.9, 118.39]
    found = pb.estimate(scenario, x, pb.Simulator(scenario, truth, fading="fixed-modulus")(x)).targets
    for target, angle in zip(found, truth, strict=True):
        if second == [91.6, 121]:
            assert abs(target.mean_deg - angle) < 3 * target.std_deg < 0.01 and target.std_deg > 5e-4
        else:  # nothing says which is which
            assert sorted(target.modes_deg) == pytest.approx(truth, abs=0.01)
            assert target.mean_deg == pytest.approx(np.mean(truth), abs=0.5)


def test_known_gains_tell_twins_apart_and_a_shared_prior_is_predicted():
    scenario = pb.example("no-scatterers").replace(targets=[{"uniform": [70, 110], "snr_db": 0}] * 2)
    sweep = pb.design(scenario, solver="sweep", certify=False)
    apart = scenario.replace(targets=[scenario.targets[0], scenario.targets[0].replace(snr_db=1e-6)])
    twins, others = (pb.evaluate(each, sweep, 40, fading="known").targets[0] for each in (scenario, apart))
    assert twins.rmse_deg == pytest.approx(others.rmse_deg, rel=0.01) and twins.predicted_deg < 4


@pytest.mark.parametrize("moving", [False, True])
def test_presence_and_doppler_match_dense_densities(moving):
    target = {"uniform": [50, 70], "snr_db": -8, "presence": 0.4}
    scenario = ONE.replace(
        symbols=4,
        transmitter={"elements": 2},
        receiver={"elements": 3},
        targets=[target | {"doppler": (-0.1, 0.1) if moving else None}],
        scatterers=[{"at": 110, "inr_db": 10, "doppler": 0.2}],
    )
    x = np.exp(1j * np.arange(8).reshape(2, 4) ** 2)
    y = pb.Simulator(scenario, [60], seed=2)(x).ravel()

    def echo(angle, doppler):
        return (dense.channel(scenario, angle)[0] @ x * np.exp(2j * np.pi * doppler * np.arange(4))).ravel()

    inverse = np.linalg.inv(np.eye(12) + 10 * np.outer(echo(110, 0.2), echo(110, 0.2).conj()))
    angles, dopplers = np.linspace(50, 70, 101), np.linspace(-0.0975, 0.0975, 40) * moving
    b = 10**-0.4 * np.array([[echo(angle, f) for f in dopplers] for angle in angles])
    q = np.sum((b.conj() @ inverse) * b, axis=2).real
    weights = (
        np.exp(abs(b.conj() @ inverse @ y) ** 2 / (1 + q))
        / (1 + q)
        * scenario.targets[0].prior.density(angles)[:, None]
        * 0.2
        / 40
    )
    (found,) = pb.estimate(scenario, x, y.reshape(3, 4)).targets
    assert found.presence == pytest.approx(1 / (1 + 1.5 / weights.sum()), abs=0.003)
    assert (found.doppler or 0) == pytest.approx(weights.sum(axis=0) @ dopplers / weights.sum(), abs=1e-3)


def test_three_possible_targets_turn_out_to_be_two():
    scenario = ONE.replace(targets=[{"uniform": [30, 95], "snr_db": 0, "presence": 0.5}] * 3)
    found = pb.estimate(
        scenario, SWEEP, pb.Simulator(scenario, [70, None, 45], fading="fixed-modulus")(SWEEP)
    ).targets
    assert [round(target.presence) for target in found] == [1, 1, 0]
    assert [target.mean_deg for target in found[:2]] == pytest.approx([45, 70], abs=1)


def test_a_mover_with_channel_errors_is_found_beside_still_clutter(tmp_path):
    scenario = with_errors(pb.example("moving"))
    design, radio = (
        pb.design(scenario, "rmse", effort="quick"),
        pb.Simulator(scenario, [8], doppler=[0.15], fading="fixed-modulus"),
    )
    posterior = pb.estimate(scenario, design, radio(design))
    assert posterior.targets[0].mean_deg == pytest.approx(8, abs=1.5) and "still" in design.notes[0]
    low, high = posterior.targets[0].velocity_interval_mps
    assert low < 0.15 * 299_792_458 / 77e9 / 80e-6 < high < low + 2.5
    pb.plots.save(tmp_path / "p.png", pb.plots.posteriors(posterior, np.array([8.0])))


def test_one_round_of_turns_and_a_wide_doppler_prior_are_warned_of():
    scenario = with_targets(ONE, doppler=(-0.2, 0.2)).replace(
        symbols=3,
        transmitter={"elements": 3, "spacing": 2, "control": "phase-amplitude"},
        receiver={"elements": 4},
    )
    with pytest.warns(pb.PriorbeamWarning, match="cannot separate angle from Doppler"):
        pb.evaluate(scenario, np.sqrt(3) * np.eye(3))
    with pytest.warns(pb.PriorbeamWarning, match="spans 1.2 cycles"):
        with_targets(ONE, doppler=(-0.6, 0.6))


def test_a_drifting_target_is_found_again_after_a_fade():
    scenario = with_targets(ONE, drift_deg=0.5)
    sensor, radio = pb.Sensor(scenario, objective="rmse"), pb.Simulator(scenario, [60])
    silent = pb.Simulator(with_targets(ONE, snr_db=-100), seed=1)
    for stage in range(40):
        echoes = radio(design := sensor.next_design())
        with quietly():
            (found,) = sensor.update(silent(design) if 10 <= stage < 20 else echoes).targets
    assert abs(found.mean_deg - radio.truth[0]) < 3 * found.std_deg < 3


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(("gains", "drift"), [("independent", 0), ("tracked", 0), ("independent", 0.3)])
def test_a_long_run_is_saved_as_a_summary_that_goes_on(tmp_path, gains, drift, suffix):
    scenario = with_targets(ONE, drift_deg=drift)
    sensor, radio, echoes = (
        pb.Sensor(scenario, gains),
        pb.Simulator(scenario, [60], hold=gains == "tracked"),
        [],
    )
    with quietly():
        for _ in range(60):
            echoes.append(radio(SWEEP))
            sensor.update(echoes[-1], SWEEP)
        pb.save_posterior(path := tmp_path / f"p{suffix}", sensor.posterior.after(59))
        resumed = pb.estimate(scenario, SWEEP, echoes[-1], prior=pb.load_posterior(path))
        whole = pb.estimate(ONE, SWEEP, np.stack(echoes, axis=2), gains=gains)
    (ours,) = sensor.posterior.targets
    assert resumed.stages == 60 and path.stat().st_size < 30_000
    for other in (resumed, whole)[: 1 if drift else 2]:
        assert other.targets[0].interval_deg == pytest.approx(ours.interval_deg, abs=0.05 * ours.std_deg)
