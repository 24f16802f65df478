"""The exact response of a linear system to sampled inputs."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm, schur
from scipy.signal import lfilter

from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

_ROUNDING = 1e-9  # of a step


class Sampled:
    """dx/dt = Ax + Bu(t - delay) and y = Cx, with each input held or linear between samples.

    States are in units of `scale`, because a slow plant's differ by many orders of magnitude.
    `lead` is the number of samples that the longest delay reaches back.
    """

    def __init__(
        self,
        A: Floats,
        B: Floats,
        C: Floats,
        step: float,
        held: Sequence[bool],
        scale: Floats,
        delays: Sequence[float] = (),
    ) -> None:
        order, count = B.shape
        self.scale, self.C, self._held = scale, C.ravel() * scale, held
        inputs = B / scale[:, None] * step
        sizes = np.abs(inputs).max(axis=0) + np.finfo(float).tiny
        # With each input's level and slope as further states, one exponential holds every weight.
        whole = np.eye(order + 2 * count, k=count)
        whole[:order] = np.hstack([A * scale / scale[:, None] * step, inputs / sizes, 0 * inputs])
        with np.errstate(all="ignore"):
            flow = expm(whole)
        if not np.isfinite(flow).all():
            raise ModelError(f"The model overflows within one step of {step:g}. Sample faster.")
        self.transition = flow[:order, :order]
        self._triangle, self._basis = schur(self.transition, output="complex", check_finite=False)
        self._weights: list[tuple[int, int, Floats]] = []  # the input, the lag in steps, and 2 x n
        for at, delay in enumerate(delays or [0.0] * count):
            lag, share = split(delay / step)
            own, parts = [order + at, order + count + at], [flow]
            if share:  # the input's step straddles a sample, and acts on two steps of the state
                early, late = expm(whole * (1 - share)), expm(whole * share)
                parts = [early, early[:order, :order] @ late[:order, order:] @ early[order:]]
            for later, part in enumerate(parts):
                self._weights.append((at, lag + later, part[:order, own].T * sizes[at]))
        self.lead = max(lag for _, lag, _ in self._weights)

    def states(self, inputs: Floats, initial: Floats | None = None, first: int = 0) -> Floats:
        """One row per sample from row `first` on. Before their first row the inputs are 0."""
        drive = np.zeros((len(inputs), len(self.C)))
        for at, lag, (level, slope) in self._weights:
            values = inputs[: max(len(inputs) - lag, 0), at, None]
            drive[lag + 1 :] += values[:-1] * level
            if not self._held[at]:
                drive[lag + 1 :] += (values[1:] - values[:-1]) * slope
        drive[first] = 0 if initial is None else initial
        # In Schur form each state is a first-order filter of those below it.
        modes = drive[first:] @ self._basis.conj()
        for at in reversed(range(len(self.C))):
            modes[1:, at] += modes[:-1, at + 1 :] @ self._triangle[at, at + 1 :]
            modes[:, at] = lfilter([1.0], [1.0, -self._triangle[at, at]], modes[:, at])
        return (modes @ self._basis.T).real

    def continued(self, inputs: Floats, count: int, initial: Floats | None = None) -> Floats:
        """The states at the last `count` rows. Before their first row the inputs were constant."""
        missing = count + self.lead - len(inputs)
        rows = np.vstack([np.repeat(inputs[:1], max(missing, 0), axis=0), inputs])
        return self.states(rows[-count - self.lead :], initial, self.lead)

    def free_outputs(self, count: int) -> Floats:
        """The output at each of `count` samples, per unit of each initial state."""
        rows, jump = self.C[None], self.transition
        while len(rows) < count:
            rows, jump = np.vstack([rows, rows @ jump]), jump @ jump
        return rows[:count]


def split(steps: float) -> tuple[int, float]:
    """Whole steps and the share of one more, which is 0 if it is only rounding."""
    whole = math.floor(steps + _ROUNDING)
    return whole, steps - whole if steps - whole > _ROUNDING else 0.0
