"""Chooses and refines the mesh, and runs the investigation on each."""

import logging
import math
import time as clock
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_models.dynamics.audit.checks import audit_expansion
from pyomo_models.dynamics.axes.mesh import Mesh, continuous_sets, is_discretised, time_sets
from pyomo_models.dynamics.discretisation.carry import ASSUMED
from pyomo_models.dynamics.discretisation.checkpoint import borrowed
from pyomo_models.dynamics.discretisation.discretize import (
    DEFAULT_ELEMENTS,
    MAX_VARIABLES,
    discretize_sets,
)
from pyomo_models.dynamics.discretisation.quadrature import can_be_exploited, reread_accurately
from pyomo_models.dynamics.discretisation.space import discretize_space
from pyomo_models.dynamics.discretisation.survey import mesh_for_data
from pyomo_models.dynamics.findings import FaultyModelError, Finding
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import System
from pyomo_models.dynamics.trajectories import Trajectories, clock_of, time_unit
from pyomo_models.solver.backends import Backend
from pyomo_models.solver.external import Call
from pyomo_models.support.errors import ModelError, listing
from relaxation.diagnosis.frontiers import trade_offs
from relaxation.diagnosis.investigation import Investigation
from relaxation.diagnosis.probing import OutOfTimeError, Prober
from relaxation.diagnosis.real_time import in_real_time
from relaxation.diagnosis.space_error import with_space_error
from relaxation.diagnosis.toolbox import toolbox_findings
from relaxation.limits import Limits
from relaxation.preferences import Preferences
from relaxation.result import Diagnosis

logger = logging.getLogger(__name__)

_REFINEMENTS = 6
_REFINING_WORK = 8e6  # solver iterations times variables; about half a minute
_PIECES = 3  # into which a rough element is split
_MOST_REFINED_ELEMENTS = 1500


@dataclass(frozen=True)
class Request:
    model: Any
    preferences: Preferences
    adjustable: list[Any]
    inputs: list[Any]
    time: Any
    trade_off: Any
    backend: Callable[[Sequence[Call]], Backend]
    deadline: float
    seed: int
    progress: Callable[[str], None]


def on_a_fitting_mesh(request: Request, nfe: int | None, intervals: int | None) -> Diagnosis:
    model = request.model
    time = {id(axis) for axis in time_sets(model, request.time)}
    space = [
        each for each in continuous_sets(model) if not (id(each) in time or is_discretised(each))
    ]
    if not space:
        return _in_time(request, [], nfe, intervals)[0]
    results, investigations = [], []
    for halved in (False, True):
        with borrowed(model):
            try:
                notes, choices = discretize_space(model, space, halved)
            except FaultyModelError as error:
                return Diagnosis("faulty_model", findings=(error.fault,))
            result, investigation = _in_time(request, notes, nfe, intervals)
        investigations.append(investigation)
        results.append(replace(result, assumptions=(*choices, *result.assumptions)))
        if not halved and result.verdict not in ("feasible", "infeasible"):
            return results[0]
    fine, coarse = results
    if clock.monotonic() < request.deadline:
        with suppress(OutOfTimeError):
            return with_space_error(fine, coarse, investigations, [axis.name for axis in space])
    return replace(fine, assumptions=(*fine.assumptions, "There was no time to check that mesh."))


def _in_time(
    request: Request, given_notes: list[Finding], nfe: int | None, intervals: int | None
) -> tuple[Diagnosis, Investigation | None]:
    model = request.model
    axes = [axis for axis in time_sets(model, request.time) if not is_discretised(axis)]
    if not axes:
        if nfe is not None or intervals is not None:
            logger.warning("The model's time needs no discretising, so it is taken as it is.")
        return _investigate(request, given_notes, (), is_our_mesh=False)
    request.progress("Discretising")
    least = max(DEFAULT_ELEMENTS, intervals or 0)
    mesh = mesh_for_data(model, axes, least, request.time) if nfe is None else nfe
    earlier: Diagnosis | None = None
    earlier_investigation = None
    work = 0
    for _ in range(_REFINEMENTS + 1):
        with borrowed(model):
            request.progress("Discretising")
            try:
                held = request.inputs if intervals is not None else ()
                notes = discretize_sets(model, axes, mesh, inputs=held, control_intervals=intervals)
            except FaultyModelError as error:
                return Diagnosis("faulty_model", findings=(error.fault,)), None
            known = [earlier.trajectories] if earlier and earlier.trajectories.times else []
            result, investigation = _investigate(
                request, given_notes + notes, known, is_our_mesh=True
            )
            finer = None
            if investigation is not None and nfe is None:
                work += investigation.prober.work
                finer = _refined(result, investigation, _REFINING_WORK - work)
        if earlier is not None:
            result = replace(result, solves=result.solves + earlier.solves)
            cut_short = clock.monotonic() > request.deadline or result.verdict == "undetermined"
            if cut_short and earlier.verdict != "faulty_model":
                return replace(earlier, solves=result.solves), earlier_investigation
        if finer is None or clock.monotonic() > request.deadline:
            break
        earlier, earlier_investigation, mesh = result, investigation, finer
    return result, investigation


