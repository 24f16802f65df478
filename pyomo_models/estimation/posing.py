"""Turns the user's model, in place, into the problem of fitting one experiment."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, count
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, Var
from pyomo.core.expr import identify_variables
from scipy import sparse

from pyomo_models.dynamics.axes.mesh import Mesh, time_sets
from pyomo_models.dynamics.discretisation.carry import ASSUMED
from pyomo_models.dynamics.discretisation.discretize import discretize_sets
from pyomo_models.dynamics.trajectories import doc_and_unit
from pyomo_models.estimation.catalog import Catalog
from pyomo_models.estimation.experiments import Experiment, Samples
from pyomo_models.estimation.request import Request
from pyomo_models.estimation.sampling import Layout, interpolation, on_mesh
from pyomo_models.estimation.signals import require_ordered
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

_TAIL_ELEMENTS = 8  # between the last sample and the end of a longer horizon


@dataclass(frozen=True)
class Posed:
    """The parameters and the initial values to be estimated are left fixed, at their guesses."""

    catalog: Catalog
    mesh: Mesh
    end: float  # of the last element that matters
    members: dict[str, list[Any]]  # each output's variables, by mesh point
    readings: dict[str, sparse.csr_array]  # each output's samples, from its values on the mesh
    added: list[Any]  # the constraints for rate limits and bands
    notes: list[str]


def pose(request: Request, experiment: Experiment, layout: Layout) -> Posed:
    model = request.model
    axes = time_sets(model, request.options.time)
    notes = [] if request.has_mesh else _discretise(model, axes, layout)
    catalog, mesh = Catalog(model, axes), Mesh.of(axes[0])
    if not mesh.is_whole:
        raise ModelError("The model's mesh has lost or gained points. Give it undiscretised.")
    ends = mesh.times[mesh.boundaries]
    reach = experiment.end + (-1e-6 if request.has_mesh else -1e-9) * np.ptp(ends)
    last = min(np.searchsorted(ends, reach), mesh.elements)
    if layout.has_slivers and not request.has_mesh and experiment.end in layout.jumps:
        last = min(last + 1, mesh.elements)
    end = float(ends[last])
    for objective in model.component_data_objects(Objective, active=True):
        objective.deactivate()
    _lift_limits_after(model, catalog, end)
    for parameter in request.parameters:
        put(catalog.first(parameter.name), parameter.guess)
    averaged = request.has_mesh or layout.averages_inputs
    notes += _set_inputs(catalog, mesh, experiment, averaged)
    _set_starts(model, catalog, experiment)
    states, members, readings, added = catalog.rates(), {}, {}, []
    squares: list[Any] = []
    for name, samples in experiment.outputs.items():
        members[name] = line = variables_of(model, catalog, name)
        readings[name] = interpolation(mesh, samples.times, name in states, layout.jumps)
        squares += _squares(line, readings[name], samples)
        if samples.band is not None:
            added.append(_band(model, catalog, mesh, name, line, readings[name], samples))
    _add(model, "squared_error", Objective(expr=sum(squares)))
    for name in experiment.rate_limits:
        added.append(_rate_limit(request, catalog, mesh, experiment, name, end))
    return Posed(catalog, mesh, end, members, readings, added, notes)


def _discretise(model: Any, axes: list[Any], layout: Layout) -> list[str]:
    ends, horizon = layout.all_ends(), axes[0].last()
    until = float(ends[-1]) if ends[-1] > horizon + 1e-9 * np.ptp(ends) else None
    if horizon - ends[-1] > 0.01 * np.ptp(ends):
        ends = np.union1d(ends, np.linspace(ends[-1], horizon, _TAIL_ELEMENTS + 1))
    notes = discretize_sets(model, axes, ends.clip(max=until or horizon).tolist(), until=until)
    return [note.message for note in notes if note.code != ASSUMED]


def _lift_limits_after(model: Any, catalog: Catalog, end: float) -> None:
    """What the model would do after the last sample must not bear on the fit."""
    if end >= catalog.axes[0].last():
        return
    for constraint in model.component_data_objects(Constraint, active=True):
        time = catalog.locate(constraint).time
        if not constraint.equality and time is not None and time > end:
            constraint.deactivate()
    for line in catalog.lines.values():
        for time, member in line.items():
            if time is not None and time > end and member.is_variable_type():
                member.bounds = None, None


def put(member: Any, number: float) -> None:
    if member.is_variable_type():
        member.fix(float(number), skip_validation=True)
    elif member.is_expression_type():
        raise ModelError(f"'{member.name}' is an expression, so it cannot be set. Make it a Var.")
    else:
        try:
            member.set_value(float(number))
        except ValueError:
            raise ModelError(f"{number:g} is outside the domain of '{member.name}'.") from None


def _set_inputs(catalog: Catalog, mesh: Mesh, experiment: Experiment, averaged: bool) -> list[str]:
    notes = []
    for name, signal in experiment.inputs.items():
        if not catalog.has_time(name):
            if not signal.is_constant:
                raise ModelError(
                    f"The input '{name}' is a constant of the model, but varies in "
                    f"'{experiment.name}'. Index it by time."
                )
            put(catalog.first(name), signal.values[0])
            continue
        values = on_mesh(signal, mesh, averaged)
        if averaged and not np.array_equal(values, on_mesh(signal, mesh)):
            notes.append(
                f"{name} changes within elements of the mesh, and is replaced by its mean in each. "
                "The simulation uses those means too."
            )
        for time, number in zip(mesh.times.tolist(), values.tolist(), strict=True):
            if time in catalog.lines[name]:
                put(catalog.lines[name][time], number)
    return notes


def _set_starts(model: Any, catalog: Catalog, experiment: Experiment) -> None:
    if not experiment.initial:
        return
    starts = {id(catalog.first(name)) for name in experiment.initial}
    first = catalog.axes[0].first()
    for constraint in model.component_data_objects(Constraint, active=True):
        if constraint.equality and catalog.locate(constraint).time in (None, first):
            free = list(identify_variables(constraint.body, include_fixed=False))
            if len(free) == 1 and id(free[0]) in starts:
                constraint.deactivate()  # the model's own initial condition
    for name, number in experiment.initial.items():
        member = catalog.first(name)
        if number is None:
            measured = experiment.outputs.get(name)
            number = member.value or 0.0 if measured is None else measured.values[0]
        put(member, number)


def variables_of(model: Any, catalog: Catalog, name: str) -> list[Any]:
    """An expression that is measured gets a variable of its own."""
    line, axis = catalog.lines[name], catalog.axes[0]
    if any(time not in line for time in axis):
        raise ModelError(f"The output {name} is missing at some times. Define it at all of them.")
    if catalog.first(name).is_expression_type():
        own = _add(model, f"output_{_word(name)}", Var(axis))
        rule = {time: own[time] == line[time] for time in axis}
        _add(model, f"{own.local_name}_is", _constraint(axis, rule))
        return [own[time] for time in axis]
    return [line[time] for time in axis]


def _squares(line: list[Any], reading: sparse.csr_array, samples: Samples) -> Iterator[Any]:
    """The squared error, in a few terms for each element however many samples it holds."""
    width, roots = reading.indptr[1], np.sqrt(samples.weights)
    points = reading.indices.reshape(-1, width)
    table = np.column_stack([reading.data.reshape(-1, width), samples.values]) * roots[:, None]
    starts = np.flatnonzero(np.diff(points[:, 0], prepend=-1))
    for start, rows in zip(starts, np.split(table, starts[1:]), strict=True):
        for row in np.linalg.qr(rows, mode="r") if len(rows) > width else rows:
            yield (_combination(line, points[start], row[:-1]) - float(row[-1])) ** 2


def _combination(line: list[Any], points: Any, weights: Floats) -> Any:
    terms = zip(points.tolist(), weights.tolist(), strict=True)
    return sum(line[at] if weight == 1 else weight * line[at] for at, weight in terms if weight)


def _band(
    model: Any,
    catalog: Catalog,
    mesh: Mesh,
    name: str,
    line: list[Any],
    reading: sparse.csr_array,
    samples: Samples,
) -> Any:
    """One limit on the error's magnitude, so that a repair widens both sides alike."""
    points = np.ravel(abs(reading).argmax(axis=1))
    is_off = np.abs(mesh.times[points] - samples.times) > 1e-5 * np.ptp(mesh.times)
    starts = np.flatnonzero(np.diff(samples.times, prepend=-np.inf))
    points = points[starts]
    if is_off.any() or not np.diff(points).all():
        raise ModelError("A band needs a mesh point at each sample. Give the model undiscretised.")
    times, axis, word = mesh.times.tolist(), catalog.axes[0], _word(name)
    # Replicates leave less room, about their middle.
    low, high = (each.reduceat(samples.values, starts) for each in (np.minimum, np.maximum))
    room = dict(zip(points.tolist(), (samples.band - (high - low) / 2).tolist(), strict=True))
    measured = np.interp(mesh.times, mesh.times[points], (low + high) / 2).tolist()
    doc = _with_unit(f"error of {name.removesuffix('[*]')}", doc_and_unit(catalog.first(name))[1])
    # With a variable for the error, a diagnosis reports the band's width rather than its edge.
    error = _add(model, f"error_{word}", Var(axis, initialize=0.0, doc=doc))
    defined = {t: error[t] == line[at] - measured[at] for at, t in enumerate(times)}
    _add(model, f"error_{word}_is", _constraint(axis, defined))
    rows = {times[at]: abs(error[times[at]]) <= width for at, width in room.items()}
    return _add(model, f"band_{word}", _constraint(axis, rows, doc))


