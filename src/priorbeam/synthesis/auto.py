"""The default solver: quasi-Newton climbs from as many starts as the problem turns out to need.

A digital design starts from the rounded relaxation, and is finished at once if it meets the relaxed
value. Otherwise symbols are exchanged while that helps, and starts are added until enough of them agree,
or the budget of work is spent.
"""

from dataclasses import replace

import numpy as np

from priorbeam._types import Real
from priorbeam.optimize.result import Run, Status
from priorbeam.optimize.spheres import project, random_point
from priorbeam.synthesis.baselines import sweep
from priorbeam.synthesis.exchange import exchanged
from priorbeam.synthesis.problem import Problem
from priorbeam.synthesis.relaxation import ceiling_from, relax, resumed, rounded

_WORK = {"bcrlb": 16_000, "margin": 16_000, "rmse": 3_500}
_MOST_STARTS = 160
_MOST_GUIDED_STARTS = 20
_FINE, _COARSE = 3e-5, 6e-4
_MET, _CLOSE = 7e-4, 0.0099
"""Gaps to the relaxation at which a search is over, and at which it needs no extra effort."""


class _Search:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self.budget = _WORK[problem.objective] / problem.cost
        self.limit = int(np.clip(self.budget / 2, 600, 4000))
        self.spent = 0
        self.values: list[float] = []
        """Where each fresh start ended."""
        self.relaxed: Run | None = None
        self.best: Run | None = None
        scenario = problem.scenario
        # A null on a strong scatterer is a narrow curved valley, in which a climb only seems to stall.
        # Its walls also fence the optima off from each other.
        stiffness = min(max([1.0] + [scatterer.power / 10 for scatterer in scenario.scatterers]), 20.0)
        self.confirmations = 3 + int(2 * np.log(stiffness))
        if problem.objective == "rmse":
            self.fine, self.coarse, self.alike, rough = 3e-4, 3e-3, 1e-2, 3e-3
        else:
            self.fine, self.coarse, rough = _FINE / stiffness, _COARSE / stiffness, _COARSE / stiffness**1.5
            self.alike = 2e-3 if scenario.analog else 6e-4
        if not scenario.analog:
            self.relaxed = relax(problem, rng, rough, self.limit // 4)

    def climb(self, problem: Problem, x: Real, tolerance: float, limit: int) -> Run:
        run = problem.climb(x, tolerance, limit)
        self.spent += len(run.history)
        return run

    def polish(self, x: Real, earlier: Run) -> Run:
        """A fine climb from x, whose history goes on from that of the `earlier` run."""
        run = self.climb(self.problem, x, self.fine, self.limit)
        return replace(run, history=np.concatenate([earlier.history, run.history]))

    def attempt(self, x: Real) -> float:
        """Climb from x. A run that merely confirms the best, or settles well behind it, is not polished."""
        run = self.climb(self.problem, x, self.fine if self.best is None else self.coarse, self.limit)
        if self.best is not None and (lead := run.value - self.best.value) > -0.01:
            if -self.alike < lead <= self.fine:
                return run.value
            run = self.polish(run.point, run)
        if self.best is None or run.value > self.best.value:
            self.best = run
        return run.value

    def check_relaxation(self) -> None:
        """A relaxation can stall at a saddle, and then flatters a design. Its ceiling cannot."""
        assert self.relaxed is not None and self.best is not None
        if np.log(ceiling_from(self.problem, self.relaxed)) - self.best.value > 1e-3:
            self.relaxed = resumed(
                self.problem, self.relaxed.point, self.rng, self.fine / 10, self.limit // 2
            )

    def exchange(self) -> None:
        """Exchange symbols until that fails several times running. Small arrays gain more by fresh starts."""
        assert self.best is not None
        scenario, first, current, misses = self.problem.scenario, self.best, self.best, 0
        size = min(scenario.manifolds[0].size, scenario.symbols)
        while (
            size >= 12 and misses < size // 3 and self.spent < self.budget * (1 if self.gap < _CLOSE else 3)
        ):
            run = self.climb(self.problem, exchanged(self.problem, current, self.rng), 3 * self.fine, 30)
            misses = 0 if run.value > self.best.value + self.fine else misses + 1
            current = run if run.value > self.best.value - 3e-4 else current
            self.best = run if run.value > self.best.value else self.best
        if self.best is not first:
            self.best = self.polish(self.best.point, first)

    @property
    def gap(self) -> float:
        return np.inf if self.relaxed is None or self.best is None else self.relaxed.value - self.best.value

    @property
    def guided(self) -> bool:
        """Whether sequences can follow the relaxation closely, so that no other kind of start is needed."""
        scenario = self.problem.scenario
        return self.gap < _CLOSE and scenario.symbols >= scenario.manifolds[0].size

    def fresh_start(self) -> Real:
        problem, number = self.problem, len(self.values)
        if self.relaxed is not None and (self.guided or number < 3 or number % 2 == 0):
            return rounded(problem, self.relaxed.point, self.rng)
        x = random_point(problem.spheres, self.rng)
        if self.relaxed is None and number == 0 and problem.objective == "rmse":
            return project(problem.spheres, sweep(problem) + 0.1 * x)
        if problem.scenario.scatterers and number % 4 in (1, 2):
            for amplitude in (0.02, 0.1, 0.3):  # the clutter rises gradually, before its walls can trap x
                x = self.climb(problem.with_clutter(amplitude), x, _COARSE, 60).point
        return x

    def kicked_start(self) -> Real:
        """The best sequence with a symbol or two drawn anew, or with all of it shaken."""
        assert self.best is not None
        problem, rng = self.problem, self.rng
        noise = random_point(problem.spheres, rng)
        if problem.scenario.symbols < 3 or rng.random() < 0.25:
            return project(problem.spheres, self.best.point + rng.uniform(0.4, 0.95) * noise)
        chosen = np.isin(problem.symbol_of, rng.integers(problem.scenario.symbols, size=rng.integers(1, 3)))
        return np.where(np.repeat(chosen, 2), noise, self.best.point)

    def convinced(self) -> bool:
        """Every start that ends elsewhere shows that there are local optima, and asks for more evidence."""
        assert self.best is not None
        agreeing = sum(value >= self.best.value - self.alike for value in self.values)
        elsewhere = len(self.values) - agreeing
        if self.problem.objective == "rmse":
            return agreeing >= (4 if self.relaxed is None else 2) + 3 * elsewhere
        if self.relaxed is None:
            return agreeing >= 8 + 3 * elsewhere
        if self.gap < _MET:
            return agreeing >= (1 if self.relaxed.status == Status.CONVERGED else 3)
        if self.guided:
            return (
                agreeing >= self.confirmations + min(elsewhere, 2) or len(self.values) >= _MOST_GUIDED_STARTS
            )
        return agreeing >= 12 + 3 * elsewhere


def solve(
    problem: Problem, rng: np.random.Generator, feasible: Real | None = None, enough: float = np.inf
) -> Run:
    """Search from scratch. `feasible` meets the requirements, and the search ends on reaching `enough`."""
    search = _Search(problem, rng)
    if feasible is not None:
        search.attempt(feasible)
    # With amplitude control, a climb from the rounded relaxation carries on the relaxation itself.
    controls = problem.scenario.transmitter.control, problem.scenario.receiver.control
    unchecked = phases_alone = problem.objective == "bcrlb" and controls == ("phase-only", "digital")
    for number in range(_MOST_STARTS):
        if number % 3 and (search.spent > 0.4 * search.budget or number > _MOST_STARTS // 2):
            search.attempt(search.kicked_start())
        else:
            search.values.append(search.attempt(search.fresh_start()))
        if unchecked and search.gap < _MET:
            search.check_relaxation()
            unchecked = False
        if number == 0 and phases_alone and search.gap >= _MET:
            search.exchange()
        assert search.best is not None
        if search.convinced() or search.spent > search.budget or search.best.value >= enough:
            break
    assert search.best is not None
    return search.best


def resume(problem: Problem, rng: np.random.Generator, previous: Real) -> Run:
    """Redesign between stages: one climb from the last sequence, shaken so that its symbols can part."""
    shaken = project(problem.spheres, previous + 0.3 * random_point(problem.spheres, rng))
    return problem.climb(shaken, 1e-3 if problem.objective == "bcrlb" else 5e-3, 300)
