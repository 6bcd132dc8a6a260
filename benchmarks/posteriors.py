"""Whether posteriors are calibrated, and converge."""

import tempfile

import numpy as np

import priorbeam as pb
from benchmarks.measure import on_all_cores, table
from priorbeam.studies.reproduction.posteriors import TWO_TRUTHS


def _study(name, vary, trials, **options):
    with tempfile.TemporaryDirectory() as folder:
        return pb.study(pb.example(name), folder, vary, trials, **options)


def coverage():
    """Percentage of 1,000 trials in which the 95 % interval holds the truth"""
    rows = []
    for name in ("one-target", "analog", "two-gaussian"):
        curves = {}
        for row in _study(name, {"gains": ["independent", "tracked"]}, 1000, stages=4):
            curves.setdefault((row["gains"], row["target"]), []).append(100 * row["coverage"])
        rows += [[f"`{name}`", *key, *curve] for key, curve in curves.items()]
    table(["Scenario", "Gains", "Target", "Stage 1", "Stage 2", "Stage 3", "Stage 4"], rows)


def _example_row(case):
    name, truth = case
    scenario, errors = pb.example(name), np.empty((200, 3))
    first = pb.design(scenario, certify=False)
    for seed, row in enumerate(errors):
        sensor, radio = pb.Sensor(scenario), pb.Simulator(scenario, truth, seed=seed)
        for stage in range(3):
            design = sensor.next_design() if stage else first
            targets = sensor.update(radio(design), design).targets
            row[stage] = max(
                abs(target.mean_deg - angle) for target, angle in zip(targets, truth, strict=True)
            )
    return [f"`{name}`", *np.median(errors, axis=0), 100 * np.mean(errors[:, -1] < 1)]


def examples():
    """The paper's examples over 200 seeds: the median error of the worse target, in degrees"""
    cases = (("two-gaussian", TWO_TRUTHS), ("one-target", (45,)), ("analog", (45,)))
    table(["Scenario", "Stage 1", "Stage 2", "Stage 3", "Within 1° (%)"], on_all_cores(_example_row, cases))


def high_snr():
    """one-target at high SNR with gains of fixed modulus, from 4,000 trials"""
    rows = _study("one-target", {"snr_db": [10, 20, 30, 40, 50]}, 4000, fading="fixed-modulus")
    cells = [[r["snr_db"], r["rmse_deg"], r["rmse_deg"] / r["bound_deg"], 100 * r["coverage"]] for r in rows]
    table(["SNR (dB)", "RMSE (°)", "Over √BCRLB", "Coverage (%)"], cells)
