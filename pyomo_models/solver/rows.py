"""Many scalar functions of one vector, held as arrays and free of Pyomo objects."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_models.solver.shapes import (
    NUMPY,
    Derivatives,
    Shape,
    calls_in,
    differentiate,
    is_smooth,
    replay,
)
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.matrices import compressed, rows_of, stacked


@dataclass(frozen=True)
class Terms:
    """All nonlinear terms of one shape. Term `i` adds `weights[i]` times itself to `rows[i]`."""

    shape: Shape
    columns: Indices  # one line per term, one entry per symbol of the shape
    numbers: Floats  # one line per term, one entry per number of the shape
    rows: Indices
    weights: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, which: Indices | Flags) -> "Terms":
        parts = self.columns, self.numbers, self.rows, self.weights
        return Terms(self.shape, *(part[which] for part in parts))

    def values(self, point: Floats) -> Floats:
        with np.errstate(all="ignore"):
            unweighted = replay(self.shape, list(point[self.columns.T]), [*self.numbers.T], NUMPY)
            return self.weights * unweighted

    def slopes(self, point: Floats) -> tuple[Indices, Floats]:
        """The symbols that have a slope, and one line of unweighted slopes for each."""
        operands = point[self.columns.T]
        if not calls_in(self.shape):
            derivatives = differentiate(self.shape, (True,) * len(operands))
            if not derivatives.gradient_slots.size:
                return derivatives.gradient_slots, operands[:0]
            slopes = derivatives.gradient.map(len(self))(operands, self.numbers.T).full()
            return derivatives.gradient_slots, slopes
        # Only scales and tolerances rest on these, so differences are good enough.
        steps = 1e-6 * np.abs(operands).clip(min=1e-6)
        moved = operands + np.eye(len(operands) + 1, len(operands))[:, :, None] * steps
        with np.errstate(all="ignore"):
            values = np.array([replay(self.shape, [*at], [*self.numbers.T], NUMPY) for at in moved])
        return np.arange(len(operands)), (values[:-1] - values[-1]) / steps

    def derivatives(self, free: Flags) -> Derivatives:
        return differentiate(self.shape, tuple(np.ravel(free[self.columns].any(axis=0)).tolist()))


@dataclass(frozen=True)
class Rows:
    """The functions `linear @ point + constant + the sum of their nonlinear terms`."""

    linear: sparse.csr_array
    constant: Floats
    groups: tuple[Terms, ...] = ()

    @classmethod
    def affine(cls, linear: Any, constant: Floats | float = 0.0) -> "Rows":
        matrix = sparse.csr_array(linear, dtype=float)
        return cls(matrix, np.zeros(matrix.shape[0]) + constant)

    @classmethod
    def stack(cls, parts: Sequence["Rows"]) -> "Rows":
        by_shape: dict[Shape, list[Terms]] = defaultdict(list)
        offset = 0
        for part in parts:
            for terms in part.groups:
                by_shape[terms.shape].append(replace(terms, rows=terms.rows + offset))
            offset += len(part)
        return cls(
            stacked([part.linear for part in parts]),
            np.concatenate([part.constant for part in parts]),
            tuple(_join(alike) for alike in by_shape.values()),
        )

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def width(self) -> int:
        return self.linear.shape[1]

    @property
    def size(self) -> float:
        """Roughly what an iteration of a solver costs, in variables of a simple model."""
        return self.width + sum(len(terms) * len(terms.shape) for terms in self.groups) / 10

    def fingerprint(self) -> tuple[Any, ...]:
        """Equal only for the same functions."""
        arrays = [self.linear.data, self.linear.indices, self.linear.indptr, self.constant]
        for terms in self.groups:
            arrays += terms.columns, terms.numbers, terms.rows, terms.weights
        return *(terms.shape for terms in self.groups), *(each.tobytes() for each in arrays)

    def widen(self, width: int) -> "Rows":
        """The same functions of a longer vector."""
        if width == self.width:
            return self
        parts = self.linear.data, self.linear.indices, self.linear.indptr
        return replace(self, linear=sparse.csr_array(parts, shape=(len(self), width)))

    def plus(self, linear: Any) -> "Rows":
        """These functions plus `linear @ point`, which may take a longer vector."""
        return replace(self, linear=sparse.csr_array(self.widen(linear.shape[1]).linear + linear))

    def take(self, which: Indices | Flags, factors: Floats | float = 1.0) -> "Rows":
        """The chosen rows, which may repeat, each times its factor."""
        chosen = np.arange(len(self))[which]
        factors = np.zeros(len(chosen)) + factors
        # SciPy's own indexing costs more in checks than a small model does in work.
        firsts, lengths = self.linear.indptr[chosen], np.diff(self.linear.indptr)[chosen]
        ends = np.append(0, np.cumsum(lengths)).astype(firsts.dtype)
        entries = np.arange(ends[-1]) + np.repeat(firsts - ends[:-1], lengths)
        data = self.linear.data[entries] * np.repeat(factors, lengths)
        linear = sparse.csr_array(
            (data, self.linear.indices[entries], ends), shape=(len(chosen), self.width)
        )
        if not data.all():
            linear.eliminate_zeros()
        order = np.argsort(chosen, kind="stable")
        counts = np.bincount(chosen, minlength=len(self))
        starts = np.cumsum(counts) - counts
        groups = []
        for terms in self.groups:
            uses = counts[terms.rows]
            if (lines := np.repeat(np.arange(len(terms)), uses)).size:
                repeat = np.arange(len(lines)) - (np.cumsum(uses) - uses)[lines]
                kept, rows = terms.select(lines), order[starts[terms.rows[lines]] + repeat]
                groups.append(replace(kept, rows=rows, weights=kept.weights * factors[rows]))
        return Rows(linear, self.constant[chosen] * factors, tuple(groups))

    def values(self, point: Floats) -> Floats:
        with np.errstate(all="ignore"):
            total = self.linear @ point[: self.width] + self.constant
            for terms in self.groups:
                total += np.bincount(terms.rows, terms.values(point), minlength=len(self))
        return total

    def jacobian(self, point: Floats) -> sparse.csr_array:
        """Derivatives with respect to every column; NaN where there is no finite one."""
        parts = [(self.linear.data, rows_of(self.linear), self.linear.indices)]
        for terms in self.groups:
            slots, slopes = terms.slopes(point)
            entries = (np.where(np.isfinite(slopes), slopes, np.nan) * terms.weights).T.ravel()
            where = np.repeat(terms.rows, slots.size), terms.columns[:, slots].ravel()
            parts.append((entries, *where))
        data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        starts, others, places = compressed(rows, columns, len(self), self.width)
        sums = np.bincount(places, data, len(others)).astype(float)
        total = sparse.csr_array((sums, others, starts), shape=self.linear.shape)
        if not sums.all():
            total.eliminate_zeros()
        return total

    def slope_sizes(self, point: Floats) -> sparse.csr_array:
        """The Jacobian's magnitudes, with zero where it is not finite."""
        slopes = self.jacobian(point)
        slopes.data = np.where(np.isfinite(slopes.data), np.abs(slopes.data), 0.0)
        return slopes

    @cached_property
    def in_terms(self) -> tuple[Indices, Indices]:
        """The row and the column of each symbol in a nonlinear term."""
        rows = [np.repeat(terms.rows, terms.columns.shape[1]) for terms in self.groups]
        columns = [terms.columns.ravel() for terms in self.groups]
        none = [np.zeros(0, dtype=int)]
        return np.concatenate(none + rows), np.concatenate(none + columns)

    @cached_property
    def nonlinear_pattern(self) -> sparse.csr_array:
        """Ones where a row holds a column inside a nonlinear term."""
        return self._ones(*self.in_terms)

    @cached_property
    def pattern(self) -> sparse.csr_array:
        """Ones where a row holds a column."""
        (rows, columns), held = self.in_terms, self.linear.data != 0
        return self._ones(
            np.append(rows_of(self.linear)[held], rows),
            np.append(self.linear.indices[held], columns),
        )

    def _ones(self, rows: Indices, columns: Indices) -> sparse.csr_array:
        starts, others, _ = compressed(rows, columns, len(self), self.width)
        return sparse.csr_array((np.ones(len(others)), others, starts), shape=self.linear.shape)

    def columns_of(self, row: int) -> Indices:
        return self.pattern.indices[self.pattern.indptr[row] : self.pattern.indptr[row + 1]]

    def count(self, columns: Flags) -> Indices:
        """How many of the marked columns each row holds."""
        return (self.pattern @ columns[: self.width].astype(float)).astype(int)

    def lone_columns(self, free: Flags) -> tuple[Indices, Floats]:
        """For each row that is affine in just one free column, that column (else -1) and slope."""
        linear, (rows, inside) = self.linear, self.in_terms
        held = np.flatnonzero(free[linear.indices] & (linear.data != 0))
        lines = rows_of(linear)[held]
        simple = np.bincount(lines, minlength=len(self)) == 1
        simple[rows[free[inside]]] = False
        columns, slopes = np.full(len(self), -1), np.ones(len(self))
        columns[simple] = linear.indices[held[simple[lines]]]
        slopes[simple] = linear.data[held[simple[lines]]]
        return columns, slopes

    def used_columns(self) -> Flags:
        used = np.zeros(self.width, dtype=bool)
        used[self.linear.indices[self.linear.data != 0]] = True
        for terms in self.groups:
            used[terms.columns] = True
        return used

    def curved(self, free: Flags) -> Flags:
        """Which rows are not affine in the free columns."""
        result = np.zeros(len(self), dtype=bool)
        for terms in self.groups:
            is_free = free[terms.columns]
            if is_smooth(terms.shape):
                first, second = terms.derivatives(free).hessian_slots
                is_free = is_free[:, first] & is_free[:, second]
            result[terms.rows[is_free.any(axis=1)]] = True
        return result

    def part_without(self, columns: Flags) -> "Rows":
        """What is left when every term that holds one of the marked columns is dropped."""
        linear = self.linear.copy()
        linear.data[columns[linear.indices]] = 0.0
        linear.eliminate_zeros()
        groups = (terms.select(columns[terms.columns].sum(axis=1) == 0) for terms in self.groups)
        return Rows(linear, self.constant, tuple(terms for terms in groups if len(terms)))


def _join(alike: Sequence[Terms]) -> Terms:
    return Terms(
        alike[0].shape,
        np.concatenate([terms.columns for terms in alike]),
        np.concatenate([terms.numbers for terms in alike]),
        np.concatenate([terms.rows for terms in alike]),
        np.concatenate([terms.weights for terms in alike]),
    )
