"""Finds the components that pyomo.dae did not expand to the new points of a continuous set."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.core import (
    Block,
    Constraint,
    ConstraintList,
    Expression,
    Objective,
    ObjectiveList,
    Param,
    Var,
)
from pyomo.core.base.initializer import ConstantInitializer, Initializer
from pyomo.core.expr import identify_variables
from pyomo.dae import DerivativeVar
from pyomo.gdp import Disjunct
from pyomo.repn import generate_standard_repn

from pyomo_models.dynamics.axes.axis import Axis
from pyomo_models.dynamics.axes.mesh import continuous_positions, is_discretised
from pyomo_models.dynamics.axes.places import Locator
from pyomo_models.dynamics.findings import Finding, finding
from pyomo_models.support.errors import listing

CHECKED = "expanded_safely"  # in a set's discretisation record, where `discretize` did the work
_CONTAINERS = (Block, Disjunct)


def declared_points(axis: Any) -> set[float]:
    """The points that a continuous set had when it was declared."""
    points = {axis.first(), axis.last()}
    with suppress(AttributeError, TypeError, KeyError):
        points.update(axis._init_values(axis.parent_block(), None))
    return points.intersection(axis)


def lines_along(component: Any, axis: Any) -> list[dict[float, Any]]:
    """A component's indices, one mapping from point to index for each line along the axis."""
    position = next((at for at, each in continuous_positions(component) if each is axis), None)
    if position is None:
        return []
    lines: dict[Any, dict[float, Any]] = defaultdict(dict)
    for index in component.index_set():
        parts = index if isinstance(index, tuple) else (index,)
        lines[parts[:position] + parts[position + 1 :]][parts[position]] = index
    return list(lines.values())


def missing_rows(model: Any, axis: Any, old: set[float]) -> Iterator[Finding]:
    locate = Locator([axis])
    for block in model.component_objects(_CONTAINERS, active=True, descend_into=_CONTAINERS):
        yield from _empty_blocks(block, axis, old, locate)
    for constraint in model.component_objects(Constraint, active=True, descend_into=_CONTAINERS):
        if _is_list(constraint) and len(axis) > len(old):
            yield from _list_on_old_points(constraint, old, locate)
        for line in lines_along(constraint, axis):
            present = [point for point, index in line.items() if index in constraint._data]
            absent = [
                point for point in line if point not in old and line[point] not in constraint._data
            ]
            if not absent or not any(constraint[line[point]].active for point in present):
                continue
            cause = _cause_of_absence(constraint, [line[point] for point in absent], present, old)
            if cause:
                name = locate(constraint[line[present[0]]]).family
                message = f"{name} has no rows at the new points{Axis().when(absent)}: {cause[0]}."
                yield finding("missing_rows", [name], message, cause[1], absent, fatal=True)
                break


def _list_on_old_points(rows: Any, old: set[float], locate: Locator) -> Iterator[Finding]:
    """A list filled in a loop over the old points. It may have been meant so, as for samples."""
    spans: dict[Any, list[set[Any]]] = defaultdict(list)
    for row in rows.values():
        places = [locate(each) for each in _variables(row.expr)]
        if row.active and (not row.equality or (len(places) > 1 and _holds_derivative(row))):
            families = frozenset(place.family for place in places)
            spans[families, row.has_lb(), row.has_ub()].append(
                {place.time for place in places} - {None}
            )
    for times in spans.values():
        if set().union(*times) == old:
            yield finding(
                "missing_rows" if all(len(each) == 1 for each in times) else "stale_row",
                [f"{rows.name}[*]"],
                f"{rows.name} has rows on the {len(old)} declared points only, and none on the "
                "points that discretising added.",
                "If they should hold at all times, add them after discretising, or use a rule.",
            )
            return


