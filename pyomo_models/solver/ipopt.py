"""Runs the IPOPT inside the CasADi wheel on a `Program`."""

import logging
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np

from pyomo_models.solver.callbacks import build_callbacks
from pyomo_models.solver.native import native_call, use_one_blas_thread
from pyomo_models.solver.presolve import Reduction
from pyomo_models.solver.problem import Instance, Program, Solution, Status
from pyomo_models.support.arrays import Flags
from pyomo_models.support.errors import ModelError

logger = logging.getLogger(__name__)

# IPOPT throws a good start away unless the barrier and the push off the bounds are small.
WARM_START: Mapping[str, Any] = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-9,
    "max_iter": 25,  # so small a barrier copes with a small change only
    "warm_start_bound_push": 1e-12,
    "warm_start_bound_frac": 1e-12,
    "warm_start_slack_bound_push": 1e-12,
    "warm_start_slack_bound_frac": 1e-12,
    "warm_start_mult_bound_push": 1e-12,
}
# MUMPS's own scaling misjudges the inertia of a scaled problem, and IPOPT then crawls. QAMD
# orders the dense column of a constant shift well.
FOR_SCALED_PROGRAMS: Mapping[str, Any] = {
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,
    "mumps_pivtol": 1e-7,
    "mumps_mem_percent": 200,
    "min_refinement_steps": 0,
}
_STATUS = {
    "Solve_Succeeded": Status.SOLVED,
    "Solved_To_Acceptable_Level": Status.SOLVED,
    "Feasible_Point_Found": Status.SOLVED,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Diverging_Iterates": Status.UNBOUNDED,
    "Maximum_Iterations_Exceeded": Status.ITERATION_LIMIT,
    "Maximum_CpuTime_Exceeded": Status.TIME_LIMIT,
    "Maximum_WallTime_Exceeded": Status.TIME_LIMIT,
    "User_Requested_Stop": Status.TIME_LIMIT,
}
_AMPL_NAMES = {"maxit": "max_iter", "outlev": "print_level"}
_SOLVERS_KEPT = 4
_told_of_missing: set[str] = set()


class Ipopt:
    """One program, ready to be solved for any data, bounds and options.

    `is_out_of_time` is asked after each iteration, for a deadline that several solves share.
    """

    def __init__(self, program: Program, is_out_of_time: Callable[[], bool] | None = None) -> None:
        use_one_blas_thread()
        self._program = program
        self._watch = {"iteration_callback": _Watch(is_out_of_time)} if is_out_of_time else {}
        self._callbacks = build_callbacks(program)
        self._solvers: dict[str, ca.Function] = {}

    def prepare(self, options: Mapping[str, Any]) -> None:
        self._solver(_settle(options, tee=False))

    def solve(self, instance: Instance, options: Mapping[str, Any], tee: bool = False) -> Solution:
        free = self._program.free
        scale = self._program.scale[free]
        arguments = {
            "x0": self._program.scaled(instance.point)[free],
            "p": instance.point[~free],
            "lbx": self._program.scaled(instance.lower)[free],
            "ubx": self._program.scaled(instance.upper)[free],
            "lbg": instance.row_lower,
            "ubg": instance.row_upper,
        }
        if instance.row_multipliers is not None:
            arguments["lam_g0"] = instance.row_multipliers
        if instance.bound_multipliers is not None:
            arguments["lam_x0"] = instance.bound_multipliers[free] * scale
        solver = self._solver(_settle(options, tee))
        with native_call(echo=tee) as output:
            result = solver(**{name: ca.DM(array.tolist()) for name, array in arguments.items()})
        statistics = solver.stats()
        message = statistics["return_status"]
        if message == "Invalid_Option":
            raise _option_error(output.getvalue() or str(dict(options)))
        point = self._program.unscaled(np.array(result["x"].nonzeros()), instance.point)
        bound_multipliers = np.zeros(len(free))
        bound_multipliers[free] = np.array(result["lam_x"].nonzeros()) / scale
        return Solution(
            status=_STATUS.get(message, Status.FAILED),
            message=message.replace("_", " ").capitalize(),
            point=point,
            row_multipliers=np.array(result["lam_g"].nonzeros()),
            bound_multipliers=bound_multipliers,
            iterations=max(statistics.get("iter_count", 0), 0),
        )

    def _solver(self, options: dict[str, Any]) -> ca.Function:
        key = repr(sorted(options.items()))
        if key not in self._solvers:
            if len(self._solvers) >= _SOLVERS_KEPT:
                del self._solvers[next(iter(self._solvers))]
            settings = {
                **self._callbacks.derivatives,
                **self._watch,
                "ipopt": options,
                "print_time": False,
                "calc_lam_p": False,
                "no_nlp_grad": True,
                "show_eval_warnings": False,
                "inputs_check": False,
            }
            try:
                with native_call() as output:
                    self._solvers[key] = ca.nlpsol("nlp", "ipopt", self._callbacks.nlp, settings)
            except RuntimeError as error:
                raise _option_error(output.getvalue() or _cause(error, options)) from None
        return self._solvers[key]


