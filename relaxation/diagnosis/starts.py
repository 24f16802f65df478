"""Starting points, most of them made by simulation."""

from collections.abc import Iterator

import numpy as np

from pyomo_models.arrays import Flags, Floats
from pyomo_models.dynamics.scaling import typical_point
from pyomo_models.dynamics.simulator import Simulator
from pyomo_models.dynamics.system import TIMELESS
from relaxation.diagnosis.probing import Prober

_LARGE_MODEL = 3000  # variables
_MOVES = 4  # of a random input


class Starts:
    def __init__(self, prober: Prober, simulator: Simulator, seed: int) -> None:
        self._prober, self._simulator, self._seed = prober, simulator, seed
        self._system, self._structure = prober.system, prober.structure
        self.lower, self.upper = prober.limits.box

    def as_given(self) -> Floats:
        """Where IPOPT would start on the model itself."""
        system = self._system
        return self._within(self._prober.limits.data_point, system.lower, system.upper)

    def guess(self) -> Floats:
        """The model's own values, with a plausible one wherever it has none."""
        system = self._system
        missing = system.free & ~np.isfinite(system.values)
        point = np.where(missing, 0.0, self._prober.limits.data_point)
        point = self._with_start_held(point, missing)
        if not self._can_evaluate(self._inside(point)):
            point = np.where(missing & (point == 0), self._typical(), point)
        return self._inside(point)

    def others(self) -> Iterator[Floats]:
        system, prober = self._system, self._prober
        base = self._inside(self._with_start_held(self._typical(), system.free))
        chosen = system.free & (system.points == TIMELESS)
        if self._simulator.obstacle:
            yield base
            chosen = system.free
        else:
            chosen = chosen | (system.free & self._structure.is_input[system.series])
        scale = prober.scales.columns
        low = np.where(
            np.isfinite(self.lower), self.lower, np.minimum(base, self.upper) - 2 * scale
        )
        high = np.where(np.isfinite(self.upper), self.upper, np.maximum(base, low) + 2 * scale)
        # A bound that only stands for "no limit" is no place to start.
        low, high = (
            np.maximum(low, np.minimum(base, high) - 10 * scale),
            np.minimum(high, np.maximum(base, low) + 10 * scale),
        )
        shares: list[Floats | float] = [0.5, 0.0, 1.0]
        generator = np.random.default_rng(self._seed)
        stage = (system.points * _MOVES) // max(len(system.times), 1)
        for _ in range(2 if system.width > _LARGE_MODEL else 4 if system.mesh else 12):
            shares.append(
                generator.random((len(system.first_columns), _MOVES))[system.series, stage]
            )
        guess = self.guess()
        plausible = np.abs(guess) < 1e3 * scale
        seen: list[Floats] = []
        for choice in [
            np.where(plausible, guess, base),
            *(low + share * (high - low) for share in shares),
        ]:
            point = np.where(chosen, choice, base)
            if not any(np.array_equal(point, other) for other in seen):
                seen.append(point)
                yield self._simulated(point)

    def _typical(self) -> Floats:
        return typical_point(self._system, self._prober.scales.columns)

    def _simulated(self, point: Floats) -> Floats:
        if self._simulator.obstacle:
            return point
        return self._simulator.run(
            point, self._prober.scales.columns, (self.lower, self.upper)
        ).point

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
        first = system.grid[system.series, 0]
        held = (
            replace & ~known & (first >= 0) & known[first] & self._structure.is_state[system.series]
        )
        return np.where(held, point[first], point)

    def _inside(self, point: Floats) -> Floats:
        walls = self._prober.limits.walls
        return self._within(
            point, np.maximum(self.lower, walls[0]), np.minimum(self.upper, walls[1])
        )

    def _within(self, point: Floats, lower: Floats, upper: Floats) -> Floats:
        """As IPOPT does, move the point a little way inside the bounds."""
        push = np.minimum(1e-2 * self._prober.scales.columns, 1e-2 * np.abs(upper - lower))
        return np.where(
            self._system.free, np.minimum(np.maximum(point, lower + push), upper - push), point
        )

    def _can_evaluate(self, point: Floats) -> bool:
        system = self._system
        everything = (system.equations.rows, system.objective, system.inequalities.rows)
        return all(np.isfinite(rows.values(point)).all() for rows in everything)
