"""No plan leaves the product unless it holds in the user's own units."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo import dae

from pyomo_models.control import RecedingHorizon
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import System
from pyomo_models.solver.problem import Solution, Status
from relaxation import LeastRelaxation, diagnose
from relaxation.judge import judge
from relaxation.limits.catalogue import Limits
from relaxation.oracles.engines import Engines
from tests import models
from tests.models import add_state, collocate, timed


@settings(max_examples=25)
@given(st.integers(-6, 9), st.sampled_from([0, 1e-8, 1e-4, 1e-2]))
def test_an_error_counts_by_the_size_of_its_own_terms(exponent, error):
    unit, m = 10.0**exponent, pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=3 * unit), pyo.Var(initialize=6 * unit * (1 + error))
    m.twice = pyo.Constraint(expr=m.b == 2 * m.a)
    m.most = pyo.Constraint(expr=m.b <= 6 * unit)
    system = System(m)
    limits = Limits(Structure(system))
    plan = judge(limits, system.values, system.equations.rows, system.equations.families)
    assert plan.imbalance == pytest.approx(error / (1 + error), abs=1e-12)
    assert plan.obeys_physics == (not plan.broken(limits)) == (error < 1e-6)


def test_a_solver_that_claims_success_at_any_point_gets_no_verdict(monkeypatch):
    def run(engines, program, instance, tactic):
        zeros = np.zeros(len(program.constraints)), np.zeros(len(program.free))
        return Solution(Status.SOLVED, "solved", instance.point, *zeros)

    monkeypatch.setattr(Engines, "run", run)
    assert diagnose(models.reactor(4, 0.1)).verdict != "feasible"


def boat(seed):
    """Round a disc that lies across the straight course."""
    x, y, radius = np.random.default_rng(seed).uniform([3, -1, 1.2], [7, 1, 2.5])
    m = timed(1)
    m.tf = pyo.Var(bounds=(1, 30), initialize=10)
    m.heading = pyo.Var(m.t, bounds=(-math.pi, math.pi), initialize=0)
    add_state(
        m, m.t, "x", lambda m, t: m.tf * pyo.cos(m.heading[t]), 0, initialize=lambda m, t: 10 * t
    )
    add_state(m, m.t, "y", lambda m, t: m.tf * pyo.sin(m.heading[t]), 0, initialize=0)
    m.outside = pyo.Constraint(
        m.t, rule=lambda m, t: (m.x[t] - x) ** 2 + (m.y[t] - y) ** 2 >= radius**2
    )
    m.x[1].fix(10)
    m.y[1].fix(0)
    m.quickest = pyo.Objective(expr=m.tf)
    return collocate(m, 10)


@pytest.mark.parametrize("seed", range(4))
def test_the_answer_is_never_worse_than_the_plain_solve(seed):
    result, plain = diagnose(boat(seed)), boat(seed)
    assert (result.verdict, result.local_optimum) == ("feasible", True)
    assert "local optimum" in " ".join(str(result).split())
    if pyo.check_optimal_termination(pyo.SolverFactory("ipopt_embedded").solve(plain)):
        assert result.objective <= plain.tf.value * (1 + 1e-5)


def peaks_of(result):
    return {(each.name, each.side): each.peak for each in result.violations}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": {"CC": 0.01, "T": 1}},
        {
            "method": "goal_programming",
            "utopia": 1,
            "hard": ["ramp", "CA", "CB", "CC:lower"],
            "sigma": {"CC": 0.01, "T": 1},
        },
    ],
)
def test_the_diagnosis_and_the_transformation_give_the_same_plan(options):
    result, m = diagnose(models.reactor(20, 0.1), **options), models.reactor(20, 0.1)
    relax = pyo.TransformationFactory("relaxation.goal_programming")
    relax.apply_to(m, **options)
    pyo.assert_optimal_termination(
        pyo.SolverFactory("ipopt_embedded").solve(m, options={"tol": 1e-11})
    )
    assert relax.violations(m) == pytest.approx(peaks_of(result), rel=0.02)
    assert pyo.value(m.product) == pytest.approx(result.objective, rel=1e-4)


def test_so_does_a_controllers_recovery():
    recovery = LeastRelaxation(hard="q")
    step = RecedingHorizon(models.tank(0), "q", 1, setpoints={"h": 1}, recovery=recovery).step(
        {"h": 1}
    )
    assert peaks_of(step) == pytest.approx(peaks_of(diagnose(models.tank(), hard="q")), rel=1e-3)


def test_sigma_comes_from_a_plants_history(tmp_path):
    history = tmp_path / "history.csv"
    history.write_text("time,H [m],q,wind\n0,1,0.5,3\n1,3,0.501,3\n2,5,0.502,3\n")
    result = diagnose(models.tank(), sigma_from=history)
    assert result.settings["sigma"] == "q[*] lower = 0.001, q[*] upper = 0.001, h[*] upper = 2"
    assert list(peaks_of(result)) == [("h[*]", "upper")]
    history.write_text("time,wind\n0,1\n1,2\n")
    with pytest.raises(ValueError, match="No column of the history"):
        diagnose(models.tank(), sigma_from=history)


def test_phases_in_scaled_time_on_two_blocks_run_in_order():
    def leg(block, k):
        block.t = dae.ContinuousSet(bounds=(0, 1))
        block.u = pyo.Var(block.t, bounds=(0, k))
        add_state(block, block.t, "x", lambda b, t: 2 * b.u[t])

    m = pyo.ConcreteModel()
    m.leg = pyo.Block([1, 2], rule=leg)
    m.leg[1].x[0].fix(0)
    m.join = pyo.Constraint(expr=m.leg[2].x[0] == m.leg[1].x[1])
    m.far = pyo.Constraint(expr=m.leg[2].x[1] >= 7)
    result = diagnose(m, nfe=4)
    windows = {c.name: (c.amount, c.start, c.end) for r in result.repairs for c in r.changes}
    expected = {"far": (1, 2, 2), "leg[1].u[*]": (0.5, 0, 1), "leg[2].u[*]": (0.5, 1, 2)}
    assert windows == {name: pytest.approx(each, abs=1e-3) for name, each in expected.items()}
    assert all(repair.verified for repair in result.repairs)


def test_a_plan_that_runs_time_backwards_does_not_put_the_blame_on_the_mesh():
    """With a negative duration, a speed just below zero covers any distance."""
    m = models.timed(1)
    m.duration, m.push = pyo.Var(bounds=(None, 15)), pyo.Var(m.t, bounds=(-3, 1), initialize=0)
    drag = lambda m, t: m.duration * (m.push[t] - 1e-3 * m.v[t] ** 2)  # noqa: E731
    models.add_state(m, m.t, "v", drag, 0, bounds=(0, None))
    models.add_state(m, m.t, "x", lambda m, t: m.duration * m.v[t], 0, bounds=(0, 150))
    m.arrive, m.stop = pyo.Constraint(expr=m.x[1] == 100), pyo.Constraint(expr=m.v[1] == 0)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=15)
    result = diagnose(m)
    assert result.verdict == "infeasible"
    assert models.repairs_of(result)["duration", "upper"] == pytest.approx(1.557, abs=2e-3)
