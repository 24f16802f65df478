"""Pyomo expressions to `Rows`.

Each expression is split into a constant, a linear part and nonlinear terms, and the terms are
grouped by shape. Variables, fixed or not, and mutable parameters all become columns, so their
values can change without translating again.
"""

import numbers
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import expr as nodes
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.core.base.param import ParamData
from pyomo.core.base.units_container import _PyomoUnit
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import NonNumericValue, NumericConstant, value
from scipy import sparse

from pyomo_models.solver.external import Call
from pyomo_models.solver.rows import Rows, Terms
from pyomo_models.solver.shapes import INTRINSICS, Instruction, Shape
from pyomo_models.support.errors import ModelError

# Before Python 3.11 each call takes room on the C stack, and running out of that is a crash.
MAX_NESTING = 5000 if sys.version_info >= (3, 11) else 1000

# Subclasses come before their bases.
_KINDS: tuple[tuple[Any, str], ...] = (
    ((numbers.Real, np.bool_), "number"),
    (VarData, "symbol"),
    (ParamData, "parameter"),
    (NumericConstant, "constant"),
    (_PyomoUnit, "unit"),
    (nodes.SumExpression, "sum"),
    (nodes.ProductExpression, "product"),
    (nodes.DivisionExpression, "quotient"),
    (nodes.PowExpression, "power"),
    (nodes.NegationExpression, "negative"),
    (nodes.UnaryFunctionExpression, "function"),
    (nodes.Expr_ifExpression, "if"),
    (MaxExpression, "max"),
    (MinExpression, "min"),
    (nodes.EqualityExpression, "=="),
    (nodes.InequalityExpression, "inequality"),
    (nodes.RangedExpression, "range"),
    (nodes.ExternalFunctionExpression, "external"),
)
_NUMBER: Instruction = ("number", None)
_PLAIN = frozenset({"sum", "product", "quotient", "negative", "if", "max", "min", "=="})


class _UntranslatableError(Exception):
    """Says what is wrong; the caller adds the name of the component."""


@cache
def _kind(node_type: type) -> str:
    for types, kind in _KINDS:
        if issubclass(node_type, types):
            return kind
    # Expression, Objective and Integral members share no base class across Pyomo releases.
    return "named" if hasattr(node_type, "is_named_expression_type") else "unknown"


class Columns:
    """Numbers the variables and mutable parameters in the order in which they are met."""

    def __init__(self, allows_calls: bool = False) -> None:
        self.allows_calls = allows_calls  # of compiled external functions
        self.symbols: list[Any] = []
        self.by_id: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self.symbols)

    def copy(self) -> "Columns":
        other = Columns(self.allows_calls)
        other.symbols, other.by_id = list(self.symbols), dict(self.by_id)
        return other

    def index(self, symbol: Any) -> int:
        column = self.by_id.get(id(symbol))
        if column is None:
            column = self.by_id[id(symbol)] = len(self.symbols)
            self.symbols.append(symbol)
        return column


class RowBuilder:
    """Collects expressions, one row each. `substitutes` replaces named expressions, by `id`."""

    def __init__(self, columns: Columns, substitutes: Mapping[int, Any] | None = None) -> None:
        self._columns = columns
        self._substitutes = substitutes or {}
        self._constants: list[float] = []
        self._row_starts = [0]
        self._linear_columns: list[int] = []
        self._coefficients: list[float] = []
        self._terms: dict[Shape, list[tuple[list[int], list[float], int, float]]] = {}

    def add(self, owner: Any, expression: Any, minus: Any = None, sign: float = 1.0) -> None:
        """Add the row `sign * (expression - minus)`. Errors name `owner`."""
        self._constants.append(0.0)
        try:
            self._split(expression, sign)
            if minus is not None:
                self._split(minus, -sign)
        except _UntranslatableError as error:
            raise ModelError(f"'{owner.name}' {error}") from None
        except RecursionError:
            raise ModelError(
                f"'{owner.name}' nests its operations more than {MAX_NESTING} deep. "
                "Give an inner part its own variable and equation."
            ) from None
        self._row_starts.append(len(self._linear_columns))

    def finish(self) -> Rows:
        parts = (
            np.array(self._coefficients, dtype=float),
            np.array(self._linear_columns, dtype=int),
            np.array(self._row_starts),
        )
        linear = sparse.csr_array(parts, shape=(len(self._constants), len(self._columns)))
        linear.sum_duplicates()
        linear.eliminate_zeros()
        groups = []
        for shape, terms in self._terms.items():
            columns, constants, rows, weights = zip(*terms, strict=True)
            groups.append(
                Terms(
                    shape,
                    np.array(columns, dtype=int),
                    np.array(constants, dtype=float),
                    np.array(rows),
                    np.array(weights, dtype=float),
                )
            )
        return Rows(linear, np.array(self._constants, dtype=float), tuple(groups))

    def _split(self, node: Any, weight: float) -> None:
        kind = _kind(node.__class__)
        if kind == "symbol":
            self._linear_columns.append(self._columns.index(node))
            self._coefficients.append(weight)
        elif kind == "sum":
            self._split_sum(node.args, weight)
        elif kind == "product":
            left, right = node.args
            if (factor := _constant(left)) is not None:
                self._scale(right, weight * factor)
            elif (factor := _constant(right)) is not None:
                self._scale(left, weight * factor)
            else:
                self._add_term(node, weight)
        elif kind == "negative":
            self._split(node.args[0], -weight)
        elif kind == "quotient" and (divisor := _constant(node.args[1])):
            self._split(node.args[0], weight / divisor)
        elif kind == "named":
            self._split(self._content(node), weight)
        elif (number := _constant(node)) is not None:
            self._constants[-1] += weight * number
        elif kind == "parameter":
            self._linear_columns.append(self._columns.index(node))
            self._coefficients.append(weight)
        else:
            self._add_term(node, weight)

    def _split_sum(self, terms: Any, weight: float) -> None:
        """Most of a discretised model is numbers times variables, so these skip the recursion."""
        known, columns, coefficients = self._columns.by_id, self._linear_columns, self._coefficients
        for term in terms:
            factor, symbol = (
                term.args if term.__class__ is nodes.MonomialTermExpression else (1, term)
            )
            if symbol.__class__ is VarData and factor.__class__ in (float, int) and factor:
                column = known.get(id(symbol))
                columns.append(self._columns.index(symbol) if column is None else column)
                coefficients.append(weight * factor)
            else:
                self._split(term, weight)

    def _scale(self, node: Any, weight: float) -> None:
        if weight != 0:
            self._split(node, weight)

    def _add_term(self, node: Any, weight: float) -> None:
        writer = _ShapeWriter(self._columns, self._content)
        writer.write(node)
        term = list(writer.slots), writer.numbers, len(self._constants) - 1, weight
        self._terms.setdefault(tuple(writer.program), []).append(term)

    def _content(self, named: Any) -> Any:
        if not named.is_named_expression_type():
            raise _UntranslatableError(f"holds '{named}', which is no real-valued expression.")
        content = self._substitutes.get(id(named), named.expr)
        if content is None:
            raise _UntranslatableError(f"uses '{named.name}', which is empty. Give it a rule.")
        return content


