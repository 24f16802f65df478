"""Small hybrid processes whose behaviour is known in closed form."""

import pyomo.environ as pyo

from pyomo_models.hybrid import Event, Process

GRAVITY = 9.81


def variables(**values):
    model = pyo.ConcreteModel()
    for name, value in values.items():
        model.add_component(name, pyo.Var(initialize=value))
    return model


def ball(restitution=0.8, height=1.0, speed=0.0):
    """The input is an upward thrust."""
    m = variables(h=height, v=speed, thrust=0.0)
    m.e = pyo.Param(initialize=restitution, mutable=True)
    return Process(
        [m.h, m.v],
        {"flight": {"h": m.v, "v": m.thrust - GRAVITY}},
        [Event("bounce", m.h <= 0, reset={"v": -m.e * m.v})],
        inputs=[m.thrust],
    )


def thermostat(low=19.0, high=21.0):
    """It heads for 10 degrees when off, and for 10 + power when on."""
    m = variables(room=20.0, power=20.0)
    return Process(
        [m.room],
        {"off": {"room": 10 - m.room}, "on": {"room": 10 + m.power - m.room}},
        [Event("cold", m.room <= low, "off", "on"), Event("warm", m.room >= high, "on", "off")],
        inputs=[m.power],
    )


def gear(start=0.0, both_ways=False):
    """x rises at the rate u below 1, and twice as fast above."""
    m = variables(x=start, u=1.0)
    back = [Event("down", m.x <= 1, "high", "low")] if both_ways else []
    return Process(
        [m.x],
        {"low": {"x": m.u}, "high": {"x": 2 * m.u}},
        [Event("up", m.x >= 1, "low", "high"), *back],
        inputs=[m.u],
    )
