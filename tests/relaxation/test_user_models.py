"""The kinds of model that users bring, each with an answer known in closed form."""

import pyomo.environ as pyo
import pytest
from pyomo import dae

from relaxation import diagnose
from tests import models
from tests.models import add_state, codes_of, collocate, conflicts_of, repairs_of, snapshot, timed

H, Q = ("h[*]", "upper"), ("q[*]", "upper")


def change_of(result, name):
    return next(
        change for repair in result.repairs for change in repair.changes if change.name == name
    )


@pytest.mark.parametrize("nfe", [0, 10, 1000])
def test_an_overflowing_tank_on_any_mesh(nfe):
    result = diagnose(models.tank(nfe))
    assert (result.verdict, result.local) == ("infeasible", False)
    assert conflicts_of(result) == [{H, Q}]
    assert (result.conflicts[0].kind, result.conflicts[0].minimal) == ("tendency", True)
    assert repairs_of(result) == pytest.approx({H: 1.0, Q: 0.1}, rel=1e-5)
    assert (change_of(result, "h[*]").start, change_of(result, "h[*]").end) == pytest.approx(
        (5, 10), abs=0.02
    )
    assert all(repair.verified for repair in result.repairs)
    assert not result.findings


def test_a_vessel_that_runs_dry():
    m = models.draining()
    result = diagnose(m, adjustable=[m.M[0]])
    expected = {("D[*]", "lower"): 1, ("M[0]", "upper"): 5, ("M[*]", "lower"): 5}
    assert repairs_of(result) == pytest.approx(expected, rel=1e-5)
    assert [repair.changes[0].crosses_zero for repair in result.repairs] == [False, False, True]
    assert change_of(result, "M[*]").start == pytest.approx(10 / 3, abs=0.01)
    assert [violation.name for violation in result.violations] == ["D[*]"]
    assert "unphysical" in str(result)


def test_a_wild_initial_guess():
    assert diagnose(models.draining(least=1, guess=1e9)).verdict == "feasible"


def test_a_start_outside_its_bounds():
    result = diagnose(models.tank(q_max=1.5, h0=2.3))
    assert [(each.kind, each.excess) for each in result.conflicts] == [
        ("initial", pytest.approx(0.3))
    ]
    assert repairs_of(result) == pytest.approx({H: 0.3})
    assert result.violations[0].end == pytest.approx(0.6, abs=0.02)


def test_conflicts_after_a_bad_start_are_still_found():
    result = diagnose(models.tank(h0=2.3))
    assert [each.kind for each in result.conflicts] == ["initial", "tendency"]
    assert repairs_of(result) == pytest.approx({H: 2.3})


def test_two_end_values_that_disagree():
    m = models.cart(6, 1)
    m.x[6].fix(4)
    m.v[6].fix(1)
    m.dx[6].fix(0)
    result = diagnose(m)
    assert [each.kind for each in result.conflicts] == ["terminal"]
    assert repairs_of(result) == pytest.approx({("v[6]", "lower"): 1, ("dx[6]", "upper"): 1})


def test_a_target_out_of_reach():
    result = diagnose(models.short_cart())
    assert [each.kind for each in result.conflicts] == ["terminal"]
    expected = {
        ("arrive", "lower"): 1.5,
        ("u[*]", "upper"): 2,
        ("u[*]", "lower"): 2,
        ("stop", "upper"): 6 - 24**0.5,
    }
    assert repairs_of(result) == pytest.approx(expected, rel=1e-3)


def test_two_tanks_need_two_changes():
    result = diagnose(models.two_tanks())
    assert conflicts_of(result) == [
        {(f"tank[{k}].h[*]", "upper"), (f"tank[{k}].q[*]", "upper")} for k in (0, 1)
    ]
    amounts = {
        tuple(round(change.amount, 5) for change in repair.changes) for repair in result.repairs
    }
    assert amounts == {(0.1, 0.3), (1.0, 0.3), (0.1, 3.0), (1.0, 3.0)}


