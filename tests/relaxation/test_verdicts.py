"""True infeasibility against bad starts, faulty models and solvers that merely fail."""

import math
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from pyomo import dae

from pyomo_models import ModelError, discretize
from pyomo_models.support.background import Job
from relaxation import assert_feasible, diagnose
from relaxation.oracles.engines import Engines
from relaxation.oracles.solving import Solver
from tests import models
from tests.models import add_state, codes_of, collocate, conflicts_of, repairs_of, timed


def finding_of(result, code):
    (found,) = [each for each in result.findings if each.code == code]
    return found


def test_a_bad_start_is_not_taken_for_infeasibility():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-3, 3), initialize=-1.2)
    m.reach = pyo.Constraint(expr=m.x**3 - 3 * m.x >= 5)
    assert not pyo.check_optimal_termination(pyo.SolverFactory("ipopt_embedded").solve(m.clone()))
    result = diagnose(m)
    assert (result.verdict, codes_of(result)) == ("feasible", {"false_infeasibility"})
    assert result.plan["x"][0] > 2.27


def test_a_nonlinear_verdict_says_that_it_is_local():
    result = diagnose(models.reactor(5, 0.1))
    assert result.local
    assert "not a proof" in " ".join(str(result).split())


def test_the_same_seed_gives_the_same_diagnosis():
    assert diagnose(models.reactor(4, 0.1)).to_dict() == diagnose(models.reactor(4, 0.1)).to_dict()


def test_a_surplus_equation_is_named_with_its_times():
    m = models.tank(q_max=5)
    m.pump = pyo.Constraint(m.t, rule=lambda m, t: m.q[t] == 1)
    m.night = pyo.Constraint(
        m.t, rule=lambda m, t: m.q[t] == 2 if 4 <= t <= 6 else pyo.Constraint.Skip
    )
    result = diagnose(m)
    found = finding_of(result, "over_specified")
    assert result.verdict == "faulty_model"
    assert (set(found.components), found.start, found.end) == ({"pump[*]", "night[*]"}, 4, 6)


def test_equations_that_only_repeat_each_other_do_not_hide_the_answer():
    m = models.tank()
    m.again = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.dh[t] == 2 - 2 * m.q[t])
    m.pump = pyo.Constraint(m.t, rule=lambda m, t: m.q[t] == 0.8)
    result = diagnose(m)
    assert repairs_of(result) == pytest.approx({("h[*]", "upper"): 1})
    assert "repeat each other" in finding_of(result, "over_specified").message


def test_a_contradiction_that_counting_cannot_see():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 10))
    m.one = pyo.Constraint(expr=m.x[0] + m.x[1] + m.x[2] == 1)
    m.other = pyo.Constraint(expr=2 * m.x[0] + 2 * m.x[1] + 2 * m.x[2] == 3)
    m.innocent = pyo.Constraint(expr=m.x[3] == m.x[0])
    result = diagnose(m)
    assert result.verdict == "faulty_model"
    assert set(finding_of(result, "over_specified").components) == {"one", "other"}


def test_a_missing_balance_is_named_with_its_times():
    m = models.tank()
    for t in m.t:
        if t > 4:
            m.balance_h[t].deactivate()
    result = diagnose(m)
    found = finding_of(result, "under_specified")
    assert result.verdict == "faulty_model"
    assert (found.components, found.start, found.end) == (
        ("h[*]", "dh[*]"),
        pytest.approx(4.155, abs=1e-3),
        10,
    )


def test_a_variable_that_nothing_determines():
    m = timed(10)
    m.q, m.leak = pyo.Var(m.t, bounds=(0, 0.8)), pyo.Var(m.t)
    add_state(m, m.t, "h", lambda m, t: 1 - m.q[t] - m.leak[t], 1, bounds=(0, 2))
    assert finding_of(diagnose(m), "under_specified").components == ("leak[*]",)
    assert diagnose(m, inputs=[m.q]).verdict == "faulty_model"
    assert not diagnose(m, inputs=[m.q, m.leak]).findings


