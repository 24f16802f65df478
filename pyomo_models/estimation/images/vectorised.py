"""Evaluates a CasADi function for thousands of cells at once, one NumPy call per operation."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from pyomo_models.support.errors import ModelError


def _test(function: Any) -> Callable[..., Any]:
    return lambda *values: function(*values) * 1.0


_OPERATIONS: dict[int, Callable[..., Any]] = {
    getattr(ca, f"OP_{name}"): function
    for name, function in {
        **{name.upper(): getattr(np, name) for name in ["exp", "log", "sqrt", "sin", "cos", "tan"]},
        **{name.upper(): getattr(np, name) for name in ["sinh", "cosh", "tanh", "floor", "ceil"]},
        **{name.upper(): getattr(np, name) for name in ["fabs", "sign", "fmin", "fmax", "expm1"]},
        **{f"A{name.upper()}": getattr(np, f"arc{name}") for name in ["sin", "cos", "tan"]},
        **{f"A{name.upper()}": getattr(np, f"arc{name}") for name in ["sinh", "cosh", "tanh"]},
        "ASSIGN": lambda value: value,
        "ADD": np.add,
        "SUB": np.subtract,
        "MUL": np.multiply,
        "DIV": np.divide,
        "NEG": np.negative,
        "POW": np.power,
        "CONSTPOW": np.power,
        "SQ": np.square,
        "TWICE": lambda value: 2 * value,
        "INV": np.reciprocal,
        "LOG1P": np.log1p,
        "ERF": special.erf,
        "LT": _test(np.less),
        "LE": _test(np.less_equal),
        "EQ": _test(np.equal),
        "NE": _test(np.not_equal),
        "NOT": _test(np.logical_not),
        "AND": _test(np.logical_and),
        "OR": _test(np.logical_or),
        "IF_ELSE_ZERO": lambda condition, value: np.where(condition, value, 0.0),
    }.items()
}
_Step = tuple[int, int, list[int]]  # an operation, and the slots of its result and its operands


class Vectorised:
    """Each argument and result is a number or an array over cells. It pickles as plain lists.

    What depends on the `steady` arguments alone is worked out once, by `given`.
    """

    def __init__(self, changing: ca.SX, steady: ca.SX, results: ca.SX) -> None:
        function = ca.Function(
            "cells", [ca.vertcat(changing, steady)], [ca.cse(ca.densify(results))]
        )
        self._changing, count = changing.numel(), changing.numel() + steady.numel()
        self._slots: list[Any] = [None] * count
        self._once: list[_Step] = []
        self._always: list[_Step] = []
        self._results = [0] * results.numel()
        varies, slot_of = set(range(self._changing)), dict[int, int]()
        reused: dict[int, int] = {}  # by CasADi's own registers, so that few arrays are alive
        for at in range(function.n_instructions()):
            code, sources = function.instruction_id(at), function.instruction_input(at)
            target = function.instruction_output(at)[-1]
            if code == ca.OP_INPUT:
                slot_of[target] = sources[1]
            elif code == ca.OP_OUTPUT:
                self._results[target] = self._new_slot()
                self._always.append((ca.OP_ASSIGN, self._results[target], [slot_of[sources[0]]]))
            elif code == ca.OP_CONST:
                slot_of[target] = self._new_slot(np.float64(function.instruction_constant(at)))
            elif code not in _OPERATIONS:
                raise ModelError("The cell model uses a function that cannot be fitted per cell.")
            elif varies.isdisjoint(operands := [slot_of[source] for source in sources]):
                slot_of[target] = self._new_slot()
                self._once.append((code, slot_of[target], operands))
            else:
                if target not in reused:
                    reused[target] = self._new_slot()
                slot_of[target] = reused[target]
                varies.add(reused[target])
                self._always.append((code, reused[target], operands))

    def _new_slot(self, content: Any = None) -> int:
        self._slots.append(content)
        return len(self._slots) - 1

    def given(self, steady: Sequence[Any]) -> Callable[[Sequence[Any]], list[Any]]:
        slots = self._slots.copy()
        slots[self._changing : self._changing + len(steady)] = steady
        _run(self._once, slots)

        def evaluate(changing: Sequence[Any]) -> list[Any]:
            slots[: self._changing] = changing
            _run(self._always, slots)
            return [slots[at] for at in self._results]

        return evaluate


def _run(steps: list[_Step], slots: list[Any]) -> None:
    for code, target, operands in steps:
        if len(operands) == 1:
            slots[target] = _OPERATIONS[code](slots[operands[0]])
        else:
            slots[target] = _OPERATIONS[code](slots[operands[0]], slots[operands[1]])
