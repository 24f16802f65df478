import numpy as np
import pytest

from case_studies.registry import find_scenario, load_case
from case_studies.settings import changed
from tests.models import codes_of, conflicts_of, repairs_of

X2, QC = ("reactor.x2[*]", "upper"), ("reactor.qc[*]", "upper")
POINTS = {
    "A": [0.00161, 0.13870, 8.51876, 2.17292],
    "B": [0.57195, 0.42487, 1.73059, 0.01133],
    "C": [0.84947, 0.15027, 0.28707, -0.63227],
}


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


@pytest.mark.parametrize("name", ["original", "relaxed"])
def test_the_best_transition(name):
    outcome = run(name)
    assert outcome.metrics["cost"] == pytest.approx(65.404, abs=1e-3)
    assert (outcome.metrics["max_x2"], outcome.metrics["max_qc"]) == pytest.approx(
        (0.5806, 7), abs=1e-4
    )
    assert outcome.tables["trajectories"]["x2"].idxmax() == pytest.approx(1.86, abs=0.05)
    assert "bifurcation_diagram" in outcome.figures


def test_as_published_is_feasible_whatever_ipopt_says():
    diagnosis = run("as_published").diagnosis
    assert (diagnosis.verdict, diagnosis.verification.verified) == ("feasible", True)
    assert "false_infeasibility" in codes_of(diagnosis)


def test_infeasible():
    diagnosis = run("infeasible").diagnosis
    repairs = repairs_of(diagnosis)
    # Staying hot keeps both other limits, so the target must be part of every conflict.
    assert all({X2, QC, ("arrive", "upper")} <= conflict for conflict in conflicts_of(diagnosis))
    assert 0.026 <= repairs[X2] <= 0.031
    assert repairs[QC] <= 4.4
    assert all(
        repair.verified for repair in diagnosis.repairs if repair.changes[0].name != "arrive"
    )


@pytest.mark.parametrize(("start", "target"), [("A", "B"), ("B", "C")])
def test_the_other_transitions(start, target):
    plan = run("original", start=start, target=target).tables["trajectories"]
    assert list(plan["x3"].iloc[[0, -1]]) == pytest.approx(
        [POINTS[start][2], POINTS[target][2]], abs=0.01
    )
