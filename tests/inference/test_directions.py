"""Posteriors over azimuth and elevation, from echoes that `panels.py` draws."""

import re

import numpy as np
import panels
import pytest
from cases import rebuilt
from features import FEATURES, first_design, run
from panels import apart, channel, grid, heard, missed_by, noise, raised, scene

import priorbeam as pb

FLAT, UPRIGHT = grid(4, 4, 0.4, upright=False), grid(4, 4)


def listener(positions=FLAT, angles="endfire", receiver=(), **target):
    target = {"uniform": [0, 360], "elevation": [10, 90]} | target
    return pb.Scenario(angles=angles, receiver={"positions": positions, **dict(receiver)}, targets=[target])


def panel_listener(**target):
    target = {"uniform": [-60, 60], "elevation": [-40, 40]} | target
    return pb.Scenario(angles="broadside", receiver={"elements": [4, 4]}, targets=[target])


def echo(scenario, precoder, truth, snr_db, rng):
    y = 10 ** (snr_db / 20) * channel(scenario, *truth) @ precoder
    return y + noise(rng, *y.shape)


@pytest.mark.parametrize(("truth", "snr_db"), [((5, 25), -22), ((-28, 11), -8), ((0, 30), 10)])
def test_the_posterior_is_that_of_a_dense_grid(truth, snr_db):
    scenario, rng = scene("panel", scatterers=[]), np.random.default_rng(1)
    x = pb.design(scenario, solver="orthogonal").precoder
    (found,) = pb.estimate(scenario, x, y := echo(scenario, x, truth, snr_db, rng)).targets
    spans = [(-30, 20), (10, 40)] if snr_db < 0 else np.add.outer(truth, [-1, 1])
    a, e = (each.ravel() for each in np.meshgrid(*(np.linspace(*span, 170) for span in spans)))
    s = 0.1**0.5 * (channel(scenario, a, e) @ x).reshape(len(a), -1)
    sizes = 1 + np.sum(np.abs(s) ** 2, axis=1)
    logs = np.abs(s.conj() @ y.ravel()) ** 2 / sizes - np.log(sizes)
    edges = np.array([a + 30, 20 - a, e - 10, 40 - e]).clip(0, 0.5)
    mass = np.exp(logs - logs.max()) * np.prod(np.sin(np.pi * edges) ** 2, axis=0)
    mass /= mass.sum()
    across, along, up = mass @ panels.towards(a, e)
    mean = np.degrees([np.arctan2(across, along), np.arctan2(up, np.hypot(across, along))])
    distances = apart(mean, (a, e))
    radius = np.sort(distances)[np.searchsorted(np.cumsum(mass[np.argsort(distances)]), 0.95)]
    assert missed_by(found, mean) < 0.02 * radius and found.radius_deg == pytest.approx(radius, rel=0.03)
    assert found.elevation_std_deg == pytest.approx(np.sqrt(mass @ (e - mass @ e) ** 2), rel=0.03)


@pytest.mark.parametrize("truth", [(0, 90), (200, 89.7), (359.99, 40), (0.01, 15)])
@pytest.mark.parametrize("error_deg", [0, 3])
def test_circles_hold_at_the_zenith_and_across_the_seam(truth, error_deg):
    scenario, rng, shares = listener(receiver={"phase_error_deg": error_deg}), np.random.default_rng(2), []
    for _ in range(12):
        errors = np.exp(1j * np.radians(error_deg) * rng.normal(size=(16, 1)))
        (found,) = pb.estimate(scenario, None, errors * heard(rng, FLAT, [truth], 15, 50, "endfire")).targets
        shares.append(missed_by(found, truth) / found.radius_deg)
        assert found.radius_deg < (5 if truth[1] < 20 else 2.5)
    assert 0.25 < np.median(shares) < 0.9 and np.sum(np.greater(shares, 1)) <= 3


