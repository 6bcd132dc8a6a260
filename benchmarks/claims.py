"""Measurements of the paper's claims that its figures do not give as numbers."""

import dense
import numpy as np
from cases import REFERENCE, random_sequence
from scipy.stats import unitary_group

import priorbeam as pb
from benchmarks.measure import on_all_cores, table
from priorbeam.studies.reproduction.beams import papers_way

_SEEDS = range(5)


def _patterns(name, **changes):
    scenario = pb.example(name).replace(**changes)
    return [pb.plots.beampatterns(scenario, papers_way(scenario, k)) for k in _SEEDS]


def _within(patterns, *sectors):
    return np.any([(patterns.angles >= low) & (patterns.angles <= high) for low, high in sectors], axis=0)


def _decibels(ratio):
    return 10 * np.log10(ratio)


def _beam_rows():
    targets = (20, 60), (80, 120)
    for symbols in (1, 4, 10):
        runs = _patterns("two-targets", symbols=symbols)
        inside = _within(runs[0], *targets)
        total = np.array([run.transmit.sum(axis=0)[inside] for run in runs])
        lit = 100 * np.mean(total > total.max(axis=1, keepdims=True) / 10, axis=1)
        yield f"two-targets, N = {symbols}: % of the sectors within 10 dB of the brightest angle", lit
    yield (
        "two-targets: each beam's peak, % of 64",
        [100 * run.transmit.max(axis=1).mean() / 64 for run in runs],
    )
    for name, sectors, clutter in (
        ("two-targets", targets, [(135, 165)]),
        ("scatterer-inside", [(40, 80)], [(100, 120), (140, 160)]),
        ("scatterer-inside", [(40, 80)], [(59.99, 60.01)]),
        ("diffuse", [(40, 80)], [(0, 30), (90, 180)]),
    ):
        runs = _patterns(name)
        on, off = _within(runs[0], *sectors), _within(runs[0], *clutter)
        yield (
            f"{name}: Q at {clutter} over Q on the targets, dB",
            [_decibels(run.overall[off].mean() / run.overall[on].mean()) for run in runs],
        )
    runs = _patterns("analog")
    peaks = np.array([[r.angles[end.argmax(axis=1)] for end in (r.transmit, r.receive)] for r in runs])
    yield (
        "analog: angle between a symbol's transmit and receive peaks",
        np.abs(np.diff(peaks, axis=1)).ravel(),
    )
    sharpest = np.array([np.sort([r.transmit.max(axis=1), r.receive.max(axis=1)], axis=0) for r in runs])
    yield "analog: peak of each symbol's sharper beam, % of 64", 100 * sharpest[:, 1].ravel() / 64
    yield "analog: peak of each symbol's other beam, % of 64", 100 * sharpest[:, 0].ravel() / 64


def _covariance_rows():
    for name in ("one-target", "analog"):
        scenario, changes = pb.example(name), []
        model = dense.Model(scenario)
        for seed in _SEEDS:
            precoder, combiner = random_sequence(scenario, seed)
            turned = precoder @ unitary_group.rvs(scenario.symbols, random_state=seed)
            changes.append(
                abs(model.information(turned, combiner) / model.information(precoder, combiner) - 1)
            )
        yield f"{name}: relative change of the dense γ under X → XQ", np.ravel(changes)


def _algorithm_1(name):
    runs = [pb.design(pb.example(name), solver="linear-transform", seed=k, certify=False) for k in _SEEDS]
    return [100 * run.history[50] / REFERENCE[name][1] for run in runs], [
        r.status == "not-unique" for r in runs
    ]


def claims():
    """The paper's claims"""
    early, failed = zip(*on_all_cores(_algorithm_1, REFERENCE), strict=True)
    rows = [*_beam_rows(), *_covariance_rows()]
    two = pb.example("two-targets")
    scores = [pb.evaluate(two, papers_way(two, seed), 2000).targets for seed in range(3)]
    rows.append(
        (
            "two-targets: % of the best known",
            [100 * min(t.information for t in x) / REFERENCE["two-targets"][1] for x in scores],
        )
    )
    rows.append(("two-targets: RMSE of the worse target", [max(t.rmse_deg for t in x) for x in scores]))
    rows.append(("one-target: Algorithm 1 after 51 iterations, % of the best known", early[0]))
    table(["Measure", "Lowest", "Median", "Highest"], [[k, *np.percentile(v, [0, 50, 100])] for k, v in rows])
    print(f"\nThe uniqueness condition failed in {np.sum(failed)} of {np.size(failed)} runs of Algorithm 1.")
