"""Models with time and one or two space sets."""

import math

import pyomo.environ as pyo
import pytest
from pyomo import dae

import pyomo_models
from pyomo_models import ModelError
from relaxation import diagnose
from tests.models import codes_of, conflicts_of, repairs_of, snapshot


def pipe(names=("t", "x"), time_first=True, inlet=0):
    """Plug flow, heated by at least 1 per unit length. The outlet settles 1 above the inlet."""
    m = pyo.ConcreteModel()
    t, x = dae.ContinuousSet(bounds=(0, 4)), dae.ContinuousSet(bounds=(0, 1))
    for name, axis in list(zip(names, (t, x), strict=True))[:: 1 if time_first else -1]:
        m.add_component(name, axis)
    order = (lambda *index: index) if time_first else (lambda *index: index[::-1])
    m.T = pyo.Var(*order(t, x), bounds=(None, 0.8))
    m.dt, m.dx = dae.DerivativeVar(m.T, wrt=t), dae.DerivativeVar(m.T, wrt=x)
    m.heat = pyo.Var(t, bounds=(1, 2))

    def balance(m, now, at):
        here = order(now, at)
        flow = (1 - 2 * inlet) * m.dx[here]
        return pyo.Constraint.Skip if at == inlet else m.dt[here] + flow == m.heat[now]

    m.balance = pyo.Constraint(t, x, rule=balance)
    m.inlet = pyo.Constraint(t, rule=lambda m, now: m.T[order(now, inlet)] == 0)
    m.start = pyo.Constraint(
        x, rule=lambda m, at: pyo.Constraint.Skip if at == inlet else m.T[order(0, at)] == 0
    )
    return m


@pytest.mark.parametrize(("time_first", "inlet"), [(True, 0), (False, 0), (False, 1)])
def test_a_limit_on_a_field_is_one_limit_with_a_place(time_first, inlet):
    model = pipe(time_first=time_first, inlet=inlet)
    before = snapshot(model)
    result = diagnose(model, nfe=10)
    assert snapshot(model) == before
    assert conflicts_of(result) == [{("T[*,*]", "upper"), ("heat[*]", "lower")}]
    expected = {("T[*,*]", "upper"): 0.2, ("heat[*]", "lower"): 0.2}
    assert repairs_of(result) == pytest.approx(expected, abs=2e-3)
    (where,) = next(each for each in result.repairs if each.changes[0].where).changes[0].where
    assert where.axis == "x"
    assert (where.start, where.end) == pytest.approx((0, 0.2) if inlet else (0.8, 1), abs=0.051)
    assert ("forward" if inlet else "backward") in result.assumptions[0]
    assert "the excess by place and time" in result.to_html()


