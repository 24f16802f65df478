"""Solves the model with chosen limits enforced, shifted, dropped or free to give way."""

import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_models.dynamics.scaling import (
    estimate_scales,
    narrow_ranges,
    observed_scales,
    row_scales,
    typical_point,
)
from pyomo_models.solver.backends import Backend
from pyomo_models.solver.problem import Instance, Program, Solution, Status
from pyomo_models.support.arrays import Floats, Indices
from relaxation.diagnosis.elastic import Elastic, Question, Scales
from relaxation.limits import Limit, Limits, Source

# A limit holds if it is exceeded by less than this share of its own size.
NEGLIGIBLE = 1e-6
_BALANCE_TOLERANCE = 1e-6
_RESCALE_BEYOND = 100.0
_FAR_OUT = 1e6  # times a variable's magnitude
_WORK_PER_TRY = 500_000  # iterations times variables, where there are other ways to try

_HINTS: Mapping[str, Any] = {
    "nlp_scaling_method": "none",  # the problem arrives scaled
    "max_iter": 500,
    "honor_original_bounds": "no",
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-8,
    "diverging_iterates_tol": 1e13,
    "fixed_variable_treatment": "relax_bounds",
    # Nothing costs a variable whose limit was dropped, and the barrier would push it far away.
    "kappa_d": 0.1,
}
_NEARBY: Mapping[str, Any] = {
    "mu_init": 1e-3,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "slack_bound_push": 1e-4,
    "slack_bound_frac": 1e-4,
}


POLISH: Mapping[str, Any] = {"mu_init": 1e-8}
# Where a dropped limit leaves an input nearly free, the usual barrier throws it far away.
_GENTLE: Mapping[str, Any] = {
    **dict.fromkeys(_NEARBY, 1e-6),
    "bound_mult_init_method": "mu-based",
}
# Unscaled, so strict a pivot test would put off most pivots and make each step ten times dearer.
CAREFUL: Mapping[str, Any] = {"mumps_pivtol": 1e-3, "mumps_scaling": 7, "min_refinement_steps": 1}
_ADAPTIVE: Mapping[str, Any] = {**CAREFUL, "mu_strategy": "adaptive"}


class OutOfTimeError(Exception):
    """The time limit of the diagnosis has passed."""


@dataclass(frozen=True)
class Probe:
    """The outcome of one solve. `excess` and `pull` have an entry for each limit."""

    status: Status
    message: str
    point: Floats
    balanced: bool  # the physics holds at the point
    excess: Floats  # beyond the original limit, in its own units
    pull: Floats  # how strongly the limit holds the answer back
    total: float

    @property
    def solved(self) -> bool:
        return self.status is Status.SOLVED and self.balanced


