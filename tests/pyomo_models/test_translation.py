"""Translated values and derivatives against Pyomo's own."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

from pyomo_models import ModelError
from pyomo_models.solver.callbacks import build_callbacks
from pyomo_models.solver.problem import Program
from pyomo_models.solver.shapes import INTRINSICS
from pyomo_models.solver.translate import MAX_NESTING, Columns, RowBuilder, deep_recursion
from tests.models import reactor

# Each keeps its argument inside the function's domain.
UNARY = [
    lambda a: -a,
    lambda a: a**2,
    lambda a: a**3,
    lambda a: a / 4,
    lambda a: 2 ** pyo.sin(a),
    lambda a: (1 + a**2) ** 0.3,
    lambda a: pyo.exp(pyo.cos(a)),
    lambda a: pyo.log(1 + a**2),
    lambda a: pyo.log10(2 + pyo.sin(a)),
    lambda a: pyo.sqrt(1 + a**2),
    lambda a: pyo.tan(pyo.sin(a)),
    lambda a: pyo.asin(pyo.sin(a) / 2),
    lambda a: pyo.acos(pyo.cos(a) / 2),
    pyo.atan,
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (2 + pyo.sin(a)) ** pyo.cos(b),
]
LEAVES = st.one_of(
    st.sampled_from(["x", "y", "z", "fixed", "p", "q"]), st.sampled_from([-2, 0.5, 1, 3.0])
)
TREES = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.tuples(st.sampled_from(UNARY), inner),
        st.tuples(st.sampled_from(BINARY), inner, inner),
        st.tuples(st.just("shared"), inner),
    ),
    max_leaves=8,
)


def symbols(values):
    m = pyo.ConcreteModel()
    for name, value in zip(("x", "y", "z", "fixed"), values, strict=True):
        m.add_component(name, pyo.Var(initialize=value))
    m.fixed.fix()
    m.p = pyo.Param(initialize=0.7, mutable=True)
    m.q = pyo.Param(initialize=-1.2)
    m.named = pyo.Expression(pyo.Any)
    return m


def grow(m, tree):
    if not isinstance(tree, tuple):
        return m.component(tree) if isinstance(tree, str) else tree
    operands = [grow(m, branch) for branch in tree[1:]]
    if tree[0] != "shared":
        return tree[0](*operands)
    index = len(m.named)
    m.named[index] = operands[0]
    return m.named[index] * pyo.sin(m.named[index])


def evaluate(m, expressions, scale=(1.0, 1.0, 1.0)):
    """Values, Jacobian and each row's Hessian in x, y and z, as IPOPT would be given them."""
    columns = Columns()
    for name in ("x", "y", "z", "fixed", "p"):
        columns.index(m.component(name))
    builder = RowBuilder(columns)
    for expression in expressions:
        builder.add(m, expression)
    rows = builder.finish()
    point = np.array([pyo.value(symbol) for symbol in columns.symbols])
    scale = np.array(scale)
    program = Program(rows.take(np.array([0])), rows, np.arange(5) < 3, np.append(scale, [1, 1]))
    functions = build_callbacks(program).derivatives
    arguments = point[:3] / scale, point[3:]
    values, jacobian = (each.full() for each in functions["jac_g"](*arguments))
    assert rows.values(point) == pytest.approx(values.ravel())
    assert functions["grad_f"](*arguments)[1].full().ravel() == pytest.approx(jacobian[0])
    upper = [functions["hess_lag"](*arguments, 0, weights).full() for weights in np.eye(len(rows))]
    hessians = [(each + np.triu(each, 1).T) / np.outer(scale, scale) for each in upper]
    return values.ravel(), jacobian / scale, hessians


