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
        width = max(part.width for part in parts)
        by_shape: dict[Shape, list[Terms]] = defaultdict(list)
        offset = 0
        for part in parts:
            for terms in part.groups:
                by_shape[terms.shape].append(replace(terms, rows=terms.rows + offset))
            offset += len(part)
        return cls(
            sparse.vstack([part.widen(width).linear for part in parts], format="csr"),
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
        lines = np.repeat(np.arange(len(self)), np.diff(self.linear.indptr))
        parts = [(self.linear.data, lines, self.linear.indices)]
        for terms in self.groups:
            slots, slopes = terms.slopes(point)
            entries = (np.where(np.isfinite(slopes), slopes, np.nan) * terms.weights).T.ravel()
            where = np.repeat(terms.rows, slots.size), terms.columns[:, slots].ravel()
            parts.append((entries, *where))
        data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        total = sparse.csr_array((data, (rows, columns)), shape=self.linear.shape)
        total.eliminate_zeros()
        return total

    @cached_property
    def nonlinear_pattern(self) -> sparse.csr_array:
        """Ones where a row holds a column inside a nonlinear term."""
        rows = [np.repeat(terms.rows, terms.columns.shape[1]) for terms in self.groups]
        columns = [terms.columns.ravel() for terms in self.groups]
        none = [np.zeros(0, dtype=int)]
        where = np.concatenate(none + rows), np.concatenate(none + columns)
        counts = sparse.csr_array((np.ones(len(where[0])), where), shape=self.linear.shape)
        return (counts > 0).astype(float)

    @cached_property
    def pattern(self) -> sparse.csr_array:
        """Ones where a row holds a column."""
        return ((self.linear != 0) + self.nonlinear_pattern > 0).astype(float)

    def columns_of(self, row: int) -> Indices:
        return self.pattern.indices[self.pattern.indptr[row] : self.pattern.indptr[row + 1]]

    def count(self, columns: Flags) -> Indices:
        """How many of the marked columns each row holds."""
        return (self.pattern @ columns[: self.width].astype(float)).astype(int)

    def lone_columns(self, free: Flags) -> tuple[Indices, Floats]:
        """For each row that is affine in just one free column, that column (else -1) and slope."""
        linear = self.linear.multiply(free[: self.width]).tocsr()
        linear.eliminate_zeros()
        in_terms = self.nonlinear_pattern @ free[: self.width].astype(float) > 0
        simple = (np.diff(linear.indptr) == 1) & ~in_terms
        columns, slopes = np.full(len(self), -1), np.ones(len(self))
        columns[simple] = linear.indices[linear.indptr[:-1][simple]]
        slopes[simple] = linear.data[linear.indptr[:-1][simple]]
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


def selector(columns: Indices, width: int, factors: Floats | float = 1.0) -> sparse.csr_array:
    """The matrix whose row `i` has `factors[i]` in column `columns[i]`, and nothing else."""
    count = len(columns)
    parts = np.zeros(count) + factors, np.array(columns, dtype=int), np.arange(count + 1)
    return sparse.csr_array(parts, shape=(count, width))


def _join(alike: Sequence[Terms]) -> Terms:
    return Terms(
        alike[0].shape,
        np.concatenate([terms.columns for terms in alike]),
        np.concatenate([terms.numbers for terms in alike]),
        np.concatenate([terms.rows for terms in alike]),
        np.concatenate([terms.weights for terms in alike]),
    )
