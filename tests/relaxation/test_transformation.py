import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest

from pyomo_models import discretize
from relaxation import ModelError
from tests import models
from tests.models import add_state, collocate, snapshot, timed

H, Q = ("h[*]", "upper"), ("q[*]", "upper")
PAPER = {
    "hard": ["ramp", "CA", "CB", "CC:lower"],
    "sigma": {"CC": 0.01, "T": 1},
    "max_slack": {"CC": 0.1, "T": 10},
}


@pytest.fixture
def relax():
    return pyo.TransformationFactory("relaxation.goal_programming")


def solve(model, solver="ipopt_embedded"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return model


def peak(variable):
    return max(member.value for member in variable.values())


@pytest.mark.parametrize("measure", ["sum", "squares", "worst_square"])
def test_the_default_method_leaves_a_feasible_problem_alone(relax, measure):
    plain, relaxed = solve(models.reactor(50, 0.15)), models.reactor(50, 0.15)
    relax.apply_to(relaxed, measure=measure)
    solve(relaxed)
    assert pyo.value(relaxed.product) == pytest.approx(0.53812, abs=1e-5)
    assert pyo.value(relaxed.product) == pytest.approx(pyo.value(plain.product), abs=1e-6)
    assert not relax.violations(relaxed)


@pytest.mark.parametrize(("w0", "reached"), [(1, 0.1596), (0.1, 0.1705)])
def test_goal_programming_relaxes_even_a_feasible_problem(relax, w0, reached):
    m = models.reactor(50, 0.15)
    relax.apply_to(m, method="goal_programming", utopia=1, w0=w0, **PAPER)
    assert peak(solve(m).reactor.CC) == pytest.approx(reached, abs=2e-4)


@pytest.mark.parametrize("solver", ["ipopt_embedded", "pounce"])
@pytest.mark.parametrize("slacks", ["point", "element", "constant"])
def test_any_solver_takes_the_result(relax, solver, slacks):
    m = models.tank(nfe=0)
    discretize(m, 10, inputs=[m.q])
    relax.apply_to(m, slacks=slacks, hard=[m.q], solver=solver)
    assert relax.violations(solve(m, solver)) == pytest.approx({H: 1}, rel=1e-4)
    assert len(m.goal_programming.slack) == {"point": 30, "element": 10, "constant": 1}[slacks]


@pytest.mark.parametrize(
    ("measure", "h", "q"),
    [("squares", 0.2, 0.08), ("worst_square", 1 / 3, 1 / 15), ("sum", 0, 0.1)],
)
def test_each_measure_shares_a_constant_shift_as_it_should(relax, measure, h, q):
    """The shifts must satisfy h + 10 q = 1, and their sigmas are 1 and 0.2."""
    m = models.tank()
    relax.apply_to(m, slacks="constant", measure=measure, sigma={"h": 1, "q": 0.2})
    found = relax.violations(solve(m))
    assert (found.get(H, 0), found[Q]) == pytest.approx((h, q), abs=1e-3)


def test_priorities_and_largest_slacks(relax):
    m = models.tank()
    relax.apply_to(m, priority={"h": 1}, max_slack={"q": 0.06}, slacks="constant")
    assert relax.violations(solve(m)) == pytest.approx({H: 0.4, Q: 0.06}, rel=1e-4)


def test_the_default_sigma_follows_the_units(relax):
    plain, scaled = models.tank(), models.tank(h_unit=1e3, q_unit=1e-2)
    for m in (plain, scaled):
        relax.apply_to(m, measure="squares")
    one, other = (relax.violations(solve(m)) for m in (plain, scaled))
    assert (other[H] / 1e3, other[Q] / 1e-2) == pytest.approx((one[H], one[Q]), rel=1e-3)


def with_everything():
    m = models.two_tanks(4)
    m.tank[0].h[10].fix(1.5)
    m.band = pyo.Constraint(m.t, rule=lambda m, t: (0.1, m.tank[1].q[t], 0.5))
    m.arrive = pyo.Constraint(expr=m.tank[1].h[10] == 1)
    m.tank[1].q.domain = pyo.NonNegativeReals
    m.cost = pyo.Objective(expr=m.tank[1].h[5])
    return m


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "goal_programming", "utopia": 0},
        {"hard": ["band:upper"], "soft": ["tank[1].q"]},
    ],
)
def test_it_can_be_undone(relax, options):
    m = with_everything()
    before = snapshot(m)
    relax.apply_to(m, **options)
    assert relax.violations(solve(m))
    assert "band:upper" not in options.get("hard", ()) or peak(m.tank[1].q) < 0.5 + 1e-6
    relax.revert(m)
    for variable in m.component_data_objects(pyo.Var):
        if not variable.fixed:
            variable.value = None
    assert snapshot(m) == before


def test_create_using_leaves_the_original(relax):
    m = with_everything()
    before = snapshot(m)
    relaxed = relax.create_using(m, hard=[m.band], sigma={m.tank[0].h: 0.5})
    assert ("arrive", "upper") in relax.violations(solve(relaxed))
    assert snapshot(m) == before


def test_a_model_without_time_and_a_start_outside_its_bounds(relax):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(3, 2))
    relax.apply_to(m, method="goal_programming", sigma={"x": 1})
    assert solve(m).x.value == pytest.approx(2.5)
    m = models.tank(q_max=1.5, h0=2.3)
    relax.apply_to(m, hard="q")
    assert relax.violations(solve(m)) == pytest.approx({H: 0.3})


def test_a_slack_stays_inside_the_domain_of_a_logarithm(relax):
    m = timed(1)
    m.u = pyo.Var(m.t, bounds=(1, 2), initialize=1)
    add_state(m, m.t, "x", lambda m, t: pyo.log(m.u[t]), 0)
    m.arrive = pyo.Constraint(expr=m.x[1] <= -3)
    relax.apply_to(collocate(m, 3), hard="arrive", slacks="constant")
    assert {member.lb for member in m.u.values()} == {0}
    assert relax.violations(solve(m))["u[*]", "lower"] == pytest.approx(1 - pyo.exp(-3), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": {"T": -1}}, "must be a positive number"),
        ({"hard": ["Temp"]}, "Unknown limit 'Temp'"),
        ({"slack": "point"}, "Did you mean 'slacks'"),
        ({"measure": "square"}, "Did you mean 'squares'"),
        ({"method": "goal_programming"}, "needs utopia"),
        ({"method": "goal_programming", "utopia": 1, "w0": 0}, "w0 must be above 0"),
        ({"hard": ["CC", "T", "ramp"]}, "least violation could not be found"),
    ],
)
def test_a_refusal_leaves_the_model_as_it_was(relax, options, message):
    m = models.reactor(4, 0.1)
    before = snapshot(m)
    with pytest.raises(ModelError, match=message):
        relax.apply_to(m, **options)
    assert snapshot(m) == before


def test_it_applies_once_and_to_a_discretised_model(relax):
    m = models.tank()
    with pytest.raises(ModelError, match="not relaxed"):
        relax.revert(m)
    relax.apply_to(m)
    with pytest.raises(ModelError, match="Revert it first"):
        relax.apply_to(m)
    with pytest.raises(ModelError, match="not discretised"):
        relax.apply_to(models.tank(nfe=0))
