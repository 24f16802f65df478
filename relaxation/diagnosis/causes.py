"""Ranks the data that may be the real cause, by the multipliers of the least violation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_models.dynamics.system import TIMELESS, grouped, numbered
from pyomo_models.dynamics.trajectories import clock_of
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Flags, Floats, Indices
from relaxation.limits import extraction
from relaxation.limits.extraction import Draft
from relaxation.limits.flowsheets import is_a_constant
from relaxation.limits.limit import Source
from relaxation.oracles.answers import Trial
from relaxation.oracles.solving import Solver

_STANDS_OUT = 5.0  # times the usual step between neighbours
_MOST_CHANGE = 10.0  # times a datum's own size, which undoes a slipped decimal point
_MOST_STRETCH = 3.0  # times the horizon
_ODD, _PLAIN, _CONSTANT = range(3)  # the order in which kinds of data are suspected


@dataclass(frozen=True)
class Suspect:
    """Data that move together: columns, or else the constants of equations, or else the horizon."""

    rank: tuple[int, float]
    sign: int
    columns: Indices | None = None
    equations: Indices | None = None

    def drafts(self, solver: Solver) -> list[Draft]:
        if self.columns is not None:
            both = extraction.on_columns(solver.system, Source.DATA, self.columns)
        elif self.equations is not None:
            both = extraction.on_equations(solver.system, Source.DATA, self.equations)
        else:
            return []
        return [each for each in both if each.members.signs[0] == self.sign]


def suspects(solver: Solver, closest: Trial) -> list[Suspect]:
    """The likeliest first: entries that stand out, then small relative changes."""
    found = [*_among_columns(solver, closest), *_among_constants(solver, closest)]
    if (share := _more_time(solver, closest)) is not None:
        found.append(Suspect((_PLAIN, share), 1))
    return sorted(found, key=lambda each: each.rank)


def _slopes(rows: Rows, multipliers: Floats, point: Floats) -> Floats:
    slopes = rows.jacobian(point)
    slopes.data[~np.isfinite(slopes.data)] = 0.0
    return multipliers @ slopes


def _among_columns(solver: Solver, closest: Trial) -> Iterator[Suspect]:
    system, point = solver.system, closest.point
    by_physics = _slopes(system.equations.rows, closest.on_equations, point)
    slopes = by_physics + _slopes(solver.limits.relations.rows, closest.on_members, point)
    in_physics = system.equations.rows.used_columns()
    adjustable = solver.limits.relations.rows.take(
        np.array([each.source is Source.DATA for each in solver.limits], bool)[
            solver.limits.limit_of
        ]
    ).used_columns()
    is_datum = ~solver.structure.open_columns & ~adjustable
    matters = system.series_with(is_datum & ((slopes != 0) | (not closest.has_multipliers)))
    data = np.flatnonzero(is_datum & matters[system.series])
    for alike in grouped(system.series[data]):
        columns = data[alike][np.argsort(system.points[data[alike]], kind="stable")]
        values = point[columns]
        for at, sign, change in _odd_entries(values, slopes[columns], closest):
            yield Suspect((_ODD, change), sign, columns=columns[[at]])
        # A parameter that only states a limit says nothing that the limit's own repair does not.
        if not in_physics[columns].any():
            continue
        size = np.abs(values).mean()
        if system.symbols[columns[0]].is_variable_type():
            size = size or solver.scales.columns[columns[0]]
        guess = _plain_change(values, size, slopes[columns].sum(), closest.total)
        if guess is None:
            continue
        edges = (system.upper if guess[0] > 0 else system.lower)[columns]
        if np.all(guess[0] * (edges - values) > 0):  # a fixed variable stays within its bounds
            kind = _CONSTANT if is_a_constant(system.symbols[columns[0]]) else _PLAIN
            yield Suspect((kind, guess[1]), guess[0], columns=columns)


def _among_constants(solver: Solver, closest: Trial) -> Iterator[Suspect]:
    """Numbers that are built into equations, as those of an immutable Param are."""
    system, structure = solver.system, solver.structure
    equations = system.equations
    rows = np.flatnonzero(~structure.is_discretisation & ~structure.is_target_row)
    values, slopes = -equations.rows.constant, -closest.on_equations
    varied = np.bincount(equations.families, values != 0, len(equations)) > 0
    rows = rows[varied[equations.families[rows]]]
    is_spec = (equations.rows.count(system.free) == 1) & ~equations.rows.curved(system.free)
    is_spec &= equations.rows.count(~system.free) == 0
    places = numbered(
        (equations.names[row], system.locate(equations.owners[row]).space) for row in rows
    )
    for alike in grouped(places):
        own = rows[alike][np.argsort(equations.points[rows[alike]], kind="stable")]
        for at, sign, change in _odd_entries(values[own], slopes[own], closest):
            yield Suspect((_ODD, change), sign, equations=own[[at]])
        if len(own) == 1 and is_spec[own[0]]:
            guess = _plain_change(values[own], abs(values[own[0]]), slopes[own[0]], closest.total)
            if guess is not None:
                yield Suspect((_PLAIN, guess[1]), guess[0], equations=own)


def _plain_change(
    values: Floats, size: float, slope: float, violation: float
) -> tuple[int, float] | None:
    """The direction, and the share of its size by which the datum must move to first order."""
    if not size or abs(slope) * size * _MOST_CHANGE < violation:
        return None
    sign, change = -int(np.sign(slope)), violation / abs(slope)
    changes_sign = np.all(sign * values <= 0) and 0 < np.abs(values).max() < change / 1.1
    return None if changes_sign else (sign, change / size)


def _odd_entries(
    values: Floats, slopes: Floats, closest: Trial
) -> Iterator[tuple[int, int, float]]:
    """Entries that stand out from both neighbours, in the direction that does the harm."""
    if len(values) < 4:
        return
    before, after = np.append(values[1], values[:-1]), np.append(values[1:], values[-2])
    rise, fall = values - before, values - after
    spikes = np.where(rise * fall > 0, np.sign(rise) * np.minimum(np.abs(rise), np.abs(fall)), 0.0)
    usual = np.median(np.abs(np.diff(values)))
    is_odd = np.abs(spikes) > max(_STANDS_OUT * usual / 2, 1e-6 * np.abs(values).max())
    if closest.has_multipliers or np.any(closest.on_members):
        is_odd &= spikes * slopes > 0.5 * closest.total
    for at in np.flatnonzero(is_odd)[np.argsort(-np.abs(spikes[is_odd]))][:2].tolist():
        yield at, -int(np.sign(spikes[at])), float((usual + 1e-300) / abs(spikes[at]))


def _more_time(solver: Solver, closest: Trial) -> float | None:
    """The share by which the horizon must grow to first order, if growing it helps and is sound."""
    system, structure = solver.system, solver.structure
    if system.axis.kind != "time" or len(system.axis.sets) != 1 or system.axis.stepped:
        return None
    is_rate = np.isin(system.series, structure.rate_of)
    on_mesh = closest.on_equations * structure.is_discretisation
    slope = (on_mesh @ system.equations.rows.linear) @ (closest.point * is_rate)
    if -slope * _MOST_STRETCH < closest.total or not _can_be_stretched(solver):
        return None
    return float(closest.total / -slope)


def _can_be_stretched(solver: Solver) -> bool:
    """Whether nothing in the model depends on the time itself, so that no data need be invented."""
    system, structure, limits = solver.system, solver.structure, solver.limits
    rates = system.equations.rows.take(structure.is_local & ~structure.is_isolated)
    in_rates: Flags = rates.nonlinear_pattern.sum(axis=0) > 0
    is_scaled = np.ptp(system.times) == 1 and np.any(in_rates & (system.points == TIMELESS))
    if (
        is_scaled
        or clock_of(system) is not None
        or structure.is_delay.any()
        or structure.higher_derivatives
    ):
        return False
    last = len(system.times) - 1
    varies = system.series_with(structure.open_columns)[system.series]
    still = np.where(
        varies, solver.scales.typical[system.first_columns][system.series], limits.data_point
    )
    written = ~structure.is_discretisation & ~structure.is_hold
    for relations in (system.equations.take(np.flatnonzero(written)), limits.relations):
        start, end = system.span(relations.rows)
        timed = relations.rows.count(system.points != TIMELESS)
        is_cycle = (start == 0) & (end == last) & (timed == 2)
        if np.any((start != end) & ~is_cycle):
            return False
        values = relations.rows.values(still)
        keys = zip(
            relations.names,
            relations.signs,
            (system.locate(each).space for each in relations.owners),
            strict=True,
        )
        for alike in grouped(numbered(keys)):
            inner = alike[(relations.points[alike] > 0) & (relations.points[alike] < last)]
            if inner.size and (
                len(set(relations.points[inner])) < system.mesh.is_node[1:-1].sum()  # type: ignore[union-attr]
                or len(np.unique(np.round(values[inner] / (np.abs(values[inner]).max() or 1), 9)))
                > np.bincount(relations.points[inner]).max()
            ):
                return False
    return True
