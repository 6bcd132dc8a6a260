"""Large arrays, large scenarios and long studies. Whole commands are measured on Linux or macOS."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import priorbeam as pb
from benchmarks.measure import TIMED, geometric_mean, medians, run_command, table
from benchmarks.peers import dense_seconds
from priorbeam.files.scenarios import example_names, example_text


def command(line, scenario=""):
    """Seconds, peak megabytes and the JSON of one command, run in an empty folder."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "s.toml").write_text(scenario)
        caches = {"MPLCONFIGDIR": folder, "NUMBA_CACHE_DIR": folder} if "--plot" in line else {}
        status, peak, seconds, fields = run_command(line, folder, caches)
    if status:
        raise RuntimeError(fields["error"])
    return seconds, peak, fields


def massive():
    """two-targets on large arrays, as a whole command with its proof"""
    unit = geometric_mean([np.median([dense_seconds(name, k) for k in range(3)]) for name in TIMED])
    rows = []
    for elements, symbols in ((64, 64), (256, 64), (256, 256)):
        text = example_text("two-targets").replace("elements = 8", f"elements = {elements}")
        seconds, peak, fields = command("design s.toml", text.replace("symbols = 10", f"symbols = {symbols}"))
        rows.append([f"{elements} × {elements}", symbols, seconds, seconds / unit, peak, 100 * fields["gap"]])
    table(["Antennas", "Symbols", "Seconds", "Dense 8 × 8 runs", "Peak MB", "Gap (%)"], rows)


def growth():
    """Time for ten times the usual size"""
    base = pb.example("two-targets")

    def sectors(low, high, count):
        edges = np.linspace(low, high, count + 1)
        return list(zip(edges, edges[1:], strict=False))

    def seeds(scenario):
        return [pb.design(scenario, seed=seed, certify=False) for seed in range(5)]

    def scatterers(count):
        return base.replace(scatterers=[pb.Scatterer(uniform=s, inr_db=10) for s in sectors(130, 170, count)])

    def targets(count):
        return base.replace(targets=[pb.Target(uniform=s, snr_db=-10) for s in sectors(20, 120, count)])

    pairs = {
        "10 to 100 symbols": (base, base.replace(symbols=100)),
        "2 to 20 targets": (targets(2), targets(20)),
        "3 to 30 scatterers": (scatterers(3), scatterers(30)),
    }
    times = {name: 200 * medians([partial(seeds, s) for s in pair], 3) for name, pair in pairs.items()}
    table(["Change", "Before (ms)", "After (ms)", "Ratio"], [[k, a, b, b / a] for k, (a, b) in times.items()])


def cores():
    """A three-stage study of one-target, as a whole command"""
    runs = {
        (trials, jobs): command(f"study one-target --stages 3 --trials {trials} --jobs {jobs} -o out")[:2]
        for trials, jobs in ((1000, 1), (10_000, 1), (10_000, 2))
    }
    table(["Trials", "Workers", "Seconds", "Peak MB"], [[*key, *value] for key, value in runs.items()])


def commands():
    """Each bundled scenario's design, as a whole command after a warm-up"""
    seconds = medians([partial(command, f"design {name}") for name in example_names()], 5)
    unit = seconds[list(example_names()).index("one-target")]
    table(
        ["Scenario", "Seconds", "Ratio"],
        [[n, s, s / unit] for n, s in zip(example_names(), seconds, strict=True)],
    )


def first_run():
    """A first design, with Numba's and Matplotlib's caches empty"""
    line = "design two-targets -o d.npz --plot d.png"
    table(["Command", "Seconds"], [[f"`{line}`", command(line)[0]]])
