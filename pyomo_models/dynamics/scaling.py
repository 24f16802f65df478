"""Typical magnitudes of a system's variables and rows, so that no answer depends on units."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import Relations, System, grouped
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.matrices import largest_products, rows_of

# How much each kind of evidence counts. The fit is robust, so the heavier side wins outright.
_DATA, _LIMIT, _EQUATION, _GUESS, _NOTHING = 3.0, 1.0, 0.7, 0.3, 1e-6
_TOKEN, _DOUBT = 1e4, 1e-3  # what is so many times too small counts that much less
_ROUNDS = 12
_HOPS = 4
_NEGLIGIBLE = 1e-7
_TRACE, _AT_REST = 1e-2, 1e-5


def estimate_scales(structure: Structure) -> Floats:
    """A magnitude for each column, one per family, from data, limits, guesses and equations.

    Terms of one equation are taken to be of like size. That carries a magnitude to variables
    that have none of their own, in whatever units they are.
    """
    system = structure.system
    fit = _LogFit(system.families.max(initial=-1) + 1)
    given = np.abs(np.nan_to_num(system.values))
    is_start = ~system.free & (np.bincount(system.families, system.free) > 0)[system.families]
    fit.observe_largest(system.families, given * (~system.free & ~is_start), _DATA)
    fit.observe_largest(system.families, given * is_start, _DATA, at_least=True)
    fit.observe_largest(system.families, given * system.free, _GUESS, at_least=True)
    if system.mesh is not None:
        states = np.flatnonzero(structure.rate_of >= 0)
        families = system.families[system.first_columns]
        for pair in set(zip(families[states], families[structure.rate_of[states]], strict=True)):
            fit.relate(*pair, float(np.ptp(system.times)), _EQUATION)
    _observe_limits(fit, structure)
    physics = system.equations.take(
        np.flatnonzero(~structure.is_discretisation | structure.is_local)
    )
    base = len(fit.evidence), fit.count
    scale = fit.solve()[system.families]
    for _ in range(2 if physics.rows.groups else 1):
        del fit.evidence[base[0] :]
        fit.count = base[1]
        _observe_equations(fit, structure, physics, scale)
        scale = fit.solve()[system.families]
    return scale


def scales_at(system: System, estimate: Floats, point: Floats) -> Floats:
    """The magnitudes at one solution, such as an initialised flowsheet, for finding others.

    A trace or a rate that is about zero there may grow, so it gets a share of the size at which
    it would count in an equation. Where all is at rest, so small a scale would let a solver stop
    at once, and the estimate sets a floor.
    """
    rows = system.equations.rows
    slopes, reach = rows.slope_sizes(point), np.zeros(system.width)
    terms = np.maximum(largest_products(slopes, np.abs(point)), np.abs(rows.constant))
    live = slopes.data > 0
    np.maximum.at(reach, slopes.indices[live], terms[rows_of(slopes)[live]] / slopes.data[live])
    sizes = np.maximum(np.abs(point), _TRACE * np.minimum(reach, estimate))
    sizes = _by_family(system, np.maximum, sizes)
    return np.where(sizes > 0, np.maximum(sizes, _AT_REST * estimate), estimate)


def observed_scales(system: System, scale: Floats, point: Floats) -> Floats:
    """The magnitudes in a solution, where they stand out from the solver's noise."""
    largest = _by_family(system, np.maximum, np.where(system.used, np.abs(point), 0.0))
    is_signal = ~system.free | (largest > _NEGLIGIBLE * scale)
    # However small against its estimate, a value counts if it balances others that do.
    rows = system.equations.rows
    terms = abs(rows.jacobian(point)).multiply(np.abs(point)).tocoo()
    for _ in range(_HOPS):
        known = np.abs(rows.constant)
        np.fmax.at(known, terms.row, np.where(is_signal[terms.col], terms.data, 0.0))
        counts = np.zeros(system.width)
        counts[terms.col[(known[terms.row] > 0) & (terms.data > 1e-3 * known[terms.row])]] = 1.0
        is_signal |= _by_family(system, np.maximum, counts) > 0
    return np.where(is_signal & (largest > 0), largest, scale)


def narrow_ranges(structure: Structure, point: Floats) -> tuple[Floats, Floats]:
    """The centre and width of each state that moves little for its size, else zeros.

    A pressure that rises by 20 Pa from 100 bar must be judged by the 20 Pa.
    """
    system = structure.system
    high, low = _by_family(system, np.maximum, point), -_by_family(system, np.maximum, -point)
    centre, width = (high + low) / 2, high - low
    is_smooth = (system.points >= 0) & ~(structure.follows_input | structure.is_input)[
        system.series
    ]
    is_narrow = is_smooth & (width > _NEGLIGIBLE * np.abs(centre)) & (width < 1e-2 * np.abs(centre))
    return centre * is_narrow, np.maximum(width, 1e-4 * np.abs(centre)) * is_narrow


def _by_family(system: System, reduce: np.ufunc, values: Floats) -> Floats:
    """For each column, the reduction over its family."""
    reduced = values[np.unique(system.families, return_index=True)[1]]
    reduce.at(reduced, system.families, values)
    return reduced[system.families]