def test_emitters_at_one_azimuth_are_counted_and_kept_apart():
    truths, rng = [(10, -20), (10, 15), (-30, 15)], np.random.default_rng(3)
    posterior = pb.estimate(panel_listener(count=[0, 5]), None, heard(rng, UPRIGHT, truths, 5, 100))
    there = [each for each in posterior.targets if each.presence > 0.5]
    assert len(there) == 3 and all(each.radius_deg < 1.5 for each in there)
    assert all(min(missed_by(each, truth) for each in there) < 1 for truth in truths)


def test_coherent_paths_from_above_and_below_are_told_apart():
    rng, truths = np.random.default_rng(4), [(10, 12), (12, -14)]
    samples = 3 * (panels.steering(UPRIGHT, *np.transpose(truths)).T @ [[1], [0.7j]]) * noise(
        rng, 1, 100
    ) + noise(rng, 16, 100)
    posterior = pb.estimate(panel_listener(count=2), None, samples)
    assert posterior.coherent > 0.9 and all(
        min(missed_by(x, truth) for x in posterior.targets) < 1 for truth in truths
    )


def test_a_known_elevation_corrects_the_azimuth():
    samples = heard(np.random.default_rng(5), UPRIGHT, [(40, 35)], 10, 100)
    (found,) = pb.estimate(panel_listener(elevation=35), None, samples).targets
    assert abs(found.mean_deg - 40) < 0.5 and found.elevation_deg is found.radius_deg is None


@pytest.mark.parametrize(
    ("target", "order", "words"),
    [
        ({"elevation": 0}, range(16), r"lay at 2\d.\d° at an elevation of 2\d.\d°"),
        ({"elevation": [-20, 15]}, range(16), "elevation"),
        ({"elevation": [10, 40]}, np.arange(16).reshape(4, 4)[::-1].ravel(), "began with the top row"),
        (
            {"uniform": [10, 40], "elevation": [10, 40]},
            np.arange(16).reshape(4, 4)[::-1].T.ravel(),
            "as MATLAB numbers them",
        ),
    ],
)
def test_a_wrong_scenario_gets_a_warning_that_names_the_cause(target, order, words):
    samples = heard(np.random.default_rng(6), UPRIGHT, [(22, 27)], 10, 100)[list(order)]
    with pytest.warns(pb.PriorbeamWarning) as caught:
        pb.estimate(panel_listener(**target), None, samples)
    assert re.search(words, " ".join(str(each.message) for each in caught))


def test_a_point_below_the_target_is_found_with_its_elevation():
    scatterer = {"uniform": [-30, 20], "elevation": [0, 30], "inr_db": 10}
    scenario, rng = scene("panel", scatterers=[scatterer]), np.random.default_rng(7)
    x = pb.design(scenario, solver="orthogonal").precoder
    posterior = pb.estimate(
        scenario, x, echo(scenario, x, (0, 28), -6, rng) + 3 * channel(scenario, 2, 6) @ x
    )
    (target,), (point,) = posterior.targets, posterior.scatterers
    assert (
        missed_by(target, (0, 28)) < target.radius_deg < 2
        and point.point > 0.9
        and missed_by(point, (2, 6)) < 0.3
    )


def test_a_track_follows_an_emitter_over_the_zenith(tmp_path):
    rng, path = np.random.default_rng(8), [(30 + 180 * (x > 0), 90 - abs(x)) for x in np.arange(-4.5, 5, 1.5)]
    samples = np.hstack([heard(rng, FLAT, [each], 5, 60, "endfire") for each in path])
    found = pb.track(
        listener(drift_deg=1.5, receiver={"phase_error_deg": 0}), None, samples, every_s=1, sample_rate_hz=60
    )
    assert all(
        missed_by(row.targets[0], truth) < 1.2 * row.targets[0].radius_deg < 1.5
        for row, truth in zip(found.rows, path, strict=True)
    )
    assert len(pb.plots.track(found).axes) == 3


