"""Integrates a cell model, with its sensitivities, for many cells at once."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyomo_models.estimation.images.equations import Equations
from pyomo_models.estimation.images.vectorised import Vectorised
from pyomo_models.estimation.signals import Signal, require_ordered
from pyomo_models.support.arrays import Floats

_NEWTON_STEPS = 12


@dataclass(frozen=True)
class Prediction:
    """Values by frame or by limit, then cell. Slopes have the unknown as their first axis."""

    output: Floats
    slopes: Floats
    excess: Floats  # of a rate over its limit, as a share of that limit
    excess_slopes: Floats


class Stepper:
    """The unknowns are the parameters, and then the initial values of the states in `opened`."""

    def __init__(
        self,
        equations: Equations,
        opened: list[int],
        times: Floats,
        inputs: list[Signal],
        limits: dict[int, tuple[Signal, Signal]],
    ) -> None:
        self.times, self._inputs, self._limits, self._opened = times, inputs, limits, opened
        self._starts = np.nan_to_num(equations.starts).tolist()
        self._starts += equations.guesses[len(self._starts) :]
        self._parameters = equations.parameters.numel()
        self.count = self._parameters + len(opened)
        signals = [*inputs, *(side for pair in limits.values() for side in pair)]
        breaks = np.concatenate([times, *(signal.breaks for signal in signals)])
        self._ends = np.unique(breaks.clip(times[0], times[-1]))
        values, length = equations.values, ca.SX.sym("length")
        slopes = ca.SX.sym("slopes", values.numel(), self.count)
        changing = ca.vertcat(values, ca.vec(slopes))
        steady = ca.vertcat(equations.parameters, equations.inputs, length)

        def with_slopes(results: ca.SX) -> Vectorised:
            direct = ca.horzcat(
                ca.jacobian(results, equations.parameters), ca.SX(results.numel(), len(opened))
            )
            total = ca.jacobian(results, values) @ slopes + direct
            return Vectorised(changing, steady, ca.vertcat(results, ca.vec(total)))

        is_linear = values.numel() == 1 and ca.is_linear(equations.rates, values)
        self.is_exact = bool(is_linear) and all(each.function is None for each in signals)
        self._step = with_slopes((_exponential if is_linear else _rosenbrock)(equations, length))
        self._settle = with_slopes(_newton(equations)) if equations.residuals.numel() else None
        self._output = with_slopes(equations.output)
        self._rates = {state: with_slopes(equations.rates[state]) for state in limits}

    def rows(self, pieces: int) -> int:
        """How many values for each cell and unknown a prediction with limits holds."""
        return len(self.times) + 4 * len(self._limits) * pieces * len(self._ends)

    def __call__(self, unknowns: Floats, pieces: int = 1, limited: bool = False) -> Prediction:
        """`unknowns` has a row for each unknown. Each interval is crossed in `pieces` steps."""
        grid = self._ends[:-1, None] + np.diff(self._ends)[:, None] * np.arange(pieces) / pieces
        grid = np.append(grid, self._ends[-1])
        lengths = np.diff(grid)
        if np.ptp(lengths) < 1e-9 * lengths[0]:  # equal steps share their coefficients
            lengths[:] = lengths.mean()
        over = _table(self._inputs, grid[:-1] + lengths / 2)
        after = _table(self._inputs, np.append(grid[:-1] + 1e-9 * lengths, grid[-1]))
        before = _table(self._inputs, grid[1:] - 1e-9 * lengths)
        frame_at = {at: frame for frame, at in enumerate(np.searchsorted(grid, self.times))}
        parameters, state = list(unknowns[: self._parameters]), self._start(unknowns)
        table = np.empty((1 + self.count, len(self.times), unknowns.shape[1]))
        moments, rates = [], []
        settled_for = None
        ready: dict[Vectorised, tuple[list[Any], Any]] = {}

        def apply(function: Vectorised, inputs: list[Any], length: float = 0.0) -> list[Any]:
            nonlocal state, settled_for
            if self._settle is not None and inputs != settled_for:
                settled_for = inputs
                for _ in range(_NEWTON_STEPS):
                    state = apply(self._settle, inputs)
            if function not in ready or ready[function][0] != [*inputs, length]:
                ready[function] = [*inputs, length], function.given([*parameters, *inputs, length])
            return ready[function][1](state)

        def note_rates(inputs: list[Any], moment: float) -> None:
            if limited:
                moments.append(moment)
                rates.append([apply(rate, inputs) for rate in self._rates.values()])

        for point, time in enumerate(grid):
            if point in frame_at:
                for row, values in enumerate(apply(self._output, after[point])):
                    table[row, frame_at[point]] = values
            if point < len(lengths):
                note_rates(after[point], time + 1e-9 * lengths[point])
                state = apply(self._step, over[point], lengths[point])
                note_rates(before[point], time + (1 - 1e-9) * lengths[point])
        excess = self._excess(np.array(moments), rates, table.shape[2])
        return Prediction(table[0], table[1:], excess[0], excess[1:])

    def _start(self, unknowns: Floats) -> list[Any]:
        values: list[Any] = [np.float64(start) for start in self._starts]
        slopes = np.zeros((self.count, len(values)))
        for position, state in enumerate(self._opened, start=self._parameters):
            values[state], slopes[position, state] = unknowns[position], 1.0
        return [*values, *slopes.ravel()]

    def _excess(self, moments: Floats, rates: list[list[list[Any]]], cells: int) -> Floats:
        parts = [np.zeros((1 + self.count, 0, cells))]
        for position, sides in enumerate(self._limits.values() if rates else ()):
            require_ordered(*sides, moments)
            table = np.empty((1 + self.count, len(moments), cells))
            for moment, values in enumerate(rates):
                for row, each in enumerate(values[position]):
                    table[row, moment] = each
            limits = np.array([side.at(moments) for side in sides])
            size = np.abs(limits[np.isfinite(limits)]).max(initial=0.0) or 1 / np.ptp(self.times)
            for sign, limit in zip((-1, 1), limits, strict=True):
                part = table[:, np.isfinite(limit)] * (sign / size)
                part[0] -= limit[np.isfinite(limit), None] * (sign / size)
                parts.append(part)
        return np.concatenate(parts, axis=1)


def _table(signals: list[Signal], times: Floats) -> list[list[Any]]:
    values = np.array([signal.at(times) for signal in signals]).reshape(len(signals), len(times))
    return [list(row) for row in values.T]


def _exponential(equations: Equations, length: ca.SX) -> ca.SX:
    """The exact step of one linear equation."""
    growth = ca.jacobian(equations.rates, equations.values) * length
    drive = ca.substitute(equations.rates, equations.values, ca.SX(0)) * length
    ratio = ca.if_else(
        ca.fabs(growth) < 1e-5, 1 + growth / 2 + growth**2 / 6, ca.expm1(growth) / growth
    )
    return ca.exp(growth) * equations.values + drive * ratio


def _rosenbrock(equations: Equations, length: ca.SX) -> ca.SX:
    """A step of RODAS3: of third order, fit for stiff index-1 systems, and without iteration."""
    values, both = equations.values, ca.vertcat(equations.rates, equations.residuals)
    mass = ca.diag(ca.DM([1.0] * equations.rates.numel() + [0.0] * equations.residuals.numel()))
    inverse = ca.inv(2 * mass / length - ca.jacobian(both, values))
    first = inverse @ both
    second = inverse @ (both + mass @ (4 * first) / length)
    stage = values + 2 * first
    third = inverse @ (ca.substitute(both, values, stage) + mass @ (first - second) / length)
    stage += third
    rest = mass @ (first - second - 8 / 3 * third) / length
    return stage + inverse @ (ca.substitute(both, values, stage) + rest)


def _newton(equations: Equations) -> ca.SX:
    """Moves the algebraic variables towards their equations, as is needed when an input jumps."""
    count = equations.rates.numel()
    algebraic = equations.values[count:]
    step = ca.solve(ca.jacobian(equations.residuals, algebraic), equations.residuals)
    return ca.vertcat(equations.values[:count], algebraic - step)
