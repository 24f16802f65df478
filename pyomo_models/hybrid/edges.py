"""The best plan with given stages, by collocation.

It is often one in which an event only just happens, or only just does not. The goals jump or bend
there, so shooting cannot converge, but in the multi-stage model that edge is a plain bound.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import ConcreteModel, Constraint, Objective, Suffix, Var
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.opt import check_optimal_termination

from pyomo_models.hybrid import collocation
from pyomo_models.hybrid.feasibility import Feasibility
from pyomo_models.hybrid.forward import Segment
from pyomo_models.hybrid.guards import EventError
from pyomo_models.hybrid.nlp import Nlp
from pyomo_models.hybrid.results import Result, overshooting, result_of
from pyomo_models.hybrid.runs import Schedule
from pyomo_models.hybrid.stages import simulated_stages
from pyomo_models.solver.compiled import CompiledProblem

_FEWEST_ELEMENTS, _MOST_ELEMENTS = 6, 600  # in a stage, and in all
_CLEARANCES = (1e-6, 1e-4, 1e-3)  # of the guards' terms, until they cover the mesh's error
_AGREEMENT = 1e-3  # between the model's objective and the simulated one
# A small barrier keeps IPOPT near the start, whose stages are known to be possible.
_OPTIONS = {"mu_init": 1e-4, "max_iter": 200, "nlp_scaling_method": "none"}


def solved_stages(nlp: Nlp, start: Schedule, clearance: float = 0.0) -> ConcreteModel | None:
    """The multi-stage model of the events that `start` has, if IPOPT solves it."""
    shooting, count = nlp.shooting, len(start.lengths)
    segments = shooting.simulate(start)
    stages = simulated_stages(shooting.equations.process, segments)
    if len(stages) * _FEWEST_ELEMENTS > _MOST_ELEMENTS:
        return None
    needed = max(_FEWEST_ELEMENTS, *(len(each.step_ends) for each in segments))
    is_free = np.any(nlp.lower[:count] < nlp.upper[:count])
    bounds = (float(nlp.lower[0]), float(nlp.upper[0])) if is_free else None
    elements = min(needed, _MOST_ELEMENTS // len(stages))
    sizes = _guard_sizes(segments, shooting.equations.count)
    clearances = {name: clearance * size for name, size in sizes.items()}
    model = collocation.build(shooting, start, stages, bounds, elements, clearances)
    _scale(model)
    problem = CompiledProblem(model, use_scaling_factors=True)
    results = problem.solve(options={**_OPTIONS, **nlp.options}, tee=nlp.tee, load_solutions=False)
    if not check_optimal_termination(results):
        return None
    model.solutions.load_from(results)
    return model


def optimise_stages(nlp: Nlp, start: Schedule) -> Result | None:
    """The optimum for the stages of `start`, kept just so far from the edge that simulation
    confirms its objective and every limit."""
    for clearance in _CLEARANCES:
        if nlp.is_out_of_time() or (model := solved_stages(nlp, start, clearance)) is None:
            return None
        found = Schedule.read(nlp.shooting.equations.process, collocation.plan_in(model))
        schedule = start.with_flat(np.clip(found.flat, nlp.lower, nlp.upper))
        promised = [each() for each in model.component_data_objects(Objective)]
        with suppress(EventError):
            feasibility = Feasibility(nlp, schedule)
            trial = feasibility.trial(schedule)
            if trial is None or not (trial := feasibility.restored(trial)).feasible:
                continue
            result = result_of(nlp.shooting, trial.schedule)
            room = _AGREEMENT * max(feasibility.sizes[0], abs(result.objective))
            agrees = all(abs(result.objective - each) <= room for each in promised)
            if agrees and result.run.sequence == trial.events and not overshooting(result):
                return result
    return None


def _guard_sizes(segments: Sequence[Segment], states: int) -> dict[str, float]:
    sizes: dict[str, float] = {}
    for each in segments:
        for time in (each.start, *each.step_ends[:-1], each.end):
            state = each.at(time)
            slopes = each.mode.guards(time, state, each.held)[:, 3:]
            terms = np.abs(slopes * np.concatenate([[time], state[:states], each.held]))
            for way, size in zip(each.mode.exits, np.nansum(terms, axis=1).tolist(), strict=True):
                sizes[way.name] = max(sizes.get(way.name, 0.0), size)
    return sizes


def _scale(model: ConcreteModel) -> None:
    """Each row by its largest term. Each variable by its largest starting value or, since guards
    and rates may start at zero, by the largest term of a row that defines it."""
    sizes = ComponentMap(
        (variable, max((abs(each.value or 0.0) for each in variable.values()), default=0.0))
        for variable in model.component_objects(Var)
    )
    factors = Suffix(direction=Suffix.EXPORT)
    model.del_component("scaling_factor")
    model.scaling_factor = factors
    for row in model.component_data_objects((Constraint, Objective), active=True):
        body = row.body if row.ctype is Constraint else row.expr
        variables = list(identify_variables(body, include_fixed=False))
        try:
            slopes = differentiate(body, wrt_list=variables)
        except (DifferentiationException, ArithmeticError, ValueError):
            continue
        terms = zip(slopes, variables, strict=True)
        largest = max((abs(slope) * sizes[x.parent_component()] for slope, x in terms), default=0)
        if 0 < largest < np.inf:
            factors[row] = 1 / largest
            if row.ctype is Constraint and row.equality and isinstance(row.expr.args[0], VarData):
                defined = row.expr.args[0].parent_component()
                sizes[defined] = max(sizes[defined], largest)
    for variable, size in sizes.items():
        factors.set_value(variable, 1 / (size or 1.0))
