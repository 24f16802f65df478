"""The functions that IPOPT calls, assembled from each shape's own derivatives.

Every output has the form `constant + sparse matrix @ (all shapes' outputs)`. CasADi never has to
differentiate or colour the whole model, so set-up time is small and dense rows cost nothing extra.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_models.solver.problem import Program
from pyomo_models.solver.rows import Rows, Terms
from pyomo_models.support.arrays import Floats, Indices


@dataclass(frozen=True)
class Callbacks:
    """Functions of the scaled unknowns `x` and the data `p`, named as `casadi.nlpsol` wants."""

    nlp: ca.Function
    derivatives: dict[str, ca.Function]


def build_callbacks(program: Program) -> Callbacks:
    space = _Space(program)
    x, p = space.unknowns, space.data
    objective, constraints = space.values(program.objective), space.values(program.constraints)
    objective_weight = ca.MX.sym("lam_f")
    multipliers = ca.MX.sym("lam_g", len(program.constraints))
    gradient = ca.densify(space.jacobian(program.objective).T)
    jacobian = space.jacobian(program.constraints)
    hessian = space.hessian(
        Rows.stack([program.objective, program.constraints]),
        ca.vertcat(objective_weight, multipliers),
    )
    return Callbacks(
        ca.Function("nlp", [x, p], [objective, constraints], ["x", "p"], ["f", "g"]),
        {
            "grad_f": ca.Function("nlp_grad_f", [x, p], [objective, gradient]),
            "jac_g": ca.Function("nlp_jac_g", [x, p], [constraints, jacobian]),
            "hess_lag": ca.Function("nlp_hess_l", [x, p, objective_weight, multipliers], [hessian]),
        },
    )


class _Entries:
    """Collects the entries of a sparse matrix, each a factor times one element of an output."""

    def __init__(self) -> None:
        # Output element 0 is the number one, for entries that are constant.
        self._outputs = [ca.MX.ones(1)]
        self._size = 1
        none = np.zeros(0, dtype=int)
        self._parts: list[tuple[Indices, Indices, Indices, Floats]] = [
            (none, none, none, np.zeros(0))
        ]

    def add_constant(self, matrix: sparse.coo_array) -> None:
        self._parts.append((matrix.row, matrix.col, np.zeros_like(matrix.row), matrix.data))

    def add(self, output: ca.MX, rows: Indices, columns: Indices, factors: Floats) -> None:
        """A negative row or column drops the entry: a derivative for data may well be NaN."""
        kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        self._parts.append(
            (rows.flat[kept], columns.flat[kept], self._size + kept, factors.flat[kept])
        )
        self._outputs.append(ca.vec(output))
        self._size += output.numel()

    def matrix(self, height: int, width: int) -> ca.MX:
        rows, columns, sources, factors = map(np.concatenate, zip(*self._parts, strict=True))
        if not rows.size:
            return ca.MX(height, width)
        places, targets = np.unique(columns.astype(np.int64) * height + rows, return_inverse=True)
        starts = np.searchsorted(places, np.arange(width + 1) * height)
        pattern = ca.Sparsity(height, width, starts.tolist(), (places % height).tolist())
        gather = sparse.csc_array((factors, (targets, sources)), shape=(places.size, self._size))
        return ca.sparsity_cast(_times(gather, ca.vertcat(*self._outputs)), pattern)


class _Space:
    """The model's columns in terms of the solver's unknowns and data."""

    def __init__(self, program: Program) -> None:
        self._free, self._scale = program.free, program.scale
        self._count = int(self._free.sum())
        self.unknowns = ca.MX.sym("x", self._count)
        self.data = ca.MX.sym("p", len(self._free) - self._count)
        centre = ca.DM((np.zeros(len(self._free)) + program.centre)[self._free].tolist())
        self._all = ca.vertcat(
            centre + self.unknowns * ca.DM(self._scale[self._free].tolist()), self.data
        )
        self._order = np.concatenate([np.flatnonzero(self._free), np.flatnonzero(~self._free)])
        self._position = np.argsort(self._order)
        self._unknown = np.where(self._free, self._position, -1)

    def values(self, rows: Rows) -> ca.MX:
        outputs, matrices = [self._all], [rows.linear[:, self._order]]
        for terms in rows.groups:
            function = terms.derivatives(self._free).value
            outputs.append(ca.vec(function.map(len(terms))(*self._operands(terms))))
            entries = terms.weights, (terms.rows, np.arange(len(terms)))
            matrices.append(sparse.csr_array(entries, shape=(len(rows), len(terms))))
        variable = _times(sparse.hstack(matrices, format="csc"), ca.vertcat(*outputs))
        return variable + ca.DM(rows.constant.tolist()) if len(rows) else ca.MX(0, 1)

    def jacobian(self, rows: Rows) -> ca.MX:
        entries = _Entries()
        entries.add_constant(rows.linear[:, self._free].multiply(self._scale[self._free]).tocoo())
        for terms in rows.groups:
            derivatives = terms.derivatives(self._free)
            columns = terms.columns[:, derivatives.gradient_slots]
            if columns.size:
                entries.add(
                    derivatives.gradient.map(len(terms))(*self._operands(terms)),
                    np.broadcast_to(terms.rows[:, None], columns.shape),
                    self._unknown[columns],
                    terms.weights[:, None] * self._scale[columns],
                )
        return entries.matrix(len(rows), self._count)

    def hessian(self, rows: Rows, multipliers: ca.MX) -> ca.MX:
        entries = _Entries()
        for terms in rows.groups:
            derivatives = terms.derivatives(self._free)
            first, second = (terms.columns[:, slots] for slots in derivatives.hessian_slots)
            if first.size:
                own = ca.reshape(multipliers[terms.rows.tolist()], 1, len(terms))
                entries.add(
                    derivatives.hessian.map(len(terms))(*self._operands(terms), own),
                    np.minimum(self._unknown[first], self._unknown[second]),
                    np.maximum(self._unknown[first], self._unknown[second]),
                    terms.weights[:, None] * self._scale[first] * self._scale[second],
                )
        return entries.matrix(self._count, self._count)

    def _operands(self, terms: Terms) -> tuple[ca.MX, ca.DM]:
        symbols = self._all[self._position[terms.columns].ravel().tolist()]
        numbers = ca.DM(terms.numbers.ravel().tolist())
        return (
            ca.reshape(symbols, terms.columns.shape[1], len(terms)),
            ca.reshape(numbers, terms.numbers.shape[1], len(terms)),
        )


def _times(matrix: sparse.csc_array, vector: ca.MX) -> ca.MX:
    matrix.sum_duplicates()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.densify(ca.mtimes(ca.DM(pattern, matrix.data.tolist()), vector))
