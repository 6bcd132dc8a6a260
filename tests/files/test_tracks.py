"""Bands and spans of a recording, and bearings over time."""

import csv
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from radios import gaussian, heard, line, steering, write_two_emitters

import priorbeam as pb
from priorbeam.files.recordings.bands import band_of

SCENE = 'angles = "broadside"\nreceiver = { elements = 5 }\n[[target]]\nuniform = [-70, 70]\n'
RAW = "s.toml iq.raw --sample-type complex64 --layout interleaved"
LISTENER = pb.Scenario(angles="broadside", receiver={"elements": 5}, targets=[{"uniform": [-70, 70]}])


@pytest.fixture
def bearing(cli):
    """One second at 80 kS/s, with the weak emitter at 10 kHz."""
    Path("s.toml").write_text(SCENE)
    return write_two_emitters(Path("iq.raw"), line(5), 80e3, 1.0)


def filtered(samples, low, high, pieces=7):
    found, count, rate = band_of(np.array_split(samples, pieces, axis=1), samples.shape[1], 1.0, low, high)
    found = np.hstack(list(found))
    assert found.shape[1] == count
    return found, rate


@pytest.mark.parametrize(("low", "high"), [(0.1, 0.2), (-0.5, -0.1), (-0.001, 0.002)])
def test_a_band_keeps_its_tone_and_no_other_however_it_is_read(low, high):
    n, inside = np.arange(100_000), 0.3 * low + 0.7 * high
    samples = np.exp(2j * np.pi * np.outer([inside, high + 0.1 * (high - low)], n))
    found, rate = filtered(samples, low, high)
    expected = np.exp(2j * np.pi * inside * np.arange(found.shape[1]) / rate)
    np.testing.assert_allclose(found[0, 80:-80], expected[80:-80], atol=1e-3)
    assert np.abs(found[1, 80:-80]).max() < 1e-3
    np.testing.assert_allclose(filtered(samples, low, high, 1)[0], found, atol=1e-9)


def test_noise_stays_white_in_a_band():
    (found,), rate = filtered(gaussian(np.random.default_rng(0), 1, 400_000), 0.1, 0.3)
    sums = np.abs([np.vdot(found[k : k - 9], found[:-9]) for k in range(9)]) / len(found)
    assert sums[0] == pytest.approx(rate, rel=0.02) and sums[1:].max() < 0.015 * sums[0]


def test_a_band_and_a_span_pick_one_emitter_at_one_time(cli, bearing):
    found = cli(f"estimate {RAW} --sample-rate-hz 80e3 --band-hz 9e3 11e3 --time-s 0.7 0.72 --json")
    assert found["targets"][0]["mean_deg"] == pytest.approx(bearing(0.71), abs=1.5) and not found["warnings"]
    found = cli(f"estimate {RAW} --sample-rate-hz 80e3 --band-hz -20e3 -5e3 --json")
    assert found["targets"][0]["mean_deg"] == pytest.approx(-20, abs=0.1) and not found["warnings"]


def test_track_follows_a_weak_mover_beside_a_strong_emitter(cli, bearing):
    options = "--sample-rate-hz 80e3 --band-hz 9e3 11e3 --time-s 0.2 1 --every-s 0.05"
    found = cli(f"track {RAW} {options} -o t.csv --plot t.png --json")
    times, means = np.transpose([[row["time_s"], row["targets"][0]["mean_deg"]] for row in found["rows"]])
    np.testing.assert_allclose(times, 0.225 + 0.05 * np.arange(16), atol=0.01)
    assert np.abs(means - bearing(times)).max() < 1.5 and not found["warnings"] and Path("t.png").exists()
    table, stored = (
        list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))
        for path in (Path("t.csv"), Path(__file__).parents[1] / "samples/v1/track.csv")
    )
    assert [float(row["mean_deg"]) for row in table] == pytest.approx(means)
    assert list(table[0]) == list(stored[0]) and "0.275" in cli(f"track {RAW} {options}").stdout


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("estimate --sample-rate-hz 80e3 --band-hz 50e3 60e3", "covers -40000 to 40000 Hz"),
        ("estimate --sample-rate-hz 80e3 --band-hz 2e3 1e3", "the lower end comes first"),
        ("estimate --sample-rate-hz 80e3 --band-hz 1 2", "which is in Hz"),
        ("estimate --sample-rate-hz 80e3 --time-s 2 3", "covers 0 to 1 s"),
        ("estimate --time-s 0 1", "give --sample-rate-hz"),
        ("track --every-s 0.1", "give --sample-rate-hz"),
        ("track --sample-rate-hz 80e3 --every-s 1e-6", "shorter than one sample"),
    ],
)
def test_an_empty_part_is_refused_with_what_the_file_covers(cli, bearing, options, cause):
    assert cause in " ".join(cli(f"{options} {RAW}", status=2).stderr.split())


