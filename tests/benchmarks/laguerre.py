"""A Laguerre step against an NMPC step on forehearth zone 4, and memory over a long run."""

import math
from time import process_time

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from pyomo_models.adaptive import Adaptation, LaguerreController, LinearModel
from pyomo_models.control import PID, RecedingHorizon, SimulatedPlant, closed_loop
from pyomo_models.processes import ForehearthParameters, ForehearthPlant, forehearth
from tests.benchmarks.measuring import in_fresh_process, report
from tests.forehearth import P4

ZONE = ForehearthParameters({4: ForehearthParameters().zones[4]})
START = ZONE.initial_temperature(4)
CELLS = 20  # the coarsest upwind mesh in use, which favours the NMPC
FILLED = 500  # the observer's window, until which PID drives
LONG = 10_000


def inlet(t):
    return ZONE.inlet + math.sin(2 * math.pi * t / 900)


def setpoint(t):
    return START + 2.0 * (t % 1600 >= 800)


def laguerre(w, u, y):
    pi = {"gain": 0.2, "integral_time": 150, "limits": (0.6, 6), "rate_limit": 0.15, "initial": 3}
    numerators = dict(zip((w, u), P4.numerators.values(), strict=True))
    return LaguerreController(
        PID(y, u, setpoint, sample_time=10, **pi),
        w,
        model=LinearModel(y, P4.denominator, numerators, {w: ZONE.inlet, u: 3, y: START}),
        adaptation=Adaptation(gain_limits={w: (0, None), u: (0, None)}),
    )


class Timed:
    def __init__(self, controller):
        self.controller, self.sample_time, self.seconds = controller, controller.sample_time, []

    def step(self, measurement):
        started = process_time()
        step = self.controller.step(measurement)
        self.seconds.append(process_time() - started)
        return step


def soak(cycles):
    """Without `closed_loop`, whose tables grow by design."""
    plant, controller = ForehearthPlant(ZONE, inlet), laguerre("inlet", "gas4", "T4")
    for _ in range(cycles):
        plant.advance(controller.step(plant.measure()).move, 10)
    return len(controller.log)


def run():
    model = pyo.ConcreteModel()
    model.time = ContinuousSet(bounds=(0, 80))
    model.line = forehearth(model.time, ZONE, cells=CELLS, ramps=False)
    w, u, y = "line.inlet[*]", "line.zone[4].gas[*]", "line.zone[4].T[*,1]"
    nmpc = RecedingHorizon(
        model,
        [u],
        10,
        disturbances=[w],
        setpoints={y: setpoint},
        rate_limits={u: 0.15},
        move_penalties={u: 0.01},
    )
    seconds = {}
    for name, controller in (("Laguerre", Timed(laguerre(w, u, y))), ("NMPC", Timed(nmpc))):
        loop = closed_loop(SimulatedPlant(model, {u: 3.0}, {w: inlet}), controller, 3200)
        assert (loop.cycles.status.loc[FILLED:] == "ok").all()
        seconds[name] = controller.seconds[FILLED // 10 :]
        error = (loop.setpoints[y] - loop.table[y]).loc[FILLED:]
        yield report(f"{name}: median step [ms]", 1e3 * np.median(seconds[name]))
        yield report(f"{name}: mean squared error [K^2]", (error**2).mean())
    for what, average in (("median", np.median), ("mean, with re-identification", np.mean)):
        ratio = average(seconds["NMPC"]) / average(seconds["Laguerre"])
        yield report(f"NMPC over Laguerre, {what}", ratio, at_least=10)
    short, long = (in_fresh_process(soak, cycles)[1] for cycles in (LONG // 10, LONG))
    yield report(f"peak memory at {LONG:,} cycles [MB]", long)
    yield report(f"that over the peak at {LONG // 10:,} cycles", long / short, at_most=1.05)
