"""Steps of SciPy's integrators: an explicit one, and an implicit one once that is held back."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, Radau

from pyomo_models.support.arrays import Floats

MAX_STEPS = 50_000
_STIFFNESS_CHECK = 25  # steps between checks
_STABILITY_EDGE = 3.0  # step times fastest decay rate; DOP853 turns unstable near 6
_STALL_STEPS, _STALL_PROGRESS = 1000, 1e-5

_POWERS = np.arange(8.0)  # both integrators interpolate by polynomials of at most this degree
_NODES = np.cos(np.pi * _POWERS / _POWERS[-1])
_FIT = np.linalg.inv(_NODES[:, None] ** _POWERS)


class Piece:
    """One step's interpolant in powers of time, which is ten times quicker to read than SciPy's."""

    def __init__(self, step: Any, size: int) -> None:
        self._middle, self._half = (step.t + step.t_old) / 2, (step.t - step.t_old) / 2
        self.coefficients = _FIT @ step(self._middle + self._half * _NODES)[:size].T

    def __call__(self, time: float) -> Floats:
        return ((time - self._middle) / self._half) ** _POWERS @ self.coefficients


class StallError(Exception):
    """The integrator cannot go on from here."""

    def __init__(self, cause: str, time: float, state: Floats) -> None:
        super().__init__(cause)
        self.time, self.state = time, state


def steps(
    rates: Callable[[float, Floats], Floats],
    jacobian: Callable[[float, Floats], Floats],
    span: tuple[float, float],
    state: Floats,
    copies: int = 1,
    **settings: Any,
) -> Iterator[Any]:
    """The solver after each step. `state` is `copies` vectors that share one `jacobian`."""
    start, end = span
    if not np.isfinite(rates(start, state)).all():
        raise StallError("a rate is undefined", start, state)
    solver = DOP853(rates, start, state, end, **settings)
    mark = start

    def whole_jacobian(time: float, at: Floats) -> Any:
        block = np.nan_to_num(jacobian(time, at), posinf=0.0, neginf=0.0)
        return block if copies == 1 else sparse.block_diag([sparse.csc_array(block)] * copies)

    for count in range(1, MAX_STEPS + 1):
        solver.step()
        if solver.status == "failed":
            raise StallError("its steps shrink to nothing", solver.t, solver.y)
        yield solver
        if solver.status == "finished":
            return
        if count % _STALL_STEPS == 0:
            if abs(solver.t - mark) < _STALL_PROGRESS * abs(solver.t):
                raise StallError("it makes no progress", solver.t, solver.y)
            mark = solver.t
        if count % _STIFFNESS_CHECK == 0 and isinstance(solver, DOP853):
            slopes = np.nan_to_num(jacobian(solver.t, solver.y), posinf=0.0, neginf=0.0)
            decay = -(solver.direction * np.linalg.eigvals(slopes).real).min()
            if decay * solver.step_size > _STABILITY_EDGE:
                solver = Radau(rates, solver.t, solver.y, end, jac=whole_jacobian, **settings)
    raise StallError(f"it needs over {MAX_STEPS:,} steps", solver.t, solver.y)
