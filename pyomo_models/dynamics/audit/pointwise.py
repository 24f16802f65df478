"""Finds values and bounds that were set at every old point and are missing at the new ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_models.dynamics.findings import Finding, finding
from pyomo_models.dynamics.structure import Structure
from pyomo_models.support.arrays import Indices


@dataclass(frozen=True)
class Lapse:
    """`what` is 'value', 'lower' or 'upper'; `old` and `new` are columns of one series."""

    what: str
    name: str
    old: Indices
    new: Indices
    may_be_meant: bool = False  # a bounded input, fixed at its two ends alone

    def finding(self) -> Finding:
        if self.may_be_meant:
            return finding(
                "freed_input",
                [self.name],
                f"{self.name} is fixed at its two ends, and is judged as free between them.",
                "If it should be fixed throughout, fix it after discretising.",
            )
        done, left = ("fixed", "free")
        if self.what != "value":
            done, left = f"given its {self.what} bound", "without it"
        return finding(
            "freed_input",
            [self.name],
            f"{self.name} was {done} at the {len(self.old)} points declared, and is {left} at "
            f"the {len(self.new)} points that discretising added.",
            "Do that after discretising, or discretise with pyomo_models.discretize. "
            "If only those points were meant, write constraints for them.",
            fatal=True,
        )


def lapses(structure: Structure, old_points: set[float]) -> Iterator[Lapse]:
    system = structure.system
    is_old = np.isin(system.times, list(old_points))
    if is_old.all():
        return
    for series, columns in enumerate(system.grid):
        old, new = columns[is_old], columns[~is_old]
        if (columns < 0).any() or not system.used[columns].any():
            continue
        name = system.places[old[0]].family
        if not system.free[old].any() and system.free[new].all():
            if _was_meant_as_data(structure, series, old):
                is_bounded = np.isfinite(system.lower[new[0]] - system.upper[new[0]])
                is_input = bool(structure.is_input[series])
                yield Lapse("value", name, old, new, len(old) == 2 and is_bounded and is_input)
            continue
        for what, bounds in (("lower", -system.lower), ("upper", system.upper)):
            if bounds[old].max() >= bounds[new].min() or np.any(bounds[new] != bounds[new[0]]):
                continue
            differ_at_ends = len(old) == 2 and np.ptp(bounds[old]) > 0
            if differ_at_ends and not structure.is_input[series]:
                continue  # a starting range and a final range
            if bound_was_edited(system.symbols[old[-1]], what):
                yield Lapse(what, name, old, new)


def bound_was_edited(variable: Any, side: str) -> bool:
    """Whether a bound differs from what the variable's declaration gives."""
    rule = variable.parent_component()._rule_bounds
    declared = (None, None) if rule is None else rule(variable.parent_block(), variable.index())
    actual = variable._lb if side == "lower" else variable._ub
    now, then = (
        None if each is None else value(each) for each in (actual, declared[side == "upper"])
    )
    return now != then


def _was_meant_as_data(structure: Structure, series: int, old: Indices) -> bool:
    """A start and a target look the same as a value fixed at both ends of the horizon."""
    system = structure.system
    if series in structure.rate_of or structure.is_state[series]:
        if np.ptp(system.values[old]) > 0:
            return False
        return len(old) > 2 or not _can_be_steered(structure, old)
    return bool(structure.follows_input[series])


def _can_be_steered(structure: Structure, old: Indices) -> bool:
    system = structure.system
    starts = system.grid[structure.is_state, 0]
    timeless = system.free & system.used & (system.points < 0)
    inputs = system.grid[structure.is_input]
    also_fixed = ~system.free[inputs[:, system.points[old]]].any(axis=1)
    return bool(not also_fixed.all() or timeless.any() or not structure.is_given[starts].all())
