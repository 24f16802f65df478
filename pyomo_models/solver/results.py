"""A solution in Pyomo's terms: termination conditions, values and suffixes."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Suffix, SymbolMap
from pyomo.core.base.PyomoModel import ModelSolution, ModelSolutions
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution as PyomoSolution
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_models.solver.problem import Solution, Status
from pyomo_models.support.arrays import Flags, Floats

logger = logging.getLogger("pyomo.solvers")  # where users look for, and silence, such warnings

SOLVER_NAME = "ipopt_embedded"
_SUFFIXES = ("dual", "ipopt_zL_out", "ipopt_zU_out")
_HOW_TO_DIAGNOSE = (
    " To learn why, run `dynrelax diagnose FILE`, or print(relaxation.diagnose(model))."
)

TERMINATION = {
    Status.SOLVED: TerminationCondition.optimal,
    Status.INFEASIBLE: TerminationCondition.infeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.ITERATION_LIMIT: TerminationCondition.maxIterations,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.FAILED: TerminationCondition.internalSolverError,
}
_SOLVER_STATUS = {Status.SOLVED: SolverStatus.ok, Status.FAILED: SolverStatus.error}
_SOLUTION_STATUS = {
    Status.SOLVED: SolutionStatus.optimal,
    Status.INFEASIBLE: SolutionStatus.infeasible,
    Status.UNBOUNDED: SolutionStatus.unbounded,
    Status.FAILED: SolutionStatus.error,
}


@dataclass(frozen=True)
class Answer:
    """A solution with the components that its arrays refer to."""

    solution: Solution
    symbols: Sequence[Any]
    free: Flags
    constraints: Sequence[Any]
    objective: Any | None
    sense: int

    def values(self) -> Iterator[tuple[Any, float]]:
        point = self.solution.point.tolist()
        return ((self.symbols[j], point[j]) for j in np.flatnonzero(self.free).tolist())

    def suffix(self, name: str) -> Iterator[tuple[Any, float]]:
        """Pyomo's sign: the objective's rate of change as the bound rises."""
        if name == "dual":
            duals = -self.sense * self.solution.row_multipliers
            return zip(self.constraints, duals.tolist(), strict=True)
        side = np.minimum if name == "ipopt_zL_out" else np.maximum
        rates = (-self.sense * side(self.solution.bound_multipliers, 0.0)).tolist()
        variables = ((self.symbols[j], rates[j]) for j in np.flatnonzero(self.free).tolist())
        if name == "ipopt_zL_out":
            return (pair for pair in variables if pair[0].has_lb())
        return (pair for pair in variables if pair[0].has_ub())


def describe(answer: Answer, seconds: float) -> SolverResults:
    status = answer.solution.status
    report = SolverResults()
    report.solver.name = SOLVER_NAME
    report.solver.status = _SOLVER_STATUS.get(status, SolverStatus.warning)
    report.solver.termination_condition = TERMINATION[status]
    report.solver.message = answer.solution.message
    report.solver.time = seconds
    report.solver.iterations = answer.solution.iterations
    report.problem.number_of_variables = int(answer.free.sum())
    report.problem.number_of_constraints = len(answer.constraints)
    report.problem.number_of_objectives = int(answer.objective is not None)
    return report


def load(answer: Answer, model: Any, suffixes: Sequence[str] = ()) -> None:
    """Like the executable, keep the last iterate of any solve that did not break down."""
    status, message = answer.solution.status, answer.solution.message
    if status is Status.FAILED:
        logger.warning(
            "The solve of '%s' broke down, and nothing is loaded: %s.", model.name, message
        )
        return
    if status is not Status.SOLVED:
        advice = _HOW_TO_DIAGNOSE if status is Status.INFEASIBLE else ""
        logger.warning(
            "Loading a point that is no solution into '%s': %s.%s", model.name, message, advice
        )
    if isinstance(getattr(model, "solutions", None), ModelSolutions):
        # `store_to` reads the values from the model, and needs only the duals from here.
        record = ModelSolution()
        record.status, record.message = (
            _SOLUTION_STATUS.get(status, SolutionStatus.stoppedByLimit),
            message,
        )
        if "dual" in _wanted(model, suffixes):
            duals = answer.suffix("dual")
            record._entry["constraint"] = {id(row): (row, {"Dual": dual}) for row, dual in duals}
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.solutions.append(record)
    StaleFlagManager.mark_all_as_stale()
    for variable, number in answer.values():
        variable.set_value(number, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    for name, suffix in _import_suffixes(model):
        suffix.clear_all_values()
        suffix.update(answer.suffix(name))


def attach(answer: Answer, model: Any, report: SolverResults, suffixes: Sequence[str] = ()) -> None:
    """Put the solution where `model.solutions.load_from(report)` looks for it."""
    symbols = SymbolMap()
    solution = PyomoSolution()
    solution.status = _SOLUTION_STATUS.get(answer.solution.status, SolutionStatus.stoppedByLimit)
    solution._cuid = False

    def entry(table: dict[str, Any], component: Any) -> dict[str, float]:
        label = symbols.getSymbol(component, lambda _: f"s{len(symbols.byObject)}")
        return table.setdefault(label, {})

    for variable, number in answer.values():
        entry(solution.variable, variable)["Value"] = number
    for name in _wanted(model, suffixes):
        table, key = (solution.constraint, "Dual") if name == "dual" else (solution.variable, name)
        for component, number in answer.suffix(name):
            entry(table, component)[key] = number
    report.solution.insert(solution)
    report._smap = symbols
    report._smap_id = None


def warm_start_multipliers(
    model: Any, symbols: Sequence[Any], constraints: Sequence[Any], sense: int
) -> tuple[Floats, Floats]:
    """Row and bound multipliers from the suffixes in which the executable is given them."""

    def read(name: str, components: Sequence[Any]) -> Floats:
        suffix = model.component(name)
        given = suffix if isinstance(suffix, Suffix) and suffix.export_enabled() else ComponentMap()
        return -sense * np.array([given.get(each) or 0.0 for each in components], dtype=float)

    return read("dual", constraints), read("ipopt_zL_in", symbols) + read("ipopt_zU_in", symbols)


def _wanted(model: Any, asked: Sequence[str]) -> list[str]:
    declared = dict(_import_suffixes(model))
    return [name for name in _SUFFIXES if name in declared or name in asked or ".*" in asked]


def _import_suffixes(model: Any) -> Iterator[tuple[str, Any]]:
    for name in _SUFFIXES:
        suffix = model.component(name)
        if isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled():
            yield name, suffix
