"""The thermal cell as a whole model, the published coefficients, and synthetic data from them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from pyomo_models import simulate
from pyomo_models.processes import ThermalCellParameters, thermal_cell
from pyomo_models.support.arrays import Floats

VOLTAGE = 22.0
HORIZON = 120.0
PUBLISHED = {
    "Sp1": ThermalCellParameters(a=-42.0085, b=48.1760),
    "Sp2": ThermalCellParameters(a=-38.9154, b=73.5950),
}
_SHAPE = 24, 32
_PATCHES = {"Sp1": np.s_[8:16, 4:16], "Sp2": np.s_[10:14, 16:28]}


def cell_model(parameters: ThermalCellParameters, horizon: float = HORIZON) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel("thermal cell")
    model.time = ContinuousSet(bounds=(0, horizon), doc="time [s]")
    model.cell = thermal_cell(model.time, parameters)
    return model


def first_order() -> pyo.ConcreteModel:
    """`dT/dt = a*T + b*u`, with `a`, `b` and the initial temperature left to be estimated."""
    return _with_unknowns(cell_model(ThermalCellParameters()))


def joule() -> pyo.ConcreteModel:
    """The same with `b*u**2`."""
    return _with_unknowns(cell_model(ThermalCellParameters(joule=True)))


def _with_unknowns(model: pyo.ConcreteModel) -> pyo.ConcreteModel:
    for unknown in (model.cell.a, model.cell.b, model.cell.T[0]):
        unknown.unfix()
    return model


def slowed(spot: str, factor: float) -> ThermalCellParameters:
    """The same steady state, reached slowly enough for the frames to show it."""
    published = PUBLISHED[spot]
    return replace(published, a=published.a / factor, b=published.b / factor)


def synthetic_spot(spot: str, factor: float, interval: float) -> pd.DataFrame:
    times = np.arange(0, HORIZON * (1 + 1e-9), interval)
    table = simulate(
        cell_model(slowed(spot, factor)), {"u": VOLTAGE}, nfe=times.clip(max=HORIZON).tolist()
    )
    values = np.interp(times, table.index, table["cell.T[*]"])
    return pd.DataFrame({"T": values, "u": VOLTAGE}, index=pd.Index(times, name="time"))


def synthetic_frames(factor: float, interval: float, noise: float, seed: int) -> Floats:
    """Two patches that heat like the two spots, on a background that stays as it starts."""
    spots = {spot: synthetic_spot(spot, factor, interval)["T"].to_numpy() for spot in _PATCHES}
    frames = np.full((len(spots["Sp1"]), *_SHAPE), PUBLISHED["Sp1"].initial_T)
    for spot, patch in _PATCHES.items():
        frames[(slice(None), *patch)] = spots[spot][:, None, None]
    return frames + np.random.default_rng(seed).normal(0, noise, frames.shape)
