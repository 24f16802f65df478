"""The predicted squared error as a quadratic form in the Laguerre coefficients.

The state is the model's derivative followed by the error. With every input's coefficients as
further states the system is autonomous, so Gramians hold every matrix. An input's coefficients
begin to act when its dead time has passed.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, expm

from pyomo_models.adaptive.linear import LinearModel, matrices
from pyomo_models.adaptive.sampled import split
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

MAX_LEAD = 1000  # samples within a dead time
_DIGITS = 9  # of a step, to which equal stretches of time share their matrices


class Basis:
    """The Laguerre functions, as the states of a linear system."""

    def __init__(self, count: int, pole: float) -> None:
        self.A = -pole * (np.eye(count) + 2 * np.tri(count, k=-1))
        self.start = np.full(count, math.sqrt(2 * pole))
        self.at = lru_cache(maxsize=64)(lambda time: expm(self.A * time) @ self.start)

    def integral(self, time: float) -> Floats:
        return np.linalg.solve(self.A, self.at(time) - self.start)


class InTransit:
    """The changes of one input that its dead time still holds back, the latest first.

    A held input changed at each earlier sample. A smooth one changed between samples, which
    counts as one step in the middle of what has yet to arrive.
    """

    def __init__(self, name: str, delay: float, step: float, is_held: bool) -> None:
        whole, share = split(delay / step)
        if whole + bool(share) > MAX_LEAD:
            raise ModelError(
                f"The dead time of '{name}' spans {delay / step:,.0f} samples, and a controller's "
                f"limit is {MAX_LEAD:,}. Sample more slowly."
            )
        self._skipped = int(is_held)  # its present value is the one set at the last sample
        self._shares = np.append(np.ones(whole), [share] if share and not is_held else [])
        ages = np.arange(len(self._shares)) + (1.0 if is_held else self._shares / 2)
        self.arrivals = np.maximum(delay - step * ages, 0.0)

    def changes(self, earlier: ArrayLike, now: float) -> Floats:
        """`earlier` has the value at each earlier sample. Before those the input was constant."""
        count = len(self._shares)
        values = np.append(np.asarray(earlier, dtype=float), now)[::-1][self._skipped :]
        found = -np.diff(values[: count + 1])
        return np.append(found, np.zeros(count - len(found))) * self._shares


class Prediction:
    """The error counts from the first arrival of a move until `horizon` after the last one.

    The cost is eta' hessian eta + 2 eta' gradient. The gradient is `of_state` times the state,
    plus `of_plans` times the disturbances' coefficients, plus `of_changes` times those in transit.
    """

    def __init__(
        self,
        model: LinearModel,
        manipulated: Sequence[str],
        disturbances: Sequence[str],
        basis: Basis,
        horizon: float,
        step: float,
    ) -> None:
        names, (A, B, _) = (*manipulated, *disturbances), matrices(model)
        self._A = block_diag(A, 0.0)
        self._A[-1, -2] = 1
        self._B = np.vstack([B[:, [model.inputs.index(u) for u in names]], np.zeros(len(names))])
        self._basis, self._step, self._driven = basis, step, len(manipulated)
        self._delays = delays = np.array([model.delays[name] for name in names])
        self._first, end = delays[: self._driven].min(), delays[: self._driven].max() + horizon
        self.in_transit = {u: InTransit(u, model.delays[u], step, u in manipulated) for u in names}
        arrivals = [each.arrivals for each in self.in_transit.values()]
        size = len(self._A)
        own = slice(size, size + len(basis.start) * self._driven)
        times = np.unique(np.concatenate([[0.0, end], delays, *arrivals]).clip(max=end))
        with np.errstate(all="ignore"):
            gramian, gradients = self._sweep(times.tolist(), own)
            self._of_changes = [
                np.reshape([gradients[min(s, end)] @ b for s in each], (len(each), own.stop - size))
                for each, b in zip(arrivals, self._B.T, strict=True)
            ]
        self.hessian, self.of_plans = gramian[own, own], gramian[own, own.stop :]
        self.of_state, self._at_first = gramian[own, :size], gradients[self._first]
        self.of_changes = np.vstack(self._of_changes).T

    def spectral_radius(self, gain: Floats) -> float:
        """Of the sampled loop on the model, if the moves are -`gain` times the gradient.

        The prediction cancels the dead time that all moves share. The loop's state is the one at
        the end of that time, and the moves that are then still in transit.
        """
        size, step = len(self._A), self._step
        lags = [split((delay - self._first) / step) for delay in self._delays[: self._driven]]
        waiting = (each[:lag].T for each, (lag, _) in zip(self._of_changes, lags, strict=False))
        moves = -gain @ np.hstack([self._at_first, *waiting])
        loop, row = np.zeros((moves.shape[1],) * 2), size
        with np.errstate(all="ignore"):
            loop[:size, :size] = expm(self._A * step)
            for move, b, (lag, share) in zip(moves, self._B.T, lags, strict=False):
                queue = np.vstack([move, np.eye(lag, len(loop), row)])
                loop[row : row + lag], row = queue[:-1], row + lag
                loop[:size] += np.outer(expm(self._A * step * (1 - share)) @ b, queue[-1])
        return float(max(abs(np.linalg.eigvals(loop)))) if np.isfinite(loop).all() else math.inf

    def _sweep(self, times: Sequence[float], own: slice) -> tuple[Floats, dict[float, Floats]]:
        """The Gramian at the start, and by time the gradient per unit jump of the state."""
        size, across = len(self._A), lru_cache(maxsize=None)(self._across)
        stretches = [
            across(tuple(self._delays <= a), a >= self._first, round((b - a) / self._step, _DIGITS))
            for a, b in pairwise(times)
        ]
        to_go = np.zeros_like(stretches[0][0])
        costates = [to_go[:, :size]]
        for jump, cost in reversed(stretches):
            to_go = cost + jump.T @ to_go @ jump
            costates.append(to_go[:, :size].copy())
        planned, gradients = np.eye(len(to_go))[:, own], {}
        for time, (jump, _) in zip(times, stretches, strict=False):
            gradients[time], planned = planned.T @ costates.pop(), jump @ planned
        return (to_go + to_go.T) / 2, gradients | {times[-1]: planned.T @ costates.pop()}

    def _across(self, acting: Sequence[bool], counts: bool, steps: float) -> tuple[Floats, Floats]:
        """The transition over a stretch of time, and the Gramian of the error if that counts."""
        size, basis = len(self._A), self._basis
        whole = block_diag(self._A, *[basis.A.T * each for each in acting])
        whole[:size, size:] = np.kron(self._B * acting, basis.start)
        jump, cost = _gramian(whole * steps * self._step, size - 1)
        return jump, cost * steps * self._step * counts


def _gramian(A: Floats, state: int) -> tuple[Floats, Floats]:
    """Over unit time: the transition, and the integral of one state's square as a quadratic form.

    Van Loan's formula holds expm(-A t), so it is used on a short time that is then doubled.
    """
    size, fastest = len(A), max(*abs(np.linalg.eigvals(A)), 1.0)
    doublings = math.ceil(math.log2(fastest)) + 1
    pair = block_diag(-A.T, A) / 2**doublings
    pair[state, size + state] = 1
    flow = expm(pair)
    jump = flow[size:, size:]
    total = jump.T @ flow[:size, size:] / 2**doublings
    for _ in range(doublings):
        total, jump = total + jump.T @ total @ jump, jump @ jump
    return jump, total
