"""What a Pyomo model holds now: its objective, constraints, values and bounds."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Block, Constraint, Objective, Reals, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression
from pyomo.dae import DerivativeVar

from pyomo_models.support.arrays import Flags, Floats
from pyomo_models.support.errors import ModelError, listing


@dataclass(frozen=True)
class SymbolState:
    """Values (NaN where there is none) and bounds of variables and parameters."""

    values: Floats
    lower: Floats
    upper: Floats
    free: Flags
    integer: Flags


def require_concrete(model: Any) -> None:
    if type(model).__module__.startswith("pyomo.core.kernel"):
        raise ModelError(
            "Models built with pyomo.kernel are not supported. Build it with pyomo.environ."
        )
    if not isinstance(model, BlockData):
        raise ModelError(
            f"Expected a Pyomo model or a single block, but got {type(model).__name__}."
        )
    if not model.parent_component().is_constructed():
        raise ModelError(
            f"The model '{model.name}' is abstract. "
            "Give it its data with create_instance() and use the instance."
        )


def require_solvable(model: Any, discrete_too: bool = False) -> None:
    """Refuse active components that a nonlinear solver would silently ignore."""
    require_concrete(model)
    # Discretising files a derivative under Var.
    for derivative in model.component_objects(DerivativeVar, active=True):
        for axis in derivative.get_continuousset_list():
            if "scheme" not in axis.get_discretization_info():
                raise ModelError(
                    f"The set '{axis.name}' is not discretised, so nothing defines "
                    f"'{derivative.name}'. Call pyomo_models.discretize(model) or a pyomo.dae "
                    "transformation first."
                )
        raise ModelError(
            f"'{derivative.name}' was declared after discretising, so nothing defines it. "
            "Declare it before."
        )
    for ctype in model.collect_ctypes(active=True, descend_into=True):
        if ctype.__name__ in ("Disjunct", "Disjunction", "SOSConstraint", "LogicalConstraint"):
            if discrete_too and ctype.__name__ != "LogicalConstraint":
                continue
            remedy = f"IPOPT solves continuous problems only. {_FOR_DISCRETE}"
        elif ctype.__name__ == "Arc":
            remedy = "Apply TransformationFactory('network.expand_arcs') first."
        elif issubclass(ctype, ActiveComponent) and ctype not in _SOLVABLE:
            remedy = "Apply the transformation that turns it into constraints first."
        else:
            continue
        for member in model.component_data_objects(ctype, active=True):
            raise ModelError(f"'{member.name}' is an active {ctype.__name__}. {remedy}")


PLAIN = frozenset({type(None), int, float})
_FOR_DISCRETE = (
    "relaxation.diagnose takes such a model, and SolverFactory('highs') or "
    "SolverFactory('scip_direct') solves it."
)
_SOLVABLE = (Block, Constraint, Objective, Suffix)


def active_objective(model: Any) -> Any | None:
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        raise ModelError(
            f"The model has {len(objectives)} active objectives: "
            f"{listing(objective.name for objective in objectives)}. "
            "Call deactivate() on all but one."
        )
    return objectives[0] if objectives else None


def active_constraints(
    model: Any, more: Iterable[Any] = ()
) -> Iterator[tuple[Any, Any, Any, Any, Any]]:
    """Each active constraint as `lower <= body - minus <= upper`, unevaluated.

    `minus` is None unless it spares building the difference of an equation's two sides.
    """
    for constraint in chain(model.component_data_objects(Constraint, active=True), more):
        relation = constraint.expr
        if relation.__class__ is EqualityExpression:
            left, right = relation.args
            if _can_vary(left) and _can_vary(right):
                yield constraint, 0.0, left, right, 0.0
                continue
        try:
            lower, body, upper = constraint.to_bounded_expression()
        except ValueError as error:
            raise ModelError(f"{error} Split it into two inequalities.") from None
        yield constraint, lower, body, None, upper


def _can_vary(side: Any) -> bool:
    return side.__class__ not in native_types and side.is_potentially_variable()


def read_symbols(symbols: Sequence[Any], integers_too: bool = False) -> SymbolState:
    table = np.array([_read(symbol) for symbol in symbols], dtype=float).reshape(-1, 4)
    values, lower, upper, kinds = np.ascontiguousarray(table.T)
    for column in () if integers_too else np.flatnonzero(kinds == _INTEGER).tolist():
        raise ModelError(
            f"'{symbols[column].name}' is an integer or binary variable, and IPOPT solves "
            f"continuous problems only. {_FOR_DISCRETE}"
        )
    return SymbolState(values, lower, upper, kinds > 0, kinds == _INTEGER)


_INTEGER = 2  # after 0 for what is fixed, and 1 for what is free and continuous


def _read(symbol: Any) -> tuple[float | None, float, float, int]:
    if symbol.__class__ is VarData and symbol._domain is Reals:  # most are, and `bounds` is slow
        lower, upper = symbol._lb, symbol._ub
        if PLAIN.issuperset((lower.__class__, upper.__class__)):
            return (
                symbol._value,
                -math.inf if lower is None else lower,
                math.inf if upper is None else upper,
                not symbol._fixed,
            )
    if not symbol.is_variable_type():
        number = symbol(exception=False)
        if isinstance(number, str):
            raise ModelError(f"The parameter '{symbol.name}' is the text {number!r}, not a number.")
        return number, -math.inf, math.inf, False
    try:
        lower, upper = symbol.bounds
    except (ValueError, ArithmeticError) as error:
        raise ModelError(f"A bound of '{symbol.name}' cannot be evaluated: {error}") from None
    return (
        symbol.value,
        -math.inf if lower is None else lower,
        math.inf if upper is None else upper,
        0 if symbol.fixed else 1 if symbol.is_continuous() else _INTEGER,
    )


def scaling_factors(model: Any | None, components: Sequence[Any]) -> Floats:
    """Each component's entry in the nearest `scaling_factor` suffix, or one."""
    if model is None:
        return np.ones(len(components))
    finder = SuffixFinder("scaling_factor", 1.0, model.model())
    factors = np.array(
        [1.0 if each is None else finder.find(each) for each in components], dtype=float
    )
    for at in np.flatnonzero(~np.isfinite(factors) | (factors == 0)).tolist():
        raise ModelError(
            f"The scaling factor of '{components[at].name}' is {factors[at]}. Give a finite "
            "number above zero."
        )
    return np.abs(factors)


def require_finite_data(symbols: Sequence[Any], state: SymbolState) -> None:
    for column in np.flatnonzero(~state.free & ~np.isfinite(state.values)).tolist():
        symbol = symbols[column]
        kind = "fixed variable" if symbol.is_variable_type() else "parameter"
        raise ModelError(
            f"The {kind} '{symbol.name}' has the value {symbol(exception=False)}. "
            "Give it a finite number."
        )
    for column in np.flatnonzero(np.isnan(state.lower) | np.isnan(state.upper)).tolist():
        raise ModelError(f"A bound of '{symbols[column].name}' is NaN. Give a number or None.")
