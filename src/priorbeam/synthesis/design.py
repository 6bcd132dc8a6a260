"""From a scenario to a sequence."""

import time
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from priorbeam._errors import InputError, RequirementError, choice, warn, whole
from priorbeam._types import Real
from priorbeam.metrics.information import bound_deg, information, prepare
from priorbeam.model.reduced import Belief, Reduced, threads_for, unpack
from priorbeam.model.scenario import Scenario
from priorbeam.optimize.coordinate import coordinate_ascent, snap
from priorbeam.optimize.result import Run, Status, standing
from priorbeam.optimize.spheres import project
from priorbeam.synthesis import auto, baselines, paper
from priorbeam.synthesis.paper import PAPER_SOLVERS
from priorbeam.synthesis.problem import OBJECTIVES, Problem
from priorbeam.synthesis.quantise import quantise
from priorbeam.synthesis.relaxation import prove
from priorbeam.synthesis.result import Design, TargetBound

REFERENCES = ("random", "orthogonal", "sweep", "ignore-scatterers")
SOLVERS = ("auto", *PAPER_SOLVERS, *REFERENCES)


class Knowledge(Protocol):
    """A posterior, as far as a design needs it."""

    def _belief_for(self, scenario: Scenario) -> Belief: ...


def belief_for(scenario: Scenario, prior: Knowledge | None) -> Belief:
    if prior is None:
        return Belief.initial(Reduced(scenario))
    if not hasattr(prior, "_belief_for"):
        raise InputError(f"prior must be a Posterior, not {type(prior).__name__}; see load_posterior")
    return prior._belief_for(scenario)


@dataclass(frozen=True)
class Settings:
    objective: str = "bcrlb"
    solver: str = "auto"
    momentum: bool = True
    max_iterations: int | None = None

    def checked(self) -> "Settings":
        objective, solver = (
            choice("objective", self.objective, OBJECTIVES),
            choice("solver", self.solver, SOLVERS),
        )
        if not self.momentum and solver != "linear-transform":
            raise InputError("only the linear-transform solver has a momentum trial to switch off")
        if self.max_iterations is not None:
            whole("max_iterations", self.max_iterations, 1, 10**7)
            if solver not in PAPER_SOLVERS:
                raise InputError(f"max_iterations applies only to {', '.join(PAPER_SOLVERS)}")
        return replace(self, objective=objective, solver=solver)


def design(
    scenario: Scenario,
    objective: str = "bcrlb",
    solver: str = "auto",
    seed: int = 0,
    certify: bool = True,
    *,
    prior: Knowledge | None = None,
    momentum: bool = True,
    max_iterations: int | None = None,
) -> Design:
    """Design the sequence that minimises the worst target's BCRLB, or its predicted error for `rmse`.

    `solver` is `auto`, one of the paper's (`linear-transform`, `coordinate-ascent`, `projected-gradient`)
    or a reference sequence (`random`, `orthogonal`, `sweep`, `ignore-scatterers`). `certify` proves the
    gap to the global optimum, which is possible for the BCRLB with a digital receiver. `prior` is a
    `Posterior` that stands in for the scenario's priors. `momentum` and `max_iterations` steer the
    paper's solvers.

    Raises `RequirementError` if no sequence was found that meets every `required_deg`.
    """
    started = time.perf_counter()
    settings = Settings(objective, solver, momentum, max_iterations).checked()
    seed = whole("seed", seed, 0, 2**63 - 1)
    with threads_for(scenario):
        problem = Problem.pose(belief_for(scenario, prior), settings.objective)
        return describe(
            problem, settings, solve(problem, settings, np.random.default_rng(seed)), seed, certify, started
        )


@dataclass(frozen=True)
class Solution:
    point: Real
    run: Run
    quantisation_loss: float | None = None


