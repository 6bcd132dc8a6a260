"""Posteriors with a waveform, from echoes that `chirps.py` draws."""

import re

import numpy as np
import pytest
from cases import rebuilt
from chirps import FMCW, OFDM, SCENES, cube, dense_clutter, frame, in_turns, ranged, scene
from features import FEATURES, first_design, run
from panels import noise

import priorbeam as pb

SMALL = {
    "waveform": FMCW | {"samples": 16},
    "symbols": 4,
    "transmitter": {"positions": [0, 2], "turns": [1, 2]},
}
MOVERS = [(0, 20, 2.0, 0.1), (-10, -35, 3.3, -0.05), (-15, 5, 5.0, 0.2)]


def there(posterior):
    return [each for each in posterior.targets if each.presence > 0.5]


def near(target, angle, distance, doppler=None, widths=2.0):
    ends = target.interval_deg, target.range_interval_m, target.doppler_interval
    pairs = zip((angle, distance, doppler), ends, strict=True)
    return all(x is None or abs(x - np.mean(own)) < widths * np.ptp(own) / 2 for x, own in pairs)


@pytest.mark.parametrize("snr_db", [-40, -15, -10, 5])
def test_the_posterior_and_the_presence_are_those_of_a_dense_grid(snr_db):
    scatterers = [
        {"at": 5, "range_m": 6, "inr_db": 20},
        {"uniform": [20, 40], "range_m": [2, 5], "inr_db": 5, "diffuse": True},
        {"uniform": [-60, 60], "inr_db": -10},
    ]
    target = {"uniform": [-25, 25], "range_m": [3, 9], "snr_db": -10, "presence": 0.5}
    scenario, rng = scene("fmcw", **SMALL, targets=[target], scatterers=scatterers), np.random.default_rng(1)
    root = np.linalg.cholesky(dense_clutter(scenario, (x := in_turns(scenario), None)))
    y = root @ noise(rng, len(root)) + 10 ** (snr_db / 20) * cube(scenario, x, -8, 4.4).ravel()
    (found,) = pb.estimate(scenario, None, y.reshape(4, 4, 16)).targets
    spans = [(-25, 25), (3, 9)] if snr_db < 0 else [(-11, -5), (4.3, 4.5)]
    angles, ranges = (np.linspace(*span, 241)[1::2] for span in spans)
    s = np.linalg.solve(
        root, 0.1**0.5 * np.array([cube(scenario, x, a, r).ravel() for a in angles for r in ranges]).T
    )
    sizes = 1 + np.sum(np.abs(s) ** 2, axis=0)
    logs = np.abs(np.linalg.solve(root, y) @ s.conj()) ** 2 / sizes - np.log(sizes)
    ratios = np.exp(logs - max(logs.max() - 100, 0))
    mass = ratios.reshape(120, 120) * scenario.targets[0].prior.density(angles)[:, None]
    odds = mass.mean() * 50
    assert found.presence == pytest.approx(odds / (1 + odds), abs=0.03)
    for values, own, mean, std in (
        (angles, mass.sum(axis=1), found.mean_deg, found.std_deg),
        (ranges, mass.sum(axis=0), found.range_m, found.range_std_m),
    ):
        middle = np.average(values, weights=own)
        spread = np.sqrt(np.average((values - middle) ** 2, weights=own))
        assert abs(mean - middle) < 0.2 * spread and std == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize("more_db", [0, 60])
def test_a_frame_gives_a_list_in_order_of_range(more_db):
    scenario = scene("frame")
    movers = [(level + more_db, *place) for level, *place in MOVERS]
    found = there(
        pb.estimate(
            scenario,
            None,
            7 * frame(scenario, in_turns(scenario), movers, np.random.default_rng(2)),
            noise_power="auto",
        )
    )
    assert len(found) == 3
    for target, (level, *place) in zip(found, movers, strict=True):
        assert near(target, *place) and target.snr_db == pytest.approx(level, abs=0.5)


def test_noise_gives_an_empty_list_and_a_close_pair_is_split():
    scenario, rng = scene("frame", symbols=16), np.random.default_rng(3)
    assert not there(pb.estimate(scenario, None, frame(scenario, in_turns(scenario), [], rng)))
    pair = [(20, 10, 3.0, 0.1), (17, 14, 3.02, 0.11)]
    found = there(pb.estimate(scenario, None, frame(scenario, in_turns(scenario), pair, rng)))
    assert len(found) == 2 and all(near(x, *place) for x, (_, *place) in zip(found, pair, strict=True))


