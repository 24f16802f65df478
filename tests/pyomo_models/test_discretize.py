"""`discretize`, and the audit of what pyomo.dae changes without a word."""

import math

import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo.gdp import Disjunct

from pyomo_models import ModelError, discretize
from relaxation import diagnose
from tests.models import add_state, codes_of, collocate, repairs_of, snapshot, tank, timed


def solve(model):
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_embedded").solve(model))


def growth(horizon=1, rate=1):
    m = timed(horizon)
    add_state(m, m.t, "x", lambda m, t: rate * m.x[t], 1)
    return m


@pytest.mark.parametrize(
    ("scheme", "ncp", "order"),
    [("radau", 2, 3), ("radau", 3, 5), ("legendre", 2, 4), ("backward", 1, 1), ("forward", 1, 1)],
)
def test_each_scheme_converges_at_its_order(scheme, ncp, order):
    def error(nfe):
        m = growth()
        discretize(m, nfe, scheme=scheme, ncp=ncp)
        solve(m)
        return abs(m.x[1].value - math.e)

    coarse = 20 if order == 1 else 4
    assert math.log2(error(coarse) / error(2 * coarse)) == pytest.approx(order, abs=0.15)


def test_the_mesh_is_pyomos_own():
    ours, theirs = growth(10), collocate(growth(10), 7)
    discretize(ours, 7)
    assert list(ours.t) == list(theirs.t)
    assert ours.t.get_discretization_info()["nfe"] == 7


@pytest.mark.parametrize("scheme", ["radau", "legendre", "backward", "forward"])
@pytest.mark.parametrize(("nfe", "intervals"), [(12, 3), (10, 3), (6, None)])
def test_inputs_are_held_on_the_control_grid(scheme, nfe, intervals):
    m = timed(6)
    m.u = pyo.Var(m.t)
    add_state(m, m.t, "x", lambda m, t: m.u[t], 0)
    m.miss = pyo.Objective(rule=lambda m: sum((m.u[t] - t) ** 2 for t in m.t))
    discretize(m, nfe, scheme=scheme, inputs=[m.u], control_intervals=intervals)
    solve(m)
    count = intervals or nfe
    inside = [
        (int(t * count / 6), round(m.u[t].value, 7)) for t in m.t if (t * count / 6) % 1 > 1e-6
    ]
    assert len({round(u.value, 7) for u in m.u.values()}) == count
    assert len(set(inside)) == len({interval for interval, _ in inside})
    assert len(m.t.get_finite_elements()) == nfe + 1


def fixed_input():
    m = tank(nfe=0)
    m.q.fix(0.5)
    return m


def bounded_point_by_point():
    m = tank(nfe=0, q_max=5)
    for t in m.t:
        m.q[t].setub(0.8)
    return m


def tabulated():
    m = timed(10)
    m.feed = pyo.Param(m.t, initialize={0: 1.0, 10: 1.0}, default=0.0)
    add_state(m, m.t, "h", lambda m, t: m.feed[t], 0, bounds=(None, 6))
    return m


def key_error():
    m, feed = timed(10), {0: 1.0, 10: 1.0}
    add_state(m, m.t, "h", lambda m, t: feed[t], 0, bounds=(None, 6))
    return m


def previous_point():
    m = tank(nfe=0, q_max=5)
    m.smooth = pyo.Constraint(
        m.t, rule=lambda m, t: m.q[t] - m.q[m.t.prev(t)] <= 0.1 if t > 0 else pyo.Constraint.Skip
    )
    return m


def summed(by_rule=True):
    m = tank(nfe=0, q_max=5)
    total = (
        {"rule": lambda m: sum(m.q[t] for t in m.t) <= 100}
        if by_rule
        else {"expr": sum(m.q.values()) <= 100}
    )
    m.budget = pyo.Constraint(**total)
    return m


def block_filled_in_a_loop():
    m = tank(nfe=0, q_max=5)
    m.at = pyo.Block(m.t)
    for t in m.t:
        m.at[t].cap = pyo.Constraint(expr=m.q[t] <= 0.8)
    return m


def in_a_disjunct():
    m = tank(nfe=0, q_max=5)
    m.mode = Disjunct()
    m.mode.cap = pyo.Constraint(m.t, rule=lambda _, t: m.q[t] <= 0.8)
    return m


def outer_model():
    m = timed(10)
    m.q, m.h = pyo.Var(m.t, bounds=(0, 0.8)), pyo.Var(m.t, bounds=(None, 2))
    m.dh = dae.DerivativeVar(m.h)
    m.balance = pyo.Constraint(m.t, rule=lambda _, t: m.dh[t] == 1 - m.q[t])
    m.h[0].fix(1)
    return m


@pytest.mark.parametrize(
    ("build", "code", "name"),
    [
        (bounded_point_by_point, "freed_input", "q[*]"),
        (tabulated, "default_parameter", "feed[*]"),
        (key_error, "missing_rows", "balance_h[*]"),
        (previous_point, "stale_row", "smooth[*]"),
        (summed, "stale_row", "budget"),
        (block_filled_in_a_loop, "missing_rows", "at[*]"),
        (in_a_disjunct, "missing_rows", "mode.cap[*]"),
        (lambda: outer_model().clone(), "missing_rows", "balance[*]"),
        (lambda: growth(1e-5), "missing_rows", "t"),
    ],
)
def test_the_audit_names_what_pyomo_changed(build, code, name):
    result = diagnose(collocate(build(), 10))
    assert result.verdict == "faulty_model"
    assert (code, (name,)) in [(each.code, each.components) for each in result.findings]


