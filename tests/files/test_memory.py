"""Memory stays level as a file grows, or the file is refused. These count NumPy's allocations, and the
benchmark `memory` measures whole processes."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import priorbeam as pb

SCENE = """angles = "broadside"
symbols = 32
transmitter = { positions = [0, 2], turns = [1, 2] }
receiver = { elements = 4 }
target = [{ uniform = [-50, 50], range_m = [2, 5], snr_db = 0 }]
[waveform]
kind = "fmcw"
samples = 128
sample_rate_hz = 5e6
slope_hz_per_s = 60e12
frame_period_s = 0.05
"""
SIMULATE = "simulate s.toml --truth 20 --gains tracked --fading fixed-modulus"


def peak(cli, command):
    tracemalloc.start()
    try:
        cli(command)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("file", ["y.bin --layout dca1000-2lane", "y.npy"])
def test_ten_times_the_frames_take_little_more_memory(cli, file):
    Path("s.toml").write_text(SCENE)
    options = f"{file} --noise-power auto"
    later = [f"calibrate s.toml {options} --truth 20 -o g.csv", f"estimate s.toml {options} --gains tracked"]
    peaks = [
        [peak(cli, command) for command in (f"{SIMULATE} --snapshots {frames} -o {file}", *later)]
        for frames in (16, 16, 160)  # the first round loads the modules
    ]
    assert np.all(np.divide(peaks[2], peaks[1]) < 1.5)


def test_frames_that_cannot_be_merged_are_refused_with_remedies_that_work(cli):
    Path("s.toml").write_text(SCENE)
    cli(f"{SIMULATE} --snapshots 9 -o y.npy")
    message = cli("estimate s.toml y.npy", status=2).stderr
    assert all(remedy in message for remedy in ("`track`", "--time-s 0 0.4", "--gains tracked"))
    part = cli("estimate s.toml y.npy --time-s 0 0.4 --json")["targets"][0]
    whole = pb.estimate(pb.load_scenario("s.toml"), None, np.load("y.npy")).targets[0]
    assert (part["mean_deg"], whole.mean_deg) == pytest.approx((20, 20), abs=0.1)


@pytest.mark.parametrize("save", [np.save, np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", ["C", "F"])
def test_an_array_that_is_mapped_in_parts_is_read_exactly(folder, monkeypatch, save, order):
    monkeypatch.setattr("priorbeam.files.variables._MAPPED_BYTES", 1000)
    monkeypatch.setattr("priorbeam.inference.echoes.PIECE", 160)
    echoes = np.arange(8 * 10 * 7).reshape(8, 10, 7) * 1j
    save("y", np.asarray(echoes, order=order))
    pieces = pb.Recording(next(folder.glob("y.np?"))).pieces(8, scenario=pb.example("one-target"))
    assert np.array_equal(np.hstack(list(pieces)), echoes.swapaxes(1, 2).reshape(8, -1))


LONG = {
    "angles": "broadside",
    "symbols": 200,
    "transmitter": {"elements": 3},
    "receiver": {"elements": 4},
    "targets": [{"uniform": [-40, 40], "snr_db": -25}],
    "scatterers": [{"at": 60, "inr_db": 0}],
}


@pytest.mark.parametrize("noise_power", [4, "auto"])
@pytest.mark.parametrize("errors", [0, 3])
def test_a_long_recording_that_is_compressed_gives_the_posterior_of_all_its_samples(
    folder, noise_power, errors
):
    scenario = pb.Scenario(**LONG | {"receiver": {"elements": 4, "phase_error_deg": errors}})
    precoder = np.exp(2j * np.pi * np.random.default_rng(0).random((3, 200)))
    np.save("y.npy", echoes := 2 * pb.Simulator(scenario, [10], snapshots=330)(precoder))
    whole, compressed = (
        pb.estimate(scenario, precoder, x, noise_power=noise_power) for x in (echoes, pb.Recording("y.npy"))
    )
    pb.save_posterior("p.npz", compressed)
    assert np.load("p.npz")["stage_looks"] == 12
    assert compressed.targets[0].interval_deg == pytest.approx(whole.targets[0].interval_deg, abs=1e-3)
    assert compressed.noise_power == pytest.approx(whole.noise_power, rel=1e-6)
    assert compressed.fit == pytest.approx(whole.fit, abs=0.02)


def test_a_long_recording_calibrates_as_its_array_does_and_a_moving_one_is_refused(folder):
    scenario = pb.Scenario(**LONG | {"targets": [{"uniform": [-40, 40], "snr_db": -10}], "scatterers": []})
    precoder = np.exp(2j * np.pi * np.random.default_rng(0).random((3, 200)))
    np.save("y.npy", echoes := pb.Simulator(scenario, [10], snapshots=330)(precoder))
    whole, compressed = (pb.calibrate(scenario, precoder, x, 10) for x in (echoes, pb.Recording("y.npy")))
    np.testing.assert_allclose(compressed, whole, atol=1e-4)
    moving = scenario.replace(targets=[{"uniform": [-40, 40], "snr_db": -10, "doppler": [-0.01, 0.01]}])
    with pytest.raises(pb.InputError, match="more than 327 sequences.*`track`.*--time-s"):
        pb.estimate(moving, precoder, pb.Recording("y.npy"))
