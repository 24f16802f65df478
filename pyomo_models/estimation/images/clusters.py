"""Groups cells that behave alike into few models, each within a tolerance of all its cells.

For least squares, one fit to a group's mean history is the shared fit to all of its members.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.spatial import KDTree

from pyomo_models.dynamics.system import grouped
from pyomo_models.estimation.images.cells import CellFits, CellFitter
from pyomo_models.support.arrays import Flags, Floats, Indices

MOST_CELLS_FOR_WARD = 4000  # whose time and memory grow with the square
_NEIGHBOURS = 12
_DIRECTIONS = 4
_CELLS_AT_ONCE = 16384

Splitter = Callable[[Indices, Indices, Floats], Flags]


@dataclass(frozen=True)
class Clusters:
    """Numbered from the largest down."""

    labels: Indices
    rms: Floats  # of each cell from its cluster's model
    models: CellFits


def aggregate(fitter: CellFitter, histories: Floats, own: CellFits, tolerance: float) -> Clusters:
    """Splits each cluster that misses the tolerance, then dissolves those that others can absorb.

    Each cell's `own` fit must meet the tolerance.
    """
    cells = _Cells(fitter, histories, own)
    split = _ward(cells.filled) if len(own.rms) <= MOST_CELLS_FOR_WARD else _halving(cells.places)
    labels, rms = np.zeros(len(own.rms), dtype=int), np.zeros(len(own.rms))
    members, groups, done, count = np.arange(len(labels)), labels.copy(), [], 0
    while members.size:
        models, misses = cells.fit(members, groups)
        rms[members] = misses
        holds = np.bincount(groups, ~(misses <= tolerance)) == 0
        holds = (holds & models.converged & ~models.infeasible) | (np.bincount(groups) == 1)
        labels[members] = (count + np.cumsum(holds) - 1)[groups]
        done.append(models.take(holds))
        count += int(holds.sum())
        left = ~holds[groups]
        members, groups = members[left], (np.cumsum(~holds) - 1)[groups[left]]
        if members.size:
            groups = 2 * groups + split(members, groups, misses[left])
    models = CellFits.failed(len(own.unknowns), len(histories), count)
    for part, end in zip(done, np.cumsum([len(part.rms) for part in done]), strict=True):
        models.put(slice(end - len(part.rms), end), part)
    _dissolve(cells, models, labels, rms, tolerance)
    sizes = np.bincount(labels, minlength=count)
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    labels, models = np.argsort(np.argsort(-sizes, kind="stable"))[labels], models.take(order)
    # Clusters that took in others are fitted again, where that keeps them within the tolerance.
    refitted, misses = cells.fit(np.arange(len(labels)), labels)
    holds = np.bincount(labels, ~(misses <= tolerance)) == 0
    holds &= refitted.converged & ~refitted.infeasible
    models.put(np.flatnonzero(holds), refitted.take(holds))
    return Clusters(labels, np.where(holds[labels], misses, rms), models)


class _Cells:
    """Here a cell is a row. `places` are the fitted curves along their main directions."""

    def __init__(self, fitter: CellFitter, histories: Floats, own: CellFits) -> None:
        self._fitter, self._own = fitter, own
        self.known = np.ascontiguousarray(~np.isnan(histories).T)
        self.samples, self._has_gaps = self.known.sum(axis=1), not self.known.all()
        self.filled = np.ascontiguousarray(np.where(self.known.T, histories, own.curves).T)
        sample = own.curves[:, :: max(len(own.rms) // 5000, 1)].T
        self.axes = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][
            :_DIRECTIONS
        ]
        self.places = self.axes @ own.curves

    def fit(self, members: Indices, groups: Indices) -> tuple[CellFits, Floats]:
        """A model for each group, and each member's RMS from it."""
        sizes = np.bincount(groups)
        shape = len(sizes), len(self.filled)
        means = sparse.coo_array((1 / sizes[groups], (groups, members)), shape=shape) @ self.filled
        models = self._fitter(means.T)
        alone = sizes[groups] == 1
        models.put(groups[alone], self._own.take(members[alone]))
        curves, misses = np.ascontiguousarray(models.curves.T), np.empty(len(members))
        for first in range(0, len(members), _CELLS_AT_ONCE):
            part = slice(first, first + _CELLS_AT_ONCE)
            errors = self.filled.take(members[part], axis=0) - curves.take(groups[part], axis=0)
            if self._has_gaps:
                errors *= self.known.take(members[part], axis=0)
            misses[part] = np.einsum("cn,cn->c", errors, errors)
        return models, np.sqrt(misses / self.samples[members])