def test_micrometres_and_cubic_kilometres():
    result = diagnose(models.tank(h_unit=1e6, q_unit=1e-9))
    assert repairs_of(result) == pytest.approx({H: 1e6, Q: 1e-10}, rel=1e-5, abs=0)


@pytest.mark.parametrize("declaration", [{"bounds": (0, None)}, {"domain": pyo.NonNegativeReals}])
def test_a_polynomial_that_dips_below_zero(declaration):
    result = diagnose(models.decay(**declaration))
    assert (result.verdict, codes_of(result)) == ("faulty_model", {"coarse_mesh"})
    assert not result.conflicts
    assert not result.repairs
    assert "0.0607" in result.findings[0].message


def test_a_peak_between_the_mesh_points():
    result = diagnose(models.thrown_ball())
    assert (result.verdict, codes_of(result)) == ("feasible", {"violated_between_points"})
    assert result.findings[0].start == pytest.approx(0.5, abs=0.01)
    assert "by 0.05 " in result.findings[0].message


@pytest.mark.parametrize("form", ["time", "state", "definition"])
def test_the_trapezoid_rule_is_not_blamed_on_a_limit(form):
    m = timed(1)
    if form != "time":
        add_state(m, m.t, "x", lambda m, t: 1, 0)
    m.area = dae.Integral(m.t, rule=lambda m, t: (t if form == "time" else m.x[t]) ** 4)
    if form == "definition":
        m.total = pyo.Var(bounds=(None, 0.205))
        m.define = pyo.Constraint(expr=m.total == m.area)
    else:
        m.cap = pyo.Constraint(expr=m.area <= 0.205)
    result = diagnose(collocate(m, 2))
    assert (result.verdict, codes_of(result)) == ("faulty_model", {"coarse_mesh"})


def test_an_iteration_limit_gives_no_verdict():
    solver = pyo.SolverFactory("ipopt_embedded", options={"max_iter": 1})
    for result in (
        diagnose(models.tank(), solver_options={"max_iter": 1}),
        diagnose(models.tank(), solver=solver),
    ):
        assert (result.verdict, codes_of(result)) == ("undetermined", {"solver_limit"})
        assert not result.conflicts


@pytest.mark.parametrize("nfe", [0, 10])
def test_everything_fixed(nfe):
    m = timed(10)
    m.Fin, m.Fout = pyo.Var(m.t), pyo.Var(m.t)
    add_state(m, m.t, "V", lambda m, t: m.Fin[t] - m.Fout[t])
    collocate(m, nfe)
    for variable, value in ((m.Fin, 1), (m.Fout, 0.8), (m.V, 1)):
        variable.fix(value)
    result = diagnose(m)
    (finding,) = result.findings
    assert (result.verdict, finding.code, finding.end) == ("faulty_model", "over_specified", 10)
    assert set(finding.components) == {"balance_V[*]", "Fin[*]", "Fout[*]", "V[*]"}


@pytest.mark.parametrize("sense", [None, pyo.minimize, pyo.maximize])
def test_a_model_without_time(sense):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b"], bounds=(0, 1))
    m.z = pyo.Var(bounds=(2, 5))
    m.demand = pyo.Constraint(expr=m.x["a"] + 2 * m.x["b"] >= 4)
    if sense:
        m.cost = pyo.Objective(expr=m.z, sense=sense)
    before = snapshot(m)
    result = diagnose(m)
    assert repairs_of(result) == pytest.approx(
        {("demand", "lower"): 1, ("x[a]", "upper"): 1, ("x[b]", "upper"): 0.5}
    )
    assert result.objective == pytest.approx({None: None, pyo.minimize: 2, pyo.maximize: 5}[sense])
    assert all(
        repair.verified is None and repair.changes[0].start is None for repair in result.repairs
    )
    assert snapshot(m) == before


def test_a_lower_bound_above_its_upper():
    m = models.tank(q_max=1.5)
    m.q.setlb(2)
    result = diagnose(m)
    assert conflicts_of(result) == [{Q, ("q[*]", "lower")}]
    assert repairs_of(result) == pytest.approx({Q: 0.5, ("q[*]", "lower"): 0.5})
