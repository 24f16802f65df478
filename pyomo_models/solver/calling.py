"""Calls any Pyomo solver, and tells one that is set up wrongly from a hard problem."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.common.config import ConfigDict
from pyomo.common.errors import ApplicationError, InfeasibleConstraintException
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output

from pyomo_models.solver.problem import Status
from pyomo_models.solver.results import TERMINATION
from pyomo_models.support.errors import ModelError

_STATUS = {
    **{condition: status for status, condition in TERMINATION.items()},
    pyo.TerminationCondition.locallyOptimal: Status.SOLVED,
    pyo.TerminationCondition.globallyOptimal: Status.SOLVED,
    pyo.TerminationCondition.infeasibleOrUnbounded: Status.INFEASIBLE,
}
_QUOTED_WORDS = 40


def name_of(solver: Any) -> str:
    return str(getattr(solver, "name", None) or type(solver).__name__)


def call(solver: Any, model: Any, options: Mapping[str, Any], tee: bool) -> tuple[Status, Any]:
    """The status and the results, if there are any. Neither model nor solver is changed."""
    try:
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL), _options_restored(solver):
            results = solver.solve(model, load_solutions=False, options=dict(options), tee=tee)
    except InfeasibleConstraintException:  # raised by the NL writer's presolve
        return Status.INFEASIBLE, None
    except ModelError:
        raise
    except (ApplicationError, ValueError, ArithmeticError):
        return Status.FAILED, None
    status = _STATUS.get(results.solver.termination_condition, Status.FAILED)
    is_doubted = status is Status.SOLVED and results.solver.status != pyo.SolverStatus.ok
    return Status.FAILED if is_doubted else status, results


def require_working(solver: Any, options: Mapping[str, Any]) -> None:
    """Pyomo reports a rejected option or a missing library as it does a solve that broke down."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, 3))
    model.total = pyo.Constraint(expr=model.x + model.y >= 2)
    model.cost = pyo.Objective(expr=model.x + 2 * model.y)
    with capture_output(capture_fd=True) as output:
        status, _ = call(solver, model, options, tee=True)
    if status is not Status.FAILED:
        return
    in_force = {**getattr(solver, "options", {}), **options}
    listed = ", ".join(f"{name}={setting}" for name, setting in in_force.items())
    said = " ".join(output.getvalue().split()[-_QUOTED_WORDS:])
    raise ModelError(
        f"The solver '{name_of(solver)}' fails even on a trivial problem. "
        + (f"Check its options ({listed}) and " if listed else "Check ")
        + "how it is installed."
        + (f" Its output ends: {said}" if said else "")
    )


@contextmanager
def _options_restored(solver: Any) -> Iterator[None]:
    """Pyomo's newer interfaces keep the options of one solve for all later ones."""
    options = getattr(solver, "options", None)
    if not isinstance(options, ConfigDict):
        yield
        return
    usual = options.value()
    try:
        yield
    finally:
        for name in set(options) - set(usual):
            del options[name]
        options.set_value(usual)
