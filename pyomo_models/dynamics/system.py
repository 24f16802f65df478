"""A discretised model as arrays, with the time and the family of every row and column."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Param, Var
from pyomo.core.expr import AbsExpression
from pyomo.dae import ContinuousSet
from scipy import sparse

from pyomo_models.dynamics.axes import mesh as meshes
from pyomo_models.dynamics.axes.places import Locator, Place, find_named, names_for, select
from pyomo_models.dynamics.families import row_families
from pyomo_models.solver import reading
from pyomo_models.solver.compiled import require_finite_numbers
from pyomo_models.solver.external import Call
from pyomo_models.solver.rows import Rows, selector
from pyomo_models.solver.shapes import calls_in
from pyomo_models.solver.translate import Columns, RowBuilder, deep_recursion
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.errors import ModelError, unknown_name

TIMELESS = -1
UPPER, LOWER = 1, -1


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
    """

    def __init__(
        self, model: Any, time: Any = None, substitutes: Mapping[int, Any] | None = None
    ) -> None:
        reading.require_solvable(model)
        for axis in model.component_objects(ContinuousSet):
            if not meshes.is_discretised(axis):
                raise ModelError(
                    f"The set '{axis.name}' is not discretised. "
                    "Call pyomo_models.discretize(model) or a pyomo.dae transformation first."
                )
        self.model = model
        self.time_sets = meshes.time_sets(model, time)
        self.mesh = meshes.Mesh.of(self.time_sets[0]) if self.time_sets else None
        self.locate = Locator(self.time_sets, model)
        self.objective_component = reading.active_objective(model)
        self.sense = 1 if self.objective_component is None else int(self.objective_component.sense)
        self.columns = Columns(allows_calls=True)
        self.symbols = self.columns.symbols
        with deep_recursion():
            rows, owners, signs, is_equation, self.subjects = self._translate(substitutes)
            bounds = self._translate_moving_bounds()
        if not self.symbols:
            self.columns.index(_placeholder())
        width = len(self.symbols)
        state = reading.read_symbols(self.symbols)
        reading.require_finite_data(self.symbols, state)
        self.values, self.free = state.values, state.free
        self.lower, self.upper = state.lower, state.upper
        self.places: list[Place] = [self.locate(symbol) for symbol in self.symbols]
        self.points = self.points_of(self.places)
        self.series = numbered((place.family, place.space) for place in self.places)
        self.families = numbered(place.family for place in self.places)

        rows = rows.widen(width)
        require_finite_numbers(rows, [*owners, self.objective_component])
        self.objective = rows.take(np.array([len(owners)]))
        constraints = self._relations(rows.take(np.arange(len(owners))), owners, signs)
        self.equations = constraints.take(np.flatnonzero(is_equation))
        self.inequalities = Relations.stack(
            [constraints.take(np.flatnonzero(~is_equation)), *self._bounds(*bounds)]
        )
        self.used = rows.used_columns()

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
            name = name.replace("*", f"{coordinate:g}", 1)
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
        position = {time: point for point, time in enumerate(self.times.tolist())}
        return np.array([position.get(place.time, TIMELESS) for place in places], dtype=int)

    def span(self, rows: Rows, columns: Flags | None = None) -> tuple[Indices, Indices]:
        """Each row's first and last time point among the marked columns, or TIMELESS."""
        timed = self.points != TIMELESS
        if columns is not None:
            timed &= columns
        count = len(self.times)
        last = _row_maxima(rows.pattern, np.where(timed, self.points + 1, 0)) - 1
        first = count - _row_maxima(rows.pattern, np.where(timed, count - self.points, 0))
        return np.where(last == TIMELESS, TIMELESS, first), last

    def _translate(
        self, substitutes: Mapping[int, Any] | None
    ) -> tuple[Rows, list[Any], Indices, Flags, Indices]:
        builder = RowBuilder(self.columns, substitutes)
        owners, signs, is_equation, subjects = [], [], [], []
        for constraint, lower, body, minus, upper in reading.active_constraints(self.model):
            equal = lower is not None and (lower is upper or constraint.equality)
            for sign, bound in ((UPPER, upper),) if equal else ((LOWER, lower), (UPPER, upper)):
                if bound is None or (
                    not equal and isinstance(bound, float) and bound == sign * np.inf
                ):
                    continue
                # A ceiling on an absolute value is two smooth ones.
                is_split = isinstance(body, AbsExpression) and sign == UPPER and not equal
                for part in (body.args[0], -body.args[0]) if is_split else (body,):
                    builder.add(constraint, part, bound if minus is None else minus, sign)
                    owners.append(constraint)
                    signs.append(sign)
                    is_equation.append(equal)
            if equal:
                subjects.append(self.columns.by_id.get(id(constraint.expr.args[0]), -1))
        goal = 0.0 if self.objective_component is None else self.objective_component
        builder.add(self.objective_component, goal, sign=self.sense)
        as_arrays = np.array(signs, int), np.array(is_equation, bool), np.array(subjects, int)
        return builder.finish(), owners, *as_arrays

    def _translate_moving_bounds(self) -> tuple[Rows, list[Any], Indices]:
        """Take in the unused variables too, and translate the bounds that are expressions."""
        for variable in self.model.component_data_objects(Var, active=True):
            if variable.value is not None if variable.fixed else variable.is_continuous():
                self.columns.index(variable)
        builder = RowBuilder(self.columns)
        owners, signs = [], []
        for variable in [symbol for symbol in self.symbols if symbol.is_variable_type()]:
            if variable._lb.__class__ in reading.PLAIN and variable._ub.__class__ in reading.PLAIN:
                continue
            for sign, bound in ((LOWER, variable.lower), (UPPER, variable.upper)):
                if bound.__class__ not in reading.PLAIN:
                    builder.add(variable, variable, bound, sign)
                    owners.append(variable)
                    signs.append(sign)
        return builder.finish(), owners, np.array(signs, dtype=int)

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
    rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    np.maximum.at(maxima, rows, column_values[pattern.indices])
    return maxima
