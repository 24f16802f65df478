"""Solves a `Program` with the embedded IPOPT or with any other Pyomo solver."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from pyomo_models.solver.calling import call, name_of, require_working
from pyomo_models.solver.expressions import as_pyomo
from pyomo_models.solver.external import Call
from pyomo_models.solver.ipopt import FOR_SCALED_PROGRAMS, ReducedIpopt
from pyomo_models.solver.plugin import EmbeddedIpopt, EmbeddedIpoptV2
from pyomo_models.solver.problem import Instance, Program, Solution, Status
from pyomo_models.solver.results import SOLVER_NAME
from pyomo_models.support.errors import ModelError, unknown_name

# IPOPT would otherwise read an ipopt.opt that lies in the folder for some other work.
_NO_OPTIONS_FILE = {"option_file_name": ""}


def default_solver(calls: Sequence[Call]) -> Any:
    """The embedded IPOPT, or an installed one for a model that calls external functions."""
    if not calls:
        return EmbeddedIpopt()
    from pyomo.solvers.plugins.solvers.IPOPT import IPOPT  # the name may lead to our stand-in

    with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        installed = IPOPT()
        return installed if installed.available(exception_flag=False) else calls[0].refuse()


def pyomo_solver(solver: Any) -> Any:
    """A solver object for a name, an object or None, known to be usable."""
    if solver is None or isinstance(solver, str):
        name = solver or SOLVER_NAME
        if name == "pounce" and name not in pyo.SolverFactory:
            _register_pounce()
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            solver = pyo.SolverFactory(name)
            usable = solver.available(exception_flag=False)
        if not usable and name not in pyo.SolverFactory:
            raise unknown_name("solver", name, [SOLVER_NAME, "ipopt", *pyo.SolverFactory])
        if not usable:
            raise ModelError(
                f"The solver '{name}' is not installed. Put its program on the PATH, or leave "
                "the solver unset to use the embedded IPOPT."
            )
    elif not hasattr(solver, "solve"):
        raise ModelError(f"Expected a Pyomo solver or its name, but got {solver!r}.")
    return solver


def _register_pounce() -> None:
    try:
        import pyomo_pounce  # noqa: F401
    except ImportError:
        raise ModelError("The solver 'pounce' needs the package pyomo-pounce.") from None


class Backend:
    """`hints` are IPOPT options. The user's own options overrule them; other solvers get none.

    `is_chosen` says that the user named a solver or its options, and so wants it for every solve.
    """

    def __init__(
        self,
        solver: Any,
        options: Mapping[str, Any],
        tee: bool,
        calls: Sequence[Call] = (),
    ) -> None:
        self._solver = pyomo_solver(default_solver(calls) if solver is None else solver)
        self._options, self.tee = dict(options), tee
        self._own = {**getattr(self._solver, "options", {}), **options}
        self.is_chosen = solver is not None or bool(options) or bool(calls)
        self.is_embedded = type(self._solver) in (EmbeddedIpopt, EmbeddedIpoptV2)
        self.name = name_of(self._solver)
        label = f"{type(self._solver).__name__} {self.name}".lower()
        self.is_ipopt = "ipopt" in label or "pounce" in label
        self._is_known_to_work = self.is_embedded  # which names a bad option by itself
        self._last: tuple[Any, ReducedIpopt] | None = None

    def solve(self, program: Program, instance: Instance, hints: Mapping[str, Any]) -> Solution:
        if self.is_embedded:
            options = {**FOR_SCALED_PROGRAMS, **_NO_OPTIONS_FILE, **hints, **self._own}
            return self._compiled(program, instance).solve(instance, options, self.tee)
        model = as_pyomo(program, instance)
        for name in ("dual", "ipopt_zL_out", "ipopt_zU_out") if self.is_ipopt else ():
            model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
        status, results = self._run(model, hints)
        if status is not Status.FAILED and results is not None and len(results.solution):
            with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
                model.solutions.load_from(results)
        return _solution_of(model, status, program, instance)

    def _compiled(self, program: Program, instance: Instance) -> ReducedIpopt:
        """The last one is kept, since a question is often put again from another start."""
        unbounded = np.isinf(instance.lower) & np.isinf(instance.upper)
        equalities = instance.row_lower == instance.row_upper
        key = program.fingerprint(), unbounded.tobytes(), equalities.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = None  # frees its memory first
            self._last = key, ReducedIpopt(program, unbounded, equalities)
        return self._last[1]

    def solve_model(self, model: Any, hints: Mapping[str, Any]) -> tuple[Status, dict[int, float]]:
        """Solve a Pyomo model without changing it. Values are by the `id` of their variable."""
        try:
            status, results = self._run(model, hints)
        except (AttributeError, KeyError, NotImplementedError, TypeError):
            return Status.FAILED, {}  # Pyomo cannot write this model for that solver
        if (
            status is not Status.SOLVED
            or not len(results.solution)
            or getattr(results, "_smap", None) is None
        ):
            return status, {}
        entries, symbols = results.solution(0).variable, results._smap.bySymbol
        return status, {
            id(symbols[label]): entries[label]["Value"] for label in entries if label in symbols
        }

    def _run(self, model: Any, hints: Mapping[str, Any]) -> tuple[Status, Any]:
        if self.is_embedded:
            hints = {**_NO_OPTIONS_FILE, **hints}
        else:  # older builds of IPOPT know no limit on wall time
            seconds = [hints[name] for name in ("max_wall_time", "max_cpu_time") if name in hints]
            hints = {name: hints[name] for name in hints if name != "max_wall_time"}
            hints |= {"max_cpu_time": min(seconds)} if seconds else {}
        usable = hints.keys() - self._own.keys() if self.is_ipopt else ()
        options = {**{name: hints[name] for name in usable}, **self._options}
        status, results = call(self._solver, model, options, self.tee)
        if status is Status.FAILED and not self._is_known_to_work:
            require_working(self._solver, self._options)
            self._is_known_to_work = True
        return status, results


def _solution_of(model: Any, status: Status, program: Program, instance: Instance) -> Solution:
    point = program.unscaled(np.array([each.value for each in model.x.values()]), instance.point)
    bound_multipliers, has_duals = np.zeros(len(program.free)), hasattr(model, "dual")
    for column, variable in model.x.items() if has_duals else ():
        pull = model.ipopt_zL_out.get(variable, 0.0) + model.ipopt_zU_out.get(variable, 0.0)
        bound_multipliers[column] = -pull / program.scale[column]
    row_multipliers = np.zeros(len(program.constraints))
    for row, constraint in model.rows.items() if has_duals else ():
        row_multipliers[row] = -model.dual.get(constraint, 0.0)
    return Solution(status, status.value, point, row_multipliers, bound_multipliers)
