"""How a sequence is to be designed."""

from dataclasses import dataclass, replace

from priorbeam._errors import InputError, choice, whole
from priorbeam.model.scenario import Scenario
from priorbeam.synthesis.auto import EFFORTS
from priorbeam.synthesis.baselines import RECIPES
from priorbeam.synthesis.objectives import OBJECTIVES
from priorbeam.synthesis.paper import PAPER_SOLVERS, obstacle

SOLVERS = ("auto", *PAPER_SOLVERS, *RECIPES, "ignore-scatterers")


@dataclass(frozen=True)
class Settings:
    objective: str = "bcrlb"
    solver: str = "auto"
    momentum: bool = True
    max_iterations: int | None = None
    effort: str = "normal"

    def checked(self, scenario: Scenario) -> "Settings":
        objective = choice("objective", self.objective, OBJECTIVES)
        solver, effort = choice("solver", self.solver, SOLVERS), choice("effort", self.effort, EFFORTS)
        if not self.momentum and solver != "linear-transform":
            raise InputError("only the linear-transform solver has a momentum trial to switch off")
        if self.max_iterations is not None:
            whole("max_iterations", self.max_iterations, 1, 10**7)
            if solver not in PAPER_SOLVERS:
                raise InputError(f"max_iterations applies only to {', '.join(PAPER_SOLVERS)}")
        if effort != "normal" and solver not in ("auto", "ignore-scatterers"):
            raise InputError(f"effort applies only to the auto solver, not to {solver}")
        reason = obstacle(scenario, OBJECTIVES[objective], solver) if solver in PAPER_SOLVERS else None
        if solver in RECIPES and scenario.users:
            reason = "it follows a recipe, which cannot keep the users' requirements"
        if reason:
            raise InputError(f"{solver} does not apply: {reason}; use the auto solver")
        return replace(self, objective=objective, solver=solver, effort=effort)