def test_time_must_be_named_where_it_is_ambiguous(dynrelax, tmp_path):
    with pytest.raises(ModelError, match="--time"):
        diagnose(pipe(("a", "b")))
    model = pipe(("a", "b"))
    pyo.TransformationFactory("dae.finite_difference").apply_to(model, nfe=10, wrt=model.b)
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=5, wrt=model.a)
    result = diagnose(model, time="a")
    assert result.verdict == "infeasible"
    result.repairs[0].apply(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_embedded").solve(model))


def test_diffusion_with_a_flux_condition_matches_its_steady_state():
    """With a source of at least 2, one cold end and one insulated, the latter settles at 1."""
    m = pyo.ConcreteModel()
    m.z, m.time = dae.ContinuousSet(bounds=(0, 1)), dae.ContinuousSet(bounds=(0, 6))
    m.u = pyo.Var(m.z, m.time, bounds=(None, 0.75))
    m.dt, m.dz = dae.DerivativeVar(m.u, wrt=m.time), dae.DerivativeVar(m.u, wrt=m.z)
    m.dzz = dae.DerivativeVar(m.u, wrt=(m.z, m.z))
    m.q = pyo.Var(m.time, bounds=(2, 3))
    skip = pyo.Constraint.Skip
    m.pde = pyo.Constraint(
        m.z, m.time, rule=lambda m, z, t: m.dt[z, t] == m.dzz[z, t] + m.q[t] if 0 < z < 1 else skip
    )
    m.cold = pyo.Constraint(m.time, rule=lambda m, t: m.u[0, t] == 0)
    m.insulated = pyo.Constraint(m.time, rule=lambda m, t: m.dz[1, t] == 0)
    m.start = pyo.Constraint(m.z, rule=lambda m, z: m.u[z, 0] == 0 if 0 < z < 1 else skip)
    result = diagnose(m, nfe=10)
    expected = {("u[*,*]", "upper"): 0.25, ("q[*]", "lower"): 0.5}
    assert repairs_of(result) == pytest.approx(expected, abs=1e-3)
    assert all(each.verified for each in result.repairs)


def test_two_space_sets():
    """A plate with cold edges and a source shaped like its slowest mode."""
    m = pyo.ConcreteModel()
    m.x, m.s, m.y = (dae.ContinuousSet(bounds=(0, 1)) for _ in range(3))
    m.u = pyo.Var(m.x, m.s, m.y, bounds=(None, 0.5))
    m.ds = dae.DerivativeVar(m.u, wrt=m.s)
    m.dxx, m.dyy = (dae.DerivativeVar(m.u, wrt=(axis, axis)) for axis in (m.x, m.y))

    def equation(m, x, s, y):
        if s == 0 or {x, y} & {0, 1}:
            return m.u[x, s, y] == 0
        source = 20 * math.sin(math.pi * x) * math.sin(math.pi * y)
        return m.ds[x, s, y] == m.dxx[x, s, y] + m.dyy[x, s, y] + source

    m.equation = pyo.Constraint(m.x, m.s, m.y, rule=equation)
    for axis in (m.x, m.y):
        pyomo_models.discretize(m, 4, scheme="central", wrt=axis)
    result = diagnose(m, nfe=8)
    eigenvalue = 2 * (8 * math.sin(math.pi / 8)) ** 2
    assert repairs_of(result) == pytest.approx({("u[*,*,*]", "upper"): 20 / eigenvalue - 0.5}, 1e-3)
    places = [(each.axis, each.start, each.end) for each in result.violations[0].where]
    assert places == [("x", 0.25, 0.75), ("y", 0.25, 0.75)]


def test_flows_in_both_directions_leave_the_scheme_to_the_user():
    m = pipe()
    m.S = pyo.Var(m.t, m.x)
    m.dS = dae.DerivativeVar(m.S, wrt=m.x)
    m.other_inlet = pyo.Constraint(m.t, rule=lambda m, t: m.S[t, 1] == 0)
    with pytest.raises(ModelError, match="Discretise it first"):
        diagnose(m)


def test_fixed_boundary_values_are_data():
    m = pyo.ConcreteModel()
    m.t, m.x = dae.ContinuousSet(bounds=(0, 3)), dae.ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.t, m.x, bounds=(None, 1.1))
    m.dt, m.dxx = dae.DerivativeVar(m.u, wrt=m.t), dae.DerivativeVar(m.u, wrt=(m.x, m.x))
    m.pde = pyo.Constraint(
        m.t,
        m.x,
        rule=lambda m, t, x: m.dt[t, x] == m.dxx[t, x] + 8 if 0 < x < 1 else pyo.Constraint.Skip,
    )
    for edge in (m.u[:, 0], m.u[:, 1], m.u[0, :]):
        edge.fix(0)
    result = diagnose(m, nfe=20)
    assert (result.verdict, result.findings) == ("feasible", ())
    assert result.plan["u[*,0.5]"].iloc[-1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("feed", "decay", "most"),
    [
        (lambda t: 1, 3, 0.055),  # truly feasible, with an outlet of exp(-3)
        (lambda t: math.exp(-25 * (t - 0.5) ** 2), 0, 0.6),  # truly not: the pulse keeps its height
    ],
)
def test_a_verdict_that_our_own_space_mesh_decides_is_withheld(feed, decay, most):
    m = pyo.ConcreteModel()
    m.t, m.x = dae.ContinuousSet(bounds=(0, 3)), dae.ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, m.x)
    m.dt, m.dx = dae.DerivativeVar(m.c, wrt=m.t), dae.DerivativeVar(m.c, wrt=m.x)

    def law(m, t, x):
        if not (t and x):
            return m.c[t, x] == (feed(t) if t else 0)
        return m.dt[t, x] + m.dx[t, x] == -decay * m.c[t, x]

    m.law = pyo.Constraint(m.t, m.x, rule=law)
    m.outlet = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 1] <= most)
    result = diagnose(m, nfe=20)
    assert (result.verdict, result.findings[0].code) == ("faulty_model", "coarse_mesh")


