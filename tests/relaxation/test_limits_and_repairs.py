"""Every form that a limit can take, the user's preferences, and applying a repair."""

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from pyomo import dae

from pyomo_models import ModelError
from relaxation import diagnose
from tests import models
from tests.models import add_state, collocate, conflicts_of, repairs_of, snapshot, timed

H, Q = ("h[*]", "upper"), ("q[*]", "upper")


def open_tank(nfe=10):
    m = models.tank(nfe)
    m.h.setub(None)
    return m


def as_constraint(nfe=10):
    m = models.tank(nfe, q_max=5)
    m.pump = pyo.Constraint(m.t, rule=lambda m, t: (0.1, m.q[t], 0.8))
    return m


def as_list():
    m = open_tank()
    m.rules = pyo.ConstraintList()
    for t in m.t:
        m.rules.add(m.h[t] <= 2)
    return m


def as_mixed_list():
    m = models.tank(q_max=5)
    m.h.setub(None)
    m.rules = pyo.ConstraintList()
    for t in m.t:
        m.rules.add(m.h[t] <= 2)
        m.rules.add(2 * m.q[t] <= 1.6)
    return m


def over_plain_times():
    m = open_tank()
    m.cap = pyo.Constraint([t for t in m.t if t > 0], rule=lambda m, t: m.h[t] <= 2)
    return m


def rate_limited():
    m = open_tank()
    for rate in m.dh.values():
        rate.setub(0.15)
    return m


def slow_pump():
    """q starts at 0 and q' <= 0.25, so h rises by 2 until t = 4."""
    m = timed(10)
    m.q = pyo.Var(m.t)
    m.dq = dae.DerivativeVar(m.q, bounds=(-0.25, 0.25))
    m.q[0].fix(0)
    add_state(m, m.t, "h", lambda m, t: 1 - m.q[t], 1, bounds=(None, 2))
    return collocate(m, 10)


def tightening():
    m = open_tank()
    for t in m.t:
        m.h[t].setub(5 if t < 6 else 2)
    return m


def waypoint():
    m = open_tank()
    m.h[5].fix(1.5)
    return m


def final_bound():
    m = open_tank()
    m.h.setub(5)
    m.h[10].setub(2)
    return m


def level_and_sewer():
    m = models.tank(nfe=0, q_max=5)
    add_state(m, m.t, "sewer", lambda m, t: m.q[t], 0, bounds=(None, 7))
    return collocate(m, 10)


def by_parameter():
    m = open_tank()
    m.rim = pyo.Param(initialize=2, mutable=True)
    m.h.setub(m.rim)
    return m


def in_timed_blocks():
    def gauge(block, t):
        block.level = pyo.Var(["cm"], bounds=(None, 200))
        block.reads = pyo.Constraint(expr=block.level["cm"] == 100 * block.model().h[t])

    m = models.tank(nfe=0)
    m.gauge = pyo.Block(m.t, rule=gauge)
    m.alias = pyo.Reference(m.gauge[:].level["cm"])
    collocate(m, 10)
    m.h.setub(None)
    return m


CASES = [
    (models.tank, "tendency", {H: 1, Q: 0.1}),
    (as_constraint, "tendency", {H: 1, ("pump[*]", "upper"): 0.1}),
    (as_list, "tendency", {("rules[*]", "upper"): 1, Q: 0.1}),
    (as_mixed_list, "tendency", {("rules[1..61]", "upper"): 1, ("rules[2..62]", "upper"): 0.2}),
    (over_plain_times, "tendency", {("cap[*]", "upper"): 1, Q: 0.1}),
    (rate_limited, "tendency", {("dh[*]", "upper"): 0.05, Q: 0.05}),
    (slow_pump, "tendency", {H: 1, ("dq[*]", "upper"): 0.25}),
    (tightening, "intermediate", {H: 1, Q: 0.1}),
    (waypoint, "intermediate", {("h[5.0]", "upper"): 0.5, Q: 0.1}),
    (final_bound, "terminal", {("h[10]", "upper"): 1, Q: 0.1}),
    (level_and_sewer, "conflict", {H: 2, ("sewer[*]", "upper"): 2}),
    (by_parameter, "tendency", {H: 1, Q: 0.1}),
    (in_timed_blocks, "tendency", {("gauge[*].level[cm]", "upper"): 100, Q: 0.1}),
]


