"""Checks on a discretised model that need no solve."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_models.dynamics.audit.pointwise import lapses
from pyomo_models.dynamics.axes.mesh import Mesh, continuous_sets
from pyomo_models.dynamics.discretisation import expansion
from pyomo_models.dynamics.findings import Finding, finding, once_each
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import TIMELESS
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import listing


def audit_expansion(model: Any) -> list[Finding]:
    """What pyomo.dae left out when the model's author discretised it."""
    found: list[Finding] = []
    for axis in filter(expansion.needs_audit, continuous_sets(model)):
        old = expansion.declared_points(axis)
        if not Mesh.of(axis).is_whole:
            found.append(_merged_points(axis))
            continue
        found += expansion.missing_rows(model, axis, old)
        found += (row.finding() for row in expansion.stale_rows(model, axis, old))
        found += expansion.default_parameters(model, axis, old)
    return once_each(found)


def audit_lapses(structure: Structure) -> list[Finding]:
    axes = structure.system.time_sets
    if len(structure.system.axis.sets) != 1 or not axes or not expansion.needs_audit(axes[0]):
        return []
    old = expansion.declared_points(axes[0])
    return once_each([lapse.finding() for lapse in lapses(structure, old)])


def _merged_points(axis: Any) -> Finding:
    return finding(
        "missing_rows",
        [axis.name],
        f"The set {axis.name} has {len(axis)} points, which does not fit its "
        f"{len(axis.get_finite_elements()) - 1} elements. pyomo.dae rounds points to six "
        "decimals, and points added after discretising get no equations.",
        "Discretise with pyomo_models.discretize, or measure time in a smaller unit.",
        fatal=True,
    )


def high_index(structure: Structure) -> list[Finding]:
    """Equations among states alone. They hold at the mesh points, but cannot be integrated."""
    equations = structure.system.equations
    names = [
        equations.names[row]
        for phase in structure.phases
        for row in phase.rows[0, phase.unknowns < 0]
    ]
    if not names:
        return []
    message = (
        f"{listing(names)} determines no derivative or algebraic variable, so the model has an "
        "index above one. Its discretisation may be inaccurate, and plans cannot be simulated."
    )
    return [
        finding("over_specified", names, message, "Replace the equation by its time derivative.")
    ]


def under_specified(structure: Structure) -> list[Finding]:
    """Variables that nothing determines, and that do not look like inputs.

    A fatal finding here voids a feasible verdict only: more equations cannot cure infeasibility.
    """
    if structure.system.axis.stepped or structure.system.is_discrete:
        return []  # what a plan chooses is then not told apart from what lacks an equation
    if names := structure.higher_derivatives:
        if structure.system.axis.kind != "time":
            return []
        mesh = structure.system.mesh
        message = (
            f"{listing(names)} is a second derivative in time. Under pyomo.dae's collocation, "
            "nothing then carries the first derivative from one element to the next."
        )
        remedy = "Write it as two first-order equations."
        return (
            [finding("under_specified", names, message, remedy, fatal=True)]
            if mesh and mesh.is_collocation
            else []
        )
    slopes = list(_undefined_slopes(structure))
    return once_each(slopes or [*_without_equation(structure), *_without_start(structure)])


def _undefined_slopes(structure: Structure) -> Iterator[Finding]:
    """A derivative along space that the scheme leaves out lets the solver steer the field."""
    system = structure.system
    for phase in structure.phases:
        loose = phase.inputs[(structure.is_slope & ~structure.declared_inputs)[phase.inputs]]
        entries = phase.incidence[phase.unknowns >= 0].tocoo()
        ends = entries.col, phase.unknowns[phase.unknowns >= 0][entries.row]
        feeds = sparse.csr_matrix((entries.data, ends), shape=(len(structure.rate_of),) * 2)
        for series in loose.tolist():
            reached = csgraph.breadth_first_order(feeds, series, return_predecessors=False)
            if np.isin(structure.rate_of[phase.states], reached).any():
                yield finding(
                    "under_specified",
                    [system.places[system.first_columns[series]].family],
                    f"The scheme does not define {system.series_name(series)}, so the balance "
                    "that holds it says nothing there.",
                    "Give that place a boundary condition instead of the balance, or use a scheme "
                    "that defines the derivative there.",
                    system.times[phase.points],
                    fatal=True,
                )


