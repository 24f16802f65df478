"""The embedded solver against an independent one, and its behaviour as a Pyomo solver."""

import signal
import subprocess
import sys
import textwrap
import time

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from pyomo.opt import TerminationCondition

from pyomo_models import CompiledProblem, ModelError
from pyomo_models.solver import translate
from tests.models import cart, reactor, snapshot, tank

SUFFIXES = ("dual", "ipopt_zL_out", "ipopt_zU_out")


def solve(model, **settings):
    return pyo.SolverFactory("ipopt_embedded").solve(model, **settings)


def hock_schittkowski_71(sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.cost = pyo.Objective(
        expr=int(sense) * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]), sense=sense
    )
    m.product = pyo.Constraint(expr=pyo.prod(x.values()) >= 25)
    m.sphere = pyo.Constraint(expr=sum(each**2 for each in x.values()) == 40)
    return m


def mixed_bag():
    m = pyo.ConcreteModel()
    metre = pyo.units.m
    m.width = pyo.Var(units=metre, bounds=(0.1, None))
    m.height = pyo.Var(units=metre, bounds=(0.1, 1.2))
    m.depth = pyo.Var(units=metre)
    m.depth.fix(2)
    m.budget = pyo.Param(initialize=400, mutable=True, units=pyo.units.cm)
    m.volume = pyo.Expression(expr=m.width * m.height * m.depth)
    m.part = pyo.Block([1, 2])
    m.part[1].girth = pyo.Constraint(
        expr=(1 * metre, m.width + m.height, pyo.units.convert(m.budget, metre))
    )
    m.part[2].off = pyo.Constraint(expr=m.width <= 0.2)
    m.part[2].deactivate()
    m.gain = pyo.Objective(
        expr=pyo.log(m.volume / metre**3) + pyo.tanh(m.width / metre), sense=pyo.maximize
    )
    return m


def branching():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=3), pyo.Var(initialize=1, bounds=(None, 1.5))
    m.law = pyo.Constraint(expr=m.y == pyo.Expr_if(m.x >= 1, pyo.sqrt(m.x), m.x))
    m.cost = pyo.Objective(expr=(m.x - 4) ** 2 + abs(m.y + 3))
    return m


def least_effort():
    m = cart(3, 3.5, nfe=10)
    m.x[3].fix(6)
    m.stop = pyo.Constraint(expr=m.v[3] == 0)
    m.effort = pyo.Objective(expr=sum(u**2 for u in m.u.values()) / 30)
    return m


def square_system():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.one = pyo.Constraint(expr=pyo.exp(m.x) + m.y == 3)
    m.other = pyo.Constraint(expr=m.x - pyo.sinh(m.y) == -1)
    return m


def purity_limited_reactor():
    m = reactor(8, most_CC=0.15)
    # Bounds that the start lies on have no unique multiplier.
    m.reactor.CC[0].setlb(None)
    return m