@pytest.mark.parametrize(("build", "kind", "repairs"), CASES)
def test_each_form_of_limit_is_one_limit_and_its_repair_can_be_applied(build, kind, repairs):
    m = build()
    before = snapshot(m)
    result = diagnose(m)
    assert snapshot(m) == before
    assert conflicts_of(result) == [set(repairs)]
    assert result.conflicts[0].kind == kind
    assert repairs_of(result) == pytest.approx(repairs, rel=1e-4)
    assert not result.findings
    for repair in result.repairs:
        assert repair.verified
        assert solves(repair, build())


def solves(repair, model, nfe=0):
    repair.apply(model)
    return pyo.check_optimal_termination(pyo.SolverFactory("pounce").solve(collocate(model, nfe)))


@pytest.mark.parametrize("build", [models.tank, as_constraint, models.short_cart, models.two_tanks])
def test_a_repair_applies_before_discretising_too(build):
    for repair in diagnose(build(nfe=0), nfe=12).repairs:
        assert solves(repair, build(nfe=0), nfe=12)


def test_the_reactor_solves_after_each_repair():
    for repair in diagnose(models.reactor(10, 0.1)).repairs:
        m = models.reactor(10, 0.1)
        assert solves(repair, m)
        assert pyo.value(m.product) == pytest.approx(repair.objective, abs=1e-4)


def test_a_repair_for_another_model_changes_nothing():
    m = models.draining()
    before = snapshot(m)
    with pytest.raises(ModelError, match="Unknown upper limit"):
        diagnose(models.tank()).repairs[0].apply(m)
    assert snapshot(m) == before


def test_overlapping_conflicts_leave_only_the_shared_limit():
    m = models.tank(nfe=0)
    add_state(m, m.t, "sewer", lambda m, t: m.q[t], 0, bounds=(None, 7))
    result = diagnose(collocate(m, 10))
    assert sorted(conflicts_of(result), key=sorted) == [{H, Q}, {H, ("sewer[*]", "upper")}]
    assert repairs_of(result) == pytest.approx({H: 2})


def test_many_separate_conflicts_are_all_found():
    result = diagnose(models.two_tanks(3, [0.5 + 0.03 * k for k in range(8)]))
    assert [len(conflict.limits) for conflict in result.conflicts] == [2] * 8
    assert [len(repair.changes) for repair in result.repairs] == [8] * 12
    assert not result.all_repairs


@pytest.mark.parametrize(
    "name",
    [
        lambda m: m.h,
        lambda m: m.h[:],
        lambda m: (m.h, "upper"),
        lambda m: "h",
        lambda m: "h[*]:upper",
    ],
)
def test_a_hard_limit_is_in_the_conflict_but_in_no_repair(name):
    m = models.tank()
    result = diagnose(m, hard=[name(m)])
    assert {limit.name: limit.hard for limit in result.conflicts[0].limits} == {
        "h[*]": True,
        "q[*]": False,
    }
    assert repairs_of(result) == pytest.approx({Q: 0.1})


def test_with_every_limit_hard_there_is_no_plan():
    result = diagnose(models.tank(), hard=["h", "q"])
    assert (result.verdict, result.repairs, result.objective) == ("infeasible", (), None)
    assert conflicts_of(result) == [{H, Q}]
    assert result.plan.empty


def test_a_domain_is_hard_unless_the_user_says_otherwise():
    def build():
        m = models.draining()
        m.M.setlb(None)
        m.M.domain = pyo.NonNegativeReals
        return m

    assert repairs_of(diagnose(build())) == pytest.approx({("D[*]", "lower"): 1})
    last = diagnose(build(), soft="M").repairs[-1]
    assert last.changes[0].amount == pytest.approx(5)
    assert solves(last, build())


def test_no_repair_leaves_the_domain_of_a_root():
    m = timed(5)
    m.D = pyo.Var(m.t, bounds=(3, 4))
    add_state(
        m,
        m.t,
        "M",
        lambda m, t: -m.D[t] - 0.1 * pyo.sqrt(m.M[t]),
        10,
        bounds=(0, None),
        initialize=5,
    )
    result = diagnose(collocate(m, 20))
    assert conflicts_of(result) == [{("M[*]", "lower"), ("D[*]", "lower")}]
    assert list(repairs_of(result)) == [("D[*]", "lower")]


def test_largest_slacks_force_a_combination():
    result = diagnose(models.tank(), max_slack={"h": 0.6, "q": 0.06})
    (repair,) = result.repairs
    assert {change.name: change.amount for change in repair.changes} == pytest.approx(
        {"h[*]": 0.4, "q[*]": 0.06}, rel=1e-4
    )


