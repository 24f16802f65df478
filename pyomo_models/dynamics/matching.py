"""Which equation determines which unknown, from their incidence alone."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_models.support.arrays import Flags, Indices


def cheapest_matching(costs: sparse.csr_array, allowed: Flags) -> Indices:
    """For each row, its column in a largest matching of least cost, or -1."""
    height = costs.shape[0]
    if not height:
        return np.zeros(0, dtype=int)
    unmatched = sparse.eye_array(height) * (1 + height * costs.data.max(initial=1.0))
    options = sparse.csr_matrix(sparse.hstack([costs[:, allowed], unmatched]))
    _, columns = csgraph.min_weight_full_bipartite_matching(_compact(options))
    return np.concatenate([np.flatnonzero(allowed), np.full(height, -1)])[columns]


def surplus_rows(incidence: sparse.csr_array) -> tuple[Indices, Indices]:
    """The rows of the over-determined part, and as few of them as must go to mend it."""
    partners = largest_matching(incidence)
    unmatched = np.flatnonzero(partners < 0)
    return np.concatenate([unmatched, _competing_rows(incidence, partners)]), unmatched


def undetermined_columns(incidence: sparse.csr_array) -> Flags:
    """The columns of the under-determined part."""
    result = np.zeros(incidence.shape[1], dtype=bool)
    result[surplus_rows(sparse.csr_array(incidence.T))[0]] = True
    return result


def largest_matching(incidence: sparse.csr_array) -> Indices:
    """For each row, its column, or -1."""
    if not incidence.nnz:
        return np.full(incidence.shape[0], -1)
    return csgraph.maximum_bipartite_matching(_compact(incidence), perm_type="column")


def _competing_rows(incidence: sparse.csr_array, partners: Indices) -> Indices:
    """The matched rows that could give up their column to an unmatched one."""
    height = len(partners)
    row_of = np.full(incidence.shape[1], -1)
    row_of[partners[partners >= 0]] = np.flatnonzero(partners >= 0)
    # Dulmage and Mendelsohn's alternating paths, from all the unmatched rows at once.
    entries = incidence.tocoo()
    tails, heads = np.where(partners[entries.row] < 0, height, entries.row), row_of[entries.col]
    links = np.ones((heads >= 0).sum()), (tails[heads >= 0], heads[heads >= 0])
    paths = sparse.csr_array(links, shape=(height + 1, height + 1))
    return np.sort(csgraph.breadth_first_order(_compact(paths), height, True, False)[1:])


def _compact(matrix: Any) -> sparse.csr_matrix:
    """SciPy's graph routines want 32-bit indices."""
    parts = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_matrix(parts, shape=matrix.shape)
