"""One smooth set of rates in place of the modes."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
from pyomo.core import sqrt

from pyomo_models.hybrid.declaration import Declaration, Transition, by_name, number
from pyomo_models.hybrid.equations import Equations
from pyomo_models.hybrid.symbolic import column
from pyomo_models.support.errors import ModelError

_TRIALS = 32
_USE_STAGES = "Use a multi-stage model instead."


def blended_rates(process: Declaration, smoothing: Any) -> list[Any]:
    """Each mode's rates, weighted by how clearly none of its guards holds."""
    events = {each.name: each for leaving in process.transitions.values() for each in leaving}
    given = (
        by_name(smoothing, events, "event")
        if isinstance(smoothing, Mapping)
        else dict.fromkeys(events, smoothing)
    )
    equations = Equations(process)
    weights = []
    for mode, leaving in process.transitions.items():
        factors = []
        for each in leaving:
            back = _way_back(equations, mode, each)
            width = number(given.get(each.name, given.get(back)), f"The smoothing of '{each.name}'")
            if width <= 0:
                raise ModelError(f"The smoothing of '{each.name}' must be positive, not {width:g}.")
            factors.append((1 - each.guard / sqrt(each.guard**2 + width**2)) / 2)
        if not leaving and len(process.modes) > 1:
            raise ModelError(f"No event leaves the mode '{mode}', so it has no edge. {_USE_STAGES}")
        weights.append(prod(factors))
    # Two sides of one guard add up to one already, and every term saved speeds up each solve.
    is_pair = [len(leaving) for leaving in process.transitions.values()] == [1, 1]
    total = 1 if is_pair else sum(weights)
    return [
        rates[0]
        if all(rate is rates[0] for rate in rates)
        else sum(weight * rate for weight, rate in zip(weights, rates, strict=True)) / total
        for rates in zip(*process.modes.values(), strict=True)
    ]


def _way_back(equations: Equations, mode: str, event: Transition) -> str:
    """A blend has no memory, so the mode must follow from the side of each guard alone."""
    if event.reset:
        raise ModelError(f"'{event.name}' resets a state, which cannot be smoothed. {_USE_STAGES}")
    trials = np.exp(np.random.default_rng(0).normal(0, 2, (_TRIALS, len(equations.variables))))
    for back in equations.process.transitions[event.target]:
        pair = column(equations.translate(each.guard, each.name) for each in (event, back))
        read, count = equations.evaluator(pair), equations.count
        values = np.array([read(row[0], row[1:], row[count + 1 :])[:, 0] for row in trials])
        values = values[np.isfinite(values).all(axis=1)]
        if (
            back.target == mode
            and values.size
            and np.allclose(values[:, 0], -values[:, 1], 1e-12, 0)
        ):
            return back.name
    raise ModelError(
        f"No event leads back from '{event.target}' to '{mode}' on the opposite of the guard of "
        f"'{event.name}'. The mode then depends on the past, which cannot be smoothed. Declare "
        f"the way back, if there is one. {_USE_STAGES}"
    )
