import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet
from scipy.integrate import solve_ivp
from scipy.optimize import nnls
from scipy.special import eval_laguerre

from pyomo_models import ModelError
from pyomo_models.adaptive import (
    Adaptation,
    LaguerreController,
    LaguerreMPC,
    LaguerreTuning,
    LinearModel,
)
from pyomo_models.adaptive.laguerre import minimise
from pyomo_models.control import PID, SimulatedPlant, closed_loop
from tests.forehearth import PUBLISHED, LinearPlant, gas_pi, published

MODEL = published(*PUBLISHED[3], u=3)
LIMITS = {"limits": {"u": (0.6, 6)}, "rate_limits": {"u": 0.15}}
TWO_INPUTS = LinearModel("y", MODEL.denominator, {**MODEL.numerators, "v": [-4e-5, 1e-3]}, {"u": 3})
START = np.full(5, math.sqrt(1.2))


def law(model=MODEL, **tuning):
    return LaguerreMPC(model, "u", 10, **LIMITS, tuning=LaguerreTuning(**tuning))


def with_exact_state(controller, plant, setpoint, cycles):
    moves, before = [3.0], plant.measure()["w"]
    for _ in range(cycles):
        seen = plant.measure() | {"u": moves[-1]}
        slope, before = (seen["w"] - before) / 10, seen["w"]
        move = controller.move(plant.state, seen, setpoint, {"w": slope})
        plant.advance(move, 10)
        moves.append(move["u"])
    return np.array(moves), np.array(plant.outputs)


def assert_within_limits(moves):
    moves = np.asarray(moves)
    assert np.all((moves >= 0.6) & (moves <= 6))
    assert np.abs(np.diff(moves)).max() <= 1.5 + 1e-12


def test_the_reference_gains_and_poles():
    free = LaguerreMPC(MODEL, "u", 10, tuning=LaguerreTuning(move="published"))
    A, B = MODEL.to_scipy().A, MODEL.to_scipy().B

    def rate(z=(0, 0), error=0.0, slope=0.0):
        move = free.move(np.linalg.solve(A, z), {"w": 0, "u": 3, "y": error}, 0, {"w": slope})
        return (3 - move["u"]) / 10

    gains = [rate(z=(1, 0)), rate(z=(0, 1)), rate(error=1)]
    assert gains == pytest.approx([1199.78, 37.682, 0.87116], rel=1e-3)
    assert rate(slope=1) == pytest.approx(0.60279, rel=1e-3)
    loop = np.block([[A, np.zeros((2, 1))], [np.array([0, 1, 0])]])
    poles = np.sort_complex(np.linalg.eigvals(loop - np.outer([*B[:, 1], 0], gains)))
    assert poles == pytest.approx([-0.10859, -0.021 - 0.02284j, -0.021 + 0.02284j], rel=1e-3)


@pytest.mark.parametrize("move, largest", [("published", 0.833), ("averaged", 0.813)])
def test_every_published_model_gives_a_stable_loop(move, largest):
    radii = [law(published(*each), move=move).spectral_radius for each in PUBLISHED]
    assert max(radii) == pytest.approx(largest, abs=1e-3)


def test_the_cost_of_two_inputs_equals_that_of_a_simulated_plan():
    tuning = LaguerreTuning(functions=3, pole=0.1, weights={"v": 0.2})
    controller = LaguerreMPC(TWO_INPUTS, ["v", "u"], 10, tuning=tuning)
    system, random = TWO_INPUTS.to_scipy(), np.random.default_rng(0)
    eta, x = random.normal(size=(2, 3)), np.array([1e-4, 0.01, -2])

    def cost(eta):
        def rates(t, x):
            v, u = eta @ (math.sqrt(0.2) * np.exp(-0.1 * t) * eval_laguerre(range(3), 0.2 * t))
            return [*(system.A @ x[:2] + system.B @ [0, u, v]), x[1], x[2] ** 2]

        tracking = solve_ivp(rates, (0, 75), [*x, 0], rtol=1e-10, atol=1e-13).y[-1, -1]
        return tracking + 0.2 * eta[0] @ eta[0] + eta[1] @ eta[1]

    quadratic = eta.ravel() @ (controller._omega @ eta.ravel() + 2 * controller._psi @ x)
    assert quadratic == pytest.approx(cost(eta) - cost(0 * eta), rel=1e-7)


def test_the_qp_equals_the_active_set_formula():
    controller = law()
    omega, f = controller._omega, controller._psi @ [0, 0, -5]
    through = np.linalg.solve(omega, START)
    multiplier = -(0.15 + through @ f) / (through @ START)
    assert multiplier == pytest.approx(0.7279, abs=1e-3)
    eta = minimise(controller._unwhiten, f, START[None], np.array([-np.inf]), np.array([0.15]))
    assert eta == pytest.approx([6.1537, -5.6599, 2.3378, -2.5352, -0.1595], abs=1e-3)
    assert eta == pytest.approx(-np.linalg.solve(omega, f + START * multiplier))


