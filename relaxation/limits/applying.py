"""Makes a repair's changes to a Pyomo model."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from pyomo.core import Constraint, Integers, Reals
from pyomo.core.base.initializer import InitializerBase

from pyomo_models.dynamics.axes.continuous import continuous_axes
from pyomo_models.dynamics.axes.mesh import continuous_positions, is_discretised
from pyomo_models.dynamics.discretisation.checkpoint import borrowed, unchanged_on_error
from pyomo_models.dynamics.discretisation.discretize import discretize_phases
from pyomo_models.dynamics.scaling import estimate_scales
from pyomo_models.dynamics.system import System
from pyomo_models.dynamics.trajectories import Trajectories
from pyomo_models.solver.reading import require_concrete
from pyomo_models.support.errors import ModelError, unknown_name
from relaxation.limits.catalogue import Limits
from relaxation.limits.extraction import is_constraint
from relaxation.limits.limit import with_margin
from relaxation.limits.preferences import Preferences
from relaxation.limits.problem import read_structure, single_steps, with_logic_as_rows


class Change(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def side(self) -> str: ...
    @property
    def source(self) -> str: ...
    @property
    def amount(self) -> float: ...


_Edit = tuple[Change, list[Any], float]
_TRIAL_ELEMENTS = 4


def apply_changes(
    changes: Sequence[Change], plan: Trajectories, time: str | None, model: Any
) -> None:
    require_concrete(model)
    axes = continuous_axes(model, time)
    for axis in axes.sets:
        for change in (each for each in changes if each.name == axis.name):
            end = axis.last() + with_margin(change.amount, axis.last() - axis.first())
            raise ModelError(
                f"A ContinuousSet cannot be lengthened in place. Declare {axis.name} with "
                f"bounds=({axis.first():g}, {end:.6g}), and move what is set at {axis.last():g} to "
                "its new end."
            )
    phases = [[axis for axis in phase if not is_discretised(axis)] for phase in axes.phases]
    with unchanged_on_error(model):
        if any(phases):
            _apply_to_declarations(changes, time, model, phases)
            return
        with with_logic_as_rows(model):
            system = System(model, time, discrete_too=True)
            edits, start = _edits(changes, system), plan.onto(system, system.values)
        for change, owners, step in edits:
            for owner in owners:
                factor = system.applied_scaling.get(id(owner), 1.0)
                _move(owner, change, step * factor, as_range=len(owners) > 1)
        for column in np.flatnonzero(system.free & np.isfinite(start)):
            system.symbols[column].set_value(float(start[column]), skip_validation=True)


def _edits(changes: Sequence[Change], system: System) -> list[_Edit]:
    # An equality that the diagnosis was told to take as a wish is one here too.
    known = {*system.equations.names}
    wishes = [each.name for each in changes if each.source == "target" and each.name in known]
    structure = read_structure(system, Preferences(soft=wishes))
    data = [each.name for each in changes if each.source == "data"]
    limits = Limits(structure, data, single_steps(system, (each.name for each in changes)))
    sizes = limits.magnitudes(estimate_scales(structure))
    by_key = {
        (name, limit.side, limit.source.value): limit
        for limit in limits
        for name in (limit.name, limit.shown)
    }
    edits = []
    for change in changes:
        limit = by_key.get((change.name, change.side, change.source))
        if limit is None:
            names = (key[0] for key in by_key if key[1] == change.side)
            raise unknown_name(f"{change.side} limit", change.name, names)
        owners = {id(each): each for each in limits.relations.take(limit.rows).owners}
        step = with_margin(change.amount, float(sizes[limit.number]))
        is_integer = all(getattr(each, "is_integer", bool)() for each in owners.values())
        is_exact = is_integer or (change.source == "data" and system.is_discrete)
        edits.append(
            (change, list(owners.values()), limit.sign * (change.amount if is_exact else step))
        )
    return edits


def _move(owner: Any, change: Change, step: float, as_range: bool) -> None:
    is_pinned = change.source == "data" or (change.source == "target" and not as_range)
    if is_constraint(owner):
        owner.set_value(
            _moved_relation(owner.to_bounded_expression(), change.side, step, is_pinned)
        )
    elif is_pinned:
        if owner.is_variable_type():
            # The margin must not take it past a bound that the change itself just reaches.
            exact = owner.value + np.sign(step) * min(change.amount, abs(step))
            lower = -np.inf if owner.lb is None else min(owner.lb, exact)
            upper = np.inf if owner.ub is None else max(owner.ub, exact)
            moved = np.clip(owner.value + step, lower, upper)
            owner.set_value(float(moved), skip_validation=True)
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
            owner.domain, owner.bounds = Reals if owner.is_continuous() else Integers, bounds
        setattr(owner, change.side, moved)


def _moved_relation(relation: tuple[Any, Any, Any], side: str, step: float, both: bool) -> Any:
    lower, body, upper = relation
    if both:
        return body == upper + step
    return (lower + step, body, upper) if side == "lower" else (lower, body, upper + step)


def _apply_to_declarations(
    changes: Sequence[Change], time: str | None, model: Any, phases: list[list[Any]]
) -> None:
    """Before discretising, the rules that will make the other time points must change too."""
    with borrowed(model):
        discretize_phases(model, phases, [_TRIAL_ELEMENTS] * len(phases))
        edits = [
            (change, [(owner, owner.parent_component(), owner.index()) for owner in owners], step)
            for change, owners, step in _edits(changes, System(model, time, discrete_too=True))
        ]
    declared = {id(component) for component in model.component_objects()}
    for change, members, step in edits:
        unborn: dict[int, tuple[Any, list[Any]]] = {}
        for owner, component, index in members:
            if id(component) in declared and component._data.get(index) is owner:
                _move(owner, change, step, as_range=len(members) > 1)
            else:
                unborn.setdefault(id(component), (component, []))[1].append(index)
        for component, indices in unborn.values():
            is_wish = change.source == "target" and component.ctype is Constraint
            is_range = change.source in ("bound", "constraint") or (is_wish and len(members) > 1)
            if id(component) not in declared or not is_range:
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
        ("_rule_bounds", moved_bounds) if change.source == "bound" else ("_rule", moved_row)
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
