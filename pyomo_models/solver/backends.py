"""Solves a `Program` with the embedded IPOPT or with any other Pyomo solver."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, InfeasibleConstraintException
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr import LinearExpression

from pyomo_models.arrays import Floats
from pyomo_models.errors import ModelError, unknown_name
from pyomo_models.solver.ipopt import Ipopt
from pyomo_models.solver.plugin import EmbeddedIpopt
from pyomo_models.solver.problem import Backend, Instance, Program, Solution, Status
from pyomo_models.solver.results import SOLVER_NAME, TERMINATION
from pyomo_models.solver.rows import Rows
from pyomo_models.solver.shapes import ARITHMETIC, INTRINSICS, Operations, replay

_PYOMO: Operations = {
    **ARITHMETIC,
    **{name: getattr(pyo, name) for name in INTRINSICS},
    "abs": abs,
    "and": lambda one, other: pyo.Expr_if(one, pyo.Expr_if(other, 1, 0), 0) == 1,
    "if": pyo.Expr_if,
    "max": max,
    "min": min,
}
_STATUS = {
    **{condition: status for status, condition in TERMINATION.items()},
    pyo.TerminationCondition.locallyOptimal: Status.SOLVED,
    pyo.TerminationCondition.globallyOptimal: Status.SOLVED,
}


def pyomo_solver(solver: Any) -> Any:
    """A solver object for a name, an object or None, known to be usable."""
    if solver is None or isinstance(solver, str):
        name = solver or SOLVER_NAME
        if name == "pounce" and name not in pyo.SolverFactory:
            _register_pounce()
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            solver = pyo.SolverFactory(name)
            usable = solver.available(exception_flag=False)
        if not usable and name not in pyo.SolverFactory:
            raise unknown_name("solver", name, [SOLVER_NAME, "ipopt", *pyo.SolverFactory])
        if not usable:
            raise ModelError(
                f"The solver '{name}' is not installed. Put its program on the PATH, or leave "
                "the solver unset to use the embedded IPOPT."
            )
    elif not hasattr(solver, "solve"):
        raise ModelError(f"Expected a Pyomo solver or its name, but got {solver!r}.")
    return solver


def _register_pounce() -> None:
    try:
        import pyomo_pounce  # noqa: F401
    except ImportError:
        raise ModelError("The solver 'pounce' needs the package pyomo-pounce.") from None


def make_backend(solver: Any, options: Mapping[str, Any], tee: bool) -> Backend:
    """The user's own options, on the solver or given here, overrule any hint."""
    solver = pyomo_solver(solver)
    own = {**getattr(solver, "options", {}), **options}
    if isinstance(solver, EmbeddedIpopt):
        return lambda program, instance, hints: Ipopt(program).solve(
            instance, {**hints, **own}, tee
        )
    label = f"{type(solver).__name__} {getattr(solver, 'name', '')}".lower()
    takes_hints = "ipopt" in label or "pounce" in label

    def solve(program: Program, instance: Instance, hints: Mapping[str, Any]) -> Solution:
        # Older builds of IPOPT know no limit on wall time.
        hints = {name.replace("max_wall_time", "max_cpu_time"): hints[name] for name in hints}
        settings = {**hints, **options, **{name: own[name] for name in hints if name in own}}
        run = {"options": settings if takes_hints else dict(options), "tee": tee}
        return _solve_as_pyomo(
            program, instance, lambda model: solver.solve(model, load_solutions=False, **run)
        )

    return solve


def _solve_as_pyomo(program: Program, instance: Instance, solve: Callable[[Any], Any]) -> Solution:
    model = _as_pyomo(program, instance)
    status, message = Status.FAILED, ""
    try:
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            results = solve(model)
            status = _STATUS.get(results.solver.termination_condition, Status.FAILED)
            message = str(results.solver.termination_condition)
            if len(results.solution) and status is not Status.FAILED:
                model.solutions.load_from(results)
    except InfeasibleConstraintException as error:  # raised by the NL writer's presolve
        status, message = Status.INFEASIBLE, str(error)
    except (ApplicationError, ValueError) as error:
        status, message = Status.FAILED, str(error)
    point, bound_multipliers = instance.point.copy(), np.zeros(len(program.free))
    for column, variable in model.x.items():
        point[column] = variable.value * program.scale[column]
        pull = model.ipopt_zL_out.get(variable, 0.0) + model.ipopt_zU_out.get(variable, 0.0)
        bound_multipliers[column] = -pull / program.scale[column]
    row_multipliers = np.zeros(len(program.constraints))
    for row, constraint in model.rows.items():
        row_multipliers[row] = -model.dual.get(constraint, 0.0)
    return Solution(status, message, point, row_multipliers, bound_multipliers)


def _as_pyomo(program: Program, instance: Instance) -> Any:
    def finite(numbers: Floats) -> list[float | None]:
        return [number if np.isfinite(number) else None for number in numbers.tolist()]

    model = pyo.ConcreteModel()
    model.x = pyo.Var(np.flatnonzero(program.free).tolist())
    lower, upper = finite(instance.lower / program.scale), finite(instance.upper / program.scale)
    symbols: list[Any] = instance.point.tolist()
    for column, variable in model.x.items():
        variable.set_value(symbols[column] / float(program.scale[column]))
        variable.bounds = lower[column], upper[column]
        symbols[column] = float(program.scale[column]) * variable
    bodies = _expressions(program.constraints, symbols)
    rows = zip(finite(instance.row_lower), bodies, finite(instance.row_upper), strict=True)
    relations = [(body == low if low == high else (low, body, high)) for low, body, high in rows]
    model.rows = pyo.Constraint(range(len(relations)), rule=lambda _, row: relations[row])
    model.cost = pyo.Objective(expr=_expressions(program.objective, symbols)[0])
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


def _expressions(rows: Rows, symbols: list[Any]) -> list[Any]:
    columns, factors = rows.linear.indices.tolist(), rows.linear.data.tolist()
    sums = [
        LinearExpression([constant, *(factors[k] * symbols[columns[k]] for k in range(start, end))])
        for constant, start, end in zip(
            rows.constant.tolist(), rows.linear.indptr, rows.linear.indptr[1:], strict=False
        )
    ]
    for terms in rows.groups:
        parts = terms.columns.tolist(), terms.numbers.tolist(), terms.rows, terms.weights.tolist()
        for held, numbers, row, weight in zip(*parts, strict=True):
            sums[row] += weight * replay(terms.shape, [symbols[j] for j in held], numbers, _PYOMO)
    return sums
