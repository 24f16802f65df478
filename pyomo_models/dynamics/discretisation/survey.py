"""Finds the steps, pulses and windows in a model's rules, so that a mesh can follow them.

A rule is plain Python and shows its data only at the mesh points. No simulation can notice what
lies between those, so the rules are first read on a much finer grid.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_models.dynamics.discretisation.checkpoint import borrowed
from pyomo_models.dynamics.discretisation.discretize import discretize_sets
from pyomo_models.dynamics.discretisation.expansion import variable_lines
from pyomo_models.dynamics.discretisation.schemes import element_ends
from pyomo_models.dynamics.system import TIMELESS, Relations, System
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import ModelError

_FEWEST_SAMPLES, _MOST_SAMPLES = 4, 20  # per element
_ENOUGH_FOR_A_CURVE = 6
_MOST_VARIABLES = 20_000  # on the finer grid
_MOST_ELEMENTS = 500
_TOLERANCE = 0.005  # of the range that a rule's data cover
_ANY_VALUE = 0.7


def mesh_for_data(model: Any, axes: Sequence[Any], nfe: int, time: Any) -> int | list[float]:
    """`nfe` if so many equal elements follow the data, and else the ends of elements that do."""
    declared = set(axes[0])
    ends = np.array(element_ends(declared, np.zeros(0), nfe))
    lines = max(len(variable_lines(model, axes[0])), 1)
    samples = min(_MOST_VARIABLES // (lines * (len(ends) - 1)), _MOST_SAMPLES)
    if samples < _FEWEST_SAMPLES:
        return nfe
    grid = ends[:-1, None] + np.diff(ends)[:, None] * np.arange(samples) / samples
    try:
        with borrowed(model):
            discretize_sets(model, axes, grid.ravel().tolist(), "backward")
            system = System(model, time, discrete_too=True)
    except ModelError:  # the real mesh will meet the same fault, and report it
        return nfe
    times = system.times
    if len(times) != grid.size + 1:
        return nfe
    # What holds at a declared point alone, such as a start or a target, is on the mesh already.
    usable = ~np.isin(times, list(declared))
    signals = _signals(system, np.flatnonzero(usable))
    cuts = list(range(0, len(times), samples))
    while signals.size:
        middles = []
        for left, right in pairwise(cuts):
            points = left + np.flatnonzero(usable[left : right + 1])
            # A parabola is what three nodes can tell, but it would fit any few samples.
            degree = 2 if right - left >= min(samples, _ENOUGH_FOR_A_CURVE) else 0
            if (
                right - left > 1
                and _misfit(signals[:, points].T, times[points], degree) > _TOLERANCE
            ):
                middles.append((left + right) // 2)
        if not middles or len(cuts) + len(middles) > _MOST_ELEMENTS:
            break
        cuts = sorted(cuts + middles)
    return nfe if len(cuts) == len(ends) else times[cuts].tolist()


def _signals(system: System, usable: Indices) -> Floats:
    """Each rule's value and number of rows while the variables stand still, over its range."""
    first = system.values[system.first_columns][system.series]
    still = np.where(np.isfinite(first) & (first != 0), first, _ANY_VALUE)
    point = np.where(system.free, still, system.values)
    relations = Relations.stack([system.equations, system.inequalities])
    start, end = system.span(relations.rows)
    rows = np.flatnonzero((start == end) & (relations.points != TIMELESS))
    rules = (2 * relations.families + (relations.signs > 0))[rows]
    values = np.nan_to_num(relations.rows.values(point)[rows], posinf=0.0, neginf=0.0)
    table = np.zeros((2, rules.max(initial=0) + 1, len(system.times)))
    np.add.at(table[0], (rules, relations.points[rows]), values)
    np.add.at(table[1], (rules, relations.points[rows]), 1.0)
    table = table.reshape(-1, len(system.times))
    ranges = np.ptp(table[:, usable], axis=1)
    varies = ranges > 1e-9 * np.abs(table[:, usable]).max(axis=1)
    return table[varies] / ranges[varies, None]


def _misfit(values: Floats, times: Floats, degree: int) -> float:
    if len(times) < 2:
        return 0.0
    basis = np.vander((times - times[0]) / np.ptp(times), degree + 1)
    return float(np.abs(values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]).max())
