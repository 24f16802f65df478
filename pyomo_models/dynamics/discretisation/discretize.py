"""Discretisation by pyomo.dae, without its silent changes to the model."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Reals

from pyomo_models.dynamics.axes.mesh import SCHEMES, is_discretised, time_sets
from pyomo_models.dynamics.axes.places import as_references
from pyomo_models.dynamics.discretisation import carry, expansion
from pyomo_models.dynamics.discretisation.checkpoint import unchanged_on_error
from pyomo_models.dynamics.discretisation.holds import hold_inputs, inputs_along
from pyomo_models.dynamics.discretisation.schemes import add_points, apply_scheme, element_ends
from pyomo_models.dynamics.findings import FaultyModelError, Finding
from pyomo_models.solver.reading import require_concrete
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError, unknown_name

logger = logging.getLogger(__name__)

DEFAULT_ELEMENTS = 50
MAX_ELEMENTS = 20_000
MAX_VARIABLES = 2_000_000
_MAX_COLLOCATION_POINTS = 10


def discretize(
    model: Any,
    nfe: int | Sequence[float] = DEFAULT_ELEMENTS,
    *,
    scheme: str = "radau",
    ncp: int = 3,
    wrt: Any = None,
    inputs: Iterable[Any] = (),
    control_intervals: int | None = None,
) -> None:
    """Discretise the model in place; on an error it is left as it was.

    `nfe` is the number of elements, or the times at which they end. `scheme` is 'radau' or
    'legendre', with `ncp` points per element, or 'backward', 'forward' or 'central'. `wrt` is
    the continuous set, by default time. The variables in `inputs` are held constant on each of
    `control_intervals` equal intervals, by default on each element.

    What was fixed, bounded or tabulated at every declared point is carried to the new ones.
    """
    require_concrete(model)
    with unchanged_on_error(model):
        axes = time_sets(model, wrt)
        if not axes:
            raise ModelError("The model has no ContinuousSet, so there is nothing to discretise.")
        for note in discretize_sets(model, axes, nfe, scheme, ncp, inputs, control_intervals):
            level = logging.INFO if note.code == carry.ASSUMED else logging.WARNING
            logger.log(level, "%s %s", note.message, note.remedy)


def discretize_sets(
    model: Any,
    axes: Sequence[Any],
    nfe: int | Sequence[float],
    scheme: str = "radau",
    ncp: int = 3,
    inputs: Iterable[Any] = (),
    control_intervals: int | None = None,
    until: float | None = None,
) -> list[Finding]:
    """Discretise in place, and return what had to be assumed. `until` lengthens the horizon."""
    inputs = as_references(inputs)
    _check_settings(nfe, scheme, ncp, inputs, control_intervals)
    notes: list[Finding] = []
    moves = np.linspace(axes[0].first(), axes[0].last(), (control_intervals or 1) + 1)
    for axis in axes:
        if is_discretised(axis):
            raise ModelError(
                f"The set '{axis.name}' is discretised already. Start from a new model."
            )
        old = set(axis)
        if until is not None:
            axis._domain = Reals  # `bounds=` would refuse the later points
        ends = element_ends(old if until is None else old | {until}, moves, nfe)
        lines = len(expansion.variable_lines(model, axis))
        _check_size(lines, len(ends) * (ncp if scheme in ("radau", "legendre") else 1))
        add_points(axis, ends, scheme, ncp)
        notes += carry.fill_tables(model, axis, old)
        _expand(model, axis, scheme, ncp)
        carry.keep_switched_off(model, axis, old)
        notes += _mend_rows(model, axis, old)
        axis.get_discretization_info()[expansion.CHECKED] = True
    notes += carry.carry_pointwise_data(model, axes, old)
    hold_inputs(model, axes, inputs, moves if control_intervals else None)
    return notes


def discretize_phases(
    model: Any,
    phases: Sequence[Sequence[Any]],
    meshes: Sequence[int | Sequence[float]],
    inputs: Iterable[Any] = (),
    control_intervals: int | None = None,
) -> list[Finding]:
    """Each phase gets its own mesh, and holds those of the inputs that lie in it."""
    inputs, notes = as_references(inputs), []
    for axes, mesh in zip(phases, meshes, strict=True):
        own = inputs if len(phases) == 1 else inputs_along(model, axes, inputs)
        intervals = control_intervals if own or len(phases) == 1 else None
        if axes:
            notes += discretize_sets(model, axes, mesh, inputs=own, control_intervals=intervals)
    return notes


def _check_settings(nfe: Any, scheme: str, ncp: Any, inputs: list[Any], intervals: Any) -> None:
    if scheme not in SCHEMES:
        raise unknown_name("scheme", str(scheme), SCHEMES)
    count = len(nfe) if hasattr(nfe, "__len__") and not isinstance(nfe, str) else nfe
    checks.whole("The number of elements (nfe)", count, 1, MAX_ELEMENTS)
    checks.whole("The number of collocation points (ncp)", ncp, 1, _MAX_COLLOCATION_POINTS)
    if intervals is not None:
        checks.whole("The number of control intervals", intervals, 1, count)
        if not inputs:
            raise ModelError("control_intervals applies to inputs. Name them with inputs=[...].")


def _check_size(lines: int, points: int) -> None:
    if lines * points > MAX_VARIABLES:
        raise ModelError(
            f"This mesh would give about {lines * points:,} variables, and the limit is "
            f"{MAX_VARIABLES:,}. Use fewer elements."
        )


def _expand(model: Any, axis: Any, scheme: str, ncp: int) -> None:
    try:
        apply_scheme(model, axis, scheme, ncp)
    except Exception as error:  # the rules are the user's code
        raise ModelError(
            f"{_failed_component(error)} fails at a new point of '{axis.name}' with "
            f"{type(error).__name__}: {error} Make it work at any point, for instance by "
            "interpolating its data."
        ) from error


def _failed_component(error: Exception) -> str:
    frame, name = error.__traceback__, "A rule"
    while frame is not None:
        if frame.tb_frame.f_code.co_name == "update_contset_indexed_component":
            name = f"The rule of '{frame.tb_frame.f_locals['comp'].name}'"
        frame = frame.tb_next
    return name


def _mend_rows(model: Any, axis: Any, old: set[float]) -> Iterator[Finding]:
    for fault in expansion.missing_rows(model, axis, old):
        if fault.fatal:
            raise FaultyModelError(fault)
        yield fault
    for row in expansion.stale_rows(model, axis, old):
        if row.fresh is not None:
            row.member.set_value(row.fresh)
        elif len(old) > 2:  # points declared on purpose, such as the times of measurements
            yield row.finding()
        else:
            raise FaultyModelError(replace(row.finding(), fatal=True))
