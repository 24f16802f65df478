"""Makes a repair's changes to a Pyomo model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core import Constraint, Reals
from pyomo.core.base.initializer import InitializerBase

from pyomo_models.dynamics.axes.mesh import continuous_positions, is_discretised, time_sets
from pyomo_models.dynamics.discretisation.checkpoint import borrowed, unchanged_on_error
from pyomo_models.dynamics.discretisation.discretize import discretize_sets
from pyomo_models.dynamics.scaling import estimate_scales
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import System
from pyomo_models.solver.reading import require_concrete
from pyomo_models.support.errors import ModelError, unknown_name
from relaxation.diagnosis.repairs import with_margin
from relaxation.limits import Limits
from relaxation.records import Change, Repair

_Edit = tuple[Change, list[Any], float]
_TRIAL_ELEMENTS = 4


def apply_repair(repair: Repair, model: Any) -> None:
    require_concrete(model)
    axes = [axis for axis in time_sets(model, repair.time) if not is_discretised(axis)]
    with unchanged_on_error(model):
        if axes:
            _apply_to_declarations(repair, model, axes)
            return
        system = System(model, repair.time)
        for change, owners, step in _edits(repair, system):
            for owner in owners:
                _move(owner, change, step, as_range=len(owners) > 1)
        start = repair.trajectories.onto(system, system.values)
        for column in np.flatnonzero(system.free & np.isfinite(start)):
            system.symbols[column].set_value(float(start[column]), skip_validation=True)


def _edits(repair: Repair, system: System) -> list[_Edit]:
    structure = Structure(system)
    limits = Limits(
        structure, [change.name for change in repair.changes if change.source == "data"]
    )
    sizes = limits.magnitudes(estimate_scales(structure))
    by_key = {(limit.name, limit.side, limit.source.value): limit for limit in limits}
    edits = []
    for change in repair.changes:
        limit = by_key.get((change.name, change.side, change.source))
        if limit is None:
            raise unknown_name(
                f"{change.side} limit",
                change.name,
                (key[0] for key in by_key if key[1] == change.side),
            )
        owners = list(
            {id(each): each for each in limits.relations.take(limit.rows).owners}.values()
        )
        edits.append(
            (change, owners, limit.sign * with_margin(change.amount, float(sizes[limit.number])))
        )
    return edits


def _move(owner: Any, change: Change, step: float, as_range: bool) -> None:
    is_pinned = change.source == "data" or (change.source == "target" and not as_range)
    if hasattr(owner, "body"):
        owner.set_value(
            _moved_relation(owner.to_bounded_expression(), change.side, step, is_pinned)
        )
    elif is_pinned:
        if owner.is_variable_type():
            owner.set_value(owner.value + step, skip_validation=True)
        else:
            owner.set_value(owner.value + step)
    elif change.source == "target":
        # A profile gives way by different amounts at different places.
        owner.unfix()
        owner.bounds = sorted((owner.value, owner.value + step))
    else:
        moved = getattr(owner, change.side) + step
        bounds = owner.lower, owner.upper
        edge = owner.domain.bounds()[change.side == "upper"]
        if edge is not None and edge == owner.bounds[change.side == "upper"]:
            owner.domain, owner.bounds = Reals, bounds
        setattr(owner, change.side, moved)


def _moved_relation(relation: tuple[Any, Any, Any], side: str, step: float, both: bool) -> Any:
    lower, body, upper = relation
    if both:
        return body == upper + step
    return (lower + step, body, upper) if side == "lower" else (lower, body, upper + step)


def _apply_to_declarations(repair: Repair, model: Any, axes: list[Any]) -> None:
    """Before discretising, the rules that will make the other time points must change too."""
    with borrowed(model):
        discretize_sets(model, axes, _TRIAL_ELEMENTS)
        edits = [
            (change, [(owner, owner.parent_component(), owner.index()) for owner in owners], step)
            for change, owners, step in _edits(repair, System(model, repair.time))
        ]
    declared = {id(component) for component in model.component_objects()}
    for change, members, step in edits:
        unborn: dict[int, tuple[Any, list[Any]]] = {}
        for owner, component, index in members:
            if id(component) in declared and component._data.get(index) is owner:
                _move(owner, change, step, as_range=False)
            else:
                unborn.setdefault(id(component), (component, []))[1].append(index)
        for component, indices in unborn.values():
            if id(component) not in declared or change.source not in ("bound", "constraint"):
                raise ModelError(
                    f"{change.name} gets its other time points only when the model is "
                    "discretised. Discretise the model, then apply the repair."
                )
            _change_rule(component, indices, change, step)


def _change_rule(component: Any, indices: list[Any], change: Change, step: float) -> None:
    positions = {position for position, _ in continuous_positions(component)}

    def line_of(index: Any) -> tuple[Any, ...]:
        parts = index if isinstance(index, tuple) else (index,)
        return tuple(part for at, part in enumerate(parts) if at not in positions)

    lines = {line_of(index) for index in indices}

    def moved_bounds(bounds: Any) -> Any:
        pair = list(bounds)
        upper = change.side == "upper"
        pair[upper] = None if pair[upper] is None else pair[upper] + step
        return tuple(pair)

    def moved_row(row: Any) -> Any:
        if row is Constraint.Skip or row is Constraint.Feasible:
            return row
        trial = Constraint(expr=row)
        trial.construct()
        return _moved_relation(trial.to_bounded_expression(), change.side, step, both=False)

    attribute, edit = (
        ("_rule", moved_row) if change.source == "constraint" else ("_rule_bounds", moved_bounds)
    )
    if (rule := getattr(component, attribute)) is not None:
        setattr(
            component, attribute, _EditedRule(rule, lambda index: line_of(index) in lines, edit)
        )


class _EditedRule(InitializerBase):
    def __init__(
        self, rule: Any, applies: Callable[[Any], bool], edit: Callable[[Any], Any]
    ) -> None:
        self._rule, self._applies, self._edit = rule, applies, edit

    def __call__(self, parent: Any, index: Any) -> Any:
        result = self._rule(parent, index)
        return self._edit(result) if self._applies(index) else result
