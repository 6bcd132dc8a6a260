"""The peak memory of whole commands, as their files grow tenfold."""

import tempfile
from pathlib import Path

from benchmarks.measure import run_command, table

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
            peaks[command].append(run_command(f"{command} {scenario} {more} {layout}", folder))
    cells = [
        f"refused in {seconds:.1f} s" if status else f"{short:.0f} → {long:.0f} MB, {long / short:.2f}×"
        for (_, short, _, _), (status, long, seconds, _) in peaks.values()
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
