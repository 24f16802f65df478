"""Judges a diagnosis on a space mesh that we chose, by the same on one half as fine."""

import math
from dataclasses import replace

import numpy as np

from pyomo_models.dynamics.findings import finding
from pyomo_models.errors import listing
from relaxation.report.timeline import excess_of
from relaxation.result import Diagnosis

# A first-order scheme's remaining error equals the last change, and at a front it is larger.
_SAFETY = 2.0
_NOTABLE = 0.05
_REMEDY = "Discretise it yourself, and add elements until the answer settles."


def with_space_error(fine: Diagnosis, coarse: Diagnosis, axes: list[str]) -> Diagnosis:
    if fine.verdict not in ("feasible", "infeasible"):
        return fine
    doubt, solves = _doubt(fine, coarse), fine.solves + coarse.solves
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


def _doubt(fine: Diagnosis, coarse: Diagnosis) -> float:
    """How far refining moved the answer towards the other verdict, as a share of the way left."""
    if fine.verdict == "infeasible":
        if fine.shortfall is None or coarse.verdict not in ("feasible", "infeasible"):
            return 0.0 if coarse.verdict == "infeasible" else math.inf
        change = (coarse.shortfall or 0.0) / fine.shortfall - 1
        return change if change > 0 else min(-change, 0.99 / _SAFETY)
    if coarse.verdict != "feasible":  # refining has moved away from the limits
        return 0.0 if coarse.verdict == "infeasible" else math.inf
    before, after = _margins(coarse), _margins(fine)
    shares = [
        before[key] / margin - 1 for key, margin in after.items() if key in before and margin > 0
    ]
    return max(shares, default=0.0)


def _margins(result: Diagnosis) -> dict[tuple[str, str], float]:
    """How far the plan stays from each limit that it does not ride on."""
    return {
        (limit.name, limit.side): -float(np.nanmax(excess_of(trace)))
        for limit, trace in zip(result.limits, result.traces, strict=True)
        if limit.start is None
    }