class _ShapeWriter:
    """Writes one nonlinear term as a postfix program."""

    def __init__(self, columns: Columns, content: Callable[[Any], Any]) -> None:
        self._columns = columns
        self._content = content
        self._kept: dict[int, int] = {}
        self.program: list[Instruction] = []
        self.slots: dict[int, int] = {}
        self.numbers: list[float] = []

    def write(self, node: Any) -> None:
        kind = _kind(node.__class__)
        if kind in _PLAIN:
            self._apply(kind, node.args)
        elif kind != "symbol" and (number := _constant(node)) is not None:
            self.program.append(_NUMBER)
            self.numbers.append(number)
        elif kind in ("symbol", "parameter"):
            self._write_symbol(node)
        elif kind == "function" and node.getname() in (*INTRINSICS, "abs"):
            self._apply(node.getname(), node.args)
        elif kind == "power":
            self._write_power(*node.args)
        elif kind == "named":
            self._write_shared(node)
        elif kind == "inequality":
            self._apply("<" if node.strict else "<=", node.args)
        elif kind == "range":
            for strict, pair in zip(node.strict, (node.args[:2], node.args[1:]), strict=True):
                self._apply("<" if strict else "<=", pair)
            self.program.append(("and", 2))
        elif (
            kind == "external"
            and self._columns.allows_calls
            and isinstance(node._fcn, AMPLExternalFunction)
        ):
            self._write_call(node)
        elif kind == "external":
            raise _UntranslatableError(
                f"calls the external function '{node.getname()}', which the embedded solver "
                "cannot differentiate. Write it as a Pyomo expression, or call it from a compiled "
                "library and solve with an ipopt executable, without use_embedded_ipopt()."
            )
        else:
            raise _UntranslatableError(f"holds '{node}', which is no real-valued expression.")

    def _apply(self, operation: str, operands: Any) -> None:
        for operand in operands:
            if operand.__class__ is float:  # the commonest leaves skip the recursion
                self.program.append(_NUMBER)
                self.numbers.append(operand)
            elif operand.__class__ is VarData:
                self._write_symbol(operand)
            else:
                self.write(operand)
        self.program.append((operation, len(operands)) if len(operands) else ("literal", 0.0))

    def _write_symbol(self, symbol: Any) -> None:
        slot = self.slots.setdefault(self._columns.index(symbol), len(self.slots))
        self.program.append(("symbol", slot))

    def _write_call(self, node: Any) -> None:
        plain = [each.value if isinstance(each, NonNumericValue) else each for each in node.args]
        texts = tuple(each if isinstance(each, str) else None for each in plain)
        function = node._fcn
        self.program.append(
            ("literal", Call(function._library, function._function, texts, function))
        )
        for operand, text in zip(plain, texts, strict=True):
            if text is None:
                self.write(operand)
        self.program.append(("external", 1 + texts.count(None)))

    def _write_power(self, base: Any, exponent: Any) -> None:
        # A known exponent belongs to the shape: x**2 is then defined, and cheap, for negative x.
        self.write(base)
        if (number := _constant(exponent)) is not None:
            self.program.append(("literal", float(number)))
        else:
            self.write(exponent)
        self.program.append(("power", 2))

    def _write_shared(self, named: Any) -> None:
        # Named expressions that use each other twice would otherwise grow exponentially.
        if id(named) in self._kept:
            self.program.append(("recall", self._kept[id(named)]))
            return
        self.write(self._content(named))
        self._kept[id(named)] = len(self._kept)
        self.program.append(("keep", None))


def _constant(node: Any) -> float | None:
    """The value of a leaf that can never change, else None."""
    kind = _kind(node.__class__)
    if kind == "number":
        return node
    if kind == "unit":
        return 1.0
    if kind == "constant" or (kind == "parameter" and node.is_constant()):
        return value(node)
    return None


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Room to translate deeply nested expressions; each level takes two calls."""
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(usual + 2 * MAX_NESTING)
    try:
        with PauseGC():  # or it scans the whole model again and again
            yield
    finally:
        sys.setrecursionlimit(usual)
