"""Pyomo expressions as CasADi expressions, and those as fast functions of one vector."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from pyomo_models.hybrid.declaration import number
from pyomo_models.solver.shapes import CASADI, replay
from pyomo_models.solver.translate import Columns, RowBuilder, deep_recursion
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

_JUMPING = frozenset({"if", "floor", "ceil", "<", "<=", "=="})


def to_casadi(expression: Any, variables: Sequence[Any], symbols: ca.SX, owner: str) -> ca.SX:
    """`symbols` stand for `variables`. Mutable parameters and fixed variables give their values."""
    columns = Columns()
    for variable in variables:
        columns.index(variable)
    builder = RowBuilder(columns)
    with deep_recursion():
        builder.add(SimpleNamespace(name=owner), expression)
    row = builder.finish()
    operands = ca.vertsplit(symbols) if len(variables) else []
    for data in columns.symbols[len(variables) :]:
        if data.is_variable_type() and not data.fixed:
            raise ModelError(
                f"'{owner}' uses the free variable {data.name}, which has no value there. Declare "
                "it as a state, an input or a parameter, fix it, or make it an Expression."
            )
        operands.append(ca.SX(number(data, data.name)))
    total = ca.SX(number(row.constant[0], f"The constant in '{owner}'"))
    for column, factor in zip(row.linear.indices.tolist(), row.linear.data.tolist(), strict=True):
        total += factor * operands[column]
    for terms in row.groups:
        jumps = any(operation in _JUMPING for operation, _ in terms.shape)
        for used, numbers, weight in zip(terms.columns, terms.numbers, terms.weights, strict=True):
            term = replay(terms.shape, [operands[j] for j in used], [*map(ca.SX, numbers)], CASADI)
            if jumps and _branches_on_symbols(ca.SX(term)):
                raise ModelError(
                    f"'{owner}' can jump (Expr_if, floor or ceil), which gradients would miss. "
                    "Declare each branch as a mode and the switch as an event."
                )
            total += float(weight) * term
    return total


def _branches_on_symbols(term: ca.SX) -> bool:
    """A branch on data alone has been folded away."""
    function = ca.Function("term", ca.symvar(term), [term])
    jumping = {ca.OP_IF_ELSE_ZERO, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_LT, ca.OP_LE, ca.OP_EQ}
    return any(function.instruction_id(k) in jumping for k in range(function.n_instructions()))


def column(parts: Any) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *parts)


class Evaluator:
    """A function of (time, states, held values), called in place: CasADi's own call is slow.

    With `points`, the times and states have that many columns, and the result a leading axis.
    """

    def __init__(self, symbols: ca.SX, states: int, result: ca.SX, points: int = 1) -> None:
        self._states = states
        shape = result.shape
        function = ca.Function("f", [symbols], [ca.densify(ca.vertcat(ca.vec(result.T), 0))])
        self._function = function if points == 1 else function.map(points)
        given, found = np.zeros((points, symbols.numel())), np.zeros((points, result.numel() + 1))
        self._buffer, self._evaluate = self._function.buffer()
        self._buffer.set_arg(0, memoryview(given.ravel()))  # type: ignore[arg-type]
        self._buffer.set_res(0, memoryview(found.ravel()))  # type: ignore[arg-type]
        results = found[:, :-1].reshape(points, *shape)
        self._given = given[0] if points == 1 else given.T
        self._results = results[0] if points == 1 else results
        self._many = points > 1

    def __call__(self, time: Any, state: Floats, held: Floats) -> Floats:
        given, count = self._given, self._states
        given[0], given[1 : count + 1] = time, state[:count]
        given[count + 1 :] = held[:, None] if self._many else held
        self._evaluate()
        return self._results.copy()