def test_an_emitter_that_only_climbs_is_called_a_mover():
    rng = np.random.default_rng(9)
    samples = np.hstack([heard(rng, UPRIGHT, [(10, e)], 15, 20) for e in np.linspace(5, 15, 100)])
    with pytest.warns(
        pb.PriorbeamWarning, match=r"from about \d+.\d° at an elevation of [45].\d° to .* of 1[45].\d°"
    ):
        pb.estimate(panel_listener(), None, samples)


def test_calibration_from_several_directions_averages_multipath_out():
    rng = np.random.default_rng(10)
    gains, truths = (
        np.exp(0.1 * rng.normal(size=16) + 1j * rng.uniform(-3, 3, 16)),
        rng.uniform([0, 30], [360, 85], (12, 2)),
    )
    fields = [panels.steering(FLAT, *truth, "endfire") + 0.2 * noise(rng, 16) for truth in truths]
    captures = [10 * np.outer(gains * field, noise(rng, 100)) + noise(rng, 16, 100) for field in fields]

    def error(found):
        return np.std(np.angle(found / gains / np.mean(found / gains)))

    alone, together = (
        pb.calibrate(listener(), None, *each) for each in ((captures[0], truths[0]), (captures, truths))
    )
    assert error(together) < 0.06 < 0.1 < error(alone)
    with pytest.warns(pb.PriorbeamWarning, match="capture 12 gives gains unlike"):
        pb.calibrate(listener(), None, captures, np.vstack([truths[:-1], [truths[-1, 0] + 180, 10]]))
    with pytest.raises(pb.InputError, match="elevation too"):
        pb.calibrate(listener(), None, captures[0], 20)


@pytest.mark.filterwarnings("ignore::priorbeam.PriorbeamWarning")
@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_works_with_elevation_and_is_saved_with_it(feature, tmp_path):
    case = raised([feature], 20)
    radio = case.radio(scenario := case.scenario(), 1)
    widest = 90 if feature == "masking point" else 20  # either echo could be the target's
    posterior, _ = run(case, scenario, first_design(scenario), radio)
    for truth, there in zip(zip(radio.truth, radio.elevation, strict=True), radio.present, strict=True):
        assert not there or any(missed_by(x, truth) < 2 * x.radius_deg < widest for x in posterior.targets)
    pb.save_posterior(tmp_path / "p.npz", posterior)
    for ours, theirs in zip(rebuilt(tmp_path / "p.npz").targets, posterior.targets, strict=True):
        assert missed_by(ours, (theirs.mean_deg, theirs.elevation_deg)) < 0.1 * theirs.radius_deg


def test_the_commands_take_and_give_both_angles(cli):
    found = cli(
        "sense awr1843 --objective rmse --fading fixed-modulus --stages 2 --truth -12,8 --effort "
        "quick --plot p.png -o p.mat --json"
    )
    (target,) = found["stages"][-1]["targets"]
    assert (found["truth_deg"], found["truth_elevation_deg"]) == ([-12], [8])
    assert apart((target["mean_deg"], target["elevation_deg"]), (-12, 8)) < 1.5 * target["radius_deg"] < 9
    cli("design awr1843 --prior p.mat --plot d.png -o d.npz")
    assert "Circle coverage" in cli("evaluate awr1843 d.npz --trials 4 --plot e.png").stdout
    assert "outside ±90°" in cli("sense awr1843 --stages 1 --truth 0,91", status=2).stderr
    assert "the scenario has none" in cli("sense one-target --stages 1 --truth 60,5", status=2).stderr
    assert "at an elevation of 89.000°" in cli("sense ceiling --stages 1 --truth 5,89 --plot c.png").stdout
    cli("array ceiling --plot a.png")
    for k, truth in enumerate(truths := [(20, 40), (200, 60)]):
        np.save(
            f"{k}.npy",
            heard(
                np.random.default_rng(k),
                grid(4, 4, 0.04 * 2.44e9 / 299_792_458, False),
                [truth],
                20,
                100,
                "endfire",
            ),
        )
    rows = cli("calibrate ceiling 0.npy 1.npy -o g.csv --json", *(f"--truth={a},{e}" for a, e in truths))[
        "channels"
    ]
    assert max(abs(row["phase_deg"]) for row in rows) < 2


