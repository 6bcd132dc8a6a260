"""Designs for communication users, against the semidefinite program."""

import warnings

import numpy as np
from cases import random_users, worst
from relaxation import relaxed_optimum, servable

import priorbeam as pb
from benchmarks.measure import geometric_mean, on_all_cores, save_figure, table, timed


def _case(seed):
    scenario = random_users(seed)
    try:
        found = pb.design(scenario, seed=seed)
    except pb.RequirementError:
        return not servable(scenario), np.nan, np.nan, np.nan
    with warnings.catch_warnings(record=True, action="always") as inaccurate:
        optimum = relaxed_optimum(scenario, "SCS", eps=1e-6, max_iters=4000)
    optimum = np.nan if inaccurate else optimum
    return servable(scenario), worst(found) / optimum, found.ceiling / optimum, found.gap


def random_cases(count=100):
    """Random users, some nearly collinear or nearly infeasible, against CVXPY's optimum"""
    agree, share, ceiling, gap = np.array(on_all_cores(_case, range(count)), float).T
    lowest = [f"{np.nanmin(each):.5f}" for each in (share, ceiling)]
    row = [
        count,
        int(np.isnan(gap).sum()),
        int(agree.sum()),
        int(np.isfinite(share).sum()),
        *lowest,
        100 * np.nanmax(gap),
    ]
    table(
        [
            "Cases",
            "Infeasible",
            "Agreed on that",
            "Solved by SCS",
            "Lowest design",
            "Lowest ceiling",
            "Largest gap (%)",
        ],
        [row],
    )


def users_speed():
    """Milliseconds to a proven design for users, and to CVXPY's optimum"""
    base = pb.example("users")
    cases = {
        "`users`": base,
        "per antenna": base.replace(transmitter=base.transmitter.replace(power="per-antenna")),
    }
    rows = []
    for name, scenario in cases.items():
        ours = np.median([timed(pb.design, scenario, seed=k)[0] for k in range(10)])
        theirs = [timed(relaxed_optimum, scenario, solver)[0] for solver in ("SCS", "CLARABEL")]
        rows.append([name, 1e3 * ours, *1e3 * np.array(theirs), min(theirs) / ours])
    table(
        ["Scenario", "priorbeam", "SCS", "Clarabel", "Ratio"],
        [*rows, ["Geometric mean", "", "", "", geometric_mean([r[-1] for r in rows])]],
    )


def known_angle():
    """What a design for a known angle loses on `users`: the RMSE over 5,000 trials"""
    scenario = pb.example("users")
    known = scenario.replace(targets=[scenario.targets[0].replace(uniform=(-7.6, -7.4))])
    designs = {
        "known angle": pb.design(known),
        "`bcrlb`": pb.design(scenario),
        "`rmse`": pb.design(scenario, "rmse"),
    }
    scores = {name: pb.evaluate(scenario, design, 5000).targets[0] for name, design in designs.items()}
    table(
        ["Design for", "√BCRLB (°)", "RMSE (°)"],
        [[name, x.bound_deg, x.rmse_deg] for name, x in scores.items()],
    )
    save_figure("tradeoff", pb.plots.tradeoff(pb.tradeoff(scenario)))
    save_figure("users", pb.plots.design(scenario, designs["`rmse`"]))