@dataclass
class Prober:
    """Every solve of a diagnosis goes through here, is scaled alike, and is counted."""

    limits: Limits
    backend: Backend
    deadline: float = math.inf
    on_solve: Callable[[], None] = lambda: None
    history: list[Probe] = field(default_factory=list)
    solves: int = 0
    work: int = 0  # iterations times variables

    def __post_init__(self) -> None:
        self.system, self.structure = self.limits.system, self.limits.structure
        self.all = [limit for limit in self.limits if limit.source is not Source.DATA]
        self.physics = self.limits.physics
        self.hints = dict(_HINTS)
        # By whether violation is minimised. The best plan often lies in a sliver instead.
        self._tactics = {True: [_NEARBY, _GENTLE, _ADAPTIVE], False: [_ADAPTIVE, _NEARBY, _GENTLE]}
        self.patience = int(np.clip(_WORK_PER_TRY / self.system.width, 60, 300))
        self._set_scales(estimate_scales(self.structure), None)
        curved = (
            rows.curved(self.structure.open_columns).any()
            for rows in (self.system.equations.rows, self.limits.relations.rows)
        )
        self.is_linear = not any(curved)

    def _set_scales(self, scale: Floats, point: Floats | None) -> None:
        system = self.system
        centres, widths = (
            np.zeros((2, system.width)) if point is None else narrow_ranges(self.structure, point)
        )
        steps = np.where(widths > 0, widths, scale)
        typical = typical_point(system, scale, point)
        variables = np.array([symbol.is_variable_type() for symbol in system.symbols], dtype=bool)
        slopes = abs(system.objective.jacobian(typical)) @ np.where(
            self.structure.open_columns, steps, 0.0
        )
        equations = system.equations
        self.scales = Scales(
            columns=scale,
            centres=centres,
            steps=steps,
            equations=row_scales(equations.rows, equations.families, steps * variables, typical),
            limits=self.limits.magnitudes(scale, point, widths),
            objective=float(slopes[0]) if 0 < slopes[0] < np.inf else 1.0,
        )

    def rescale(self, point: Floats) -> bool:
        """Adopt a solution's magnitudes if the estimate was far out, and say whether it was."""
        seen = observed_scales(self.system, self.scales.columns, point)
        far_out = np.abs(np.log(seen / self.scales.columns)) > math.log(_RESCALE_BEYOND)
        widths = narrow_ranges(self.structure, point)[1]
        if not np.any(far_out | ((widths > 0) & (self.scales.centres == 0))):
            return False
        self._set_scales(np.where(far_out, seen, self.scales.columns), point)
        self.history.clear()
        return True

    def ask(self, question: Question, start: Floats, nearby: bool = True, **hints: Any) -> Probe:
        """With `nearby`, the start is a solution of a similar question and is kept close to."""
        elastic = Elastic(self.limits, self.scales, self.physics, question, start)
        return self._answer(elastic, {**(_NEARBY if nearby else {}), **hints})

    def persist(self, question: Question, start: Floats) -> Probe:
        """A solve that wanders seldom comes back, so cut it short and try another barrier."""
        tactics = self._tactics[bool(question.minimise)]
        for tactic in list(tactics):
            probe = self.ask(question, start, nearby=False, max_iter=self.patience, **tactic)
            if probe.solved:
                tactics.sort(key=lambda each: each is not tactic)
                break
        return probe

    def ask_as_written(self) -> Probe:
        """Solve the Pyomo model as the user would: unscaled, and from its own values."""
        status, values = self.backend.solve_model(
            self.system.model, self._begin_solve({"max_iter": 200})
        )
        point = self.limits.data_point.copy()
        for column in np.flatnonzero(self.system.free):
            point[column] = values.get(id(self.system.symbols[column]), point[column])
        balanced = bool(np.all(self.imbalance(point, self.physics) < _BALANCE_TOLERANCE))
        excess = self.limits.largest(self.limits.relations.rows.values(point))
        return Probe(status, status.value, point, balanced, excess, np.zeros(len(excess)), 0.0)

    def _answer(self, elastic: Elastic, hints: Mapping[str, Any]) -> Probe:
        solution = elastic.settled or self.run(elastic.program, elastic.instance, hints)
        point = elastic.point(solution)
        probe = Probe(
            solution.status,
            solution.message,
            point,
            bool(np.all(self.imbalance(point, elastic.equations) < _BALANCE_TOLERANCE)),
            elastic.excess(point),
            elastic.pull(solution),
            elastic.total(solution),
        )
        if probe.balanced and elastic.is_whole_model:
            self.history.append(probe)
        return probe

    def run(self, program: Program, instance: Instance, hints: Mapping[str, Any]) -> Solution:
        solution = self.backend.solve(program, instance, self._begin_solve({**self.hints, **hints}))
        self.work += max(solution.iterations, 20) * self.system.width
        if solution.status is Status.TIME_LIMIT and self.is_out_of_time():
            raise OutOfTimeError
        return solution

    def _begin_solve(self, hints: Mapping[str, Any]) -> Mapping[str, Any]:
        left = self.deadline - time.monotonic()
        if left <= 0:
            raise OutOfTimeError
        self.solves += 1
        self.on_solve()
        return {**hints, "max_wall_time": left} if left < math.inf else hints

    def is_out_of_time(self) -> bool:
        return time.monotonic() >= self.deadline

    def imbalance(self, point: Floats, equations: Indices) -> Floats:
        residuals = self.system.equations.rows.values(point) / self.scales.equations
        # Rounding alone leaves more than the tolerance at a point far beyond the scales.
        reach = max(1.0, self._distance(point) / _FAR_OUT)
        return np.abs(np.nan_to_num(residuals[equations], nan=np.inf)) / reach

    def is_far_out(self, point: Floats) -> bool:
        return self._distance(point) > _FAR_OUT

    def _distance(self, point: Floats) -> float:
        return float(np.abs(point / self.scales.columns).max(initial=0.0))

    def broken(
        self,
        probe: Probe,
        among: Collection[Limit] | None = None,
        shifts: Mapping[Limit, float] | None = None,
    ) -> list[Limit]:
        """The limits that the probe's point exceeds, the worst first."""
        beyond = {
            limit: (probe.excess[limit.number] - (shifts or {}).get(limit, 0.0)) / self.size(limit)
            for limit in (self.all if among is None else among)
        }
        return sorted(
            (limit for limit in beyond if beyond[limit] > NEGLIGIBLE),
            key=lambda limit: -beyond[limit],
        )

    def broken_at(self, point: Floats) -> bool:
        excess = self.limits.largest(self.limits.relations.rows.values(point))
        return any(excess[limit.number] > NEGLIGIBLE * self.size(limit) for limit in self.all)

    def size(self, limit: Limit) -> float:
        return float(self.scales.limits[limit.number])

    def objective(self, point: Floats) -> float | None:
        if self.system.objective_component is None:
            return None
        number = self.system.sense * float(self.system.objective.values(point)[0])
        return number if math.isfinite(number) else None

    def ordered(self, limits: Collection[Limit]) -> Sequence[Limit]:
        return sorted(limits, key=lambda limit: limit.number)
