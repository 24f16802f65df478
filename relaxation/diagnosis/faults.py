"""Faults of the model itself: surplus equations, and expressions that cannot be evaluated."""

from collections.abc import Sequence
from itertools import chain, islice

import numpy as np
from scipy import sparse

from pyomo_models.dynamics.findings import Finding, finding
from pyomo_models.dynamics.matching import surplus_rows
from pyomo_models.dynamics.system import TIMELESS, System
from pyomo_models.solver.domains import undefined_operation
from pyomo_models.solver.problem import Instance, Program, Status
from pyomo_models.solver.rows import Rows
from pyomo_models.solver.shapes import has_kink
from pyomo_models.solver.smoothing import kinked_terms
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.errors import listing
from relaxation.elastic.arrays import inside_walls
from relaxation.oracles.answers import Trial
from relaxation.oracles.engines import Tactic
from relaxation.oracles.solving import NEGLIGIBLE, Solver
from relaxation.oracles.starts import Starts

_STARTS = 3


def evaluation_errors(system: System, point: Floats, among: Flags | None = None) -> list[Finding]:
    """One finding for each family of rows that is undefined at the point.

    With `among`, only terms that hold none of those columns count: no solver can mend them.
    """
    found: dict[str, Finding] = {}
    objective = [] if system.objective_component is None else [system.objective_component]
    for rows, owners in (
        (system.equations.rows, system.equations.owners),
        (system.inequalities.rows, system.inequalities.owners),
        (system.objective, objective),
    ):
        for terms in (rows if among is None else rows.part_without(among)).groups:
            for term in np.flatnonzero(~np.isfinite(terms.values(point)))[:1]:
                owner, columns = owners[terms.rows[term]], terms.columns[term]
                family = system.locate(owner).family
                values = listing((f"{system.symbols[j].name} = {point[j]:.6g}" for j in columns), 4)
                operation = undefined_operation(terms.select(np.array([term])), point)
                found.setdefault(
                    family,
                    finding(
                        "evaluation_error",
                        [family, *(system.places[j].family for j in columns)],
                        f"{owner.name} cannot be evaluated "
                        + ("at the starting values" if among is None else "with the given data")
                        + f": {operation} is undefined"
                        + (f" ({values})." if values else "."),
                        "Initialise or bound the variable where the function is defined."
                        if among is None
                        else "Correct the data, or skip the equation at that time.",
                        fatal=among is not None,
                    ),
                )
    return list(found.values())


def check_surplus(solver: Solver, starts: Starts) -> list[Finding]:
    """Find equations that outnumber their unknowns. Those that merely repeat do no harm here."""
    system, structure = solver.system, solver.structure
    rows, physics = system.equations.rows, solver.limits.physics
    unknowns = rows.count(structure.open_columns)[physics]
    constant = physics[unknowns == 0]
    wrong = constant[solver.imbalance(solver.limits.data_point, constant) > NEGLIGIBLE]
    if wrong.size:
        return [_over_specified(solver, wrong, contradict=True)]
    live = physics[unknowns > 0]
    crowded, spare = surplus_rows(rows.pattern[live][:, structure.open_columns])
    if not spare.size:
        return []
    contradiction = find_contradiction(solver, live[crowded], starts)
    if contradiction is not None:
        return [contradiction]
    solver.engines.hints["dependency_detector"] = "mumps"  # IPOPT then leaves the repeats out
    return [_over_specified(solver, _nearest(solver, live[crowded], live[spare]), contradict=False)]


def _nearest(solver: Solver, crowded: Indices, spare: Indices) -> Indices:
    """A repeated equation crowds every row that feeds it; name those at its own times."""
    points = solver.system.equations.points
    return crowded[np.isin(points[crowded], points[spare])]


def find_contradiction(solver: Solver, equations: Indices, starts: Starts) -> Finding | None:
    """A finding if the least total imbalance, with all limits dropped, is not zero."""
    system, limits, scales = solver.system, solver.limits, solver.scales
    count, width = len(equations), system.width
    identity = sparse.eye_array(count)
    balances = system.equations.rows.take(equations, 1 / scales.equations[equations])
    elastic = balances.plus(sparse.hstack([sparse.csr_array((count, width)), identity, -identity]))
    cost = Rows.affine(np.concatenate([np.zeros(width), np.ones(2 * count)])[None, :])
    free = solver.structure.open_columns & balances.used_columns()
    program = Program(
        cost, elastic, _padded(free, count, True), _padded(scales.columns, count, 1.0)
    )
    lower, upper = inside_walls(limits, scales)
    bounds = _padded(lower, count, 0.0), _padded(upper, count, np.inf)
    best = None
    for start in islice(
        chain([starts.guess()], starts.others()), 1 if solver.is_linear else _STARTS
    ):
        point = np.where(solver.structure.open_columns, start, limits.data_point)
        instance = Instance(_padded(point, count, 0.0), *bounds, np.zeros(count), np.zeros(count))
        solution = solver.engines.run(program, instance, Tactic(warm=False))
        if solution.status is Status.SOLVED:
            left = solver.imbalance(solution.point[:width], equations)
            if left.max(initial=0.0) < NEGLIGIBLE:
                return None
            if best is None or left.sum() < best[0]:
                best = left.sum(), solution
    if best is None:
        return None
    solution = best[1]
    walled = np.flatnonzero(np.abs(solution.bound_multipliers[:width] * scales.columns) > 1e-3)
    involved = equations[np.abs(solution.row_multipliers) > 1e-3]
    if walled.size:
        return _leaves_domain(system, walled)
    return _over_specified(solver, involved, contradict=True)


