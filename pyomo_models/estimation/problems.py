"""`fit_problem`: a fit as a plain Pyomo model, to diagnose or to extend."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import ConcreteModel, Constraint, ConstraintList, Expression, Objective, Var
from pyomo.core.expr import replace_expressions

from pyomo_models.dynamics.discretisation.checkpoint import borrowed
from pyomo_models.estimation.catalog import Catalog
from pyomo_models.estimation.checking import check_all
from pyomo_models.estimation.experiments import Experiment
from pyomo_models.estimation.joint import Joint
from pyomo_models.estimation.posing import pose
from pyomo_models.estimation.request import Options, Request, make_request
from pyomo_models.estimation.sampling import MOST_ELEMENTS, REFINEMENTS, Layout, lay_out
from pyomo_models.estimation.trials import Trial
from pyomo_models.support.errors import unknown_name


def fit_problem(model: Any, data: Any, **options: Any) -> Any:
    """A new, discretised model for what `fit` solves with the same arguments.

    It has the objective `squared_error`, and constraints `band_NAME` and `rate_NAME`. Several
    experiments are blocks of it, named after them.
    """
    known = [each.name for each in fields(Options)]
    for name in options.keys() - known:
        raise unknown_name("argument of fit_problem", name, known)
    request = make_request(model, data, Options(**options))
    layout = _resolving(request, lay_out(request, request.experiments))
    parts = [_copy(request, experiment, layout) for experiment in request.experiments]
    if len(parts) == 1:
        return parts[0][0]
    whole = ConcreteModel(model.name)
    whole.shared = ConstraintList()
    for experiment, (part, parameters) in zip(request.experiments, parts, strict=True):
        whole.add_component(unique_component_name(whole, experiment.name), part)
        for name, own in parameters.items() if part is not parts[0][0] else ():
            if name not in request.separate:
                own.domain, own.bounds = parts[0][1][name].domain, (None, None)
                whole.shared.add(own == parts[0][1][name])
    goals = list(whole.component_data_objects(Objective, active=True))
    for goal in goals:
        goal.deactivate()
    whole.squared_error = Objective(expr=sum(goal.expr for goal in goals))
    return whole


def _resolving(request: Request, layout: Layout) -> Layout:
    """A mesh that resolves the fit without its limits. A diagnosis takes the mesh as it is."""
    unlimited = [
        replace(
            each,
            outputs={name: replace(samples, band=None) for name, samples in each.outputs.items()},
            rate_limits={},
        )
        for each in request.experiments
    ]
    for _ in range(REFINEMENTS if request.may_refine else 0):
        joint = Joint([Trial(request, each, layout) for each in unlimited])
        attempt = joint.solve()
        if not attempt.is_solved:
            break
        blurred = np.concatenate([each.blurred for each in check_all(joint, attempt)])
        finer = layout.refined(blurred)
        if not len(layout.ends) < len(finer.ends) <= MOST_ELEMENTS:
            break
        layout = finer
    return layout


def _copy(request: Request, experiment: Experiment, layout: Layout) -> tuple[Any, dict[str, Any]]:
    """A clone of the posed model with its unknowns free, and its parameters by name."""
    trial = Trial(request, experiment, layout)
    start = trial.start(trial.guesses(), simulated=True, follows_data=True)
    with borrowed(request.model):
        axes = [axis.name for axis in pose(request, experiment, layout).catalog.axes]
        copy = request.model.clone()  # safe once discretised: no rule will run again
    catalog = Catalog(copy, [copy.find_component(name) for name in axes])
    system = trial.system
    for series in range(len(system.grid)):
        line = catalog.lines.get(system.series_name(series), {})
        for time, column in zip(system.times.tolist(), system.grid[series], strict=True):
            if column >= 0 and system.free[column] and time in line:
                line[time].set_value(float(start[column]), skip_validation=True)
    for each in trial.unknowns:
        if each.state:
            catalog.first(each.state).unfix()
    parameters, replaced = {}, {}
    for parameter in request.parameters:
        member = catalog.first(parameter.name)
        if not member.is_variable_type():
            replaced[id(member)] = variable = Var(initialize=parameter.guess)
            copy.add_component(unique_component_name(copy, f"fitted_{member.local_name}"), variable)
            member = variable
        member.unfix()
        member.bounds = parameter.lower, parameter.upper
        parameters[parameter.name] = member
    for kind in (Expression, Constraint) if replaced else ():
        for row in copy.component_data_objects(kind, active=True):
            row.set_value(replace_expressions(row.expr, replaced))
    return copy, parameters
