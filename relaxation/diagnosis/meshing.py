"""Chooses and refines the mesh, and runs the investigation on each."""

import logging
import time as clock
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_models.dynamics.axes.continuous import continuous_axes
from pyomo_models.dynamics.axes.mesh import is_discretised
from pyomo_models.dynamics.discretisation.checkpoint import borrowed
from pyomo_models.dynamics.discretisation.discretize import DEFAULT_ELEMENTS, discretize_phases
from pyomo_models.dynamics.discretisation.space import discretize_space
from pyomo_models.dynamics.discretisation.survey import mesh_for_data
from pyomo_models.dynamics.findings import FaultyModelError, Finding
from relaxation.diagnosis.investigation import Investigation
from relaxation.diagnosis.request import Request, investigate
from relaxation.diagnosis.space_error import with_space_error
from relaxation.oracles.answers import OutOfTimeError
from relaxation.result import Diagnosis

logger = logging.getLogger(__name__)

_REFINEMENTS = 6
_REFINING_WORK = 8e6  # solver iterations times variables; about half a minute
_PIECES = 3  # into which a rough element is split
_MOST_REFINED_ELEMENTS = 1500


def on_a_fitting_mesh(request: Request, nfe: int | None, intervals: int | None) -> Diagnosis:
    model = request.model
    space = [
        each for each in continuous_axes(model, request.time).space if not is_discretised(each)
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
    every_phase = continuous_axes(model, request.time).phases
    phases = [[axis for axis in phase if not is_discretised(axis)] for phase in every_phase]
    if not any(phases):
        if nfe is not None or intervals is not None:
            logger.warning("The model's time needs no discretising, so it is taken as it is.")
        return investigate(request, given_notes, (), is_our_mesh=False)
    request.progress("Discretising")
    meshes: Sequence[Any] = [nfe or max(DEFAULT_ELEMENTS, intervals or 0)] * len(phases)
    if nfe is not None:
        meshes = [nfe] * len(phases)
    elif len(phases) == 1:
        meshes = [mesh_for_data(model, phases[0], meshes[0], request.time)]
    earlier: Diagnosis | None = None
    earlier_investigation = None
    work = 0
    for _ in range(_REFINEMENTS + 1):
        with borrowed(model):
            request.progress("Discretising")
            try:
                held = request.inputs if intervals is not None else ()
                notes = discretize_phases(model, phases, meshes, held, intervals)
            except FaultyModelError as error:
                return Diagnosis("faulty_model", findings=(error.fault,)), None
            known = [earlier.trajectories] if earlier and earlier.trajectories.times else []
            result, investigation = investigate(
                request, given_notes + notes, known, is_our_mesh=True
            )
            finer = None
            if investigation is not None and nfe is None:
                work += _work(investigation)
                finer = _refined(result, investigation, _REFINING_WORK - work)
        if earlier is not None:
            result = replace(result, solves=result.solves + earlier.solves)
            cut_short = clock.monotonic() > request.deadline or result.verdict == "undetermined"
            if cut_short and earlier.verdict != "faulty_model":
                return replace(earlier, solves=result.solves), earlier_investigation
        if finer is None or clock.monotonic() > request.deadline:
            break
        earlier, earlier_investigation, meshes = result, investigation, finer
    return result, investigation


def _work(investigation: Investigation) -> int:
    return investigation.solver.engines.iterations * investigation.solver.system.width


def _refined(
    result: Diagnosis, investigation: Investigation, work_left: float
) -> list[list[float]] | None:
    """Finer element ends for each phase, if simulation found fault with these and there is room."""
    system = investigation.solver.system
    mesh = system.mesh
    if mesh is None or system.axis.stepped or system.is_discrete:
        return None
    rough = investigation.rough_elements()
    blamed = any(each.code == "coarse_mesh" for each in result.findings)
    if not rough.any() and (
        blamed or any(check.verified is False for check in investigation.verifier.on_mesh)
    ):
        rough[:] = True
    elements = mesh.elements + (_PIECES - 1) * rough.sum()
    expected_work = _work(investigation) * elements / mesh.elements
    if not rough.any() or elements > _MOST_REFINED_ELEMENTS or expected_work > work_left:
        return None
    phases, members = np.array(list(system.timeline.positions)).T
    starts, ends = members[mesh.firsts], members[mesh.lasts]
    cuts = starts[:, None] + (ends - starts)[:, None] * np.arange(_PIECES) / _PIECES
    is_kept = rough[:, None] | (np.arange(_PIECES) == 0)
    return [
        cuts[is_kept & (phases[mesh.firsts] == phase)[:, None]].tolist()
        for phase in np.unique(phases)
    ]
