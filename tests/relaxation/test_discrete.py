"""Stepped time, on/off decisions, proofs and data repairs, through every way in."""

import runpy
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo import gdp

from pyomo_models import CompiledProblem, ModelError
from relaxation import Diagnosis, diagnose
from tests import models
from tests.models import conflicts_of, repairs_of, snapshot

GALLERY = Path(__file__).parents[1] / "gallery"


def build(name, **settings):
    return runpy.run_path(str(next(GALLERY.rglob(f"{name}.py"))))["build"](**settings)


@pytest.mark.parametrize(
    "name",
    [
        *("cold_store", "stepped_tank", "heat_then_hold", "waypoint_on_a_bounded_state"),
        *("boiler_turndown", "sump_pump", "two_recipes", "cyclic_store", "forgotten_pin"),
        *("mistyped_inflow", "scaled_salinity", "fixed_spec_cooler"),
    ],
)
def test_the_first_repairs_can_be_saved_and_applied(name, tmp_path):
    model = build(name)
    before = snapshot(model)
    diagnose(model, nfe=6).save(tmp_path / "d.json")
    assert snapshot(model) == before
    result = Diagnosis.load(tmp_path / "d.json")
    of_values = [
        each for each in result.data_repairs if each.changes[0].name not in result.axis.sets
    ]
    for repair in (result.repairs[0], *of_values[:1]):
        repair.apply(model := build(name))
        assert diagnose(model, nfe=6).verdict == "feasible"


def test_an_equality_that_gives_way_does_so_on_any_later_mesh():
    repairs = diagnose(build("forgotten_pin"), nfe=6).repairs
    (loosened,) = (each for each in repairs if each.changes[0].name == "same_flow[*]")
    loosened.apply(model := build("forgotten_pin"))
    assert diagnose(model, nfe=9).verdict == "feasible"


def test_timestamps_label_windows_plans_and_plots():
    result = diagnose(build("cold_store"))
    assert result.plan.index[0] == "2024-07-01 00:00"
    assert "2024-07-0" in str(result).split("Conflict")[0]
    assert result.plot_timeline().axes[0].get_xticklabels()[0].get_text().startswith("2024-07-01")
    assert result.verification.verified


def test_time_can_be_overridden_and_one_step_named():
    apart = diagnose(build("stepped_tank", h_max=2.9), time="none")
    assert ("h[20]", "upper") in repairs_of(apart)
    result = diagnose(build("stepped_tank"), hard="q[3]")
    assert repairs_of(result)["q[*]", "upper"] == pytest.approx(2 / 19)
    with pytest.raises(ModelError, match="Unknown set 'kk'"):
        diagnose(build("stepped_tank"), time="kk")


def test_units_in_a_row_are_not_time():
    m = pyo.ConcreteModel()
    m.tanks = pyo.RangeSet(6)
    m.c = pyo.Var(m.tanks, bounds=(0, 5))
    m.mixing = pyo.Constraint(m.tanks, rule=lambda m, i: m.c[i] == (m.c[i - 1] if i > 1 else 0) + 1)
    assert repairs_of(diagnose(m)) == pytest.approx({("c[6]", "upper"): 1})


@pytest.mark.parametrize(
    ("name", "solver", "expected"),
    [
        ("stepped_tank", "highs", {("h[*]", "upper"): 1}),
        ("boiler_turndown", "highs", {("turndown[*]", "lower"): 1.5}),
    ],
)
def test_the_transformation_takes_them_too(name, solver, expected):
    m, relax = build(name), pyo.TransformationFactory("relaxation.goal_programming")
    relax.apply_to(m, hard="q" if name == "stepped_tank" else "capacity")
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    assert relax.violations(m) == pytest.approx(expected, rel=1e-3)


def pump():
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(domain=pyo.NonNegativeReals, bounds=(None, 10))
    m.off, m.on = gdp.Disjunct(), gdp.Disjunct()
    m.off.still = pyo.Constraint(expr=m.flow == 0)
    m.on.turndown = pyo.Constraint(expr=m.flow >= 4)
    m.choice = gdp.Disjunction(expr=[m.off, m.on])
    m.demand = pyo.Constraint(expr=m.flow == 2.5)
    return m


def test_a_limit_inside_a_disjunct_is_relaxed_there():
    m, relax = pump(), pyo.TransformationFactory("relaxation.goal_programming")
    relax.apply_to(m, hard="flow")
    assert relax.violations(m) == pytest.approx({("on.turndown", "lower"): 1.5})
    relax.revert(m)
    assert [each.name for each in m.on.component_objects(pyo.Constraint, active=True)] == [
        "on.turndown"
    ]


def test_a_repair_may_go_far_beyond_any_big_m_from_the_bounds():
    m = pump()
    m.demand.set_value(m.flow == 5000)
    assert repairs_of(diagnose(m)) == pytest.approx({("flow", "upper"): 4990})


def test_integrality_is_named_where_it_is_part_of_the_cause():
    result = diagnose(build("sump_pump"))
    assert result.conflicts[0].integrality and "Whole numbers" in " ".join(str(result).split())
    assert all(repair.verified for repair in result.repairs)
    too_weak = build("sump_pump")
    too_weak.pump.setub(0)
    too_weak.level.setlb(None)
    assert not any(each.integrality for each in diagnose(too_weak).conflicts)


def test_a_milp_solver_of_the_users_own():
    result = diagnose(build("sump_pump"), solver="highs")
    assert repairs_of(result) == pytest.approx(repairs_of(diagnose(build("sump_pump"))))
    with pytest.raises(ModelError, match="cannot take the model's integer variables"):
        diagnose(build("sump_pump"), solver="pounce")


