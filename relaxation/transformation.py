"""The Pyomo transformation `relaxation.goal_programming`."""

import logging
import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.core import Block, Transformation, TransformationFactory
from pyomo.opt import check_optimal_termination

from pyomo_models.dynamics.discretisation.checkpoint import unchanged_on_error
from pyomo_models.dynamics.scaling import estimate_scales
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import System
from pyomo_models.solver.backends import default_solver, pyomo_solver
from pyomo_models.solver.calling import call, require_working
from pyomo_models.solver.problem import Status
from pyomo_models.support.errors import ModelError, unknown_name
from relaxation import goals
from relaxation.limits import Limits
from relaxation.preferences import Preferences
from relaxation.slacks import inject_slacks, remove_slacks

BLOCK_NAME = "goal_programming"


@dataclass(frozen=True)
class _Options(Preferences):
    method: str = "lexicographic"
    measure: str = "sum"
    slacks: str = "point"
    utopia: float | None = None
    w0: float = 1.0
    solver: Any = None
    time: Any = None

    def __post_init__(self) -> None:
        for name, choices in (
            ("method", ("lexicographic", "goal_programming")),
            ("measure", goals.MEASURES),
            ("slacks", ("point", "element", "constant")),
        ):
            if getattr(self, name) not in choices:
                raise unknown_name(f"choice of {name}", str(getattr(self, name)), choices)
        if not isinstance(self.w0, Real) or not 0 < self.w0 <= 1:
            raise ModelError(f"w0 must be above 0 and at most 1, not {self.w0!r}.")
        if self.utopia is not None and not (
            isinstance(self.utopia, Real) and math.isfinite(self.utopia)
        ):
            raise ModelError(f"utopia must be a finite number, not {self.utopia!r}.")
        if self.method == "goal_programming" and self.priority:
            raise ModelError("Priorities need method='lexicographic'; goal programming uses sigma.")
        if self.method == "lexicographic" and self.utopia is not None:
            raise ModelError("utopia belongs to method='goal_programming'. Add that, or drop it.")


@TransformationFactory.register(
    "relaxation.goal_programming", doc="Let a model's limits give way as little as they must."
)
class GoalProgramming(Transformation):
    """Gives every soft limit of a discretised model a slack. One solve then gives the plan.

    The lexicographic method solves for the least violation while it is applied, and leaves the
    model with its own objective and that violation as a cap. Apply it anew when data change.
    """

    def _apply_to(self, model: Any, **settings: Any) -> None:
        known = [each.name for each in fields(_Options)]
        for name in settings.keys() - known:
            raise unknown_name("option", name, known)
        options = _Options(**settings)
        if isinstance(model, Block) and model.component(BLOCK_NAME) is not None:
            raise ModelError(f"The model has a block '{BLOCK_NAME}' already. Revert it first.")
        system = System(model, options.time)
        structure = Structure(system)
        limits = Limits(structure)
        options.apply_to(limits)
        objective = system.objective_component
        if (
            options.method == "goal_programming"
            and objective is not None
            and options.utopia is None
        ):
            raise ModelError(
                "Goal programming needs utopia=, an objective value too good to reach."
            )
        solver = pyomo_solver(options.solver or default_solver(system.calls))
        horizon = float(np.ptp(system.times)) if system.mesh else 1.0
        with unchanged_on_error(model):
            block = Block(concrete=True)
            model.add_component(BLOCK_NAME, block)
            slacks = inject_slacks(
                block, limits, limits.magnitudes(estimate_scales(structure)), options.slacks
            )
            goals.prepare(block)
            if objective is not None:
                objective.deactivate()
                block.switched_off.append(objective)
            if options.method == "goal_programming":
                goals.add_goal_programme(
                    block, slacks, horizon, objective, options.utopia, options.w0
                )
                return
            goals.settle_levels(
                block, slacks, horizon, options.measure, lambda: _solve(solver, model)
            )
            if objective is not None:
                block.del_component(block.objective)
                objective.activate()
            elif all(slack.variable.fixed for slack in slacks):
                block.del_component(block.objective)

    def revert(self, model: Any) -> None:
        """Put the model's limits and objective back. Variables keep their latest values."""
        block = _block_of(model)
        remove_slacks(block)
        model.del_component(block)

    def violations(self, model: Any) -> dict[tuple[str, str], float]:
        """By how much each limit is exceeded at the model's values, by `(name, side)`."""
        block = _block_of(model)
        peaks: dict[tuple[str, str], float] = {}
        for (name, side, _), row in block.relaxed.items():
            excess = row.expr.args[0]()
            if excess > 1e-7:
                peaks[name, side] = max(
                    peaks.get((name, side), 0.0), excess * block.sigma[name, side]
                )
        return peaks


def _block_of(model: Any) -> Any:
    block = model.component(BLOCK_NAME)
    if not hasattr(block, "switched_off"):
        raise ModelError("This model is not relaxed. Call apply_to(model) first.")
    return block


def _solve(solver: Any, model: Any) -> str:
    """Empty on success, else why the solver stopped."""
    status, results = call(solver, model, {}, tee=False)
    if status is Status.FAILED:
        require_working(solver, {})
    if results is None or not check_optimal_termination(results):
        return status.value if results is None else str(results.solver.termination_condition)
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        model.solutions.load_from(results)
    return ""