def test_a_missing_initial_value():
    m = models.tank()
    m.h[0].unfix()
    assert "initial value of h[*]" in finding_of(diagnose(m), "under_specified").message


def test_a_high_index_model_is_judged_but_not_simulated():
    m = timed(1)
    m.u = pyo.Var(m.t, bounds=(None, 1.5))
    add_state(m, m.t, "x", lambda m, t: m.u[t], 0)
    m.path = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == t**2)
    result = diagnose(m)
    assert repairs_of(result) == pytest.approx({("u[*]", "upper"): 0.5}, rel=1e-3)
    assert result.repairs[0].verified is None
    assert "index above one" in result.repairs[0].reason
    assert finding_of(result, "over_specified").components == ("path[*]",)


def test_a_logarithm_outside_its_domain_at_the_starting_values():
    m = timed(1)
    m.u = pyo.Var(m.t, initialize=-1)
    add_state(m, m.t, "x", lambda m, t: pyo.log(m.u[t]), 0, bounds=(-1, 1))
    m.cost = pyo.Objective(rule=lambda m: sum((m.u[t] - 1) ** 2 for t in m.t))
    result = diagnose(m)
    found = finding_of(result, "evaluation_error")
    assert result.verdict == "feasible"
    assert "log(-1)" in found.message
    assert set(found.components) == {"balance_x[*]", "u[*]"}


def test_a_root_of_bad_data_is_a_fault():
    m = timed(1)
    add_state(m, m.t, "x", lambda m, t: pyo.sqrt(m.x[t]), -4)
    result = diagnose(m)
    assert (result.verdict, result.conflicts) == ("faulty_model", ())
    assert "sqrt(-4) is undefined (x[0] = -4)" in finding_of(result, "evaluation_error").message


@pytest.mark.parametrize("objective", [lambda m: m.h[10], lambda m: -((m.h[10] - 3) ** 2)])
def test_an_unbounded_objective(objective):
    m = models.tank()
    m.q.setub(None)
    m.cost = pyo.Objective(rule=objective)
    result = diagnose(m)
    assert (result.verdict, result.objective, result.conflicts) == ("feasible", None, ())
    assert "cost" in finding_of(result, "unbounded").components


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_data_that_are_not_finite_are_named(bad):
    m = models.tank()
    m.h[0].fix(bad, skip_validation=True)
    with pytest.raises(ModelError, match=r"'h\[0\]' has the value"):
        diagnose(m)
    m = timed(1)
    add_state(m, m.t, "x", lambda m, t: bad if t > 0.5 else 1, 0)
    with pytest.raises(ModelError, match="balance_x"):
        diagnose(m)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (pyo.ConcreteModel(), "is empty"),
        (timed(1), "is empty"),
        (pyo.AbstractModel(), "abstract"),
        ("x", "Expected a Pyomo model"),
    ],
)
def test_what_is_no_model_is_refused(model, message):
    with pytest.raises(ModelError, match=message):
        diagnose(model)


def test_a_time_limit_returns_the_best_answer_so_far(monkeypatch):
    def cut_after(solves):
        monkeypatch.setattr(Engines, "is_out_of_time", lambda engines: engines.solves >= solves)
        return diagnose(models.tank())

    results = [cut_after(solves) for solves in range(diagnose(models.tank()).solves)]
    assert all("solver_limit" in codes_of(result) and str(result) for result in results)
    assert [result.verdict for result in results[:2]] == ["undetermined"] * 2
    assert {result.verdict for result in results[2:]} == {"infeasible"}
    for result in results[2:]:
        (conflict,) = conflicts_of(result)
        assert conflict >= {("h[*]", "upper"), ("q[*]", "upper")}
        assert result.conflicts[0].minimal or "may not be minimal" in " ".join(str(result).split())
        assert len(result.repairs) == 2 or not result.all_repairs


def test_a_real_time_limit_is_obeyed():
    result = diagnose(models.tank(), time_limit=1e-9)
    assert (result.verdict, result.solves) == ("undetermined", 0)


