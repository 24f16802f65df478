"""`steady_states`: a model's steady states along a parameter, with folds and Hopf points."""

import logging
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.dae import ContinuousSet

from pyomo_models.dynamics.scaling import estimate_scales, typical_point
from pyomo_models.dynamics.simulation.entry import on_a_mesh, with_inputs
from pyomo_models.dynamics.simulation.simulator import Simulator
from pyomo_models.dynamics.simulation.slices import build_dae
from pyomo_models.dynamics.steady import continuation
from pyomo_models.dynamics.steady.continuation import CurvePoint
from pyomo_models.dynamics.structure import Structure
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

MAX_UNKNOWNS = 300
_SETTLING_STEPS = 400

logger = logging.getLogger(__name__)


class SteadyStates:
    """A connected curve of steady states. Each table has a column per variable.

    Attributes:
        parameter: The name of the parameter's column.
        curve: Points in the curve's order. `stable` says that no eigenvalue has a positive real
            part.
        bifurcations: Where the number of such eigenvalues changes. The `kind` is "fold", "hopf"
            or "branch", where another curve crosses.
        reached_end: False if the curve turns back, runs off or breaks off before the range's end.
    """

    def __init__(self, problem: "_Problem", points: list[CurvePoint]) -> None:
        self._problem, self._points = problem, points
        self.parameter: str = problem.name
        self.curve: pd.DataFrame = problem.table([each.point for each in points])
        changes = [found for pair in pairwise(points) for found in _bifurcations(problem, *pair)]
        self.reached_end = bool(points[-1].point[-1] > 1 - 1e-9)
        self.bifurcations: pd.DataFrame = (
            problem.table([point for point, _ in changes])
            .drop(columns="stable")
            .assign(kind=[kind for _, kind in changes])
        )

    def at(self, value: float) -> "pd.DataFrame":
        """Every steady state on the curve at this value of the parameter, in the curve's order."""
        share, found = self._problem.share_of(checks.finite("The value", value)), list[Floats]()
        for before, after in pairwise(each.point for each in self._points):
            if min(before[-1], after[-1]) - 1e-12 <= share <= max(before[-1], after[-1]) + 1e-12:
                point = continuation.cross(self._problem, before, after, share)
                if point is not None and not any(
                    np.allclose(point, each, atol=1e-8) for each in found
                ):
                    found.append(point)
        return self._problem.table(found)


def steady_states(
    model: BlockData,
    parameter: Component | ComponentData | str,
    start: float,
    end: float,
    *,
    inputs: Mapping[Any, float] | None = None,
    time: ContinuousSet | str | None = None,
) -> SteadyStates:
    """Follow the steady states as an input or a mutable parameter goes from `start` to `end`.

    The curve begins at the steady state that is found from the model's own values, and is
    followed around folds; a branch that is not connected to it is not found. Limits are ignored,
    and the model is unchanged.

    Args:
        model: A pyomo.dae model, discretised or not.
        parameter: The input or mutable parameter, or its name.
        start: The parameter's first value.
        end: Its last. A warning is logged if the curve does not get there.
        inputs: Constant values of other inputs, which otherwise keep their first values.
        time: The time set, if the model has several continuous sets.
    """
    if checks.finite("The range's start", start) == checks.finite("The range's end", end):
        raise ModelError(f"The range must have two different ends, not {start} and {end}.")
    with on_a_mesh(model, 1, time) as system:
        structure = Structure(system, [parameter, *(inputs or ())])
        if obstacle := Simulator(structure).obstacle:
            raise ModelError(f"Steady states cannot be found, because {obstacle}.")
        problem = _Problem(structure, parameter, (start, end), inputs or {})
    found = SteadyStates(problem, list(continuation.follow(problem, problem.first_steady_state())))
    if not found.reached_end:
        levels = found.curve[found.parameter]
        logger.warning(
            "The steady states were followed for %s from %g to %g only, and not to %g: the curve "
            "turns back, runs off or breaks off. To look for others, widen the range or swap its "
            "ends.",
            *(found.parameter, start, levels.max() if end > start else levels.min(), end),
        )
    return found


