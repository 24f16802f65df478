"""The optimisation that a controller repeats in every cycle, as arrays."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from pyomo_models.control.signals import Names, entries, number_or_nan, whole_samples
from pyomo_models.dynamics.axes.mesh import time_sets
from pyomo_models.dynamics.discretisation.quadrature import reread_accurately
from pyomo_models.dynamics.scaling import estimate_scales, row_scales, typical_point
from pyomo_models.dynamics.simulation.entry import on_a_mesh
from pyomo_models.dynamics.simulation.simulator import Simulator
from pyomo_models.dynamics.simulation.slices import build_dae
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import LOWER, TIMELESS, UPPER, Relations, System
from pyomo_models.solver.reading import require_concrete
from pyomo_models.solver.rows import Rows
from pyomo_models.support import checks
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.errors import ModelError, listing
from pyomo_models.support.matrices import selector

SIDES = {LOWER: "lower", UPPER: "upper"}
_MOST_ELEMENTS = 1000  # in one sample


@contextmanager
def sampled(
    model: Any, sample_time: float, elements: int, time: Any
) -> Iterator[tuple[System, int]]:
    """The model on a mesh that fits the samples, for the duration of the block, and their count."""
    require_concrete(model)
    checks.whole("elements", elements, 1, _MOST_ELEMENTS)
    spans = [axis.last() - axis.first() for axis in time_sets(model, time)] or [sample_time]
    samples = whole_samples(spans[0], sample_time, "The model's horizon")
    with on_a_mesh(model, samples * elements, time) as plain:
        yield reread_accurately(plain), samples  # the trapezoid rule smears a held input's steps


def box(
    rows: Rows, lone: tuple[Indices, Floats], without_free: Floats, ceilings: Floats
) -> tuple[Floats, Floats]:
    """The range left to each column by the rows on it alone, each below its ceiling.

    `lone` is from `rows.lone_columns`, and `without_free` a point with zeros in the free columns.
    """
    members = np.flatnonzero((lone[0] >= 0) & np.isfinite(ceilings))
    columns, slopes = lone[0][members], lone[1][members]
    edges = (ceilings[members] - rows.values(without_free)[members]) / slopes
    lower, upper = np.full(len(without_free), -np.inf), np.full(len(without_free), np.inf)
    np.maximum.at(lower, columns[slopes < 0], edges[slopes < 0])
    np.minimum.at(upper, columns[slopes > 0], edges[slopes > 0])
    return lower, upper


class Horizon:
    """Everything at the first time point is data: the measured state and the move before.

    `limits` holds the model's inequalities, then the lower sides of its targets, then their
    upper sides in the same order.
    """

    def __init__(
        self,
        system: System,
        inputs: Sequence[Any],
        disturbances: Sequence[Any],
        samples: int,
        only_at_samples: bool,
        shrinks: bool,
    ) -> None:
        self.shrinks = shrinks
        self.system, self.times = system, system.times - system.times[0]
        self.structure = structure = Structure(system, [*inputs, *disturbances])
        self.sample_ends = self._sample_ends(samples)
        self.inputs, self.disturbances = (self._series(each) for each in (inputs, disturbances))
        self.states = np.flatnonzero(structure.is_state)
        self.names = [system.series_name(series) for series in range(len(system.first_columns))]
        self.number = {name: series for series, name in enumerate(self.names)}
        self.variables = self.named(range(len(self.names)), "variable")
        self.is_moved = np.isin(system.series, self.inputs)
        self.free = (structure.open_columns | self.is_moved) & (system.points != 0)
        self.free &= ~np.isin(system.series, self.disturbances)
        self._check_roles()
        self.scale = estimate_scales(structure)
        self.typical = typical_point(system, self.scale)
        if not shrinks:
            self._check_timeless_equations()
        self.moves = system.grid[self.inputs][:, self.sample_ends]

        equations = system.equations
        is_own_hold = structure.is_hold & (equations.rows.count(self.is_moved) > 0)
        kept = ~structure.is_target_row & ~is_own_hold & (equations.rows.count(self.free) > 0)
        self.balance_rows = np.flatnonzero(kept)  # the equations with which `physics` begins
        balances = equations.take(self.balance_rows)
        sizes = self._sizes(balances)
        holds, held = self._holds()
        self.physics = Rows.stack([balances.rows.take(np.arange(len(sizes)), 1 / sizes), holds])
        self.physics_families = np.concatenate([balances.families, -1 - system.series[held]])
        self.physics_points = np.concatenate([balances.points, system.points[held]])

        lower, upper = self._targets(LOWER), self._targets(UPPER)
        self.limits = Relations.stack([system.inequalities, lower, upper])
        self.targets = len(system.inequalities) + np.arange(2 * len(lower)).reshape(2, -1)
        self.limit_sizes = self._sizes(self.limits)
        rows, points = self.limits.rows, self.limits.points
        self.is_on_inputs = rows.count(self.free & ~self.is_moved) == 0
        self.is_enforced = rows.count(self.free) > 0
        if only_at_samples:
            self.is_enforced &= self.is_on_inputs | np.isin(points, [TIMELESS, *self.sample_ends])
            self.is_enforced[self.targets] = rows.count(self.free)[self.targets] > 0
        self._offsets = rows.part_without(system.series_with(self.free)[system.series])
        self.bounded, self._slopes = rows.lone_columns(self.free)

    def named(self, series: Sequence[int] | Indices, what: str) -> Names:
        return Names((self.names[each] for each in series), what, self.system.locate)

    def by_name(self, series: Indices, values: Floats) -> dict[str, float]:
        return dict(zip((self.names[each] for each in series), values.tolist(), strict=True))

    def read(
        self, measurement: Any, needed: Sequence[int] | Indices = (), gaps: bool = False
    ) -> tuple[dict[int, float], str]:
        """The usable values by series, and what is wrong with the `needed` ones, if anything.

        With `gaps`, those need only be named.
        """
        values, strangers = {}, []
        for key, given in entries(measurement, "The measurement"):
            found = self.variables.matches(key)
            if len(found) == 1:
                values[self.number[found[0]]] = number_or_nan(given)
            else:
                strangers.append(str(key))
        absent = [self.names[series] for series in needed if series not in values]
        unusable = [self.names[each] for each in needed if np.isnan(values.get(each, 0))]
        faults = [f"{listing(unusable)} is not a finite number"] if unusable and not gaps else []
        if absent:
            stem = absent[0].replace("[*]", "").rpartition(".")[2]
            near = get_close_matches(stem, strangers, 1, 0.4) or strangers[:1]
            hint = f" ('{near[0]}' names no single variable)" if near else ""
            faults.append(f"{listing(absent)} is missing{hint}")
        usable = {series: each for series, each in values.items() if not np.isnan(each)}
        return usable, " and ".join(faults)

    def stated_limits(self, point: Floats) -> Floats:
        """Each member's value as the user would state it."""
        return -self.limits.signs * self._offsets.values(point)

    def box(self, point: Floats, ceilings: Floats) -> tuple[Floats, Floats]:
        """The range left to each column by the members on it alone, each below its ceiling."""
        lone = self.bounded, self._slopes
        return box(self.limits.rows, lone, np.where(self.free, 0.0, point), ceilings)

    def one_sample_on(self, families: Indices, points: Indices) -> Indices:
        """For each row or column, its twin one sample later, or itself where there is none."""
        position: dict[tuple[int, int, int], int] = {}
        keys, seen = [], dict[tuple[int, int], int]()
        for at, place in enumerate(zip(families.tolist(), points.tolist(), strict=True)):
            seen[place] = seen.get(place, -1) + 1
            keys.append((*place, seen[place]))
            position[keys[-1]] = at
        stride = int(self.sample_ends[1])
        return np.array(
            [
                at if point == TIMELESS else position.get((family, point + stride, repeat), at)
                for at, (family, point, repeat) in enumerate(keys)
            ],
            dtype=int,
        )

    def _sample_ends(self, samples: int) -> Indices:
        mesh = self.system.mesh
        assert mesh is not None
        if mesh.scheme not in ("radau", "backward"):
            raise ModelError(
                f"Control and estimation need Radau collocation or backward differences, not "
                f"'{mesh.scheme}'. Pass the model without discretising it."
            )
        ends = mesh.boundaries[:: max(mesh.elements // samples, 1)]
        wanted = np.linspace(0, self.times[-1], samples + 1)
        if len(ends) != len(wanted) or np.abs(self.times[ends] - wanted).max() > 1e-3 * wanted[1]:
            raise ModelError(
                f"The model's {mesh.elements} elements do not fit {samples} samples of "
                f"{wanted[1]:g}. Give each sample equally many, or pass the model without "
                "discretising it and without inner points in its time set."
            )
        return ends

    def _series(self, references: Sequence[Any]) -> Indices:
        system = self.system
        found = (system.series[system.find_columns(each)].tolist() for each in references)
        return np.array(list(dict.fromkeys(each for part in found for each in part)), dtype=int)

    def _check_roles(self) -> None:
        system, structure = self.system, self.structure
        for series in self.inputs[(system.grid[self.inputs] < 0).any(axis=1)]:
            raise ModelError(f"The input {self.names[series]} must be indexed by time.")
        for series in np.intersect1d(self.inputs, self.disturbances):
            raise ModelError(f"{self.names[series]} is an input and a disturbance. Choose one.")
        for series in np.intersect1d(self.states, [*self.inputs, *self.disturbances]):
            raise ModelError(
                f"{self.names[series]} is a state, so it cannot be set as an input, a disturbance "
                "or an unknown. Name only variables that no equation gives."
            )
        balances = system.equations.rows.take(structure.is_local & ~structure.is_isolated)
        open_here = self.free & balances.used_columns() & ~self.is_moved
        loose = open_here & (structure.is_input[system.series] | (system.points == TIMELESS))
        if names := [system.places[column].family for column in np.flatnonzero(loose)]:
            raise ModelError(
                f"No equation gives {listing(names)}. Fix it, or name it among the inputs or the "
                "disturbances."
            )
        for phase in structure.phases:
            for row in phase.rows[0, phase.unknowns < 0] if self._is_crowded(phase) else ():
                raise ModelError(
                    f"{system.equations.names[row]} determines an input or a disturbance, which "
                    "then cannot be set. Name only variables that no equation gives."
                )

    def _check_timeless_equations(self) -> None:
        """A moving horizon would meet the same stretch of such data in every cycle."""
        system, structure = self.system, self.structure
        if Simulator(structure).obstacle or len(structure.phases) != 1:
            return
        is_given = structure.open_columns | structure.declared_inputs[system.series]
        channels = build_dae(structure, structure.phases[0]).channels(
            np.where(is_given, 1.0, system.values)
        )
        if np.ptp(channels, axis=1).any():
            raise ModelError(
                "The model's equations or data change along its time set, which cannot move with "
                "the horizon. Make what changes a mutable Param, name it in disturbances and give "
                "its forecast; or use shrinking=True."
            )

    def _is_crowded(self, phase: Any) -> bool:
        """Whether an equation that determines nothing holds a declared input."""
        surplus = phase.incidence[np.flatnonzero(phase.unknowns < 0)]
        declared = self.structure.declared_inputs
        rates = self.structure.rate_of[declared]
        return bool(declared[surplus.indices].any() or np.isin(surplus.indices, rates).any())

    def _sizes(self, relations: Relations) -> Floats:
        return row_scales(relations.rows, relations.families, self.scale * self.free, self.typical)

    def _holds(self) -> tuple[Rows, Indices]:
        """Ties each input's values within a sample to the one at its end."""
        system = self.system
        inner = np.setdiff1d(np.arange(len(self.times)), self.sample_ends)
        held = system.grid[self.inputs][:, inner].ravel()
        ends = self.moves[:, np.searchsorted(self.sample_ends, inner)].ravel()
        factors = 1 / self.scale[held]
        ties = selector(held, system.width, factors) - selector(ends, system.width, factors)
        return Rows.affine(ties), held

    def _targets(self, sign: int) -> Relations:
        system, structure = self.system, self.structure
        equations = np.flatnonzero(structure.is_target_row)
        plain = system.equations.take(equations)
        columns = np.flatnonzero(structure.is_target_column)
        signed = replace(
            plain, rows=system.equations.rows.take(equations, sign), signs=plain.signs * sign
        )
        return Relations.stack([signed, system.pins(columns, sign, system.values[columns])])

    def unknown_after(self, now: int) -> Flags:
        """The free columns that are still to be decided at mesh point `now`."""
        points = self.system.points
        return self.free & ((points > now) | (points == TIMELESS))