def _ward(histories: Floats) -> Splitter:
    """Undoes the last merge of Ward's linkage within each group."""
    if len(histories) < 2:
        return lambda members, *_: members < 0
    order = hierarchy.leaves_list(links := hierarchy.ward(histories))
    position = np.argsort(order)
    # In the order of the leaves, every cluster is a run, and every merge closes one gap.
    last, merged_at = position.tolist(), np.zeros(len(order), dtype=int)
    for step, (left, right) in enumerate(links[:, :2].astype(int)):
        merged_at[last[left]] = step
        last.append(last[right])

    def split(members: Indices, groups: Indices, _: Floats) -> Flags:
        cuts = []
        for group in grouped(groups):
            run = position[members[group]]
            cuts.append(run.min() + merged_at[run.min() : run.max()].argmax())
        return position[members] > np.array(cuts)[groups]

    return split


def _halving(places: Floats) -> Splitter:
    """Cuts each group across its longest extent, in time that is linear in the cells."""

    def split(members: Indices, groups: Indices, misses: Floats) -> Flags:
        sizes = np.bincount(groups)
        own = places.take(members, axis=1)
        own -= np.array([(np.bincount(groups, row) / sizes)[groups] for row in own])
        farthest = _largest(np.einsum("kc,kc->c", own, own), groups, len(sizes))
        along = np.einsum("kc,kc->c", own, own[:, farthest].take(groups, axis=1))
        middle = (along[farthest] + along[_largest(-along, groups, len(sizes))]) / 2
        sides = along > middle[groups]
        stuck = np.bincount(groups, sides) % sizes == 0  # alike in their curves, but not in noise
        if stuck.any():
            sides[stuck[groups]] = False
            sides[_largest(np.nan_to_num(misses), groups, len(sizes))[stuck]] = True
        return sides

    return split


def _largest(values: Floats, groups: Indices, count: int) -> Indices:
    """The position of each group's largest value."""
    most, positions = np.full(count, -np.inf), np.zeros(count, dtype=int)
    np.maximum.at(most, groups, values)
    found = np.flatnonzero(values == most[groups])
    positions[groups[found]] = found
    return positions


def _dissolve(
    cells: _Cells, models: CellFits, labels: Indices, rms: Floats, tolerance: float
) -> None:
    """Smallest first, hands a cluster's cells to its neighbours if those fit them all."""
    members, curves = grouped(labels), np.ascontiguousarray(models.curves.T)
    places = curves @ cells.axes.T
    count = len(curves)
    alive, waiting = np.ones(count, dtype=bool), np.argsort([len(each) for each in members])
    # The search is renewed as clusters go, since it finds only so many neighbours.
    for batch in np.array_split(waiting, min(count, 16)):
        others = np.flatnonzero(alive)
        wanted = list(range(1, min(2 * _NEIGHBOURS, len(others)) + 1))
        found = others[KDTree(places[others]).query(places[batch], wanted)[1]]
        for cluster, near in zip(batch, found, strict=True):
            near, own = near[alive[near] & (near != cluster)][:_NEIGHBOURS], members[cluster]
            if not near.size:
                continue
            known = cells.known[own]
            errors, offsets = (
                (cells.filled[own] - curves[cluster]) * known,
                curves[near] - curves[cluster],
            )
            squares = np.einsum("cn,cn->c", errors, errors)[:, None] - 2 * errors @ offsets.T
            squares = (squares + known @ (offsets**2).T) / cells.samples[own, None]
            if (least := squares.min(axis=1)).max() <= tolerance**2:
                labels[own], rms[own] = near[squares.argmin(axis=1)], np.sqrt(least.clip(0))
                alive[cluster] = False
                for heir in np.unique(labels[own]):
                    members[heir] = np.append(members[heir], own[labels[own] == heir])
