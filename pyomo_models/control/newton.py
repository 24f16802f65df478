"""Square systems of equations, compiled once and solved in every cycle."""

from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_models.solver.callbacks import build_callbacks
from pyomo_models.solver.ipopt import Ipopt
from pyomo_models.solver.native import native_call
from pyomo_models.solver.problem import Instance, Program, Status
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Floats, Indices

_TOLERANCE = 1e-10  # of scaled rows, and of a scaled step
_MOST_ITERATIONS = 12
_NOTHING = np.zeros(0, dtype=int)


class SquareSystem:
    """As many scaled `rows` as `unknown` columns. Sensitivities are to the `varied` columns."""

    def __init__(
        self, rows: Rows, unknown: Indices, scale: Floats, varied: Indices = _NOTHING
    ) -> None:
        self._rows, self._unknown, self._varied, self._scale = rows, unknown, varied, scale
        program = self._program(np.concatenate([unknown, varied]))
        self._free = program.free
        self._function = build_callbacks(program).derivatives["jac_g"]
        # Which of the function's entries goes where is worked out once, by numbering them.
        pattern = self._function.sparsity_out(1)
        numbers = np.arange(1, pattern.nnz() + 1)
        matrix = sparse.csc_array((numbers, pattern.row(), pattern.colind()), pattern.shape)
        position = np.cumsum(self._free) - 1
        self._layouts = matrix[:, position[unknown]], matrix[:, position[varied]]

    def solve(self, guess: Floats) -> Floats | None:
        """`guess` with the unknowns put right, or None if no solution was found."""
        point = guess.copy()
        for _ in range(_MOST_ITERATIONS if self._unknown.size else 0):
            residuals, slopes = self._evaluate(point)
            if np.abs(residuals).max() < _TOLERANCE:
                return point
            if (step := self._divide(slopes, residuals)) is None:
                break
            point[self._unknown] -= step * self._scale[self._unknown]
            if np.abs(step).max() < _TOLERANCE:
                return point
        return self._solve_with_care(guess) if self._unknown.size else point

    def sensitivities(self, point: Floats) -> Floats | None:
        """Each unknown's derivative by each varied column, or None where there is no finite one."""
        if not self._unknown.size:
            return np.zeros((0, len(self._varied)))
        slopes = self._evaluate(point)[1]
        scaled = self._divide(slopes, -self._matrix(1, slopes).toarray())
        if scaled is None:
            return None
        return scaled * self._scale[self._unknown, None] / self._scale[self._varied]

    def _program(self, columns: Indices) -> Program:
        free = np.isin(np.arange(self._rows.width), columns)
        return Program(Rows.affine(np.zeros((1, len(free)))), self._rows, free, self._scale)

    def _evaluate(self, point: Floats) -> tuple[Floats, Floats]:
        parts = (point / self._scale)[self._free], point[~self._free]
        with native_call():
            residuals, slopes = self._function(*(ca.DM(each.tolist()) for each in parts))
        return np.array(residuals.nonzeros()), np.array(slopes.nonzeros())

    def _matrix(self, which: int, slopes: Floats) -> sparse.csc_array:
        layout = self._layouts[which]
        parts = slopes[layout.data - 1], layout.indices, layout.indptr
        return sparse.csc_array(parts, layout.shape)

    def _divide(self, slopes: Floats, sides: Floats) -> Floats | None:
        matrix = self._matrix(0, slopes)
        if not (np.isfinite(matrix.data).all() and np.isfinite(sides).all()):
            return None
        try:
            solution = splu(matrix).solve(sides)
        except RuntimeError:  # singular
            return None
        return solution if np.isfinite(solution).all() else None

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(self._program(self._unknown))

    def _solve_with_care(self, guess: Floats) -> Floats | None:
        """IPOPT's line search copes with a guess from which plain steps leave the domain."""
        anywhere, zeros = np.full(len(guess), np.inf), np.zeros(len(self._rows))
        instance = Instance(guess, -anywhere, anywhere, zeros, zeros)
        solution = self._ipopt.solve(instance, {"max_iter": 100})
        return solution.point if solution.status is Status.SOLVED else None
