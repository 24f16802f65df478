"""Starting points, most of them made by simulation."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import lsmr

from pyomo_models.dynamics.scaling import typical_point
from pyomo_models.dynamics.simulation.simulator import Simulator
from pyomo_models.dynamics.stepped import SteppedStructure, step_through
from pyomo_models.dynamics.system import TIMELESS
from pyomo_models.support.arrays import Flags, Floats
from relaxation.judge import relative_values
from relaxation.limits.limit import Source
from relaxation.oracles.solving import Solver

_LARGE_MODEL = 3000  # variables
_REST_STEPS = 8
_TAMINGS = 3
_WILD = 1.0  # times a limit's size
_WILD_IMBALANCE = 10.0  # times an equation's largest term
_OBEYED = 1e-4  # of an equation's largest term
_MOST_EQUATIONS = 0.9
_MOVES = 4  # of a random input


class Starts:
    def __init__(self, solver: Solver, simulator: Simulator, seed: int) -> None:
        self._solver, self._simulator, self._seed = solver, simulator.rough(), seed
        self._system, self._structure = solver.system, solver.structure
        self.lower, self.upper = solver.limits.box
        self.made: list[Floats] = []
        self._obeying: Floats | None = None
        self._unmade = self._make()

    def as_given(self) -> Floats:
        """Where IPOPT would start on the model itself."""
        system = self._system
        return self._within(self._solver.limits.data_point, system.lower, system.upper)

    @property
    def can_run(self) -> bool:
        return not self._simulator.obstacle or isinstance(self._structure, SteppedStructure)

    @cached_property
    def is_initialised(self) -> bool:
        """Whether the model's values obey nearly all its equations, and not just by being zero."""
        is_nonlinear = not (self._solver.is_linear or self._system.is_discrete)
        return is_nonlinear and self._is_consistent(self._solver.limits.data_point)

    @property
    def is_flowsheet(self) -> bool:
        """Whether it is an initialised one."""
        return self.is_initialised and any(each.is_packaged for each in self._solver.all)

    def _is_consistent(self, point: Floats) -> bool:
        equations = self._system.equations
        written = ~self._structure.is_discretisation & ~self._structure.is_hold
        if not written.any():
            return False
        is_obeyed = np.abs(relative_values(equations.rows, equations.families, point)) < _OBEYED
        has_terms = equations.rows.count(self._system.free & (point != 0)) > 0
        return is_obeyed[written].mean() > _MOST_EQUATIONS and has_terms[written].mean() > 0.5

    def guess(self) -> Floats:
        """The model's own values, with a plausible one wherever it has none."""
        system = self._system
        if self.is_initialised and self._can_evaluate(self._solver.limits.data_point):
            return self._solver.limits.data_point
        missing = system.free & ~np.isfinite(system.values)
        point = np.where(missing, 0.0, self._solver.limits.data_point)
        point = self._with_start_held(point, missing)
        if not self._can_evaluate(self._inside(point)):
            point = np.where(missing & (point == 0), self._typical(), point)
        return self._inside(point)

    def first(self) -> Floats:
        """The guess, or a simulation if the guess is nowhere near obeying the equations.

        A start that obeys them tells the magnitudes better than any estimate, and sets the scales.
        """
        solver, guess = self._solver, self.guess()
        if self.is_initialised:
            solver.scales = solver.scales.measured(solver.limits, guess)
            self._obeying = guess
            return guess
        is_wild = solver.imbalance(guess, solver.limits.physics).max(initial=0.0) > _WILD_IMBALANCE
        if not is_wild or solver.is_linear or self._simulator.obstacle:
            return guess
        simulated = next(self.others())
        self._obeying = simulated if self.adopt_scales(simulated) else None
        return simulated

    def obeys_equations(self, start: Floats) -> bool:
        """Whether it is the first start, and comes from an initialisation or a simulation."""
        return start is self._obeying

    def adopt_scales(self, start: Floats) -> bool:
        """A simulation shows how large things get at least. One at rest shows nothing more."""
        solver = self._solver
        if has_run := self._is_consistent(start):
            solver.scales = (
                solver.scales.corrected(solver.limits, start, at_least=True) or solver.scales
            )
        return has_run

    def others(self) -> Iterator[Floats]:
        """Made on demand, and kept in `made`."""
        yield from list(self.made)
        for start in self._unmade:
            self.made.append(start)
            yield start

    def _make(self) -> Iterator[Floats]:
        system, scale = self._system, self._solver.scales.columns
        base = self._inside(self._with_start_held(self._typical(), system.free))
        chosen = system.free & (system.points == TIMELESS)
        can_run = self.can_run
        guess, seen = self.guess(), []
        if self.is_flowsheet:
            # A flowsheet converges only from near its initialisation, so only its settings vary.
            base, seen = guess, [guess]
            chosen = system.free & self._solver.limits.limited_by_user
        elif not can_run:
            yield base
            chosen = system.free
        if can_run:
            chosen = chosen | (system.free & self._structure.is_input[system.series])
        calm = np.where(chosen, self._at_rest(base), base)
        choices = [calm, np.where(np.abs(guess) < 1e3 * scale, guess, base), *self._spread(base)]
        for choice in choices:
            point = np.where(chosen, choice, base)
            if not any(np.allclose(point / scale, other / scale, atol=0.02) for other in seen):
                seen.append(point)
                yield self._simulated(point, calm) if can_run else point

    def _spread(self, base: Floats) -> Iterator[Floats]:
        """The middle and the ends of each variable's range, then seeded random moves within it."""
        system, scale = self._system, self._solver.scales.columns
        low = np.where(
            np.isfinite(self.lower), self.lower, np.minimum(base, self.upper) - 2 * scale
        )
        high = np.where(np.isfinite(self.upper), self.upper, np.maximum(base, low) + 2 * scale)
        # A bound that only stands for "no limit" is no place to start.
        low, high = (
            np.maximum(low, np.minimum(base, high) - 10 * scale),
            np.minimum(high, np.maximum(base, low) + 10 * scale),
        )
        for share in (0.5, 0.0, 1.0):
            yield low + share * (high - low)
        generator = np.random.default_rng(self._seed)
        stage = (system.points * _MOVES) // max(len(system.times), 1)
        for _ in range(2 if system.width > _LARGE_MODEL else 4 if system.mesh else 12):
            shares = generator.random((len(system.first_columns), _MOVES))[system.series, stage]
            yield low + shares * (high - low)

    def _at_rest(self, base: Floats) -> Floats:
        """The inputs that come nearest to keeping the process where it starts."""
        system, structure, scales = self._system, self._structure, self._solver.scales
        if self._simulator.obstacle:
            return base
        phase = structure.phases[0]
        at_rest = np.where(system.free & np.isin(system.series, structure.rate_of), 0.0, base)
        series = np.setdiff1d(np.concatenate([phase.inputs, phase.unknowns]), structure.rate_of)
        columns = system.grid[series, phase.points[0]]
        columns = columns[(columns >= 0) & system.free[columns]]
        rows = system.equations.rows.take(phase.rows[0], 1 / scales.equations[phase.rows[0]])
        point = at_rest.copy()
        for _ in range(_REST_STEPS if columns.size and len(rows) else 0):
            slopes, residuals = (
                rows.jacobian(point)[:, columns] * scales.columns[columns],
                rows.values(point),
            )
            if not (np.isfinite(slopes.data).all() and np.isfinite(residuals).all()):
                return at_rest
            point[columns] -= (
                lsmr(slopes, residuals, damp=1e-3, atol=1e-10, btol=1e-10)[0]
                * scales.columns[columns]
            )
            point[columns] = np.minimum(
                np.maximum(point[columns], self.lower[columns]), self.upper[columns]
            )
        there = system.grid[system.series, phase.points[0]]
        return np.where(np.isin(there, columns), point[there], at_rest)

    def _typical(self) -> Floats:
        return typical_point(self._system, self._solver.scales.columns)

    def _simulated(self, point: Floats, calm: Floats) -> Floats:
        """Inputs that drive the process far outside its limits are drawn back towards `calm`."""
        solver, limits = self._solver, self._solver.limits
        on_ranges = [limit.number for limit in solver.all if limit.source is not Source.TARGET]
        for _ in range(_TAMINGS):
            run, has_failed = self._run(point)
            excess = limits.largest(limits.excess(run)) / solver.scales.limits
            is_wild = has_failed or np.any(excess[on_ranges] > _WILD)
            if not is_wild or np.array_equal(point, calm):
                break
            point = calm + (point - calm) / 5
        return run

    def _run(self, point: Floats) -> tuple[Floats, bool]:
        """Where the inputs of `point` lead, and whether that could not be followed to the end."""
        scale = self._solver.scales.columns
        if isinstance(self._structure, SteppedStructure):
            stepped = step_through(self._structure, point, scale)
            return (point, True) if stepped is None else (stepped, False)
        simulation = self._simulator.run(point, scale, (self.lower, self.upper))
        return simulation.point, bool(simulation.failure)

    def _with_start_held(self, point: Floats, replace: Flags) -> Floats:
        """Hold each given initial value over time, whether it is fixed or set by an equation."""
        system = self._system
        if system.mesh is None:
            return point
        point, known = point.copy(), ~system.free
        rows = system.equations.rows
        lone = rows.take((rows.count(system.free) == 1) & ~rows.curved(system.free))
        slopes = lone.jacobian(point).multiply(system.free).tocoo()
        usable = (slopes.data != 0) & np.isfinite(slopes.data)
        columns = slopes.col[usable]
        point[columns] -= np.nan_to_num(
            lone.values(point)[slopes.row[usable]] / slopes.data[usable]
        )
        known[columns] = True
        first = np.full(len(system.first_columns), -1)
        first[system.series[system.is_first]] = np.flatnonzero(system.is_first)
        first = first[system.series]
        held = (
            replace & ~known & (first >= 0) & known[first] & self._structure.is_state[system.series]
        )
        return np.where(held, point[first], point)

    def _inside(self, point: Floats) -> Floats:
        walls = self._solver.limits.walls
        return self._within(
            point, np.maximum(self.lower, walls[0]), np.minimum(self.upper, walls[1])
        )

    def _within(self, point: Floats, lower: Floats, upper: Floats) -> Floats:
        """As IPOPT does, move the point a little way inside the bounds."""
        push = np.minimum(1e-2 * self._solver.scales.columns, 1e-2 * np.abs(upper - lower))
        return np.where(
            self._system.free, np.minimum(np.maximum(point, lower + push), upper - push), point
        )

    def _can_evaluate(self, point: Floats) -> bool:
        system = self._system
        everything = (system.equations.rows, system.objective, system.inequalities.rows)
        return all(np.isfinite(rows.values(point)).all() for rows in everything)