@pytest.mark.parametrize(("kept", "given"), [("h", "q[*]"), ("q", "h[*]")])
def test_a_priority_decides_what_gives(kept, given):
    result = diagnose(models.tank(), priority={kept: 1})
    assert [violation.name for violation in result.violations] == [given]
    assert result.repairs[0].changes[0].name == given


def test_sigma_steers_the_plan_but_not_the_repairs():
    for cheap in ("h", "q"):
        result = diagnose(models.tank(), sigma={cheap: 1000})
        assert [violation.name for violation in result.violations] == [f"{cheap}[*]"]
        assert repairs_of(result) == pytest.approx({H: 1, Q: 0.1})


def with_deadline():
    """Time runs from 0 to 1 and is stretched by the deadline. Reaching x = 8 takes 4."""
    m = timed(1)
    m.deadline = pyo.Param(initialize=3, mutable=True)
    m.u = pyo.Var(m.t, bounds=(-2, 2))
    add_state(m, m.t, "v", lambda m, t: m.deadline * m.u[t], 0)
    add_state(m, m.t, "x", lambda m, t: m.deadline * m.v[t], 0)
    m.x[1].fix(8)
    m.v[1].fix(0)
    return collocate(m, 10)


def start_by_equation():
    m = models.draining()
    m.M[0].unfix()
    m.start = pyo.Constraint(expr=m.M[0] == 10)
    return m


def with_feed():
    m = timed(10)
    m.feed = pyo.Var(m.t)
    add_state(m, m.t, "h", lambda m, t: m.feed[t] - 0.8, 1, bounds=(None, 2))
    collocate(m, 5).feed.fix(1)
    return m


@pytest.mark.parametrize(
    ("build", "name", "repair", "amount"),
    [
        (with_deadline, "deadline", ("deadline", "upper"), 1),
        (by_parameter, "rim", ("rim", "upper"), 1),
        (models.tank, "h[0]", ("h[0]", "lower"), 1),
        (start_by_equation, "M[0]", ("start", "upper"), 5),
        (with_feed, "feed", ("feed[*]", "lower"), 0.1),
    ],
)
def test_adjustable_data_are_repairs(build, name, repair, amount):
    result = diagnose(build(), adjustable=name)
    (found,) = [each for each in result.repairs if each.changes[0].source == "data"]
    assert repairs_of(result)[repair] == pytest.approx(amount, rel=1e-4)
    assert repair not in conflicts_of(result)[0]
    assert found.verified
    assert solves(found, build())


def test_the_trade_off_of_a_linear_model_is_a_line():
    (frontier,) = diagnose(models.tank(), trade_off=("q:upper", "h")).frontiers
    assert (frontier.first_amounts[0], frontier.first_amounts[-1]) == pytest.approx(
        (0, 0.1), abs=1e-5
    )
    assert frontier.second_amounts == pytest.approx(
        [1 - 10 * each for each in frontier.first_amounts], abs=1e-4
    )
    assert frontier.to_frame().shape == (11, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hard": ["hh"]}, r"Unknown limit 'hh'. Did you mean 'h\[\*\]'"),
        ({"hard": ["h:lower"]}, "has no lower limit"),
        ({"hard": [3]}, "Expected a model component"),
        ({"sigma": {"h": 0}}, "sigma of h.* must be a positive number"),
        ({"sigma": {"h": float("nan")}}, "positive number"),
        ({"sigma": 2.0}, "must map limits to numbers"),
        ({"adjustable": "q"}, "is free"),
        ({"adjustable": "t"}, "stretch"),
        ({"trade_off": "h"}, "between two limits"),
        ({"time_limit": -1}, "positive number of seconds"),
        ({"solver": "ipopt_embeded"}, "Did you mean 'ipopt_embedded'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ModelError, match=message):
        diagnose(models.tank(), **options)


def test_a_limit_is_quoted_as_written_although_its_row_holds_data():
    m = pyo.ConcreteModel()
    m.inlet = pyo.Param(initialize=1160, mutable=True)
    m.gas = pyo.Var(bounds=(0, 6))
    m.hot = pyo.Constraint(expr=m.inlet + 2 * m.gas >= 1175)
    changes = {each.changes[0].name: each.changes[0] for each in diagnose(m).repairs}
    assert (changes["hot"].value, changes["hot"].amount) == pytest.approx((1175, 3))
