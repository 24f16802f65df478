"""Hands a program to HiGHS, IPOPT, SCIP or the user's solver, and keeps count and time."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_models.solver.backends import Backend
from pyomo_models.solver.problem import Instance, Program, Solution, Status
from pyomo_models.support.errors import ModelError
from pyomo_models.support.interrupts import stop_if_interrupted
from relaxation.oracles.answers import OutOfTimeError

_HINTS: Mapping[str, Any] = {
    "nlp_scaling_method": "none",  # the problem arrives scaled
    "max_iter": 500,
    "honor_original_bounds": "no",
    "bound_relax_factor": 1e-9,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-8,
    "diverging_iterates_tol": 1e13,
    "fixed_variable_treatment": "relax_bounds",
    # Nothing costs a variable whose limit was dropped, and the barrier would push it far away.
    "kappa_d": 0.1,
}
_LEAST_SECONDS, _SIZE_A_SECOND = 3.0, 500
LONGEST_SEARCH = 300.0  # seconds of one integer search, where there is no time limit


@dataclass(frozen=True)
class Tactic:
    """How to go about one solve. Each engine takes what applies to it."""

    hints: Mapping[str, Any] = field(default_factory=dict)  # IPOPT's options
    warm: bool = True  # the start is the answer to a similar question
    interior: bool = False  # take IPOPT, since a vertex would chatter from node to node
    gap: float = 1e-6
    seconds: float = math.inf
    globally: bool = False


@dataclass
class Engines:
    """Every solve of a diagnosis goes through here."""

    backend: Backend
    deadline: float = math.inf
    on_solve: Callable[[], None] = lambda: None
    before_solve: Callable[[], None] = lambda: None  # may raise, to spare the solve
    hints: dict[str, Any] = field(default_factory=lambda: dict(_HINTS))
    patience_ends: float = math.inf  # in processor time, for work that only adds to an answer
    began: float = field(default_factory=time.process_time)
    solves: int = 0
    iterations: int = 0
    used: dict[str, None] = field(default_factory=dict)  # their names, in order
    _plain_seconds: float = 0.0

    @property
    def may_fork(self) -> bool:
        """A solver of the user's may hold a licence, or a record of its calls."""
        return self.backend.is_embedded and not self.backend.tee

    def for_a_job(self) -> "Engines":
        """A copy that reports to nobody."""
        return replace(self, on_solve=lambda: None, before_solve=lambda: None)

    def is_exact(self, is_linear: bool, is_discrete: bool) -> bool:
        """Whether such a program gets a solver whose word on infeasibility is a proof."""
        if self.backend.is_chosen and not self.backend.is_embedded:
            return is_linear and not self.backend.is_ipopt
        return is_discrete or (is_linear and not self.backend.is_chosen)

    def run(self, program: Program, instance: Instance, tactic: Tactic) -> Solution:
        backend, choices, left = self.backend, program.choices, self.begin()
        seconds = min(left if left < math.inf else LONGEST_SEARCH, tactic.seconds)
        is_theirs = backend.is_chosen and (choices is None or not backend.is_embedded)
        if is_theirs and not tactic.globally:
            solution = self._by_backend(program, instance, tactic, left)
        elif program.is_linear and (not tactic.interior if choices is None else choices.is_plain):
            from pyomo_models.solver.highs import solve_linear

            self.used["HiGHS"] = None
            solution = solve_linear(
                program,
                instance,
                seconds=left if choices is None else seconds,
                gap=tactic.gap,
                warm=tactic.warm,
                tee=backend.tee,
            )
        elif choices is not None or tactic.globally:
            from pyomo_models.solver.scip import solve_globally

            self.used["SCIP"] = None
            gap = max(tactic.gap, 1e-5)
            solution = solve_globally(program, instance, seconds=seconds, gap=gap, tee=backend.tee)
        else:
            solution = self._by_backend(program, instance, tactic, left)
        self.iterations += max(solution.iterations, 20)
        # What an integer search has found by then is still an answer, and the next solve stops.
        if solution.status is Status.TIME_LIMIT and solution.bound is None:
            self._require_time()
        return solution

    def _by_backend(
        self, program: Program, instance: Instance, tactic: Tactic, left: float
    ) -> Solution:
        backend, choices = self.backend, program.choices
        if choices is not None and (backend.is_ipopt or np.any(choices.switches >= 0)):
            kind = "disjunctions" if np.any(choices.switches >= 0) else "integer variables"
            raise ModelError(
                f"The solver '{backend.name}' cannot take the model's {kind}. Leave the solver "
                "unset, and HiGHS or SCIP is used."
            )
        self.used[backend.name] = None
        # A solve that has lost its way can spend seconds on each iteration.
        seconds = max(_LEAST_SECONDS, program.constraints.size / _SIZE_A_SECOND)
        seconds = seconds if backend.is_embedded else max(seconds, 10 * self._plain_seconds)
        hints = {**self.hints, "max_cpu_time": float(math.ceil(seconds)), **tactic.hints}
        return backend.solve(program, instance, _timed(hints, left))

    def run_as_written(self, model: Any, iterations: int) -> tuple[Status, dict[int, float]]:
        hints = _timed({"max_iter": iterations}, self.deadline - time.monotonic())
        began = time.process_time()
        outcome = self.backend.solve_model(model, hints)
        self._plain_seconds = time.process_time() - began
        return outcome

    def begin(self) -> float:
        """Count a solve, and give the seconds left for it."""
        stop_if_interrupted()
        self.before_solve()
        self._require_time()
        self.solves += 1
        self.on_solve()
        return self.deadline - time.monotonic()

    def _require_time(self) -> None:
        if self.is_out_of_time():
            raise OutOfTimeError

    def is_out_of_time(self) -> bool:
        return time.monotonic() >= self.deadline or time.process_time() >= self.patience_ends


def _timed(hints: Mapping[str, Any], left: float) -> Mapping[str, Any]:
    return {**hints, "max_wall_time": max(left, 1e-3)} if left < math.inf else hints
