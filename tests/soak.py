"""The substation under random demands, supplies and limits. Every cycle is checked."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from case_studies.studies.district_heating import models
from pyomo_models.control import SimulatedPlant
from pyomo_models.processes import SubstationParameters
from relaxation import LeastRelaxation


def soak(cycles, seed=0, every=12):
    generator = np.random.default_rng(seed)
    settings = models.Settings(
        softening="recovery", steps=6, parameters=SubstationParameters(cells=4, UA=500)
    )
    start = models.resting_point(settings, "pi")
    times = settings.sample_time * np.arange(0, cycles, every)
    upsets = {
        "Qd": pd.Series(generator.uniform(600, 1400, len(times)), times),
        "Tp_in": pd.Series(generator.uniform(80, 95, len(times)), times + 30),
    }
    flows = {"mp": start.mp[0].value, "ms": start.ms[0].value}
    plant = SimulatedPlant(models.over_horizon(settings, start), flows, upsets)
    recovery = LeastRelaxation(hard=["Ts:upper"], priority={"Ts:lower": 1})
    controller = models.recommended_nmpc(settings, start, recovery=recovery)
    counts = Counter()
    for cycle in range(cycles):
        if cycle % every == 0:
            limits = {
                "Tr:upper": generator.uniform(40, 58),
                "Ts:lower": generator.uniform(55, 69),
                "mp:upper": generator.uniform(7, 17),
            }
        seen = {name: each + generator.normal(0, 0.02) for name, each in plant.measure().items()}
        step = controller.step(seen, limits=limits)
        counts[step.status] += 1
        plan = controller.plan.iloc[1:]
        assert 5 <= step.move["unit.mp[*]"] <= limits["mp:upper"] + 1e-9
        assert 7 <= step.move["unit.ms[*]"] <= 17
        assert plan["unit.Ts[*]"].iloc[2::3].max() <= 80 + 1e-6
        assert plan["unit.ms[*]"].between(7 - 1e-9, 17 + 1e-9).all()
        if step.status in ("ok", "recovered"):
            assert plan["unit.mp[*]"].between(5 - 1e-9, limits["mp:upper"] + 1e-9).all()
            excess = plan["unit.Tr[*]"].iloc[2::3].max() - limits["Tr:upper"]
            stated = [each.peak for each in step.violations if each.name == "unit.Tr[*]"]
            assert abs(max(excess, 0.0) - sum(stated)) < 1e-4
        plant.advance(step.move, settings.sample_time)
    return counts


def soak_on_two_sensors(cycles, seed=0, every=40):
    """The plant is fouled and holds more water than its model. Now and then both sensors fail."""
    generator = np.random.default_rng(seed)
    parameters = SubstationParameters(cells=4, UA=500)
    settings = models.TwoSensors(softening="recovery", steps=6, parameters=parameters)
    real = replace(settings, parameters=replace(parameters, UA=400, building_mass=650))
    guess, start = (models.resting_point(each, "pi") for each in (settings, real))
    times = settings.sample_time * np.arange(0, cycles, every)
    upsets = {
        "Qd": pd.Series(generator.uniform(750, 1400, len(times)), times),
        "Tp_in": pd.Series(generator.uniform(87, 93, len(times)), times + 130),
    }
    flows = {"mp": start.mp[0].value, "ms": start.ms[0].value}
    plant = SimulatedPlant(models.over_horizon(real, start), flows, upsets)
    estimator = models.estimator(settings, guess)
    controller = models.recommended_nmpc(settings, guess, estimator=estimator)
    counts = Counter()
    for cycle in range(cycles):
        truth, is_out = plant.measure(), cycle % 150 >= 135
        seen = {
            name: generator.normal(truth[f"unit.{name}[*]"], settings.noise)
            for name in models.OUTLETS
            if not cycle or not (is_out or generator.random() < 0.1)
        }
        step = controller.step(seen)
        counts.update([f"controller {step.status}", f"estimator {step.estimate.status}"])
        counts["readings lost"] += 2 - len(seen)
        assert 5 <= step.move["unit.mp[*]"] <= 17
        assert 7 <= step.move["unit.ms[*]"] <= 17
        assert abs(truth["unit.Ts[*]"] - settings.Ts_target) < 10
        plant.advance(step.move, settings.sample_time)
    return counts
