"""A model's constraints, bounds and objective as rows, each with the component that it is from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Suffix, Var
from pyomo.core.expr import AbsExpression

from pyomo_models.solver import discrete, reading
from pyomo_models.solver.rows import Rows
from pyomo_models.solver.translate import Columns, RowBuilder
from pyomo_models.support.arrays import Indices

UPPER, LOWER = 1, -1
EQUATION, INEQUALITY, RULE = range(3)  # a rule is an inequality that is physics


@dataclass(frozen=True)
class Translation:
    """Rows `sign * (body - bound)`, and the objective as a minimisation in a last row."""

    rows: Rows
    owners: list[Any]
    signs: Indices
    kinds: Indices
    subjects: Indices  # for each equation, the column that stands alone on its left, or -1
    switches: dict[int, int]  # by a constraint's `id`, the column that must be 1 for it to hold


def applied_scaling(model: Any) -> dict[int, float]:
    """By a constraint's `id`, the factor by which IDAES has multiplied it."""
    return {
        id(constraint): float(factor)
        for suffix in model.component_objects(Suffix)
        if suffix.local_name == "constraint_transformed_scaling_factor"
        for constraint, factor in suffix.items()
        if factor
    }


def translate(
    model: Any,
    objective: Any | None,
    columns: Columns,
    substitutes: Mapping[int, Any] | None,
    factors: Mapping[int, float],
) -> Translation:
    builder = RowBuilder(columns, substitutes)
    entries: list[tuple[Any, int, int]] = []
    subjects = []
    conditional = list(discrete.disjunct_rows(model))
    switches = {id(row): columns.index(switch) for row, switch in conditional}
    for constraint, lower, body, minus, upper in reading.active_constraints(
        model, [row for row, _ in conditional]
    ):
        equal = lower is not None and (lower is upper or constraint.equality)
        if equal and id(constraint) not in switches:
            kind, sides = EQUATION, [(UPPER, upper)]
        else:
            kind = RULE if equal or discrete.is_generated(constraint) else INEQUALITY
            sides = [(LOWER, lower), (UPPER, upper)]
        factor = factors.get(id(constraint), 1.0)
        for sign, bound in sides:
            if bound is None or (not equal and isinstance(bound, float) and bound == sign * np.inf):
                continue
            # A ceiling on an absolute value is two smooth ones.
            is_split = isinstance(body, AbsExpression) and sign == UPPER and not equal
            for part in (body.args[0], -body.args[0]) if is_split else (body,):
                builder.add(constraint, part, bound if minus is None else minus, sign / factor)
                entries.append((constraint, sign, kind))
        if kind == EQUATION:
            subjects.append(columns.by_id.get(id(constraint.expr.args[0]), -1))
    for choice, expression in discrete.choices(model):
        builder.add(choice, expression)
        entries.append((choice, UPPER, RULE))
    if objective is None:
        builder.add(None, 0.0)
    else:
        builder.add(objective, objective, sign=int(objective.sense))
    return Translation(
        builder.finish(),
        [entry[0] for entry in entries],
        np.array([entry[1] for entry in entries], dtype=int),
        np.array([entry[2] for entry in entries], dtype=int),
        np.array(subjects, dtype=int),
        switches,
    )


def moving_bounds(model: Any, columns: Columns) -> tuple[Rows, list[Any], Indices]:
    """Take in the unused variables too, and translate the bounds that are expressions."""
    for variable in model.component_data_objects(Var, active=True):
        if variable.value is not None if variable.fixed else variable.is_continuous():
            columns.index(variable)
    builder = RowBuilder(columns)
    owners, signs = [], []
    for variable in [symbol for symbol in columns.symbols if symbol.is_variable_type()]:
        if variable._lb.__class__ in reading.PLAIN and variable._ub.__class__ in reading.PLAIN:
            continue
        for sign, bound in ((LOWER, variable.lower), (UPPER, variable.upper)):
            if bound.__class__ not in reading.PLAIN:
                builder.add(variable, variable, bound, sign)
                owners.append(variable)
                signs.append(sign)
    return builder.finish(), owners, np.array(signs, dtype=int)
