"""Finds a model's limits. A limit is one side of one thing that the user wrote, at all times."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_models.dynamics.scaling import row_scales, typical_point
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import LOWER, TIMELESS, UPPER, Relations, grouped, numbered
from pyomo_models.solver.domains import domain_walls
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.errors import ModelError
from pyomo_models.support.marks import Mark

SIDES = {LOWER: "lower", UPPER: "upper"}


class Source(Enum):
    BOUND = "bound"
    CONSTRAINT = "constraint"
    TARGET = "target"
    DATA = "data"  # adjustable data: it moves as a whole, and only in a repair


@dataclass(eq=False)
class Limit:
    """`rows` are its members among `Limits.relations`; each is positive where it is broken."""

    number: int
    name: str
    sign: int
    source: Source
    rows: Indices
    hard: bool = False
    immovable: bool = False  # beyond it the model is undefined
    sigma: float | None = None
    max_slack: float = np.inf
    priority: float = 0.0
    equations: Indices = field(default_factory=lambda: np.zeros(0, dtype=int))  # those it replaces

    @property
    def side(self) -> str:
        return SIDES[self.sign]


class Limits:
    """All limits of a system, and the equations that are left as physics."""

    def __init__(self, structure: Structure, adjustable: Iterable[Any] = ()) -> None:
        self.structure, self.system = structure, structure.system
        self._limits: list[Limit] = []
        self._parts: list[Relations] = []
        self._count = 0
        self._add_inequalities()
        self._add_targets()
        for reference in adjustable:
            self._add_data(reference)
        self.relations = Relations.stack(
            [self.system.inequalities.take(np.zeros(0, int)), *self._parts]
        )
        self.limit_of = np.repeat(np.arange(len(self)), [len(limit.rows) for limit in self])
        self.physics = np.flatnonzero(~structure.is_target_row)
        self.walls = self._walls()

    def __iter__(self) -> Iterator[Limit]:
        return iter(self._limits)

    def __len__(self) -> int:
        return len(self._limits)

    def _add(self, name: str, source: Source, members: Relations) -> Limit:
        rows = self._count + np.arange(len(members))
        self._limits.append(Limit(len(self), name, int(members.signs[0]), source, rows))
        self._parts.append(members)
        self._count += len(members)
        return self._limits[-1]

    def _add_inequalities(self) -> None:
        relations = self.system.inequalities
        is_bound = [not hasattr(owner, "body") for owner in relations.owners]
        keys = numbered(zip(relations.names, relations.signs.tolist(), is_bound, strict=True))
        for rows in grouped(keys):
            members = relations.take(rows[np.argsort(relations.points[rows], kind="stable")])
            if not is_bound[rows[0]]:
                self._add(self._name(members), Source.CONSTRAINT, members)
                continue
            for part in self._split_off_final_bound(members):
                limit = self._add(self._name(part), Source.BOUND, part)
                limit.hard = all(_is_domain_bound(owner, limit.sign) for owner in part.owners)
                # A derived model marks the domains outside which its equations mean nothing.
                component = part.owners[0].parent_component()
                limit.immovable = limit.hard and bool(Mark.PHYSICAL_DOMAIN.of(component))

    def _split_off_final_bound(self, members: Relations) -> list[Relations]:
        """One bound for the whole horizon and a tighter one at its end are two limits."""
        final = members.points == len(self.system.times) - 1
        slack = -members.rows.constant
        is_plain = members.rows.linear.nnz == len(members) and not members.rows.groups
        if not is_plain or final.all() or not final.any() or np.ptp(slack[~final]) > 0:
            return [members]
        if slack[final].max() >= slack[~final][0]:
            return [members]
        return [members.take(np.flatnonzero(part)) for part in (~final, final)]

    def _add_targets(self) -> None:
        system, structure = self.system, self.structure
        equations = np.flatnonzero(structure.is_target_row)
        moments = zip(
            system.equations.families[equations], system.equations.points[equations], strict=True
        )
        for alike in grouped(numbered(moments)):
            self._add_both_sides(Source.TARGET, equations=equations[alike])
        columns = np.flatnonzero(structure.is_target_column)
        moments = zip(system.families[columns], system.points[columns], strict=True)
        for alike in grouped(numbered(moments)):
            self._add_both_sides(Source.TARGET, columns=columns[alike])

    def _add_data(self, reference: Any) -> None:
        system, structure = self.system, self.structure
        equations = [
            row
            for row, owner in enumerate(system.equations.owners)
            if system.equations.points[row] <= 0
            and not structure.is_discretisation[row]
            and not owner.parent_component().is_indexed()
            and owner.name == getattr(reference, "name", reference)
        ]
        if equations:
            self._add_both_sides(Source.DATA, equations=np.array(equations))
            return
        if any(axis.name == getattr(reference, "name", reference) for axis in system.time_sets):
            raise ModelError(
                "The end of a time set cannot move. Let time run from 0 to 1, stretch each rate by "
                "a mutable Param for the deadline, and name that."
            )
        columns = system.find_columns(reference, "parameter or variable")
        for alike in grouped(system.families[columns]):
            given = columns[alike][~structure.open_columns[columns[alike]]]
            start = columns[alike][system.points[columns[alike]] == 0]
            if given.size:
                self._add_both_sides(Source.DATA, columns=given)
            elif (initial := self._initial_equations(start)).size:
                self._add_both_sides(Source.DATA, equations=initial)
            elif not structure.is_target_column[columns[alike]].any():
                raise ModelError(
                    f"'{system.places[columns[alike[0]]].family}' is free, so it cannot be "
                    "adjusted. Name a mutable Param, a fixed variable or an initial value."
                )

    def _initial_equations(self, columns: Indices) -> Indices:
        rows = self.system.equations.rows
        holds_one = rows.count(np.isin(np.arange(self.system.width), columns)) == 1
        return np.flatnonzero(holds_one & (rows.count(self.system.free) == 1))

    def _add_both_sides(
        self, source: Source, columns: Indices | None = None, equations: Indices | None = None
    ) -> None:
        system = self.system
        for sign in (LOWER, UPPER):
            if columns is not None:
                members = system.pins(columns, sign, system.values[columns])
            else:
                assert equations is not None
                plain = system.equations.take(equations)
                signed = system.equations.rows.take(equations, sign)
                members = Relations(
                    signed, plain.owners, plain.signs * sign, plain.names, plain.points
                )
            name = self._name(members)
            if not any(
                (each.name, each.sign, each.source) == (name, sign, source) for each in self
            ):
                limit = self._add(name, source, members)
                limit.equations = limit.equations if equations is None else equations

    def _name(self, members: Relations) -> str:
        """The family's name, unless the limit holds at one time only."""
        if len(members) == 1:
            return members.owners[0].name
        place = self.system.locate(members.owners[0])
        if place.time is not None and np.ptp(members.points) == 0:
            return place.at(place.time)
        return members.names[0]

    def _walls(self) -> tuple[Floats, Floats]:
        """Bounds that hold whatever gives way: those of functions' and variables' domains."""
        system = self.system
        columns, signs, edges, simple = self._simple
        lower, upper = self.box
        rows = Rows.stack([system.equations.rows, system.objective, self.relations.rows])
        walls = domain_walls(rows, self.data_point, self.structure.open_columns, lower, upper)
        on_wall = simple & (edges == np.where(signs < 0, walls[0][columns], walls[1][columns]))
        for limit in self:
            if on_wall[limit.rows].any():
                limit.hard = limit.immovable = True
        for limit in self:
            if limit.source is Source.BOUND and limit.hard:
                continue
            for row in limit.rows if limit.source is not Source.CONSTRAINT else ():
                self._add_domain_wall(self.relations.owners[row], limit.sign, walls)
        return walls

    def _add_domain_wall(self, owner: Any, sign: int, walls: tuple[Floats, Floats]) -> None:
        if not hasattr(owner, "is_continuous"):
            return
        edge = owner.domain.bounds()[sign > 0]
        if edge is not None:
            column = self.system.columns.by_id[id(owner)]
            wall = walls[sign > 0]
            wall[column] = sign * min(sign * wall[column], sign * edge)

    @cached_property
    def _simple(self) -> tuple[Indices, Indices, Floats, Flags]:
        columns, signs, edges = self.as_bounds(self.structure.open_columns, self.data_point)
        is_range = [limit.source in (Source.BOUND, Source.CONSTRAINT) for limit in self]
        return columns, signs, edges, (columns >= 0) & np.array(is_range, dtype=bool)[self.limit_of]

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """The range that limits on single variables leave to each column."""
        return self.box_with(np.zeros(len(self)))

    def box_with(self, shifts: Floats) -> tuple[Floats, Floats]:
        columns, signs, edges, simple = self._simple
        slopes = np.abs(self.relations.rows.linear @ self.structure.open_columns.astype(float))
        edges = edges + signs * shifts[self.limit_of] / np.where(simple, slopes, 1.0)
        lower, upper = np.full(self.system.width, -np.inf), np.full(self.system.width, np.inf)
        np.maximum.at(lower, columns[simple & (signs < 0)], edges[simple & (signs < 0)])
        np.minimum.at(upper, columns[simple & (signs > 0)], edges[simple & (signs > 0)])
        return lower, upper

    def variable_of(self, limit: Limit) -> Any | None:
        """A member of the one variable or parameter that the limit is on, if it is on just one."""
        owner = self.relations.owners[limit.rows[-1]]
        if not hasattr(owner, "body"):
            return owner
        column = self._simple[0][limit.rows[-1]]
        is_plain = column >= 0 and self.relations.rows.linear[limit.rows[-1], column] == limit.sign
        return self.system.symbols[column] if is_plain else None

    def crosses_zero(self, limit: Limit, amount: float) -> bool:
        """Whether moving the limit that far lets a quantity change its sign."""
        variable = self.variable_of(limit)
        if variable is None or hasattr(variable.parent_component(), "get_state_var"):
            return False
        outward = limit.sign * self.bounds[limit.rows]
        is_range = limit.source in (Source.BOUND, Source.CONSTRAINT)
        # A variable that is held at zero from both sides has no sign to lose.
        other_side = variable.bounds[limit.sign < 0] if variable.is_variable_type() else None
        at_zero = is_range and np.any(outward == 0) and not (limit.sign > 0 and other_side == 0)
        return bool(at_zero or np.any((outward < 0) & (outward + amount * (1 - 1e-6) > 0)))

    @cached_property
    def is_given(self) -> Flags:
        """The members whose values the data settle, so that no plan can change them."""
        return self.relations.rows.count(~self.structure.is_given) == 0

    @cached_property
    def data_point(self) -> Floats:
        """The model's values, with zero where it has none."""
        return np.nan_to_num(self.system.values, nan=0.0, posinf=0.0, neginf=0.0)

    def as_bounds(self, free: Flags, point: Floats) -> tuple[Indices, Indices, Floats]:
        """For each member that bounds one free column: the column (else -1), side and bound."""
        columns, slopes = self.relations.rows.lone_columns(free)
        offsets = self.relations.rows.values(np.where(free, 0.0, point))
        return columns, np.sign(slopes).astype(int), -offsets / slopes

    @cached_property
    def bounds(self) -> Floats:
        """Each member's limit as the user would state it, with all data moved to that side."""
        system, relations = self.system, self.relations
        varies = system.series_with(self.structure.open_columns)[system.series]
        bounds = -relations.signs * relations.rows.part_without(varies).values(self.data_point)
        for row in np.flatnonzero(relations.rows.count(varies) == 0):
            owner = relations.owners[row]
            if self._limits[self.limit_of[row]].source is Source.DATA and not hasattr(
                owner, "body"
            ):
                bounds[row] = system.values[system.columns.by_id[id(owner)]]
            else:
                bounds[row] = owner.ub if relations.signs[row] > 0 else owner.lb
        return bounds + 0.0

    def magnitudes(
        self, scale: Floats, point: Floats | None = None, widths: Floats | None = None
    ) -> Floats:
        """Each limit's natural size: its own value, or failing that the size of its quantity.

        `widths` is positive for columns that move little for their size, and replaces it.
        """
        rows = self.relations.rows
        varying = Rows(rows.linear, np.zeros(len(rows)), rows.groups)
        sizes = row_scales(varying, self.limit_of, scale, typical_point(self.system, scale, point))
        result = np.ones(len(self))
        for limit in self:
            quantity, outward = np.median(sizes[limit.rows]), limit.sign * self.bounds[limit.rows]
            nonzero = np.abs(outward[outward != 0])
            own = np.median(nonzero) if nonzero.size else 0.0
            # A tiny floor is a guard against zero, but a tiny ceiling is meant as it stands.
            is_ceiling = own > 0 and outward.min() >= 0 and limit.source is not Source.TARGET
            result[limit.number] = (
                max(own, 1e-4 * quantity) if is_ceiling or own > 1e-3 * quantity else quantity
            )
        if widths is None or not widths.any():
            return result
        narrow = row_scales(
            varying,
            self.limit_of,
            np.where(widths > 0, widths, scale),
            typical_point(self.system, scale, point),
        )
        return np.where(
            self.largest(rows.count(widths > 0)) > 0,
            np.minimum(result, self.largest(narrow)),
            result,
        )

    def largest(self, member_values: Floats) -> Floats:
        """For each limit, the largest of its members' values."""
        result = np.full(len(self), -np.inf)
        np.maximum.at(
            result, self.limit_of, np.where(np.isnan(member_values), np.inf, member_values)
        )
        return result

    def pieces(self, limit: Limit, mode: str) -> tuple[Indices, Floats]:
        """Each member's slack, as a mesh point, an element or -1, and the time that it covers."""
        mesh, points = self.system.mesh, self.relations.points[limit.rows]
        if mesh is None or mode == "constant" or np.ptp(points) == 0 or TIMELESS in points:
            horizon = 1.0 if mesh is None else float(np.ptp(mesh.times))
            return np.full(len(points), -1), np.full(len(points), horizon)
        if mode == "element":
            elements = mesh.element_of[points]
            return elements, np.diff(mesh.times[mesh.boundaries])[elements]
        # Points that are no nodes have no weight, so each shares the slack of its neighbour.
        return mesh.nearest_node[points], mesh.weights[mesh.nearest_node[points]]


def _is_domain_bound(variable: Any, sign: int) -> bool:
    return variable.domain.bounds()[sign > 0] == variable.bounds[sign > 0]
