"""Fits candidates, rejects the unusable ones, and picks the best by simulation."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_models.adaptive.linear import LinearModel, sampled
from pyomo_models.adaptive.modulating import Candidate, estimate
from pyomo_models.adaptive.observers import IntegralObserver
from pyomo_models.adaptive.record import Record
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

MAX_CANDIDATES = 200
_WORTH_AN_ORDER = 0.9  # the share of the squared error that a higher order must get below
_EXACT = 1e-6  # of the output's variance: what is left is interpolation error


@dataclass(frozen=True)
class Trial:
    """`error` is the integral of the squared simulation error, and infinite once rejected."""

    candidate: Candidate
    model: LinearModel | None
    error: float = math.inf
    rejection: str = ""


@dataclass(frozen=True)
class Selector:
    """`vet` may reject a model by raising `ModelError`."""

    record: Record
    output: str
    observer_window: float
    gain_limits: Mapping[str, Any]
    vet: Callable[[LinearModel], object] | None = None

    def simulate(self, model: LinearModel) -> Floats:
        """The model's output over the record, from the observed initial state."""
        record, point = self.record, model.operating_point
        inputs = record.deviations(model.inputs, point)
        held = [name for name in model.inputs if name in record.held]
        observer = IntegralObserver(model, self.observer_window, record.step, held)
        start = observer.initial_state(inputs, record.signals[self.output] - point[self.output])
        system = sampled(model, record)
        return system.states(inputs, start / system.scale) @ system.C + point[self.output]

    def error(self, model: LinearModel) -> float:
        with np.errstate(all="ignore"):
            squares = (self.record.signals[self.output] - self.simulate(model)) ** 2
            error = float(self.record.step * (squares.sum() - (squares[0] + squares[-1]) / 2))
        if not math.isfinite(error):
            raise ModelError("The simulation overflows. Look for a wild value in the data.")
        return error

    def attempt(
        self,
        candidate: Candidate,
        inputs: Sequence[str],
        point: Mapping[str, float],
        fit_level: bool = False,
    ) -> Trial:
        model = None
        try:
            model = estimate(self.record, self.output, inputs, candidate, point, fit_level)
            self._require_plausible(model)
            return Trial(candidate, model, self.error(model))
        except ModelError as error:
            return Trial(candidate, model, rejection=str(error))

    def best(self, trials: Sequence[Trial]) -> tuple[Trial, LinearModel]:
        """The least error, unless a lower order does nearly as well."""
        usable = [(each, each.model) for each in trials if each.model and not each.rejection]
        if not usable:
            raise ModelError(_why_none(trials))
        exact = _EXACT * np.var(self.record.signals[self.output]) * self.record.duration
        enough = max(min(each.error for each, _ in usable) / _WORTH_AN_ORDER, exact)
        return min(
            (pair for pair in usable if pair[0].error <= enough),
            key=lambda pair: (pair[1].order, pair[0].error),
        )

    def _require_plausible(self, model: LinearModel) -> None:
        if not model.is_stable:
            raise ModelError(
                "The model is unstable. Try another order or window, or a run with steps in it."
            )
        for name, gain in model.gains.items():
            low, high = checks.span(name, self.gain_limits.get(name))
            if not low < gain < high:
                raise ModelError(
                    f"The gain of '{name}' is not between {low:g} and {high:g}. Record a run that "
                    "moves it more, and on its own."
                )
        if self.vet is not None:
            self.vet(model)


def checked(
    candidates: Iterable[Candidate], gain_limits: Mapping[str, Any], inputs: Sequence[str]
) -> tuple[Candidate, ...]:
    found = (candidates,) if isinstance(candidates, Candidate) else tuple(candidates)
    checks.whole("The number of candidates", len(found), 1, MAX_CANDIDATES)
    for each in found:
        if not isinstance(each, Candidate):
            raise ModelError(f"{each!r} is not a candidate. Write Candidate(N, M, window).")
        if isinstance(each.zeros, Mapping):
            checks.known("input", each.zeros, inputs)
    for name in checks.known("input", gain_limits, inputs):
        checks.span(f"The gain limits of '{name}'", gain_limits[name])
    return found


def _why_none(trials: Sequence[Trial]) -> str:
    reasons = [trial.rejection for trial in trials]
    if len(reasons) == 1:
        return reasons[0]
    commonest = max(reasons, key=reasons.count)
    return (
        f"All {len(reasons)} candidates were rejected, {reasons.count(commonest)} of them for "
        f"this reason. {commonest}"
    )
