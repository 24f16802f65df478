"""The structure of a model that steps through a plain set, and its recurrence run forward."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_models.dynamics.matching import cheapest_matching, largest_matching
from pyomo_models.dynamics.structure import Phase, Structure
from pyomo_models.dynamics.system import TIMELESS
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Flags, Floats, Indices

_NEWTON_STEPS = 25
_HALVINGS = 12
_SETTLED = 1e-11  # of a column's scale


class SteppedStructure(Structure):
    """Each equation belongs to the last step that it holds, and determines something there."""

    @cached_property
    def phases(self) -> list[Phase]:
        return []

    @cached_property
    def is_hold(self) -> Flags:
        return np.zeros(len(self.system.equations), dtype=bool)

    @cached_property
    def is_local(self) -> Flags:
        first, last = self.system.span(self.system.equations.rows, self._is_variable)
        return (first == last) & (last != TIMELESS)

    @cached_property
    def is_isolated(self) -> Flags:
        equations = self.system.equations
        at_start = equations.rows.count(self.system.is_first & self._is_variable) > 0
        return self.is_local & ~at_start & self._alone(equations.families, equations.points)

    @cached_property
    def is_target_column(self) -> Flags:
        system = self.system
        fixed = np.flatnonzero(~system.free & (system.points != TIMELESS))
        result = np.zeros(system.width, dtype=bool)
        result[fixed] = self._alone(system.series[fixed], system.points[fixed])
        return result & ~system.is_first & system.series_with(system.free)[system.series]

    def _alone(self, labels: Indices, points: Indices) -> Flags:
        """What recurs every other step, or more often, is a schedule rather than a target."""
        counts = np.bincount(labels)[labels] if len(labels) else labels
        keys = labels * (len(self.system.times) + 2) + points
        is_rare = (counts == 1) | (3 * counts <= len(self.system.times))
        return is_rare & (points > 0) & ~np.isin(keys - 1, keys) & ~np.isin(keys + 1, keys)

    @cached_property
    def _is_variable(self) -> Flags:
        return np.array([each.is_variable_type() for each in self.system.symbols], dtype=bool)

    @cached_property
    def _latest(self) -> sparse.csr_array:
        """Equations by columns: the open ones at each equation's last step."""
        system = self.system
        rows = system.equations.rows
        entries, last = rows.pattern.tocoo(), system.span(rows, self.open_columns)[1]
        kept = self.open_columns[entries.col] & ~self.is_target_row[entries.row]
        kept &= (system.points[entries.col] == last[entries.row]) & (last[entries.row] >= 0)
        where = entries.row[kept], entries.col[kept]
        return sparse.csr_array((entries.data[kept], where), shape=entries.shape)

    @cached_property
    def is_state(self) -> Flags:
        """Series that an equation holds at two steps, and that it determines."""
        return self._recurs & self._is_solved

    @cached_property
    def _recurs(self) -> Flags:
        held = self._by_series(self.system.equations.rows.pattern[~self.is_target_row]).tocoo()
        return np.bincount(held.col[held.data > 1], minlength=len(self.rate_of)) > 0

    @cached_property
    def _is_solved(self) -> Flags:
        """By series, as the equations of a step in the middle have it."""
        system, entries = self.system, self._latest.tocoo()
        result = np.zeros(len(self.rate_of), dtype=bool)
        if not entries.nnz:
            return result
        steps = np.unique(system.points[entries.col])
        rows = np.unique(entries.row[system.points[entries.col] == steps[len(steps) // 2]])
        here = self._latest[rows].tocoo()
        series = system.series[here.col]
        costs = np.where(self._recurs, 1.0, 3.0 + 2 * self.bounded_sides)[series]
        costs -= 0.5 * (system.subjects[rows][here.row] == here.col)
        allowed = ~self.declared_inputs & ~system.series_with(system.integer)
        reluctance = sparse.csr_array((costs, (here.row, series)), shape=(len(rows), len(result)))
        matched = cheapest_matching(reluctance, allowed)
        result[matched[matched >= 0]] = True
        return result

    @cached_property
    def is_input(self) -> Flags:
        system = self.system
        timed = system.series_with(system.free & system.used & (system.points != TIMELESS))
        return timed & ~self._is_solved

    @cached_property
    def follows_input(self) -> Flags:
        return (self.is_input | self._is_solved) & ~self.is_state

    @cached_property
    def recurrence(self) -> tuple[Rows, Indices]:
        """The equations that step the model forward, and the column that each one gives."""
        unknown = np.flatnonzero(self._is_solved[self.system.series])
        partners = largest_matching(sparse.csr_array(self._latest[:, unknown]))
        matched = np.flatnonzero(partners >= 0)
        return self.system.equations.rows.take(matched), unknown[partners[matched]]


def step_through(structure: SteppedStructure, plan: Floats, scale: Floats) -> Floats | None:
    """The plan with all that its inputs and start determine worked out anew, if that succeeds.

    The equations are block triangular, so Newton's method on them all takes the steps in order.
    """
    rows, columns = structure.recurrence
    point = plan.copy()
    for _ in range(_NEWTON_STEPS if columns.size else 0):
        slopes, residuals = rows.jacobian(point)[:, columns] * scale[columns], rows.values(point)
        if not (np.isfinite(slopes.data).all() and np.isfinite(residuals).all()):
            return None
        try:
            step = splu(sparse.csc_matrix(slopes)).solve(residuals)
        except RuntimeError:  # singular
            return None
        before = point[columns]
        for share in 0.5 ** np.arange(_HALVINGS):
            point[columns] = before - share * step * scale[columns]
            if np.isfinite(rows.values(point)).all():
                break
        if np.all(np.abs(step) < _SETTLED * np.maximum(1.0, np.abs(before / scale[columns]))):
            return point
    return None if columns.size else point
