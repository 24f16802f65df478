"""Chooses differences for a space set that its author left undiscretised."""

from collections.abc import Sequence
from typing import Any

from pyomo.core import Constraint
from pyomo.core.expr import identify_variables

from pyomo_models.dynamics.axes.mesh import continuous_positions, derivative_variables
from pyomo_models.dynamics.axes.places import Locator
from pyomo_models.dynamics.discretisation.discretize import discretize_sets
from pyomo_models.dynamics.findings import Finding
from pyomo_models.support.errors import ModelError

_ELEMENTS_BY_SETS = {1: 20, 2: 8}


def discretize_space(
    model: Any, axes: Sequence[Any], halved: bool = False
) -> tuple[list[Finding], list[str]]:
    """Discretise in place. Returns the notes of doing so, and a sentence on each choice."""
    notes, choices = [], []
    elements = _ELEMENTS_BY_SETS.get(len(axes), 0) // (2 if halved else 1)
    for axis, scheme in [(axis, _scheme(model, axis) if elements else None) for axis in axes]:
        if scheme is None:
            raise ModelError(
                f"The space set '{axis.name}' is not discretised, and its boundary conditions do "
                "not show which scheme suits it. Discretise it first, for instance with "
                f"pyomo_models.discretize(model, 20, scheme='backward', wrt=model.{axis.name}). "
                "Time may be left as it is."
            )
        notes += discretize_sets(model, [axis], elements, scheme)
        if scheme == "central":
            _close_ends(model, axis)
        choices.append(f"{axis.name} has {scheme} differences on {len(axis) - 1} elements.")
    return notes, choices


def _along(model: Any, axis: Any) -> list[tuple[Any, int]]:
    """The derivatives along the axis, each with its order."""
    orders = (
        (each, sum(wrt is axis for wrt in each.get_continuousset_list()))
        for each in derivative_variables(model)
    )
    return [(derivative, order) for derivative, order in orders if order]


def _scheme(model: Any, axis: Any) -> str | None:
    """Central differences for diffusion, and upwind ones where all flows enter at one end."""
    derivatives = _along(model, axis)
    diffusing = {id(each.get_state_var()) for each, order in derivatives if order == 2}
    carried = {id(each.get_state_var()) for each, _ in derivatives} - diffusing
    if diffusing:
        return None if carried else "central"
    inlets = _given_ends(model, axis, carried)
    if not carried or inlets == {axis.first()}:
        return "backward"
    return "forward" if inlets == {axis.last()} else None


def _given_ends(model: Any, axis: Any, states: set[int]) -> set[float]:
    """The ends at which one of the states is fixed or set by an equation, and not at the other."""
    locate = Locator([axis])
    given = [
        member
        for derivative, _ in _along(model, axis)
        for member in derivative.get_state_var().values()
        if member.fixed
    ]
    for row in model.component_data_objects(Constraint, active=True):
        if row.equality:
            held = list(identify_variables(row.expr))
            if not any(hasattr(each.parent_component(), "get_state_var") for each in held):
                given += held
    ends: dict[Any, set[Any]] = {}
    for member in given:
        if id(member.parent_component()) in states:
            place = locate(member)
            ends.setdefault((place.family, place.space), set()).add(place.time)
    return {end for each in ends.values() if len(each) == 1 for end in each}


def _close_ends(model: Any, axis: Any) -> None:
    """Central differences leave a slope at the ends undefined, and a flux condition void."""
    for derivative, _ in _along(model, axis):
        if len(derivative.get_continuousset_list()) == 1:
            rows = derivative.parent_block().component(f"{derivative.local_name}_disc_eq")
            others = [each for each in derivative.index_set().subsets() if each is not axis]
            derivative.parent_block().add_component(
                f"{rows.local_name}_ends",
                Constraint(*others, [0, -1], rule=_one_sided(derivative, axis)),
            )


def _one_sided(derivative: Any, axis: Any) -> Any:
    position = next(at for at, each in continuous_positions(derivative) if each is axis)
    points, state = list(axis), derivative.get_state_var()

    def rule(_: Any, *index: Any) -> Any:
        *others, end = index
        near = points[:3] if end == 0 else points[:-4:-1]
        at = [(*others[:position], point, *others[position:]) for point in near]
        step, far = near[1] - near[0], near[2] - near[0]
        rise, further = state[at[1]] - state[at[0]], state[at[2]] - state[at[0]]
        return derivative[at[0]] == (rise * far / step - further * step / far) / (far - step)

    return rule
