"""The shape of a nonlinear term: its operations, without its particular symbols and numbers.

A discretised model repeats a few shapes thousands of times, so each shape is differentiated
once. A shape is a postfix program whose instructions are `(operation, argument)` pairs.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from pyomo_models.solver.external import Call
from pyomo_models.support.arrays import Indices

Instruction: TypeAlias = tuple[str, Any]
Shape: TypeAlias = tuple[Instruction, ...]
Operations: TypeAlias = Mapping[str, Callable[..., Any]]

INTRINSICS = (
    *("exp", "log", "log10", "sqrt", "ceil", "floor"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_KINKED = frozenset({"abs", "ceil", "floor", "if", "max", "min"})

ARITHMETIC: Operations = {
    "sum": lambda *terms: reduce(operator.add, terms),
    "product": operator.mul,
    "quotient": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
}
CASADI: Operations = {
    **ARITHMETIC,
    **{name: getattr(ca, name) for name in INTRINSICS},
    "abs": ca.fabs,
    "external": Call.refuse,
    "and": ca.logic_and,
    "if": ca.if_else,
    "max": lambda *terms: reduce(ca.fmax, terms),
    "min": lambda *terms: reduce(ca.fmin, terms),
}
NUMPY: Operations = {
    **ARITHMETIC,
    **{name: getattr(np, "arc" + name[1:] if name[0] == "a" else name) for name in INTRINSICS},
    "abs": np.abs,
    "external": Call.evaluate,
    "and": np.logical_and,
    "if": np.where,
    "max": lambda *terms: reduce(np.maximum, terms),
    "min": lambda *terms: reduce(np.minimum, terms),
}


def replay(
    shape: Shape, symbols: Sequence[Any], numbers: Sequence[Any], operations: Operations
) -> Any:
    """Run a shape on operands of any type for which `operations` is defined."""
    stack: list[Any] = []
    kept: list[Any] = []
    next_number = iter(numbers).__next__
    for operation, argument in shape:
        if operation == "symbol":
            stack.append(symbols[argument])
        elif operation == "number":
            stack.append(next_number())
        elif operation == "literal":
            stack.append(argument)
        elif operation == "keep":
            kept.append(stack[-1])
        elif operation == "recall":
            stack.append(kept[argument])
        else:
            stack[-argument:] = [operations[operation](*stack[-argument:])]
    return stack[0]


def has_kink(shape: Shape) -> bool:
    return any(operation in _KINKED for operation, _ in shape)


def is_smooth(shape: Shape) -> bool:
    """False if a zero second derivative would not prove the shape linear."""
    return not has_kink(shape) and not calls_in(shape)


def calls_in(shape: Shape) -> list[Call]:
    return [argument for _, argument in shape if isinstance(argument, Call)]


@dataclass(frozen=True)
class Derivatives:
    """Functions of `(symbols, numbers)` for one shape, and the symbols that each entry is for."""

    value: ca.Function
    gradient: ca.Function
    gradient_slots: Indices
    hessian: ca.Function  # its upper triangle, times a third argument
    hessian_slots: tuple[Indices, Indices]


@lru_cache(maxsize=4096)
def differentiate(shape: Shape, free: tuple[bool, ...]) -> Derivatives:
    """Exact first and second derivatives with respect to the symbols marked free."""
    symbols = ca.SX.sym("symbol", len(free))
    numbers = ca.SX.sym("number", sum(operation == "number" for operation, _ in shape))
    multiplier = ca.SX.sym("multiplier")
    slots = np.flatnonzero(free)
    unknowns = ca.vertcat(ca.SX(0, 1), *(symbols[int(slot)] for slot in slots))

    def power(base: Any, exponent: Any) -> Any:
        if isinstance(exponent, float) or ca.depends_on(exponent, unknowns):
            return base**exponent
        # The general rule gives 0 * inf at a base of zero when a parameter happens to be 0 or 1.
        return ca.if_else(exponent == 1, base, ca.if_else(exponent == 0, 1, base**exponent))

    operands = ca.vertsplit(symbols), ca.vertsplit(numbers)
    operations = (
        _mindful_of_zeros({**CASADI, "power": power}, unknowns)
        if _has_root(shape)
        else {**CASADI, "power": power}
    )
    value = ca.SX(replay(shape, *operands, operations))
    gradient = ca.jacobian(value, unknowns)
    hessian = ca.triu(ca.hessian(value, unknowns)[0]) if slots.size else ca.SX(0, 0)
    first, second = hessian.sparsity().get_triplet()
    return Derivatives(
        value=ca.Function("value", [symbols, numbers], [ca.densify(value)]),
        gradient=ca.Function("gradient", [symbols, numbers], [_nonzeros(gradient)]),
        gradient_slots=slots[gradient.sparsity().get_col()],
        hessian=ca.Function(
            "hessian", [symbols, numbers, multiplier], [multiplier * _nonzeros(hessian)]
        ),
        hessian_slots=(slots[first], slots[second]),
    )


def _has_root(shape: Shape) -> bool:
    return any(operation in ("sqrt", "power") for operation, _ in shape)


def _mindful_of_zeros(operations: Operations, unknowns: ca.SX) -> Operations:
    """A root of a product has no slope at all, rather than 0 * inf, if a datum in it is zero."""
    vanishes: dict[int, tuple[Any, ca.SX]] = {}  # by `id`, each operand and when it is zero

    def condition(operand: Any) -> ca.SX | None:
        if isinstance(operand, ca.SX) and not ca.depends_on(operand, unknowns):
            return operand == 0
        return vanishes.get(id(operand), (None, None))[1]

    def multiplying(name: str) -> Callable[..., Any]:
        def apply(*operands: Any) -> Any:
            result = operations[name](*operands)
            factors = operands if name == "product" else operands[:1]
            if known := [each for each in map(condition, factors) if each is not None]:
                vanishes[id(result)] = result, reduce(ca.logic_or, known)
            return result

        return apply

    def rooting(name: str) -> Callable[..., Any]:
        def apply(base: Any, *exponent: Any) -> Any:
            result = operations[name](base, *exponent)
            is_root = not exponent or (isinstance(exponent[0], float) and 0 < exponent[0] < 2)
            if is_root and id(base) in vanishes:
                return ca.if_else(vanishes[id(base)][1], 0, result)
            return result

        return apply

    products = {name: multiplying(name) for name in ("product", "quotient", "negative")}
    return {**operations, **products, **{name: rooting(name) for name in ("sqrt", "power")}}


def _nonzeros(matrix: ca.SX) -> ca.SX:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))
