"""The simulator and the continuation against closed forms and SciPy."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo import dae
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from pyomo_models import ModelError, discretize, simulate, steady_states
from tests.models import add_state, cart, collocate, decay, snapshot, timed


@pytest.mark.parametrize("scheme", [None, "radau", "legendre", "backward", "forward"])
def test_accuracy_does_not_depend_on_the_mesh(scheme):
    m = decay(nfe=0)
    if scheme:
        discretize(m, 5, scheme=scheme)
    before = snapshot(m)
    table = simulate(m).loc[[0, 0.2, 0.4, 1]]
    assert list(table["c[*]"]) == pytest.approx(np.exp(-50 * table.index), abs=1e-7)
    assert snapshot(m) == before


@settings(max_examples=15)
@given(st.lists(st.integers(-20, 20), min_size=9, max_size=9), st.integers(-9, 9))
def test_linear_systems_follow_the_matrix_exponential(entries, power):
    matrix, unit = np.reshape(entries, (3, 3)) / 10, 10.0**power
    m = timed(1)
    m.x = pyo.Var(m.t, range(3))
    m.dx = dae.DerivativeVar(m.x, wrt=m.t)
    m.flow = pyo.Constraint(
        m.t,
        range(3),
        rule=lambda m, t, row: m.dx[t, row] == sum(matrix[row, k] * m.x[t, k] for k in range(3)),
    )
    m.x[0, :].fix(unit)
    final = simulate(m, nfe=3).iloc[-1][["x[*,0]", "x[*,1]", "x[*,2]"]]
    assert list(final / unit) == pytest.approx(expm(matrix).sum(axis=1), rel=1e-6, abs=1e-6)


def test_a_stiff_system_with_an_algebraic_variable():
    """Robertson's kinetics."""
    m = timed(40)
    m.c = pyo.Var(m.t)
    m.b = pyo.Var(m.t, initialize=1e-5)
    add_state(m, m.t, "a", lambda m, t: -0.04 * m.a[t] + 1e4 * m.b[t] * m.c[t], 1)
    m.db = dae.DerivativeVar(m.b)
    m.second = pyo.Constraint(
        m.t, rule=lambda m, t: m.db[t] == 0.04 * m.a[t] - 1e4 * m.b[t] * m.c[t] - 3e7 * m.b[t] ** 2
    )
    m.total = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] + m.b[t] + m.c[t] == 1)
    m.empty = pyo.Constraint(expr=m.b[0] == 0)
    final = simulate(m, nfe=4).iloc[-1]
    assert list(final[["a[*]", "b[*]", "c[*]"]]) == pytest.approx(
        [0.7158271, 9.185535e-6, 0.2841637], rel=1e-5
    )


def test_blocks_expressions_and_an_implicit_equation():
    m = timed(2)
    m.unit = pyo.Block()
    m.gain = pyo.Param(initialize=2.0, mutable=True)
    m.unit.valve = pyo.Block(m.t, rule=lambda b: b.add_component("flow", pyo.Var(initialize=1)))
    add_state(m.unit, m.t, "h", lambda b, t: 1 + math.sin(t) - b.valve[t].flow, 3)
    m.head = pyo.Expression(m.t, rule=lambda m, t: m.gain * m.unit.h[t])
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.unit.valve[t].flow ** 3 + m.unit.valve[t].flow == m.head[t]
    )

    def flow(level):
        return max(root.real for root in np.roots([1, 0, 1, -2 * level]) if abs(root.imag) < 1e-9)

    exact = solve_ivp(
        lambda t, h: [1 + math.sin(t) - flow(h[0])], (0, 2), [3], rtol=1e-10, atol=1e-12
    ).y[0, -1]
    table = simulate(m, nfe=20)
    assert table["unit.h[*]"].iloc[-1] == pytest.approx(exact, abs=1e-6)
    assert list(table["unit.valve[*].flow"].iloc[[0, -1]]) == pytest.approx(
        [flow(3), flow(exact)], abs=1e-6
    )


@pytest.mark.parametrize("nfe", [0, 4])
def test_an_input_that_jumps_is_followed_exactly(nfe):
    m = cart(2, 1, nfe)
    final = simulate(m, {m.u: lambda t: 3 if t < 1 else -3}).iloc[-1]
    assert (final["x[*]"], final["v[*]"]) == pytest.approx((3, 0), abs=1e-6)


def test_equations_that_change_part_way():
    m = timed(2)
    add_state(m, m.t, "x", lambda m, t: -m.x[t] if t <= 1 else -(m.x[t] ** 2), 1)
    assert simulate(m)["x[*]"].iloc[-1] == pytest.approx(1 / (math.e + 1), abs=1e-7)


def high_index():
    m = cart(1, 10, nfe=0)
    m.path = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == t**2)
    return m


def blow_up():
    m = timed(2)
    add_state(m, m.t, "x", lambda m, t: m.x[t] ** 2, 1)
    return m


def no_start():
    m = timed(1)
    add_state(m, m.t, "x", lambda m, t: 1)
    return m


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (high_index, r"path\[\*\].*index above one"),
        (blow_up, r"stopped after t = (0\.9|1 )"),
        (no_start, r"x\[\*\] has no initial value"),
        (lambda: cart(1, 1), r"No equation gives u\[\*\]"),
        (pyo.ConcreteModel, "no ContinuousSet"),
    ],
)
def test_what_cannot_be_simulated_is_explained(build, message, capfd):
    with pytest.raises(ModelError, match=message):
        simulate(build())
    assert capfd.readouterr() == ("", "")


def test_the_folds_of_a_cubic():
    m = timed(1)
    m.p = pyo.Param(initialize=0, mutable=True)
    add_state(m, m.t, "x", lambda m, t: m.p + m.x[t] - m.x[t] ** 3, -1)
    found = steady_states(m, m.p, -1, 1)
    assert list(found.bifurcations["kind"]) == ["fold", "fold"]
    assert list(found.bifurcations["p"]) == pytest.approx([2 / 27**0.5, -2 / 27**0.5], abs=1e-8)
    assert list(found.at(0)["x[*]"]) == pytest.approx([-1, 0, 1], abs=1e-8)
    assert list(found.at(0)["stable"]) == [True, False, True]
    assert found.at(5).empty


def test_the_brusselators_hopf_point():
    """It lies at b = 1 + a**2."""
    m = timed(1)
    m.b, m.r = pyo.Var(m.t), pyo.Var(m.t, initialize=1)
    m.y = pyo.Var(m.t, initialize=1)
    add_state(m, m.t, "x", lambda m, t: 2 + m.r[t] - (m.b[t] + 1) * m.x[t], 1)
    m.dy = dae.DerivativeVar(m.y)
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.b[t] * m.x[t] - m.r[t])
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.r[t] ** 3 == (m.x[t] ** 2 * m.y[t]) ** 3)
    found = steady_states(collocate(m, 2), "b", 1, 8)
    assert list(found.bifurcations["kind"]) == ["hopf"]
    assert found.bifurcations["b[*]"][0] == pytest.approx(5, abs=1e-6)
    assert list(found.curve["stable"]) == list(found.curve["b[*]"] < 5)


def test_a_state_that_never_settles_is_explained():
    m = cart(1, 1, nfe=0)
    with pytest.raises(ModelError, match="No isolated steady state"):
        steady_states(m, m.u, 1, 2)
