import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo import dae

from pyomo_models import ModelError, steady_states


def system(rates, *start):
    m = pyo.ConcreteModel()
    m.t, m.p = dae.ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=0, mutable=True)
    m.x = pyo.Var(range(len(start)), m.t, initialize=lambda _, i, t: start[i])
    m.dx = dae.DerivativeVar(m.x, wrt=m.t)
    m.balance = pyo.Constraint(
        m.x.index_set(), rule=lambda m, i, t: m.dx[i, t] == rates(m.p, *m.x[:, t])[i]
    )
    m.x[:, 0].fix()
    return m


@settings(max_examples=5)
@given(st.floats(6, 20), st.floats(1, 3))
def test_the_hopf_point_of_the_lorenz_equations(sigma, beta):
    hopf = sigma * (sigma + beta + 3) / (sigma - beta - 1)
    rest = (beta * (2 * hopf - 1)) ** 0.5
    model = system(
        lambda p, x, y, z: [sigma * (y - x), x * (p - z) - y, x * y - beta * z],
        *(rest, rest, 2 * hopf),
    )
    found = steady_states(model, "p", 2 * hopf, 2)
    assert found.bifurcations[["p", "kind"]].to_numpy().tolist() == [[pytest.approx(hopf), "hopf"]]
    assert found.reached_end


def test_a_pitchfork_is_a_branch_point(caplog):
    found = steady_states(system(lambda p, x: [p * x - x**3], 0), "p", -1, 2)
    assert list(found.bifurcations["kind"]) == ["branch"]
    assert found.bifurcations["p"][0] == pytest.approx(0, abs=1e-7)
    assert not caplog.records


@pytest.mark.parametrize(
    ("rates", "farthest"),
    [
        pytest.param(lambda p, x: [p - x**2], 0, id="turns back"),
        pytest.param(lambda p, x: [1 - (p + 0.5) * x], -0.5, id="runs off"),
        pytest.param(lambda p, x: [p - pyo.sqrt(x)], 0, id="breaks off"),
    ],
)
def test_a_curve_that_ends_early_says_so(rates, farthest, caplog):
    found = steady_states(system(rates, 1), "p", 1, -1)
    assert not found.reached_end
    assert found.curve["p"].min() == pytest.approx(farthest, abs=1e-3)
    assert "and not to -1" in caplog.text


@pytest.mark.parametrize(("start", "message"), [(1, "two different ends"), ("0", "finite number")])
def test_a_bad_range_is_refused(start, message):
    with pytest.raises(ModelError, match=message):
        steady_states(system(lambda p, x: [p - x], 0), "p", start, 1)