class ReducedIpopt(Ipopt):
    """The same, on what is left of the program after a `Reduction`."""

    def __init__(
        self,
        program: Program,
        unbounded: Flags,
        equalities: Flags,
        is_out_of_time: Callable[[], bool] | None = None,
    ) -> None:
        self._reduction = Reduction(program, unbounded, equalities)
        super().__init__(self._reduction.program, is_out_of_time)

    def solve(self, instance: Instance, options: Mapping[str, Any], tee: bool = False) -> Solution:
        solution = super().solve(self._reduction.reduce(instance), options, tee)
        return self._reduction.restore(solution, instance)


class _Watch(ca.Callback):
    """Stops IPOPT on request. Its inputs are empty, so no iterate is copied for it."""

    def __init__(self, should_stop: Callable[[], bool]) -> None:
        super().__init__()
        self._should_stop = should_stop
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(self._should_stop())]


def _settle(options: Mapping[str, Any], tee: bool) -> dict[str, Any]:
    """The options as the IPOPT executable would read them, in the types that CasADi needs."""
    settled: dict[str, Any] = {"sb": "yes", "honor_original_bounds": "yes"}
    for name, setting in options.items():
        name = name.removeprefix("OF_")
        settled[_AMPL_NAMES.get(name, name)] = _typed(setting)
    for executable_only in ("halt_on_ampl_error", "wantsol", "solver"):
        settled.pop(executable_only, None)
    if not tee:
        settled["print_level"] = 0
    wanted = str(settled.get("linear_solver", "mumps")).lower()
    if wanted in ("ma27", "ma57", "ma77", "ma86", "ma97", "pardiso", "pardisomkl", "wsmp"):
        settled["linear_solver"] = "mumps"
        if wanted not in _told_of_missing:
            _told_of_missing.add(wanted)
            logger.warning("The embedded IPOPT has no linear solver '%s'; using MUMPS.", wanted)
    return settled


def _typed(setting: Any) -> Any:
    if isinstance(setting, bool):
        return "yes" if setting else "no"
    if isinstance(setting, np.generic):
        return setting.item()
    if isinstance(setting, str):
        for number_type in (int, float):
            with suppress(ValueError):
                return number_type(setting)
    return setting if isinstance(setting, int | float) else str(setting)


def _cause(error: RuntimeError, options: Mapping[str, Any]) -> str:
    unknown = re.search(r"No such IPOPT option: \S+", str(error))
    texts = [
        f"{name}={setting}"
        for name, setting in options.items()
        if isinstance(setting, str) and setting not in ("yes", "no", "none")
    ]
    return (
        unknown.group()
        if unknown
        else f"a value has the wrong type, perhaps {' or '.join(texts) or 'a number'}"
    )


def _option_error(cause: str) -> ModelError:
    first_line = cause.strip().splitlines()[0].removesuffix(" Check the option documentation.")
    return ModelError(
        f"IPOPT rejected its options: {first_line.rstrip('.')}. "
        "Check the name and the value against IPOPT's list of options."
    )
