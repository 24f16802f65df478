import numpy as np
import pytest
from scipy.optimize import fsolve

from case_studies.registry import find_scenario, load_case
from case_studies.settings import changed
from case_studies.studies import cstr
from tests.models import codes_of, conflicts_of, repairs_of
from tests.reactors import cstr_rates, replay, steps

X2, QC = ("reactor.x2[*]", "upper"), ("reactor.qc[*]", "upper")
POINTS = {
    "A": [0.00161, 0.13870, 8.51876, 2.17292],
    "B": [0.57195, 0.42487, 1.73059, 0.01133],
    "C": [0.84947, 0.15027, 0.28707, -0.63227],
}
HOT = fsolve(cstr_rates, POINTS["A"], args=2, xtol=1e-12)


def run(name, **changes):
    scenario = find_scenario(load_case("cstr"), name)
    return scenario.run(changed(scenario.settings, changes))


def test_steady_states():
    tables = run("steady_states").tables
    points = tables["points"]
    assert points[["x1", "x2", "x3", "x4"]].to_numpy(float) == pytest.approx(
        np.array([*POINTS.values()]), abs=1e-5
    )
    assert list(points["stable"]) == [True, False, True]
    found = tables["bifurcations"].sort_values(["kind", "x3"])
    assert list(found["kind"]) == ["fold"] * 4 + ["hopf"] * 2
    assert list(found["qc"]) == pytest.approx(
        [1.2997, 2.8362, 1.7223, 2.3965, 2.760, 2.306], abs=0.005
    )
    assert list(found["x3"]) == pytest.approx([0.994, 3.056, 5.389, 7.525, 3.353, 7.969], abs=0.005)


def test_table_3_agrees_but_for_two_misprints():
    scenario = find_scenario(load_case("cstr"), "steady_states")
    metrics = run("steady_states").metrics
    apart = [
        name for name, level in scenario.published.items() if abs(metrics[name] - level) > 5e-5
    ]
    assert (len(scenario.published), apart) == (12, ["B_x1", "B_x4"])


@pytest.mark.parametrize(
    ("name", "changes"), [("original", {}), ("relaxed", {}), ("relaxed", {"w0": 0.1})]
)
def test_the_best_transition(name, changes, monkeypatch):
    if name == "relaxed":  # whose diagnosis is that of as_published
        monkeypatch.setattr(cstr, "diagnose", lambda _: None)
    outcome = run(name, **changes)
    assert outcome.metrics["cost"] == pytest.approx(65.404, abs=1e-3)
    assert (outcome.metrics["max_x2"], outcome.metrics["max_qc"]) == pytest.approx(
        (0.5806, 7), abs=1e-4
    )
    assert outcome.tables["trajectories"]["x2"].idxmax() == pytest.approx(1.86, abs=0.05)
    assert len(outcome.figures["bifurcation_diagram"].axes) == 4


def test_as_published_is_feasible_whatever_ipopt_says():
    diagnosis = run("as_published").diagnosis
    assert (diagnosis.verdict, diagnosis.verification.verified) == ("feasible", True)
    assert "false_infeasibility" in codes_of(diagnosis)


def test_staying_hot_meets_every_limit():
    states = replay(cstr_rates, HOT, steps((10, 2)))
    assert states[:, -1] == pytest.approx(POINTS["A"], abs=1e-5)


@pytest.mark.parametrize(
    ("moves", "peak"),
    [
        ([(10, 7)], 0.55 + 0.0306),
        ([(10, 7 + 4.34)], 0.55),
        ([(4, 1.1), (6, 7)], 0.55 + 0.0264),
        ([(4, 1.1), (6, 7 + 3.25)], 0.55),
    ],
)
def test_heating_first_needs_less_than_cooling_at_once(moves, peak):
    _, b, temperature, _ = replay(cstr_rates, HOT, steps(*moves))
    assert b.max() == pytest.approx(peak, abs=1e-4)
    assert temperature.max() <= 10
    assert temperature[-1] <= 0.3


def test_infeasible():
    diagnosis = run("infeasible").diagnosis
    repairs = repairs_of(diagnosis)
    # Staying hot keeps both other limits, so the target must be part of every conflict.
    assert all({X2, QC, ("arrive", "upper")} <= conflict for conflict in conflicts_of(diagnosis))
    assert 0.026 <= repairs[X2] <= 0.031
    assert repairs[QC] <= 4.4
    useful = [each for each in diagnosis.repairs if not each.far_fetched]
    assert len(useful) == 3
    for repair in (each for each in useful if each.changes[0].name != "arrive"):
        (change,), coolant = repair.changes, repair.plan[["reactor.qc[*]"]]
        _, b, temperature, _ = replay(cstr_rates, HOT, coolant)
        limits = {X2: 0.55, QC: 7}
        limits[change.name, change.side] += change.amount
        assert repair.verified
        assert b.max() <= limits[X2] + 2e-4
        assert coolant.max(axis=None) <= limits[QC] + 1e-4
        assert temperature[-1] <= 0.3


def test_all_three_transitions_are_drawn_on_each_states_diagram():
    outcome = run("transitions")
    costs = {"cost_A_to_B": 35.593, "cost_A_to_C": 65.404, "cost_B_to_C": 1.210}
    assert outcome.metrics == pytest.approx(costs, abs=1e-3)
    for at, axes in enumerate(outcome.figures["bifurcation_diagram"].axes):
        lines = {line.get_label(): line.get_xydata() for line in axes.lines}
        assert axes.get_title("left").startswith(f"x{at + 1}")
        assert (len(lines["fold"]), len(lines["Hopf point"])) == (4, 2)
        for start, target in ("AB", "AC", "BC"):
            ends = lines[f"{start} to {target}"][[0, -1], 1]
            assert ends == pytest.approx([POINTS[start][at], POINTS[target][at]], abs=0.01)
    assert at == 3


def test_the_settings_choose_a_transition():
    plan = run("original", start="B", target="C").tables["trajectories"]
    assert list(plan["x3"].iloc[[0, -1]]) == pytest.approx([POINTS[x][2] for x in "BC"], abs=0.01)


@pytest.mark.parametrize(
    ("scenario", "setting", "message"),
    [
        ("steady_states", "Gamma=0", "Gamma must be positive"),
        ("steady_states", "beta=0", "no steady state B"),
        ("transitions", "horizon=-1", "horizon must be positive"),
        ("original", "start=D", "choice of start"),
        ("original", "goal_programming=yes", "Set x2_max"),
    ],
)
def test_bad_settings_are_refused(dynrelax, scenario, setting, message):
    result = dynrelax("run", "cstr", "--scenario", scenario, "--set", setting)
    assert result.exit_code == 2
    assert message in " ".join(result.output.split())
