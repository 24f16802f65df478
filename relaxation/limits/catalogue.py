"""All the limits of a system, with their values, sizes and the ranges that they leave."""

from collections.abc import Collection, Iterable, Iterator
from copy import copy
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from pyomo_models.dynamics.scaling import row_scales, typical_point
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import LOWER, TIMELESS, UPPER, Relations
from pyomo_models.solver.domains import domain_walls
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.marks import Mark
from relaxation.limits import extraction
from relaxation.limits.extraction import Draft, is_constraint, is_domain_bound
from relaxation.limits.flowsheets import Aliases, is_in_package, is_packaged_bound
from relaxation.limits.limit import Limit, Source

_HIGHEST_GUARD = 1e-8
_GUARD_SHARE = 1e-6  # of the quantity's own magnitude


class Limits:
    """`physics` are the equations that are left. `all` are the limits other than data.

    Members whose owner's `id` is in `apart` are limits of their own.
    """

    def __init__(
        self, structure: Structure, adjustable: Iterable[Any] = (), apart: Collection[int] = ()
    ) -> None:
        self.structure, self.system = structure, structure.system
        self._aliases = Aliases(self.system.model)
        self._limits: list[Limit] = []
        self.relations = self.system.inequalities.take(np.zeros(0, int))
        data = (extraction.adjustable_data(structure, each) for each in adjustable)
        self._add(
            chain(extraction.ranges(self.system, apart), extraction.targets(structure), *data)
        )
        self.all = [limit for limit in self if limit.source is not Source.DATA]
        self.physics = np.flatnonzero(~structure.is_target_row)
        for limit in (each for each in self if each.source is Source.BOUND):
            self._classify(limit)
        self.walls = self._walls()

    def __iter__(self) -> Iterator[Limit]:
        return iter(self._limits)

    def __len__(self) -> int:
        return len(self._limits)

    def with_data(self, drafts: Iterable[Draft]) -> "Limits":
        """These same limits, and more data that may move."""
        other = copy(self)
        other._limits = list(self)
        for name, member in vars(Limits).items():
            if isinstance(member, cached_property):
                vars(other).pop(name, None)
        other._add(drafts)
        return other

    def _add(self, drafts: Iterable[Draft]) -> None:
        parts, count = [self.relations], len(self.relations)
        known = {(each.name, each.sign, each.source) for each in self}
        for draft in drafts:
            members, source = draft.members, draft.source
            key = draft.name, int(members.signs[0]), source
            if key in known and source is Source.DATA:
                continue
            known.add(key)
            rows = count + np.arange(len(members))
            alias = self._aliases.name(members.owners[0], "*" in draft.name, source is Source.DATA)
            self._limits.append(Limit(len(self), *key, rows, alias, equations=draft.equations))
            parts.append(members)
            count += len(members)
        self.relations = Relations.stack(parts)
        self.limit_of = np.repeat(np.arange(len(self)), [len(limit.rows) for limit in self])
        self.switches = self.system.switches_of(self.relations)

    def _classify(self, limit: Limit) -> None:
        owners = [self.relations.owners[row] for row in limit.rows]
        limit.hard = all(is_domain_bound(owner, limit.sign) for owner in owners)
        # A derived model marks the domains outside which its equations mean nothing.
        limit.immovable = limit.hard and bool(Mark.PHYSICAL_DOMAIN.of(owners[0].parent_component()))
        if limit.hard and self.system.axis.stepped:
            series = self.system.series[self.system.columns.by_id[id(owners[0])]]
            limit.is_sign = not self.structure.is_state[series]
        limit.is_packaged = is_in_package(owners[0]) and all(
            is_packaged_bound(owner, limit.sign) for owner in owners
        )
        floor = self.bounds[limit.rows].max() if limit.sign < 0 else np.inf
        if 0 < floor <= _HIGHEST_GUARD:
            size = max(max(abs(each.value or 0.0), abs(each.ub or 0.0)) for each in owners)
            if size <= floor or floor <= _GUARD_SHARE * size or limit.is_packaged:
                limit.hard = limit.is_guard = True
        elif floor == 0 and limit.is_packaged:
            # A trace that stands for an absent component is always at its floor.
            limit.is_guard = all(0 < (each.value or 0.0) < _GUARD_SHARE for each in owners)

    def excess(self, point: Floats) -> Floats:
        """By how much each member is broken. One in a disjunct that is not chosen never is."""
        values = self.relations.rows.values(point)
        return np.where((self.switches >= 0) & (point[self.switches] < 0.5), -np.inf, values)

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
        is_limited = np.zeros((2, system.width), dtype=bool)
        is_bound = (
            simple & np.array([each.source is Source.BOUND for each in self], bool)[self.limit_of]
        )
        is_limited[(signs[is_bound] > 0).astype(int), columns[is_bound]] = True
        for sign, own in ((LOWER, system.lower), (UPPER, system.upper)):  # those of choices
            wall, is_left = (
                walls[sign > 0],
                system.free & ~is_limited[int(sign > 0)] & (np.abs(own) < 1e19),
            )
            wall[is_left] = sign * np.minimum(sign * wall, sign * own)[is_left]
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
        is_range = [limit.is_range for limit in self]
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
        if not is_constraint(owner):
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
        # A variable that is held at zero from both sides has no sign to lose.
        other_side = variable.bounds[limit.sign < 0] if variable.is_variable_type() else None
        at_zero = limit.is_range and np.all(outward == 0) and (limit.sign < 0 or other_side != 0)
        return bool(at_zero or np.any((outward < 0) & (outward + amount * (1 - 1e-6) > 0)))

    @cached_property
    def is_given(self) -> Flags:
        """The members whose values the data settle, so that no plan can change them."""
        return (self.relations.rows.count(~self.structure.is_given) == 0) & (self.switches < 0)

    @cached_property
    def limited_by_user(self) -> Flags:
        """The columns on which the user, and not a package, has set a limit of their own."""
        is_own = np.array([not (each.is_packaged or each.is_guard) for each in self], dtype=bool)
        rows = self.relations.rows
        return rows.take(is_own[self.limit_of] & (rows.count(self.system.free) == 1)).used_columns()

    @cached_property
    def data_point(self) -> Floats:
        """The model's values, with zero where it has none."""
        return np.nan_to_num(self.system.values, nan=0.0, posinf=0.0, neginf=0.0)

    def as_bounds(self, free: Flags, point: Floats) -> tuple[Indices, Indices, Floats]:
        """For each member that bounds one free column: the column (else -1), side and bound."""
        columns, slopes = self.relations.rows.lone_columns(free)
        offsets = self.relations.rows.values(np.where(free, 0.0, point))
        return (
            np.where(self.switches < 0, columns, -1),
            np.sign(slopes).astype(int),
            -offsets / slopes,
        )

    @cached_property
    def bounds(self) -> Floats:
        """Each member's limit as the user would state it, with all data moved to that side."""
        system, relations = self.system, self.relations
        varies = system.series_with(self.structure.open_columns)[system.series]
        bounds = -relations.signs * relations.rows.part_without(varies).values(self.data_point)
        for row in np.flatnonzero(relations.rows.count(varies) == 0):
            owner = relations.owners[row]
            if self._limits[self.limit_of[row]].source is Source.DATA and not is_constraint(owner):
                bounds[row] = system.values[system.columns.by_id[id(owner)]]
            else:
                bounds[row] = self.written(int(row))
        return bounds + 0.0

    def written(self, row: int) -> float:
        """The number that a member's owner has on that side, before any scaling by IDAES."""
        owner = self.relations.owners[row]
        number = owner.ub if self.relations.signs[row] > 0 else owner.lb
        return np.nan if number is None else number / self.system.applied_scaling.get(id(owner), 1)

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

    @cached_property
    def horizon(self) -> float:
        return 1.0 if self.system.mesh is None else float(self.system.mesh.weights.sum())

    def pieces(self, limit: Limit, mode: str) -> tuple[Indices, Floats]:
        """Each member's slack, as a mesh point, an element or -1, and the time that it covers."""
        mesh, points = self.system.mesh, self.relations.points[limit.rows]
        if mesh is None or mode == "constant" or np.ptp(points) == 0 or TIMELESS in points:
            return np.full(len(points), -1), np.full(len(points), self.horizon)
        if mode == "element":
            elements = mesh.element_of[points]
            return elements, np.bincount(mesh.element_of, mesh.weights)[elements]
        # Points that are no nodes have no weight, so each shares the slack of its neighbour.
        return mesh.nearest_node[points], mesh.weights[mesh.nearest_node[points]]
