"""The peak memory of whole commands, as their files grow tenfold."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import table, timed

RADAR = """
angles = "broadside"
carrier_hz = 77e9
symbols = {symbols}
symbol_period_s = 67e-6
waveform = {{ kind = "fmcw", samples = {samples}, sample_rate_hz = 5e6, slope_hz_per_s = 60e12 }}
transmitter = {{ positions = [0, 2, 4], control = "phase-amplitude", turns = [1, 2, 3] }}
receiver = {{ elements = 4 }}
target = [{{ uniform = [-50, 50], range_m = [1, 10], snr_db = 0 }}]
"""
CARD = "--layout dca1000-2lane"
CASES = [
    # scenario, file, its layout, snapshots in the shorter file
    ("large.toml", "y.bin", CARD, 1),
    ("large.toml", "y.bin", CARD, 20),
    ("large.toml", "y.npy", "", 4),
    ("large.toml", "y.npz", "", 4),
    ("large.toml", "y.h5", "", 4),
    ("small.toml", "y.bin", CARD, 4),
    ("small.toml", "y.bin", CARD, 1000),
    ("narrowband.toml", "y.npy", "", 200),
    ("listening", "y.sigmf-meta", "", 10_000),
    ("listening", "y.sigmf-meta", "", 1_000_000),
]


LAUNCHER = """
import os, subprocess, sys
process = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
_, status, usage = os.wait4(process.pid, 0)
print(os.waitstatus_to_exitcode(status), usage.ru_maxrss)
"""
"""A child's peak counts its parent's memory too, so each command is started by this small process."""


def _peak(command, folder):
    """The exit status, the peak resident memory in MB, and the seconds."""
    arguments = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "priorbeam", *command.split()]
    seconds, output = timed(subprocess.check_output, arguments, cwd=folder)
    status, peak = map(int, output.split())
    return status, peak / (1e6 if sys.platform == "darwin" else 1e3), seconds


def _row(scenario, file, layout, snapshots, folder):
    truth = "20 nan" if scenario == "listening" else "20"
    peaks = {"simulate": [], "estimate": [], "calibrate": []}
    for count in (snapshots, 10 * snapshots):
        options = {
            "simulate": f"--truth {truth} --fading fixed-modulus --snapshots {count} -o {file}",
            "estimate": f"{file} --noise-power auto",
            "calibrate": f"{file} --truth 20 -o gains.csv",
        }
        for command, more in options.items():
            peaks[command].append(_peak(f"{command} {scenario} {more} {layout}", folder))
    cells = [
        f"refused in {seconds:.1f} s" if status else f"{short:.0f} → {long:.0f} MB, {long / short:.2f}×"
        for (_, short, _), (status, long, seconds) in peaks.values()
    ]
    return [scenario.removesuffix(".toml"), file, f"{snapshots:,}", *cells]


def memory():
    """Peak memory for ten times the snapshots, of a radar with and without a waveform and of a listener."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "large.toml").write_text(RADAR.format(symbols=192, samples=256))
        Path(folder, "small.toml").write_text(RADAR.format(symbols=12, samples=64))
        lines = RADAR.format(symbols=384, samples=2).replace(" range_m = [1, 10],", "").splitlines()
        Path(folder, "narrowband.toml").write_text(
            "\n".join(x for x in lines if not x.startswith("waveform"))
        )
        header = ["Scenario", "File", "Snapshots", "simulate", "estimate", "calibrate"]
        table(header, (_row(*case, folder) for case in CASES))
