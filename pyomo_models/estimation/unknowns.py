"""What a first look at a model shows: its inputs, its time unit and the parameters to fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_models.dynamics.axes.mesh import continuous_sets, is_discretised, time_sets
from pyomo_models.dynamics.axes.places import as_references
from pyomo_models.dynamics.simulation.entry import on_a_mesh
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import TIMELESS
from pyomo_models.dynamics.trajectories import doc_and_unit, time_unit
from pyomo_models.estimation.catalog import Catalog, pairs
from pyomo_models.solver.reading import require_concrete
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError, listing

ESTIMATE, MEASURED = "estimate", "measured"


@dataclass(frozen=True)
class Parameter:
    name: str
    guess: float
    lower: float = -math.inf
    upper: float = math.inf
    unit: str = ""


@dataclass(frozen=True)
class Survey:
    catalog: Catalog
    time_unit: str
    given: frozenset[str]  # the series that no equation determines
    free_constants: list[str]

    @classmethod
    def of(cls, model: Any, time: Any) -> "Survey":
        require_concrete(model)
        axes = time_sets(model, time)
        for axis in continuous_sets(model):
            if not is_discretised(axis) and not any(axis is each for each in axes):
                raise ModelError(
                    f"The space set '{axis.name}' is not discretised. Do that first, with "
                    "pyomo_models.discretize(model, wrt=...); time may be left as it is."
                )
        with on_a_mesh(model, 3, time) as system:
            is_given = Structure(system).is_input | ~system.series_with(system.free)
            defined = system.subjects[system.equations.points == TIMELESS]
            free = system.free & (system.points == TIMELESS) & system.equations.rows.used_columns()
            free[defined[defined >= 0]] = False
            given = frozenset(map(system.series_name, np.flatnonzero(is_given).tolist()))
            constants = [system.series_name(series) for series in system.series[free]]
            unit = time_unit(system)
        catalog = Catalog(model, axes)
        return cls(catalog, unit, given, [name for name in catalog.lines if name in constants])

    def parameters(self, wanted: Any, bounds: Any, inputs: Any = ()) -> list[Parameter]:
        """`wanted` lists them, or maps them to starting guesses. By default, the free constants."""
        if wanted is None:
            wanted = [name for name in self.free_constants if name not in inputs]
            if not wanted:
                constants = (name for name in self.catalog.lines if not self.catalog.has_time(name))
                raise ModelError(
                    "The model has no free variable without time, so name the parameters to fit. "
                    f"It has: {listing(constants, 12) or 'no Var or mutable Param without time'}."
                )
        if isinstance(wanted, Mapping | ComponentMap) and not hasattr(wanted, "ctype"):
            listed = pairs(wanted, "parameters")
        else:
            listed = [(each, None) for each in as_references(wanted)]
        guesses = {
            name: guess for each, guess in listed for name in self.catalog.find(each, "parameter")
        }
        ranges = {}
        for reference, sides in pairs(bounds, "bounds"):
            for name in self.catalog.find(reference, "parameter"):
                if name not in guesses:
                    raise ModelError(
                        f"'{name}' has bounds but is not fitted. Add it to parameters."
                    )
                ranges[name] = sides
        for name in guesses.keys() & set(inputs):
            raise ModelError(f"'{name}' is both a parameter and an input. Choose one.")
        return [self._parameter(name, guess, ranges.get(name)) for name, guess in guesses.items()]

    def _parameter(self, name: str, guess: Any, sides: Any) -> Parameter:
        member = self.catalog.first(name)
        if self.catalog.has_time(name) or member.is_expression_type():
            raise ModelError(
                f"'{name}' is no constant, so it cannot be a parameter. To estimate a state's "
                "initial value, set it to 'estimate' in initial."
            )
        if sides is None:
            is_variable = member.is_variable_type()
            sides = member.bounds if is_variable else member.parent_component().domain.bounds()
        if not isinstance(sides, tuple | list) or len(sides) != 2:
            raise ModelError(
                f"The bounds of '{name}' must be a pair (lower, upper), not {sides!r}."
            )
        lower, upper = (
            absent if side in (None, absent) else checks.finite(f"A bound of '{name}'", side)
            for side, absent in zip(sides, (-math.inf, math.inf), strict=True)
        )
        if lower >= upper:
            raise ModelError(f"The bounds of '{name}' leave no room: {lower:g} to {upper:g}.")
        guess = member(exception=False) if guess is None else guess
        if guess is None:
            guess = (lower + upper) / 2 if math.isfinite(upper - lower) else math.copysign(1, upper)
            guess = -1.0 if upper == 0 and lower == -math.inf else guess
        guess = min(max(checks.finite(f"The guess of '{name}'", guess), lower), upper)
        return Parameter(name, guess, lower, upper, doc_and_unit(member)[1])


def initial_setting(name: str, given: Any) -> float | str:
    if isinstance(given, str):
        if given not in (ESTIMATE, MEASURED):
            raise ModelError(
                f"The initial value of {name} must be a number, '{ESTIMATE}' or '{MEASURED}', "
                f"not '{given}'."
            )
        return given
    return checks.finite(f"The initial value of {name}", given)
