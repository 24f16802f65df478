"""Holds inputs constant over the intervals of a control grid."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import ConstraintList

from pyomo_models.dynamics.axes.mesh import Mesh
from pyomo_models.dynamics.axes.places import Locator, names_for, select
from pyomo_models.dynamics.discretisation.expansion import variable_lines
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, unknown_name


def hold_inputs(model: Any, axes: Sequence[Any], inputs: list[Any], moves: Floats | None) -> None:
    """Tie each input's values within an interval together. Without `moves`, elements are those."""
    if not inputs:
        return
    mesh = Mesh.of(axes[0])
    interval = mesh.element_of
    if moves is not None:
        ends = mesh.times[mesh.boundaries]
        interval = np.searchsorted(moves, (ends[:-1] + ends[1:]) / 2)[interval]
    ties = ConstraintList()
    model.add_component(unique_component_name(model, "held_inputs"), ties)
    for line in _lines_of(model, axes, inputs):
        anchors: dict[int, Any] = {}
        for point in np.argsort(~mesh.is_node, kind="stable"):
            member = line.get(mesh.times[point])
            # An input fixed at the start is the move before the horizon, and binds no later one.
            if member is None or (member.fixed and not mesh.is_node[point]):
                continue
            anchor = anchors.setdefault(interval[point], member)
            if anchor is not member and not (anchor.fixed and member.fixed):
                ties.add(member == anchor)


def inputs_along(model: Any, axes: Sequence[Any], inputs: list[Any]) -> list[Any]:
    found = []
    for reference in inputs:
        with suppress(ModelError):
            found += [reference] if _lines_of(model, axes, [reference]) else []
    return found


def _lines_of(model: Any, axes: Sequence[Any], inputs: list[Any]) -> list[dict[float, Any]]:
    locate = Locator(axes)
    lines = [
        (locate(member).family, line)
        for axis in axes
        for line in variable_lines(model, axis)
        if (member := next(iter(line.values()))).is_variable_type()
    ]
    families = [family for family, _ in lines]
    chosen: set[str] = set()
    for name in (name for reference in inputs for name in names_for(reference, locate)):
        if not (found := select(name, families)):
            raise unknown_name("time-indexed variable", name, families)
        chosen |= found
    return [line for family, line in lines if family in chosen]