@pytest.mark.parametrize(
    "build",
    [
        hock_schittkowski_71,
        lambda: hock_schittkowski_71(pyo.maximize),
        mixed_bag,
        branching,
        least_effort,
        square_system,
        purity_limited_reactor,
    ],
)
def test_solutions_and_duals_agree_with_pounce(build):
    def solved(solver):
        m = build()
        for name in SUFFIXES:
            m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
        pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m, options={"tol": 1e-10}))
        variables = [each for each in m.component_data_objects(pyo.Var) if not each.fixed]
        rows = list(m.component_data_objects(pyo.Constraint, active=True))
        return (
            [each.value or 0.0 for each in variables],
            [m.dual.get(each, 0.0) for each in rows],
            [
                suffix.get(each, 0.0)
                for suffix in (m.ipopt_zL_out, m.ipopt_zU_out)
                for each in variables
            ],
        )

    for ours, theirs in zip(solved("ipopt_embedded"), solved("pounce"), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_dual_is_the_objectives_rate_of_change(sense):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(bounds=(2, None))
    m.floor = pyo.Constraint(expr=m.x >= 3)
    m.cost = pyo.Objective(expr=int(sense) * (m.x**2 + m.y**2), sense=sense)
    m.dual, m.ipopt_zL_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    solve(m)
    assert (m.dual[m.floor], m.ipopt_zL_out[m.y]) == pytest.approx((6 * int(sense), 4 * int(sense)))


def test_termination_conditions():
    def condition(model, **settings):
        return solve(model, **settings).solver.termination_condition

    assert condition(tank()) == TerminationCondition.infeasible
    assert condition(reactor(5), options={"max_iter": 2}) == TerminationCondition.maxIterations
    assert condition(reactor(5), options_string="max_iter=2") == TerminationCondition.maxIterations
    assert condition(reactor(5), timelimit=1e-9) == TerminationCondition.maxTimeLimit
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.cost = pyo.Objective(expr=-(m.x**2))
    assert condition(m) == TerminationCondition.unbounded
    m.cost.expr, m.x.value = pyo.log(m.x), -1
    assert condition(m) == TerminationCondition.internalSolverError
    m.x.bounds = 2, 1
    assert "'x' is above" in solve(m).solver.message


def test_rows_without_free_variables_are_checked():
    m = square_system()
    m.x.fix(0)
    m.y.fix(2)
    results = solve(m)
    assert results.solver.termination_condition == TerminationCondition.infeasible
    assert "'other'" in results.solver.message
    m.other.deactivate()
    assert pyo.check_optimal_termination(solve(m))


def test_output_appears_only_with_tee(capfd):
    solve(square_system())
    assert capfd.readouterr() == ("", "")
    solve(square_system(), tee=True)
    assert "EXIT: Optimal Solution Found" in capfd.readouterr().out


def test_a_solution_can_be_loaded_later():
    m = hock_schittkowski_71()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    before = snapshot(m)
    results = solve(m, load_solutions=False)
    assert snapshot(m) == before
    m.solutions.load_from(results)
    assert (pyo.value(m.cost), m.dual[m.product]) == pytest.approx((17.0140173, 0.5522937))


def test_a_compiled_problem_follows_new_data_without_translating(monkeypatch):
    m, fresh = mixed_bag(), mixed_bag()
    for model in (m, fresh):
        model.width.value = 1
    compiled = CompiledProblem(m)
    compiled.solve()
    changes = [
        lambda model: model.budget.set_value(300),
        lambda model: model.depth.fix(3),
        lambda model: model.height.setub(0.9),
        lambda model: model.width.fix(1.5),
        lambda model: model.width.unfix(),
    ]
    for change in changes:
        change(m)
        change(fresh)
        solve(fresh)
        with monkeypatch.context() as patch:
            patch.delattr(translate.RowBuilder, "add")
            pyo.assert_optimal_termination(compiled.solve())
        assert pyo.value(m.gain) == pytest.approx(pyo.value(fresh.gain), abs=1e-6)


def test_a_warm_solve_takes_few_iterations():
    m = reactor(20)
    compiled = CompiledProblem(m)
    cold = compiled.solve().solver.iterations
    m.reactor.T[0].fix(780.5)
    warm = compiled.solve()
    pyo.assert_optimal_termination(warm)
    assert warm.solver.iterations <= cold / 3


def test_ctrl_c_stops_a_solve():
    script = """
        import pyomo.environ as pyo, pyomo_models
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(20000), initialize=-1.2)
        valleys = (100 * (m.x[k + 1] - m.x[k] ** 2) ** 2 + (1 - m.x[k]) ** 2 for k in range(19999))
        m.cost = pyo.Objective(expr=sum(valleys))
        try:
            pyo.SolverFactory("ipopt_embedded").solve(m, tee=True, options={"max_iter": 10**6})
        except KeyboardInterrupt:
            print("stopped with x =", m.x[0].value)
    """
    command = [sys.executable, "-u", "-c", textwrap.dedent(script)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        next(line for line in process.stdout if line.startswith("iter"))
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        assert "stopped with x = -1.2" in process.communicate(timeout=60)[0]


def _with(**components):
    m = square_system()
    for name, make in components.items():
        m.add_component(name, make(m))
    return m


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: _with(
                n=lambda m: pyo.Var(domain=pyo.Integers),
                c=lambda m: pyo.Constraint(expr=m.n >= m.x),
            ),
            "'n' is an integer",
        ),
        (
            lambda: _with(
                f=lambda m: pyo.ExternalFunction(library="steam.so", function="h"),
                c=lambda m: pyo.Constraint(expr=m.f(m.x) >= 0),
            ),
            "'c' calls the external function 'f'",
        ),
        (
            lambda: _with(a=lambda m: pyo.Objective(expr=m.x), b=lambda m: pyo.Objective(expr=m.y)),
            "2 active objectives: a, b",
        ),
        (
            lambda: _with(
                p=lambda m: pyo.Param(mutable=True), c=lambda m: pyo.Constraint(expr=m.p * m.x <= 1)
            ),
            "parameter 'p' has the value None",
        ),
        (
            lambda: _with(c=lambda m: pyo.Constraint(expr=float("nan") * m.x <= 1)),
            "'c' holds a number that is NaN",
        ),
        (lambda: tank(nfe=0), "'t' is not discretised"),
        (pyo.AbstractModel, "abstract"),
    ],
)
def test_what_cannot_be_solved_is_named(build, message):
    with pytest.raises(ModelError, match=message):
        solve(build())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"tolerance": 1}, "tolerance"), ({"tol": -1}, "tol"), ({"tol": "small"}, "wrong type")],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ModelError, match=message):
        solve(square_system(), options=options)
