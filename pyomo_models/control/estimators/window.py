"""The least-squares problem over the latest samples, compiled once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_models.control.estimators.limits import EstimatorLimits
from pyomo_models.control.estimators.model import EstimatorModel
from pyomo_models.control.horizon import box
from pyomo_models.control.sample import moved_to
from pyomo_models.solver.ipopt import FOR_SCALED_PROGRAMS, WARM_START, ReducedIpopt
from pyomo_models.solver.problem import Instance, Program, Solution, Status
from pyomo_models.solver.rows import Rows, Terms
from pyomo_models.solver.shapes import Shape
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.matrices import selector

_SQUARE: Shape = (("symbol", 0), ("literal", 2.0), ("power", 2))
_PRODUCT: Shape = (("symbol", 0), ("symbol", 1), ("product", 2))
_FINEST_UNIT = 1e-4  # of a magnitude; with less, the tolerance would come near rounding errors
_OPTIONS: Mapping[str, Any] = {
    **FOR_SCALED_PROGRAMS,
    "max_iter": 200,
    "tol": 1e-6,
    "bound_relax_factor": 0.0,  # a root or a log may be undefined just beyond a hard limit
}


@dataclass(frozen=True)
class Stage:
    """One sample of the record. `prior` and `root` say what was known before its readings."""

    point: Floats
    readings: Floats  # NaN for a gap
    prior: Floats
    root: Floats  # lower triangular; times its transpose, the covariance of `prior`
    multipliers: tuple[Floats, Floats] | None = None  # of its rows and bounds in the last fit


class Window:
    """Minimises the squares of all errors, each over its standard deviation.

    The vector has a block for each stage: its point, then the errors of its readings. The first
    stage is only an instant, whose distance from its prior is the arrival cost. That is written
    as `prior + root @ errors`, which needs no inverse, and so allows for states known exactly.
    """

    def __init__(
        self,
        model: EstimatorModel,
        limits: EstimatorLimits,
        samples: int,
        options: Mapping[str, Any],
    ) -> None:
        self._model = model
        self._cold, self._hot = {**_OPTIONS, **options}, {**_OPTIONS, **WARM_START, **options}
        sample, count = model.sample, len(model.estimated)
        length = sample.width + len(model.measured)
        blocks: Indices = np.arange((samples + 1) * length).reshape(-1, length)
        self._blocks = blocks
        self._triangle = np.tril_indices(count)
        arrival = blocks.size + np.arange(count)
        self._root = arrival[-1] + 1 + np.arange(len(self._triangle[0]))
        self._width = width = int(self._root[-1]) + 1
        scale = np.ones(width)
        # Variables and rows count in units of the noise, like the errors. Against their magnitudes
        # the errors would be so small that factorising loses them, and IPOPT needs more steps.
        self._unit = float(np.clip(model.precision, _FINEST_UNIT, 1.0))
        scale[blocks] = np.concatenate([self._unit * sample.scale, model.noise])
        wanders = sample.errors[model.estimated[model.wander > 0]]
        scale[blocks[:, wanders]] = model.wander[model.wander > 0]
        errors = np.hstack([arrival, *blocks[1:, wanders], *blocks[:, sample.width :]])
        self._free = free = np.zeros(width, dtype=bool)
        free[errors] = free[blocks[1:, sample.unknown]] = free[blocks[:, model.carried]] = True
        free[blocks[0, sample.unknown[model.is_instant]]] = True

        # A hard limit on one variable holds between the samples too, where the equations do.
        lone = limits.rows.lone_columns(free[blocks[-1, : sample.width]])
        self._limits, self._lone = limits, lone
        self._is_open, self._as_row = free[blocks[-1, : sample.width]], lone[0] < 0
        self._on_rows = limits.rows.take(self._as_row, 1 / limits.sizes[self._as_row])
        parts = [self._arrival(arrival), *(self._step(at) for at in range(1, samples + 1))]
        parts = [Rows.stack([each, self._readings(at)]) for at, each in enumerate(parts)]
        self._rows = np.split(np.arange(sum(map(len, parts))), np.cumsum([*map(len, parts)])[:-1])
        self._height = sum(map(len, parts))
        squares = Terms(
            _SQUARE, errors[:, None], np.zeros((len(errors), 0)), 0 * errors, scale[errors] ** -2.0
        )
        objective = replace(Rows.affine(np.zeros((1, width))), groups=(squares,))
        # The discretisation gives each rate outright, so those leave the problem.
        self._is_step = np.isin(sample.unknown, sample.lines[:, model.horizon.states])
        self._steps = np.zeros(self._height, dtype=bool)
        for rows in self._rows[1:]:
            self._steps[rows[: len(sample.rows)]] = self._is_step
        unbounded = np.ones(width, dtype=bool)
        bounded = sample.lines[:, lone[0][lone[0] >= 0] - sample.end[0]]
        unbounded[blocks[:, bounded]] = False
        in_units = Rows.stack(parts).take(np.arange(self._height), 1 / self._unit)
        program = Program(objective, in_units, free, scale)
        self._ipopt = ReducedIpopt(program, unbounded, self._steps)
        for each in (self._hot, self._cold):  # a bad option is refused now, and not in some cycle
            self._ipopt.prepare(each)

    def fit(self, stages: Sequence[Stage], enforced: Flags) -> tuple[list[Stage], str]:
        """The stages at their best, or else none and why.

        Hard limits hold throughout, and the `enforced` ones at the latest stage.
        """
        instance = self._instance(stages, enforced)
        if np.any(instance.lower > instance.upper):
            return [], "Limits cross"
        solution = self._ipopt.solve(self._warm(instance, stages), self._hot)
        if solution.status is not Status.SOLVED:
            solution = self._ipopt.solve(instance, self._cold)
        if solution.status is not Status.SOLVED:
            return [], solution.message
        return [self._read(solution, at, each) for at, each in enumerate(stages)], ""

    def _placed(self, rows: Rows, at: int) -> Rows:
        """Rows of a sample in stage `at`, which starts where the stage before ends."""
        sample, places = self._model.sample, self._blocks[at, : self._model.sample.width].copy()
        states = self._model.horizon.states
        places[sample.start[states]] = self._blocks[at - 1, sample.end[states]]
        return moved_to(rows, places, self._width)

    def _sums(self, factors: Floats, *signed: tuple[float, Indices]) -> Rows:
        return Rows.affine(sum(selector(at, self._width, sign * factors) for sign, at in signed))

    def _arrival(self, errors: Indices) -> Rows:
        model, (rows, columns) = self._model, self._triangle
        factors = 1 / model.sample.scale[model.carried]
        operands = np.column_stack([self._root, errors[columns]])
        terms = Terms(_PRODUCT, operands, np.zeros((len(rows), 0)), rows, -factors[rows])
        prior = replace(self._sums(factors, (1, self._blocks[0, model.carried])), groups=(terms,))
        return Rows.stack([prior, self._placed(model.sample.rows.take(model.is_instant), 0)])

    def _step(self, at: int) -> Rows:
        sample, unknowns = self._model.sample, self._model.unknowns
        before, after = self._blocks[at - 1 : at + 1, sample.end[unknowns]]
        drift = self._blocks[at, sample.errors[unknowns]]
        factors = 1 / sample.scale[sample.end[unknowns]]
        walk = self._sums(factors, (1, after), (-1, before), (-1, drift))
        return Rows.stack([self._placed(sample.rows, at), walk])

    def _readings(self, at: int) -> Rows:
        """The limits that are not bounds, and then what each sensor would read."""
        sample, block = self._model.sample, self._blocks[at]
        own = sample.end[self._model.measured]
        read = self._sums(1 / sample.scale[own], (1, block[own]), (1, block[sample.width :]))
        return Rows.stack([self._placed(self._on_rows, at), read])

    def _instance(self, stages: Sequence[Stage], enforced: Flags) -> Instance:
        model, sample, limits = self._model, self._model.sample, self._limits
        point = np.zeros(self._width)
        lower, upper = np.full(self._width, -np.inf), np.full(self._width, np.inf)
        floors, tops = np.zeros(self._height), np.zeros(self._height)
        sensors, count = sample.end[model.measured], len(model.measured)
        point[self._root] = stages[0].root[self._triangle]
        floors[: len(model.carried)] = stages[0].prior / sample.scale[model.carried]
        tops[:] = floors
        for at, (block, rows) in enumerate(zip(self._blocks, self._rows, strict=True)):
            stage = stages[min(at, len(stages) - 1)]
            misfit = np.nan_to_num(stage.readings - stage.point[sensors])
            point[block] = np.concatenate([stage.point, misfit])
            if at >= len(stages):  # until the window has filled, the rest is pinned and let go
                lower[block] = upper[block] = point[block]
                floors[rows[~self._steps[rows]]], tops[rows[~self._steps[rows]]] = -np.inf, np.inf
                continue
            wanted = stage.readings / sample.scale[sensors]
            floors[rows[-count:]] = np.where(np.isnan(wanted), -np.inf, wanted)
            tops[rows[-count:]] = np.where(np.isnan(wanted), np.inf, wanted)
            holds = limits.is_hard | (enforced & (at == len(stages) - 1))
            on_limits = rows[len(rows) - count - len(self._on_rows) : -count]
            floors[on_limits], tops[on_limits] = -np.inf, np.where(holds, 0, np.inf)[self._as_row]
            if holds.any():
                inner = block[sample.lines[1:-1]]
                lower[inner], upper[inner] = self._box(stage, limits.is_hard)
                lower[inner[-1]], upper[inner[-1]] = self._box(stage, holds)
        point[self._blocks[0, sample.errors]] = 0.0
        return Instance(point, lower, upper, floors / self._unit, tops / self._unit)

    def _box(self, stage: Stage, holds: Flags) -> Floats:
        data, ceilings = np.where(self._is_open, 0.0, stage.point), np.where(holds, 0.0, np.inf)
        return np.array(box(self._limits.rows, self._lone, data, ceilings))[
            :, self._model.sample.end
        ]

    def _warm(self, instance: Instance, stages: Sequence[Stage]) -> Instance:
        on_rows, on_bounds = np.zeros(self._height), np.zeros(self._width)
        for at, stage in enumerate(stages):
            if stage.multipliers is not None:
                on_bounds[self._blocks[at]] = stage.multipliers[1]
                if len(stage.multipliers[0]) == len(self._rows[at]):
                    on_rows[self._rows[at]] = stage.multipliers[0]
        return replace(instance, row_multipliers=on_rows, bound_multipliers=on_bounds)

    def _read(self, solution: Solution, at: int, stage: Stage) -> Stage:
        block = self._blocks[at]
        return replace(
            stage,
            point=solution.point[block[: self._model.sample.width]],
            multipliers=(
                solution.row_multipliers[self._rows[at]],
                solution.bound_multipliers[block],
            ),
        )
