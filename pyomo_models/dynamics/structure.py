"""What each equation and variable of a system is for: balance, target, state or input."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_models.dynamics.axes.mesh import derivative_variables
from pyomo_models.dynamics.matching import cheapest_matching, undetermined_columns
from pyomo_models.dynamics.system import TIMELESS, System, grouped, numbered
from pyomo_models.support.arrays import Flags, Indices


@dataclass(frozen=True)
class Phase:
    """The nodes at which the same equations hold, read as one differential-algebraic system."""

    points: Indices
    rows: Indices  # one line per point, one entry per equation
    unknowns: Indices  # the series that each equation determines, or -1
    states: Indices
    inputs: Indices
    incidence: sparse.csr_array  # equations by series
    undetermined: Indices  # the inputs, and every series that depends on one directly


class Structure:
    """`declared_inputs` are the user's own word on which variables are inputs, if any.

    `wishes` marks further equations that are targets, and `physics` those that never are.
    """

    def __init__(
        self,
        system: System,
        declared_inputs: Iterable[Any] = (),
        wishes: Flags | None = None,
        physics: Flags | None = None,
    ) -> None:
        self.system = system
        none = np.zeros(len(system.equations), dtype=bool)
        self._is_physics = none if physics is None else physics
        self.is_wish = none if wishes is None else wishes & ~self._is_physics
        marked = np.zeros(system.width, dtype=bool)
        for reference in declared_inputs:
            marked[system.find_columns(reference)] = True
        self.declared_inputs = system.series_with(marked)
        self.rate_of = np.full(len(system.first_columns), -1)
        self.is_slope = np.zeros(len(self.rate_of), dtype=bool)  # a derivative along space
        self.higher_derivatives: list[str] = []
        self.is_discretisation = np.zeros(len(system.equations), dtype=bool)
        self._read_derivatives()

    def _read_derivatives(self) -> None:
        system = self.system
        generated: set[int] = set()
        for derivative in derivative_variables(system.model):
            axes = derivative.get_continuousset_list()
            block, state = derivative.parent_block(), derivative.get_state_var()
            names = [f"{state.local_name}_{axis.local_name}_cont_eq" for axis in axes]
            names += [f"{derivative.local_name}_disc_eq{part}" for part in ("", "_ends")]
            generated.update(id(block.component(name)) for name in names)
            find = system.columns.by_id.get
            if not any(axis is time for axis in axes for time in system.time_sets):
                columns = (find(id(member)) for member in derivative.values())
                self.is_slope[system.series[[each for each in columns if each is not None]]] = True
                continue
            if len(axes) > 1:
                self.higher_derivatives.append(derivative.name)
                continue
            for index, member in derivative.items():
                rate, level = find(id(member)), find(id(state[index]))
                if rate is not None and level is not None and system.used[rate]:
                    self.rate_of[system.series[level]] = system.series[rate]
        components = (id(owner.parent_component()) for owner in system.equations.owners)
        self.is_discretisation[:] = [component in generated for component in components]

    @cached_property
    def is_local(self) -> Flags:
        """Equations that hold at one time. The start counts as data, and so does a delay's past."""
        system = self.system
        equations = system.equations
        first, last = system.span(equations.rows, system.free & self._is_later)
        at_own_time = (first == last) & ((last == equations.points) | (last == TIMELESS))
        start, end = system.span(equations.rows)
        steps_in_time = self.is_discretisation & (start != end)
        return (at_own_time | self.is_delay) & (equations.points != TIMELESS) & ~steps_in_time

    @cached_property
    def _is_later(self) -> Flags:
        """Columns that lie after the start of their phase."""
        system = self.system
        if system.mesh is None:
            return np.zeros(system.width, dtype=bool)
        return (system.points != TIMELESS) & ~system.mesh.is_start[system.points]

    @cached_property
    def is_delay(self) -> Flags:
        """Equations that, time after time, read an earlier value besides those at their own."""
        system = self.system
        equations = system.equations
        first, last = system.span(equations.rows, system.free & self._is_later)
        looks_back = (first < last) & (last == equations.points)
        looks_back &= ~self.is_discretisation & ~self.is_hold
        count = np.bincount(equations.families[looks_back], minlength=len(equations))
        if system.mesh is None:
            return looks_back
        # A stale row holds at a few old points only, and a delay at every node from some time on.
        keys = equations.families * (len(system.times) + 1) + equations.points
        follows = looks_back & np.isin(keys - 1, keys[looks_back])
        runs = np.bincount(equations.families[follows], minlength=len(equations))
        return looks_back & (2 * runs >= np.maximum(count, 1))[equations.families]

    @cached_property
    def is_hold(self) -> Flags:
        """Equations that tie one input's values at different times together."""
        system, rows = self.system, self.system.equations.rows
        first, last = system.span(rows)
        one_series = np.diff(self._by_series(rows.pattern).indptr) == 1
        balanced = np.abs(rows.linear.sum(axis=1)) < 1e-9 * abs(rows.linear).sum(axis=1)
        plain = (rows.constant == 0) & (np.diff(rows.nonlinear_pattern.indptr) == 0)
        families = system.equations.families
        repeated = np.bincount(families)[families] > 1
        return (first != last) & one_series & balanced & plain & repeated & ~self.is_discretisation

    @cached_property
    def is_isolated(self) -> Flags:
        """Local equations that hold at single times after the start, not over a stretch."""
        equations = self.system.equations
        candidates = np.flatnonzero(self.is_local & ~self.is_discretisation)
        result = np.zeros(len(equations), dtype=bool)
        result[candidates] = self._alone(
            equations.families[candidates], equations.points[candidates]
        )
        if self.system.mesh is not None and self.system.mesh.is_node.sum() == 1:
            result &= [self.system.locate(owner).time is None for owner in equations.owners]
        return result

    @cached_property
    def is_target_row(self) -> Flags:
        """Isolated equations, less those that merely define a variable such as a total cost."""
        system, rows = self.system, self.system.equations.rows
        first, last = system.span(rows, system.free)
        in_dynamics = rows.take(self.is_local & ~self.is_isolated).used_columns()
        defined = system.free & (system.points == TIMELESS) & ~in_dynamics
        is_target = self.is_isolated & (rows.count(defined) == 0) & (first == last)
        is_target &= rows.count(self.is_far_inlet) == 0
        return (is_target & ~self._is_physics) | self.is_wish

    @cached_property
    def is_far_inlet(self) -> Flags:
        """Along a length, the far end of a stream that nothing sets at the near one.

        Its conditions may be on what follows from the states, as a temperature from an enthalpy.
        """
        system, rows = self.system, self.system.equations.rows
        if system.axis.kind != "space":
            return np.zeros(system.width, dtype=bool)
        unknown = system.free & (system.is_first | (system.points == TIMELESS))
        at_inlet = (rows.count(system.free & ~unknown) == 0) & ~self.is_discretisation
        loose = np.zeros(system.width, dtype=bool)
        loose[unknown] = undetermined_columns(rows.pattern[at_inlet][:, unknown])
        is_open = system.series_with(loose & system.is_first)
        is_open &= np.any(is_open & (self.rate_of >= 0))
        return is_open[system.series] & (system.points == len(system.times) - 1)

    @cached_property
    def is_target_column(self) -> Flags:
        """Variables fixed at single times after the start."""
        system = self.system
        result = np.zeros(system.width, dtype=bool)
        varies = system.series_with(system.free)[system.series]
        fixed = np.flatnonzero(~system.free & (system.points != TIMELESS))
        result[fixed] = self._alone(system.series[fixed], system.points[fixed])
        if system.mesh is not None and len(system.times) == 2:
            varies |= self.rate_of[system.series] >= 0
        return result & varies & ~self.is_far_inlet

    @cached_property
    def open_columns(self) -> Flags:
        """Free variables and targets: everything that is not data."""
        return self.system.free | self.is_target_column

    def _alone(self, labels: Indices, points: Indices) -> Flags:
        """Which points come after the start and have no neighbour with the same label."""
        mesh = self.system.mesh
        if mesh is None:
            return np.zeros(len(labels), dtype=bool)
        stride = len(mesh.times) + 2
        keys = labels * stride + points
        is_later = ~mesh.is_start[points]
        later = keys[is_later]
        return is_later & ~np.isin(keys - 1, later) & ~np.isin(keys + 1, later)

    @cached_property
    def phases(self) -> list[Phase]:
        system = self.system
        if system.mesh is None:
            return []
        equations = system.equations
        live = equations.rows.count(self.open_columns) > 0
        local = np.flatnonzero(self.is_local & ~self.is_isolated & ~self.is_wish & live)
        # Along a space set, rows were not made in the same order at old and at new times.
        places = numbered(system.locate(equations.owners[row]).space for row in local)
        local = local[np.lexsort((places, equations.families[local], equations.points[local]))]
        edges = np.searchsorted(equations.points[local], np.arange(len(system.times) + 1))
        nodes = np.flatnonzero(system.mesh.is_node)
        at_node = [local[edges[node] : edges[node + 1]] for node in nodes]
        patterns = numbered(equations.families[rows].tobytes() for rows in at_node)
        return [
            self._phase(nodes[alike], np.array([at_node[k] for k in alike], dtype=int))
            for alike in grouped(patterns)
        ]

    def _phase(self, points: Indices, rows: Indices) -> Phase:
        system = self.system
        entries = system.equations.rows.pattern[rows.ravel()].tocoo()
        here = system.points[entries.col] == np.repeat(points, rows.shape[1])[entries.row]
        where = entries.row[here] % max(rows.shape[1], 1), system.series[entries.col[here]]
        incidence = sparse.csr_array(
            (np.ones(here.sum()), where), shape=(rows.shape[1], len(self.rate_of))
        )
        appears = np.bincount(incidence.indices, minlength=len(self.rate_of)) > 0
        is_open = system.series_with(self.open_columns & np.isin(system.points, points))
        # The rate of something given, such as a boundary value, is given too.
        given = ~is_open | self._has_void_balance(incidence)
        is_open[self.rate_of[(self.rate_of >= 0) & given]] = False
        has_rate = (self.rate_of >= 0) & ~given
        integrated = has_rate & appears[self.rate_of]
        candidates = is_open & appears & ~integrated & ~self.declared_inputs
        reluctance = self._reluctance(incidence, rows[-1], has_rate, integrated)
        unknowns = cheapest_matching(reluctance, candidates)
        solved = np.isin(np.arange(len(is_open)), unknowns)
        # A variable with a derivative but no balance is driven through that derivative.
        driven = has_rate & ~solved & ~self.is_held & ~self.declared_inputs
        states = np.flatnonzero(integrated | driven)
        wanted = appears | system.series_with(system.equations.rows.used_columns() | system.used)
        wanted[self.rate_of[has_rate & ~(integrated | driven)]] = False
        wanted[states] = False
        inputs = np.flatnonzero(wanted & is_open & ~solved)
        unsettled = is_open & ~integrated
        loose = np.flatnonzero(unsettled)[undetermined_columns(incidence[:, unsettled])]
        return Phase(points, rows, unknowns, states, inputs, incidence, loose)

    def _has_void_balance(self, incidence: sparse.csr_array) -> Flags:
        """Boundary values that a condition sets, where an undefined slope fills their balance."""
        system, pattern = self.system, (incidence > 0).astype(float)
        in_space = np.array([bool(system.places[each].space) for each in system.first_columns])
        is_loose = self.is_slope & (pattern.sum(axis=0) == 1)
        beside_loose = (pattern @ is_loose > 0) @ pattern > 0
        in_condition = (pattern @ in_space == 1) @ pattern > 0
        return (self.rate_of >= 0) & beside_loose[self.rate_of] & in_condition

    def _reluctance(
        self, incidence: sparse.csr_array, rows: Indices, has_rate: Flags, integrated: Flags
    ) -> sparse.csr_array:
        """How unlike the modeller it would be to solve each equation for each series.

        Where the equations leave a choice of inputs, every choice describes the same plans.
        """
        system = self.system
        cost = 3.0 + 2 * self.bounded_sides + 20 * self.is_held + 10 * has_rate
        cost += 20 * system.series_with(system.integer)
        cost[self.rate_of[self.rate_of >= 0]] = 1.0
        # Where a field has no balance, as on its boundary, another condition is meant to give it.
        families = system.families[system.first_columns]
        cost[np.isin(families, families[integrated]) & ~self.is_held] = 2.25
        entries = incidence.tocoo()
        curved = self._by_series(system.equations.rows.nonlinear_pattern[rows]).tocoo()
        stride = incidence.shape[1]
        keys = entries.row.astype(np.int64) * stride + entries.col
        costs = cost[entries.col] + 0.5 * np.isin(
            keys, curved.row.astype(np.int64) * stride + curved.col
        )
        subjects = system.subjects[rows][entries.row]
        is_subject = (subjects >= 0) & (system.series[subjects] == entries.col)
        costs = np.where(is_subject & ~self.is_held[entries.col], np.minimum(costs, 2.0), costs)
        return sparse.csr_array((costs, (entries.row, entries.col)), shape=incidence.shape)

    @cached_property
    def bounded_sides(self) -> Indices:
        """For each series, on how many sides a limit on it alone confines it."""
        system, rows = self.system, self.system.inequalities.rows
        single = rows.take(rows.count(self.open_columns) == 1).linear
        above, below = (
            system.series_with(np.asarray(side.sum(axis=0)).ravel() > 0)
            for side in (single > 0, single < 0)
        )
        return above.astype(int) + below

    @cached_property
    def is_held(self) -> Flags:
        return self.system.series_with(self.system.equations.rows.take(self.is_hold).used_columns())

    @cached_property
    def is_input(self) -> Flags:
        """For each series, whether it is an input at some time."""
        return self._in_some_phase(phase.inputs for phase in self.phases)

    @cached_property
    def is_state(self) -> Flags:
        return self._in_some_phase(phase.states for phase in self.phases)

    @cached_property
    def follows_input(self) -> Flags:
        """For each series, whether it jumps when an input jumps."""
        return self._in_some_phase(phase.undetermined for phase in self.phases) & ~self.is_state

    def _in_some_phase(self, members: Iterable[Indices]) -> Flags:
        result = np.zeros(len(self.rate_of), dtype=bool)
        for series in members:
            result[series] = True
        return result

    @cached_property
    def is_idle(self) -> Flags:
        """Columns that follow an input at a point that is no node. They move nothing."""
        system = self.system
        if system.mesh is None:
            return np.zeros(system.width, dtype=bool)
        off_node = (system.points != TIMELESS) & ~system.mesh.is_node[system.points]
        return off_node & system.free & self.follows_input[system.series] & ~self.is_given

    @cached_property
    def is_given(self) -> Flags:
        """Columns whose values the data settle: data, and what follows from it at the start."""
        system = self.system
        unknown = system.free & (system.points <= 0)
        later = system.equations.rows.count(self.open_columns & ~unknown) > 0
        result = ~self.open_columns
        if system.mesh is not None:
            incidence = system.equations.rows.pattern[~later & ~self.is_wish][:, unknown]
            result[np.flatnonzero(unknown)[~undetermined_columns(incidence)]] = True
        return result

    def _by_series(self, pattern: sparse.csr_array) -> sparse.csr_array:
        system = self.system
        entries = np.ones(system.width), (np.arange(system.width), system.series)
        return pattern @ sparse.csr_array(entries, shape=(system.width, len(self.rate_of)))
