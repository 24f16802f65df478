"""One experiment's fitting problem as arrays, which outlive the changes to the model."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyomo_models.dynamics.discretisation.checkpoint import borrowed
from pyomo_models.dynamics.matching import surplus_rows, undetermined_columns
from pyomo_models.dynamics.scaling import estimate_scales, row_scales, typical_point
from pyomo_models.dynamics.simulation.simulator import Simulation, Simulator
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import TIMELESS, Relations, System
from pyomo_models.dynamics.trajectories import doc_and_unit
from pyomo_models.estimation.experiments import Experiment
from pyomo_models.estimation.posing import Posed, pose, rate_unit
from pyomo_models.estimation.request import Request
from pyomo_models.estimation.sampling import Layout
from pyomo_models.solver.ipopt import Ipopt
from pyomo_models.solver.problem import Instance, Program, Status
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.errors import ModelError, listing


@dataclass(frozen=True)
class Unknown:
    """A parameter, or the initial value of `state`."""

    name: str
    column: int
    unit: str
    is_shared: bool = False
    state: str = ""


class Trial:
    """`dependent` columns follow from the `unknowns` through the square system `equations`."""

    def __init__(self, request: Request, experiment: Experiment, layout: Layout) -> None:
        self.experiment, self.layout = experiment, layout
        self.rate_units = {name: rate_unit(request, name) for name in experiment.rate_limits}
        with borrowed(request.model):
            posed = pose(request, experiment, layout)
            self.system = system = System(request.model, request.options.time)
            self.structure = Structure(system)
            self.mesh, self.end, self.readings = posed.mesh, posed.end, posed.readings
            self.notes = posed.notes
            self.lower, self.upper = system.lower.copy(), system.upper.copy()
            self.outputs = {name: self._columns(line) for name, line in posed.members.items()}
            rates = posed.catalog.rates()
            self.rates = {
                name: self._columns([posed.catalog.lines[rates[name]][t] for t in system.times])
                for name in experiment.rate_limits
            }
            self.unknowns = self._parameters(request, posed)
            self._split(posed)
            self._take_limits(posed)
            self.scale = estimate_scales(self.structure)
            self.simulator = Simulator(self.structure)
            self.obstacle = self.simulator.obstacle

    def _columns(self, members: list) -> Indices:
        return np.array([self.system.columns.index(member) for member in members], dtype=int)

    def _parameters(self, request: Request, posed: Posed) -> list[Unknown]:
        system, unknowns = self.system, []
        in_equations = system.equations.rows.used_columns()
        for each in request.parameters:
            column = system.columns.by_id.get(id(posed.catalog.first(each.name)))
            if column is None or not in_equations[column]:
                raise ModelError(f"The parameter '{each.name}' is in no equation. Leave it out.")
            self.lower[column], self.upper[column] = each.lower, each.upper
            unknowns.append(
                Unknown(each.name, column, each.unit, each.name not in request.separate)
            )
        return unknowns

    def _split(self, posed: Posed) -> None:
        system, last = self.system, np.searchsorted(self.mesh.times, self.end)
        if any(line.max() >= len(system.free) for line in self.outputs.values()):
            raise ModelError(
                "An output is in no equation. Name a variable that the model computes."
            )
        for name, number in self.experiment.initial.items():
            if number is None:
                self._estimate_start(posed, system.columns.by_id[id(posed.catalog.first(name))])
        self.beyond = system.points > last
        rows = system.equations.rows
        wanted = rows.count(self.beyond) == 0
        self.dependent = system.free & rows.take(wanted).used_columns()
        for name, line in self.outputs.items():
            if (
                not self.dependent[line].any()
                and self.structure.rate_of[system.series[line[0]]] < 0
            ):
                raise ModelError(f"No equation gives the output {name}. Is it an input?")
        if lacking := np.flatnonzero(
            self.structure.is_input & system.series_with(self.dependent)
        ).tolist():
            names = listing(map(system.series_name, lacking))
            raise ModelError(f"No equation or column gives {names}. Add it to inputs, or fix it.")
        is_state = self.structure.is_state[system.series]
        while True:
            loose = np.zeros(system.width, dtype=bool)
            loose[self.dependent] = undetermined_columns(rows.pattern[wanted][:, self.dependent])
            self._refuse_loose(loose & (system.points == TIMELESS))
            open_starts = np.flatnonzero(loose & is_state & (system.points == 0))
            if not open_starts.size:
                break
            measured = [line[0] for line in self.outputs.values() if line[0] in open_starts]
            self._estimate_start(posed, (measured or open_starts)[0])
            self.dependent[self.unknowns[-1].column] = False
        self._refuse_loose(loose & self.mesh.is_node[system.points])
        # What is left is a value at a point where the model has no equation, such as a first rate.
        self.idle = loose | (system.free & ~self.dependent & ~self.is_unknown)
        self.dependent &= ~loose
        wanted &= rows.count(loose) == 0
        self._take_equations(wanted)

    def _estimate_start(self, posed: Posed, column: int) -> None:
        member, place = self.system.symbols[column], self.system.places[column]
        state = posed.catalog.name_of(member)
        lower, upper = member.bounds
        self.lower[column] = -np.inf if lower is None else lower
        self.upper[column] = np.inf if upper is None else upper
        name = state.replace("*", f"{place.time:g}")
        self.unknowns.append(Unknown(name, int(column), doc_and_unit(member)[1], state=state))

    def _refuse_loose(self, loose: Flags) -> None:
        if loose.any():
            names = listing(map(self.system.series_name, self.system.series[loose]))
            raise ModelError(
                f"The equations do not determine {names}. Fix it, or add it to parameters."
            )

    @property
    def is_unknown(self) -> Flags:
        return np.isin(np.arange(self.system.width), [each.column for each in self.unknowns])

    def _take_equations(self, wanted: Flags) -> None:
        """Equations beyond the square system are `ties`: conditions on the unknowns."""
        system, equations = self.system, self.system.equations
        live = np.flatnonzero(wanted & (equations.rows.count(self.dependent | self.is_unknown) > 0))
        surplus = live[surplus_rows(equations.rows.pattern[live][:, self.dependent])[1]]
        if (equations.points[surplus] > 0).any():
            structure = self.structure
            names = [
                owner.name
                for owner in equations.take(np.flatnonzero(structure.is_target_row)).owners
            ]
            names += [system.symbols[at].name for at in np.flatnonzero(structure.is_target_column)]
            raise ModelError(
                "The model has more equations than it has variables to compute. See "
                f"{listing(names or [equations.names[row] for row in surplus])}: release any "
                "target, and give as an input only what no equation determines."
            )
        self.equations = equations.take(np.setdiff1d(live, surplus))
        self.ties = equations.take(surplus)

    def _take_limits(self, posed: Posed) -> None:
        """Plain bounds stay bounds; every other inequality is a row of `limits`."""
        relations = self.system.inequalities
        is_bound = np.array([not hasattr(owner, "body") for owner in relations.owners], dtype=bool)
        is_moving = is_bound & (np.diff(relations.rows.pattern.indptr) > 1)
        is_moving &= relations.rows.count(self.is_unknown & (self.system.points == TIMELESS)) > 0
        is_moving &= relations.rows.count(self.dependent) > 0
        for row in np.flatnonzero(is_moving):
            side = self.upper if relations.signs[row] > 0 else self.lower
            side[self.system.columns.by_id[id(relations.owners[row])]] = (
                relations.signs[row] * np.inf
            )
        added = {id(each) for each in posed.added}
        is_added = np.array(
            [id(each.parent_component()) in added for each in relations.owners], bool
        )
        kept = (~is_bound | is_moving) & (relations.rows.count(self.idle | self.beyond) == 0)
        kept &= is_added | (relations.rows.count(self.dependent | self.is_unknown) > 0)
        self.limits: Relations = relations.take(np.flatnonzero(kept))
        self.is_own_limit = ~is_added[kept]

    def simulate(self, point: Floats, scale: Floats) -> Simulation:
        unbounded = np.full(self.system.width, np.inf)
        return self.simulator.run(point, scale, (-unbounded, unbounded))

    def start(self, values: Floats, simulated: bool, follows_data: bool) -> Floats:
        """A starting point with the unknowns that `values` holds."""
        system = self.system
        point = np.where(np.isfinite(values), values, typical_point(system, self.scale))
        point = self._consistent(np.nan_to_num(point))
        if simulated and not self.obstacle:
            with suppress(ModelError):
                result = self.simulate(point, self.scale).point
                if np.abs(result / self.scale).max() < 1e8:
                    point = result
        if follows_data:
            for name, line in self.outputs.items():
                samples, free = self.experiment.outputs[name], self.dependent[line]
                point[line[free]] = np.interp(self.mesh.times[free], samples.times, samples.values)
        return point

    def guesses(self) -> Floats:
        values = self.system.values.copy()
        for each in self.unknowns:
            if each.state in self.outputs:
                values[each.column] = self.experiment.outputs[each.state].values[0]
        return values

    def _consistent(self, point: Floats) -> Floats:
        """With the equations at the start solved, and those among constants."""
        rows, later = self.equations.rows, self.system.points > 0
        chosen = np.flatnonzero(rows.count(later) == 0)
        free = self.dependent & ~later & rows.take(chosen).used_columns()
        if not free.any():
            return point
        sizes = row_scales(rows.take(chosen), np.arange(len(chosen)), self.scale * free, point)
        nothing = Rows.affine(np.zeros((1, len(point))))
        program = Program(nothing, rows.take(chosen, 1 / sizes), free, self.scale)
        zeros = np.zeros(len(chosen))
        instance = Instance(point, self.lower, self.upper, zeros, zeros)
        solution = Ipopt(program).solve(instance, {"max_iter": 100})
        return solution.point if solution.status is Status.SOLVED else point
