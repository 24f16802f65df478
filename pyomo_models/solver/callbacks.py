"""The functions that IPOPT calls, assembled from each shape's own derivatives.

Every output has the form `constant + sparse matrix @ (all shapes' outputs)`. CasADi never has to
differentiate or colour the whole model, so set-up time is small and dense rows cost nothing extra.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from pyomo_models.solver.problem import Program
from pyomo_models.solver.rows import Rows, Terms
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.matrices import compressed, rows_of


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
        (program.objective, objective_weight), (program.constraints, multipliers)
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

    def add_constant(self, rows: Indices, columns: Indices, factors: Floats) -> None:
        kept = columns >= 0
        self._parts.append((rows[kept], columns[kept], np.zeros_like(rows[kept]), factors[kept]))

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
        starts, lines, targets = compressed(columns, rows, width, height)
        pattern = ca.Sparsity(height, width, starts.tolist(), lines.tolist())
        entries = _times(targets, sources, factors, len(lines), ca.vertcat(*self._outputs))
        return ca.sparsity_cast(entries, pattern)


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
        order = np.concatenate([np.flatnonzero(self._free), np.flatnonzero(~self._free)])
        self._position = np.argsort(order)
        self._unknown = np.where(self._free, self._position, -1)
        self._made: dict[int, tuple[ca.MX, ca.DM]] = {}

    def values(self, rows: Rows) -> ca.MX:
        linear, outputs, size = rows.linear, [self._all], len(self._free)
        parts = [(rows_of(linear), self._position[linear.indices], linear.data)]
        for terms in rows.groups:
            function = terms.derivatives(self._free).value
            outputs.append(ca.vec(function.map(len(terms))(*self._operands(terms))))
            parts.append((terms.rows, size + np.arange(len(terms)), terms.weights))
            size += len(terms)
        lines, sources, factors = map(np.concatenate, zip(*parts, strict=True))
        variable = _times(lines, sources, factors, len(rows), ca.vertcat(*outputs))
        return variable + ca.DM(rows.constant.tolist()) if len(rows) else ca.MX(0, 1)

    def jacobian(self, rows: Rows) -> ca.MX:
        entries, held = _Entries(), rows.linear.indices
        entries.add_constant(
            rows_of(rows.linear), self._unknown[held], rows.linear.data * self._scale[held]
        )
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

    def hessian(self, *weighted: tuple[Rows, ca.MX]) -> ca.MX:
        """Of the sum of some rows, each times its multiplier."""
        entries = _Entries()
        groups = ((terms, multipliers) for rows, multipliers in weighted for terms in rows.groups)
        for terms, multipliers in groups:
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
        """Shared by the terms' values and derivatives. The program keeps them, and so their id."""
        if id(terms) not in self._made:
            symbols = self._all[self._position[terms.columns].ravel().tolist()]
            numbers = ca.DM(terms.numbers.ravel().tolist())
            self._made[id(terms)] = (
                ca.reshape(symbols, terms.columns.shape[1], len(terms)),
                ca.reshape(numbers, terms.numbers.shape[1], len(terms)),
            )
        return self._made[id(terms)]


def _times(rows: Indices, columns: Indices, factors: Floats, height: int, vector: ca.MX) -> ca.MX:
    """The matrix that sums these entries, times the vector."""
    starts, lines, places = compressed(columns, rows, vector.numel(), height)
    pattern = ca.Sparsity(height, vector.numel(), starts.tolist(), lines.tolist())
    matrix = ca.DM(pattern, np.bincount(places, factors, len(lines)).tolist())
    return ca.densify(ca.mtimes(matrix, vector))