def test_our_own_mesh_is_refined_until_the_plan_verifies():
    m = timed(20)
    add_state(m, m.t, "c", lambda m, t: -50 * m.c[t], 1, bounds=(0, None))
    assert diagnose(m, nfe=50).verdict == "faulty_model"
    result = diagnose(m)
    assert (result.verdict, result.verification.verified, result.findings) == ("feasible", True, ())
    assert 3 * 50 < len(result.plan) < 3 * 100


def test_refinement_uncovers_a_peak_that_the_mesh_hid():
    """x = exp(-200 t) - exp(-400 t) peaks at 0.25, early in the first element."""
    m = timed(10)
    add_state(m, m.t, "a", lambda m, t: -400 * m.a[t], 1)
    add_state(m, m.t, "x", lambda m, t: 200 * (m.a[t] - m.x[t]), 0, bounds=(None, 0.2))
    assert diagnose(m, nfe=50).verdict == "feasible"
    result = diagnose(m)
    assert repairs_of(result) == pytest.approx({("x[*]", "upper"): 0.05}, abs=5e-4)
    assert result.repairs[0].verified


def test_an_unstable_process_is_not_failed_for_drifting():
    m = timed(40)
    m.u = pyo.Var(m.t, bounds=(-2, 2))
    add_state(m, m.t, "x", lambda m, t: m.x[t] + m.u[t], 0.5, bounds=(-1, 1))
    m.effort = dae.Integral(m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    m.cost = pyo.Objective(expr=m.effort)
    discretize(m, 100, inputs=[m.u])
    result = diagnose(m)
    assert (result.verdict, result.verification.verified) == ("feasible", None)
    assert "unstable" in result.verification.reason


def test_a_coarse_control_grid_is_named():
    """With one move, u cannot first push and then brake."""
    m = models.cart(2, 2, nfe=0)
    m.x[2].fix(1)
    m.v[2].fix(0)
    coarse = diagnose(m, inputs=[m.u], control_intervals=1)
    assert finding_of(coarse, "coarse_control_grid").components == ("u[*]",)
    assert diagnose(m, inputs=[m.u], control_intervals=2).verdict == "feasible"


def test_assert_feasible_fails_with_the_diagnosis():
    assert assert_feasible(models.tank(q_max=1)).verdict == "feasible"
    with pytest.raises(AssertionError, match=r"h\[\*\] <= 2 and q\[\*\] <= 0.8 cannot both hold"):
        assert_feasible(models.tank())
    with pytest.raises(AssertionError, match="violated_between_points"):
        assert_feasible(collocate(models.thrown_ball(0), 1))


@pytest.mark.parametrize("wide", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("as_bound", [False, True])
def test_a_bound_that_stands_for_no_limit_does_not_loosen_the_others(wide, as_bound):
    m = timed(10)
    m.q = pyo.Var(m.t, bounds=(0, 0.8))
    add_state(m, m.t, "h", lambda m, t: 1 - m.q[t], 0, bounds=(-wide, wide))
    m.y = pyo.Var(m.t, bounds=(-wide, 1 if as_bound else wide))
    m.reads = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.h[t])
    if not as_bound:
        m.rim = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] <= 1)
    assert sorted(repairs_of(diagnose(m)).values()) == pytest.approx([0.1, 1], rel=1e-4)


@pytest.mark.parametrize(("start", "room"), [(101325, 19.95), (1e6, 15), (1e7, 15)])
def test_a_small_movement_on_a_large_offset(start, room):
    def build():
        m = timed(10)
        m.q = pyo.Var(m.t, bounds=(0, 8))
        add_state(m, m.t, "p", lambda m, t: 10 - m.q[t], start, bounds=(None, start + room))
        return collocate(m, 10)

    result = diagnose(build())
    expected = {("p[*]", "upper"): 20 - room, ("q[*]", "upper"): 2 - room / 10}
    assert repairs_of(result) == pytest.approx(expected, rel=1e-3)
    assert f"p[*] <= {start + room:.10g} " in str(result)
    for repair in result.repairs:
        m = build()
        repair.apply(m)
        assert diagnose(m).verdict == "feasible"


