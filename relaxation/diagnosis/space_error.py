"""Judges a diagnosis on a space mesh that we chose, by the same on one half as fine."""

import math
from collections.abc import Sequence
from dataclasses import replace

from pyomo_models.dynamics.findings import finding
from pyomo_models.support.errors import listing
from relaxation.diagnosis.investigation import Investigation
from relaxation.elastic.definition import Give, Question
from relaxation.oracles.tactics import optimise
from relaxation.result import Diagnosis

# A first-order scheme's remaining error equals the last change, and at a front it is larger.
_SAFETY = 2.0
_NOTABLE = 0.05
_NO_ROOM = 1e-4  # of a limit's size: every plan rides on it, as on a start at zero
_REMEDY = "Discretise it yourself, and add elements until the answer settles."


Key = tuple[str, str]


def with_space_error(
    fine: Diagnosis,
    coarse: Diagnosis,
    investigations: Sequence[Investigation | None],
    axes: list[str],
) -> Diagnosis:
    if fine.verdict not in ("feasible", "infeasible"):
        return fine
    doubt, solves = _doubt(fine, coarse, investigations), fine.solves + coarse.solves
    if doubt <= _NOTABLE:
        return replace(fine, solves=solves)
    if _SAFETY * doubt < 1:
        message = f"The amounts change by {doubt:.0%} when {listing(axes)} has half the elements."
        rough = [finding("coarse_mesh", axes, message, _REMEDY)] if fine.repairs else []
        return replace(fine, findings=(*fine.findings, *rough), solves=solves)
    message = (
        f"The model seems {fine.verdict}, but that depends on the mesh along {listing(axes)}: "
        "halving the elements changes the answer too much."
    )
    fault = finding("coarse_mesh", axes, message, _REMEDY, fatal=True)
    return Diagnosis("faulty_model", findings=(fault,), solves=solves, settings=fine.settings)


def _doubt(
    fine: Diagnosis, coarse: Diagnosis, investigations: Sequence[Investigation | None]
) -> float:
    """How far refining moved the answer towards the other verdict, as a share of the way left."""
    if fine.verdict == "infeasible":
        if fine.shortfall is None or coarse.verdict not in ("feasible", "infeasible"):
            return 0.0 if coarse.verdict == "infeasible" else math.inf
        change = (coarse.shortfall or 0.0) / fine.shortfall - 1
        return change if change > 0 else min(-change, 0.99 / _SAFETY)
    if coarse.verdict != "feasible":  # refining has moved away from the limits
        return 0.0 if coarse.verdict == "infeasible" else math.inf
    keys = [(limit.name, limit.side) for limit in fine.limits]
    after, before = (_headroom(each, keys) for each in investigations)
    return max((before[key] / after[key] - 1 for key in after if key in before), default=0.0)


def _headroom(investigation: Investigation | None, keys: Sequence[Key]) -> dict[Key, float]:
    """How far some plan can stay from each limit. The one plan found may lie anywhere."""
    assert investigation is not None and investigation.solution is not None
    solver, margins = investigation.solver, {}
    for limit in (each for each in solver.all if (each.shown, each.side) in keys):
        size = solver.size(limit)
        tightened = Question({limit: Give()}, (), {limit: -size}, solver.by_size([limit]))
        trial = optimise(solver, tightened, investigation.solution.point)
        margin = min(-float(trial.plan.excess[limit.number]), size)
        if trial.solved and margin > _NO_ROOM * size:
            margins[limit.shown, limit.side] = margin
    return margins
