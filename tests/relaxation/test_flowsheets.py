"""What is usual in flowsheets: initialised values, traces, streams that enter at the far end."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock, UnitModelBlockData, declare_process_block_class
from idaes.core.base.process_base import ProcessBlockData
from pyomo import dae

from pyomo_models.dynamics.scaling import scales_at
from pyomo_models.dynamics.system import System
from relaxation import diagnose
from tests.models import add_state, codes_of, collocate, conflicts_of, repairs_of, timed


@declare_process_block_class("Kinetics")
class KineticsData(ProcessBlockData):
    def build(self):
        super().build()
        self.rate = pyo.Param(initialize=1.0, mutable=True)


@declare_process_block_class("Cascade")
class CascadeData(UnitModelBlockData):
    """Five stages, each of which divides its feed by 1 + rate * holdup."""

    def build(self):
        super().build()
        self.upper_part = pyo.RangeSet(0, 5)
        self.left = pyo.Var(self.upper_part, initialize=lambda _, k: 0.5**k)
        self.holdup = pyo.Var(initialize=1.0)
        self.left[0].fix(1.0)

        @self.Constraint(self.upper_part)
        def balance(b, k):
            factor = 1 + b.flowsheet().kinetics.rate * b.holdup
            return b.left[k] * factor == b.left[k - 1] if k else pyo.Constraint.Skip


def cascade():
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.kinetics = Kinetics()  # noqa: F821
    m.fs.unit = Cascade()  # noqa: F821
    m.fs.unit.holdup.bounds = (0.5, 2.5)
    m.clean = pyo.Constraint(expr=m.fs.unit.left[5] <= 4.0**-5)
    return m


def test_the_stages_of_a_unit_are_not_time_and_a_packages_constant_comes_last():
    result = diagnose(cascade())
    assert (result.axis.kind, result.assumptions) == ("none", ())
    amounts = {name: amount for (name, _), amount in repairs_of(result).items()}
    assert amounts == pytest.approx({"fs.unit.holdup": 0.5, "clean": 3.5**-5 - 4.0**-5}, rel=1e-4)
    changes = [repair.changes[0] for repair in result.data_repairs]
    assert [each.name for each in changes] == ["fs.unit.left[0]", "fs.kinetics.rate"]
    assert [each.amount for each in changes] == pytest.approx([1 - 0.875**5, 0.2], rel=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_trace_is_scaled_by_the_stream_that_it_may_join(unit):
    m = pyo.ConcreteModel()
    m.main, m.trace = pyo.Var(initialize=3 * unit), pyo.Var(initialize=1e-12 * unit)
    m.total = pyo.Constraint(expr=m.main + m.trace == 3 * unit)
    system = System(m, None)
    scales = scales_at(system, np.full(system.width, 100 * unit), system.values)
    assert sorted(scales / unit) == pytest.approx([0.03, 3])


def test_a_far_inlet_may_be_given_by_a_temperature_where_the_state_is_an_enthalpy():
    """Equal heat capacity rates and two transfer units give an effectiveness of 2 / 3."""
    m = pyo.ConcreteModel()
    m.length = dae.ContinuousSet(bounds=(0, 1))
    m.ntu = pyo.Var(bounds=(0.5, 2), initialize=1)
    m.hot, m.cold = (pyo.Var(m.length, initialize=320) for _ in range(2))
    for name in ("hot_heat", "cold_heat"):
        add_state(m, m.length, name, lambda m, x: -4.2 * m.ntu * (m.hot[x] - m.cold[x]))
    m.hot_law = pyo.Constraint(m.length, rule=lambda m, x: m.hot_heat[x] == 4.2 * m.hot[x])
    m.cold_law = pyo.Constraint(m.length, rule=lambda m, x: m.cold_heat[x] == 4.2 * m.cold[x])
    collocate(m, 5)
    m.hot[0].fix(360)
    m.cold[1].fix(290)
    m.warm = pyo.Constraint(expr=m.cold[0] >= 345)
    result = diagnose(m)
    assert conflicts_of(result) == [{("ntu", "upper"), ("warm", "lower")}]
    assert repairs_of(result)["warm", "lower"] == pytest.approx(55 - 70 * 2 / 3, rel=1e-4)
    assert not codes_of(result)


def test_an_input_that_is_freed_after_its_start_has_one_plain_limit():
    m = timed(10)
    m.feed = pyo.Var(m.t, bounds=(0, None), initialize=2)
    add_state(m, m.t, "level", lambda m, t: m.feed[t] - 1, 0.0, bounds=(None, 5))
    collocate(m, 10)
    m.feed[0].fix()
    for t in list(m.t)[1:]:
        m.feed[t].bounds = (2, 3)
    result = diagnose(m)
    assert repairs_of(result)["feed[*]", "lower"] == pytest.approx(0.5, rel=1e-4)
    assert not {"varies", "zero", "tightens"} & set(str(result).replace(",", "").split())


@pytest.mark.parametrize("trickle", [1e-20, 1e-12, 1e-8, 1e-5, 0.3])
@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_a_model_that_is_initialised_almost_at_rest_can_still_move(trickle, unit):
    """Two tanks in series, whose second holds the most when the feed is full throughout."""

    def levels(feed):
        first = second = 0.0
        for _ in range(10):
            first = 2 * (first + feed / 10) / (1 + math.sqrt(1 + 0.4 * (first + feed / 10)))
            second += first / 10
            yield first, second

    m = timed(1)
    m.feed = pyo.Var(m.t, bounds=(0, unit), initialize=trickle * unit)
    add_state(m, m.t, "first", lambda m, t: m.feed[t] - m.first[t] ** 2 / unit, 0.0)
    add_state(m, m.t, "second", lambda m, t: m.first[t], 0.0)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=10)
    for t, (first, second) in zip(m.t, [(0, 0), *levels(trickle)], strict=True):
        m.first[t], m.second[t] = first * unit, second * unit
        m.dfirst[t], m.dsecond[t] = (trickle - first**2) * unit, first * unit
    m.goal = pyo.Constraint(expr=m.second[1] >= 0.8 * unit)
    *_, (_, most) = levels(1.0)
    assert repairs_of(diagnose(m))["goal", "lower"] == pytest.approx((0.8 - most) * unit, rel=1e-4)