def test_an_echo_that_either_target_could_own_is_shared():
    first = {"uniform": [-30, 10], "range_m": [3, 8], "snr_db": 0, "presence": 0.5}
    scenario = scene("fmcw", **SMALL, targets=[first, first | {"uniform": [-10, 30]}], scatterers=[])
    echoes = frame(scenario, in_turns(scenario), [(0, 0, 5)], np.random.default_rng(4))
    assert [x.presence for x in pb.estimate(scenario, None, echoes).targets] == pytest.approx(
        [0.5, 0.5], abs=0.05
    )


def test_elevation_doppler_and_errors_together():
    ends = {"transmitter": {"elements": [1, 2], "turns": [1, 2], "phase_error_deg": 3}}
    ends["receiver"] = {"elements": [4, 2], "phase_error_deg": 3}
    target = {
        "uniform": [-40, 40],
        "elevation": [-20, 30],
        "range_m": [2, 9],
        "doppler": [-0.2, 0.2],
        "count": [0, 3],
    }
    scenario, rng = (
        scene("fmcw", **ends, symbols=16, targets=[target], scatterers=[]),
        np.random.default_rng(5),
    )
    turned = [np.exp(1j * np.radians(3) * rng.normal(size=(size, 1))) for size in (2, 8)]
    truth = [(20, 12, 4, 0.1, 15), (10, -20, 7, -0.1, -5)]
    found = there(
        pb.estimate(
            scenario, None, turned[1][..., None] * frame(scenario, turned[0] * in_turns(scenario), truth, rng)
        )
    )
    assert len(found) == 2
    for target, (_, *place, elevation) in zip(found, truth, strict=True):
        assert near(target, *place) and abs(target.elevation_deg - elevation) < 1.5 * target.radius_deg
        assert 0.5 < target.radius_deg < 5  # the errors' floor, and not the noise's 0.02°


def test_a_whole_cycle_of_doppler_has_no_seam():
    target = {"uniform": [-40, 40], "range_m": [2, 9], "doppler": [-0.5, 0.5]}
    scenario = scene(
        "fmcw", symbols=16, transmitter={"elements": 1, "turns": [1]}, targets=[target], scatterers=[]
    )
    (found,) = pb.estimate(
        scenario, None, frame(scenario, in_turns(scenario), [(10, 9, 4, 0.5)], np.random.default_rng(6))
    ).targets
    assert abs(abs(found.doppler) - 0.5) < np.ptp(found.doppler_interval) < 1e-3


def test_the_power_of_the_clutter_is_inferred():
    scenario = scene("frame", symbols=16, scatterers=[{"uniform": [-60, 60]}])
    rng = np.random.default_rng(7)
    room = [(10, angle, distance) for angle, distance in rng.uniform([-60, 0], [60, 6.2], (300, 2))]
    (found,) = there(
        pb.estimate(scenario, None, frame(scenario, in_turns(scenario), [*room, MOVERS[1]], rng))
    )
    assert near(found, *MOVERS[1][1:])


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (np.conj, "beat frequency had the other sign because I and Q were swapped"),
        (lambda y: y[..., ::-1], "beat frequency alone had the other sign"),
        (lambda y: y.swapaxes(1, 2), "axes of the symbols and the samples were swapped"),
        (lambda y: y[::-1], "receive channel order was reversed"),
        (lambda y: 3 * y, "noise-power auto"),
        (lambda y: y * np.exp(0.2j * np.array([1, -1, 0, 1]))[:, None, None], "channel errors of about"),
    ],
)
def test_slips_are_named(slip, words):
    target = {"uniform": [5, 40], "range_m": [2, 5], "snr_db": 0}
    scenario = scene("fmcw", **SMALL | {"symbols": 16}, targets=[target], scatterers=[])
    with pytest.warns(pb.PriorbeamWarning) as caught:
        pb.estimate(
            scenario, None, slip(frame(scenario, in_turns(scenario), [(5, 20, 3)], np.random.default_rng(8)))
        )
    assert words in " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ((-10, -40, 10.5), r"left is near 10.\d m and -\d\d°;"),
        ((-5, 0, 7, 0.3), r"near [67].* a Doppler of 0.3"),
    ],
)
def test_an_echo_outside_the_priors_is_located(other, words):
    scenario = scene("fmcw", **SMALL | {"symbols": 16}, scatterers=[])
    echoes = frame(scenario, in_turns(scenario), [(-3, 20, 4), other], np.random.default_rng(9))
    with pytest.warns(pb.PriorbeamWarning) as caught:
        pb.estimate(scenario, None, echoes)
    assert re.search(words, str(caught[0].message))


