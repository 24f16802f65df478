"""A control cycle on the exchanger against do-mpc, and a soak run of 2,000 cycles."""

import statistics
import warnings

import casadi as ca
import numpy as np

from case_studies.studies.district_heating import models
from pyomo_models.control import SimulatedPlant
from tests.benchmarks.measuring import in_fresh_process, report, timed
from tests.soak import soak

SETTINGS = models.Settings()
CYCLES = 100
STATES = [*(f"unit.{side}[*,{j}]" for side in ("Th", "Tl") for j in range(1, 11)), "unit.Tb[*]"]


def import_peer():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import do_mpc
    return do_mpc


def add_substation(model, mp, ms, Qd, **options):
    """Its states and balances, in a model of do-mpc's."""
    p = SETTINGS.parameters
    Th, Tl = (model.set_variable("_x", name, (p.cells, 1)) for name in ("Th", "Tl"))
    Tb = model.set_variable("_x", "Tb")
    flushing, transfer = p.cells / p.side_mass, p.UA / (p.side_mass * p.cp)
    rates = {
        "Th": flushing * mp * (ca.vertcat(Th[1:], p.Tp_in) - Th) + transfer * (Tl - Th),
        "Tl": flushing * ms * (ca.vertcat(Tb, Tl[:-1]) - Tl) + transfer * (Th - Tl),
        "Tb": (ms * (Tl[-1] - Tb) - Qd / p.cp) / p.building_mass,
    }
    for name, rate in rates.items():
        model.set_rhs(name, rate, **options)
    return Th, Tl


def peer(start):
    """The same problem in do-mpc. A further state integrates the running cost, as ours does."""
    do_mpc, dt = import_peer(), SETTINGS.sample_time
    model = do_mpc.model.Model("continuous")
    mp, ms = model.set_variable("_u", "mp"), model.set_variable("_u", "ms")
    Th, Tl = add_substation(model, mp, ms, model.set_variable("_tvp", "Qd"))
    model.set_variable("_x", "cost")

    def error(x):
        return (x["Th"][0] - 42) ** 2 + (x["Tl"][-1] - 70) ** 2

    model.set_rhs("cost", 100 * error({"Th": Th, "Tl": Tl}) / dt)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=SETTINGS.steps, t_step=dt, collocation_deg=3, collocation_ni=1)
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=ca.DM(0), mterm=model.x["cost"] + 10 * error(model.x))
    mpc.set_rterm(mp=10, ms=10)
    for name, least in (("mp", 5), ("ms", 7)):
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = least, 17
    demand = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: demand)
    mpc.setup()

    def state(seen):
        return np.array([*(seen[name] for name in STATES), 0.0])

    mpc.x0, mpc.u0 = state(start), np.array([start["unit.mp[*]"], start["unit.ms[*]"]])
    mpc.set_initial_guess()

    def step(seen):
        demand["_tvp", :, "Qd"] = seen["unit.Qd[*]"]
        return mpc.make_step(state(seen)).ravel()

    return step


def run():
    start = models.resting_point(SETTINGS, "nmpc")
    flows = {"mp": start.mp[0].value, "ms": start.ms[0].value}
    demand = {"Qd": lambda t: 1100 + 100 * np.sin(np.floor(t / 10) / 8), "Tp_in": 90.0}
    plant = SimulatedPlant(models.over_horizon(SETTINGS, start), flows, demand)
    # Its temperature limits never bind here, so do-mpc is spared them.
    controller, theirs = models.recommended_nmpc(SETTINGS, start), peer(plant.measure())
    times, gap = [], 0.0
    for _ in range(CYCLES):
        seen = plant.measure()
        ours, step = timed(lambda seen=seen: controller.step(seen))
        other, move = timed(lambda seen=seen: theirs(seen))
        times.append((ours, other))
        gap = max(gap, np.abs(move - list(step.move.values())).max())
        plant.advance(step.move, SETTINGS.sample_time)
    ours, other = (statistics.median(each) for each in zip(*times, strict=True))
    yield report("our median cycle [ms]", 1e3 * ours)
    yield report("do-mpc's median cycle [ms]", 1e3 * other)
    yield report("ratio", ours / other, at_most=0.7)
    yield report("largest difference of a move [kg/s]", gap, at_most=1e-4)
    _, short = in_fresh_process(soak, 200)
    counts, long = in_fresh_process(soak, 2000)
    for status, count in counts.items():
        yield report(f"soak: cycles that were '{status}'", count)
    yield report("soak: peak memory at 2,000 cycles over that at 200", long / short, at_most=1.05)
