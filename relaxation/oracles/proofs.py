"""Proves a nonlinear model infeasible: by propagating bounds, or by SCIP's global search."""

import logging
from dataclasses import replace

import numpy as np
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.log import LoggingIntercept

from pyomo_models.solver.expressions import as_pyomo
from pyomo_models.solver.problem import Status
from pyomo_models.solver.rows import Rows
from pyomo_models.solver.shapes import is_smooth
from relaxation.elastic.arrays import ScaledProgram
from relaxation.elastic.definition import Elastic, Give, Measure, Question
from relaxation.limits.limit import Limit
from relaxation.oracles.answers import Trial
from relaxation.oracles.engines import Tactic
from relaxation.oracles.solving import Solver

_MARGIN = 1e-5  # of each limit's size, a hundred times SCIP's tolerance
_MOST_PROPAGATED = 80  # rows
_LEAST_GAP = 0.02


def _widened(solver: Solver) -> dict[Limit, float]:
    """A proof counts only if it holds with every limit a little wider."""
    return {each: _MARGIN * solver.size(each) for each in solver.all if not each.immovable}


def by_propagation(solver: Solver, closest: Trial) -> bool:
    """Whether bounds alone show it, along the few rows that hold the least violation back."""
    matters = np.abs(closest.on_equations * solver.scales.equations) > 1e-7
    if matters.sum() > _MOST_PROPAGATED:
        return False
    idle = [
        each
        for each in solver.all
        if closest.pull[each.number] < 1e-7 and not _is_box(solver, each)
    ]
    question = Question(
        dropped=set(idle).difference(closest.plan.broken(idle)),
        shifts=_widened(solver),
        without_equations=np.flatnonzero(~matters),
    ).firmly()
    scaled = ScaledProgram(Elastic(solver.limits, question), solver.scales, closest.point)
    if scaled.settled is not None:
        return scaled.settled.status is Status.INFEASIBLE
    rows = scaled.program.constraints
    if len(rows) > _MOST_PROPAGATED or not all(is_smooth(terms.shape) for terms in rows.groups):
        return False
    from pyomo.contrib.fbbt.fbbt import fbbt

    try:
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            fbbt(as_pyomo(scaled.program, scaled.instance), max_iter=5, improvement_tol=1e-3)
    except InfeasibleConstraintException:
        return True
    except (ArithmeticError, ValueError, NotImplementedError):
        return False
    return False


def _is_box(solver: Solver, limit: Limit) -> bool:
    return solver.limits.variable_of(limit) is not None


def search_globally(solver: Solver, closest: Trial, seconds: float) -> Trial:
    """Infeasible is then a proof. A point that it finds keeps the limits only nearly."""
    question = Question(shifts=_widened(solver)).firmly()
    return _globally(solver, question, closest, Tactic(seconds=seconds, globally=True))


def least_shift(
    solver: Solver, limit: Limit, amount: float, closest: Trial, seconds: float
) -> tuple[float | None, Trial]:
    """A proved lower bound on the shift of one limit, with every other in place."""
    shifts = {each: margin for each, margin in _widened(solver).items() if each is not limit}
    question = Question({limit: Give(1.01 * amount)}, (), shifts, Measure({limit: 1 / amount}))
    trial = _globally(
        solver, question, closest, Tactic(gap=_LEAST_GAP, seconds=seconds, globally=True)
    )
    if trial.bound is None or trial.status not in (Status.SOLVED, Status.TIME_LIMIT):
        return None, trial
    least = min(trial.bound, 1.0) * amount - _MARGIN * min(solver.size(limit), 100 * amount)
    return (least if least > 0 else None), trial


def _globally(solver: Solver, question: Question, closest: Trial, tactic: Tactic) -> Trial:
    unhurried = solver.with_limits(solver.limits)  # it takes no plan for the only one
    trial = unhurried.solve(question, closest.point, tactic)
    return replace(trial, bound=trial.bound if trial.bound and abs(trial.bound) < 1e15 else None)


def unbounded_names(solver: Solver) -> list[str]:
    """The variables in nonlinear terms that lack a bound. A global search cannot branch on them."""
    system, (lower, upper) = solver.system, solver.limits.box
    rows = Rows.stack([system.equations.rows, solver.limits.relations.rows])
    curved = rows.take(rows.curved(solver.structure.open_columns)).nonlinear_pattern
    is_loose = (curved.sum(axis=0) > 0) & system.free & ~np.isfinite(upper - lower)
    return list(dict.fromkeys(system.places[column].family for column in np.flatnonzero(is_loose)))
