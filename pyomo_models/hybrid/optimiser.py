"""Hands a shooting problem to IPOPT, which estimates the curvature from the gradients."""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from pyomo_models.arrays import Floats
from pyomo_models.errors import ModelError
from pyomo_models.hybrid.forward import Segment
from pyomo_models.hybrid.guards import EventError
from pyomo_models.hybrid.runs import Schedule
from pyomo_models.hybrid.shooting import Shooting
from pyomo_models.solver.callbacks import Callbacks
from pyomo_models.solver.ipopt import Ipopt
from pyomo_models.solver.native import use_one_blas_thread
from pyomo_models.solver.problem import Instance, Program, Status
from pyomo_models.solver.rows import Rows

_OPTIONS: Mapping[str, Any] = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 50,
    "bound_relax_factor": 0.0,  # beyond its bounds a length or an input may be meaningless
    "tol": 1e-7,
    "acceptable_tol": 1e-5,
    "acceptable_iter": 5,
    "acceptable_constr_viol_tol": 1e-7,
    "max_iter": 300,
}


def optimise(
    shooting: Shooting,
    guess: Schedule,
    bounds: tuple[Floats, Floats],
    options: Mapping[str, Any],
    tee: bool,
) -> tuple[Schedule, int]:
    """The best schedule, and the number of iterations that it took."""
    lower, upper = bounds
    start, free = np.clip(guess.flat, lower, upper), lower < upper
    if not free.any():
        raise ModelError(
            "There is nothing to choose. Declare inputs or parameters that are not fixed, or give "
            "length_bounds."
        )
    spread = np.where(np.isfinite(upper - lower), upper - lower, np.inf)
    scale = np.where(
        start != 0, np.minimum(np.maximum(abs(start), 0.1 * spread), 10 * abs(start)), spread
    )
    scale = np.where(np.isfinite(scale) & free, np.minimum(scale, spread), 1.0)
    nothing = Rows.affine(np.zeros((1, len(start))))
    program = Program(nothing, nothing, free, scale)
    rows = _Rows(shooting, guess.with_flat(start), program)
    ranges = shooting.ranges(len(guess.lengths)) * rows.weights[1:, None]
    solution = _Solver(program, rows).solve(
        Instance(start, lower, upper, ranges[:, 0], ranges[:, 1]), {**_OPTIONS, **options}, tee
    )
    if solution.status is not Status.SOLVED:
        met = "" if rows.failure is None else f" On the way, a simulation failed. {rows.failure}"
        raise ModelError(
            f"IPOPT found no solution ({solution.message}). Try another first guess, or pass "
            f"the multi-stage or smoothed model to relaxation.diagnose to see what conflicts.{met}"
        )
    return guess.with_flat(solution.point), solution.iterations


class _Rows:
    """The scaled rows at the solver's unknowns. Each point is integrated once in each direction."""

    def __init__(self, shooting: Shooting, start: Schedule, program: Program) -> None:
        self._shooting, self._start, self._program = shooting, start, program
        self.failure: EventError | None = None
        self._point, self._segments = np.zeros(0), list[Segment]()
        self._slopes: Floats | None = None
        segments = shooting.simulate(start)
        values, slopes = shooting.values(segments), self._by_unknowns(segments)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            raise ModelError(
                "The objective or a constraint has no finite value or gradient at the first "
                "guess. Start where its roots, logarithms and divisors are defined."
            )
        sizes = np.abs(slopes).max(axis=1)
        sizes = np.maximum(sizes, 0.01 * np.abs(values))
        self.weights = 1 / np.where(sizes > 0, sizes, 1.0)
        self.weights[0] *= shooting.goals.sense

    def _by_unknowns(self, segments: list[Segment]) -> Floats:
        return (self._shooting.jacobian(segments) * self._program.scale)[:, self._program.free]

    def _move_to(self, unknowns: Floats) -> None:
        if not np.array_equal(unknowns, self._point):
            flat = self._program.unscaled(unknowns, self._start.flat)
            self._segments = self._shooting.simulate(self._start.with_flat(flat))
            self._point, self._slopes = unknowns, None

    def values(self, unknowns: Floats) -> Floats:
        try:
            self._move_to(unknowns)
        except EventError as error:  # IPOPT then tries a shorter step
            self.failure = error
            return np.full(len(self.weights), np.nan)
        return self.weights * self._shooting.values(self._segments)

    def jacobian(self, unknowns: Floats) -> Floats:
        try:
            self._move_to(unknowns)
            if self._slopes is None:
                self._slopes = self.weights[:, None] * self._by_unknowns(self._segments)
        except EventError as error:
            self.failure = error
            return np.full((len(self.weights), len(unknowns)), np.nan)
        return self._slopes


class _Callback(ca.Callback):
    def __init__(self, compute: Callable[[Floats], Floats], width: int, *shape: int) -> None:
        super().__init__()
        self._compute, self._width, self._shape = compute, width, shape
        self.construct("shooting", {})

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._width)

    def get_sparsity_out(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._shape)

    def eval(self, arguments: list[ca.DM]) -> list[Floats]:
        return [self._compute(np.array(arguments[0].nonzeros()))]


class _Solver(Ipopt):
    """The embedded IPOPT, on rows that come from simulation instead of from expressions."""

    def __init__(self, program: Program, rows: _Rows) -> None:
        use_one_blas_thread()
        width, count = int(program.free.sum()), len(rows.weights)
        x, p = ca.MX.sym("x", width), ca.MX.sym("p", len(program.free) - width)
        # CasADi does not keep a callback alive.
        self._values = _Callback(rows.values, width, count, 1)
        self._slopes = _Callback(rows.jacobian, width, count, width)
        objective, constraints = ca.vertsplit(self._values(x), [0, 1, count])
        gradient, jacobian = ca.vertsplit(self._slopes(x), [0, 1, count])
        self._program, self._solvers = program, {}
        self._callbacks = Callbacks(
            ca.Function("nlp", [x, p], [objective, constraints], ["x", "p"], ["f", "g"]),
            {
                "grad_f": ca.Function("nlp_grad_f", [x, p], [objective, gradient.T]),
                "jac_g": ca.Function("nlp_jac_g", [x, p], [constraints, jacobian]),
            },
        )
