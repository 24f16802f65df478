"""Evaluates a plan in the user's own units. It knows nothing of estimated scales or of solvers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.matrices import largest_products
from relaxation.limits.catalogue import Limits
from relaxation.limits.limit import Limit

TOLERANCE = 1e-6  # of a row's own terms
# Where a row's terms vanish, only rounding is left, and that has the size of its family's terms.
_EQUATION_FLOOR, _LIMIT_FLOOR = 1e-4, 1e-2
_NOTHING = 1e-9
_LEAST_SPREAD = 0.1  # of a limited quantity's size, for one that hardly moves


@dataclass(frozen=True)
class Plan:
    """`members` is the excess of each member of the limits, and `sizes` what it is judged by."""

    point: Floats
    imbalance: float  # the worst relative error of the physics, integrality included
    members: Floats
    sizes: Floats
    excess: Floats  # for each limit, in its own units
    beyond: Floats  # the same, less the tolerance

    @property
    def obeys_physics(self) -> bool:
        return self.imbalance <= TOLERANCE

    def broken(
        self, limits: Iterable[Limit], shifts: Mapping[Limit, float] | None = None
    ) -> list[Limit]:
        return [each for each in limits if self.beyond[each.number] > (shifts or {}).get(each, 0.0)]

    def residual(self, limits: Iterable[Limit], shifts: Mapping[Limit, float]) -> float:
        """The worst relative error, with the limits moved by `shifts`."""
        errors = (
            ((self.members[each.rows] - shifts.get(each, 0.0)) / self.sizes[each.rows]).max()
            for each in limits
        )
        return float(max([self.imbalance, *errors]))


def judge(
    limits: Limits, point: Floats, balances: Rows, families: Indices, choices_too: bool = True
) -> Plan:
    """`balances` are the equations that must hold. They may use columns after the system's."""
    system, own = limits.system, point[: limits.system.width]
    with np.errstate(all="ignore"):
        errors = [np.abs(relative_values(balances, families, point))]
        errors += _choice_errors(limits, own) if choices_too else ()
        imbalance = max(float(np.nan_to_num(each, nan=np.inf).max(initial=0.0)) for each in errors)
        members, rows = limits.excess(own), limits.relations.rows
        slopes = rows.slope_sizes(own)
        terms = _largest_terms(rows, slopes, own)
        highest = family_maxima(own, system.families)
        lowest = -family_maxima(-own, system.families)
        spread = np.clip(slopes @ (highest - lowest), _LEAST_SPREAD * terms, terms)
        peaks = largest_products(slopes, np.maximum(highest, -lowest))
        # A limit of zero has no size of its own, and takes that of its quantity at other times.
        is_zero = (limits.bounds == 0) | np.array([each.is_guard for each in limits], bool)[
            limits.limit_of
        ]
        spread = np.where(is_zero, limits.largest(terms)[limits.limit_of], spread)
        sizes = np.fmax(np.fmax(spread, _LIMIT_FLOOR * peaks), _NOTHING)
        beyond = limits.largest(members - TOLERANCE * sizes)
    return Plan(own, imbalance, members, sizes, limits.largest(members), beyond)


def relative_values(rows: Rows, families: Indices, point: Floats) -> Floats:
    return rows.values(point) / term_sizes(rows, families, point)


def term_sizes(rows: Rows, families: Indices, point: Floats) -> Floats:
    sizes = np.maximum(_largest_terms(rows, rows.slope_sizes(point), point), np.abs(rows.constant))
    return np.maximum(np.maximum(sizes, _EQUATION_FLOOR * family_maxima(sizes, families)), _NOTHING)


def _choice_errors(limits: Limits, point: Floats) -> Iterable[Floats]:
    system = limits.system
    yield np.abs(point - np.round(point))[system.integer]
    lower, upper = limits.walls
    yield (np.maximum(lower - point, point - upper) / np.maximum(np.abs(point), 1.0))[system.free]
    if len(system.rules):
        switches = system.switches_of(system.rules)
        errors = relative_values(system.rules.rows, system.rules.families, point)
        yield errors[(switches < 0) | (point[switches] > 0.5)]
    for level, members in system.ordered_sets:
        sizes = np.abs(point[members])
        allowed = np.convolve(sizes, np.ones(level), "valid").max()
        yield np.array([(sizes.sum() - allowed) / max(sizes.max(), _NOTHING)])


def _largest_terms(rows: Rows, slopes: sparse.csr_array, point: Floats) -> Floats:
    """A product of sums hides its terms, but each variable's slope times its value shows them."""
    sizes = largest_products(slopes, np.abs(point))
    for terms in rows.groups:
        np.fmax.at(sizes, terms.rows, np.abs(terms.values(point)))
    return sizes


def family_maxima(values: Floats, families: Indices) -> Floats:
    """For each entry, the largest in its family."""
    largest = np.full(families.max(initial=0) + 1, -np.inf)
    np.fmax.at(largest, families, values)
    return largest[families]