def test_ghosts_of_channel_errors_are_not_taken_on_trust():
    scenario, rng = scene("frame", symbols=16), np.random.default_rng(10)
    echoes = frame(scenario, in_turns(scenario), [(20, 10, 3, 0.1)], rng)
    with pytest.warns(pb.PriorbeamWarning) as caught:
        pb.estimate(scenario, None, echoes * np.exp(0.05j * np.array([1, -1, -1, 1]))[:, None, None])
    assert "ghost of channel errors" in " ".join(str(each.message) for each in caught)


def test_axes_in_another_order_are_refused_with_the_remedy():
    with pytest.raises(pb.InputError, match=r"must be 4 × 64 × 128 .* use echoes.transpose\(1, 0, 2\)"):
        pb.estimate(scene("frame"), None, np.ones((64, 4, 128), complex))
    with pytest.raises(pb.InputError, match="each transmitter's turn as a symbol"):
        pb.estimate(scene("frame"), None, np.ones((16, 16, 128), complex))


@pytest.mark.parametrize("axes", ["klrt", "ltrk", "fltrk", "lvk", "vlk", "kvlf", "fsrk"])
def test_the_advice_for_another_tools_axes_restores_the_frame(axes):
    """The axes are frames, loops, transmitters, receivers and samples, or virtual channels and symbols."""
    cube = np.arange(3 * 32 * 2 * 4 * 128).reshape(3, 32, 2, 4, 128) * 1j
    names, shape = (
        ("flvk", (3, 32, 8, 128))
        if "v" in axes
        else ("fsrk", (3, 64, 4, 128))
        if "s" in axes
        else ("fltrk", cube.shape)
    )
    given, right = cube.reshape(shape), cube.reshape(3, 64, 4, 128).transpose(2, 1, 3, 0)
    if "f" not in axes:
        names, given, right = names[1:], given[0], right[..., 0]
    given = np.einsum(f"{names}->{axes}", given)
    with pytest.raises(pb.InputError) as refusal:
        pb.estimate(scene("frame"), None, given)
    assert np.array_equal(eval(str(refusal.value).partition(", use ")[2], {"echoes": given}), right)


def test_a_corner_reflector_calibrates():
    scenario, rng = scene("frame", symbols=16), np.random.default_rng(11)
    gains = np.exp(0.1 * rng.normal(size=4) + 1j * rng.uniform(-3, 3, 4))
    echoes = gains[:, None, None] * frame(scenario, in_turns(scenario), [(15, 10, 2.5), (8, -30, 4)], rng)
    with pytest.warns(pb.PriorbeamWarning, match="echo at 2.5 m is taken.* at 4 m is only 7 dB weaker"):
        found = pb.calibrate(scenario, None, echoes, 10)
    assert np.abs(np.angle(found / gains * gains[0])).max() < 0.03


@pytest.mark.parametrize("unit", [1e-3, 3e4])
def test_a_calibration_does_not_depend_on_the_unit_of_the_echoes(unit):
    scenario, rng = scene("frame", symbols=16), np.random.default_rng(11)
    echoes = np.stack([frame(scenario, in_turns(scenario), [(5, 10, 2.5)], rng) for _ in range(20)], axis=-1)
    found, expected = (pb.calibrate(scenario, None, scale * echoes, 10) for scale in (unit, 1))
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("waveform", [FMCW, OFDM], ids=["fmcw", "ofdm"])
@pytest.mark.parametrize("cells", [3.3, -0.4])
def test_a_boards_delay_is_taken_off_the_range_and_off_the_clutters(waveform, cells):
    cell = pb.Waveform(**waveform).cell_m
    keys = {"targets": [{"uniform": [-25, 25], "range_m": [2 * cell, 20 * cell], "count": [0, 2]}]}
    keys["scatterers"] = [{"at": 5, "range_m": 12 * cell, "inr_db": 20}]
    scenario = scene("fmcw", waveform=waveform | {"range_offset_m": cells * cell}, **keys)
    reflectors = [(0, -10, (7.2 + cells) * cell), (20, 5, (12 + cells) * cell)]
    echoes = frame(scenario, precoder := in_turns(scenario), reflectors, np.random.default_rng(0))
    found, absent = pb.estimate(scenario, precoder, echoes).targets
    assert abs(found.range_m - 7.2 * cell) < 3 * found.range_std_m < 0.1 * cell and absent.presence < 0.5


