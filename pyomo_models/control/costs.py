"""A controller's objective, and its limits on how fast inputs move."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_models.control.horizon import Horizon
from pyomo_models.control.signals import Names, by_name
from pyomo_models.solver.rows import Rows, Terms
from pyomo_models.solver.shapes import Shape
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import ModelError
from pyomo_models.support.matrices import selector

_SQUARED_GAP: Shape = (
    *(("symbol", 0), ("symbol", 1), ("negative", 1), ("sum", 2)),
    *(("literal", 2.0), ("power", 2)),
)
_USUAL_GAP = 0.03  # of a variable's magnitude
_SCALED_SIZE = 100.0


class Costs:
    """The model's own objective plus tracking and move penalties. Mappings are by series.

    Set-points are data columns after the system's own, one per tracked series and time point.
    """

    def __init__(
        self,
        horizon: Horizon,
        weights: Mapping[int, float],
        terminal_weights: Mapping[int, float],
        move_penalties: Mapping[int, float],
        rate_limits: Mapping[int, float],
    ) -> None:
        system, mesh, moves = horizon.system, horizon.system.mesh, horizon.moves
        assert mesh is not None
        count, samples = len(mesh.times), moves.shape[1] - 1
        self.width = system.width + count * len(weights)
        blocks = np.arange(system.width, self.width).reshape(-1, count)
        self.setpoint_columns: dict[int, Indices] = dict(zip(weights, blocks, strict=True))
        sample_time = horizon.times[-1] / samples
        gaps: list[tuple[Indices, Indices, Floats]] = []
        for series, setpoints in self.setpoint_columns.items():
            shares = weights[series] * mesh.weights / sample_time
            shares[-1] += terminal_weights.get(series, 0.0)
            gaps.append((system.grid[series], setpoints, shares))
        for series, line in zip(horizon.inputs.tolist(), moves, strict=True):
            gaps.append((line[1:], line[:-1], np.full(samples, move_penalties.get(series, 0.0))))
        self.objective = self._objective(horizon, *map(np.concatenate, zip(*gaps, strict=True)))

        self.most_change = sample_time * np.array(
            [rate_limits.get(series, np.inf) for series in horizon.inputs.tolist()]
        )
        limited = np.isfinite(self.most_change)
        later, earlier = moves[limited, 1:].ravel(), moves[limited, :-1].ravel()
        factors = 1 / np.repeat(self.most_change[limited], samples)
        # Each row lies between -1 and 1.
        self.rates = Rows.affine(
            selector(later, system.width, factors) - selector(earlier, system.width, factors)
        )

    def _objective(self, horizon: Horizon, one: Indices, other: Indices, weights: Floats) -> Rows:
        own, kept = horizon.system.objective, np.flatnonzero(weights > 0)
        terms = Terms(
            _SQUARED_GAP,
            np.column_stack([one, other])[kept],
            np.zeros((len(kept), 0)),
            np.zeros(len(kept), dtype=int),
            weights[kept],
        )
        slopes = np.nan_to_num(abs(own.jacobian(horizon.typical)) @ (horizon.scale * horizon.free))
        size = slopes[0] + weights @ (_USUAL_GAP * horizon.scale[one]) ** 2
        linear = own.widen(self.width).linear
        total = Rows(linear, own.constant, (*own.groups, *([terms] if len(kept) else [])))
        return total.take(np.array([0]), _SCALED_SIZE / (size or _SCALED_SIZE))


def costs_from(
    horizon: Horizon, setpoints: Any, weights: Any, terminal: Any, moves: Any, rates: Any
) -> Costs:
    """From the user's mappings by name."""

    def numbers(given: Any, names: Names, what: str, or_zero: bool = True) -> dict[int, float]:
        return {
            horizon.number[name]: checks.positive(f"In {what}, {name}", each, or_zero=or_zero)
            for name, each in by_name(given, names, what).items()
        }

    everywhere = np.flatnonzero((horizon.system.grid >= 0).all(axis=1))
    chosen = by_name(setpoints, horizon.named(everywhere, "time-indexed variable"), "setpoints")
    if not chosen and horizon.system.objective_component is None:
        raise ModelError("There is nothing to aim for. Give setpoints, or the model an objective.")
    defaults = {horizon.number[name]: 1.0 for name in chosen}
    tracked = horizon.named(list(defaults), "tracked variable")
    inputs = horizon.named(horizon.inputs, "input")
    return Costs(
        horizon,
        defaults | numbers(weights, tracked, "weights"),
        numbers(terminal, tracked, "terminal_weights"),
        numbers(moves, inputs, "move_penalties"),
        numbers(rates, inputs, "rate_limits", or_zero=False),
    )