def _padded(array: Floats | Flags, count: int, filler: float) -> np.ndarray:
    return np.concatenate([array, np.full(2 * count, filler, dtype=array.dtype)])


def _leaves_domain(system: System, columns: Indices) -> Finding:
    names = [system.places[column].family for column in columns]
    times = system.times[system.points[columns][system.points[columns] != TIMELESS]]
    return finding(
        "evaluation_error",
        names,
        f"Even with every limit dropped, the equations drive {listing(names)} out of the range "
        f"in which the model is defined (a log, root, divisor or domain){system.axis.when(times)}.",
        "Check the data, or give the model a law for that range, such as an outflow that stops.",
        times,
        fatal=True,
    )


def _over_specified(solver: Solver, rows: Indices, contradict: bool) -> Finding:
    system, structure = solver.system, solver.structure
    equations = system.equations
    written = rows[~structure.is_discretisation[rows]]
    named = written if written.size else rows
    held = equations.rows.take(rows).used_columns() & ~structure.open_columns
    # A fixed initial value is named as such; one fixed throughout by its family.
    throughout = system.series_with(held & (system.points > 0))[system.series]
    fixed = [
        system.places[column].family if throughout[column] else system.symbols[column].name
        for column in np.flatnonzero(held)
        if system.symbols[column].is_variable_type()
    ]
    names = [equations.names[row] for row in named]
    times = system.times[equations.points[named][equations.points[named] != TIMELESS]]
    subject = listing(names) + (f" and the fixed values of {listing(fixed)}" if fixed else "")
    if contradict:
        is_curved = equations.rows.take(rows).curved(structure.open_columns).any()
        local = " No start found a solution of these nonlinear equations." if is_curved else ""
        message = f"{subject} cannot hold{system.axis.when(times)}, whatever the limits are.{local}"
    else:
        when = system.axis.when(times)
        message = f"{subject} repeat each other{when}. They agree, but a solver may fail on them."
    remedy = (
        "Free one of the fixed values or remove an equation."
        if fixed
        else "Correct or remove an equation."
    )
    return finding("over_specified", [*names, *fixed], message, remedy, times, fatal=contradict)


def explain_failure(solver: Solver, starts: Starts, failures: Sequence[Trial]) -> list[Finding]:
    """Why not even a least violation was found."""
    system = solver.system
    if (contradiction := find_contradiction(solver, solver.limits.physics, starts)) is not None:
        return [contradiction]
    if system.is_discrete and failures and failures[-1].status is Status.INFEASIBLE:
        names = [system.places[j].family for j in np.flatnonzero(system.integer)]
        message = f"No choice of {listing(names)} satisfies the equations, whatever the limits."
        return [finding("over_specified", names, message, "Check the data.", fatal=True)]
    found = [each for trial in failures[:1] for each in evaluation_errors(system, trial.point)]
    limited = any(each.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT) for each in failures)
    remedy = "Raise the solver's iteration or time limit, or give" if limited else "Give"
    remedy += " better starting values."
    names, times = _kinks(system, failures[0].point) if failures else ([], np.zeros(0))
    if names:
        remedy = f"Smooth the kink in {listing(names)}{system.axis.when(times)}. {remedy}"
    reasons = listing(trial.message for trial in failures)
    message = f"None of {len(failures)} attempts to find the least violation converged ({reasons})."
    return [*found, finding("solver_limit", names, message, remedy)]


def _kinks(system: System, point: Floats) -> tuple[list[str], Floats]:
    """The rows with a jump, or with a root or an absolute value that is near zero, and when."""
    names, points = [], []
    for relations in (system.equations, system.inequalities):
        for terms in relations.rows.groups:
            sizes = np.abs(np.nan_to_num(terms.values(point)))
            is_root = any(terms is each for each in kinked_terms(relations.rows))
            near = (
                sizes <= 1e-3 * sizes.max()
                if is_root
                else np.full(len(sizes), has_kink(terms.shape))
            )
            names += [relations.names[row] for row in terms.rows[near]]
            points += [each for each in relations.points[terms.rows[near]] if each != TIMELESS]
    return names, system.times[np.array(points, dtype=int)]


def unbounded(solver: Solver, diverged: Trial) -> Finding:
    system = solver.system
    reach = np.nan_to_num(np.abs(diverged.point / solver.scales.columns))
    far = (column for column in np.argsort(-reach) if reach[column] >= 1e-3 * reach.max())
    names = list(dict.fromkeys(system.places[column].family for column in far))
    objective = system.objective_component.name  # type: ignore[union-attr]
    return finding(
        "unbounded",
        [objective, *names[:6]],
        f"The objective {objective} improves without end as {listing(names)} grows.",
        "Add the limit that stops it in reality, or check the objective's sense.",
    )


def time_is_up(stage: str) -> Finding:
    return finding(
        "solver_limit", [], f"The time limit was reached {stage}.", "Allow more with --time-limit."
    )
