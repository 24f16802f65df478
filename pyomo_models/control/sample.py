"""The equations that carry a model across one sample, taken out of its horizon."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from pyomo_models.control.horizon import Horizon
from pyomo_models.dynamics.system import TIMELESS
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.matrices import selector


def moved_to(rows: Rows, places: Indices, width: int) -> Rows:
    """The same functions of another vector, in which column `j` stands at `places[j]`."""
    groups = tuple(replace(terms, columns=places[terms.columns]) for terms in rows.groups)
    return Rows(rows.linear @ selector(places, width), rows.constant, groups)


def determined_by(horizon: Horizon) -> Indices:
    """The column that each balance of the horizon determines, or -1.

    A state is determined by its discretisation, and its rate by the user's own equation.
    """
    system, structure = horizon.system, horizon.structure
    columns = np.full(len(system.equations), -1)
    for phase in structure.phases:
        given = system.grid[phase.unknowns][:, phase.points].T
        columns[phase.rows] = np.where(phase.unknowns >= 0, given, -1)
    state_of = np.full(len(horizon.names), -1)
    state_of[structure.rate_of[horizon.states]] = horizon.states
    steps = np.flatnonzero(structure.is_discretisation & ~structure.is_local)
    entries = system.equations.rows.pattern[steps].tocoo()
    rows, states = steps[entries.row], state_of[system.series[entries.col]]
    own = (states >= 0) & (system.subjects[rows] == entries.col)
    columns[rows[own]] = system.grid[states[own], system.points[entries.col[own]]]
    return columns[horizon.balance_rows]


def error_terms(horizon: Horizon, columns: Indices, series: Indices) -> sparse.csr_array:
    """Times an error for each series, what each row of the physics equals instead of zero.

    A positive error raises what the rows determine: the rate of a state, or else the value.
    `columns` is from `determined_by`, and only the rows that determine `series` take part.
    """
    system, structure = horizon.system, horizon.structure
    rows = np.flatnonzero((columns >= 0) & np.isin(system.series[columns], series))
    own, points = system.series[columns[rows]], system.points[columns[rows]]
    is_state = structure.is_state[own]
    raised = np.where(is_state, system.grid[structure.rate_of[own], points], columns[rows])
    jacobian = horizon.physics.take(rows).jacobian(horizon.typical)
    slopes = np.nan_to_num(jacobian.multiply(selector(raised, system.width)).sum(axis=1))
    slopes = np.where(slopes == 0, 1 / horizon.scale[raised], slopes)
    factors = np.where(is_state, -slopes, slopes)
    return sparse.csr_array((factors, (rows, own)), (len(horizon.physics), len(horizon.names)))


class Sample:
    """One sample's equations, on a vector of their own with a *line* for each mesh point.

    A line has an entry for every series. `start` and `end` are the first and the last line, and
    a further one, `errors`, has the model's errors. Whatever is timeless or `held` is in `end`.

    Attributes:
        rows: The scaled equations, which determine the columns `unknown` one by one.
        is_square: False if they do not settle the sample, as with a delay or a higher index.
    """

    def __init__(
        self,
        horizon: Horizon,
        columns: Indices,
        errors: sparse.csr_array,
        held: Indices,
        at: int = 0,
    ) -> None:
        system, count = horizon.system, len(horizon.names)
        first, last = horizon.sample_ends[at : at + 2]
        self.lines = np.arange((last - first + 2) * count).reshape(-1, count)
        self.start, self.end, self.errors = self.lines[[0, -2, -1]]
        self.width = self.lines.size
        is_timeless = system.points == TIMELESS
        self._inside = is_timeless | ((system.points >= first) & (system.points <= last))
        at_end = is_timeless | np.isin(system.series, held) | ~self._inside
        line = np.where(at_end, last, system.points) - first
        self.places = self.lines[line, system.series]
        # Where several columns share a place, the latest is written last.
        self._sources = np.flatnonzero(self._inside)[np.argsort(system.points[self._inside])]

        points = system.points[columns]
        chosen = np.flatnonzero((columns >= 0) & (points > first) & (points <= last))
        own = horizon.physics.take(chosen)
        self.unknown = self.places[columns[chosen]]
        terms = errors[chosen] @ selector(self.errors, self.width)
        self.rows = self.moved(own).plus(-terms)
        self.scale = np.tile(horizon.scale[system.first_columns], len(self.lines))
        self.scale[self.errors[horizon.states]] /= horizon.times[last] - horizon.times[first]
        is_open = horizon.free & ~horizon.is_moved & (system.points > first)
        needed = self.places[own.used_columns() & is_open]
        self.is_square = bool(
            horizon.states.size
            and self.holds(own).all()
            and np.isin([*needed, *self.end[horizon.states]], self.unknown).all()
            and structural_rank(self.rows.pattern[:, self.unknown]) == len(chosen)
        )

    def holds(self, rows: Rows) -> Flags:
        """Which of the system's rows lie wholly in this sample."""
        return rows.count(~self._inside) == 0

    def moved(self, rows: Rows) -> Rows:
        return moved_to(rows, self.places, self.width)

    def point_from(self, columns: Floats) -> Floats:
        """From a point of the system. The errors are zero."""
        point = np.zeros(self.width)
        point[self.places[self._sources]] = columns[self._sources]
        return point