def test_a_window_is_what_estimate_gives_and_drift_joins_the_windows():
    samples = heard(np.random.default_rng(0), line(5), 20, -5, 620)
    samples[:, 200:300] = 0
    with pytest.warns(pb.PriorbeamWarning, match="in 1 of 6 windows.*all zero"):
        rows = pb.track(LISTENER, None, samples, every_s=0.1, sample_rate_hz=1000).rows
    assert rows[1].targets == pb.estimate(LISTENER, None, samples[:, 100:200]).targets and not rows[2].targets
    drifting = LISTENER.replace(
        receiver={"elements": 5, "phase_error_deg": 0}, targets=[{"uniform": [-70, 70], "drift_deg": 0.05}]
    )
    rows = pb.track(drifting, None, samples[:, 300:], every_s=0.03, sample_rate_hz=1000).rows
    assert rows[-1].targets[0].std_deg < 0.5 * rows[0].targets[0].std_deg


def test_a_radar_is_tracked_in_whole_sequences():
    scenario = pb.example("one-target")
    design = pb.design(scenario, solver="orthogonal")
    echoes = [pb.Simulator(scenario, [x], seed=x, snapshots=20)(design) for x in (44, 47)]
    found = pb.track(scenario, design, np.concatenate(echoes, axis=2), every_s=2, sample_rate_hz=100)
    assert [row.time_s for row in found.rows] == [1, 3]
    assert [row.targets[0].mean_deg for row in found.rows] == pytest.approx([44, 47], abs=0.7)


def test_the_memory_of_a_track_does_not_grow_with_the_file(tmp_path):
    peaks = []
    for seconds in (1, 3):
        write_two_emitters(path := tmp_path / f"{seconds}.raw", line(5), 4e5, seconds)
        recording = pb.Recording(path, "complex64", "interleaved", band_hz=(4e4, 6e4), sample_rate_hz=4e5)
        tracemalloc.start()
        pb.track(LISTENER, None, recording, every_s=seconds / 40)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_a_strong_tone_just_outside_the_band_leaves_no_ghost(tmp_path):
    rng, tone = np.random.default_rng(0), 300 * np.exp(2j * np.pi * 0.099 * np.arange(100_000))
    np.save(tmp_path / "y.npy", steering(line(5), 40) * tone + gaussian(rng, 5, len(tone)))
    recording = pb.Recording(tmp_path / "y.npy", band_hz=(10e3, 15e3), sample_rate_hz=1e5)
    found = pb.estimate(LISTENER.replace(targets=[{"uniform": [-70, 70], "presence": 0.5}]), None, recording)
    assert found.targets[0].presence < 0.2 and not found.notes


@pytest.mark.parametrize("channels", [2, 5])
@pytest.mark.parametrize("snr_db", [10, 50])
def test_the_image_of_an_emitter_outside_a_band_is_no_emitter_within_it(tmp_path, channels, snr_db):
    rng, n = np.random.default_rng(3), np.arange(40_000)
    tone = 10 ** (snr_db / 20) * np.exp(-0.5j * np.pi * n) * (1 + np.tanh((n - 25_000) / 200)) / 2
    clean = np.outer(np.exp(1j * np.pi * np.arange(channels) * np.sin(0.6)), tone) + gaussian(
        rng, channels, len(n)
    )
    np.save(tmp_path / "y.npy", clean + 0.05 * np.exp(0.3j * np.arange(channels))[:, None] * clean.conj())
    targets = [{"uniform": [-70, 70], "count": [0, 1]}]
    scenario = pb.Scenario(angles="broadside", receiver={"elements": channels}, targets=targets)
    recording = pb.Recording(tmp_path / "y.npy", band_hz=(2e5, 3e5), sample_rate_hz=1e6)
    with pytest.warns(pb.PriorbeamWarning, match="I/Q image, 26 dB down"):
        assert pb.estimate(scenario, None, recording).targets[0].presence < 0.5
    with pytest.warns(pb.PriorbeamWarning, match="I/Q image"):
        assert all(
            row.targets[0].presence < 0.5 for row in pb.track(scenario, None, recording, every_s=0.02).rows
        )


def test_a_dc_offset_beside_a_band_does_not_hide_an_image(tmp_path):
    rng, n = np.random.default_rng(4), np.arange(30_000)
    clean = np.outer(np.exp(2j * np.arange(4)), 30 * np.exp(-0.1j * np.pi * n)) + gaussian(rng, 4, len(n))
    np.save(tmp_path / "y.npy", clean + 0.02 * clean.conj() + 30 * gaussian(rng, 4, 1))
    scenario = LISTENER.replace(receiver={"elements": 4}, targets=[{"uniform": [-70, 70], "count": [0, 1]}])
    posterior = pb.estimate(
        scenario, None, pb.Recording(tmp_path / "y.npy", band_hz=(1e3, 1e5), sample_rate_hz=1e6)
    )
    assert posterior.targets[0].presence < 0.5 and "I/Q image" in posterior.notes[0]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_one_bad_sample_costs_a_band_only_its_own_window(tmp_path, bad):
    rng = np.random.default_rng(5)
    samples = np.outer(np.ones(5), gaussian(rng, 30_000)) + gaussian(rng, 5, 30_000)
    samples[2, 15_000] = bad
    np.save(tmp_path / "y.npy", samples)
    recording = pb.Recording(tmp_path / "y.npy", band_hz=(1e5, 3e5), sample_rate_hz=1e6)
    with pytest.warns(pb.PriorbeamWarning, match="in 1 of 5 windows, first at 0.015 s"):
        rows = pb.track(LISTENER, None, recording, every_s=0.006).rows
    assert [len(row.targets) for row in rows] == [1, 1, 0, 1, 1]
