"""The values of a model's variables over time, by name and free of Pyomo objects."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core import Expression, Var
from pyomo.core.expr import identify_variables
from pyomo.environ import units

from pyomo_models.dynamics.axes.mesh import continuous_positions, derivative_variables
from pyomo_models.dynamics.axes.timeline import marked_clocks
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import TIMELESS, System
from pyomo_models.solver.reading import read_symbols
from pyomo_models.solver.translate import RowBuilder
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, listing
from pyomo_models.support.marks import Mark

if TYPE_CHECKING:
    import pandas as pd

_UNIT_IN_DOC = re.compile(r"(.*?)\s*\[([^\[\]]{1,20})\]\s*", re.DOTALL)
# IDAES spells derived units out in base units.
_UNIT_NAMES = {
    "dimensionless": "",
    "kg*m**2/s**3": "W",
    "kg*m**2/s**2": "J",
    "kg*m**2/mol/s**2": "J/mol",
    "kg/m/s**2": "Pa",
}


@dataclass(frozen=True)
class Trajectories:
    times: list[float] = field(default_factory=list)
    series: dict[str, list[float | None]] = field(default_factory=dict)
    constants: dict[str, float] = field(default_factory=dict)  # variables without time
    scaled_times: list[float] = field(default_factory=list)  # the mesh, if `times` are a clock's
    labels: list[str] = field(default_factory=list)  # of steps whose members are no numbers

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
        if (clock := clock_of(system)) is None:
            return cls(system.times.tolist(), series, constants, labels=list(system.axis.labels))
        return cls(_readings(clock, system, point), series, constants, system.times.tolist())

    def to_frame(self) -> "pd.DataFrame":
        """One row per time point; a single row for a model without time."""
        import pandas as pd

        index = pd.Index(self.labels or self.times, name="time") if self.times else pd.RangeIndex(1)
        return pd.DataFrame({**self.series, **self.constants}, index=index, dtype=float)

    def onto(self, system: System, point: Floats) -> Floats:
        """`point` with its free columns interpolated from here, where the names match."""
        result, mesh = point.copy(), np.array(self.scaled_times or self.times)
        for number, first in enumerate(system.first_columns):
            name = system.series_name(number)
            if name in self.constants:
                result[first] = self.constants[name]
            elif name in self.series:
                columns, values = system.grid[number], np.array(self.series[name], dtype=float)
                known = np.isfinite(values)
                along = np.interp(system.times, mesh[known], values[known])
                result[columns[columns >= 0]] = along[columns >= 0]
        return np.where(system.free, result, point)


def mark_clock(clock: Any) -> None:
    """Name the `Var` or `Expression` that gives real time in a model whose time set is scaled.

    It is indexed by the time set alone. Diagnoses and simulations then report its times and unit.
    """
    is_series = isinstance(clock, Var | Expression) and clock.dim() == 1
    if not is_series or not continuous_positions(clock):
        raise ModelError(
            "A clock must be a Var or an Expression that is indexed by the ContinuousSet alone, "
            f"and '{getattr(clock, 'name', clock)}' is not."
        )
    Mark.CLOCK.set(clock)


def clock_of(system: System) -> Any | None:
    if len(system.axis.sets) > 1:  # a clock of one phase says nothing of the others
        return None
    clocks = marked_clocks(system.model, system.time_sets)
    if len(clocks) > 1:
        names = listing(each.name for each in clocks)
        raise ModelError(f"{names} are all marked as the clock. Mark only one.")
    return clocks[0] if clocks else None


def real_times(system: System, point: Floats) -> Floats:
    """The time at each mesh point: the clock's, where the model has one."""
    clock = clock_of(system)
    return system.times if clock is None else np.array(_readings(clock, system, point))


def _readings(clock: Any, system: System, point: Floats) -> list[float]:
    columns = system.columns.copy()
    builder = RowBuilder(columns)
    for member in (clock[time] for time in clock.index_set()):
        builder.add(member, member)
    rows = builder.finish()
    others = read_symbols(columns.symbols[system.width :]).values  # data of the clock alone
    times = rows.values(np.concatenate([point[: system.width], others]))
    is_loose = rows.used_columns()[: system.width] & system.free & ~system.used
    if is_loose.any() or not np.isfinite(times).all():
        raise ModelError(
            f"The clock '{clock.name}' has no value at some time. Give it an equation, or write "
            "it as an Expression of variables that have one."
        )
    # Rounding must not turn a clock back while it stands still.
    steady = np.maximum.accumulate(times)
    return (steady if np.all(steady - times <= 1e-6 * np.ptp(times)) else times).tolist()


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
    if (clock := clock_of(system)) is not None:
        last = clock[clock.index_set().last()]
        return doc_and_unit(last)[1] or expression_unit(last)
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
    return "" if unit is None else _UNIT_NAMES.get(str(unit), str(unit))
