"""What to try, in order, when a solve fails."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyomo_models.solver.problem import Status
from pyomo_models.support.arrays import Floats
from relaxation.elastic.arrays import SETTLED
from relaxation.elastic.definition import Question
from relaxation.oracles.answers import Trial
from relaxation.oracles.engines import Tactic
from relaxation.oracles.solving import SHORT_TRY, Solver

_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
NEARBY: Mapping[str, Any] = {"mu_init": 1e-3, **dict.fromkeys(_PUSHES, 1e-4)}
POLISH: Mapping[str, Any] = {**NEARBY, "mu_init": 1e-8}
# Where a dropped limit leaves an input nearly free, the usual barrier throws it far away.
_GENTLE: Mapping[str, Any] = {**dict.fromkeys(NEARBY, 1e-6), "bound_mult_init_method": "mu-based"}
# Unscaled, so strict a pivot test would put off most pivots and make each step ten times dearer.
CAREFUL: Mapping[str, Any] = {"mumps_pivtol": 1e-3, "mumps_scaling": 7, "min_refinement_steps": 1}
_ADAPTIVE: Mapping[str, Any] = {**CAREFUL, "mu_strategy": "adaptive"}
# Beside the penalty the objective is a faint term, which the usual pivots lose in rounding.
_PENALISED: Mapping[str, Any] = {**NEARBY, "tol": 1e-9, "mumps_pivtol": 1e-5}

_FOR_VIOLATION = NEARBY, _GENTLE, _ADAPTIVE, CAREFUL
_FOR_SLIVERS = _ADAPTIVE, NEARBY, _GENTLE, CAREFUL  # the best plan often lies in one
_USUAL_GAP = 1e-4  # of an integer search for the best plan, as in HiGHS
_LATER_SEARCH = 20.0  # seconds, for an integer search that does not decide the verdict


def optimise(
    solver: Solver,
    question: Question,
    start: Floats,
    *,
    shown: bool = False,
    tries: int = 4,
    worst: float = math.inf,
    patience: int | None = None,
) -> Trial:
    """A solve that wanders seldom comes back, so each is cut short for the next tactic.

    `shown` says that the user is to see the plan. An answer above `worst` is a poor local minimum.
    """
    is_violation = question.minimise is not None or question.more_time
    first = Tactic(
        interior=shown and is_smooth_in_time(solver),
        gap=1e-6 if is_violation and not shown else _USUAL_GAP,
        seconds=_LATER_SEARCH,
    )
    ladder, patience = _FOR_VIOLATION if is_violation else _FOR_SLIVERS, patience or solver.patience
    is_sliver = not is_violation and bool(question.shifts or question.budgets)
    if is_sliver and not (solver.is_exact or solver.is_linear):
        # An exact penalty has the same answer, and leaves the solver room on the way there.
        tactic = replace(first, hints={**_PENALISED, "max_iter": max(patience, SHORT_TRY)})
        if (trial := solver.solve(replace(question, overdraft=True), start, tactic)).solved:
            return trial
    best = None
    for count, hints in enumerate(ladder[:tries]):
        tactic = replace(first, warm=False, interior=False) if count else first
        limit = {"max_iter": max(patience, 200) if hints is CAREFUL else patience}
        trial = solver.solve(question, start, replace(tactic, hints={**hints, **limit}))
        if trial.solved and trial.total > worst:
            trial = replace(trial, status=Status.FAILED)
        if trial.solved or _is_final(solver, trial, tactic.interior):
            return trial
        best = trial if best is None or (trial.fits and not best.fits) else best
    assert best is not None
    return best


def is_smooth_in_time(solver: Solver) -> bool:
    return bool(solver.system.time_sets) and not solver.system.is_discrete


def _is_final(solver: Solver, trial: Trial, was_interior: bool) -> bool:
    if trial.bound is not None or solver.system.is_discrete:
        return True
    if trial.message == SETTLED:
        return True
    is_word = trial.status in (Status.INFEASIBLE, Status.UNBOUNDED)
    return is_word and (solver.only_plan is not None or (solver.is_exact and not was_interior))