@pytest.mark.parametrize("representation", ["SOS2", "INC", "DCC"])
def test_a_piecewise_function_is_physics(representation):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3)), pyo.Var()
    m.curve = pyo.Piecewise(
        m.y,
        m.x,
        pw_pts=[0, 1, 2, 3],
        f_rule=[0, 4, 1, 5],
        pw_constr_type="EQ",
        pw_repn=representation,
    )
    m.near = pyo.Constraint(expr=(1.75, m.x, 2.25))
    m.high = pyo.Constraint(expr=m.y >= 3)
    expected = {("high", "lower"): 1, ("near", "upper"): 0.25, ("near", "lower"): 1.75 - 4 / 3}
    assert repairs_of(diagnose(m)) == pytest.approx(expected, rel=1e-4)


def test_logical_constraints_are_physics():
    m = pump()
    m.del_component(m.demand)
    m.must_run = pyo.LogicalConstraint(expr=m.on.indicator_var)
    m.flow.setub(3)
    before = snapshot(m)
    assert conflicts_of(diagnose(m)) == [{("flow", "upper"), ("on.turndown", "lower")}]
    assert snapshot(m) == before


def test_ipopt_still_refuses_integers_and_points_onward():
    with pytest.raises(ModelError, match=r"relaxation\.diagnose takes such a model"):
        CompiledProblem(build("sump_pump")).solve()


def test_solvers_plots_and_fits_are_not_imported_until_they_are_needed():
    heavy = {"highspy", "pyscipopt", "matplotlib", "pyomo_models.estimation"}
    code = (
        f"import sys, relaxation, case_studies.studies.cstr; assert not {heavy} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("nfe", [10, pytest.param(50, marks=pytest.mark.slow)])
def test_the_batch_reactor_is_proved_infeasible(nfe):
    result = diagnose(models.reactor(nfe, 0.1), prove=6 * nfe, hard=["T", "ramp"])
    ((change,),) = (repair.changes for repair in result.repairs)
    assert not result.local and "proves it on this mesh" in result.proof
    assert 0.9 * change.amount < change.least <= change.amount


def needle(function=pyo.exp):
    """Only a narrow dip at x = 7.3 is deep enough, and no slope leads there."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 100), initialize=50)
    m.deep = pyo.Constraint(
        expr=1 + (m.x / 100 - 0.5) ** 2 - function(-2000 * (m.x - 7.3) ** 2) <= 0.5
    )
    return m


def test_a_global_search_finds_the_plan_that_the_starts_missed():
    assert diagnose(needle()).local
    assert diagnose(needle(), prove=10).plan["x"][0] == pytest.approx(7.3, abs=0.02)


def test_what_prevents_a_proof_is_named():
    m = needle(lambda x: -(pyo.atan(x) ** 2))
    m.deep.set_value(m.deep.body - m.x / 100 + pyo.sin(m.x) ** 2 + m.x / 100 <= 0.5)
    result = diagnose(m, prove=1)
    assert not result.local or "'atan'" in result.proof


def test_an_equality_can_be_protected_or_nominated():
    assert list(repairs_of(diagnose(build("cyclic_store"), physics="cyclic", nfe=4))) == [
        ("release[*]", "upper")
    ]
    m = build("boiler_turndown")
    assert ("demand[*]", "upper") in repairs_of(diagnose(m, soft="demand"))
    with pytest.raises(ModelError, match="Unknown equality 'cycle'"):
        diagnose(build("cyclic_store"), physics="cycle")


def test_a_pipe_between_two_tanks_is_no_wish():
    m = build("forgotten_pin")
    for t in m.t:
        m.balance["west", t].set_value(m.dh["west", t] == m.q["west", t])
    m.del_component(m.balance)
    m.balance = pyo.Constraint(
        m.tanks,
        m.t,
        rule=lambda m, i, t: m.dh[i, t] == (1 - m.q[i, t] if i == "east" else m.q[i, t]),
    )
    assert not any(
        "same_flow" in name for each in conflicts_of(diagnose(m, nfe=4)) for name, _ in each
    )


def test_more_time_is_offered_only_where_no_data_need_be_invented():
    result = diagnose(build("too_little_time"), nfe=12)
    (longer,) = (each for each in result.data_repairs if each.changes[0].name == "t")
    assert "t must run to 4, not 3" in str(result)
    with pytest.raises(ModelError, match=r"Declare t with bounds=\(0, 4"):
        longer.apply(build("too_little_time"))
    m = build("too_little_time")
    m.gust = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 5 + t)
    assert "t" not in [each.changes[0].name for each in diagnose(m, nfe=12).data_repairs]


def test_the_data_lead_where_only_a_packages_range_could_move():
    text = str(diagnose(build("fixed_spec_cooler")))
    assert text.index("heat_duty[0.0]") < text.index("range of validity")


def test_a_total_over_a_list_of_steps_is_no_terminal_condition():
    m, steps = pyo.ConcreteModel(), set(range(8))
    m.level, m.pump = pyo.Var(steps, bounds=(0, 2)), pyo.Var(steps, bounds=(0, None))
    m.balance = pyo.ConstraintList()
    for k in range(8):
        m.balance.add(m.level[k] == (m.level[k - 1] if k else 0) + 1 - m.pump[k])
    m.budget = pyo.Constraint(expr=sum(m.pump.values()) <= 5)
    result = diagnose(m)
    assert repairs_of(result) == pytest.approx({("budget", "upper"): 1, ("level[*]", "upper"): 1})
    assert (result.axis.symbol, result.conflicts[0].kind) == ("step", "tendency")