@settings(max_examples=150)
@given(
    st.lists(TREES, min_size=1, max_size=3), st.lists(st.floats(-1.5, 1.5), min_size=4, max_size=4)
)
def test_random_expressions_have_pyomos_values_and_derivatives(trees, values):
    m = symbols([round(value, 3) or 0.1 for value in values])
    expressions = [grow(m, tree) for tree in trees]
    free = [m.x, m.y, m.z]

    def slopes(expression):
        if not hasattr(expression, "is_expression_type"):
            return [0, 0, 0]
        return differentiate(expression + 0 * m.p, wrt_list=free, mode=Modes.reverse_symbolic)

    computed = zip(*evaluate(m, expressions, scale=(2.0, 0.5, 10.0)), strict=True)
    for expression, (value, gradient, hessian) in zip(expressions, computed, strict=True):
        first = slopes(expression)
        second = [[pyo.value(entry) for entry in slopes(each)] for each in first]
        assert value == pytest.approx(pyo.value(expression), rel=1e-9, abs=1e-9)
        assert gradient == pytest.approx([pyo.value(each) for each in first], rel=1e-8, abs=1e-8)
        assert hessian == pytest.approx(np.array(second), rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("name", [*INTRINSICS, "abs"])
def test_every_intrinsic_function(name):
    at = 1.4 if name == "acosh" else 0.4
    m = symbols([at, 1, 1, 1])
    exact = abs if name == "abs" else getattr(math, name)
    values, jacobian, _ = evaluate(m, [abs(m.x) if name == "abs" else getattr(pyo, name)(m.x)])
    assert values[0] == pytest.approx(exact(at))
    assert jacobian[0, 0] == pytest.approx((exact(at + 1e-6) - exact(at - 1e-6)) / 2e-6, abs=1e-7)


@pytest.mark.parametrize(
    ("x", "value", "slope"), [(-1.0, 1.0, -2.0), (4.0, 2.0, 0.25), (9.0, 81.0, 18.0)]
)
def test_a_branch_that_is_not_taken_may_be_undefined(x, value, slope):
    m = symbols([x, 1, 1, 1])
    choice = pyo.Expr_if(pyo.inequality(0, m.x, 5, strict=True), pyo.sqrt(m.x), m.x**2)
    values, jacobian, hessians = evaluate(m, [choice])
    assert (values[0], jacobian[0, 0]) == pytest.approx((value, slope))
    assert np.isfinite(hessians).all()


def test_data_at_a_singular_point_does_not_spoil_the_derivatives():
    m = symbols([0.0, 2.0, 1.0, 0.0])
    m.p = 1
    _, jacobian, hessians = evaluate(m, [pyo.sqrt(m.fixed) * m.y, pyo.sqrt(m.z) * m.y, m.x**m.p])
    assert jacobian == pytest.approx(np.array([[0, 0, 0], [0, 1, 1], [1, 0, 0]]))
    assert np.isfinite(hessians).all()


def test_the_number_of_shapes_does_not_grow_with_the_mesh():
    def shapes(nfe):
        builder = RowBuilder(Columns())
        for row in reactor(nfe).component_data_objects(pyo.Constraint):
            builder.add(row, row.body)
        return len(builder.finish().groups)

    assert shapes(5) == shapes(50) == 1


def test_named_expressions_that_use_each_other_twice_stay_small():
    m = symbols([0.3, 1, 1, 1])
    m.named[0], exact = m.x, 0.3
    for level in range(1, 60):
        m.named[level] = pyo.sin(m.named[level - 1]) + pyo.cos(m.named[level - 1]) * 0.5
        exact = math.sin(exact) + math.cos(exact) * 0.5
    assert evaluate(m, [m.named[59]])[0][0] == pytest.approx(exact)


def test_deep_nesting_is_translated_up_to_its_stated_limit():
    m = symbols([0.3, 1, 1, 1])
    nested = [m.x]
    for _ in range(8000):
        nested.append(pyo.sin(nested[-1]))
    with deep_recursion():
        builder = RowBuilder(Columns())
        builder.add(m.x, nested[MAX_NESTING - 100])
        assert len(builder.finish().groups[0].shape) == MAX_NESTING - 99
        with pytest.raises(ModelError, match=f"nests its operations more than {MAX_NESTING} deep"):
            builder.add(m.x, nested[8000])
