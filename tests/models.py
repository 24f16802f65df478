"""Small models with known answers, shared by the tests."""

import io

import pyomo.environ as pyo
from pyomo import dae
from pyomo.core.staleflag import StaleFlagManager

import pyomo_models
from pyomo_models.processes import batch_reactor


def collocate(model, nfe, ncp=3, scheme="LAGRANGE-RADAU"):
    """Discretise as a user would, with Pyomo alone."""
    if nfe:
        pyo.TransformationFactory("dae.collocation").apply_to(
            model, nfe=nfe, ncp=ncp, scheme=scheme
        )
    return model


def timed(horizon):
    model = pyo.ConcreteModel()
    model.t = dae.ContinuousSet(bounds=(0, horizon))
    return model


def add_state(block, time, name, rate, start=None, **declaration):
    """Add the state `name`, its derivative `d<name>` and the equation `balance_<name>`."""
    state = pyo.Var(time, **declaration)
    block.add_component(name, state)
    block.add_component(f"d{name}", dae.DerivativeVar(state, wrt=time))
    balance = pyo.Constraint(time, rule=lambda b, t: b.component(f"d{name}")[t] == rate(b, t))
    block.add_component(f"balance_{name}", balance)
    if start is not None:
        state[time.first()].fix(start, skip_validation=True)


def add_tank(block, time, q_max=0.8, h0=1.0, h_unit=1.0, q_unit=1.0):
    block.q = pyo.Var(time, bounds=(0, q_max * q_unit))
    add_state(
        block,
        time,
        "h",
        lambda b, t: h_unit * (1 - b.q[t] / q_unit),
        h0 * h_unit,
        bounds=(None, 2 * h_unit),
    )


def tank(nfe=10, **settings):
    """h' = 1 - q with q <= 0.8 and h <= 2: it overflows at t = 5."""
    model = timed(10)
    add_tank(model, model.t, **settings)
    return collocate(model, nfe)


def two_tanks(nfe=10, q_max=(0.8, 0.6)):
    model = timed(10)
    model.tank = pyo.Block(range(len(q_max)), rule=lambda b, k: add_tank(b, model.t, q_max[k]))
    return collocate(model, nfe)


def draining(nfe=10, least=3.0, guess=None):
    """M' = -D with D >= 3 and M >= 0: it runs dry at t = 10/3."""
    model = timed(5)
    model.D = pyo.Var(model.t, bounds=(least, None), initialize=guess)
    add_state(model, model.t, "M", lambda m, t: -m.D[t], 10, bounds=(0, None), initialize=guess)
    return collocate(model, nfe)


def cart(horizon, most_force, nfe=30):
    """x'' = u from rest."""
    model = timed(horizon)
    model.u = pyo.Var(model.t, bounds=(-most_force, most_force))
    add_state(model, model.t, "v", lambda m, t: m.u[t], 0)
    add_state(model, model.t, "x", lambda m, t: m.v[t], 0)
    return collocate(model, nfe)


def short_cart(nfe=30):
    """It should stop at x = 6, but can get no further than 4.5."""
    model = cart(3, 2, nfe)
    model.arrive = pyo.Constraint(expr=model.x[3] == 6)
    model.stop = pyo.Constraint(expr=model.v[3] == 0)
    return model


def decay(nfe=5, **declaration):
    model = timed(1)
    add_state(
        model, model.t, "c", lambda m, t: -50 * m.c[t], 1, **(declaration or {"bounds": (0, None)})
    )
    return collocate(model, nfe)


def thrown_ball(nfe=1):
    """It peaks at x = 1, halfway through, and x <= 0.95."""
    model = timed(1)
    add_state(model, model.t, "v", lambda m, t: -8, 4)
    add_state(model, model.t, "x", lambda m, t: m.v[t], 0, bounds=(None, 0.95))
    return collocate(model, nfe)


def reactor(nfe=50, most_CC=1.0):
    model = timed(25)
    model.t.doc = "time [h]"
    model.reactor = unit = batch_reactor(model.t)
    model.product = pyo.Objective(expr=unit.CB[25], sense=pyo.maximize)
    limits = {"CA": (0, 1), "CB": (0, 1), "CC": (0, most_CC), "T": (650, 850), "ramp": (-15, 15)}
    for name, (lower, upper) in limits.items():
        unit.component(name).setlb(lower)
        unit.component(name).setub(upper)
    if nfe:
        pyomo_models.discretize(model, nfe, inputs=[unit.ramp])
    return model


def repairs_of(result):
    """Single-limit repairs as {(name, side): amount}."""
    assert all(len(repair.changes) == 1 for repair in result.repairs)
    return {(r.changes[0].name, r.changes[0].side): r.changes[0].amount for r in result.repairs}


def conflicts_of(result):
    return [
        {(limit.name, limit.side) for limit in conflict.limits} for conflict in result.conflicts
    ]


def codes_of(result):
    return {finding.code for finding in result.findings}


def snapshot(model):
    """Everything that Pyomo prints of a model, to show that it has not changed."""
    StaleFlagManager.mark_all_as_stale()  # any solve of any model flips these flags
    for parameter in model.component_objects(pyo.Param):
        if not parameter.is_indexed():  # Pyomo stores a default when it is first read
            pyo.value(parameter, exception=False)
    text = io.StringIO()
    model.pprint(ostream=text)
    return text.getvalue()
