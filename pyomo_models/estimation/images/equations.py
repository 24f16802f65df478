"""A cell model's equations as CasADi expressions of its states, parameters and inputs."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyomo_models.dynamics.axes.mesh import is_discretised
from pyomo_models.dynamics.discretisation.checkpoint import borrowed
from pyomo_models.dynamics.discretisation.discretize import discretize_sets
from pyomo_models.dynamics.simulation.simulator import Simulator
from pyomo_models.dynamics.simulation.slices import Dae, build_dae
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import TIMELESS, System
from pyomo_models.estimation.catalog import Catalog
from pyomo_models.estimation.posing import put, variables_of
from pyomo_models.estimation.unknowns import Parameter
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, listing

MOST_STATES = 8
_ELEMENTS = 20  # on which a dependence on time would show
_INSTEAD = "Use fit() for this model."


@dataclass(frozen=True)
class Equations:
    """`d(states)/dt = rates` and `0 = residuals`. `values` holds the states, then the algebraic."""

    values: ca.SX
    parameters: ca.SX
    inputs: ca.SX
    rates: ca.SX
    residuals: ca.SX
    output: ca.SX
    states: list[str]
    starts: list[float]  # NaN for a state that the model leaves open
    guesses: list[float]  # of all `values`
    has_limits: bool


def read_equations(
    model: Any, axes: list[Any], parameters: list[Parameter], inputs: list[str], output: str
) -> Equations:
    with borrowed(model):
        if not is_discretised(axes[0]):
            discretize_sets(model, axes, _ELEMENTS)
        catalog = Catalog(model, axes)
        for name in inputs:
            for member in catalog.lines[name].values():
                put(member, 0.0)
        for each in parameters:
            put(catalog.first(each.name), each.guess)
        measured = variables_of(model, catalog, output)[-1]
        system = System(model, axes[0] if len(axes) == 1 else None)
        structure = Structure(system)
        dae = _dae_of(structure)

        def columns(name: str) -> list[int]:
            found = (system.columns.by_id.get(id(each)) for each in catalog.lines[name].values())
            in_equations = system.equations.rows.used_columns()
            if used := [column for column in found if column is not None and in_equations[column]]:
                return used
            raise ModelError(f"'{name}' is in no equation. Leave it out.")

        moving = [columns(name) for name in [*(each.name for each in parameters), *inputs]]
        series = system.series[system.columns.by_id[id(measured)]]
        limited = system.inequalities.rows.count(system.free) > 0
        starts = _starts(system, dae)
    if series not in dae.tracked or series in dae.channel_series:
        raise ModelError(f"No equation gives the output {output}. Is it an input?")
    symbols = ca.SX.sym("moving", len(moving))
    values = ca.SX.sym("values", len(dae.states) + len(dae.implicit))
    states, implicit = ca.vertsplit(values, [0, len(dae.states), values.numel()])
    rates, residuals, tracked = dae.equations(
        states, implicit, _channels(system, dae, moving, symbols)
    )
    own, given = ca.vertsplit(symbols, [0, len(parameters), len(moving)])
    guesses = system.values[system.grid[np.append(dae.states, dae.implicit), 0]]
    return Equations(
        values,
        own,
        given,
        rates,
        residuals,
        tracked[dae.tracked.tolist().index(series)],
        [system.series_name(each) for each in dae.states],
        starts.tolist(),
        np.nan_to_num(guesses, nan=1.0).tolist(),
        bool(limited.any()),
    )


def _dae_of(structure: Structure) -> Dae:
    system = structure.system
    if obstacle := Simulator(structure).obstacle:
        raise ModelError(f"The cell model cannot be simulated, because {obstacle}. {_INSTEAD}")
    if len(structure.phases) > 1:
        raise ModelError(f"The cell model's equations change over time. {_INSTEAD}")
    loose = system.free & (system.points == TIMELESS)
    loose &= system.equations.rows.take(structure.is_local).used_columns()
    if lacking := [*structure.phases[0].inputs, *system.series[loose]]:
        raise ModelError(
            f"The cell model needs {listing(map(system.series_name, lacking))}. Add it to inputs "
            "or parameters, fix it, or make it an Expression."
        )
    dae = build_dae(structure, structure.phases[0])
    if not 1 <= len(dae.states) <= len(dae.states) + len(dae.implicit) <= MOST_STATES:
        raise ModelError(
            f"A cell model has 1 to {MOST_STATES} states and implicit algebraic variables, not "
            f"{len(dae.states) + len(dae.implicit)}. {_INSTEAD}"
        )
    return dae


def _channels(system: System, dae: Dae, moving: list[list[int]], symbols: ca.SX) -> ca.SX:
    """Each channel is a constant plus multiples of the parameters and inputs."""

    def constant(point: Floats) -> Floats:
        table = dae.channels(point)
        if not np.allclose(table, table[:, :1], rtol=1e-12, atol=0):
            raise ModelError(
                "The cell model depends on time other than through its inputs. Make what varies "
                "a variable, and give it in inputs."
            )
        return table[:, 0]

    base, zero = np.nan_to_num(system.values), np.zeros(system.width)
    base[[column for columns in moving for column in columns]] = 0.0
    channels = ca.SX(ca.DM(constant(base)))
    for position, columns in enumerate(moving):
        slopes = constant(np.isin(np.arange(system.width), columns) * 1.0) - constant(zero)
        channels += ca.SX(ca.DM(slopes)) * symbols[position]
    return channels


def _starts(system: System, dae: Dae) -> Floats:
    """The states' initial values, where they are fixed or set by an equation of their own."""
    columns, rows = system.grid[dae.states, 0], system.equations.rows
    starts = np.where(system.free[columns], np.nan, system.values[columns])
    alone = (np.diff(rows.pattern.indptr) == 1) & (np.diff(rows.linear.indptr) == 1)
    for row in np.flatnonzero(alone & ~rows.curved(system.free)).tolist():
        column = rows.columns_of(row)[0]
        starts[columns == column] = -rows.constant[row] / rows.linear[row, column]
    return starts