@pytest.mark.filterwarnings("ignore::priorbeam.PriorbeamWarning")
@pytest.mark.parametrize("feature", [name for name in FEATURES if name != "listening"])
def test_each_feature_works_with_range_and_is_saved_with_it(feature, tmp_path):
    case = ranged([feature], 20)
    radio = case.radio(scenario := case.scenario(), 1)
    posterior, _ = run(case, scenario, first_design(scenario), radio)
    for distance, present in zip(radio.range_m, radio.present, strict=True):
        assert not present or any(near(x, None, distance) for x in posterior.targets)
    pb.save_posterior(tmp_path / "p.npz", posterior)
    for ours, theirs in zip(rebuilt(tmp_path / "p.npz").targets, posterior.targets, strict=True):
        assert abs(ours.range_m - theirs.range_m) < 0.2 * theirs.range_std_m


def test_the_commands_and_studies_give_ranges(cli, tmp_path):
    found = cli("sense base-station --stages 2 --fading fixed-modulus --effort quick --plot p.png --json")
    (target,) = found["stages"][-1]["targets"]
    assert abs(target["range_m"] - found["truth_range_m"][0]) < 4 * target["range_std_m"] < 0.3
    cli("design base-station --effort quick -o d.npz --plot d.png")
    assert "Range coverage" in cli("evaluate base-station d.npz --trials 4 --plot e.png").stdout
    pb.study(scene("fmcw"), tmp_path / "s", {"snr_db": [0]}, trials=4, jobs=1)
    assert "range_coverage" in next((tmp_path / "s").glob("*.csv")).read_text()


@pytest.mark.filterwarnings("ignore:the echoes do not fit")  # people are not points
def test_a_real_frame(third_party):
    data = np.load(third_party / "fmcw" / "frame.npz")
    echoes = (data["i"] + 1j * data["q"]).reshape(256, 4, 128).swapaxes(0, 1)
    targets = [
        {"uniform": [-45, 45], "range_m": [1, 5], "doppler": x} for x in ([0.01, 0.08], [-0.08, -0.01])
    ]
    keys = {"symbols": 32, "targets": targets, "scatterers": [{"uniform": [-90, 90], "inr_db": 20}]}
    scenario = pb.Scenario(
        **SCENES["frame"] | keys | {"receiver": {"elements": 4, "phase_error_deg": "auto"}}
    )
    scenario = scenario.replace(carrier_hz=77.42e9, symbol_period_s=92e-6)
    first, last = (
        pb.estimate(scenario, None, echoes[:, k : k + 32], noise_power="auto").targets[0] for k in (0, 224)
    )
    assert (first.range_m - last.range_m) / (224 * 92e-6) == pytest.approx(first.velocity_mps, rel=0.15)
    assert (
        abs(first.mean_deg - 6.5) < 1
        and abs(first.range_m - 2.93) < 0.04
        and abs(first.doppler - 0.031) < 0.004
    )


@pytest.mark.parametrize(
    ("far", "distance"), [(12.49, 12.46), (12.49, 0.02), (12.65, 0.05), (12.2, 12.15), (12.05, 12.02)]
)
def test_a_span_of_the_whole_unambiguous_range_has_no_wrong_end(far, distance):
    target, rng = {"uniform": [-25, 25], "range_m": [0, far]}, np.random.default_rng(12)
    scenario = scene("fmcw", **SMALL | {"waveform": FMCW}, targets=[target], scatterers=[])
    for _ in range(8):
        posterior = pb.estimate(scenario, None, frame(scenario, in_turns(scenario), [(20, 9, distance)], rng))
        assert near(posterior.targets[0], 9, distance) and posterior.targets[0].range_std_m < 1e-3
    assert far < 12.4 or "would not be noticed" in posterior.notes[0]


@pytest.mark.parametrize("count", [None, [0, 2]])
def test_a_drifting_target_may_change_its_range_and_speed(count):
    target = {
        "uniform": [-40, 40],
        "range_m": [2, 9],
        "doppler": [-0.2, 0.2],
        "drift_deg": 0.5,
        "count": count,
    }
    scenario, rng = (
        scene("fmcw", **SMALL | {"symbols": 16}, targets=[target], scatterers=[]),
        np.random.default_rng(13),
    )
    path = [(10 + 0.3 * k, 5 + 0.1 * k, 0.05 + 0.01 * k) for k in range(5)]
    frames = np.stack([frame(scenario, in_turns(scenario), [(5, *place)], rng) for place in path], axis=-1)
    for row, place in zip(pb.track(scenario, None, frames, every_s=0.05).rows, path, strict=True):
        (found,) = there(row)
        assert near(found, *place)
