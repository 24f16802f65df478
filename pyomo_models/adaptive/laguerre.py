"""Continuous-time predictive control with the inputs' rates expanded in Laguerre functions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal

import casadi as ca
import numpy as np
from scipy.linalg import block_diag, expm

from pyomo_models.adaptive.linear import LinearModel, matrices
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, listing

MAX_FUNCTIONS = 20
_LIMIT_TIMES = np.array([0, 1, 2, 5, 10, 20, 40, 75]) / 75  # as shares of the horizon
_TOLERANCE = 1e-6  # of a limit, relative to the room that the input has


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
    limits; the loop is stable if it is below 1.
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
    ) -> dict[str, float]:
        """The next value of each manipulated input.

        `state` is the model's, as from an observer. `signals` holds the output and every input as
        they are now, `slopes` the disturbances' rates of change, and `load` a constant that adds to
        the right side of the model's equation.
        """
        model, slopes = self.model, slopes or {}
        checks.known("signal", (*model.inputs, model.output), signals.keys())
        checks.known("disturbance", slopes, self._disturbances)
        if np.shape(state) != (model.order,):
            raise ModelError(f"The state has shape {np.shape(state)}. Give {model.order} numbers.")
        inputs = [signals[name] - model.operating_point[name] for name in model.inputs]
        now = np.array([signals[name] for name in self.manipulated], dtype=float)
        with np.errstate(all="ignore"):
            x = np.append(self._A @ state + self._B @ inputs, signals[model.output] - setpoint)
            x[0] += load
            gradient = self._psi @ x
            if self._tuning.feed_forward:
                gradient += self._ahead @ [slopes.get(name, 0.0) for name in self._disturbances]
        if not np.isfinite(gradient).all():
            raise ModelError("The state, a signal or the set point is not finite. Give numbers.")
        reach = self._rate * self._step
        # The solver keeps a limit only to its tolerance.
        change = np.clip(self._applied @ self._plan(gradient, now), -reach, reach)
        moved = np.clip(now + change, self._low, self._high)
        return dict(zip(self.manipulated, moved.tolist(), strict=True))

    def _build_cost(self) -> None:
        """With the Laguerre coefficients as further states, one Gramian holds every matrix."""
        tuning, basis, order = self._tuning, self._basis, self.model.order
        columns = [self.model.inputs.index(u) for u in (*self.manipulated, *self._disturbances)]
        A = block_diag(self._A, 0.0)
        A[-1, -2] = 1
        B = np.vstack([self._B[:, columns], np.zeros(len(columns))])
        whole = block_diag(A, *[basis.A.T] * len(columns))
        whole[: order + 1, order + 1 :] = np.kron(B, basis.start)
        with np.errstate(all="ignore"):
            gramian = _gramian(whole, order, tuning.horizon)
        own = slice(order + 1, order + 1 + tuning.functions * len(self.manipulated))
        weights = np.repeat(
            [tuning.weights.get(u, 1.0) for u in self.manipulated], tuning.functions
        )
        self._omega = gramian[own, own] + np.diag(weights)
        self._psi = gramian[own, : order + 1]
        projection = np.kron(np.eye(len(self._disturbances)), basis.integral(tuning.horizon))
        self._ahead = gramian[own, own.stop :] @ projection.T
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
        feedback = self._applied @ np.linalg.solve(self._omega, self._psi)
        with np.errstate(all="ignore"):
            loop = expm(A * self._step) @ (np.eye(order + 1) - B[:, : len(feedback)] @ feedback)
        is_finite = np.isfinite(loop).all()
        self.spectral_radius = float(max(abs(np.linalg.eigvals(loop)))) if is_finite else math.inf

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


class _Basis:
    def __init__(self, count: int, pole: float) -> None:
        self.A = -pole * (np.eye(count) + 2 * np.tri(count, k=-1))
        self.start = np.full(count, math.sqrt(2 * pole))
        self.at = lru_cache(maxsize=64)(lambda time: expm(self.A * time) @ self.start)

    def integral(self, time: float) -> Floats:
        return np.linalg.solve(self.A, self.at(time) - self.start)


_basis = lru_cache(maxsize=16)(_Basis)  # every new model of a controller has the same


def _gramian(A: Floats, state: int, horizon: float) -> Floats:
    """The integral of one state's square, as a quadratic form in the initial states.

    Van Loan's formula holds expm(-A t), so it is used on a short time that is then doubled.
    """
    fastest = max(abs(np.linalg.eigvals(A)))
    doublings = max(math.ceil(math.log2(horizon * fastest)), 0) + 1
    size = len(A)
    pair = block_diag(-A.T, A) * horizon / 2**doublings
    pair[state, size + state] = 1
    flow = expm(pair)
    jump = flow[size:, size:]
    total = jump.T @ flow[:size, size:] * horizon / 2**doublings
    for _ in range(doublings):
        total, jump = total + jump.T @ total @ jump, jump @ jump
    return (total + total.T) / 2


def _rate_limit(name: str, rate: float | None) -> float:
    is_free = rate is None or rate == math.inf
    return math.inf if is_free else checks.positive(f"The rate limit of '{name}'", rate)
