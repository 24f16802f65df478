"""The magnitudes in which solvers see a problem. They steer the search, and never the verdict."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_models.dynamics.scaling import (
    estimate_scales,
    narrow_ranges,
    observed_scales,
    row_scales,
    scales_at,
    typical_point,
)
from pyomo_models.support.arrays import Floats
from relaxation.limits.catalogue import Limits

_RESCALE_BEYOND = 100.0


@dataclass(frozen=True)
class Scales:
    columns: Floats  # magnitudes
    centres: Floats  # the solver works on `(column - centre) / step`
    steps: Floats
    typical: Floats  # a point at which slopes are informative
    equations: Floats
    rules: Floats
    limits: Floats
    objective: float
    are_measured: bool = False  # at a point that obeys the equations

    @classmethod
    def estimated(cls, limits: Limits) -> "Scales":
        return cls._around(limits, estimate_scales(limits.structure), None)

    def measured(self, limits: Limits, point: Floats) -> "Scales":
        """With the magnitudes of a start that obeys the equations."""
        scale = scales_at(limits.system, self.columns, point)
        return replace(self._around(limits, scale, None), are_measured=True)

    def corrected(self, limits: Limits, point: Floats, at_least: bool = False) -> "Scales | None":
        """With a solution's magnitudes, if the estimate was far out."""
        seen = observed_scales(limits.system, self.columns, point)
        if at_least or self.are_measured:  # a trace may grow
            seen = np.maximum(seen, self.columns)
        is_far_out = np.abs(np.log(seen / self.columns)) > math.log(_RESCALE_BEYOND)
        is_narrow = (narrow_ranges(limits.structure, point)[1] > 0) & (self.centres == 0)
        is_narrow &= not at_least
        if self.are_measured:  # a flowsheet has many, and stretching them all hurts the pivots
            is_narrow &= limits.limited_by_user
        if not np.any((is_far_out | is_narrow) & ~_is_counted(limits)):
            return None
        columns = np.where(is_far_out, seen, self.columns)
        scales = self._around(limits, columns, None if at_least else point)
        return replace(scales, are_measured=self.are_measured)

    @classmethod
    def _around(cls, limits: Limits, scale: Floats, point: Floats | None) -> "Scales":
        system, structure, is_counted = limits.system, limits.structure, _is_counted(limits)
        scale = np.where(is_counted, 1.0, scale)
        narrow = np.zeros((2, system.width)) if point is None else narrow_ranges(structure, point)
        centres, widths = (each * ~is_counted for each in narrow)
        steps = np.where(widths > 0, widths, scale)
        typical = typical_point(system, scale, point)
        variables = np.array([symbol.is_variable_type() for symbol in system.symbols], dtype=bool)
        (slope,) = abs(system.objective.jacobian(typical)) @ (steps * structure.open_columns)
        equations, rules = (
            row_scales(each.rows, each.families, steps * variables, typical)
            for each in (system.equations, system.rules)
        )
        sizes = limits.magnitudes(scale, point, widths)
        objective = float(slope) if 0 < slope < np.inf else 1.0
        return cls(scale, centres, steps, typical, equations, rules, sizes, objective)


def _is_counted(limits: Limits) -> np.ndarray:
    """Integers and the members of ordered sets, which no solver may see moved or stretched."""
    result = limits.system.integer.copy()
    for _, members in limits.system.ordered_sets:
        result[members] = True
    return result
