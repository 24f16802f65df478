"""An estimator's cycle on the exchanger against do-mpc's, and 2,000 cycles with a controller."""

import statistics
import time

import casadi as ca
import numpy as np
from scipy.linalg import expm, solve_discrete_are

from case_studies.studies.district_heating import models
from pyomo_models.control import ExtendedKalmanFilter, MovingHorizonEstimator, SimulatedPlant
from tests.benchmarks.controlling import SETTINGS, STATES, add_substation, import_peer
from tests.benchmarks.measuring import in_fresh_process, report
from tests.models import add_state
from tests.soak import soak_on_two_sensors

CYCLES, WINDOW, SETTLING = 130, 10, 30
NOISE, JUMP, DRIFT = 0.05, 0.03, 10.0  # K of a sensor; K of a cell and kW of demand per sample
OUTLETS, FLOWS = ["unit.Tr[*]", "unit.Ts[*]"], ["unit.mp[*]", "unit.ms[*]"]


def ours(kind, start, **options):
    """The demand is a state that only noise changes, which is how do-mpc lets a value drift."""
    model, p = models.over_horizon(SETTINGS, start), SETTINGS.parameters
    unit = model.unit
    add_state(model, model.time, "demand", lambda m, t: 0, p.Qd)
    unit.del_component("balance_Tb")

    @unit.Constraint(model.time)
    def building(b, t):
        heat = b.ms[t] * (b.Ts[t] - b.Tb[t]) - model.demand[t] / p.cp
        return b.dTb[t] == heat / p.building_mass

    jumps = dict.fromkeys(STATES, JUMP) | {"demand": DRIFT}
    sensors = dict.fromkeys(OUTLETS, NOISE)
    estimator = kind(model, FLOWS, SETTINGS.sample_time, sensors, process_noise=jumps, **options)

    def update(readings, flows):
        given = (dict(zip(*each, strict=True)) for each in ((OUTLETS, readings), (FLOWS, flows)))
        values = estimator.update(*given).values
        return np.array([values[name] for name in ("demand[*]", *STATES)])

    return update


def peer(first, flows):
    """Its arrival cost has a fixed weight, which is taken from the steady Kalman filter."""
    do_mpc, dt = import_peer(), SETTINGS.sample_time
    model = do_mpc.model.Model("continuous")
    demand, given = model.set_variable("_x", "demand"), model.set_variable("_tvp", "flows", (2, 1))
    model.set_rhs("demand", ca.SX(0), process_noise=True)
    Th, Tl = add_substation(model, given[0], given[1], demand, process_noise=True)
    model.set_meas("outlets", ca.vertcat(Th[0], Tl[-1]), meas_noise=True)
    model.setup()

    count, rates = len(first), np.array([DRIFT, *[JUMP] * len(STATES)]) / dt
    slopes = ca.Function("A", [model.x.cat, model.tvp.cat], [ca.jacobian(model._rhs, model.x.cat)])
    system = np.block(
        [[slopes(first, flows).full(), np.diag(rates)], [np.zeros((count, 2 * count))]]
    )
    carry, spread = np.hsplit(expm(dt * system)[:count], 2)
    sensors = np.eye(count)[[1, -2]]
    prior = solve_discrete_are(carry.T, sensors.T, spread @ spread.T, NOISE**2 * np.eye(2))

    mhe = do_mpc.estimator.MHE(model)
    mhe.set_param(n_horizon=WINDOW, t_step=dt, collocation_deg=3, meas_from_data=True)
    mhe.settings.supress_ipopt_output()
    weight = np.linalg.inv(prior) + sensors.T @ sensors / NOISE**2
    mhe.set_default_objective(weight, np.eye(2) / NOISE**2, P_w=np.diag(rates**-2))
    past, template = [flows] * WINDOW, mhe.get_tvp_template()
    mhe.set_tvp_fun(lambda _: template)
    mhe.setup()
    mhe.x0 = first
    mhe.set_initial_guess()

    def update(readings, flows):
        past[:] = [*past[1:], flows]
        for at, each in enumerate(past):
            template["_tvp", at, "flows"] = each
        return mhe.make_step(readings).ravel()

    return update


def run():
    start, generator = models.resting_point(SETTINGS, "nmpc"), np.random.default_rng(0)
    flows = rest = np.array([start.mp[0].value, start.ms[0].value])
    demand = {"Qd": lambda t: 1000 + 100 * np.sin(t / 200), "Tp_in": 90.0}
    moves = dict(zip(FLOWS, flows, strict=True))
    plant = SimulatedPlant(models.over_horizon(SETTINGS, start), moves, demand)

    def truth():
        return np.array([plant.measure()[name] for name in ("unit.Qd[*]", *STATES)])

    estimators = {
        "our moving horizon": ours(MovingHorizonEstimator, start, window=WINDOW),
        "do-mpc's": peer(truth(), flows),
        "our Kalman filter": ours(ExtendedKalmanFilter, start),
    }
    times, errors = ({name: [] for name in estimators} for _ in range(2))
    for cycle in range(CYCLES):
        readings = generator.normal(truth()[[1, -2]], NOISE)
        for name, update in estimators.items():
            started = time.process_time()
            found = update(readings, flows)
            times[name].append(time.process_time() - started)
            errors[name].append((found - truth())[1:])
        flows = rest + np.array([0.5 * np.sin(cycle / 9), np.sin(cycle / 5)])
        plant.advance(dict(zip(FLOWS, flows, strict=True)), SETTINGS.sample_time)

    def size(values):
        return np.sqrt(np.mean(np.square(values[SETTLING:])))

    medians = {name: statistics.median(each[SETTLING:]) for name, each in times.items()}
    for name, median in medians.items():
        yield report(f"{name}: median cycle [ms of CPU]", 1e3 * median)
        yield report(f"{name}: root mean square error of the temperatures [K]", size(errors[name]))
    yield report("ratio", medians["our moving horizon"] / medians["do-mpc's"], at_most=0.5)
    gap = size(np.subtract(errors["our moving horizon"], errors["do-mpc's"]))
    yield report("root mean square difference of the estimates [K]", gap, at_most=NOISE / 5)
    yield from soak()


def soak():
    _, short = in_fresh_process(soak_on_two_sensors, 200)
    counts, long = in_fresh_process(soak_on_two_sensors, 2000)
    for what, count in counts.items():
        yield report(f"soak: {what}", count)
    lost = counts["controller failed"] + counts["controller fallback"]
    yield report("soak: cycles without a new plan", lost, at_most=0)
    yield report("soak: peak memory at 2,000 cycles over that at 200", long / short, at_most=1.05)
