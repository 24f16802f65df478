"""One phase of a discretised model, turned back into a differential-algebraic system.

The rows of a phase repeat at every node with other numbers. Whatever differs between nodes,
whether an input, a tabulated parameter or a number that a rule computed from time, becomes a
*channel*: a signal that is known at the nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csgraph

from pyomo_models.dynamics.structure import Phase, Structure
from pyomo_models.dynamics.system import grouped
from pyomo_models.solver.rows import Terms
from pyomo_models.solver.shapes import CASADI, replay
from pyomo_models.support.arrays import Floats, Indices


@dataclass(frozen=True)
class Dae:
    """`equations(states, implicit, channels)` gives `(rates, residuals, tracked series)`."""

    equations: ca.Function
    states: Indices
    implicit: Indices  # the series that could not be solved for in closed form
    tracked: Indices
    channel_series: Indices  # -1 for a channel that is no series
    channels: Callable[[Floats], Floats]  # from a point of the system to channels by nodes


def build_dae(structure: Structure, phase: Phase) -> Dae:
    reader = _Reader(structure, phase)
    residuals = reader.residuals()
    values, implicit_rows = _solve_explicit(phase, residuals, reader.symbols)
    implicit = phase.unknowns[implicit_rows]
    rates = [
        values.get(rate, reader.symbol(rate)) for rate in structure.rate_of[phase.states].tolist()
    ]
    for series in phase.inputs.tolist():
        reader.symbol(series)
    tracked = list(reader.symbols)

    def column(parts: Any) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *parts)

    equations = ca.Function(
        "dae",
        [
            column(reader.symbols[series] for series in phase.states.tolist()),
            column(reader.symbols[series] for series in implicit.tolist()),
            column(reader.channel_symbols),
        ],
        [
            column(rates),
            column(residuals[row] for row in implicit_rows),
            column(values.get(series, reader.symbols[series]) for series in tracked),
        ],
    )
    readers, count = reader.channel_readers, len(phase.points)
    return Dae(
        equations,
        phase.states,
        implicit,
        np.array(tracked, dtype=int),
        np.array(reader.channel_series, dtype=int),
        lambda point: np.array([read(point) for read in readers]).reshape(-1, count),
    )


class _Reader:
    """Writes each equation of a phase once, in terms of series and channels."""

    def __init__(self, structure: Structure, phase: Phase) -> None:
        self._system, self._points = structure.system, phase.points
        self._rows = self._system.equations.rows.take(phase.rows.ravel())
        self._count = phase.rows.shape[1]
        self.symbols = {
            series: ca.SX.sym(f"s{series}")
            for series in [*phase.states.tolist(), *phase.unknowns.tolist()]
        }
        self.channel_symbols: list[ca.SX] = []
        self.channel_series: list[int] = []
        self.channel_readers: list[Callable[[Floats], Floats]] = []

    def symbol(self, series: int) -> ca.SX:
        if series not in self.symbols:
            self.symbols[series] = self._values_of(self._system.grid[series, self._points], series)
        return self.symbols[series]

    def residuals(self) -> list[ca.SX]:
        if not self._count:
            return []
        constants = self._rows.constant.reshape(-1, self._count)
        sums = [ca.SX(self._numbers(constants[:, row])) for row in range(self._count)]
        self._add_linear(sums)
        for terms in self._rows.groups:
            self._add_terms(sums, terms)
        return sums

    def _add_linear(self, sums: list[ca.SX]) -> None:
        entries = self._rows.linear.tocoo()
        nodes, equations = np.divmod(entries.row, self._count)
        series = self._local_series(entries.col, nodes)
        for alike in grouped(
            equations.astype(np.int64) * (len(self._system.grid) + 1) + series + 1
        ):
            equation, own = equations[alike[0]], int(series[alike[0]])
            if own >= 0:
                factors = self._spread(nodes[alike], entries.data[alike], absent=0.0)
                sums[equation] += self._numbers(factors) * self.symbol(own)
            else:
                outside = self._outside(nodes[alike], entries.col[alike], entries.data[alike])
                sums[equation] += self._channel(outside)

    def _outside(
        self, nodes: Indices, columns: Indices, factors: Floats
    ) -> Callable[[Floats], Floats]:
        return lambda point: np.bincount(nodes, factors * point[columns], len(self._points))

    def _add_terms(self, sums: list[ca.SX], terms: Terms) -> None:
        nodes, equations = np.divmod(terms.rows, self._count)
        series = self._local_series(terms.columns, nodes[:, None])
        keys = np.column_stack([equations, series, _repeats(np.column_stack([terms.rows, series]))])
        for alike in grouped(np.unique(keys, axis=0, return_inverse=True)[1].ravel()):
            at = nodes[alike]
            symbols = [
                self.symbol(own) if own >= 0 else self._values_of(self._spread(at, columns))
                for own, columns in zip(
                    series[alike[0]].tolist(), terms.columns[alike].T, strict=True
                )
            ]
            numbers = [
                ca.SX(self._numbers(self._spread(at, each))) for each in terms.numbers[alike].T
            ]
            weight = self._numbers(self._spread(at, terms.weights[alike], absent=0.0))
            term = weight * replay(terms.shape, symbols, numbers, CASADI)
            # Where a term is absent it may well be undefined.
            everywhere = len(at) == len(self._points)
            sums[equations[alike[0]]] += term if everywhere else ca.if_else(weight == 0, 0, term)

    def _local_series(self, columns: Indices, nodes: Indices) -> Indices:
        """The series of each column that belongs to its row's own node; -1 for the others."""
        system = self._system
        return np.where(system.points[columns] == self._points[nodes], system.series[columns], -1)

    def _spread(self, nodes: Indices, values: Any, absent: float | None = None) -> Any:
        everywhere = np.full(len(self._points), values[0] if absent is None else absent)
        everywhere[nodes] = values
        return everywhere

    def _numbers(self, values: Floats) -> Any:
        return float(values[0]) if np.all(values == values[0]) else self._channel(lambda _: values)

    def _values_of(self, columns: Indices, series: int = -1) -> ca.SX:
        return self._channel(lambda point: np.where(columns >= 0, point[columns], 0.0), series)

    def _channel(self, read: Callable[[Floats], Floats], series: int = -1) -> ca.SX:
        self.channel_readers.append(read)
        self.channel_series.append(series)
        self.channel_symbols.append(ca.SX.sym("channel"))
        return self.channel_symbols[-1]


