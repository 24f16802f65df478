"""Plain solves, translation included, against pyomo-pounce; and a warm re-solve."""

import statistics

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
from pyomo import dae

import pyomo_models
from case_studies.studies import cstr, idaes_flowsheet
from case_studies.studies.district_heating import models as heating
from pyomo_models.dynamics.axes.places import Locator
from tests.benchmarks.measuring import in_fresh_process, report, timed
from tests.benchmarks.profiling import report_shares, time_shares
from tests.models import reactor


def continuous_reactor():
    model = cstr.build(cstr.Settings())
    cstr.start_from_full_cooling(model, cstr.Settings().qc_max)
    return model


def exchanger():
    settings = heating.Settings(steps=60)
    model = heating.over_horizon(settings, heating.resting_point(settings, "pi"))
    unit = model.unit
    pyomo_models.discretize(model, settings.steps, inputs=[unit.mp, unit.ms])
    heating.add_limits(unit, settings)
    unit.Tr.setub(None)
    errors = ((unit.Tr[t] - 42) ** 2 + (unit.Ts[t] - 70) ** 2 for t in model.time)
    model.cost = pyo.Objective(expr=sum(errors))
    return model


def rod():
    """A radiating rod whose far end should be kept at 1 by heating the near end."""
    m = pyo.ConcreteModel()
    m.t, m.x = dae.ContinuousSet(bounds=(0, 2)), dae.ContinuousSet(bounds=(0, 1))
    m.T, m.heater = pyo.Var(m.t, m.x, initialize=0), pyo.Var(m.t, bounds=(0, 2), initialize=1)
    m.dt, m.dxx = dae.DerivativeVar(m.T, wrt=m.t), dae.DerivativeVar(m.T, wrt=(m.x, m.x))

    def law(m, t, x):
        if t == 0 or x == 0:
            return m.T[t, x] == (m.heater[t] if t else 0)
        if x == 1:
            return m.T[t, x] == m.T[t, m.x.prev(x)]
        return m.dt[t, x] == m.dxx[t, x] - 0.2 * m.T[t, x] ** 4

    pyomo_models.discretize(m, 30, scheme="central", wrt=m.x)
    pyomo_models.discretize(m, 40, inputs=[m.heater])
    m.law = pyo.Constraint(m.t, m.x, rule=law)
    m.cost = pyo.Objective(expr=sum((m.T[t, 1] - 1) ** 2 + 1e-2 * m.heater[t] ** 2 for t in m.t))
    return m


def flowsheet(nfe=20):
    """Started from a simulation with the heaters at half power."""
    model, _ = idaes_flowsheet.build(idaes_flowsheet.Settings(nfe=nfe))
    table = pyomo_models.simulate(model, {"heat": 50e3})
    locate = Locator([model.fs.time])
    for variable in model.component_data_objects(pyo.Var):
        place = locate(variable)
        if not variable.fixed and place.family in table:
            variable.set_value(table[place.family][place.time], skip_validation=True)
    return model


MODELS = {
    "batch reactor": lambda: reactor(500),
    "CSTR": continuous_reactor,
    "exchanger": exchanger,
    "PDE": rod,
    "flowsheet": flowsheet,
}


def solve(solver, name="batch reactor"):
    model = MODELS[name]()
    seconds, results = timed(lambda: pyo.SolverFactory(solver).solve(model))
    pyo.assert_optimal_termination(results)
    return seconds, pyo.value(next(model.component_data_objects(pyo.Objective)))


def shares_of_a_solve():
    model = reactor(500)
    return time_shares(lambda: pyo.SolverFactory("ipopt_embedded").solve(model))


def warm_over_cold():
    model = reactor(500)
    building, compiled = timed(lambda: pyomo_models.CompiledProblem(model))
    cold, warm = building + timed(compiled.solve)[0], []
    for start in (780.5, 781.0, 780.5, 780.0, 779.5):
        model.reactor.T[0].fix(start)
        seconds, results = timed(compiled.solve)
        pyo.assert_optimal_termination(results)
        warm.append(seconds)
    return statistics.median(warm) / cold


def run():
    ratios = []
    for name in MODELS:
        rounds = [(solve("ipopt_embedded", name), solve("pounce", name)) for _ in range(3)]
        gap = max(abs(ours[1] / theirs[1] - 1) for ours, theirs in rounds)
        ours, theirs = (statistics.median(pair[side][0] for pair in rounds) for side in (0, 1))
        ratios.append(ours / theirs)
        yield report(f"{name}: objectives differ by", gap, at_most=1e-5)
        target = {"at_most": 0.6} if name == "batch reactor" else {}
        yield report(f"{name}: {ours:.2f} s against {theirs:.2f} s", ratios[-1], **target)
    yield report("geometric mean", statistics.geometric_mean(ratios), at_most=0.33)
    shares = sorted((shares_of_a_solve() for _ in range(3)), key=lambda each: each["IPOPT"])[1]
    yield report("batch reactor: share of time outside IPOPT", 1 - shares["IPOPT"], at_most=0.25)
    yield from report_shares(shares)
    yield report("batch reactor: warm re-solve over cold solve", warm_over_cold(), at_most=0.3)
    memory = in_fresh_process(solve, "ipopt_embedded")[1]
    yield report("batch reactor: peak memory [MB]", memory, at_most=500)
