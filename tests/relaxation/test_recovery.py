import pyomo.environ as pyo
import pytest

from pyomo_models import ModelError
from pyomo_models.control import RecedingHorizon, SimulatedPlant, closed_loop
from relaxation import LeastRelaxation, plot_loops, report_loops
from tests.models import add_state, tank, timed
from tests.soak import soak


def controller(model, recovery=None, **options):
    return RecedingHorizon(model, "q", 1.0, setpoints={"h": 1.5}, recovery=recovery, **options)


def given_way(step):
    return {(each.name, each.side): each.peak for each in step.violations}


def test_feasible_cycles_give_the_same_moves_as_without_recovery():
    runs = [
        closed_loop(
            SimulatedPlant(tank(0), {"q": 1}), controller(tank(0, q_max=2), each), 5, {"h": 0.1}
        )
        for each in (None, LeastRelaxation())
    ]
    assert runs[0].table.equals(runs[1].table)


@pytest.mark.parametrize("unit", [1.0, 1e6, 1e-5])
def test_a_tendency_gives_way_by_what_it_must_and_the_actuator_does_not(unit):
    model = tank(0, h_unit=unit)
    step = RecedingHorizon(model, "q", 1, setpoints={"h": unit}, recovery=LeastRelaxation()).step(
        {"h": unit}
    )
    assert (step.status, step.move) == ("recovered", pytest.approx({"q[*]": 0.8}))
    assert given_way(step) == pytest.approx({("h[*]", "upper"): unit}, rel=1e-3)
    assert (step.violations[0].start, step.violations[0].end) == pytest.approx((5.1, 10), abs=0.1)


def test_without_recovery_that_cycle_fails_and_says_so():
    step = controller(tank(0)).step({"h": 1, "q": 0.5})
    assert (step.status, step.move) == ("failed", {"q[*]": 0.5})


def test_a_start_outside_a_limit_is_left_as_fast_as_possible():
    own = controller(tank(0, q_max=1.5), LeastRelaxation())
    run = closed_loop(SimulatedPlant(tank(0, h0=3), {"q": 1}), own, 4)
    assert list(run.cycles["status"]) == ["recovered", "recovered", "ok", "ok"]
    assert list(run.table["h[*]"].iloc[:3]) == pytest.approx([3, 2.5, 2], abs=1e-3)
    assert list(run.violations["name"]) == ["h[*]", "h[*]"]


def two_levels():
    """What the pump takes from one tank goes into the other, and only 0.5 of 4 has no room."""
    m = timed(4)
    m.q = pyo.Var(m.t, bounds=(0, 1))
    add_state(m, m.t, "h", lambda m, t: 1 - m.q[t], 0, bounds=(None, 2))
    add_state(m, m.t, "g", lambda m, t: m.q[t], 0, bounds=(None, 1.5))
    return m


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"priority": {"h": 1}}, {"g[*]": 0.5}),
        ({"priority": {"g": 1}}, {"h[*]": 0.5}),
        ({"hard": ["h"], "priority": {"g": 1}}, {"g[*]": 0.5}),
        ({"priority": {"h": 1}, "max_slack": {"g": 0.2}}, {"g[*]": 0.2, "h[*]": 0.3}),
    ],
)
def test_priorities_decide_between_conflicting_limits(options, expected):
    step = controller(two_levels(), LeastRelaxation(**options)).step({"h": 0, "g": 0})
    assert {each.name: each.peak for each in step.violations} == pytest.approx(expected, abs=1e-3)


def test_hard_limits_are_never_given_up():
    step = controller(two_levels(), LeastRelaxation(hard=["h", "g"])).step({"h": 0, "g": 0})
    assert (step.status, step.violations) == ("failed", ())
    step = controller(tank(0), LeastRelaxation(hard=["h"], soft=["q:upper"])).step({"h": 1})
    assert list(given_way(step)) == [("q[*]", "upper")]
    with pytest.raises(ModelError, match="Unknown limit"):
        controller(tank(0), LeastRelaxation(hard=["level"]))


def test_a_recipe_change_and_an_unreachable_target():
    model = tank(0, q_max=1.1)
    model.h[10].fix(0.5)
    own = controller(model, LeastRelaxation(), shrinking=True)
    assert own.step({"h": 1}).status == "ok"
    step = own.step({"h": 1}, limits={"h": -0.5})
    assert given_way(step) == pytest.approx({("h[10]", "upper"): 0.6}, abs=1e-3)


def test_the_report_marks_recovered_cycles_and_keeps_names_as_text(tmp_path):
    own = controller(tank(0, q_max=1.5), LeastRelaxation())
    run = closed_loop(SimulatedPlant(tank(0, h0=3), {"q": 1}), own, 4)
    page = report_loops({"<b>$x_^$</b>": run}, tmp_path / "loop.html")
    assert "<b>$x" not in page
    assert "2 recovered" in page
    assert "h[*] upper gives by up to 0.92" in page
    assert [len(axes.patches) for axes in plot_loops(run).axes] == [1, 1]


def test_the_report_has_the_models_units():
    model = tank(0, h0=3)
    model.h.doc, model.q.doc, model.t.doc = "level [m]", "outflow [m3/min]", "time [min]"
    own = controller(tank(0, q_max=1.5), LeastRelaxation())
    run = closed_loop(SimulatedPlant(model, {"q": 1}), own, 4)
    level, flow = plot_loops(run).axes
    assert (level.get_ylabel(), flow.get_xlabel()) == ("h[*] [m]", "time [min]")
    assert plot_loops(run, time_unit="h").axes[-1].get_xlabel() == "time [h]"
    page = report_loops(run)
    assert "Time [min]" in page
    assert "h[*] upper by 0.5 m" in page.replace("\xa0", " ")


def test_a_short_soak():
    counts = soak(48, every=6)
    assert counts["ok"] + counts["recovered"] == 48
    assert min(counts.values()) > 5
