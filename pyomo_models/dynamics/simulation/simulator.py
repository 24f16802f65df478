"""Integrates a discretised model's own equations under the inputs of a plan."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import lsmr

from pyomo_models.dynamics.axes.mesh import MIXED
from pyomo_models.dynamics.simulation.integrator import IntegrationError, Integrator
from pyomo_models.dynamics.simulation.slices import Dae, build_dae
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import grouped, numbered
from pyomo_models.solver.native import native_call
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import listing

_SAMPLES_WANTED = 600  # over the whole horizon, within the next two bounds per mesh interval
_FEWEST_SAMPLES, _MOST_SAMPLES = 3, 64
_JOIN_STEPS = 4
_JUST_AFTER = 0.01  # an extra sample catches what jumps at the start of an interval


@dataclass(frozen=True)
class Simulation:
    """`samples[i, k, s]` is series `s` at `fractions[k]` of the way from point `i` to `i + 1`."""

    point: Floats  # the plan, with simulated values for all that is not an input or data
    samples: Floats
    fractions: Floats
    failure: str = ""  # if set, the values are held from the time of the failure on


@dataclass(frozen=True)
class _Stretch:
    """A time span with one set of equations and smooth channels."""

    start: float
    end: float
    phase: int
    nodes: Indices  # as positions among the phase's points
    origin: int | None  # the mesh point at which it starts, if it opens an element


class Simulator:
    """Inputs follow the polynomial through their values in each element, kept within bounds."""

    def __init__(self, structure: Structure) -> None:
        self._structure, self._system = structure, structure.system
        self._integrators: dict[tuple[int, int, bytes], Integrator] = {}
        count = max(len(self._system.times) - 1, 1)
        steps = int(np.clip(_SAMPLES_WANTED // count, _FEWEST_SAMPLES, _MOST_SAMPLES))
        self.fractions = np.concatenate([[_JUST_AFTER], np.arange(1, steps + 1) / steps])
        self._exact: Simulator | None = None
        self._routes: dict[bool, list[tuple[_Stretch, int, Floats]]] = {}

    def rough(self) -> "Simulator":
        """A quicker one for a solver's start: less accurate, and with no samples between points."""
        other = Simulator(self._structure)
        other.fractions, other._exact = np.ones(1), self
        return other

    @cached_property
    def obstacle(self) -> str:
        """Why this model cannot be simulated; empty if it can."""
        structure, system = self._structure, self._system
        equations = system.equations
        if system.mesh is None:
            return "the model has no time set"
        if system.axis.stepped:
            return "the model steps through a plain set"
        if system.mesh.scheme == MIXED:
            return "its phases are discretised by different schemes"
        if len(system.rules) or system.ordered_sets:
            return "the model's equations depend on its choices"
        if system.calls:
            return f"the model calls the external function '{system.calls[0]}'"
        if structure.higher_derivatives:
            return f"{listing(structure.higher_derivatives)} is a second derivative in time"
        first, last = system.span(equations.rows, system.free)
        for row in np.flatnonzero(structure.is_delay).tolist():
            columns = equations.rows.columns_of(row)
            past = columns[system.free[columns] & (system.points[columns] < last[row])]
            past = past[(system.points[past] > 0) & ~structure.is_input[system.series[past]]]
            if past.size:
                return (
                    f"{equations.names[row]} reads {system.places[past[0]].family} at an earlier "
                    "time, and only delayed inputs can be integrated"
                )
        links = (
            ~structure.is_local
            & ~structure.is_discretisation
            & ~structure.is_hold
            & (first != last)
        )
        repeated = np.bincount(equations.families[links], minlength=len(equations)) > 2
        for row in np.flatnonzero(links & repeated[equations.families]).tolist():
            if not structure.is_input[system.series[equations.rows.columns_of(row)]].all():
                return f"{equations.names[row]} links values at different times"
        for phase in structure.phases:
            if surplus := [equations.names[row] for row in phase.rows[0, phase.unknowns < 0]]:
                return (
                    f"{listing(surplus)} determines no derivative or algebraic variable, so the "
                    "model has an index above one or a surplus equation"
                )
        return ""

    @cached_property
    def _daes(self) -> list[Dae]:
        if self._exact is not None:
            return self._exact._daes
        return [build_dae(self._structure, phase) for phase in self._structure.phases]

    def run(
        self,
        plan: Floats,
        scale: Floats,
        bounds: tuple[Floats, Floats] | None = None,
        *,
        steps: bool = False,
        restart: bool = False,
    ) -> Simulation:
        """Simulate from the plan's initial state. All arrays have an entry per column.

        With `steps`, each node's inputs hold for that node's share of its element. With
        `restart`, each element starts on the plan, which leaves each one's own error.
        """
        system = self._system
        assert system.mesh is not None and not self.obstacle
        table = np.where(system.grid >= 0, plan[system.grid], 0.0).T
        scale = scale[system.first_columns]
        bounds = bounds or (system.lower, system.upper)
        samples = np.repeat(table[1:, None, :], len(self.fractions), axis=1)
        flat = samples.reshape(-1, samples.shape[2])
        has_on_off = bool(system.integer[system.points >= 0].any())
        route = self._route(steps or has_on_off)
        signals = self._signals([stretch for stretch, _, _ in route], plan, bounds)
        current, failure, done = table[0].copy(), "", 0
        with native_call() as output:
            for at, (stretch, reached, outputs) in enumerate(route):
                dae, origin = self._daes[stretch.phase], stretch.origin
                if restart and origin is not None:
                    current = table[origin].copy()
                elif origin and system.mesh.is_start[origin]:
                    self._join(current, plan, origin, scale)
                    samples[origin - 1] = current
                node = self._structure.phases[stretch.phase].points[stretch.nodes[0]]
                try:
                    values = self._cross(stretch, outputs, current, table[node], scale, signals[at])
                except IntegrationError as error:
                    if "KeyboardInterrupt" in output.getvalue():
                        raise
                    reached_time = system.axis.label(system.times[done // len(self.fractions)])
                    failure = (
                        f"the integrator stopped after {system.axis.symbol} = {reached_time} "
                        f"({error})"
                    )
                    flat[done:, dae.tracked] = current[dae.tracked]
                    break
                flat[done:reached, dae.tracked] = values[: reached - done]
                current[dae.tracked] = values[-1]
                done = reached
        return Simulation(self._on_mesh(plan, samples), samples, self.fractions, failure)

    def _join(self, current: Floats, plan: Floats, start: int, scale: Floats) -> None:
        """Put into `current` the start of a phase, from where the one before it has ended."""
        system, structure = self._system, self._structure
        here, ended = system.points == start, system.points == start - 1
        point = np.where(ended, current[system.series], plan)
        rows = system.equations.rows
        rows = rows.take((rows.count(here) > 0) & (rows.count(ended) > 0))
        unknown = np.flatnonzero(here & system.free & structure.is_state[system.series])
        sizes = scale[system.series[unknown]]
        for _ in range(_JOIN_STEPS if unknown.size and len(rows) else 0):
            slopes = rows.jacobian(point)[:, unknown] * sizes
            point[unknown] -= sizes * lsmr(slopes, rows.values(point), atol=1e-14, btol=1e-14)[0]
        current[system.series[here]] = point[here]

    def _cross(
        self,
        stretch: _Stretch,
        outputs: Floats,
        current: Floats,
        guess: Floats,
        scale: Floats,
        coefficients: Floats,
    ) -> Floats:
        dae, length = self._daes[stretch.phase], stretch.end - stretch.start
        key = stretch.phase, len(stretch.nodes), np.round(outputs, 6).tobytes()
        if key not in self._integrators:
            is_rough = self._exact is not None
            self._integrators[key] = Integrator(dae, len(stretch.nodes), outputs, is_rough)
        # The plan's algebraic values are the better guess after a jump, if it is a real plan.
        start = current.copy()
        start[dae.implicit] = guess[dae.implicit]
        try:
            return self._integrators[key](start, scale, length, coefficients)
        except IntegrationError:
            if not dae.implicit.size:
                raise
            return self._integrators[key](current, scale, length, coefficients)

    @cached_property
    def _exact_times(self) -> Floats:
        """The mesh without Pyomo's rounding, so that all elements share one integrator."""
        mesh = self._system.mesh
        assert mesh is not None
        starts, ends, times = mesh.times[mesh.firsts], mesh.times[mesh.lasts], mesh.times.copy()
        times[mesh.nodes] = starts[:, None] + (ends - starts)[:, None] * mesh.fractions
        return times

    @property
    def _sample_times(self) -> Floats:
        times = self._exact_times
        return (times[:-1, None] + np.diff(times)[:, None] * self.fractions).ravel()

    def _route(self, steps: bool) -> list[tuple[_Stretch, int, Floats]]:
        """Each stretch, the count of samples up to its end, and its own as fractions of it."""
        if steps not in self._routes:
            route, times, done = [], self._sample_times, 0
            for stretch in self._stretches(steps):
                length = stretch.end - stretch.start
                reached = int(np.searchsorted(times, stretch.end + 1e-9 * length, "right"))
                outputs = np.round((times[done:reached] - stretch.start) / length, 9).clip(1e-9, 1)
                if not outputs.size or outputs[-1] < 1:
                    outputs = np.append(outputs, 1.0)
                route.append((stretch, reached, outputs))
                done = reached
            self._routes[steps] = route
        return self._routes[steps]

    def _stretches(self, steps: bool) -> Iterator[_Stretch]:
        mesh = self._system.mesh
        assert mesh is not None
        phase_of, position = np.zeros((2, len(mesh.times)), dtype=int)
        for number, phase in enumerate(self._structure.phases):
            phase_of[phase.points], position[phase.points] = number, np.arange(len(phase.points))
        shares = np.concatenate([[0.0], np.cumsum(mesh.element_weights)])
        for nodes, left, right in zip(mesh.nodes, mesh.firsts, mesh.lasts, strict=True):
            start, end = mesh.times[left], mesh.times[right]
            if not steps and np.ptp(phase_of[nodes]) == 0:
                yield _Stretch(start, end, phase_of[nodes[0]], position[nodes], left)
                continue
            cuts = start + (end - start) * shares
            for k, node in enumerate(nodes):
                origin = None if k else left
                yield _Stretch(cuts[k], cuts[k + 1], phase_of[node], position[[node]], origin)

    def _polynomials(
        self, phase: int, nodes: Indices, channels: Floats, bounds: tuple[Floats, Floats]
    ) -> Floats:
        """By stretch, each channel's polynomial, drawn towards its mean enough not to overshoot."""
        mesh, values = self._system.mesh, channels[:, nodes].swapaxes(0, 1)
        if mesh is None or nodes.shape[1] == 1 or not values.size:
            return values
        coefficients = values @ mesh.basis.T
        series = self._daes[phase].channel_series
        points = self._structure.phases[phase].points[nodes]
        columns = self._system.grid[series][:, points].swapaxes(0, 1)
        is_input = (series >= 0) & self._structure.is_input[series]
        least, most = values.min(axis=2), values.max(axis=2)
        low = np.where(is_input, np.minimum(bounds[0][columns].min(axis=2), least), -np.inf)
        high = np.where(is_input, np.maximum(bounds[1][columns].max(axis=2), most), np.inf)
        # Data with a flat stretch is a step, and stays within its own values.
        is_step = (np.diff(values, axis=2) == 0).any(axis=2)
        low, high = np.where(is_step, least, low), np.where(is_step, most, high)
        mean, shrink, moves = values @ mesh.element_weights, np.ones(least.shape), least < most
        curve = coefficients[moves] @ _PROBES[: nodes.shape[1]] - mean[moves, None]
        with np.errstate(all="ignore"):
            room = (
                np.where(curve > 0, (high - mean)[moves, None], (low - mean)[moves, None]) / curve
            )
        shrink[moves] = np.nan_to_num(np.abs(room), nan=1.0).min(axis=1, initial=1.0)
        coefficients *= shrink[:, :, None]
        coefficients[:, :, 0] += (1 - shrink) * mean
        return coefficients

    def _signals(
        self, stretches: Sequence[_Stretch], plan: Floats, bounds: tuple[Floats, Floats]
    ) -> dict[int, Floats]:
        """The coefficients of the channels on each stretch, by its position."""
        channels = [dae.channels(plan) for dae in self._daes]
        signals: dict[int, Floats] = {}
        for alike in grouped(numbered((each.phase, len(each.nodes)) for each in stretches)):
            phase, nodes = (
                stretches[alike[0]].phase,
                np.array([stretches[at].nodes for at in alike]),
            )
            polynomials = self._polynomials(phase, nodes, channels[phase], bounds)
            signals.update(zip(alike.tolist(), polynomials, strict=True))
        return signals

    def _on_mesh(self, plan: Floats, samples: Floats) -> Floats:
        system, structure = self._system, self._structure
        assert system.mesh is not None
        simulated = np.zeros(system.grid.shape, dtype=bool)
        simulated[structure.is_state] = True
        if system.mesh.scheme != "forward":  # whose nodes lie after the jump, not before it
            for phase in structure.phases:
                simulated[np.ix_(phase.unknowns, phase.points)] = True
        simulated[:, 0] = False
        series, points = np.nonzero(simulated & (system.grid >= 0))
        point = plan.copy()
        point[system.grid[series, points]] = samples[points - 1, -1, series]
        return point


_PROBES = np.vander(np.linspace(0, 1, 65), 10, increasing=True).T