def test_a_bounded_input_fixed_at_its_ends_is_judged_as_written_with_a_warning():
    result = diagnose(collocate(fixed_input(), 10))
    assert result.verdict == "infeasible"
    (warning,) = (each for each in result.findings if each.code == "freed_input")
    assert (warning.components, warning.fatal) == (("q[*]",), False)


@pytest.mark.parametrize(
    ("build", "repairs"),
    [
        (fixed_input, {("h[*]", "upper"): 4}),
        (bounded_point_by_point, {("h[*]", "upper"): 1, ("q[*]", "upper"): 0.1}),
        (tabulated, {("h[*]", "upper"): 4}),
        (outer_model, {("h[*]", "upper"): 1, ("q[*]", "upper"): 0.1}),
    ],
)
def test_our_own_mesh_keeps_the_meaning_and_leaves_the_model_alone(build, repairs):
    m = build()
    before = snapshot(m)
    assert repairs_of(diagnose(m)) == pytest.approx(repairs, rel=1e-5)
    assert snapshot(m) == before
    discretize(m, 7)
    assert repairs_of(diagnose(m)) == pytest.approx(repairs, rel=1e-5)


def test_rows_built_on_the_old_points_are_rebuilt():
    linked, total = previous_point(), summed()
    discretize(linked, 10, scheme="backward")
    discretize(total, 10, scheme="backward")
    assert str(linked.smooth[10].body) == "q[10] - q[9.0]"
    assert total.budget.body.nargs() == 11


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (key_error, "balance_h"),
        (block_filled_in_a_loop, "at"),
        (in_a_disjunct, "mode.cap"),
        (lambda: summed(by_rule=False), "budget"),
        (lambda: outer_model().clone(), "balance"),
    ],
)
def test_what_cannot_be_mended_stops_and_changes_nothing(build, name):
    m = build()
    before = snapshot(m)
    with pytest.raises(ModelError, match=name):
        discretize(m, 10)
    assert snapshot(m) == before


def test_a_rule_that_fails_is_named():
    m = growth()
    m.gain = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1 / (t - 0.5))
    with pytest.raises(ModelError, match=r"'gain'.*ZeroDivisionError"):
        discretize(m, 2)


def test_a_short_horizon_keeps_all_its_points():
    m = growth(1e-5, rate=1e5)
    discretize(m, 10)
    solve(m)
    assert len(m.t) == 31
    assert m.x[1e-5].value == pytest.approx(math.e)


def test_a_table_that_varies_is_held_and_the_user_is_told(caplog):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=[0, 4, 10])
    m.price = pyo.Param(m.t, initialize={0: 1, 4: 3, 10: 3})
    discretize(m, 10, scheme="backward")
    assert [m.price[t] for t in m.t] == [1] * 4 + [3] * 7
    assert "price[*] was set at 3 points only" in caplog.text


def test_a_start_and_a_target_are_not_mistaken_for_data():
    m = timed(2)
    m.u, m.y = pyo.Var(m.t, bounds=(-1, 1)), pyo.Var(m.t)
    add_state(m, m.t, "v", lambda m, t: m.u[t], 0)
    add_state(m, m.t, "x", lambda m, t: m.v[t])
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t])
    m.v[2].fix(0)
    m.y[0].fix(0)
    m.y[2].fix(1)
    assert not codes_of(diagnose(collocate(m.clone(), 10)))
    discretize(m, 10)
    assert sum(each.fixed for each in (*m.v.values(), *m.y.values())) == 4


def test_constraints_switched_off_everywhere_stay_off():
    m = growth()
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1)
    for row in m.cap.values():
        row.deactivate()
    discretize(m, 3)
    assert not any(row.active for row in m.cap.values())


@pytest.mark.parametrize("scheme", ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"])
def test_an_input_that_is_tied_to_nothing_is_never_reported(scheme):
    m = tank(nfe=0)
    collocation = pyo.TransformationFactory("dae.collocation")
    collocation.apply_to(m, nfe=5, ncp=3, scheme=scheme)
    if scheme == "LAGRANGE-RADAU":
        collocation.reduce_collocation_points(m, var=m.q, ncp=1, contset=m.t)
    repair = next(each for each in diagnose(m).repairs if each.changes[0].name == "h[*]")
    assert list(repair.plan["q[*]"]) == pytest.approx([0.8] * len(m.t), abs=2e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"nfe": 100_000_000}, "from 1 to 20,000"),
        ({"nfe": 0}, "whole number"),
        ({"nfe": 2.5}, "whole number"),
        ({"scheme": "radua"}, "Did you mean 'radau'"),
        ({"inputs": ["qq"]}, r"Did you mean 'q\[\*\]'"),
        ({"inputs": ["q"], "control_intervals": 60}, "from 1 to 50"),
        ({"control_intervals": 5}, "inputs="),
    ],
)
def test_bad_settings_are_refused(settings, message):
    m = tank(nfe=0)
    with pytest.raises(ModelError, match=message):
        discretize(m, **settings)
    assert len(m.t) == 2