@settings(max_examples=80)
@given(
    st.sampled_from(["published", "averaged"]),
    st.floats(-50, 50),
    st.sampled_from([0.6, 0.61, 3.0, 6.0]),
    st.sampled_from([-1.0, 0.0, 1.0]),
)
def test_every_plan_is_optimal_although_rows_are_dependent(move, error, u, v):
    controller = LaguerreMPC(
        TWO_INPUTS,
        ["u", "v"],
        10,
        limits={"u": (0.6, 6), "v": (-1, 1)},
        rate_limits={"u": 0.15, "v": 0.01},
        tuning=LaguerreTuning(move=move),
    )
    f = controller._psi @ [1e-4, 0, error]
    eta = controller._plan(f, np.array([u, v]))
    rows = np.vstack([controller._rows, -controller._rows])
    slack = np.repeat([0.15, 0.01, 6 - u, 1 - v, 0.15, 0.01, u - 0.6, v + 1], 8) - rows @ eta
    assert slack.min() > -1e-7
    active = np.vstack([rows[slack < 1e-7], np.zeros(10)])
    assert nnls(active.T, -(controller._omega @ eta + f))[1] < 1e-6 * np.linalg.norm(f)


@pytest.mark.parametrize("move, settled", [("published", 292), ("averaged", 233)])
def test_a_step_of_the_set_point(move, settled):
    moves, outputs = with_exact_state(law(move=move), LinearPlant(MODEL), 2.0, 150)
    assert moves[-1] == pytest.approx(3.8267, abs=1e-3)
    assert np.flatnonzero(np.abs(outputs - 2) > 0.04)[-1] + 1 == pytest.approx(settled, abs=3)
    assert_within_limits(moves)


@pytest.mark.parametrize("move", ["published", "averaged"])
def test_a_ramp_of_the_disturbance_is_rejected(move):
    peaks = []
    for feed_forward in (False, True):
        plant = LinearPlant(MODEL, lambda t: min(t / 100, 3))
        _, outputs = with_exact_state(law(move=move, feed_forward=feed_forward), plant, 0.0, 100)
        peaks.append(np.abs(outputs).max())
    assert max(peaks) < 0.02
    assert peaks[0] != peaks[1]


@pytest.mark.parametrize(
    "use, message",
    [
        (lambda: law().move([0, 0], {"w": 0, "u": 9, "y": 0}, 0), "infeasible: 'u' is at 9"),
        (lambda: law().move([0, 0], {"w": 0, "u": 3, "y": math.nan}, 0), "not finite"),
        (lambda: law().move([0], {"w": 0, "u": 3, "y": 0}, 0), "Give 2 numbers"),
        (lambda: law(move="mean"), "Unknown move 'mean'"),
        (lambda: law(weights={"u": 0}), "must be positive"),
        (lambda: law(LinearModel("y", [-20], {"u": [1]})), "overflow"),
        (lambda: LaguerreMPC(MODEL, "u", 10, limits={"u": (6, 0)}), "lower and an upper"),
        (lambda: LaguerreController(gas_pi(), "w"), "needs a model or an adaptation"),
        (lambda: LaguerreController(gas_pi(), model=MODEL), "Unknown input or disturbance 'w'"),
        (lambda: LaguerreController(gas_pi(initial=0), "w", model=MODEL), "starts at 0, outside"),
        (lambda: LaguerreController([], "w", model=MODEL), "one or more PIDs"),
        (lambda: LaguerreController(gas_pi(), "w", model=MODEL).step({"y": 0}), "measurement 'w'"),
        (
            lambda: LaguerreController(
                gas_pi(), model=LinearModel("y", [1e3, 300, 30], {"u": [1]})
            ),
            "unobservable",
        ),
        (
            lambda: LaguerreController(
                gas_pi(sample_time=100), "w", model=MODEL, tuning=LaguerreTuning(move="published")
            ),
            "unstable even on the model",
        ),
    ],
)
def test_bad_input_is_refused(use, message):
    with pytest.raises(ModelError, match=message):
        use()


