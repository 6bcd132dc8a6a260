"""What one evaluation and one adaptive stage cost."""

from functools import partial
from unittest.mock import patch

import numpy as np
from cases import resized
from scipy.linalg import blas, lapack

import priorbeam as pb
from benchmarks.measure import TIMED, medians, table, timed
from priorbeam._engine import fastest, interpreted
from priorbeam._threads import blas_threads
from priorbeam.model.belief import Belief
from priorbeam.model.reduced import Reduced
from priorbeam.optimize.spheres import random_point
from priorbeam.synthesis import auto
from priorbeam.synthesis import problem as problems
from priorbeam.synthesis.problem import Problem


def _bare_calls(problem):
    """The products and the one Cholesky solve of an evaluation, on ready operands."""
    data, rng = problem.information, np.random.default_rng(0)
    (t, r), k, e, n = (
        data.atoms.transmit.shape,
        data.clutter.shape[1],
        data.columns[-1],
        problem.scenario.symbols,
    )
    shapes = [(n, t, r), (r, n, r), (k, r, r), (k, r, k), (k, r, e), (r, k, e), (e, r, r)]
    for width in np.diff(data.columns):
        shapes += [(r, width, r), (n, r, r), (n, r, t)]

    def matrix(*shape):
        return np.asfortranarray(rng.random(shape) + 1j * rng.random(shape))

    calls = [partial(blas.zgemm, 1.0, matrix(a, b), matrix(b, c)) for a, b, c in shapes]
    calls.append(partial(lapack.zposv, matrix(k, k) + 2 * k * np.eye(k) - 1j * np.eye(k), matrix(k, e)))
    return lambda: [call() for _ in range(20) for call in calls]


def _costs(scenario):
    problem = Problem.pose(Belief.initial(Reduced(scenario)), "bcrlb")
    x = random_point(problem.spheres, np.random.default_rng(0))
    climb = partial(problem.climb, x, 0.0, 20)
    functions = [_bare_calls(problem), lambda: [problem(x) for _ in range(20)], interpreted()(climb), climb]
    with blas_threads():
        bare, *others = medians(functions, 15) / 20
    return 1e6 * bare, *np.array(others) / bare


def floor():
    """One evaluation against the BLAS and LAPACK calls that it needs"""
    cases = {f"`{name}`": pb.example(name) for name in ("one-target", "two-targets")}
    cases["`two-targets`, 64 × 64"] = resized("two-targets", 64, 64)
    header = ["Bare calls (µs)", "NumPy evaluation", "NumPy iteration", "Iteration as shipped"]
    table(["Scenario", *header], [[name, *_costs(scenario)] for name, scenario in cases.items()])


def _run(gains, objective, seed):
    scenario = pb.example("one-target")
    cold = timed(pb.design, scenario, objective, seed=seed, certify=False)[0]
    sensor = pb.Sensor(scenario, gains, objective=objective)
    radio, stages = pb.Simulator(scenario, seed=seed, hold=gains == "tracked"), []
    for _ in range(4):
        echoes = radio(sensor.next_design())
        stages.append((timed(sensor.update, echoes)[0], timed(sensor.next_design)[0]))
    return cold, *np.mean(stages, axis=0)


def stage():
    """A Sensor stage on one-target, against a cold design"""
    rows = []
    for gains, objective in (("independent", "bcrlb"), ("tracked", "bcrlb"), ("independent", "rmse")):
        cold, update, redesign = 1e3 * np.median([_run(gains, objective, k) for k in range(60)], axis=0)
        rows.append([gains, objective, cold, update, redesign, (update + redesign) / cold])
    table(["Gains", "Objective", "Cold design (ms)", "Update (ms)", "Redesign (ms)", "Stage / cold"], rows)


def _profile_row(name):
    scenarios, log = [pb.example(name) for _ in range(200)], {"set-up": [], "climb": [], "rounded": []}

    def watching(owner, attribute, key):
        function = getattr(owner, attribute)

        def watched(*arguments):
            log[key].append(timed(function, *arguments))
            return log[key][-1][1]

        return patch.object(owner, attribute, watched)

    def compiled_climb(kernel, rank):
        def climb(*arguments):
            log["climb"].append(timed(fastest(kernel, rank), *arguments))
            return log["climb"][-1][1]

        return climb

    with (
        watching(Reduced, "__init__", "set-up"),
        watching(problems, "prepare", "set-up"),
        watching(auto, "rounded", "rounded"),
        patch.object(problems, "fastest", compiled_climb),
    ):
        total = sum(pb.design(s, seed=k, certify=False).seconds for k, s in enumerate(scenarios))
    shares = [100 * sum(seconds for seconds, _ in calls) / total for calls in log.values()]
    iterations = sum(len(found[1]) for _, found in log["climb"])
    return [f"`{name}`", len(log["rounded"]) / 200, round(iterations / 200), *shares, 100 - sum(shares)]


def profile():
    """Where a design's time goes, over 200 seeds"""
    header = ["Scenario", "Starts", "Iterations", "Set-up (%)", "Climbs (%)", "Rounding (%)", "Other (%)"]
    table(header, map(_profile_row, TIMED))
