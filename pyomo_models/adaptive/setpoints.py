"""Shifts an upstream unit's set point so that the unit after it can reach its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_models.adaptive.linear import LinearModel
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError


@dataclass(frozen=True)
class NeededLimit:
    """Moving this limit alone, from `value` to `needed`, puts the target within reach.

    For the upstream signal it is the limit of the shift.
    """

    name: str
    side: str
    value: float
    needed: float


@dataclass(frozen=True)
class SetpointPlan:
    """The steady `inputs` and `shift` give `output`, which misses the target by `shortfall`."""

    shift: float
    inputs: Mapping[str, float]
    output: float
    shortfall: float
    repairs: tuple[NeededLimit, ...]

    @property
    def reachable(self) -> bool:
        return self.shortfall == 0

    def __str__(self) -> str:
        if self.reachable:
            return f"A shift of {self.shift:.5g} reaches the target."
        repairs = ", or ".join(
            f"the {each.side} limit of {'' if each.name in self.inputs else 'the shift of '}"
            f"'{each.name}' from {each.value:.5g} to {each.needed:.5g}"
            for each in self.repairs
        )
        remedy = f"Move {repairs}." if repairs else "No input has a steady effect."
        return (
            f"The target is unreachable: the output gets to {self.output:.6g}, which is "
            f"{abs(self.shortfall):.4g} short. {remedy}"
        )


def optimise_setpoint(
    model: LinearModel,
    target: float,
    upstream: str,
    scheduled: float,
    *,
    shift_limits: Any,
    limits: Mapping[str, Any],
) -> SetpointPlan:
    """The least shift of the input `upstream` from `scheduled` that gets nearest to `target`.

    The inputs in `limits` do what they can first, each in its turn. Other inputs stay at the
    model's operating point. All values are in the signals' own units.
    """
    gains, point = model.gains, model.operating_point
    checks.known("input", [upstream, *limits], model.inputs)
    if upstream in limits:
        raise ModelError(f"'{upstream}' is the upstream signal. Limit it with shift_limits alone.")
    spans = {name: checks.span(f"The limits of '{name}'", each) for name, each in limits.items()}
    spans[upstream] = checks.span("shift_limits", shift_limits)
    centres = {**point, upstream: 0.0}
    values = {name: min(max(centres[name], low), high) for name, (low, high) in spans.items()}
    missing = (
        checks.finite("The target", target)
        - point[model.output]
        - gains[upstream] * (checks.finite("The scheduled set point", scheduled) - point[upstream])
        - sum(gains[name] * (value - centres[name]) for name, value in values.items())
    )
    levers = [name for name in spans if gains[name]]
    for name in levers:
        wanted = values[name] + missing / gains[name]
        values[name] = min(max(wanted, spans[name][0]), spans[name][1])
        missing = gains[name] * (wanted - values[name])
    if abs(missing) <= 1e-12 * max(abs(target), abs(point[model.output])):
        missing = 0.0  # rounding, when the target is exactly at the limits
    repairs = tuple(
        NeededLimit(
            name,
            "upper" if missing / gains[name] > 0 else "lower",
            values[name],
            values[name] + missing / gains[name],
        )
        for name in levers
        if missing
    )
    shift = values.pop(upstream)
    return SetpointPlan(shift, values, target - missing, missing, repairs)
