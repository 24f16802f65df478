"""The values of a model's variables over time, by name and free of Pyomo objects."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.expr import identify_variables
from pyomo.environ import units

from pyomo_models.arrays import Floats
from pyomo_models.dynamics.mesh import derivative_variables
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import TIMELESS, System

if TYPE_CHECKING:
    import pandas as pd

_UNIT_IN_DOC = re.compile(r"(.*?)\s*\[([^\[\]]{1,20})\]\s*", re.DOTALL)


@dataclass(frozen=True)
class Trajectories:
    times: list[float] = field(default_factory=list)
    series: dict[str, list[float | None]] = field(default_factory=dict)
    constants: dict[str, float] = field(default_factory=dict)  # variables without time

    @classmethod
    def at(cls, structure: Structure, point: Floats) -> "Trajectories":
        system = structure.system
        point = without_idle_values(structure, point)
        is_variable = np.array([symbol.is_variable_type() for symbol in system.symbols], dtype=bool)
        shown = system.series_with(system.used & is_variable)
        series, constants = {}, {}
        for number in sorted(np.flatnonzero(shown).tolist(), key=system.series_name):
            column = system.first_columns[number]
            if system.points[column] == TIMELESS:
                constants[system.series_name(number)] = float(point[column])
            else:
                columns = system.grid[number]
                series[system.series_name(number)] = finite_list(
                    np.where(columns >= 0, point[columns], np.nan)
                )
        return cls(system.times.tolist(), series, constants)

    def to_frame(self) -> "pd.DataFrame":
        """One row per time point; a single row for a model without time."""
        import pandas as pd

        index = pd.Index(self.times, name="time") if self.times else pd.RangeIndex(1)
        return pd.DataFrame({**self.series, **self.constants}, index=index, dtype=float)

    def onto(self, system: System, point: Floats) -> Floats:
        """`point` with its free columns interpolated from here, where the names match."""
        result = point.copy()
        for number, first in enumerate(system.first_columns):
            name = system.series_name(number)
            if name in self.constants:
                result[first] = self.constants[name]
            elif name in self.series:
                columns, values = system.grid[number], np.array(self.series[name], dtype=float)
                known = np.isfinite(values)
                along = np.interp(system.times, np.array(self.times)[known], values[known])
                result[columns[columns >= 0]] = along[columns >= 0]
        return np.where(system.free, result, point)


def without_idle_values(structure: Structure, point: Floats) -> Floats:
    """An input away from the nodes is tied to nothing, so show its neighbour's value there."""
    system = structure.system
    if system.mesh is None:
        return point
    idle = np.flatnonzero(structure.is_idle)
    neighbours = system.grid[system.series[idle], system.mesh.nearest_node[system.points[idle]]]
    point = point.copy()
    point[idle[neighbours >= 0]] = point[neighbours[neighbours >= 0]]
    return point


def finite_list(values: Floats) -> list[float | None]:
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def doc_and_unit(member: Any) -> tuple[str, str]:
    """A component's description and unit: Pyomo's unit, or else one in brackets ending its doc."""
    doc, unit = str(member.parent_component().doc or ""), ""
    if match := _UNIT_IN_DOC.fullmatch(doc):
        doc, unit = match.groups()
    declared = member.get_units() if hasattr(member, "get_units") else None
    return doc, unit if declared is None else _unit_text(declared)


def expression_unit(expression: Any) -> str:
    if any(variable.get_units() is not None for variable in identify_variables(expression)):
        with suppress(Exception):  # inconsistent units are not ours to report
            return _unit_text(units.get_units(expression))
    return ""


def time_unit(system: System) -> str:
    for axis in system.time_sets:
        if unit := doc_and_unit(axis)[1]:
            return unit
        if (declared := getattr(axis.parent_block(), "_time_units", None)) is not None:  # IDAES
            return _unit_text(declared)
        for derivative in derivative_variables(system.model):
            level, rate = derivative.get_state_var().get_units(), derivative.get_units()
            wrt = derivative.get_continuousset_list()
            if level is not None and rate is not None and len(wrt) == 1 and wrt[0] is axis:
                return _unit_text(units.get_units(level / rate))
    return ""


def _unit_text(unit: Any) -> str:
    return "" if unit is None or str(unit) == "dimensionless" else str(unit)
