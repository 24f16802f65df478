"""Takes out the unknowns that an affine equation gives outright, such as a mesh's derivatives.

IPOPT spends its time factorising, and this about halves the matrix of a discretised model.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_models.solver.problem import Instance, Program, Solution
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Flags, Indices
from pyomo_models.support.matrices import largest_products, rows_of

_LEAST_PIVOT = 1e-6  # of its row's largest scaled entry
_MOST_FILL = 12  # entries in a row that is substituted into others


class Reduction:
    """`program` is the smaller one. It serves every instance with the same open columns and rows.

    `unbounded` marks the columns that never have a bound, and `equalities` the rows that always
    are equations.
    """

    def __init__(self, full: Program, unbounded: Flags, equalities: Flags) -> None:
        rows, objective = full.constraints, full.objective.widen(full.constraints.width)
        self._pivots, self._columns, slopes = _choose(full, unbounded, equalities)
        self._kept = np.setdiff1d(np.arange(len(rows)), self._pivots)
        is_gone = np.isin(np.arange(rows.width), self._columns)
        # Each of these rows is `column + rest`, and equals its own right-hand side over `slopes`.
        self._slopes = slopes
        self._rest = rows.take(self._pivots, 1 / slopes).part_without(is_gone)
        kept = rows.take(self._kept)
        self._in_rows = kept.linear[:, self._columns]
        self._in_objective = objective.linear[:, self._columns]

        def substituted(part: Rows, uses: sparse.csr_array) -> Rows:
            if not uses.nnz:
                return part
            linear = part.part_without(is_gone).linear - uses @ self._rest.linear
            constant = part.constant - uses @ self._rest.constant
            return Rows(linear, constant, part.groups)

        self.program = replace(
            full,
            objective=substituted(objective, self._in_objective),
            constraints=substituted(kept, self._in_rows),
            free=full.free & ~is_gone,
        )

    def reduce(self, instance: Instance) -> Instance:
        moved = self._in_rows @ (instance.row_upper[self._pivots] / self._slopes)
        multipliers = instance.row_multipliers
        return replace(
            instance,
            row_lower=instance.row_lower[self._kept] - moved,
            row_upper=instance.row_upper[self._kept] - moved,
            row_multipliers=None if multipliers is None else multipliers[self._kept],
        )

    def restore(self, solution: Solution, instance: Instance) -> Solution:
        point, multipliers = solution.point.copy(), np.zeros(len(instance.row_upper))
        sides = instance.row_upper[self._pivots] / self._slopes
        point[self._columns] = sides - self._rest.values(point)
        multipliers[self._kept] = solution.row_multipliers
        pull = solution.row_multipliers @ self._in_rows + self._in_objective.toarray()[0]
        multipliers[self._pivots] = -pull / self._slopes
        return replace(solution, point=point, row_multipliers=multipliers)


def _choose(full: Program, unbounded: Flags, equalities: Flags) -> tuple[Indices, ...]:
    """Rows, their columns and slopes. No chosen row holds the column of another."""
    rows, free = full.constraints, full.free
    in_terms = np.zeros(rows.width, dtype=bool)
    for part in (rows, full.objective):
        in_terms[part.in_terms[1]] = True
    lines, columns, slopes = rows_of(rows.linear), rows.linear.indices, rows.linear.data
    eligible = free & unbounded & ~in_terms & (np.bincount(columns, minlength=rows.width) <= 2)
    unknowns = rows.count(free)
    usable = equalities & (rows.count(eligible) == 1) & (unknowns <= _MOST_FILL)
    usable &= unknowns > 1  # or the other row might be left with no unknown
    usable[rows.in_terms[0]] = False
    largest = largest_products(abs(rows.linear), full.scale * free)
    is_firm = np.abs(slopes) * full.scale[columns] > _LEAST_PIVOT * largest[lines]
    chosen = np.flatnonzero(usable[lines] & eligible[columns] & is_firm)
    chosen = chosen[np.unique(columns[chosen], return_index=True)[1]]
    return lines[chosen], columns[chosen], slopes[chosen]
