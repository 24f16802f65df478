"""What the user asked for, carried out on one discretised model."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pyomo.core import Var

from pyomo_models.dynamics.audit.checks import audit_expansion
from pyomo_models.dynamics.discretisation.carry import ASSUMED
from pyomo_models.dynamics.discretisation.discretize import MAX_VARIABLES
from pyomo_models.dynamics.discretisation.quadrature import can_be_exploited, reread_accurately
from pyomo_models.dynamics.findings import Finding
from pyomo_models.dynamics.system import System
from pyomo_models.dynamics.trajectories import Trajectories, clock_of, time_unit
from pyomo_models.solver.backends import Backend
from pyomo_models.support.errors import ModelError, listing
from pyomo_models.support.marks import Mark
from relaxation.diagnosis.explanation import Wanted
from relaxation.diagnosis.frontiers import trade_offs
from relaxation.diagnosis.investigation import Investigation
from relaxation.diagnosis.toolbox import toolbox_findings
from relaxation.limits.catalogue import Limits
from relaxation.limits.preferences import Preferences
from relaxation.limits.problem import read_limits, read_structure, with_logic_as_rows
from relaxation.oracles.engines import Engines
from relaxation.oracles.solving import Solver
from relaxation.result import Diagnosis


@dataclass(frozen=True)
class Request:
    model: Any
    preferences: Preferences
    wanted: Wanted
    adjustable: list[Any]
    inputs: list[Any]
    time: Any
    trade_off: Any
    solver: Any
    solver_options: Mapping[str, Any]
    tee: bool
    deadline: float
    seed: int
    progress: Callable[[str], None]


def investigate(
    request: Request, notes: list[Finding], known: Sequence[Trajectories], is_our_mesh: bool
) -> tuple[Diagnosis, Investigation | None]:
    request.progress("Reading the model")
    notes = [*notes, *audit_expansion(request.model)]
    if any(each.fatal for each in notes):
        return Diagnosis("faulty_model", findings=tuple(notes)), None
    with with_logic_as_rows(request.model):
        limits = _read(request, is_our_mesh)
        system, stage = limits.system, ["Solving"]

        def announce(name: str) -> None:
            stage[0] = name
            request.progress(name)

        backend = Backend(request.solver, request.solver_options, request.tee, system.calls)
        engines = Engines(backend, request.deadline)
        engines.on_solve = lambda: request.progress(f"{stage[0]} (solve {engines.solves})")
        investigation = Investigation(
            Solver(limits, engines), request.wanted, request.seed, announce
        )
        trace_trade_offs = trade_offs(limits, request.trade_off)
        result = investigation.run(known)
        if result.verdict == "infeasible" and investigation.explanation is not None:
            result = replace(result, frontiers=trace_trade_offs(investigation.explanation))
        if result.verdict == "faulty_model" and result.findings[0].code != "coarse_mesh":
            notes += toolbox_findings(limits.structure)
        return _completed(result, request, limits, engines, notes), investigation


def _read(request: Request, is_our_mesh: bool) -> Limits:
    _require_modest_size(request.model)
    system = System(request.model, request.time, discrete_too=True)
    parts = system.equations, system.inequalities, system.rules
    if not any(map(len, parts)) and system.objective_component is None:
        raise ModelError(
            f"The model '{system.model.name}' is empty: it has no active constraint, bound or "
            "objective."
        )
    structure = read_structure(system, request.preferences, request.inputs)
    if is_our_mesh and can_be_exploited(structure):
        structure = read_structure(reread_accurately(system), request.preferences, request.inputs)
    return read_limits(structure, request.preferences, request.adjustable)


def _require_modest_size(model: Any) -> None:
    count = sum(len(each) for each in model.component_objects(Var) if not each.is_reference())
    if count > MAX_VARIABLES:
        raise ModelError(
            f"The model has {count:,} variables, and the limit is {MAX_VARIABLES:,}. Diagnose a "
            "shorter stretch of time, or fewer steps."
        )


def _completed(
    result: Diagnosis, request: Request, limits: Limits, engines: Engines, notes: list[Finding]
) -> Diagnosis:
    system, objective = limits.system, limits.system.objective_component
    findings = (*result.findings, *(each for each in notes if each.code != ASSUMED))
    axis = system.axis
    if clock_of(system) is not None:
        # Only what a simulated plan shows has a real time.
        axis = replace(axis, symbol="t")
        findings = tuple(
            each if each.code == "violated_between_points" else replace(each, start=None, end=None)
            for each in findings
        )
    time = None if request.time is None else getattr(request.time, "name", request.time)
    assumed = [system.timeline.assumption, _carried(notes), *result.assumptions]
    return replace(
        result,
        findings=findings,
        assumptions=tuple(filter(None, assumed)),
        repairs=tuple(replace(repair, time=time) for repair in result.repairs),
        data_repairs=tuple(replace(repair, time=time) for repair in result.data_repairs),
        axis=axis,
        scope=Mark.SCOPE.of(request.model) or "",
        objective_name="" if objective is None else objective.name,
        time_unit=time_unit(system),
        solves=engines.solves,
        settings=_settings(limits) | {"solver": ", ".join(engines.used) or engines.backend.name},
    )


def _carried(notes: list[Finding]) -> str:
    subjects = [each.message for each in notes if each.code == ASSUMED]
    return (
        "What was set at both ends before discretising is taken to hold throughout: "
        f"{listing(subjects, 4)}. If only the ends were meant, write constraints for them."
        if subjects
        else ""
    )


def _settings(limits: Limits) -> dict[str, str]:
    system, mesh = limits.system, limits.system.mesh
    settings = {"size": f"{int(system.free.sum()):,} free variables, {len(limits):,} limits"}
    axes = {
        id(axis): axis for column in system.first_columns for axis in system.places[column].axes
    }
    if space := {each.local_name for each in axes.values() if not getattr(each, "within_step", 0)}:
        settings["space"] = listing(sorted(space))
    if mesh is not None and not system.axis.stepped:
        scheme = (
            f"{len(mesh.fractions)}-point {mesh.scheme.capitalize()} collocation"
            if mesh.is_collocation
            else f"{mesh.scheme} differences"
        )
        settings["mesh"] = f"{scheme}, elements: {mesh.elements}"
    chosen = {
        "hard limits": [f"{each.shown} {each.side}" for each in limits if each.hard][:20],
        "sigma": [f"{each.shown} {each.side} = {each.sigma:g}" for each in limits if each.sigma],
        "largest slacks": [
            f"{each.shown} {each.side} = {each.max_slack:g}"
            for each in limits
            if each.max_slack < math.inf
        ],
        "priorities": [
            f"{each.shown} {each.side} = {each.priority:g}" for each in limits if each.priority
        ],
    }
    return settings | {key: ", ".join(texts) for key, texts in chosen.items() if texts}
