"""Writes `Rows` and programs back as expressions of a modelling language."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_models.solver.external import Call
from pyomo_models.solver.problem import Instance, Program
from pyomo_models.solver.rows import Rows
from pyomo_models.solver.shapes import ARITHMETIC, INTRINSICS, NUMPY, Operations, replay
from pyomo_models.support.arrays import Floats

_PYOMO: Operations = {
    **ARITHMETIC,
    **{name: getattr(pyo, name) for name in INTRINSICS},
    "abs": abs,
    "external": Call.expression,
    "and": lambda one, other: _choose(one, _choose(other, 1, 0), 0) == 1,
    "if": lambda *parts: _choose(*parts),
    "max": lambda *terms: reduce(lambda a, b: (a + b + abs(a - b)) / 2, terms),
    "min": lambda *terms: reduce(lambda a, b: (a + b - abs(a - b)) / 2, terms),
}


def _choose(condition: Any, then: Any, otherwise: Any) -> Any:
    if isinstance(condition, float | bool):
        return then if condition else otherwise
    return pyo.Expr_if(condition, then, otherwise)


def expressions(
    rows: Rows,
    symbols: Sequence[Any],
    operations: Operations = _PYOMO,
    add_up: Callable[[Iterable[Any]], Any] = sum,
    share: Callable[[Any], Any] = lambda term: term,
) -> list[Any]:
    """Each row in terms of `symbols`, of which those that are floats are worked out at once.

    `share` gets each nonlinear term that stands in several places, and returns its stand-in.
    """
    folding = {name: _folding(name, operation) for name, operation in operations.items()}
    columns, factors = rows.linear.indices.tolist(), rows.linear.data.tolist()
    parts = [
        [constant, *(factors[k] * symbols[columns[k]] for k in range(start, end))]
        for constant, start, end in zip(
            rows.constant.tolist(), rows.linear.indptr, rows.linear.indptr[1:], strict=False
        )
    ]
    for terms in rows.groups:
        places = defaultdict(list)
        lines = terms.columns.tolist(), terms.numbers.tolist(), terms.rows, terms.weights.tolist()
        for held, numbers, row, weight in zip(*lines, strict=True):
            places[tuple(held), tuple(numbers)].append((row, weight))
        for (held, numbers), uses in places.items():
            largest = max(abs(weight) for _, weight in uses) or 1.0
            term = largest * replay(terms.shape, [symbols[j] for j in held], [*numbers], folding)
            if len(uses) > 1 and not isinstance(term, float):
                term = share(term)
            for row, weight in uses:
                parts[row].append(weight / largest * term)
    return [add_up(each) for each in parts]


def _folding(name: str, operation: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        if name == "if" and isinstance(operands[0], float):
            return operands[1 if operands[0] else 2]
        if all(isinstance(each, float) for each in operands):
            with np.errstate(all="ignore"):
                return float(NUMPY[name](*map(np.float64, operands)))
        return operation(*operands)

    return apply


def as_pyomo(program: Program, instance: Instance) -> Any:
    """A model with the scaled unknowns `x` and the constraints `rows`."""

    def finite(numbers: Floats) -> list[float | None]:
        return [number if np.isfinite(number) else None for number in numbers.tolist()]

    model, choices = pyo.ConcreteModel(), program.choices
    model.x = pyo.Var(np.flatnonzero(program.free).tolist())
    lower, upper = finite(program.scaled(instance.lower)), finite(program.scaled(instance.upper))
    start, centre = program.scaled(instance.point), np.zeros(len(lower)) + program.centre
    symbols: list[Any] = instance.point.tolist()
    for column, variable in model.x.items():
        variable.set_value(float(start[column]))
        variable.bounds = lower[column], upper[column]
        if choices is not None and choices.integer[column]:
            variable.domain = pyo.Integers
        symbols[column] = float(centre[column]) + float(program.scale[column]) * variable
    bodies = expressions(program.constraints, symbols)
    relations = [
        pyo.Constraint.Skip if isinstance(body, float) else body == low if low == high else each
        for each in zip(finite(instance.row_lower), bodies, finite(instance.row_upper), strict=True)
        for low, body, high in [each]
    ]
    model.rows = pyo.Constraint(range(len(relations)), rule=lambda _, row: relations[row])
    model.cost = pyo.Objective(expr=expressions(program.objective, symbols)[0])
    for number, (level, members) in enumerate(() if choices is None else choices.ordered_sets):
        held = [j for j in members.tolist() if program.free[j]]
        weights = {j: at for at, j in enumerate(held, start=1)}
        ordered = pyo.SOSConstraint(var=model.x, index=held, weights=weights, sos=level)
        model.add_component(f"ordered_{number}", ordered)
    return model