def solve(
    problem: Problem, settings: Settings, rng: np.random.Generator, previous: Real | None = None
) -> Solution:
    """`previous` is the last stage's sequence, from which `auto` makes one quick climb."""
    if settings.solver == "ignore-scatterers":
        return solve(problem.with_clutter(0.0), replace(settings, solver="auto"), rng, previous)
    if settings.solver in REFERENCES:
        recipes = {"orthogonal": baselines.orthogonal, "sweep": baselines.sweep}
        x = (
            recipes[settings.solver](problem)
            if settings.solver in recipes
            else baselines.random_phases(problem, rng)
        )
        x = project(problem.spheres, snap(x, problem.levels))
        return Solution(x, Run(x, np.zeros(0), Status.NOT_OPTIMISED))
    paper.check_applies(settings.solver, problem.objective, problem.scenario)

    if problem.objective == "rmse" and problem.goals > 1:
        rough = problem.climb(baselines.sweep(problem), 1e-2, 15).point if previous is None else previous
        problem = problem.balanced(rough)
    feasible = None
    if problem.required:
        feasible = _optimise(problem.margins(), settings, rng, None, enough=1e-3).point
        _check_requirements(problem, feasible)
    if previous is not None and settings.solver == "auto" and feasible is None:
        run = auto.resume(problem, rng, previous)
    else:
        run = _optimise(problem, settings, rng, feasible)
    if run.degenerate:
        warn(
            f"the uniqueness condition of Theorem 2 failed in {run.degenerate} of {len(run.history)} "
            "iterations, which took a shorter step that does not descend"
        )
    if settings.solver != "auto" or not problem.levels.any():
        return Solution(run.point, run)

    x = quantise(problem, run.point, rng, effort=1.0 if previous is None else 0.03)
    if standing(problem.values(x), problem.goals)[0] < 0:
        x = quantise(problem.margins(), auto.solve(problem.margins(), rng).point, rng)
        _check_requirements(problem, x)
        x = coordinate_ascent(problem.values, x, problem.levels, problem.goals, 1e-3, 20).point
    return Solution(x, run, max(0.0, float(-np.expm1(problem.values(x)[: problem.goals].min() - run.value))))


def _optimise(
    problem: Problem,
    settings: Settings,
    rng: np.random.Generator,
    feasible: Real | None,
    enough: float = np.inf,
) -> Run:
    if settings.solver == "auto":
        return auto.solve(problem, rng, feasible, enough)
    x = baselines.random_phases(problem, rng) if feasible is None else feasible
    if settings.solver == "linear-transform":
        return paper.linear_transform(problem, x, settings.momentum, settings.max_iterations, enough)
    method = paper.coordinate_ascent if settings.solver == "coordinate-ascent" else paper.projected_gradient
    return method(problem, x, settings.max_iterations)


def _check_requirements(problem: Problem, x: Real) -> None:
    scenario, margins = problem.scenario, problem.margins()
    best, wanted = {}, {}
    for m, bound, margin in zip(
        problem.required, bound_deg(information(margins.information, x)), margins.values(x), strict=True
    ):
        if margin < 0:
            best[scenario.names[m]], wanted[scenario.names[m]] = (
                float(bound),
                scenario.targets[m].required_deg,
            )
    if best:
        misses = [
            f"{name} needs {wanted[name]:g}°, and the best bound found is {best[name]:.4g}°" for name in best
        ]
        raise RequirementError(
            f"required_deg is out of reach: {'; '.join(misses)}; relax it or add symbols", best
        )


def describe(
    problem: Problem, settings: Settings, solution: Solution, seed: int, certify: bool, started: float
) -> Design:
    scenario, run = problem.scenario, solution.run
    plain = problem.objective == "bcrlb" and not problem.required
    values = information(problem.information if plain else prepare(problem.belief), solution.point)
    ceiling = gap = None
    provable = problem.objective == "bcrlb" and not scenario.analog
    if certify and provable and standing(problem.values(solution.point), problem.goals)[0] >= -1e-9:
        ceiling = prove(problem, solution.point)
        gap = float(1 - values[problem.aims].min() / ceiling)
    precoder, combiner = unpack(problem.belief.reduced.atoms, solution.point)
    history = run.history[np.isfinite(run.history)]
    return Design(
        precoder=precoder,
        combiner=combiner,
        scenario=scenario,
        targets=tuple(map(TargetBound, scenario.names, values.tolist(), bound_deg(values).tolist())),
        history=np.exp(history if problem.objective == "bcrlb" else -history / 2),
        status=run.status,
        gap=gap,
        ceiling=ceiling,
        quantisation_loss=solution.quantisation_loss,
        objective=settings.objective,
        solver=settings.solver,
        seed=seed,
        seconds=time.perf_counter() - started,
    )