def test_a_limit_on_an_absolute_value():
    m = models.short_cart()
    m.u.setlb(None)
    m.u.setub(None)
    m.force = pyo.Constraint(m.t, rule=lambda m, t: abs(m.u[t]) <= 2)
    result = diagnose(m, hard=["arrive", "stop"])
    assert repairs_of(result) == pytest.approx({("force[*]", "upper"): 2 / 3}, rel=1e-3)
    result.repairs[0].apply(m)
    assert m.force[3].ub == pytest.approx(8 / 3, rel=1e-3)


def test_healthy_idioms_raise_no_alarm():
    periodic = models.tank(q_max=2)
    periodic.h[0].unfix()
    periodic.cycle = pyo.Constraint(expr=periodic.h[0] == periodic.h[10])
    assert not diagnose(periodic).findings
    fit = pyo.ConcreteModel()
    fit.t, fit.k = dae.ContinuousSet(initialize=[0, 1, 2]), pyo.Var(bounds=(0, 5))
    add_state(fit, fit.t, "c", lambda m, t: -m.k * m.c[t], 1)
    fit.misfit = pyo.Objective(expr=sum((fit.c[t] - math.exp(-t)) ** 2 for t in (0, 1, 2)))
    assert diagnose(fit).plan["k"].iloc[0] == pytest.approx(1, abs=1e-4)


def test_what_is_assumed_in_discretising_is_said():
    m = models.tank(nfe=0)
    m.q[0].fix(0)
    m.q[10].fix(0)
    assert "taken to hold throughout: the value of q[*]" in " ".join(str(diagnose(m)).split())


def test_a_second_derivative_under_collocation_is_a_fault():
    m = timed(1)
    m.x = pyo.Var(m.t)
    m.a = dae.DerivativeVar(m.x, wrt=(m.t, m.t))
    m.spring = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] == -m.x[t])
    m.x[0].fix(1)
    result = diagnose(m)
    assert result.verdict == "faulty_model"
    assert "two first-order equations" in finding_of(result, "under_specified").remedy


def test_a_derivative_declared_after_discretising_is_named():
    m = models.tank()
    m.dq = dae.DerivativeVar(m.q)
    with pytest.raises(ModelError, match="'dq' was declared after discretising"):
        diagnose(m)


def abatement():
    """x' = 1 - sqrt(u) must stay below 2. A constant u = 0.64 is cheapest, and costs 6.4."""
    m = models.timed(10)
    m.u = pyo.Var(m.t, bounds=(1e-6, None), initialize=1)
    models.add_state(m, m.t, "x", lambda m, t: 1 - pyo.sqrt(m.u[t]), 0)
    m.goal = pyo.Constraint(expr=m.x[10] <= 2)
    m.spent = dae.Integral(m.t, rule=lambda m, t: m.u[t])
    m.budget = pyo.Constraint(expr=m.spent <= 4)
    return m


def test_an_input_cannot_exploit_the_trapezoid_rule_on_our_mesh():
    result = diagnose(abatement(), nfe=10, hard="u")
    expected = {("budget", "upper"): 2.4, ("goal", "upper"): 8 - 10 * 0.4**0.5}
    assert repairs_of(result) == pytest.approx(expected, rel=1e-4)
    assert all(each.verified for each in result.repairs)


def test_on_the_users_mesh_a_plan_that_exploits_it_is_not_verified():
    result = diagnose(models.collocate(abatement(), 10), hard="u")
    assert [each.verified for each in result.repairs] == [False, False]
    assert "Accumulate the integral in a state" in result.findings[0].remedy
    assert all("accumulate the integral in a state" in each.reason for each in result.repairs)
    assert "finer" not in str(result)


