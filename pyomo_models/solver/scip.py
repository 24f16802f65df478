"""Solves a `Program` to global optimality with SCIP."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt as scip

from pyomo_models.solver.expressions import expressions
from pyomo_models.solver.problem import Instance, Program, Solution, Status
from pyomo_models.solver.shapes import ARITHMETIC, NUMPY, Operations
from pyomo_models.support.errors import ModelError

_STATUS = {
    "optimal": Status.SOLVED,
    "gaplimit": Status.SOLVED,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "inforunbd": Status.UNBOUNDED,
    "timelimit": Status.TIME_LIMIT,
}


class UnsupportedError(ModelError):
    """The program holds a function that SCIP does not know."""

    def __init__(self, function: str) -> None:
        super().__init__(
            f"SCIP, which searches nonlinear models globally, does not know the function "
            f"'{function}'. Write it with exp, log, sqrt, sin, cos, abs and powers."
        )
        self.function = function


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, int | float):
        return base ** (int(exponent) if exponent in (2, 3) else exponent)
    return scip.exp(exponent * (math.log(base) if isinstance(base, float) else scip.log(base)))


def _larger(one: Any, other: Any) -> Any:
    return (one + other + abs(one - other)) / 2


_KNOWN: Operations = {
    **{name: ARITHMETIC[name] for name in ("sum", "product", "quotient", "negative")},
    **{name: getattr(scip, name) for name in ("exp", "log", "sqrt", "sin", "cos")},
    "power": _power,
    "abs": abs,
    "log10": lambda x: scip.log(x) / math.log(10),
    "tan": lambda x: scip.sin(x) / scip.cos(x),
    "sinh": lambda x: (scip.exp(x) - scip.exp(-x)) / 2,
    "cosh": lambda x: (scip.exp(x) + scip.exp(-x)) / 2,
    "tanh": lambda x: 1 - 2 / (scip.exp(2 * x) + 1),
    "max": lambda first, *rest: _larger(first, _KNOWN["max"](*rest)) if rest else first,
    "min": lambda *terms: -_KNOWN["max"](*(-each for each in terms)),
}


def _operation(name: str) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        if name not in _KNOWN:
            raise UnsupportedError("Expr_if" if name in ("<", "<=", "==", "if", "and") else name)
        return _KNOWN[name](*operands)

    return apply


def solve_globally(
    program: Program,
    instance: Instance,
    *,
    seconds: float = math.inf,
    gap: float = 1e-5,
    tee: bool = False,
) -> Solution:
    model: Any = scip.Model()
    model.hideOutput(not tee)
    model.setParams({"limits/time": min(seconds, 1e19), "limits/gap": gap, "limits/absgap": 1e-7})
    model.setParam("numerics/feastol", 1e-7)
    model.setParam("constraints/nonlinear/tightenlpfeastol", False)  # SoPlex would print warnings
    choices, columns = program.choices, np.flatnonzero(program.free).tolist()
    lower, upper = program.scaled(instance.lower), program.scaled(instance.upper)
    centre = np.zeros(len(lower)) + program.centre
    symbols: list[Any] = instance.point.tolist()
    unknowns = {}
    for column in columns:
        kind = "I" if choices is not None and choices.integer[column] else "C"
        if kind == "I" and lower[column] >= 0 and upper[column] <= 1:
            kind = "B"
        bounds = (
            float(each) if np.isfinite(each) else None for each in (lower[column], upper[column])
        )
        unknowns[column] = model.addVar("", kind, *bounds)
        symbols[column] = float(program.scale[column]) * unknowns[column] + float(centre[column])
    operations = {name: _operation(name) for name in NUMPY}

    def share(term: Any) -> Any:
        """SCIP would fold each row's scale into the term, and no longer see that it cancels."""
        model.addCons(term - (shared := model.addVar(lb=None)) == 0)
        return shared

    bodies = expressions(program.constraints, symbols, operations, scip.quicksum, share)
    switches = np.full(len(bodies), -1) if choices is None else choices.switches
    for body, low, high, switch in zip(
        bodies, instance.row_lower.tolist(), instance.row_upper.tolist(), switches, strict=True
    ):
        if switch < 0 or (switch not in unknowns and instance.point[switch] > 0.5):
            model.addCons(scip.ExprCons(body + scip.Expr(), low if low > -math.inf else None, high))
        elif switch in unknowns:
            # An indicator needs no big-M, but takes linear rows only.
            beyond = model.addVar(lb=0.0)
            model.addCons(body - beyond <= high)
            model.addConsIndicator(beyond <= 0, unknowns[switch])
    for level, members in () if choices is None else choices.ordered_sets:
        held = [unknowns[j] if j in unknowns else _fixed(model, symbols[j]) for j in members]
        (model.addConsSOS1 if level == 1 else model.addConsSOS2)(held, list(range(len(held))))
    (cost,) = expressions(program.objective, symbols, operations, scip.quicksum)
    total = model.addVar(lb=None)
    model.addCons(cost - total <= 0)
    model.setObjective(total)
    model.optimize()
    if (outcome := model.getStatus()) == "userinterrupt":
        raise KeyboardInterrupt
    point = instance.point
    if model.getNSols():
        best = model.getBestSol()
        point = program.unscaled(np.array([best[unknowns[j]] for j in columns]), point)
    nothing = np.zeros(len(bodies)), np.zeros(len(lower))
    status = _STATUS.get(outcome, Status.FAILED)
    return Solution(status, status.value, point, *nothing, bound=model.getDualbound())


def _fixed(model: Any, number: float) -> Any:
    return model.addVar(lb=number, ub=number)