class _Problem:
    """Rates and residuals in scaled states and algebraic variables, and the parameter's share."""

    def __init__(
        self,
        structure: Structure,
        parameter: Any,
        ends: tuple[float, float],
        inputs: Mapping[Any, float],
    ) -> None:
        system, phase = structure.system, structure.phases[0]
        dae = build_dae(structure, phase)
        unknowns = np.concatenate([dae.states, dae.implicit])
        if not 0 < len(dae.states) <= len(unknowns) <= MAX_UNKNOWNS:
            raise ModelError(
                f"Continuation takes 1 to {MAX_UNKNOWNS} states and implicit variables, and this "
                f"model has {len(unknowns)}. Use a smaller model or a coarser space grid."
            )
        columns = system.find_columns(parameter, "input or parameter")
        self.name, self._ends, self._states = (
            system.places[columns[0]].family,
            ends,
            len(dae.states),
        )
        low = with_inputs(structure, [*inputs.items(), (self.name, ends[0])])
        high = low.copy()
        high[columns] = ends[1]
        scale = estimate_scales(structure)
        first = system.grid[unknowns, 0]
        self._guess = np.append(
            np.where(np.isfinite(low), low, typical_point(system, scale))[first] / scale[first], 0.0
        )
        self._horizon = float(np.ptp(system.times))

        point = ca.SX.sym("point", len(unknowns) + 1)
        values = point[:-1] * scale[first]
        at_start, at_end = (
            ca.DM(dae.channels(np.nan_to_num(each))[:, 0].tolist()) for each in (low, high)
        )
        channels = at_start + point[-1] * (at_end - at_start)
        rates, residuals, tracked = dae.equations(
            values[: self._states, 0], values[self._states :, 0], channels
        )
        balance = ca.vertcat(rates / scale[first[: self._states]], residuals)
        self._equations = ca.Function("steady", [point], [balance, ca.jacobian(balance, point)])
        self._tracked = ca.Function("tracked", [point], [tracked])
        is_rate = np.isin(dae.tracked, structure.rate_of)
        self._names = [
            None if rate else system.series_name(series)
            for series, rate in zip(dae.tracked, is_rate, strict=True)
        ]

    def __call__(self, point: Floats) -> tuple[Floats, Floats]:
        balance, jacobian = self._equations(point)
        return balance.full().ravel(), jacobian.full()

    def share_of(self, value: float) -> float:
        return (value - self._ends[0]) / (self._ends[1] - self._ends[0])

    def eigenvalues(self, point: Floats) -> Any:
        jacobian, count = self(point)[1][:, :-1], self._states
        through = np.linalg.solve(jacobian[count:, count:], jacobian[count:, :count])
        return np.linalg.eigvals(jacobian[:count, :count] - jacobian[:count, count:] @ through)

    def unstable_modes(self, point: Floats) -> int:
        return int((self.eigenvalues(point).real > 0).sum())

    def table(self, points: list[Floats]) -> "pd.DataFrame":
        import pandas as pd

        values = np.array([self._tracked(point).full().ravel() for point in points]).reshape(
            len(points), len(self._names)
        )
        parameter = [
            self._ends[0] + point[-1] * (self._ends[1] - self._ends[0]) for point in points
        ]
        columns = {
            name: values[:, at]
            for at, name in enumerate(self._names)
            if name not in (None, self.name)
        }
        stable = np.array([self.unstable_modes(point) == 0 for point in points], dtype=bool)
        return pd.DataFrame({self.name: parameter, **columns, "stable": stable})

    def first_steady_state(self) -> Floats:
        """By Newton's method; where that fails, after ever longer implicit steps in time."""
        axis = continuation.along_parameter(len(self._guess))
        point, step = self._guess, 1e-4 * self._horizon
        for _ in range(_SETTLING_STEPS):
            if (steady := continuation.correct(self, point, axis)) is not None:
                return steady
            later = continuation.correct(self._implicit_step(point, step), point, axis)
            point, step = (point, step / 4) if later is None else (later, step * 1.5)
        raise ModelError(
            f"No isolated steady state was found at {self.name} = {self._ends[0]:g}. "
            "Initialise the "
            "states near one, and leave out any that only accumulates, such as a cost."
        )

    def _implicit_step(self, origin: Floats, step: float) -> continuation.Equations:
        inertia = (
            np.eye(len(origin) - 1, len(origin)) * (np.arange(len(origin)) < self._states) / step
        )

        def equations(point: Floats) -> tuple[Floats, Floats]:
            balance, jacobian = self(point)
            return balance - inertia @ (point - origin), jacobian - inertia

        return equations


def _bifurcations(
    problem: _Problem, before: CurvePoint, after: CurvePoint
) -> Iterator[tuple[Floats, str]]:
    """Where eigenvalues cross the imaginary axis between two points, by bisection."""
    if problem.unstable_modes(before.point) == problem.unstable_modes(after.point):
        return
    length = float((after.point - before.point) @ before.tangent)
    middle = continuation.advance(problem, before, length / 2) if length > 1e-9 else None
    if middle is not None:
        yield from _bifurcations(problem, before, middle)
        yield from _bifurcations(problem, middle, after)
        return
    eigenvalues = problem.eigenvalues(after.point)
    critical = eigenvalues[np.argmin(np.abs(eigenvalues.real))]
    turns = length <= 1e-9 and abs(after.tangent[-1]) < 1e-4
    yield (
        after.point,
        "hopf" if abs(critical.imag) > 1e3 * abs(critical.real) else "fold" if turns else "branch",
    )