class TestController:
    def test_it_removes_the_offset_of_a_wrong_model_on_a_pyomo_plant(self):
        model = pyo.ConcreteModel()
        model.t = ContinuousSet(bounds=(0, 1))
        model.unit = LinearModel("y", [8e-5, 6e-3], {"u": [1.6e-4]}, {"u": 3}).to_block(model.t)
        name = "unit.u[*,u]"
        pid = PID("y", name, 2.0, gain=0.2, integral_time=150, sample_time=10, initial=3)
        wrong = LinearModel("y", MODEL.denominator, {name: [1.2e-4]}, {name: 3})
        plant = SimulatedPlant(model, {name: 3})
        run = closed_loop(plant, LaguerreController(pid, model=wrong), 2500)
        assert set(run.cycles.status.loc[:490]) == {"fallback"}
        assert set(run.cycles.status.loc[500:]) == {"ok"}
        assert run.table.iloc[-1][["unit.y[*]", name]].tolist() == pytest.approx([2, 4], abs=1e-3)

    def test_without_the_load_a_wrong_model_leaves_an_offset(self):
        controller = LaguerreController(gas_pi(2.0), "w", model=MODEL, offset_free=False)
        run = closed_loop(LinearPlant(published(8, 6, 0, 1.6, u=3)), controller, 2500)
        assert run.table.y.iloc[-1] < 1.97

    def test_the_transfer_to_pid_is_bumpless(self):
        controller = LaguerreController(gas_pi(lambda t: 2.0 * (t > 600)), "w", model=MODEL)
        run = closed_loop(
            LinearPlant(MODEL), controller, 800, changes=lambda t: {"parked": ["u"] * (t >= 700)}
        )
        (y0, y1), (u0, u1) = run.table.loc[690:700, ["y", "u"]].to_numpy().T
        assert run.cycles.status.loc[690:700].tolist() == ["ok", "fallback"]
        assert u1 - u0 == pytest.approx(0.2 * (y0 - y1 + 10 / 150 * (2 - y1)))

    @pytest.mark.parametrize("model, parked", [(MODEL, []), (TWO_INPUTS, ["v"])])
    def test_pid_drives_an_input_that_is_omitted_or_parked(self, model, parked):
        def other():
            return PID("y", "v", 1.0, gain=-0.01, integral_time=100, sample_time=10)

        controller = LaguerreController([gas_pi(1.0), other()], "w", model=model, parked=parked)
        run = closed_loop(LinearPlant(MODEL), controller, 700)
        alone = other()
        expected = [alone.step({"y": y}).move["v"] for y in run.table.y.iloc[:-1]]
        assert run.table.v.iloc[:-1].tolist() == expected
        assert run.cycles.iloc[-1].status == "ok"
        assert "PID drives 'v'" in run.cycles.iloc[-1].message

    @pytest.mark.parametrize("lost, recovery", [(1, 0), (5, 50)])
    def test_lost_readings_hold_the_move_and_mpc_resumes(self, lost, recovery):
        controller, plant = LaguerreController(gas_pi(1.0), "w", model=MODEL), LinearPlant(MODEL)
        steps = []
        for cycle in range(120):
            seen = plant.measure()
            steps.append(controller.step({"w": 0.0} if 60 <= cycle < 60 + lost else seen))
            plant.advance(steps[-1].move, 10)
        assert steps[60].move == steps[59].move
        assert steps[60].message == "There is no usable reading of 'y'. The move is held."
        statuses = [step.status for step in steps[60:]]
        assert statuses == ["fallback"] * (lost + recovery) + ["ok"] * (60 - lost - recovery)

    def test_a_failed_qp_falls_back_to_pid_and_is_logged(self, monkeypatch, caplog):
        monkeypatch.setattr("pyomo_models.adaptive.laguerre.minimise", lambda *_: None)
        controller = LaguerreController(gas_pi(1.0), "w", model=MODEL)
        with caplog.at_level("INFO", "pyomo_models.adaptive"):
            run = closed_loop(LinearPlant(MODEL), controller, 600)
        assert run.table.equals(closed_loop(LinearPlant(MODEL), gas_pi(1.0), 600).table)
        assert "at 500: The QP solver found no plan" in caplog.text

    @settings(max_examples=8)
    @given(
        st.dictionaries(
            st.tuples(st.integers(0, 99), st.sampled_from("wy")),
            st.sampled_from([math.nan, math.inf, None, "bad", 1e308, -1e99, 1e30, 1e6, -40.0]),
            max_size=6,
        )
    )
    @pytest.mark.filterwarnings("error")
    def test_no_reading_makes_it_raise_or_break_a_limit(self, faults):
        controller = LaguerreController(
            gas_pi(lambda t: 3 * math.sin(t / 60)),
            "w",
            model=MODEL,
            adaptation=Adaptation(observer_window=250, error_threshold=1e-9),
            observer_window=100,
        )
        plant, moves = LinearPlant(MODEL, lambda t: math.cos(t / 90)), [3.0]
        for cycle in range(101):
            seen = {name: faults.get((cycle, name), x) for name, x in plant.measure().items()}
            moves.append(controller.step(seen).move["u"])
            plant.advance({"u": moves[-1]}, 10)
        assert_within_limits(moves)
        assert len(controller.log) == 4
        assert controller.model.is_stable