def _without_equation(structure: Structure) -> Iterator[Finding]:
    system = structure.system
    costed = system.series_with(system.objective.used_columns())
    limited = system.series_with(system.inequalities.rows.used_columns())
    declared = structure.declared_inputs
    free_at: dict[int, list[Indices]] = {}
    solved = np.zeros(len(costed), dtype=bool)
    balanced = np.zeros(len(costed), dtype=bool)
    for phase in structure.phases:
        solved[phase.unknowns[phase.unknowns >= 0]] = True
        balanced[phase.incidence.indices] = True
        for series in phase.inputs[~declared[phase.inputs]].tolist():
            free_at.setdefault(series, []).append(phase.points)
    for series, points in free_at.items():
        times = system.times[np.concatenate(points)]
        name = system.places[system.first_columns[series]].family
        states = np.flatnonzero(structure.rate_of == series)
        looks_like_input = limited[series] or costed[series] or structure.is_held[series]
        if states.size and (solved[series] or not (looks_like_input or balanced[series])):
            yield _without_balance(structure, int(states[0]), times)
        elif declared.any() or not (looks_like_input or _is_costed(structure, series)):
            yield finding(
                "under_specified",
                [name],
                f"No equation determines {name}{system.axis.when(times)}, and it is "
                + ("not a declared input." if declared.any() else "neither limited nor costed."),
                "Add its equation or fix it. If it is an input, say so with inputs= or --input.",
                times,
                fatal=bool(declared.any()),
            )
    in_use = system.series_with(system.used | ~system.free | (system.points == TIMELESS))
    used_families = {system.places[column].family for column in system.first_columns[in_use]}
    for series in np.flatnonzero(~in_use & limited & ~declared):
        place = system.places[system.first_columns[series]]
        # A field may well have no use for its values on a boundary.
        if place.template.endswith("]") and not (place.axes and place.family in used_families):
            message = f"{place.family} has a limit, but appears in no equation."
            yield finding(
                "under_specified", [place.family], message, "Add its equation, or delete it."
            )


def _without_balance(structure: Structure, state: int, times: Floats) -> Finding:
    system, both = structure.system, (state, structure.rate_of[state])
    places = [system.places[system.first_columns[each]] for each in both]
    level, rate = map(system.series_name, both)
    remedy = "Add the missing balance."
    if places[0].space:
        remedy = (
            "Add the missing balance or boundary condition. A condition on a slope says nothing "
            "at an end where the scheme does not define that slope."
        )
    return finding(
        "under_specified",
        [place.family for place in places],
        f"No equation gives {rate}{system.axis.when(times)}, so {level} can take any value there.",
        f"{remedy} If {places[0].family} is an input, say so with inputs= or --input.",
        times,
        fatal=True,
    )


def _is_costed(structure: Structure, series: int) -> bool:
    """Whether a series enters the balance of a state that only accumulates the objective."""
    system = structure.system
    costed = np.flatnonzero(system.series_with(system.objective.used_columns()))
    rates = structure.rate_of[costed]
    return any(
        (phase.incidence[:, [series]].T @ phase.incidence[:, rates[rates >= 0]]).nnz
        for phase in structure.phases
    )


def _without_start(structure: Structure) -> Iterator[Finding]:
    system = structure.system
    if system.mesh is None or np.any(structure.is_far_inlet & ~system.free):
        return
    rows = system.equations.rows
    first, last = system.span(rows)
    other_conditions = structure.is_isolated | (
        (first != last) & ~structure.is_local & ~structure.is_discretisation & ~structure.is_hold
    )
    # An equation that ties a start to an unknown without time sets it too.
    is_rate = np.isin(system.series, structure.rate_of)
    is_lone = (
        np.bincount(system.equations.families)[system.equations.families] < len(system.times) / 2
    )
    other_conditions |= is_lone & (rows.count(system.is_first) > 0) & (rows.count(is_rate) == 0)
    anchored = system.series_with(rows.take(other_conditions).used_columns() | ~system.free)
    loose = structure.is_state & ~anchored & ~structure.declared_inputs
    starts = np.flatnonzero(system.is_first & loose[system.series])
    driven = structure.is_input[structure.rate_of[system.series[starts]]]
    names = [
        system.places[column].family for column in starts[~structure.is_given[starts] & ~driven]
    ]
    if names:
        yield finding(
            "under_specified",
            names,
            f"Nothing sets the initial value of {listing(names)}, so the solver chooses it.",
            "Fix it at the first time point, unless that is what you want.",
            system.times[:1],
        )