def _constraint(axis: Any, rows: dict[float, Any], doc: str | None = None) -> Any:
    return Constraint(axis, rule=lambda _, time: rows.get(time, Constraint.Skip), doc=doc)


def _rate_limit(
    request: Request, catalog: Catalog, mesh: Mesh, experiment: Experiment, name: str, end: float
) -> Any:
    sides, rate = experiment.rate_limits[name], catalog.lines[catalog.rates()[name]]
    require_ordered(*sides, mesh.times[mesh.times <= end])
    applies = (mesh.times <= end) & (mesh.is_node | request.limits_at_jumps)
    lower, upper = (
        [side if np.isfinite(side) else None for side in on_mesh(each, mesh).tolist()]
        for each in sides
    )
    rows = {
        time: (lower[at], rate[time], upper[at])
        for at, time in enumerate(mesh.times.tolist())
        if applies[at] and (lower[at], upper[at]) != (None, None)
    }
    doc = _with_unit(f"rate of {name.removesuffix('[*]')}", rate_unit(request, name))
    return _add(request.model, f"rate_{_word(name)}", _constraint(catalog.axes[0], rows, doc))


def rate_unit(request: Request, state: str) -> str:
    unit = doc_and_unit(request.survey.catalog.first(state))[1]
    return f"{unit}/{request.survey.time_unit}" if unit and request.survey.time_unit else ""


def _with_unit(doc: str, unit: str) -> str:
    return f"{doc} [{unit}]" if unit else doc


def _word(name: str) -> str:
    """'tank.conc[*,A]' as 'conc_A'."""
    stem = re.search(r"(\w+)(\[[^\[]*\])?$", name)
    return "_".join(re.findall(r"\w+", stem[0] if stem else name))


def _add(model: Any, name: str, component: Any) -> Any:
    names = chain([name], (f"{name}_{number}" for number in count(2)))
    model.add_component(next(each for each in names if not hasattr(model, each)), component)
    return component