def _refined(
    result: Diagnosis, investigation: Investigation, work_left: float
) -> list[float] | None:
    """Finer element ends, if simulation found fault with these and there is room for more."""
    mesh = investigation.prober.system.mesh
    assert mesh is not None
    rough = investigation.rough_elements()
    blamed = any(each.code == "coarse_mesh" for each in result.findings)
    if not rough.any() and (
        blamed or any(check.verified is False for check in investigation.checks)
    ):
        rough[:] = True
    ends = mesh.times[mesh.boundaries]
    inner = ends[:-1][rough, None] + np.diff(ends)[rough, None] * np.arange(1, _PIECES) / _PIECES
    elements = mesh.elements + inner.size
    expected_work = investigation.prober.work * elements / mesh.elements
    if not rough.any() or elements > _MOST_REFINED_ELEMENTS or expected_work > work_left:
        return None
    return sorted([*ends.tolist(), *inner.ravel().tolist()])


def _investigate(
    request: Request, notes: list[Finding], known: Sequence[Trajectories], is_our_mesh: bool
) -> tuple[Diagnosis, Investigation | None]:
    request.progress("Reading the model")
    notes = [*notes, *audit_expansion(request.model)]
    if any(each.fatal for each in notes):
        return Diagnosis("faulty_model", findings=tuple(notes)), None
    system = System(request.model, request.time)
    _require_content(system)
    structure = Structure(system, request.inputs)
    if is_our_mesh and can_be_exploited(structure):
        system = reread_accurately(system)
        structure = Structure(system, request.inputs)
    limits = Limits(structure, request.adjustable)
    request.preferences.apply_to(limits)
    stage = ["Solving"]

    def announce(name: str) -> None:
        stage[0] = name
        request.progress(name)

    backend = request.backend(system.calls)
    prober = Prober(limits, backend, request.deadline)
    prober.on_solve = lambda: request.progress(f"{stage[0]} (solve {prober.solves})")
    investigation = Investigation(prober, request.seed, announce)
    trace_trade_offs = trade_offs(investigation, request.trade_off)
    result = investigation.run(known)
    if result.verdict == "infeasible":
        result = replace(result, frontiers=trace_trade_offs())
    if result.verdict == "faulty_model" and result.findings[0].code != "coarse_mesh":
        notes += toolbox_findings(structure)
    search = investigation.search
    is_scaled = clock_of(system) is not None
    attempt = Trajectories.at(structure, search.minima[0].point) if search and is_scaled else None
    result = in_real_time(result, system, attempt)
    time = None if request.time is None else system.time_sets[0].name
    return replace(
        result,
        findings=(*result.findings, *(each for each in notes if each.code != ASSUMED)),
        assumptions=(*_assumptions(notes), *getattr(request.model, "_assumptions", ())),
        repairs=tuple(replace(repair, time=time) for repair in result.repairs),
        time_unit=time_unit(system),
        solves=prober.solves,
        settings=_settings(system.mesh, limits, int(system.free.sum())) | {"solver": backend.name},
    ), investigation


def _assumptions(notes: list[Finding]) -> tuple[str, ...]:
    if not (subjects := [each.message for each in notes if each.code == ASSUMED]):
        return ()
    return (
        "What was set at both ends before discretising is taken to hold throughout: "
        f"{listing(subjects, 4)}. "
        "If only the ends were meant, write constraints for them.",
    )


def _require_content(system: System) -> None:
    if not (
        len(system.equations) or len(system.inequalities) or system.objective_component is not None
    ):
        raise ModelError(
            f"The model '{system.model.name}' is empty: it has no active constraint, bound or "
            "objective."
        )
    if system.width > MAX_VARIABLES:
        raise ModelError(
            f"The model has {system.width:,} variables, and the limit is {MAX_VARIABLES:,}."
        )


def _settings(mesh: Mesh | None, limits: Limits, variables: int) -> dict[str, str]:
    settings = {"size": f"{variables:,} free variables, {len(limits):,} limits"}
    if space := {axis.local_name for place in limits.system.places for axis in place.axes}:
        settings["space"] = listing(sorted(space))
    if mesh is not None:
        scheme = (
            f"{len(mesh.fractions)}-point {mesh.scheme.capitalize()} collocation"
            if mesh.is_collocation
            else f"{mesh.scheme} differences"
        )
        settings["mesh"] = f"{scheme}, elements: {mesh.elements}"
    chosen = {
        "hard limits": [f"{each.name} {each.side}" for each in limits if each.hard][:20],
        "sigma": [f"{each.name} {each.side} = {each.sigma:g}" for each in limits if each.sigma],
        "largest slacks": [
            f"{each.name} {each.side} = {each.max_slack:g}"
            for each in limits
            if each.max_slack < math.inf
        ],
        "priorities": [
            f"{each.name} {each.side} = {each.priority:g}" for each in limits if each.priority
        ],
    }
    return settings | {key: ", ".join(texts) for key, texts in chosen.items() if texts}