def typical_point(system: System, scale: Floats, point: Floats | None = None) -> Floats:
    """A point at which slopes are informative: nothing free is zero or wildly out of scale."""
    values = np.nan_to_num(system.values) if point is None else point
    plausible = (np.abs(values) > 1e-3 * scale) & (np.abs(values) < 1e3 * scale)
    guess = np.where(plausible, values, np.where(system.upper <= 0, -scale, scale))
    return np.where(system.free, np.minimum(np.maximum(guess, system.lower), system.upper), values)


def row_scales(rows: Rows, families: Indices, scale: Floats, point: Floats) -> Floats:
    """The size of each row's largest term, where `scale` is zero for columns that do not count."""
    sizes = np.maximum(largest_products(rows.slope_sizes(point), scale), np.abs(rows.constant))
    for members in grouped(families):
        own = sizes[members]
        usual = np.median(own[own > 0]) if own.any() else 1.0
        sizes[members] = np.where(own > 0, np.maximum(own, 1e-2 * usual), usual)
    return sizes


def _observe_limits(fit: "_LogFit", structure: Structure) -> None:
    system = structure.system
    limits = system.inequalities
    simple = (limits.rows.count(structure.open_columns) == 1) & ~limits.rows.curved(
        structure.open_columns
    )
    rows = limits.rows.take(simple)
    slopes = rows.linear.multiply(structure.open_columns).tocsr()
    slopes.eliminate_zeros()
    entries = slopes.tocoo()
    offsets = rows.values(np.where(structure.open_columns, 0.0, np.nan_to_num(system.values)))
    edges = np.abs(offsets[entries.row] / entries.data)
    # Of several ceilings on a magnitude only the lowest says anything; the rest mean "no limit".
    families, is_ceiling = system.families[entries.col], offsets[entries.row] < 0
    lowest = np.full(fit.count, np.inf)
    for alike in grouped(2 * limits.families[simple][entries.row] + (entries.data > 0)):
        ceilings = alike[is_ceiling[alike]]
        np.minimum.at(lowest, families[ceilings], edges[ceilings].max(initial=0.0))
        floors = alike[~is_ceiling[alike]]
        fit.observe_largest(families[floors], edges[floors], _LIMIT, at_least=True)
    fit.observe_largest(np.arange(fit.count), lowest, _LIMIT)


def _observe_equations(
    fit: "_LogFit", structure: Structure, physics: Relations, scale: Floats
) -> None:
    system = structure.system
    point = typical_point(system, scale)
    slopes = abs(physics.rows.jacobian(point)).multiply(system.free).tocsr()
    offsets = np.abs(physics.rows.part_without(system.free).values(point))
    for members in grouped(physics.families):
        entries = slopes[members[:: max(1, len(members) // 8)]].tocoo()
        usable = np.isfinite(entries.data) & (entries.data > 0)
        families, sizes = system.families[entries.col[usable]], entries.data[usable]
        equation = fit.new_unknown()
        for alike in grouped(families):
            fit.relate(equation, families[alike[0]], np.median(sizes[alike]), _EQUATION)
        fit.observe_largest(
            np.full(len(members), equation), offsets[members], _DATA / 2, at_least=True
        )


class _LogFit:
    """Least absolute deviations in the logarithms of some magnitudes."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.evidence: list[tuple[int, int, float, float, bool]] = []

    def new_unknown(self) -> int:
        self.count += 1
        return self.count - 1

    def relate(
        self, one: int, other: int, ratio: float, weight: float, at_least: bool = False
    ) -> None:
        """`one` is about `ratio` times `other`, or just `ratio` if `other` is -1."""
        self.evidence.append((one, other, np.log(ratio), weight, at_least))

    def observe_largest(
        self, unknowns: Indices, sizes: Floats, weight: float, at_least: bool = False
    ) -> None:
        """With `at_least`, a size far below the other evidence is a stand-in for zero."""
        usable = np.isfinite(sizes) & (sizes > 0)
        unknowns, sizes = unknowns[usable], sizes[usable]
        for alike in grouped(unknowns):
            self.relate(unknowns[alike[0]], -1, sizes[alike].max(), weight, at_least)

    def solve(self) -> Floats:
        if not self.evidence:
            return np.ones(self.count)
        one, other, logs, weights, at_least = map(np.array, zip(*self.evidence, strict=True))
        lines = np.arange(len(logs))
        where = np.concatenate([lines, lines[other >= 0]]), np.concatenate([one, other[other >= 0]])
        signs = np.concatenate([np.ones(len(logs)), -np.ones((other >= 0).sum())])
        matrix = sparse.csr_array((signs, where), shape=(len(logs), self.count))
        trust = np.where(at_least, _DOUBT * weights, weights)
        # Each piece of evidence adds its weight to up to four entries of the normal equations.
        tied, every = other >= 0, np.arange(self.count)
        rows = np.concatenate([every, one, other[tied], one[tied], other[tied]])
        columns = np.concatenate([every, one, other[tied], other[tied], one[tied]])
        floor, across = np.full(self.count, _NOTHING), matrix.T
        for _ in range(_ROUNDS):
            entries = np.concatenate([floor, trust, trust[tied], -trust[tied], -trust[tied]])
            normal = sparse.csc_matrix((entries, (rows, columns)))
            fitted = np.atleast_1d(spsolve(normal, across @ (trust * logs)))
            misses = matrix @ fitted - logs
            trust = weights / np.maximum(np.abs(misses), 1.0)
            trust[at_least & (misses > np.log(_TOKEN))] *= _DOUBT
        return np.exp(fitted)
