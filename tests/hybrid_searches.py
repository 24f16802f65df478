"""Control problems whose first guess has the wrong events, each with its optimum in closed form."""

import math

from pyomo_models.hybrid import ControlProblem, Event, Process
from tests.hybrid_models import GRAVITY, ball, thermostat, variables


def burner(guess=1.0, most=5.0, threshold=5.0, loss=0.0, unit=1.0):
    """T rises at the rate u, and from `threshold` on something is made at the rate 1."""
    m = variables(T=0.0, made=0.0, u=guess * unit)
    m.u.bounds = 0, None if most is None else most * unit
    heating = m.u - loss * m.T
    return Process(
        [m.T, m.made],
        {"cold": {"T": heating, "made": 0}, "reacting": {"T": heating, "made": 1}},
        [Event("ignition", threshold * unit <= m.T, "cold", "reacting")],
        inputs=[m.u],
    )


def ignition(amount=2.0, intervals=1, **settings):
    process = burner(**settings)
    m = process.model
    return ControlProblem(
        process,
        [4 / intervals] * intervals,
        minimize=process.integral(m.u**2),
        constraints={"goal": m.made == amount},
    )


def profit():
    """Without ignition the best is 0. With it, 4 - 5 / u - 0.04 u^2 peaks at u^3 = 62.5."""
    process = burner()
    m = process.model
    return ControlProblem(process, 4, maximize=m.made - 0.01 * process.integral(m.u**2))


