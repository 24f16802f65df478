"""The objective and the constraints of a control problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Constraint
from pyomo.core.expr import RelationalExpression, identify_variables

from pyomo_models.hybrid.declaration import Declaration, number
from pyomo_models.support.errors import ModelError

OBJECTIVE = "objective"


@dataclass(frozen=True, eq=False)
class Goals:
    """Expressions of the values at the final time, of integrals and of final rates."""

    objective: Any
    sense: int
    relations: dict[str, Any]
    bodies: dict[str, Any]  # the objective first
    bounds: list[tuple[Any, Any]]
    integrals: list[tuple[Any, Any]]  # those in use: each stand-in, and its integrand

    @classmethod
    def of(cls, process: Declaration, minimize: Any, maximize: Any, constraints: Any) -> "Goals":
        if minimize is not None and maximize is not None:
            raise ModelError("Give either minimize or maximize, not both.")
        objective = next((each for each in (minimize, maximize) if each is not None), 0.0)
        if isinstance(objective, RelationalExpression):
            raise ModelError(f"The objective '{objective}' is a relation. Put it in constraints.")
        if not isinstance(constraints, Mapping) or OBJECTIVE in constraints:
            raise ModelError(
                f"constraints must be a dict of relations by any name but '{OBJECTIVE}', as in "
                "{'arrive': model.level == 1}."
            )
        for name in constraints.keys() & process.states.keys():
            raise ModelError(f"The constraint '{name}' has the name of a state. Give it another.")
        bodies, bounds = {OBJECTIVE: objective}, []
        for name, relation in constraints.items():
            lower, bodies[str(name)], upper = _bounded(name, relation)
            bounds.append((lower, upper))
        used = {
            id(variable)
            for body in bodies.values()
            if hasattr(body, "is_expression_type")
            for variable in identify_variables(body)
        }
        return cls(
            objective,
            1 if maximize is None else -1,
            {str(name): relation for name, relation in constraints.items()},
            bodies,
            bounds,
            [pair for pair in process.integrands if id(pair[0]) in used],
        )

    def ranges(self) -> list[tuple[float, float]]:
        """The constraints' bounds, with the data as they are now."""
        return [
            (
                -np.inf if lower is None else number(lower, f"The lower bound of '{name}'"),
                np.inf if upper is None else number(upper, f"The upper bound of '{name}'"),
            )
            for name, (lower, upper) in zip(self.relations, self.bounds, strict=True)
        ]


def _bounded(name: str, relation: Any) -> tuple[Any, Any, Any]:
    if not isinstance(relation, RelationalExpression):
        raise ModelError(
            f"The constraint '{name}' must be a relation on variables, such as model.level == 1. "
            f"It is '{relation}'."
        )
    try:
        trial = Constraint(expr=relation)
        trial.construct()
        return trial.to_bounded_expression()
    except ValueError:
        raise ModelError(
            f"The constraint '{name}' must use <=, >= or ==, and a range needs constant ends."
        ) from None