def slab(far_end):
    """Heated by a flux through one face. Its mean temperature is the heat supplied."""
    m = pyo.ConcreteModel()
    m.x, m.t = dae.ContinuousSet(bounds=(0, 1)), dae.ContinuousSet(bounds=(0, 2))
    m.T, m.q = pyo.Var(m.x, m.t, bounds=(None, 3)), pyo.Var(m.t, bounds=(0, 1))
    m.dt, m.dx = dae.DerivativeVar(m.T, wrt=m.t), dae.DerivativeVar(m.T, wrt=m.x)
    m.dxx = dae.DerivativeVar(m.T, wrt=(m.x, m.x))

    def law(m, x, t):
        if t == 0:
            return m.T[x, t] == 0
        if x in (0, 1):
            return m.dx[x, t] == (x - 1) * m.q[t]
        return m.dt[x, t] == m.dxx[x, t]

    m.law = pyo.Constraint(m.x, m.t, rule=law)
    m.done = pyo.Constraint(expr=m.T[1, 2] >= far_end)
    return m


@pytest.mark.parametrize("far_end", [0.5, 1.5, 1.8])
def test_a_flux_at_the_boundary_is_the_input_and_any_plan_that_fits_will_do(far_end):
    result = diagnose(slab(far_end), nfe=10)
    assert (result.verdict, result.findings) == ("feasible", ())


def test_the_far_face_of_a_slab_lags_its_mean_by_a_sixth_of_the_flux():
    repairs = repairs_of(diagnose(slab(2), nfe=40, hard="q:lower"))
    lag = 0.16569  # 1/6 in the limit; SciPy's integration of the same 20 elements gives this
    expected = {("done", "lower"): lag, ("q[*]", "upper"): 2 / (2 - lag) - 1}
    assert repairs == pytest.approx(expected, abs=2e-4)


def balanced_everywhere(inlet, scheme="BACKWARD"):
    """Plug flow whose balance is written at the inlet too, where no slope is defined."""
    m = pipe()
    m.del_component(m.balance)
    m.balance = pyo.Constraint(m.t, m.x, rule=lambda m, t, x: m.dt[t, x] + m.dx[t, x] == m.heat[t])
    m.feed = pyo.Var(m.t, bounds=(0, 1))
    m.del_component(m.inlet)
    if inlet:
        m.inlet = pyo.Constraint(m.t, rule=lambda m, t: inlet(m.T[t, 0], m.feed[t]))
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=10, wrt=m.x, scheme=scheme)
    return m


@pytest.mark.parametrize(
    "inlet", [lambda T, _: T == 0, lambda T, feed: feed == T, lambda T, feed: T - feed == 0]
)
def test_a_balance_at_the_inlet_gives_way_to_the_boundary_condition(inlet):
    result = diagnose(balanced_everywhere(inlet), nfe=20, hard="feed")
    assert repairs_of(result)["heat[*]", "lower"] == pytest.approx(0.2, abs=2e-3)
    assert None not in [each.verified for each in result.repairs]
    assert "over_specified" not in codes_of(result)


@pytest.mark.parametrize(
    ("inlet", "scheme", "slope"),
    [(None, "BACKWARD", "dx[*,0]"), (lambda T, _: T == 0, "CENTRAL", "dx[*,1]")],
)
def test_a_slope_that_the_scheme_leaves_free_is_a_fault(inlet, scheme, slope):
    model = balanced_everywhere(inlet, scheme)
    model.T.setub(5)
    result = diagnose(model, nfe=10)
    assert result.verdict == "faulty_model"
    assert f"does not define {slope}" in result.findings[0].message