def _cause_of_absence(
    constraint: Any, absent: list[Any], present: list[float], old: set[float]
) -> tuple[str, str] | None:
    if constraint.rule is None:
        # Rows at the ends alone may well be boundary conditions.
        if set(present) == old and any(_holds_derivative(row) for row in constraint.values()):
            return "it was filled in a loop", "Declare it with a rule."
        return None
    for index in absent[:: max(1, len(absent) // 20)]:
        try:
            with LoggingIntercept(module="pyomo.core", level=logging.CRITICAL):
                row = constraint.rule(constraint.parent_block(), index)
        except (KeyError, ValueError, IndexError) as error:
            return (
                f"its rule raises {type(error).__name__}({error}) there",
                "Make the rule work at any time, for instance by interpolating its data, and let "
                "it use its block argument rather than an outer model.",
            )
        if row is not Constraint.Skip and row is not Constraint.Feasible:
            return "pyomo.dae did not reach it", "Move it to a plain Block before discretising."
    return None


def _holds_derivative(row: Any) -> bool:
    return any(hasattr(each.parent_component(), "get_state_var") for each in _variables(row.expr))


def _empty_blocks(block: Any, axis: Any, old: set[float], locate: Locator) -> Iterator[Finding]:
    def contents(index: Any) -> set[str]:
        member = block._data.get(index)
        return set() if member is None else set(member.component_map((Constraint, *_CONTAINERS)))

    for line in lines_along(block, axis):
        expected = set.intersection(*(contents(line[point]) for point in old))
        bare = [point for point, index in line.items() if not expected <= contents(index)]
        if bare:
            name = locate(block[line[min(old)]]).family
            yield finding(
                "missing_rows",
                [name],
                f"The block {name} lacks {listing(sorted(expected - contents(line[bare[0]])))} "
                f"at the new points{Axis().when(bare)}, because it was filled in a loop.",
                "Declare it as Block(time, rule=...), or fill it after discretising.",
                bare,
                fatal=True,
            )
            return


@dataclass(frozen=True)
class StaleRow:
    """A member built on the old points. `fresh` is what its rule gives now, if it has one."""

    member: Any
    name: str
    fresh: Any | None

    def finding(self) -> Finding:
        certain = self.fresh is not None
        message = (
            f"{self.member.name} was built before discretising and still links the old points only."
            if certain
            else f"{self.member.name} adds up a variable over the old points only. If it was "
            "meant as a sum over time, it misses every new point."
        )
        remedy = "Declare it after discretising, or with rule= and use pyomo_models.discretize."
        return finding("stale_row", [self.name], message, remedy, fatal=certain)


def stale_rows(model: Any, axis: Any, old: set[float]) -> Iterator[StaleRow]:
    if len(axis) == len(old):
        return
    locate = Locator([axis])
    for ctype in (Expression, Constraint, Objective):
        for component in model.component_objects(ctype, active=True):
            if component.is_reference() or _is_list(component):
                continue
            rule = component._rule
            has_rule = rule is not None and not isinstance(rule, ConstantInitializer)
            has_rule = has_rule and not rule.contains_indices()
            for member in component.values():
                place = locate(member)
                if (place.time is not None and place.time not in old) or not member.active:
                    continue
                held = [] if member.expr is None else _variables(member.expr)
                times = {locate(variable).time for variable in held} - {None}
                if not times or not times <= old or times == {place.time}:
                    continue
                if has_rule:
                    fresh = _rebuilt(member, rule, old, locate)
                    if fresh is not None:
                        yield StaleRow(member, place.family, fresh)
                elif times == old and _sums_over_time(member, locate):
                    yield StaleRow(member, place.family, None)


def _is_list(component: Any) -> bool:
    return isinstance(component, ConstraintList | ObjectiveList)


def _rebuilt(member: Any, rule: Any, old: set[float], locate: Locator) -> Any | None:
    try:
        with LoggingIntercept(module="pyomo.core", level=logging.CRITICAL):
            fresh = rule(member.parent_block(), member.index())
    except Exception:  # the rule is the user's code, and may depend on things long gone
        return None
    parts = fresh if isinstance(fresh, tuple) else (fresh,)
    times = {locate(each).time for part in parts for each in _variables(part)} - {None}
    return fresh if times - old else None


def _sums_over_time(member: Any, locate: Locator) -> bool:
    """Whether one quantity enters at several times with one sign. Periodic conditions do not."""
    body = member.body if member.ctype is Constraint else member.expr
    form = generate_standard_repn(body, quadratic=False, compute_values=True)
    signs: dict[tuple[str, bool], set[Any]] = defaultdict(set)
    nonlinear = [(variable, 1.0) for variable in form.nonlinear_vars]
    for variable, factor in [*zip(form.linear_vars, form.linear_coefs, strict=True), *nonlinear]:
        place = locate(variable)
        signs[place.family, factor > 0].add(place.time)
    return any(len(times - {None}) > 1 for times in signs.values())


def _variables(expression: Any) -> list[Any]:
    if not hasattr(expression, "is_potentially_variable"):
        return []
    return list(identify_variables(expression))


@dataclass(frozen=True)
class Table:
    """One line of a parameter whose values were given point by point."""

    parameter: Any
    indices: dict[float, Any]
    values: dict[float, Any]


def tables(model: Any, axis: Any, old: set[float]) -> Iterator[Table]:
    """Parameter lines that have values at all the old points and no rule that gives them."""
    for parameter in model.component_objects(Param):
        if parameter.is_reference():
            continue
        rule = parameter._rule
        is_function = rule is not None and not rule.contains_indices()
        for line in lines_along(parameter, axis):
            if not all(line[point] in parameter._data for point in old):
                continue
            values = {point: _stored(parameter, line[point]) for point in sorted(old)}
            block = parameter.parent_block()
            if None in values.values():
                continue
            if not is_function or all(rule(block, line[at]) != values[at] for at in old):
                yield Table(parameter, line, values)


def _stored(parameter: Any, index: Any) -> Any:
    entry = parameter._data[index]
    return entry(exception=False) if parameter.mutable else entry


def default_parameters(model: Any, axis: Any, old: set[float]) -> Iterator[Finding]:
    named: set[int] = set()
    for table in tables(model, axis, old):
        parameter = table.parameter
        source = parameter._rule
        if source is None or source.contains_indices():
            source = Initializer(parameter.default(), arg_not_specified=Param.NoValue)
        new = [point for point in table.indices if point not in old]
        if source is None or not new or id(parameter) in named:
            continue
        block = parameter.parent_block()
        fallback = {point: source(block, index) for point, index in table.indices.items()}
        untouched = all(
            table.indices[point] not in parameter._data
            or _stored(parameter, table.indices[point]) == fallback[point]
            for point in new
        )
        if untouched and any(table.values[point] != fallback[point] for point in old):
            named.add(id(parameter))
            name = table_name(table)
            yield finding(
                "default_parameter",
                [name],
                f"{name} was given at {len(old)} points, and falls to its default of "
                f"{fallback[new[0]]} at the {len(new)} new ones.",
                "Initialise it with a function of time, or set it after discretising.",
                new,
                fatal=True,
            )


def table_name(table: Table) -> str:
    first, last = (table.indices[point] for point in (min(table.values), max(table.values)))
    if not isinstance(first, tuple):
        return f"{table.parameter.name}[*]"
    parts = (str(one) if one == other else "*" for one, other in zip(first, last, strict=True))
    return f"{table.parameter.name}[{','.join(parts)}]"


def variable_lines(model: Any, axis: Any) -> list[dict[float, Any]]:
    """Variables and mutable parameters along the axis, across indexed blocks too."""
    locate = Locator([axis])
    lines: dict[Any, dict[float, Any]] = defaultdict(dict)
    for component in model.component_objects((Var, DerivativeVar, Param)):
        if component.is_reference() or (component.ctype is Param and not component.mutable):
            continue
        for member in list(component._data.values()):
            place = locate(member)
            if place.time is not None:
                lines[place.family, place.space][place.time] = member
    return list(lines.values())


def needs_audit(axis: Any) -> bool:
    return is_discretised(axis) and CHECKED not in axis.get_discretization_info()