def _repeats(keys: Indices) -> Indices:
    """For each line, how many equal lines come before it."""
    labels = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(labels, kind="stable")
    repeats = np.empty(len(labels), dtype=int)
    repeats[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return repeats


def _solve_explicit(
    phase: Phase, residuals: list[ca.SX], symbols: dict[int, ca.SX]
) -> tuple[dict[int, ca.SX], list[int]]:
    """Solve for every unknown that its equation gives outright; most models then are plain ODEs.

    Returns those expressions and the rows that remain, whose residuals are rewritten in place.
    """
    values: dict[int, ca.SX] = {}
    implicit: list[int] = []
    incidence = phase.incidence
    for block in _blocks_in_order(incidence[:, phase.unknowns]):
        for row in block.tolist():
            own = int(phase.unknowns[row])
            held = incidence.indices[incidence.indptr[row] : incidence.indptr[row + 1]].tolist()
            solved = [series for series in held if series in values]
            old, new = [symbols[each] for each in solved], [values[each] for each in solved]
            slope = ca.jacobian(residuals[row], symbols[own])
            if len(block) == 1 and slope.nnz() and ca.is_linear(residuals[row], symbols[own]):
                rest = ca.substitute(residuals[row], symbols[own], ca.SX(0))
                values[own] = ca.substitute([-rest / slope], old, new)[0]
            else:
                residuals[row] = ca.substitute([residuals[row]], old, new)[0]
                implicit.append(row)
    return values, implicit


def _blocks_in_order(needs: Any) -> list[Indices]:
    """Groups of equations that must be solved together, each after those that it needs."""
    if not needs.shape[0]:
        return []
    count, labels = csgraph.connected_components(needs.tocoo(), connection="strong")
    entries = needs.tocoo()
    order: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(count), ()))
    for user, used in set(
        zip(labels[entries.row].tolist(), labels[entries.col].tolist(), strict=True)
    ):
        if user != used:
            order.add(user, used)
    members = grouped(labels)
    return [members[label] for label in order.static_order()]
