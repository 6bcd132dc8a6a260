"""Listening arrays, against a beam scan and the MUSIC of pyroomacoustics."""

import json
import os
import tempfile
from pathlib import Path

import numpy as np
from pyroomacoustics.doa import MUSIC
from scipy.signal import find_peaks

import priorbeam as pb
from benchmarks.measure import on_all_cores, table
from benchmarks.scale import command
from priorbeam.files.scenarios import example_text

_GRID = np.linspace(30, 150, 2401)


def _music(echoes):
    """At 1 Hz and 1 m/s, positions are in wavelengths."""
    positions = np.array([np.arange(len(echoes)) / 2, np.zeros(len(echoes))])
    finder = MUSIC(positions, fs=4, nfft=4, c=1.0, num_src=2, azimuth=np.radians(_GRID))
    finder.locate_sources(np.repeat(echoes[:, None], 3, axis=1), freq_bins=[1])
    return np.resize(np.degrees(finder.azimuth_recon), 2)


def _scan(scenario, echoes):
    power = np.sum(np.abs(scenario.manifolds[1].response(_GRID).conj().T @ echoes) ** 2, axis=1)
    peaks = find_peaks(power)[0]
    return np.resize(_GRID[peaks[np.argsort(-power[peaks])[:2]]], 2)


def _errors(case):
    apart, snr_db = case
    scenario = pb.Scenario(
        angles="endfire",
        symbols=100,
        receiver={"elements": 8},
        targets=[{"uniform": [30, 150], "snr_db": snr_db}] * 2,
    )
    perfect, errors = scenario.replace(receiver={"elements": 8, "phase_error_deg": 0}), []
    for seed, first in enumerate(np.random.default_rng(0).uniform(60, 95, 40)):
        echoes = pb.Simulator(perfect, [first, first + apart], seed=seed)()
        ours = [target.mean_deg for target in pb.estimate(scenario, None, echoes).targets]
        errors.append(np.sort([ours, _music(echoes), _scan(scenario, echoes)]) - [first, first + apart])
    return [apart, snr_db, *np.sqrt(np.mean(np.square(errors), axis=(0, 2)))]


def emitters():
    """The RMSE in degrees for two emitters, 8 antennas and 100 snapshots, over 40 trials"""
    cases = [(apart, snr_db) for apart in (25, 6) for snr_db in (-10, 0, 10, 20)]
    table(["Apart (°)", "SNR (dB)", "priorbeam", "MUSIC", "Beam scan"], on_all_cores(_errors, cases))


def captures():
    """Outdoor captures by USRPs, if PRIORBEAM_DATA has them"""
    if "PRIORBEAM_DATA" not in os.environ:
        return
    data, found = np.load(Path(os.environ["PRIORBEAM_DATA"], "usrp", "captures.npz")), []
    receiver, target = {"positions_m": [0, 0.15, 0.3, 0.45]}, {"uniform": [-80, 80], "snr_db": 36}
    scenario = pb.Scenario(angles="broadside", carrier_hz=916e6, receiver=receiver, targets=[target])
    for echoes, truth in zip(data["snapshots"], data["truth_deg"], strict=True):
        (own,) = pb.estimate(scenario, None, echoes).targets
        found.append([own.mean_deg, *own.interval_deg] - truth)
    error, low, high = np.array(found).T
    row = [np.sqrt(np.mean(error**2)), 100 * np.mean(low * high < 0), np.median(high - low)]
    table(["RMSE (°)", "Coverage (%)", "Median width (°)"], [row])


def recording():
    """A raw recording of five channels, as a whole command"""
    radio, rows = pb.Simulator(pb.example("listening"), [-30, None], snapshots=250_000), []
    with tempfile.TemporaryDirectory() as folder, Path(folder, "iq.raw").open("wb") as file:
        for megabytes in (100, 1000):
            while file.tell() < megabytes * 10**6:
                radio().T.astype(np.complex64).tofile(file)
            line = f"estimate s.toml {file.name} --sample-type complex64 --layout interleaved"
            seconds, peak, fields = command(line, example_text("listening"))
            rows.append([megabytes, seconds, peak, json.dumps(fields["targets"][0]["interval_deg"])])
    table(["Recording (MB)", "Seconds", "Peak MB", "Interval"], rows)
