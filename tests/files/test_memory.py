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
    monkeypatch.setattr("priorbeam.files.recordings.PIECE", 160)
    echoes = np.arange(8 * 10 * 7).reshape(8, 10, 7) * 1j
    save("y", np.asarray(echoes, order=order))
    pieces = pb.Recording(next(folder.glob("y.np?"))).pieces(8, scenario=pb.example("one-target"))
    assert np.array_equal(np.hstack(list(pieces)), echoes.swapaxes(1, 2).reshape(8, -1))