def relay(stages=4):
    """Each of two inputs in turn must carry its own state a step further, by an opposite sign."""
    m = variables(x=0.0, y=0.0, done=0.0, u=0.0, w=0.0)
    rates = [{"x": m.u, "y": 0, "done": 0}, {"x": 0, "y": m.w, "done": 0}]
    modes = {f"step {k}": rates[k % 2] for k in range(stages)}
    modes[f"step {stages}"] = {"x": 0, "y": 0, "done": 1}
    events = [
        Event(f"pass {k}", (m.x, -m.y)[k % 2] >= k // 2 + 1, f"step {k}", f"step {k + 1}")
        for k in range(stages)
    ]
    process = Process([m.x, m.y, m.done], modes, events, inputs=[m.u, m.w])
    effort = process.integral(m.u**2 + m.w**2)
    return ControlProblem(process, 2, minimize=effort, constraints={"goal": m.done >= 1})


def trip(guess, intervals=1, spoils=False, wanted=None):
    """Output stops for good at T = 5, and may be lost. Just 5 can be made."""
    m = variables(T=0.0, made=0.0, u=guess)
    m.u.bounds = 0, 5
    process = Process(
        [m.T, m.made],
        {"running": {"T": m.u, "made": m.u}, "tripped": {"T": 0, "made": -1}},
        [Event("trip", m.T >= 5, "running", "tripped", {"made": -9} if spoils else {})],
        inputs=[m.u],
    )
    effort, lengths = process.integral(m.u**2), [4 / intervals] * intervals
    if wanted is None:
        return ControlProblem(process, lengths, maximize=m.made - 0.01 * effort)
    return ControlProblem(process, lengths, minimize=effort, constraints={"goal": m.made >= wanted})


def valve():
    """It opens once the command reaches 3, and then passes the command."""
    m = variables(x=0.0, u=0.0)
    m.u.bounds = 0, 10
    modes = {"shut": {"x": 0}, "open": {"x": m.u}}
    process = Process([m.x], modes, [Event("opens", m.u >= 3, "shut", "open")], inputs=[m.u])
    return ControlProblem(process, 2, minimize=m.u, constraints={"goal": m.x >= 8})


def dock():
    """Only a disc of radius 0.1 around (3, -4) starts the charging, which takes 1 of the 2 s."""
    m = variables(x=0.0, y=0.0, charge=0.0, u=0.0, w=0.0)
    m.u.bounds = m.w.bounds = -20, 20
    process = Process(
        [m.x, m.y, m.charge],
        {"away": {"x": m.u, "y": m.w, "charge": 0}, "docked": {"x": 0, "y": 0, "charge": 1}},
        [Event("docks", (m.x - 3) ** 2 + (m.y + 4) ** 2 <= 0.01, "away", "docked")],
        inputs=[m.u, m.w],
    )
    return ControlProblem(process, 2, minimize=m.u**2 + m.w**2, constraints={"full": m.charge >= 1})


def bell():
    """The slowest throw that rings a bell 2 m up only just touches it."""
    m = variables(h=0.0, v=None, rung=0.0, speed=1.0)
    m.speed.bounds = 0, 20
    rates = {"h": m.v, "v": -GRAVITY, "rung": 0}
    process = Process(
        [m.h, m.v, m.rung],
        {"silent": rates, "ringing": rates},
        [Event("rings", m.h >= 2, "silent", "ringing", {"rung": 1})],
        parameters=[m.speed],
        initial={"v": m.speed},
    )
    return ControlProblem(process, 1, minimize=m.speed, constraints={"goal": m.rung >= 1})


def bucket(tips=7):
    """It tips each time that it holds 1, and must end half full."""
    m = variables(level=0.0, count=0.0, u=0.1)
    m.u.setlb(0)
    tip = Event("tips", m.level >= 1, reset={"level": 0, "count": m.count + 1})
    process = Process([m.level, m.count], {"a": {"level": m.u, "count": 0}}, [tip], inputs=[m.u])
    constraints = {"tipped": m.count >= tips, "left": m.level == 0.5}
    return ControlProblem(process, 3, minimize=m.u, constraints=constraints)


def rebound():
    """The guess ends before the ball lands, and it must be rising at 2 m/s."""
    process = ball()
    m = process.model
    m.thrust.fix(0)
    return ControlProblem(
        process, 0.1, minimize=process.time, constraints={"up": m.v == 2}, length_bounds=(0.05, 3)
    )


def stiction():
    """A force of 3 frees the mass, which then slides against a friction of 2."""
    m = variables(x=0.0, v=0.0, F=0.0)
    m.F.bounds = -10, 10
    modes = {"stuck": {"x": 0, "v": 0}}
    events = []
    for name, sign in (("forth", 1), ("back", -1)):
        modes[name] = {"x": m.v, "v": m.F - 2 * sign}
        events.append(Event(name, sign * m.F >= 3, "stuck", name))
        events.append(Event("sticks", sign * m.v <= 0, name, "stuck", {"v": 0}))
    process = Process([m.x, m.v], modes, events, inputs=[m.F])
    effort = process.integral(m.F**2)
    return ControlProblem(process, [1] * 3, minimize=effort, constraints={"goal": m.x == -4})


def fork():
    """Both ways reach the goal, and the farther one is cheaper."""
    m = variables(x=0.0, y=0.0, u=1.5)
    m.u.bounds = -4, 4
    process = Process(
        [m.x, m.y],
        {"middle": {"x": m.u, "y": 0}, "far": {"x": 0, "y": 5}, "near": {"x": 0, "y": 1}},
        [Event("left", m.x <= -3, "middle", "far"), Event("right", m.x >= 1, "middle", "near")],
        inputs=[m.u],
    )
    return ControlProblem(process, 4, minimize=m.u**2, constraints={"goal": m.y >= 3})


def warm_room():
    """The thermostat never lets the room pass 21 degrees."""
    process = thermostat()
    m = process.model
    m.power.bounds = 12, 30
    effort = process.integral(m.power**2)
    return ControlProblem(process, [0.5] * 6, minimize=effort, constraints={"warm": m.room >= 25})


_LANDING = math.sqrt(2 / GRAVITY)
SOLVABLE = {
    "ignition": (ignition, 25),
    "from rest, unbounded": (lambda: ignition(guess=0, most=None, threshold=500), 250_000),
    "eight intervals": (lambda: ignition(intervals=8), 12.5),
    "with a heat loss": (lambda: ignition(most=9, loss=1), 4 * (5 / (1 - math.exp(-2))) ** 2),
    "in large units": (lambda: ignition(unit=1e6), 25e12),
    "in small units": (lambda: ignition(unit=1e-6), 25e-12),
    "only the objective needs it": (profit, 4 - 7.5 / 62.5 ** (1 / 3)),
    "four events in a row": (relay, 64),
    "a trip to avoid": (lambda: trip(4, spoils=True, wanted=4), 4),
    "up to a trip": (lambda: trip(1), 4.9375),
    "up to a trip that spoils": (lambda: trip(4, 5, spoils=True), 4.9375),
    "a guard on an input": (valve, 4),
    "a small target": (dock, 4.9**2),
    "a touch": (bell, math.sqrt(4 * GRAVITY)),
    "one event seven times": (bucket, 2.5),
    "static friction": (stiction, 13**2 / 8.75),
    "a better way than the guess's": (fork, (3 / 3.4) ** 2),
    "a longer horizon": (rebound, 1.8 * _LANDING - 2 / GRAVITY),
}
HOPELESS = {
    "too much": lambda: ignition(amount=3.5),
    "too much, on 20 intervals": lambda: ignition(amount=3.5, intervals=20),
    "too weak to ignite": lambda: ignition(most=1.2),
    "beyond the trip": lambda: trip(1, 5, spoils=True, wanted=6),
}
