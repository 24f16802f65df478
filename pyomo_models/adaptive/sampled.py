"""The exact response of a linear system to sampled inputs."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm, schur
from scipy.signal import lfilter

from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError


class Sampled:
    """dx/dt = Ax + Bu and y = Cx, with each input held or linear between samples.

    States are in units of `scale`, because a slow plant's differ by many orders of magnitude.
    """

    def __init__(
        self, A: Floats, B: Floats, C: Floats, step: float, held: Sequence[bool], scale: Floats
    ) -> None:
        order, count = B.shape
        self.scale, balanced = scale, A * scale / scale[:, None]
        self.C = C.ravel() * self.scale
        inputs = B / self.scale[:, None] * step
        sizes = np.abs(inputs).max(axis=0) + np.finfo(float).tiny
        whole = np.eye(order + 2 * count, k=count)
        whole[:order] = np.hstack([balanced * step, inputs / sizes, 0 * inputs])
        with np.errstate(all="ignore"):
            flow = expm(whole)[:order]
        if not np.isfinite(flow).all():
            raise ModelError(f"The model overflows within one step of {step:g}. Sample faster.")
        self.transition, level, slope = np.split(flow, [order, order + count], axis=1)
        self._next = slope * sizes * np.logical_not(held)
        self._this = level * sizes - self._next
        self._triangle, self._basis = schur(self.transition, output="complex")

    def states(self, inputs: Floats, initial: Floats | None = None) -> Floats:
        """One row per sample. In Schur form each state is a first-order filter of those below."""
        drive = np.zeros((len(inputs), len(self.C)))
        drive[0] = 0 if initial is None else initial
        drive[1:] = inputs[:-1] @ self._this.T + inputs[1:] @ self._next.T
        modes = drive @ self._basis.conj()
        for at in reversed(range(len(self.C))):
            modes[1:, at] += modes[:-1, at + 1 :] @ self._triangle[at, at + 1 :]
            modes[:, at] = lfilter([1.0], [1.0, -self._triangle[at, at]], modes[:, at])
        return (modes @ self._basis.T).real

    def free_outputs(self, count: int) -> Floats:
        """The output at each of `count` samples, per unit of each initial state."""
        rows, jump = self.C[None], self.transition
        while len(rows) < count:
            rows, jump = np.vstack([rows, rows @ jump]), jump @ jump
        return rows[:count]
