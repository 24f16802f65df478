"""Checks on a discretised model that need no solve."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_models.arrays import Indices
from pyomo_models.dynamics import expansion
from pyomo_models.dynamics.findings import Finding, finding, once_each, when
from pyomo_models.dynamics.mesh import Mesh, continuous_sets
from pyomo_models.dynamics.pointwise import lapses
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import TIMELESS
from pyomo_models.errors import listing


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
    if not axes or not expansion.needs_audit(axes[0]):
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
    if names := structure.higher_derivatives:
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
    return once_each([*_without_equation(structure), *_without_start(structure)])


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
            state = system.places[system.first_columns[states[0]]].family
            yield finding(
                "under_specified",
                [state, name],
                f"No equation gives {name}{when(times)}, so {state} can take any value there.",
                f"Add the missing balance. If {state} is an input, say so with inputs= or --input.",
                times,
                fatal=True,
            )
        elif declared.any() or not (looks_like_input or _is_costed(structure, series)):
            yield finding(
                "under_specified",
                [name],
                f"No equation determines {name}{when(times)}, and it is "
                + ("not a declared input." if declared.any() else "neither limited nor costed."),
                "Add its equation or fix it. If it is an input, say so with inputs= or --input.",
                times,
                fatal=bool(declared.any()),
            )
    in_use = system.series_with(system.used | ~system.free | (system.points == TIMELESS))
    for series in np.flatnonzero(~in_use & limited & ~declared):
        place = system.places[system.first_columns[series]]
        if place.template.endswith("]"):
            message = f"{place.family} has a limit, but appears in no equation."
            yield finding(
                "under_specified", [place.family], message, "Add its equation, or delete it."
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
    if system.mesh is None:
        return
    rows = system.equations.rows
    first, last = system.span(rows)
    other_conditions = structure.is_isolated | (
        (first != last) & ~structure.is_local & ~structure.is_discretisation & ~structure.is_hold
    )
    anchored = system.series_with(rows.take(other_conditions).used_columns() | ~system.free)
    starts = system.grid[structure.is_state & ~anchored & ~structure.declared_inputs, 0]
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