def test_a_study_reports_the_circles(tmp_path):
    pb.study(pb.example("awr1843"), tmp_path / "s", {"snr_db": [10]}, trials=4, jobs=1)
    assert "circle_coverage" in next((tmp_path / "s").glob("*.csv")).read_text()


@pytest.mark.filterwarnings("ignore::priorbeam.PriorbeamWarning")  # some delays are wild
def test_real_microphones_agree_with_a_beam_scan(third_party):
    data = np.load(third_party / "pyramic" / "captures.npz")
    scenario = listener(data["positions_m"] * 2000 / 345.087, uniform=[-180, 180], elevation=[-90, 90])
    for k in (0, 100, 200):
        (found,) = pb.estimate(scenario, None, data["snapshots"][k].reshape(48, 1)).targets
        assert missed_by(found, (data["azimuth_deg"][k] - 1.2, data["elevation_deg"][k] + 1.7)) < 2


def test_a_pair_of_numbers_is_never_taken_for_two_azimuths():
    with pytest.raises(pb.InputError, match="each of 2 targets, not 1"):
        pb.Simulator(panel_listener(count=2), truth=[(10, 30)])
    rng, truths = np.random.default_rng(11), [(20, 35), (200, 50)]
    captures = [heard(rng, FLAT, [truth], 20, 100, "endfire") for truth in truths]
    with pytest.raises(pb.InputError, match="one direction or two azimuths"):
        pb.calibrate(listener(), None, captures, (20, 35))
    level = [heard(rng, FLAT, [(azimuth, 0)], 20, 100, "endfire") for azimuth in (20, 35)]
    flat = pb.Scenario(angles="endfire", receiver={"positions": FLAT}, targets=[{"uniform": [0, 360]}])
    for truth in ([20, 35], np.array([20, 35])):
        with pytest.warns(pb.PriorbeamWarning, match="one direction or two azimuths"):
            doubted = pb.calibrate(flat, None, level, truth)
        np.testing.assert_array_equal(doubted, pb.calibrate(flat, None, level, [(20, 0), (35, 0)]))
    with pytest.warns(pb.PriorbeamWarning, match="in the order of their directions"):
        pb.calibrate(listener(), None, captures, truths[::-1])


def test_a_gaussian_elevation_may_not_pass_a_pole():
    with pytest.raises(pb.InputError, match="16% of the gaussian elevation lies outside"):
        listener(elevation={"gaussian": {"mean": 85, "std": 5}})


@pytest.mark.filterwarnings("ignore:the echoes do not fit")  # one of these draws does so by chance
def test_a_sharp_peak_on_the_seam_stays_sharp():
    rng, scenario = np.random.default_rng(6), listener()
    for _ in range(25):
        (found,) = pb.estimate(scenario, None, heard(rng, FLAT, [(0, 30)], 50, 64, "endfire")).targets
        assert found.std_deg < found.radius_deg


@pytest.mark.parametrize(
    ("positions", "elevation"),
    [(grid(1, 8), 10), (grid(8, 1) + 0.003 * np.random.default_rng(0).normal(size=(8, 3)), [10, 40])],
)
def test_an_upright_or_crooked_line_is_still_said_to_see_a_cone(positions, elevation):
    samples = heard(np.random.default_rng(12), positions, [(10, np.mean(elevation))], 0, 50)
    with pytest.warns(pb.PriorbeamWarning, match="only the cone"):
        pb.estimate(listener(positions, "broadside", uniform=[-30, 30], elevation=elevation), None, samples)


@pytest.mark.parametrize("place", [{"uniform": [-60, 60]}, {"at": 5, "elevation": [-9, 0]}, {"at": 5}])
def test_a_scatterer_with_a_known_angle_is_outlined(place):
    scenario = scene("panel", scatterers=[place | {"inr_db": 10}])
    figure = pb.plots.design(scenario, pb.design(scenario, solver="orthogonal"))
    assert any(len(line.get_xdata()) for line in figure.axes[0].lines)
