import pyomo.environ as pyo
import pytest
from pyomo import dae

import pyomo_models
from pyomo_models import ModelError
from pyomo_models.hybrid import mark_clock
from relaxation import Diagnosis, diagnose


def trip(deadline=2.0):
    """250 km at up to 100 km/h, on a time set from 0 to 1."""
    m = pyo.ConcreteModel()
    m.s = dae.ContinuousSet(bounds=(0, 1))
    m.deadline = pyo.Param(initialize=deadline, mutable=True)
    m.departure = pyo.Param(initialize=8, mutable=True)
    m.speed = pyo.Var(m.s, bounds=(0, 100), initialize=50)
    m.x = pyo.Var(m.s)
    m.dx = dae.DerivativeVar(m.x)
    m.drive = pyo.Constraint(m.s, rule=lambda m, s: m.dx[s] == m.deadline * m.speed[s])
    m.x[0].fix(0)
    m.x[1].fix(250)
    m.hour = pyo.Expression(m.s, rule=lambda m, s: m.departure + s * m.deadline, doc="time [h]")
    mark_clock(m.hour)
    return m


@pytest.fixture(scope="module")
def late():
    return diagnose(trip(), adjustable="deadline", nfe=4)


def test_each_repair_has_its_own_clock(late):
    ends = {"deadline": 10.5, "speed[*]": 10, "x[1]": 10}
    assert {repair.changes[0].name for repair in late.repairs} == ends.keys()
    for repair in late.repairs:
        (change,) = repair.changes
        last = [repair.plan.index[-1], *(each.times[-1] for each in repair.traces)]
        last += [] if change.name == "deadline" else [change.end]  # a scalar has no window
        assert last == pytest.approx([ends[change.name]] * len(last), abs=1e-3)
        assert repair.plan.index[0] == 8


def test_the_whole_report_is_in_real_time(late):
    windows = [*late.violations, *late.limits, *late.conflicts[0].limits]
    assert all(8 <= each.start <= each.end <= 10.001 for each in windows if each.start is not None)
    assert "8 to 10 h" in str(late)
    assert late.plot_timeline().axes[0].get_xlim() == pytest.approx((8, 10))


def test_a_saved_repair_starts_the_model_at_its_plan(late, tmp_path):
    late.save(tmp_path / "late.json")
    loaded = Diagnosis.load(tmp_path / "late.json")
    model = trip()
    pyomo_models.discretize(model, 2)
    next(each for each in loaded.repairs if each.changes[0].name == "deadline").apply(model)
    assert (model.deadline.value, model.x[0.5].value) == pytest.approx((2.5, 125), rel=1e-3)


def test_a_conflict_without_a_plan_is_in_real_time_too():
    result = diagnose(trip(), hard=["speed", "x"], nfe=4)
    assert result.plan.empty
    assert [each.end for each in result.conflicts[0].limits] == pytest.approx([10, 10])
    assert [each.times[-1] for each in result.traces] == pytest.approx([10, 10])


def test_a_finding_without_any_clock_says_that_its_time_is_scaled():
    model = trip()
    model.twice = pyo.Constraint(model.s, rule=lambda m, s: m.dx[s] == m.deadline * m.speed[s] + 1)
    (finding,) = diagnose(model, nfe=2).findings
    assert "the scaled time s = " in finding.message
    assert finding.start is None


def test_a_refined_mesh_and_a_clock_that_is_a_state():
    m = pyo.ConcreteModel()
    m.s = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.t = pyo.Var(m.s, bounds=(None, 0.9)), pyo.Var(m.s, units=pyo.units.minute)
    m.dx, m.dt = dae.DerivativeVar(m.x), dae.DerivativeVar(m.t)
    m.heat = pyo.Constraint(m.s, rule=lambda m, s: m.dx[s] == 600 * (1 - m.x[s]))
    m.ticks = pyo.Constraint(m.s, rule=lambda m, s: m.dt[s] == 600)
    m.x[0].fix(0)
    m.t[0].fix(0)
    mark_clock(m.t)
    result = diagnose(m.clone())
    assert len(result.trajectories.times) > 151
    assert (result.time_unit, result.violations[0].end) == ("min", pytest.approx(600))
    assert result.violations[0].start == pytest.approx(2.3026, abs=0.1)


def test_a_simulation_is_indexed_by_the_clock():
    model = trip()
    model.x[1].unfix()
    table = pyomo_models.simulate(model, nfe=2)
    assert table["x[*]"].tolist() == pytest.approx(50 * (table.index.to_numpy() - 8), abs=1e-3)


def test_what_cannot_be_a_clock_is_refused():
    model = trip(3.0)
    with pytest.raises(ModelError, match="'deadline' is not"):
        mark_clock(model.deadline)
    model.loose = pyo.Var(model.s)
    mark_clock(model.loose)
    with pytest.raises(ModelError, match="Mark only one"):
        diagnose(model, nfe=2)
    model.del_component(model.hour)
    with pytest.raises(ModelError, match="'loose' has no value"):
        diagnose(model, nfe=2)
