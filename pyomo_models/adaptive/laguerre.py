"""Continuous-time predictive control with the inputs' rates expanded in Laguerre functions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pyomo_models.adaptive.linear import LinearModel, matrices
from pyomo_models.adaptive.prediction import Basis, Prediction
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, listing

MAX_FUNCTIONS = 20
_LIMIT_TIMES = np.array([0, 1, 2, 5, 10, 20, 40, 75]) / 75  # as shares of the horizon
_TOLERANCE = 1e-6  # of a limit, relative to the room that the input has
_basis = lru_cache(maxsize=16)(Basis)  # every new model of a controller has the same


@dataclass(frozen=True)
class LaguerreTuning:
    """`weights` penalise each input's squared rate against the squared error; the default is 1.

    The `averaged` move follows the plan to the next sample. The `published` one extends the
    plan's first rate over the sample, which overshoots when `pole` times the sample is large.
    """

    functions: int = 5
    pole: float = 0.6
    horizon: float = 75.0
    weights: Mapping[str, float] = field(default_factory=dict)
    move: Literal["averaged", "published"] = "averaged"
    feed_forward: bool = True

    def __post_init__(self) -> None:
        checks.whole("The number of Laguerre functions", self.functions, 1, MAX_FUNCTIONS)
        checks.positive("The Laguerre pole", self.pole)
        checks.positive("The horizon", self.horizon)
        checks.known("move", self.move, ("averaged", "published"))
        for name, weight in self.weights.items():
            checks.positive(f"The weight of '{name}'", weight)


class LaguerreMPC:
    """The control law for one model. Its other inputs are measured disturbances.

    `limits` holds a lower and an upper value by input, and `rate_limits` the fastest change per
    unit of time. `spectral_radius` is that of the sampled loop on the model itself, without
    limits; the loop is stable if it is below 1. With dead times, the horizon begins when a move
    arrives.
    """

    def __init__(
        self,
        model: LinearModel,
        manipulated: str | Sequence[str],
        sample_time: float,
        *,
        limits: Mapping[str, Any] | None = None,
        rate_limits: Mapping[str, float | None] | None = None,
        tuning: LaguerreTuning | None = None,
    ) -> None:
        self.model = model
        self.manipulated = names = checks.known("input", manipulated, model.inputs)
        checks.distinct(model.output, names)
        self._disturbances = [name for name in model.inputs if name not in names]
        self._tuning = tuning = tuning or LaguerreTuning()
        self._step = checks.positive("sample_time", sample_time)
        limits, rates = limits or {}, rate_limits or {}
        checks.known("input", [*limits, *rates, *tuning.weights], model.inputs)
        self._low, self._high = np.transpose(
            [checks.span(f"The limits of '{name}'", limits.get(name)) for name in names]
        )
        self._rate = np.array([_rate_limit(name, rates.get(name)) for name in names])
        self._A, self._B, _ = matrices(model)
        self._basis = _basis(tuning.functions, tuning.pole)
        self._build_cost()
        self._build_limits()

    def move(
        self,
        state: Any,
        signals: Mapping[str, float],
        setpoint: float,
        slopes: Mapping[str, float] | None = None,
        load: float = 0.0,
        past: Mapping[str, ArrayLike] | None = None,
    ) -> dict[str, float]:
        """The next value of each manipulated input.

        `state` is the model's, as from an observer. `signals` holds the output and every input as
        they are now, `slopes` the disturbances' rates of change, and `load` a constant that adds to
        the right side of the model's equation. An input with dead time needs `past`: its values at
        the earlier samples, the oldest first, and for a manipulated one the moves made at them.
        Before the oldest, it counts as constant.
        """
        model, slopes = self.model, slopes or {}
        checks.known("signal", (*model.inputs, model.output), signals.keys())
        checks.known("disturbance", slopes, self._disturbances)
        if np.shape(state) != (model.order,):
            raise ModelError(f"The state has shape {np.shape(state)}. Give {model.order} numbers.")
        now = np.array([signals[name] for name in self.manipulated], dtype=float)
        with np.errstate(all="ignore"):
            changes = self._in_transit(signals, past or {})
            arrived = [
                signals[name] - changes[name].sum() - model.operating_point[name]
                for name in model.inputs
            ]
            x = np.append(self._A @ state + self._B @ arrived, signals[model.output] - setpoint)
            x[0] += load
            gradient = self._psi @ x + self._prediction.of_changes @ np.hstack([*changes.values()])
            if self._tuning.feed_forward:
                gradient += self._ahead @ [slopes.get(name, 0.0) for name in self._disturbances]
        if not np.isfinite(gradient).all():
            raise ModelError("The state, a signal or the set point is not finite. Give numbers.")
        reach = self._rate * self._step
        # The solver keeps a limit only to its tolerance.
        change = np.clip(self._applied @ self._plan(gradient, now), -reach, reach)
        moved = np.clip(now + change, self._low, self._high)
        return dict(zip(self.manipulated, moved.tolist(), strict=True))

    def _in_transit(
        self, signals: Mapping[str, float], past: Mapping[str, ArrayLike]
    ) -> dict[str, Floats]:
        delays = self.model.delays
        if missing := [f"'{u}'" for u, delay in delays.items() if delay and u not in past]:
            raise ModelError(
                f"There is a dead time on {listing(missing)}. Give the earlier values in past."
            )
        return {
            name: each.changes(past[name], signals[name]) if delays[name] else np.zeros(0)
            for name, each in self._prediction.in_transit.items()
        }

    def _build_cost(self) -> None:
        tuning, basis = self._tuning, self._basis
        self._prediction = prediction = Prediction(
            self.model, self.manipulated, self._disturbances, basis, tuning.horizon, self._step
        )
        weights = np.repeat(
            [tuning.weights.get(u, 1.0) for u in self.manipulated], tuning.functions
        )
        self._omega, self._psi = prediction.hessian + np.diag(weights), prediction.of_state
        projection = np.kron(np.eye(len(self._disturbances)), basis.integral(tuning.horizon))
        self._ahead = prediction.of_plans @ projection.T
        try:
            root = np.linalg.cholesky(np.asarray_chkfinite(self._omega))
        except (ValueError, np.linalg.LinAlgError):
            raise ModelError(
                "The predicted errors overflow or swamp the weights. Shorten the horizon, or "
                "raise the weights."
            ) from None
        self._unwhiten = np.linalg.inv(root).T
        is_averaged = tuning.move == "averaged"
        self._first = basis.integral(self._step) if is_averaged else basis.start * self._step
        self._applied = np.kron(np.eye(len(self.manipulated)), self._first)
        gain = np.linalg.solve(self._omega, self._applied.T).T
        self.spectral_radius = prediction.spectral_radius(gain)

    def _build_limits(self) -> None:
        basis, times = self._basis, self._tuning.horizon * _LIMIT_TIMES[1:]
        offset = self._first if self._tuning.move == "published" else 0
        rates = [self._first / self._step, *map(basis.at, times)]
        changes = [self._first, *(offset + basis.integral(time) for time in times)]
        each = np.eye(len(self.manipulated))
        self._rows = np.vstack([np.kron(each, rates), np.kron(each, changes)])

    def _plan(self, gradient: Floats, now: Floats) -> Floats:
        lower = np.repeat([-self._rate, self._low - now], len(_LIMIT_TIMES))
        upper = np.repeat([self._rate, self._high - now], len(_LIMIT_TIMES))
        plan = minimise(self._unwhiten, gradient, self._rows, lower, upper)
        if plan is not None:
            return plan
        outside = [
            f"'{name}' is at {value:g}, outside {low:g} to {high:g}"
            for name, value, low, high in zip(
                self.manipulated, now, self._low, self._high, strict=True
            )
            if not low <= value <= high
        ]
        if outside:
            raise ModelError(
                f"The QP is infeasible: {listing(outside)}, and cannot return in time at its rate "
                "limit. Widen the limits, or start within them."
            )
        raise ModelError("The QP solver found no plan. Check the signals, or raise the weights.")


def minimise(
    unwhiten: Floats, gradient: Floats, rows: Floats, lower: Floats, upper: Floats
) -> Floats | None:
    """The least x'Hx + 2x'gradient within limits on the rows, or None; inv(H) = unwhiten unwhiten'.

    The solver gets a unit Hessian and a solution of about unit size, whatever the user's units.
    """
    linear, rows = unwhiten.T @ gradient, rows @ unwhiten
    free = -rows @ linear
    if (lower <= free).all() and (free <= upper).all():
        return -unwhiten @ linear
    lengths = np.linalg.norm(rows, axis=1)
    lengths = np.maximum(lengths, 1e-9 * lengths.max())  # the functions die out along the horizon
    rows, lower, upper = rows / lengths[:, None], lower / lengths, upper / lengths
    size = max(np.linalg.norm(linear), lower.max(), -upper.min())
    solver = _solver(*rows.shape)
    found = solver(
        h=np.eye(len(linear)), g=linear / size, a=rows, lba=lower / size, uba=upper / size
    )
    solution = found["x"].full().ravel()
    excess = np.maximum(lower / size - rows @ solution, rows @ solution - upper / size).max()
    is_solved = solver.stats()["success"] and excess <= _TOLERANCE
    return unwhiten @ solution * size if is_solved else None


@lru_cache(maxsize=16)
def _solver(rows: int, unknowns: int) -> Any:
    """DAQP, a dual active-set method, which copes with dependent rows."""
    shapes = {"h": ca.Sparsity.dense(unknowns, unknowns), "a": ca.Sparsity.dense(rows, unknowns)}
    options = {"error_on_fail": False, "daqp": {"primal_tol": 1e-10}}
    return ca.conic("laguerre", "daqp", shapes, options)


def _rate_limit(name: str, rate: float | None) -> float:
    is_free = rate is None or rate == math.inf
    return math.inf if is_free else checks.positive(f"The rate limit of '{name}'", rate)
