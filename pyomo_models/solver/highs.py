"""Solves a linear or mixed-integer linear `Program` with HiGHS."""

import math
import time
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_models.solver.problem import Instance, Program, Solution, Status
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Flags, Floats

_OPTIONS = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-8,
    "small_matrix_value": 1e-12,
    "mip_abs_gap": 1e-7,
}
_LONGEST_CHECK = 10.0  # seconds
_STATUS = {
    "kOptimal": Status.SOLVED,
    "kInfeasible": Status.INFEASIBLE,
    "kUnbounded": Status.UNBOUNDED,
    "kTimeLimit": Status.TIME_LIMIT,
    "kIterationLimit": Status.ITERATION_LIMIT,
}


def solve_linear(
    program: Program,
    instance: Instance,
    *,
    seconds: float = math.inf,
    gap: float = 1e-6,
    warm: bool = False,
    tee: bool = False,
) -> Solution:
    """With `warm`, the basis is built from the instance's point.

    Where a linear program is infeasible, the multipliers are those of its dual ray.
    """
    free = program.free
    origin = program.unscaled(np.zeros(int(free.sum())), instance.point)
    matrix, offsets = _affine(program.constraints, program, origin)
    costs, (constant,) = _affine(program.objective, program, origin)
    integer = np.zeros(0, bool) if program.choices is None else program.choices.integer[free]
    prices = costs.toarray()[0]
    start, lower, upper = (
        program.scaled(each)[free] for each in (instance.point, instance.lower, instance.upper)
    )

    def loaded(prices: Floats, upper: Floats, integer: Flags, seconds: float) -> Any:
        highs: Any = highspy.Highs()
        options = {**_OPTIONS, "output_flag": tee, "time_limit": seconds, "mip_rel_gap": gap}
        for name, setting in options.items():
            highs.setOptionValue(name, setting)
        highs.passModel(
            *matrix.shape[::-1],
            matrix.nnz,
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            float(constant),
            prices,
            lower,
            upper,
            instance.row_lower - offsets,
            instance.row_upper - offsets,
            matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
            np.resize(integer, matrix.shape[1]).astype(np.int32),
        )
        if warm:
            known = highspy.HighsSolution()
            known.col_value = start
            highs.setSolution(known)
        return highs

    deadline = time.monotonic() + seconds
    if integer.any() and prices.any() and prices.min() >= 0 and not prices[integer].any():
        least = _with_least_slacks(loaded, prices, lower, upper, integer, seconds)
        if least is not None:
            point, nothing = program.unscaled(least[0], instance.point), np.zeros(len(offsets))
            return Solution(
                Status.SOLVED, "Optimal", point, nothing, np.zeros(len(free)), bound=least[1]
            )
    highs = loaded(prices, upper, integer, max(deadline - time.monotonic(), 1e-3))
    _run(highs, can_take_long=bool(integer.any()))
    outcome = highs.getModelStatus()
    status = _STATUS.get(outcome.name, Status.FAILED)
    if outcome.name == "kUnboundedOrInfeasible":
        status = Status.UNBOUNDED if costs.nnz else Status.INFEASIBLE
    found, info = highs.getSolution(), highs.getInfo()
    on_rows, on_bounds = np.zeros(len(offsets)), np.zeros(len(free))
    if status is Status.INFEASIBLE and not integer.any():
        _, has_ray, ray = highs.getDualRay()
        if has_ray and np.any(ray):
            on_rows = -np.array(ray) / np.abs(ray).max()
            on_bounds[free] = -(on_rows @ matrix) / program.scale[free]
    elif found.dual_valid and not integer.any():
        on_rows = -np.array(found.row_dual)
        on_bounds[free] = -np.array(found.col_dual) / program.scale[free]
    values = np.array(found.col_value) if found.value_valid else start
    if status is Status.UNBOUNDED and not integer.any():
        _, has_ray, ray = highs.getPrimalRay()
        values = values + 1e13 * np.array(ray) if has_ray else values
    return Solution(
        status,
        highs.modelStatusToString(outcome),
        program.unscaled(values, instance.point),
        on_rows,
        on_bounds,
        max(info.simplex_iteration_count, 0) // max(len(offsets), 1),
        bound=info.mip_dual_bound if integer.any() else None,
    )


def _with_least_slacks(
    loaded: Callable[[Floats, Floats, Flags, float], Any],
    prices: Floats,
    lower: Floats,
    upper: Floats,
    integer: Flags,
    seconds: float,
) -> tuple[Floats, float] | None:
    """Slacks that do for the relaxation often do for whole numbers, and are then the least.

    That is far easier to check than to find. Gives the unknowns and their cost, if it is so.
    """
    relaxed = loaded(prices, upper, integer & False, seconds)
    _run(relaxed, can_take_long=False)
    if relaxed.getModelStatus().name != "kOptimal":
        return None
    enough = np.where(prices > 0, np.fmax(relaxed.getSolution().col_value, lower), upper)
    check = loaded(0 * prices, enough, integer, min(seconds / 4, _LONGEST_CHECK))
    _run(check, can_take_long=True)
    if check.getModelStatus().name != "kOptimal":
        return None
    return np.array(check.getSolution().col_value), relaxed.getInfo().objective_function_value


def _affine(rows: Rows, program: Program, origin: Floats) -> tuple[sparse.csr_array, Floats]:
    slopes = rows.widen(len(origin)).jacobian(origin)[:, program.free]
    return sparse.csr_array(slopes.multiply(program.scale[program.free])), rows.values(origin)


def _run(highs: Any, can_take_long: bool) -> None:
    """A search runs in a thread of its own, so that Ctrl-C is heard."""
    if not can_take_long:
        highs.run()
        return
    highs.HandleUserInterrupt = True
    search = highs.startSolve()
    try:
        while search.is_alive():
            search.join(0.1)
    finally:
        highs.cancelSolve()
        search.join()
