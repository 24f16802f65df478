"""A model's one axis, whatever it is made of: its mesh, and each member's position on it."""

from typing import Any

import numpy as np
from pyomo.core import Expression, Var

from pyomo_models.dynamics.axes.axis import Axis
from pyomo_models.dynamics.axes.continuous import ContinuousAxes
from pyomo_models.dynamics.axes.mesh import Mesh, PhasedMesh, SteppedMesh
from pyomo_models.dynamics.axes.places import Locator
from pyomo_models.dynamics.axes.steps import Steps
from pyomo_models.support.marks import Mark


class Timeline:
    """`sets` are the continuous ones along it. `positions` are by phase and member."""

    def __init__(self, model: Any, axes: ContinuousAxes, steps: Steps) -> None:
        self.assumption = steps.assumption()
        self.mesh: Mesh | None = None
        self.axis, self.sets = Axis("none"), axes.sets if steps.time is None else []
        members: list[list[Any]] = []
        if (stepped := steps.time) is not None:
            self.locate = Locator([stepped], model, stepped=steps.positions)
            self.mesh = SteppedMesh.through(np.array(list(stepped.coordinates.values())))
            self.axis = Axis("time", (stepped.name,), stepped.local_name, True, stepped.labels)
            members = [stepped.members]
        else:
            phases = [number for number, phase in enumerate(axes.phases) for _ in phase]
            self.locate = Locator(self.sets, model, phases, steps.positions)
        if leads := [phase[0] for phase in axes.phases if stepped is None]:
            parts, names = [Mesh.of(each) for each in leads], tuple(each.name for each in leads)
            self.mesh = parts[0] if len(parts) == 1 else PhasedMesh.joining(parts)
            self.axis = Axis("time", names) if axes.is_time else _along(leads[0], names)
            members = [list(each) for each in leads]
            if len(leads) == 1 and marked_clocks(model, self.sets):
                self.axis = Axis("time", names, f"the scaled time {names[0]}")
            if len(leads) > 1:
                self.assumption = f"Time runs through {', then '.join(names)}."
        keys = ((phase, member) for phase, own in enumerate(members) for member in own)
        self.positions = {key: position for position, key in enumerate(keys)}


def marked_clocks(model: Any, sets: list[Any]) -> list[Any]:
    return [
        each
        for each in model.component_objects((Var, Expression))
        if each.is_indexed()
        and any(each.index_set() is axis for axis in sets)
        and Mark.CLOCK.of(each)
    ]


def _along(length: Any, names: tuple[str, ...]) -> Axis:
    return Axis("space", names, length.local_name)
