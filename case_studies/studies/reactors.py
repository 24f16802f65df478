"""The relaxation that the three reactors of Almeida and Secchi share."""

from dataclasses import dataclass
from typing import Any

from pyomo.environ import (
    ConcreteModel,
    SolverFactory,
    TransformationFactory,
    check_optimal_termination,
)

from pyomo_models import ModelError


@dataclass(frozen=True)
class Relaxed:
    excesses: dict[tuple[str, str], float]  # by a limit's name and side; none if it holds
    gamma: float | None  # goal programming's objective

    def excess(self, name: str) -> float:
        """The larger of a variable's two sides."""
        return max(self.excesses.get((f"{name}[*]", side), 0.0) for side in ("lower", "upper"))


def relax(model: ConcreteModel, **options: Any) -> Relaxed:
    """Solve by the transformation, and leave the model with its own limits and that solution."""
    transformation = TransformationFactory("relaxation.goal_programming")
    transformation.apply_to(model, **options)
    results = SolverFactory("ipopt_embedded").solve(model)
    if not check_optimal_termination(results):
        raise ModelError(
            f"The relaxed problem was not solved: {results.solver.message}. Hard limits or the "
            "largest slacks may leave no room. Widen them, or run a scenario without relaxation."
        )
    is_goal = options.get("method") == "goal_programming"
    gamma = model.goal_programming.gamma.value if is_goal else None
    relaxed = Relaxed(transformation.violations(model), gamma)
    transformation.revert(model)
    return relaxed
