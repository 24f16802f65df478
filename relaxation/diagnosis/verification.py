"""Checks a plan against its limits by simulating the model's own equations."""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pyomo_models.dynamics.discretisation.quadrature import (
    accurate_integrals,
    with_accurate_integrals,
)
from pyomo_models.dynamics.simulation.simulator import Simulation, Simulator
from pyomo_models.dynamics.stepped import SteppedStructure, step_through
from pyomo_models.dynamics.system import TIMELESS
from pyomo_models.dynamics.trajectories import real_times
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Flags, Floats
from relaxation.diagnosis.checks import NOTABLE_DEVIATION, Breach, Check
from relaxation.limits.limit import Limit
from relaxation.oracles.answers import Trial
from relaxation.oracles.solving import Solver

# A simulated limit holds if it is exceeded by less than this share of its quantity's range.
TOLERANCE = 1e-3
_LEAST_RANGE = 1e-2  # of a variable's magnitude, for one that hardly moves
_ELEMENT_TOLERANCE = 1e-4
_AMPLIFICATION = 100.0
_UNSTABLE = "the process is unstable and drifts off the plan without feedback"


class Verifier:
    """`on_mesh` collects the checks by which the mesh is to be judged."""

    def __init__(self, solver: Solver, simulator: Simulator) -> None:
        self._solver, self._simulator = solver, simulator
        self._system, self._structure, self._limits = solver.system, solver.structure, solver.limits
        self._done: dict[int, tuple[Floats, Check]] = {}  # each plan is kept, and so is its id
        self.on_mesh: list[Check] = []

    def known(self, trial: Trial) -> Check | None:
        return self._done.get(id(trial.point), (None, None))[1]

    def check(self, trial: Trial) -> Check:
        """Whether, in simulation, the plan exceeds no limit by more than it does on the mesh."""
        plan = trial.point
        if id(plan) not in self._done:
            room = self._limits.largest(self._limits.excess(plan)).clip(min=0.0)
            if isinstance(self._structure, SteppedStructure):
                check = self._step(self._structure, plan, room)
            elif self._simulator.obstacle:
                check = Check(None, self._simulator.obstacle)
            else:
                check = self._check(plan, room)
            self._done[id(plan)] = plan, check
        return self._done[id(plan)][1]

    def final(self, trial: Trial, judges_mesh: bool = True) -> Check:
        """The check of a plan that the user gets, if there is time for one."""
        if self.known(trial) is None and self._solver.engines.is_out_of_time():
            return Check(None, "the time limit was reached")
        if judges_mesh:
            self.on_mesh.append(self.check(trial))
        return self.check(trial)

    def trust(self, trial: Trial) -> int:
        """0 if the process breaks a limit and strays from the plan, 1 if it only strays, else 2."""
        check = self.check(trial)
        if check.verified is None or (check.deviation or 0.0) < NOTABLE_DEVIATION:
            return 2
        return int(check.verified)

    def _step(self, structure: SteppedStructure, plan: Floats, room: Floats) -> Check:
        """The plan obeys the recurrence, so only rounding can take the steps away from it."""
        if len(self._system.rules) or not structure.is_state.any():
            has_rules = bool(len(self._system.rules))
            return Check(
                None,
                "the model's equations depend on its choices"
                if has_rules
                else "no state was recognised that carries from step to step",
            )
        stepped = step_through(structure, plan, self._solver.scales.columns)
        if stepped is None:
            return Check(None, "its equations cannot be solved step by step")
        members, tolerance = self._limits.excess(stepped), self._tolerance(plan)
        deviation = float((np.abs(stepped - plan) / self._ranges(plan).clip(min=1e-300)).max())
        if np.any(self._limits.largest(members) - room > tolerance):
            return Check(None, _UNSTABLE, deviation=deviation)
        return Check(True, deviation=deviation, members=members)

    def _tolerance(self, plan: Floats) -> Floats:
        limits = self._limits
        reach = limits.largest(abs(limits.relations.rows.jacobian(plan)) @ self._ranges(plan))
        return np.maximum(
            np.where(np.isfinite(reach), TOLERANCE * reach, 0.0), 2e-6 * self._solver.scales.limits
        )

    def _check(self, plan: Floats, room: Floats) -> Check:
        check = self._simulate(plan, room)
        mesh, structure = self._system.mesh, self._structure
        assert mesh is not None
        # Inputs that are free at every node may be realised in steps just as well.
        if (
            not check.verified
            and len(mesh.fractions) > 1
            and (structure.is_input & ~structure.is_held).any()
        ):
            stepped = self._simulate(plan, room, steps=True)
            check = stepped if stepped.verified else check
        if check.verified and (check.deviation or 0.0) < 10 * TOLERANCE:
            return check
        local = self._run(plan, room, restart=True)
        errors = self._errors(plan, local)
        rough = np.bincount(mesh.element_of, errors > _ELEMENT_TOLERANCE, mesh.elements) > 0
        for breach in check.breaches:
            if not breach.at_mesh_point:
                rough |= self._elements_beyond(plan, local, breach.limit, room, check.tolerance)
        drifts = (check.deviation or np.inf) > _AMPLIFICATION * errors.sum()
        if check.verified is False and not rough.any() and drifts:
            reason = f"each element is accurate, but {_UNSTABLE}"
            return Check(None, reason, deviation=check.deviation, rough_elements=rough)
        return replace(check, rough_elements=rough)

    def _run(self, plan: Floats, room: Floats, **how: bool) -> Simulation:
        box = self._limits.box_with(room)
        return self._simulator.run(plan, self._solver.scales.columns, box, **how)

    def _simulate(self, plan: Floats, room: Floats, steps: bool = False) -> Check:
        limits = self._limits
        simulation = self._run(plan, room, steps=steps)
        if simulation.failure:
            return Check(None, simulation.failure)
        on_mesh = self._accurate_rows.values(self._with_definitions(simulation.point))
        on_mesh = np.where(self._is_idle, limits.relations.rows.values(plan), on_mesh)
        between = self._between(simulation)
        worst = np.maximum(on_mesh, between.max(axis=0, initial=-np.inf))
        tolerance = self._tolerance(plan)
        excess, at_points = limits.largest(worst), limits.largest(on_mesh)
        on_plan = limits.largest(self._accurate_rows.values(self._with_definitions(plan)))
        breaches = []
        for limit in self._solver.all:
            beyond = excess[limit.number] - room[limit.number]
            if beyond > tolerance[limit.number]:
                row = limit.rows[np.argmax(worst[limit.rows])]
                on_point = at_points[limit.number] - room[limit.number] > max(
                    tolerance[limit.number], beyond / 2
                )
                by_quadrature = on_plan[limit.number] - room[limit.number] > beyond / 2
                time = self._time(plan, row, on_mesh, between)
                symbol = "t" if self._system.axis.kind == "time" else self._system.axis.symbol
                breaches.append(
                    Breach(limit, float(beyond), time, symbol, bool(on_point), bool(by_quadrature))
                )
        deviation = float(self._errors(plan, simulation).max())
        planned = limits.largest(limits.excess(plan))
        return Check(
            not breaches, "", tuple(breaches), deviation, excess, tolerance, on_mesh, planned
        )

    def _time(self, plan: Floats, row: int, on_mesh: Floats, between: Floats) -> float | None:
        times, point = real_times(self._system, plan), self._limits.relations.points[row]
        if point == TIMELESS:
            return None
        if on_mesh[row] >= between[:, row].max():
            return float(times[point])
        fraction = self._simulator.fractions[np.argmax(between[:, row])]
        return float(times[point - 1] + fraction * (times[point] - times[point - 1]))

    def _between(self, simulation: Simulation) -> Floats:
        """Each member's excess at each sample since the mesh point before it.

        A limit may change between two points, so it counts as broken only by both their values.
        """
        system, rows = self._system, self._limits.relations.rows
        result = np.full((len(simulation.fractions), len(rows)), -np.inf)
        members, earlier = self._neighbours
        last = len(system.times) - 1
        ends, starts = (
            np.flatnonzero(system.points > 0),
            np.flatnonzero((system.points >= 0) & (system.points < last)),
        )
        for sample in range(len(simulation.fractions) if members.size else 0):
            values = simulation.samples[:, sample, :]
            as_end, as_start = simulation.point.copy(), simulation.point.copy()
            sampled = ~self._is_data
            into = ends[sampled[ends]]
            as_end[into] = values[system.points[into] - 1, system.series[into]]
            into = starts[sampled[starts]]
            as_start[into] = values[system.points[into], system.series[into]]
            result[sample, members] = np.fmin(
                rows.values(as_end)[members], rows.values(as_start)[earlier]
            )
        return result

    @cached_property
    def _is_data(self) -> Flags:
        return ~self._system.series_with(self._structure.open_columns)[self._system.series]

    @cached_property
    def _is_idle(self) -> Flags:
        return self._accurate_rows.count(self._structure.is_idle) > 0

    @cached_property
    def _neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The members on simulated quantities that have a twin at the point before, and it."""
        system, structure, relations = self._system, self._structure, self._limits.relations
        first, last = system.span(relations.rows)
        simulated = structure.is_state.copy()
        for phase in structure.phases:
            simulated[phase.unknowns] = True
        timed = system.points != TIMELESS
        unknown = timed & ~self._is_data & ~(simulated | structure.is_input)[system.series]
        usable = (first == last) & (relations.rows.count(simulated[system.series]) > 0)
        usable &= relations.rows.count(unknown) == 0
        # The two halves of an absolute value share an owner, and are told apart by their order.
        is_second = [one is other for one, other in pairwise([None, *relations.owners])]
        position = {
            (
                self._limits.limit_of[row],
                (system.locate(relations.owners[row]).space, is_second[row]),
                last[row],
            ): row
            for row in np.flatnonzero(usable).tolist()
        }
        pairs = [
            (row, position.get((limit, space, at - 1)))
            for (limit, space, at), row in position.items()
        ]
        return tuple(
            np.array([pair for pair in pairs if pair[1] is not None], dtype=int).reshape(-1, 2).T
        )  # type: ignore[return-value]

    @cached_property
    def _integrals(self) -> dict[int, object]:
        return accurate_integrals(self._system, self._structure)

    @cached_property
    def _accurate_rows(self) -> Rows:
        return with_accurate_integrals(self._system, self._limits.relations, self._integrals)

    @cached_property
    def _definitions(self) -> tuple[Rows, Flags]:
        """Equations that give a variable without time, such as a total, from the trajectory."""
        system, structure = self._system, self._structure
        rows = system.equations.rows
        dynamic = structure.is_local & ~structure.is_isolated
        defined = system.free & (system.points == TIMELESS) & ~rows.take(dynamic).used_columns()
        chosen = np.flatnonzero(~dynamic & (rows.count(defined) == 1) & ~rows.curved(defined))
        return with_accurate_integrals(
            system, system.equations.take(chosen), self._integrals
        ), defined

    def _with_definitions(self, point: Floats) -> Floats:
        rows, defined = self._definitions
        slopes = rows.jacobian(point).multiply(defined).tocoo()
        usable = (slopes.data != 0) & np.isfinite(slopes.data)
        point = point.copy()
        point[slopes.col[usable]] -= rows.values(point)[slopes.row[usable]] / slopes.data[usable]
        return point

    def _ranges(self, plan: Floats) -> Floats:
        """How far each column's family moves over the plan."""
        system = self._system
        count = system.families.max() + 1
        low, high = np.full(count, np.inf), np.full(count, -np.inf)
        moving = ~self._structure.is_idle
        np.minimum.at(low, system.families[moving], plan[moving])
        np.maximum.at(high, system.families[moving], plan[moving])
        spread = np.where(system.points == TIMELESS, np.abs(plan), (high - low)[system.families])
        return np.where(
            self._is_data, 0.0, np.maximum(spread, _LEAST_RANGE * self._solver.scales.steps)
        )

    def _errors(self, plan: Floats, simulation: Simulation) -> Floats:
        """At each element's end, the largest relative distance of a state from the plan."""
        system, mesh = self._system, self._system.mesh
        assert mesh is not None
        errors = np.zeros(len(system.times))
        columns = system.grid[self._structure.is_state][:, mesh.lasts]
        if columns.size:
            distance = np.abs(simulation.point - plan) / self._ranges(plan).clip(min=1e-300)
            errors[mesh.nodes[:, -1]] = np.where(columns >= 0, distance[columns], 0.0).max(axis=0)
        return errors

    def _elements_beyond(
        self, plan: Floats, local: Simulation, limit: Limit, room: Floats, tolerance: Floats
    ) -> Flags:
        mesh = self._system.mesh
        assert mesh is not None
        beyond = (
            self._between(local).max(axis=0)[limit.rows] - room[limit.number]
            > tolerance[limit.number] / 2
        )
        points = self._limits.relations.points[limit.rows[beyond]]
        return np.isin(np.arange(mesh.elements), mesh.element_of[points])
