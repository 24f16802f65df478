"""Tells the equalities that state a wish from those that state physics."""

from typing import Any

import numpy as np

from pyomo_models.dynamics.axes.places import as_references, names_for, select
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import TIMELESS, System, grouped
from pyomo_models.support.arrays import Flags
from pyomo_models.support.errors import unknown_name
from relaxation.limits.flowsheets import is_in_package


def likely_wishes(structure: Structure) -> Flags:
    """Equalities that close a cycle, or that make two like inputs move together."""
    system, rows = structure.system, structure.system.equations.rows
    is_variable = np.array([each.is_variable_type() for each in system.symbols], dtype=bool)
    is_pair = (rows.count(is_variable) == 2) & ~rows.curved(is_variable)
    pairs = np.flatnonzero(is_pair & ~structure.is_discretisation & ~structure.is_hold)
    result = np.zeros(len(rows), dtype=bool)
    if system.axis.kind != "time" or len(system.times) < 3 or not pairs.size:
        return result
    columns = rows.pattern[pairs].multiply(is_variable).tocsr()
    columns.eliminate_zeros()
    one, other = columns.indices.reshape(-1, 2).T
    # A start or an end that another equation alone ties to the other is no step of a recurrence.
    is_alike = system.series[one] == system.series[other]
    spans_all = np.abs(system.points[one] - system.points[other]) == len(system.times) - 1
    is_lone = np.bincount(system.equations.families)[system.equations.families[pairs]]
    slopes = rows.jacobian(np.nan_to_num(system.values))
    is_even = np.isclose(slopes[pairs, one], -slopes[pairs, other])
    result[pairs] = is_alike & spans_all & is_even & (2 * is_lone < len(system.times) + 2)
    at_once = (system.points[one] == system.points[other]) & (system.points[one] != TIMELESS)
    ties = at_once & ~is_alike & (rows.constant[pairs] == 0) & system.free[one] & system.free[other]
    for alike in grouped(system.equations.families[pairs[ties]]):
        family = pairs[ties][alike]
        middle = alike[len(alike) // 2]
        ends = one[ties][middle], other[ties][middle]
        result[family] = len(family) > 2 and _are_like_inputs(structure, family, ends, slopes)
    return result


def _are_like_inputs(structure: Structure, tie: Any, columns: tuple[int, int], slopes: Any) -> bool:
    """Both are bounded, and feed balances alone and in one direction. A pipe's two ends do not."""
    system, rows = structure.system, structure.system.equations.rows
    series = system.series[list(columns)]
    if is_in_package(system.symbols[columns[0]]) or not structure.bounded_sides[series].all():
        return False
    is_rate = np.isin(system.series, structure.rate_of)
    directions = set()
    for column in columns:
        others = np.setdiff1d(rows.pattern[:, [column]].tocoo().row, tie)
        if not others.size or is_rate[column] or structure.rate_of[system.series[column]] >= 0:
            return False
        for row in others[~structure.is_hold[others]].tolist():
            held = rows.columns_of(row)
            recurs = np.bincount(system.series[held])[system.series[held]] > 1
            moved = held[(is_rate[held] | recurs) & (system.points[held] != TIMELESS)]
            if not moved.size or column in moved:
                return False
            latest = moved[np.argmax(system.points[moved])]
            directions.add(np.sign(slopes[row, column] * slopes[row, latest]))
    return len(directions) == 1


def named_equations(system: System, references: Any, must_exist: bool) -> Flags:
    """The rows of the equalities that the user named."""
    equations, marked = system.equations, np.zeros(len(system.equations), dtype=bool)
    for reference in as_references(references):
        for wanted in names_for(reference, system.locate):
            known = {*equations.names}
            if not (names := select(wanted, known)) and must_exist:
                raise unknown_name("equality", wanted, sorted(known))
            # A block's name stands for its limits, and not for all its equations too.
            exact = {each for each in names if _is_itself(wanted, each)}
            marked |= np.isin(equations.names, list(names if must_exist else exact))
    return marked


def _is_itself(wanted: str, name: str) -> bool:
    return wanted.split("[")[0].split(".")[-1] == name.rsplit("[", 1)[0].split(".")[-1]
