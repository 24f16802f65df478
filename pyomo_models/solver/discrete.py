"""What a model holds beyond plain constraints: disjunctions and special ordered sets."""

from collections.abc import Iterator
from typing import Any

from pyomo.core import Block, Constraint, SOSConstraint
from pyomo.core.base.piecewise import PiecewiseData
from pyomo.gdp import Disjunct, Disjunction

CONTAINERS = (Block, Disjunct)
LOGIC_BLOCK = "logic_to_linear"  # where Pyomo puts the rows of logical constraints


def disjunct_rows(model: Any) -> Iterator[tuple[Any, Any]]:
    """Each active constraint inside a disjunct, with the binary variable that switches it on."""
    for disjunct in model.component_data_objects(Disjunct, active=True, descend_into=CONTAINERS):
        for row in disjunct.component_data_objects(Constraint, active=True):
            yield row, disjunct.binary_indicator_var


def choices(model: Any) -> Iterator[tuple[Any, Any]]:
    """Each disjunction with expressions that must not be positive."""
    for choice in model.component_data_objects(Disjunction, active=True, descend_into=CONTAINERS):
        outer = enclosing_disjunct(choice)
        wanted = 1 if outer is None else outer.binary_indicator_var
        chosen = sum(each.binary_indicator_var for each in choice.disjuncts)
        yield choice, wanted - chosen
        if choice.xor:
            yield choice, chosen - wanted


def enclosing_disjunct(member: Any) -> Any | None:
    block = member.parent_block()
    while block is not None and block.ctype is not Disjunct:
        block = block.parent_block()
    return block


def ordered_sets(model: Any) -> Iterator[tuple[int, list[Any]]]:
    """The level of each special ordered set, and its variables by weight."""
    for each in model.component_data_objects(SOSConstraint, active=True):
        yield each.level, [member for member, _ in sorted(each.get_items(), key=lambda p: p[1])]


def is_generated(member: Any) -> bool:
    """Whether Pyomo wrote it, to express a piecewise function or a logical constraint."""
    block = member.parent_block()
    return isinstance(block, PiecewiseData) or (
        block is not None and block.parent_component().local_name.startswith(LOGIC_BLOCK)
    )
