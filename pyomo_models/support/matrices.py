"""Sparse matrices by way of their arrays. On a small model, SciPy's checks outweigh its work."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyomo_models.support.arrays import Floats, Indices


def selector(columns: Indices, width: int, factors: Floats | float = 1.0) -> sparse.csr_array:
    """The matrix whose row `i` has `factors[i]` in column `columns[i]`, and nothing else."""
    count = len(columns)
    parts = np.zeros(count) + factors, np.array(columns, dtype=int), np.arange(count + 1)
    return sparse.csr_array(parts, shape=(count, width))


def stacked(parts: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """One below the other, and as wide as the widest."""
    lengths = np.concatenate([np.diff(part.indptr) for part in parts])
    data = np.concatenate([part.data for part in parts])
    columns = np.concatenate([part.indices for part in parts])
    shape = len(lengths), max(part.shape[1] for part in parts)
    starts = np.append(0, np.cumsum(lengths)).astype(columns.dtype)
    return sparse.csr_array((data, columns, starts), shape=shape)


def rows_of(matrix: sparse.csr_array) -> Indices:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def largest_products(matrix: sparse.csr_array, factors: Floats) -> Floats:
    """For each row, its largest entry times that column's factor, and at least zero."""
    largest = np.zeros(matrix.shape[0])
    np.fmax.at(largest, rows_of(matrix), matrix.data * factors[matrix.indices])
    return largest


def compressed(
    rows: Indices, columns: Indices, height: int, width: int
) -> tuple[Indices, Indices, Indices]:
    """CSR's row starts and columns for some entries, and where each is stored. They may repeat."""
    keys = rows.astype(np.int64) * width + columns
    order = np.argsort(keys, kind="stable")  # which is quick on runs that are sorted already
    is_new = np.diff(keys[order], prepend=-1) != 0
    places, firsts = np.empty(len(keys), dtype=int), order[is_new]
    places[order] = np.cumsum(is_new) - 1
    starts = np.append(0, np.cumsum(np.bincount(rows[firsts], minlength=height)))
    return starts, columns[firsts], places
