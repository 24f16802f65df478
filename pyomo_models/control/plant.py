"""A Pyomo DAE model as a plant that is advanced one sample at a time."""

import math
from collections.abc import Mapping

import numpy as np
from pyomo.core import Block
from pyomo.dae import ContinuousSet

from pyomo_models.control.signals import Names, Numbers, Signals, as_signal, entries, number_or_nan
from pyomo_models.dynamics.axes.places import as_references
from pyomo_models.dynamics.scaling import estimate_scales
from pyomo_models.dynamics.simulation.entry import on_a_mesh, with_consistent_start, with_inputs
from pyomo_models.dynamics.simulation.integrator import IntegrationError, Integrator
from pyomo_models.dynamics.simulation.simulator import Simulator
from pyomo_models.dynamics.simulation.slices import build_dae
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.trajectories import doc_and_unit, time_unit
from pyomo_models.solver.native import native_call
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError, listing

_ELEMENTS = 8  # enough to notice equations that change with time
_JUST_BEFORE = 1 - 1e-9  # a step at the end of a sample belongs to the next one


class SimulatedPlant:
    """Integrates the model's own equations from its initial state. The model is unchanged.

    `inputs` maps the variables that a controller may move to their values at the start.
    `disturbances` maps variables or mutable parameters to a number, a function of time or a
    pandas Series. Limits, the objective and the length of the model's horizon play no part.
    `time` is the time set, where the model has several continuous sets.
    """

    def __init__(
        self,
        model: Block,
        inputs: Numbers,
        disturbances: Signals | None = None,
        *,
        time: ContinuousSet | str | None = None,
    ) -> None:
        moves, upsets = entries(inputs, "inputs"), entries(disturbances, "disturbances")
        signals = [(key, as_signal(each, str(key))) for key, each in upsets]
        start = [*moves, *((key, signal.at(np.zeros(1))[0]) for key, signal in signals)]
        with on_a_mesh(model, _ELEMENTS, time) as system:
            structure = Structure(system, as_references([key for key, _ in start]))
            if obstacle := Simulator(structure).obstacle:
                raise ModelError(f"The plant cannot be simulated, because {obstacle}.")
            self._scale = estimate_scales(structure)
            self._point = with_consistent_start(
                structure, self._scale, with_inputs(structure, start)
            )
            self._disturbances = [(system.find_columns(key), each) for key, each in signals]
            moved = {int(s) for key, _ in moves for s in system.series[system.find_columns(key)]}
            is_variable = [system.symbols[j].is_variable_type() for j in system.first_columns]
            units = [doc_and_unit(system.symbols[j])[1] for j in system.first_columns]
            self.time_unit = time_unit(system)
        assert system.mesh is not None
        self._system, self._mesh, self._time = system, system.mesh, 0.0
        self._dae = build_dae(structure, structure.phases[0])
        if len(structure.phases) > 1 or np.ptp(self._dae.channels(self._point), axis=1).any():
            raise ModelError(
                "The plant's equations or data change along its time set. Make what changes a "
                "mutable Param or a variable, and give it in disturbances."
            )
        self._integrator = Integrator(self._dae, len(self._mesh.fractions), np.ones(1))
        self._inputs = {system.series_name(series): series for series in sorted(moved)}
        self._input_names = Names(self._inputs, "input of the plant", system.locate)
        columns = system.grid[:, 0]
        self._values = self._point[np.where(columns >= 0, columns, system.first_columns)]
        shown = {series for series in self._dae.tracked.tolist() if is_variable[series]} | moved
        shown -= set(structure.rate_of[~structure.is_input[structure.rate_of]].tolist())
        shown.update(int(s) for columns, _ in self._disturbances for s in system.series[columns])
        self._shown = {system.series_name(series): series for series in sorted(shown)}
        self.units = {name: units[series] for name, series in self._shown.items() if units[series]}

    def measure(self) -> dict[str, float]:
        """The true value of every variable and disturbance now, by name."""
        for columns, signal in self._disturbances:
            self._values[self._system.series[columns]] = signal.at(np.array([self._time]))[0]
        return {name: float(self._values[series]) for name, series in self._shown.items()}

    def advance(self, move: Mapping[str, float], duration: float) -> None:
        """Hold the move for `duration`. Inputs that it leaves out stay as they were."""
        system, mesh, point = self._system, self._mesh, self._point
        duration = checks.positive("The duration", duration)
        given = {self._input_names.one(key): each for key, each in entries(move, "The move")}
        if unusable := [name for name in given if math.isnan(number_or_nan(given[name]))]:
            raise ModelError(f"The move of {listing(unusable)} is not a finite number.")
        for name, number in given.items():
            point[system.series == self._inputs[name]] = self._values[self._inputs[name]] = number
        moments = self._time + duration * mesh.fractions.clip(1 - _JUST_BEFORE, _JUST_BEFORE)
        for columns, signal in self._disturbances:
            at_nodes = signal.at(moments)
            point[columns] = at_nodes[0]
            for node, number in zip(mesh.nodes[0], at_nodes, strict=True):
                point[columns[system.points[columns] == node]] = number
        coefficients = self._dae.channels(point)[:, : len(moments)] @ mesh.basis.T
        try:
            with native_call():
                reached = self._integrator(
                    self._values, self._scale[system.first_columns], duration, coefficients
                )
        except IntegrationError as error:
            raise ModelError(
                f"The plant's simulation stopped after t = {self._time:g} ({error}). Look for a "
                "state that runs away, or leaves the domain of a log, root or divisor."
            ) from None
        held = self._values[list(self._inputs.values())]
        self._values[self._dae.tracked] = reached[-1]
        self._values[list(self._inputs.values())] = held
        self._time = float(f"{self._time + duration:.14g}")
