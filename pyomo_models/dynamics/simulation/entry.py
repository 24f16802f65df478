"""`simulate`: integrates a Pyomo DAE model's own equations."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_models.dynamics.audit.checks import audit_expansion
from pyomo_models.dynamics.axes.continuous import continuous_axes
from pyomo_models.dynamics.axes.mesh import is_discretised
from pyomo_models.dynamics.discretisation.checkpoint import borrowed
from pyomo_models.dynamics.discretisation.discretize import discretize_phases
from pyomo_models.dynamics.findings import FaultyModelError
from pyomo_models.dynamics.matching import surplus_rows, undetermined_columns
from pyomo_models.dynamics.scaling import estimate_scales, row_scales, typical_point
from pyomo_models.dynamics.simulation.simulator import Simulator
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import TIMELESS, System
from pyomo_models.dynamics.trajectories import Trajectories
from pyomo_models.solver.ipopt import Ipopt
from pyomo_models.solver.problem import Instance, Program, Status
from pyomo_models.solver.reading import require_concrete
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, listing

if TYPE_CHECKING:
    import pandas as pd


def simulate(
    model: Any,
    inputs: Mapping[Any, Any] | None = None,
    *,
    nfe: int | Sequence[float] = 100,
    time: Any = None,
) -> "pd.DataFrame":
    """Integrate an index-1 model with SUNDIALS, and return its variables at the mesh points.

    `inputs` maps variables, or their names, to a number or a function of time; other inputs keep
    the values that they have. Limits and the objective are ignored, and the model is unchanged.
    For a model that is not discretised, `nfe` is the number of elements on which inputs are
    sampled, or their ends. An input that jumps at an element's end is followed exactly.
    """
    with on_a_mesh(model, nfe, time) as system:
        structure = Structure(system, list(inputs or ()))
        simulator = Simulator(structure)
        if simulator.obstacle:
            raise ModelError(f"The model cannot be simulated, because {simulator.obstacle}.")
        point = with_inputs(structure, (inputs or {}).items())
        scale = estimate_scales(structure)
        unbounded = np.full(system.width, -np.inf), np.full(system.width, np.inf)
        simulation = simulator.run(with_consistent_start(structure, scale, point), scale, unbounded)
        if simulation.failure:
            raise ModelError(
                f"The simulation failed: {simulation.failure}. Look for a state that grows without "
                "bound there, or that leaves the domain of a log, root or divisor."
            )
        return Trajectories.at(structure, simulation.point).to_frame()


@contextmanager
def on_a_mesh(model: Any, nfe: int | Sequence[float], time: Any) -> Iterator[System]:
    """The model as a system, discretised for the duration of the block if need be."""
    require_concrete(model)
    phases = continuous_axes(model, time).phases
    if not phases:
        raise ModelError("The model has no ContinuousSet, so it has no dynamics. Add one for time.")
    for fault in audit_expansion(model):
        if fault.fatal:
            raise FaultyModelError(fault)
    undone = [[axis for axis in phase if not is_discretised(axis)] for phase in phases]
    if not any(undone):
        yield System(model, time)
        return
    with borrowed(model):
        discretize_phases(model, undone, [nfe] * len(undone))
        yield System(model, time)


def with_inputs(structure: Structure, inputs: Iterable[tuple[Any, Any]]) -> Floats:
    """The model's values with the inputs put in. Every input must end up with a value."""
    system = structure.system
    assert system.mesh is not None
    point = system.values.copy()
    # A node at an element's end belongs to that element, so it takes the value just before.
    middles = (system.times[system.mesh.firsts] + system.times[system.mesh.lasts]) / 2
    moments = system.times + 1e-9 * (middles[system.mesh.element_of] - system.times)
    for reference, signal in inputs:
        columns = system.find_columns(reference)
        try:
            at = moments[system.points[columns]].tolist()
            point[columns] = [
                float(signal(moment) if callable(signal) else signal) for moment in at
            ]
        except (TypeError, ValueError) as error:
            name = system.places[columns[0]].family
            raise ModelError(
                f"The input {name} must be a number or a function of time: {error}"
            ) from None
    needed = structure.is_input[system.series] & system.mesh.is_node[system.points]
    needed |= (system.points == TIMELESS) & system.equations.rows.take(
        structure.is_local & ~structure.is_isolated
    ).used_columns()
    if lacking := [
        system.places[column].family for column in np.flatnonzero(needed & ~np.isfinite(point))
    ]:
        raise ModelError(
            f"No equation gives {listing(lacking)}, and it has no value. Pass it in inputs."
        )
    return point


def with_consistent_start(structure: Structure, scale: Floats, point: Floats) -> Floats:
    """Solve the equations at the first time point, initial conditions among them."""
    system = structure.system
    assert system.mesh is not None
    start = system.grid[:, 0]
    idle = start[structure.is_input & (start >= 0) & system.free[start]]
    point = point.copy()
    point[idle] = point[system.grid[system.series[idle], system.mesh.nearest_node[0]]]
    unknown = system.free & (system.points == 0) & ~structure.is_input[system.series]
    rows = system.equations.rows
    chosen = np.flatnonzero((rows.count(system.points > 0) == 0) & (rows.count(unknown) > 0))
    loose = np.flatnonzero(unknown)[undetermined_columns(rows.pattern[chosen][:, unknown])]
    guessed = loose[structure.is_state[system.series[loose]]]
    if lacking := [
        system.places[column].family for column in guessed[~np.isfinite(point[guessed])]
    ]:
        raise ModelError(
            f"{listing(lacking)} has no initial value. Fix it at the first time point."
        )
    unknown[guessed] = False
    chosen = np.delete(chosen, surplus_rows(rows.pattern[chosen][:, unknown])[1])
    point = np.where(np.isfinite(point), point, typical_point(system, scale))
    equations = rows.take(chosen)
    unknown &= equations.used_columns()
    if not unknown.any():
        return point
    sizes = row_scales(equations, np.arange(len(chosen)), np.where(system.free, scale, 0.0), point)
    program = Program(
        Rows.affine(np.zeros((1, system.width))), rows.take(chosen, 1 / sizes), unknown, scale
    )
    anywhere, zeros = np.full(system.width, np.inf), np.zeros(len(chosen))
    solution = Ipopt(program).solve(
        Instance(point, -anywhere, anywhere, zeros, zeros), {"tol": 1e-10}
    )
    if solution.status is not Status.SOLVED:
        names = listing(system.equations.names[row] for row in chosen)
        raise ModelError(
            f"No start satisfies {names} ({solution.message}). Give better initial guesses."
        )
    return solution.point
