"""The Pyomo transformation `relaxation.goal_programming`."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from pyomo.core import Block, Objective, Transformation, TransformationFactory, value

from pyomo_models.dynamics.discretisation.checkpoint import unchanged_on_error
from pyomo_models.dynamics.simulation.simulator import Simulator
from pyomo_models.dynamics.system import System
from pyomo_models.solver.backends import Backend
from pyomo_models.support.errors import ModelError, unknown_name
from pyomo_models.support.interrupts import never_lost, one_at_a_time
from relaxation.diagnosis.verdict import Feasibility
from relaxation.elastic import components
from relaxation.elastic.definition import Elastic, Give, Question
from relaxation.limits.limit import Limit
from relaxation.limits.preferences import Preferences
from relaxation.limits.problem import has_logic, read_limits, read_structure
from relaxation.oracles.engines import Engines
from relaxation.oracles.oracle import suspects_of
from relaxation.oracles.solving import Solver
from relaxation.oracles.starts import Starts
from relaxation.relaxing import Method, Relaxed, goal_programme, least_relaxation, sigma_of

BLOCK_NAME = "goal_programming"
_FAINT = 1e-7  # of sigma


@TransformationFactory.register(
    "relaxation.goal_programming", doc="Let a model's limits give way as little as they must."
)
class GoalProgramming(Transformation):
    """Gives every soft limit of a discretised model a slack. One solve then gives the plan.

    The lexicographic method solves for the least violation while it is applied, and leaves the
    model with its own objective and that violation as a cap. Apply it anew when data change.
    """

    def _apply_to(self, model: Any, **settings: Any) -> None:
        with one_at_a_time, never_lost(), np.errstate(all="ignore"):
            self._relax(model, settings)

    def _relax(self, model: Any, settings: dict[str, Any]) -> None:
        preferences, method = _read_settings(settings)
        if isinstance(model, Block) and model.component(BLOCK_NAME) is not None:
            raise ModelError(f"The model has a block '{BLOCK_NAME}' already. Revert it first.")
        if isinstance(model, Block) and has_logic(model):
            raise ModelError(
                "The model has logical constraints. Apply "
                "TransformationFactory('core.logical_to_linear') first."
            )
        system = System(model, settings.get("time"), discrete_too=True)
        limits = read_limits(read_structure(system, preferences), preferences)
        objective, soft = system.objective_component, [each for each in limits if not each.hard]
        if method.is_goal_programming and objective is not None and method.utopia is None:
            raise ModelError(
                "Goal programming needs utopia=, an objective value too good to reach."
            )
        solver = Solver(limits, Engines(Backend(settings.get("solver"), {}, False, system.calls)))
        relaxed = None if method.is_goal_programming else _least(solver, method, soft)
        if relaxed is None:
            question = goal_programme(solver, method, soft)
        else:
            gives = {
                each: relaxed.question.gives.get(each, Give(0.0, method.slacks)) for each in soft
            }
            question = replace(relaxed.question, gives=gives)
        with unchanged_on_error(model):
            block = Block(concrete=True)
            model.add_component(BLOCK_NAME, block)
            elastic = Elastic(limits, question)
            written = components.Components(block, elastic, lambda each: sigma_of(solver, each))
            if relaxed is not None:
                written.start_at(relaxed.trial.point)
            if elastic.goal is not None:
                if objective is not None:
                    objective.deactivate()
                    block.switched_off.append(objective)
                block.objective = Objective(expr=written.expression(elastic.goal))
            elif objective is None and elastic.totals:
                unit = question.budgets[-1][1] / max(len(system.times), 10)
                block.objective = Objective(expr=written.expression(elastic.totals[-1]) / unit)

    def revert(self, model: Any) -> None:
        """Put the model's limits and objective back. Variables keep their latest values."""
        block = _block_of(model)
        components.remove(block)
        model.del_component(block)

    def violations(self, model: Any) -> dict[tuple[str, str], float]:
        """By how much each limit is exceeded at the model's values, by `(name, side)`."""
        block = _block_of(model)
        peaks: dict[tuple[str, str], float] = {}
        for name, side, excess, disjunct in block.excesses:
            if disjunct is not None and not round(disjunct.binary_indicator_var.value or 0):
                continue
            if (amount := value(excess)) > _FAINT * block.sigma[name, side]:
                peaks[name, side] = max(peaks.get((name, side), 0.0), amount)
        return peaks


def _read_settings(settings: dict[str, Any]) -> tuple[Preferences, Method]:
    own = {kind: [each.name for each in fields(kind)] for kind in (Preferences, Method)}
    known = [*own[Preferences], *own[Method], "solver", "time"]
    for name in settings.keys() - known:
        raise unknown_name("option", name, known)
    preferences = Preferences(
        **{name: settings[name] for name in settings.keys() & own[Preferences]}
    )
    method = Method(**{name: settings[name] for name in settings.keys() & own[Method]})
    method.require_fit_for(preferences.priority)
    return preferences, method


def _least(solver: Solver, method: Method, soft: list[Limit]) -> Relaxed:
    feasibility = Feasibility(solver, Starts(solver, Simulator(solver.structure), seed=0))
    feasibility.decide()
    if feasibility.plan is not None:
        return Relaxed(Question(), feasibility.plan)
    cause = " ".join(each.message for each in feasibility.findings)
    if minima := feasibility.minima:
        likely = suspects_of(solver, minima)
        relaxed = least_relaxation(solver, method, soft, likely, minima[0].point)
        if relaxed.trial.fits:
            return relaxed
        cause = f"The solver stopped with '{relaxed.trial.message}'."
    raise ModelError(
        f"The least violation could not be found. {cause} Hard limits or largest slacks may leave "
        "no room; relaxation.diagnose(model) will tell."
    )


def _block_of(model: Any) -> Any:
    block = model.component(BLOCK_NAME)
    if not hasattr(block, "switched_off"):
        raise ModelError("This model is not relaxed. Call apply_to(model) first.")
    return block
