"""A discretised model as arrays, with the time and the family of every row and column."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Param
from pyomo.dae import ContinuousSet
from scipy import sparse

from pyomo_models.dynamics.axes import mesh as meshes
from pyomo_models.dynamics.axes.continuous import continuous_axes
from pyomo_models.dynamics.axes.places import Place, find_named, names_for, select, shown
from pyomo_models.dynamics.axes.steps import Steps, find_steps
from pyomo_models.dynamics.axes.timeline import Timeline
from pyomo_models.dynamics.families import row_families
from pyomo_models.dynamics.translation import (
    EQUATION,
    INEQUALITY,
    LOWER,
    RULE,
    UPPER,
    applied_scaling,
    moving_bounds,
    translate,
)
from pyomo_models.solver import discrete, reading
from pyomo_models.solver.compiled import require_finite_numbers
from pyomo_models.solver.external import Call
from pyomo_models.solver.rows import Rows
from pyomo_models.solver.shapes import calls_in
from pyomo_models.solver.translate import Columns, deep_recursion
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.errors import ModelError, unknown_name
from pyomo_models.support.matrices import rows_of, selector

TIMELESS = -1


@dataclass(frozen=True)
class Relations:
    """Rows `sign * (body - bound)`, with what the user wrote for each."""

    rows: Rows
    owners: list[Any]  # constraints, or variables for their bounds
    signs: Indices
    names: list[str]  # of the families
    points: Indices  # position on the mesh, or TIMELESS

    def __len__(self) -> int:
        return len(self.owners)

    def take(self, which: Indices) -> "Relations":
        return Relations(
            self.rows.take(which),
            [self.owners[row] for row in which],
            self.signs[which],
            [self.names[row] for row in which],
            self.points[which],
        )

    @classmethod
    def stack(cls, parts: Sequence["Relations"]) -> "Relations":
        return cls(
            Rows.stack([part.rows for part in parts]),
            [owner for part in parts for owner in part.owners],
            np.concatenate([part.signs for part in parts]),
            [name for part in parts for name in part.names],
            np.concatenate([part.points for part in parts]),
        )

    @cached_property
    def families(self) -> Indices:
        return numbered(self.names)


class System:
    """Reads a model once. It keeps the components, and never changes them.

    A *series* is one variable or parameter over time: `conc[*,A]`, or one place of a field.
    With `discrete_too`, time may step through a plain set, and decisions may be on or off.
    `rules` are the inequalities that are physics, such as those of a disjunction.
    """

    def __init__(
        self,
        model: Any,
        time: Any = None,
        substitutes: Mapping[int, Any] | None = None,
        *,
        discrete_too: bool = False,
    ) -> None:
        reading.require_solvable(model, discrete_too)
        for axis in model.component_objects(ContinuousSet):
            if not meshes.is_discretised(axis):
                raise ModelError(
                    f"The set '{axis.name}' is not discretised. "
                    "Call pyomo_models.discretize(model) or a pyomo.dae transformation first."
                )
        self.model, self.given_time, self.discrete_too = model, time, discrete_too
        axes = continuous_axes(model, time)
        self.objective_component = objective = reading.active_objective(model)
        self.sense = 1 if objective is None else int(objective.sense)
        self.columns = Columns(allows_calls=True)
        self.symbols = self.columns.symbols
        self.applied_scaling = applied_scaling(model)
        with deep_recursion():
            read = translate(model, objective, self.columns, substitutes, self.applied_scaling)
            self.ordered_sets = tuple(
                (level, np.array([self.columns.index(each) for each in members], dtype=int))
                for level, members in discrete.ordered_sets(model)
            )
            bounds = moving_bounds(model, self.columns)
        if not self.symbols:
            self.columns.index(_placeholder())
        state = reading.read_symbols(self.symbols, discrete_too)
        reading.require_finite_data(self.symbols, state)
        self.values, self.free, self.integer = state.values, state.free, state.integer
        self.lower, self.upper = state.lower, state.upper
        self.subjects, self._switches = read.subjects, read.switches

        rows, owners = read.rows.widen(self.width), read.owners
        require_finite_numbers(rows, [*owners, objective])
        self.objective = rows.take(np.array([len(owners)]))
        self.used = rows.used_columns()
        rows = rows.take(np.arange(len(owners)))
        steps = Steps()
        if discrete_too and not axes.is_time:
            steps = find_steps(self.symbols, owners, rows.pattern, read.kinds == EQUATION, time)
        self.timeline = timeline = Timeline(model, axes, steps)
        self.axis, self.mesh, self.locate = timeline.axis, timeline.mesh, timeline.locate
        self.time_sets = timeline.sets
        self.places: list[Place] = [self.locate(symbol) for symbol in self.symbols]
        self.points = self.points_of(self.places)
        self.series = numbered((place.family, place.space) for place in self.places)
        self.families = numbered(place.family for place in self.places)

        constraints = self._relations(rows, owners, read.signs)
        self.equations, limits, self.rules = (
            constraints.take(np.flatnonzero(read.kinds == kind))
            for kind in (EQUATION, INEQUALITY, RULE)
        )
        self.inequalities = Relations.stack([limits, *self._bounds(*bounds)])

    def switches_of(self, relations: Relations) -> Indices:
        """For each row, the column that must be 1 for it to hold, or -1."""
        if not self._switches:
            return np.full(len(relations), -1)
        return np.array([self._switches.get(id(each), -1) for each in relations.owners], dtype=int)

    @property
    def is_discrete(self) -> bool:
        return bool(self.integer.any() or self.ordered_sets or self._switches)

    @cached_property
    def expression_size(self) -> float:
        return self.equations.rows.size + self.inequalities.rows.size - self.width

    @cached_property
    def is_first(self) -> Flags:
        """The columns at which their series begins."""
        earliest = np.full(len(self.first_columns), len(self.times))
        np.minimum.at(earliest, self.series, self.points)
        return (self.points == earliest[self.series]) & (self.points != TIMELESS)

    @property
    def width(self) -> int:
        return len(self.symbols)

    @cached_property
    def calls(self) -> list[Call]:
        """The external functions that the model calls."""
        parts = self.equations.rows, self.inequalities.rows, self.objective
        return [call for rows in parts for terms in rows.groups for call in calls_in(terms.shape)]

    @cached_property
    def grid(self) -> Indices:
        """The column of each series at each time point, or -1."""
        grid = np.full((self.series.max(initial=-1) + 1, len(self.times)), -1)
        timed = np.flatnonzero(self.points != TIMELESS)
        grid[self.series[timed], self.points[timed]] = timed
        return grid

    @cached_property
    def times(self) -> Floats:
        return np.zeros(0) if self.mesh is None else self.mesh.times

    @cached_property
    def first_columns(self) -> Indices:
        """A column of each series."""
        return np.unique(self.series, return_index=True)[1]

    def series_name(self, series: int) -> str:
        """The family's name, with the place filled in for one line of a field."""
        place = self.places[self.first_columns[series]]
        name = place.template
        for coordinate in place.space:
            name = name.replace("*", shown(coordinate, 6), 1)
        return name.replace("\0", "*")

    def series_with(self, columns: Flags) -> Flags:
        """Which series hold any of the marked columns."""
        return np.bincount(self.series[columns], minlength=len(self.first_columns)) > 0

    def find_columns(self, reference: Any, what: str = "variable") -> Indices:
        """The columns that a component, a member, a slice or a name stands for."""
        found: list[int] = []
        families = list(dict.fromkeys(place.family for place in self.places))
        for wanted in names_for(reference, self.locate):
            chosen = select(wanted, families)
            found += [column for column, place in enumerate(self.places) if place.family in chosen]
            if not chosen:
                member = find_named(self.model.model(), wanted)
                if id(member) not in self.columns.by_id:
                    raise unknown_name(what, wanted, families)
                found.append(self.columns.by_id[id(member)])
        return np.array(found, dtype=int)

    def points_of(self, places: Iterable[Place]) -> Indices:
        find = self.timeline.positions.get
        return np.array([find((each.phase, each.time), TIMELESS) for each in places], dtype=int)

    def span(self, rows: Rows, columns: Flags | None = None) -> tuple[Indices, Indices]:
        """Each row's first and last time point among the marked columns, or TIMELESS."""
        timed = self.points != TIMELESS
        if columns is not None:
            timed &= columns
        count = len(self.times)
        last = _row_maxima(rows.pattern, np.where(timed, self.points + 1, 0)) - 1
        first = count - _row_maxima(rows.pattern, np.where(timed, count - self.points, 0))
        return np.where(last == TIMELESS, TIMELESS, first), last

    def _relations(self, rows: Rows, owners: list[Any], signs: Indices) -> Relations:
        places = [self.locate(owner) for owner in owners]
        names = row_families(owners, places, rows, self.symbols, self.places)
        own = self.points_of(places)
        points = np.where(own == TIMELESS, self.span(rows)[1], own)
        return Relations(rows, owners, signs, names, points)

    def _bounds(self, moving: Rows, owners: list[Any], signs: Indices) -> list[Relations]:
        held = np.array([self.columns.by_id[id(owner)] for owner in owners], dtype=int)
        parts = []
        for sign, bounds in ((LOWER, self.lower), (UPPER, self.upper)):
            finite = np.abs(bounds) < _NO_BOUND
            is_moving = (signs == sign) & finite[held]
            finite[held[is_moving]] = False
            columns = np.flatnonzero(finite)
            parts.append(self.pins(columns, sign, bounds[columns]))
            parts.append(self._on(held[is_moving], sign, moving.widen(self.width).take(is_moving)))
        return parts

    def pins(self, columns: Indices, sign: int, bounds: Floats) -> Relations:
        """The rows `sign * (column - bound)`."""
        rows = Rows.affine(selector(columns, self.width, sign), -sign * bounds)
        return self._on(columns, sign, rows)

    def _on(self, columns: Indices, sign: int, rows: Rows) -> Relations:
        return Relations(
            rows,
            [self.symbols[column] for column in columns],
            np.full(len(columns), sign),
            [self.places[column].family for column in columns],
            self.points[columns],
        )


_NO_BOUND = 1e19  # IPOPT's own threshold


def _placeholder() -> Any:
    """A column for a model without variables, which spares all other code the empty case."""
    parameter = Param(initialize=0.0, mutable=True, name="placeholder")
    parameter.construct()
    return parameter


def numbered(keys: Iterable[Hashable]) -> Indices:
    """Equal keys get equal numbers, counting from zero in order of first appearance."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)


def grouped(labels: Indices) -> list[Indices]:
    """The positions that share each label, in order of label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(labels) else []


def _row_maxima(pattern: sparse.csr_array, column_values: Indices) -> Indices:
    maxima = np.zeros(pattern.shape[0], dtype=int)
    np.maximum.at(maxima, rows_of(pattern), column_values[pattern.indices])
    return maxima
