"""Reads a discretised model, and the user's word on it, into its limits."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import LogicalConstraint, TransformationFactory

from pyomo_models.dynamics.axes.places import find_named
from pyomo_models.dynamics.discretisation.checkpoint import borrowed
from pyomo_models.dynamics.stepped import SteppedStructure
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import System
from pyomo_models.solver.discrete import CONTAINERS
from relaxation.limits.catalogue import Limits
from relaxation.limits.preferences import Preferences
from relaxation.limits.wishes import likely_wishes, named_equations


def read_structure(
    system: System, preferences: Preferences, inputs: Iterable[Any] = ()
) -> Structure:
    kind = SteppedStructure if system.axis.stepped else Structure
    plain = kind(system, inputs)
    nominated = named_equations(system, preferences.without_sides("soft"), must_exist=False)
    wishes = (likely_wishes(plain) | nominated) & ~plain.is_discretisation
    physics = named_equations(system, preferences.physics, must_exist=True)
    return kind(system, inputs, wishes, physics) if wishes.any() or physics.any() else plain


def read_limits(
    structure: Structure, preferences: Preferences, adjustable: Iterable[Any] = ()
) -> Limits:
    limits = Limits(structure, adjustable, single_steps(structure.system, preferences.named()))
    preferences.apply_to(limits)
    return limits


def single_steps(system: System, references: Iterable[Any]) -> set[int]:
    """The `id` of each member that is named by its step, and so is a limit of its own."""
    if not system.axis.stepped:
        return set()
    model = system.model.model()
    named: Iterable[Any] = (
        find_named(model, each) if isinstance(each, str) else each for each in references
    )
    return {id(each) for each in named if hasattr(each, "ctype") and not each.is_indexed()}


def has_logic(model: Any) -> bool:
    found = model.component_data_objects(LogicalConstraint, active=True, descend_into=CONTAINERS)
    return next(found, None) is not None


@contextmanager
def with_logic_as_rows(model: Any) -> Iterator[None]:
    if not has_logic(model):
        yield
        return
    with borrowed(model):
        TransformationFactory("core.logical_to_linear").apply_to(model)
        yield
