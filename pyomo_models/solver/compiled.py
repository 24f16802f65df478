"""A Pyomo model translated once and solved many times."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.dae import DerivativeVar
from pyomo.opt import SolverResults

from pyomo_models.solver import reading, results
from pyomo_models.solver.ipopt import WARM_START, Ipopt, ReducedIpopt
from pyomo_models.solver.problem import Instance, Program, Solution, Status
from pyomo_models.solver.rows import Rows
from pyomo_models.solver.translate import Columns, RowBuilder, deep_recursion
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.errors import ModelError

_CONSTANT_ROW_TOLERANCE = 1e-8
_USUAL_VIOLATION = 1e-4  # IPOPT's default
# MUMPS's default ordering and scaling can make a discretised model several times slower.
_FOR_MESHES = {
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 7,
    "min_refinement_steps": 0,
}


class CompiledProblem:
    """A model's objective and active constraints, translated for the embedded IPOPT.

    Each `solve` reads mutable parameters, fixed values, bounds and which variables are fixed
    from the model again. After any other change (a constraint added, removed, activated or
    rewritten), make a new `CompiledProblem`. With `use_scaling_factors`, the solver sees the model
    as scaled by its `scaling_factor` suffixes.
    """

    def __init__(self, model: Any, *, use_scaling_factors: bool = False) -> None:
        reading.require_solvable(model)
        self._model = model
        self._objective = reading.active_objective(model)
        self._sense = 1 if self._objective is None else int(self._objective.sense)
        self._constraints: list[Any] = []
        self._moving_limits: dict[int, tuple[Any, Any]] = {}
        constant_limits: list[float] = []
        columns = Columns()
        builder = RowBuilder(columns)
        with deep_recursion():
            goal = 0.0 if self._objective is None else self._objective
            builder.add(self._objective, goal, sign=self._sense)
            for constraint, lower, body, minus, upper in reading.active_constraints(model):
                builder.add(constraint, body, minus)
                if lower.__class__ not in reading.PLAIN or upper.__class__ not in reading.PLAIN:
                    self._moving_limits[len(self._constraints)] = lower, upper
                    lower = upper = None
                self._constraints.append(constraint)
                constant_limits.append(-math.inf if lower is None else lower)
                constant_limits.append(math.inf if upper is None else upper)
        rows = builder.finish()
        require_finite_numbers(rows, [self._objective, *self._constraints])
        self._symbols = columns.symbols
        factors = reading.scaling_factors(
            model if use_scaling_factors else None,
            [self._objective, *self._constraints, *self._symbols],
        )
        self._cost_factor, self._row_factors = factors[0], factors[1 : len(rows)]
        self._scale = 1 / factors[len(rows) :]
        self._cost = rows.take(np.array([0]), self._cost_factor)
        self._rows = rows.take(np.arange(1, len(rows)))
        self._used = rows.used_columns()
        self._is_derivative = np.array(
            [isinstance(each.parent_component(), DerivativeVar) for each in self._symbols], bool
        )
        self._limits = np.array(constant_limits, dtype=float).reshape(-1, 2)
        self._ipopt: tuple[Flags, Program, Ipopt] | None = None
        self._last: Solution | None = None

    def solve(
        self,
        *,
        warm_start: bool = True,
        options: Mapping[str, Any] | None = None,
        time_limit: float | None = None,
        tee: bool = False,
        load_solutions: bool = True,
        suffixes: Sequence[str] = (),
    ) -> SolverResults:
        """Solve from the model's current values.

        With `warm_start`, the multipliers of the last successful solve are tried first.
        `options` are IPOPT's own, and `time_limit` is in seconds of wall time.
        """
        started = time.perf_counter()
        state = reading.read_symbols(self._symbols)
        reading.require_finite_data(self._symbols, state)
        free = state.free & self._used
        instance = self._instance(state)
        settings = dict(options or {})
        if time_limit is not None:
            settings["max_wall_time"] = float(time_limit)
        solution = None
        if warm_start and self._last is not None:
            warm = replace(
                instance,
                row_multipliers=self._last.row_multipliers,
                bound_multipliers=self._last.bound_multipliers,
            )
            solution = self._solve(free, warm, {**WARM_START, **settings}, tee)
        elif str(settings.get("warm_start_init_point")).lower() in ("yes", "true"):
            known = results.warm_start_multipliers(
                self._model, self._symbols, self._constraints, self._sense
            )
            instance = replace(instance, row_multipliers=known[0], bound_multipliers=known[1])
        if solution is None or solution.status not in (Status.SOLVED, Status.TIME_LIMIT):
            solution = self._solve(free, instance, settings, tee)
        if solution.status is Status.SOLVED and self._unscale_broken_rows(
            solution, instance, settings
        ):
            solution = self._solve(free, replace(instance, point=solution.point), settings, tee)
        self._last = solution if solution.status is Status.SOLVED else None
        answer = results.Answer(
            solution, self._symbols, free, self._constraints, self._objective, self._sense
        )
        report = results.describe(answer, time.perf_counter() - started)
        if load_solutions:
            results.load(answer, self._model, suffixes)
        else:
            results.attach(answer, self._model, report, suffixes)
        return report

    def _unscale_broken_rows(
        self, solution: Solution, instance: Instance, options: Mapping[str, Any]
    ) -> bool:
        """IPOPT holds rows to `constr_viol_tol` before scaling, which a tiny factor would evade."""
        if not np.any(self._row_factors < 1):
            return False
        values = self._rows.values(solution.point)
        beyond = np.maximum(instance.row_lower - values, values - instance.row_upper)
        allowed = float(options.get("constr_viol_tol", _USUAL_VIOLATION))
        rounding = 1e-8 * np.abs(values)
        is_broken = (beyond > np.maximum(allowed, rounding)) & (self._row_factors < 1)
        self._row_factors = np.where(is_broken, 1.0, self._row_factors)
        self._ipopt = None if is_broken.any() else self._ipopt
        return bool(is_broken.any())

    def _instance(self, state: reading.SymbolState) -> Instance:
        limits = self._limits.copy()
        for moving, bounds in self._moving_limits.items():
            limits[moving] = np.array(_numbers(*bounds), dtype=float)
        for row in np.flatnonzero(np.isnan(limits).any(axis=1)):
            raise ModelError(f"A bound of '{self._constraints[row].name}' is NaN. Give a number.")
        point = np.where(np.isfinite(state.values), state.values, 0.0)
        return Instance(point, state.lower, state.upper, limits[:, 0], limits[:, 1])

    def _solve(
        self, free: Flags, instance: Instance, options: Mapping[str, Any], tee: bool
    ) -> Solution:
        # Rows that hold data alone would make the Jacobian singular, so they are checked here.
        live = self._rows.count(free) > 0
        fault = self._plain_contradiction(free, np.flatnonzero(~live), instance)
        if fault or not free.any():
            status = Status.INFEASIBLE if fault else Status.SOLVED
            zeros = np.zeros(len(live)), np.zeros(len(free))
            return Solution(status, fault or "No variable is free", instance.point, *zeros)
        factors, cost_factor = self._row_factors[live], self._cost_factor
        spare = self._is_derivative & np.isinf(instance.lower) & np.isinf(instance.upper)
        equalities = (instance.row_lower == instance.row_upper)[live]
        layout = np.concatenate([free, spare, equalities])
        if self._ipopt is None or not np.array_equal(self._ipopt[0], layout):
            program = Program(self._cost, self._rows.take(live, factors), free, self._scale)
            ipopt = ReducedIpopt(program, spare, equalities) if spare.any() else Ipopt(program)
            self._ipopt = layout, program, ipopt
        _, program, ipopt = self._ipopt
        on_rows, on_bounds = instance.row_multipliers, instance.bound_multipliers
        scaled = replace(
            instance,
            row_lower=instance.row_lower[live] * factors,
            row_upper=instance.row_upper[live] * factors,
            row_multipliers=None if on_rows is None else on_rows[live] * cost_factor / factors,
            bound_multipliers=None if on_bounds is None else on_bounds * cost_factor,
        )
        solution = ipopt.solve(scaled, {**(_FOR_MESHES if spare.any() else {}), **options}, tee)
        if solution.status is Status.FAILED and spare.any():  # the executable's path may not fail
            solution = Ipopt(program).solve(scaled, options, tee)
        multipliers = np.zeros(len(live))
        multipliers[live] = solution.row_multipliers * factors / cost_factor
        return replace(
            solution,
            row_multipliers=multipliers,
            bound_multipliers=solution.bound_multipliers / cost_factor,
        )

    def _plain_contradiction(self, free: Flags, constant: Indices, instance: Instance) -> str:
        for column in np.flatnonzero(free & (instance.lower > instance.upper)):
            return f"The lower bound of '{self._symbols[column].name}' is above its upper bound"
        outside = np.maximum(instance.lower - instance.point, instance.point - instance.upper)
        for column in np.flatnonzero(~free & self._used & (outside > _CONSTANT_ROW_TOLERANCE)):
            return f"'{self._symbols[column].name}' is fixed outside its bounds"
        for row in np.flatnonzero(instance.row_lower > instance.row_upper):
            return f"The lower bound of '{self._constraints[row].name}' is above its upper bound"
        values: Floats = self._rows.take(constant).values(instance.point)
        slack = _CONSTANT_ROW_TOLERANCE * np.maximum(1.0, np.abs(values))
        holds = values >= instance.row_lower[constant] - slack
        holds &= values <= instance.row_upper[constant] + slack
        for row in constant[~holds]:
            return f"'{self._constraints[row].name}' has no free variable and does not hold"
        return ""


def require_finite_numbers(rows: Rows, owners: list[Any]) -> None:
    broken = ~np.isfinite(rows.constant + abs(rows.linear) @ np.ones(rows.width))
    for terms in rows.groups:
        broken[terms.rows[np.isnan(terms.numbers).any(axis=1) | ~np.isfinite(terms.weights)]] = True
    for row in np.flatnonzero(broken):
        raise ModelError(
            f"'{owners[row].name}' holds a number that is NaN or infinite. "
            "Check the parameters and data from which it is built."
        )


def _numbers(lower: Any, upper: Any) -> tuple[float | None, float | None]:
    return _number(lower, -math.inf), _number(upper, math.inf)


def _number(bound: Any, absent: float) -> float | None:
    if bound is None:
        return absent
    return bound if bound.__class__ in (float, int) else value(bound, exception=False)
