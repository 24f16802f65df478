"""Integrals by the scheme's own quadrature; `dae.Integral` uses the trapezoid rule."""

from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.core import Expression
from pyomo.core.expr import identify_variables
from pyomo.dae import Integral

from pyomo_models.dynamics.axes.mesh import Mesh
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import Relations, System
from pyomo_models.solver.rows import Rows
from pyomo_models.solver.translate import RowBuilder, deep_recursion
from pyomo_models.support.errors import ModelError


def _integrals(system: System) -> list[Any]:
    candidates = system.model.component_objects((Expression, Integral))
    return [each for each in candidates if isinstance(each, Integral)]


def _jumps(integral: Any, structure: Structure) -> bool:
    """Whether the integrand jumps when an input does."""
    system = structure.system
    variables = (each for member in integral.values() for each in identify_variables(member.expr))
    columns = (system.columns.by_id.get(id(each)) for each in variables)
    return any(
        each is not None and structure.follows_input[system.series[each]] for each in columns
    )


def can_be_exploited(structure: Structure) -> bool:
    """An input that is free at each node can favour those that the trapezoid rule weighs least."""
    moves_freely = bool((structure.is_input & ~structure.is_held).any())
    return moves_freely and any(_jumps(each, structure) for each in _integrals(structure.system))


def accurate_integrals(system: System, structure: Structure | None = None) -> dict[int, Any]:
    """A better expression for each integral, by the `id` of the integral.

    Finite differences have a better rule only for an input's steps, which `structure` reveals.
    """
    better: dict[int, Any] = {}
    for integral in _integrals(system):
        axis = integral.get_continuousset()
        mesh = Mesh.of(axis)
        is_time = any(axis is each for each in system.time_sets)
        if not (mesh.is_collocation or (is_time and structure and _jumps(integral, structure))):
            continue
        # Pyomo keeps the integrand only inside the wrapper that it generates around it.
        with suppress(AttributeError, KeyError):
            integrand = integral._rule._fcn.__globals__["rule"]
            for index, member in integral.items():
                rest = () if index is None else index if isinstance(index, tuple) else (index,)
                before, after = rest[: integral.loc], rest[integral.loc :]
                better[id(member)] = sum(
                    weight * integrand(integral.parent_block(), *before, point, *after)
                    for point, weight in zip(axis, mesh.weights.tolist(), strict=True)
                    if weight
                )
    return better


def reread_accurately(system: System) -> System:
    """The system with every integral replaced, in the objective too."""
    if not (better := accurate_integrals(system)):
        return system
    other = System(system.model, system.given_time, better, discrete_too=system.discrete_too)
    return other if other.width <= system.width else system  # see the note on clones below


def with_accurate_integrals(system: System, relations: Relations, better: dict[int, Any]) -> Rows:
    """The same rows, with the integrals in constraints replaced."""
    if not better:
        return relations.rows
    rows = [row for row, owner in enumerate(relations.owners) if _is_sum_over_time(system, owner)]
    columns = system.columns.copy()
    builder = RowBuilder(columns, better)
    try:
        with deep_recursion():
            for row in rows:
                owner = relations.owners[row]
                lower, body, upper = owner.to_bounded_expression()
                sign = int(relations.signs[row])
                bound = upper if sign > 0 else lower
                builder.add(owner, body, bound, sign / system.applied_scaling.get(id(owner), 1.0))
    except ModelError:
        return relations.rows
    if len(columns) > system.width:  # a cloned rule still refers to the model it was cloned from
        return relations.rows
    order = np.arange(len(relations))
    order[rows] = len(relations) + np.arange(len(rows))
    return Rows.stack([relations.rows, builder.finish()]).take(order)


def _is_sum_over_time(system: System, owner: Any) -> bool:
    return hasattr(owner, "to_bounded_expression") and system.locate(owner).time is None