def test_under_finite_differences_an_input_is_integrated_in_its_steps():
    """Moving a unit mass by 1 in unit time, from rest to rest, takes an effort of 12 at least."""
    m = models.timed(1)
    m.u = pyo.Var(m.t)
    models.add_state(m, m.t, "v", lambda m, t: m.u[t], 0)
    models.add_state(m, m.t, "x", lambda m, t: m.v[t], 0)
    m.there, m.still = pyo.Constraint(expr=m.x[1] == 1), pyo.Constraint(expr=m.v[1] == 0)
    m.effort = dae.Integral(m.t, rule=lambda m, t: m.u[t] ** 2)
    m.budget = pyo.Constraint(expr=m.effort <= 11.5)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=20)
    result = diagnose(m)
    assert (result.verdict, result.verification.verified) == ("feasible", False)


def filling(inflow, ceiling=lambda t: 2):
    m = models.timed(100)
    models.add_state(m, m.t, "h", lambda m, t: inflow(t), 0)
    m.level = pyo.Constraint(
        m.t, rule=lambda m, t: pyo.Constraint.Skip if ceiling(t) is None else m.h[t] <= ceiling(t)
    )
    return m


@pytest.mark.parametrize(
    ("model", "excess"),
    [
        (
            lambda: filling(lambda t: 20 * math.exp(-(((t - 40.8) / 0.15) ** 2))),
            3 * math.pi**0.5 - 2,
        ),
        (lambda: filling(lambda t: 10 * (40.5 < t <= 41)), 3),
        (lambda: filling(lambda t: 1.0 * (t > 96.7)), 1.3),
        (lambda: filling(lambda t: 0.1, lambda t: 1 if 40.5 < t <= 41 else None), 3.1),
    ],
)
def test_our_mesh_follows_an_event_between_its_usual_points(model, excess):
    (repair,) = diagnose(model()).repairs
    assert repair.changes[0].amount == pytest.approx(excess, rel=2e-3)
    assert repair.verified


def test_smooth_data_leave_our_mesh_as_it_is():
    result = diagnose(filling(lambda t: 0.01 * math.sin(t / 10)))
    assert result.settings["mesh"].endswith("elements: 50")


def stored(result):
    return {**result.to_dict(), "settings": None}


@pytest.mark.parametrize("most_CC", [0.1, 1.0])
def test_the_answer_is_the_same_on_one_core(monkeypatch, most_CC):
    on_all = diagnose(models.reactor(5, most_CC))
    monkeypatch.setenv("DYNRELAX_CORES", "1")
    assert stored(diagnose(models.reactor(5, most_CC))) == stored(on_all)


def test_a_late_success_of_the_users_own_solve_voids_the_search(monkeypatch):
    """Our own solves are made to see a tighter model, and the user's to end after them all."""

    def tighter(self, question, start, tactic):
        shifts = {each: -0.9 for each in self.all if each.name == "reach"}
        trial = solve(self, replace(question, shifts=shifts), start, tactic)
        asked.append(trial)
        return replace(trial, plan=replace(trial.plan, beyond=trial.plan.beyond + 1))

    asked, answers, solve = [], [], Solver.solve
    monkeypatch.setattr(Solver, "solve", tighter)
    monkeypatch.setattr(Job, "is_busy", True)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.reach = pyo.Constraint(expr=m.x**2 >= 0.64)
    m.cost = pyo.Objective(expr=m.x)
    result = diagnose(m, on_answer=answers.append)
    assert len(asked) > 2
    assert (result.verdict, result.conflicts, answers) == ("feasible", (), [])
    assert result.objective == pytest.approx(0.8)


def test_a_limit_that_bars_the_other_way_round_is_part_of_the_conflict():
    """Either side of the gap is out of range, and each side's minimum feels one bound only."""
    m = pyo.ConcreteModel()
    m.y = pyo.Var(bounds=(-1, 1), initialize=0.3)
    m.gap = pyo.Constraint(expr=m.y**2 >= 4)
    result = diagnose(m)
    assert conflicts_of(result) == [{("gap", "lower"), ("y", "lower"), ("y", "upper")}]
    assert repairs_of(result) == pytest.approx(
        {("gap", "lower"): 3, ("y", "lower"): 1, ("y", "upper"): 1}, rel=1e-4
    )
