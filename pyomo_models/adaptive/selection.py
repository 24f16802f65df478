"""Fits candidates, rejects the unusable ones, and picks the best by simulation."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_models.adaptive.linear import LinearModel, by_input, sampled
from pyomo_models.adaptive.modulating import Candidate, Structure, estimate
from pyomo_models.adaptive.observers import IntegralObserver
from pyomo_models.adaptive.record import Record
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

Limits = tuple[float | None, float | None]
Delays = Mapping[str, float | tuple[float, float]]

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
    """`vet` may reject a model by raising `ModelError`.

    The first `lead` samples are not scored. They only supply the inputs that arrive late.
    """

    record: Record
    output: str
    observer_window: float
    gain_limits: Mapping[str, Limits]
    vet: Callable[[LinearModel], object] | None = None
    lead: int = 0

    def simulate(self, model: LinearModel) -> Floats:
        """The model's output over the record, from the observed initial state."""
        record, point = self.record, model.operating_point
        inputs = record.deviations(model.inputs, point)
        held = [name for name in model.inputs if name in record.held]
        observer = IntegralObserver(model, self.observer_window, record.step, held)
        output = record.signals[self.output][self.lead :] - point[self.output]
        system = sampled(model, record)
        start = observer.initial_state(inputs[-len(output) - system.lead :], output) / system.scale
        return system.continued(inputs, len(output), start) @ system.C + point[self.output]

    def error(self, model: LinearModel) -> float:
        with np.errstate(all="ignore"):
            squares = (self.record.signals[self.output][self.lead :] - self.simulate(model)) ** 2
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
        delays: Mapping[str, float] | None = None,
    ) -> Trial:
        model = None
        try:
            model = estimate(self.record, self.output, inputs, candidate, point, fit_level, delays)
            self.vet_model(model)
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

    def vet_model(self, model: LinearModel) -> None:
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
    candidates: Iterable[Candidate], gain_limits: Mapping[str, Limits], inputs: Sequence[str]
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


def delay_ranges(
    delays: Delays, inputs: Sequence[str], longest: float
) -> dict[str, tuple[float, float]]:
    """The least and the greatest dead time of every input, within 0 and `longest`."""
    ranges = dict.fromkeys(inputs, (0.0, longest))
    for name in checks.known("input", by_input("delays", delays, inputs), inputs):
        given, what = delays[name], f"The dead time of '{name}'"
        if not isinstance(given, tuple | list):
            given = (checks.finite(what, given),) * 2
        low, high = checks.span(what, given)
        if checks.positive(what, low, or_zero=True) > longest:
            raise ModelError(
                f"{what} is {low:g}, which is over half the record. Record for longer."
            )
        ranges[name] = (low, min(high, longest))
    return ranges


def first_guesses(
    trials: Sequence[Trial], inputs: Sequence[str]
) -> dict[Structure, list[LinearModel]]:
    """For each structure that was tried, its best model, unless all were rejected."""
    guesses: dict[Structure, list[LinearModel]] = {}
    for trial in sorted(trials, key=lambda each: each.error):
        usable = [trial.model] if trial.model and not trial.rejection else []
        guesses.setdefault(trial.candidate.structure(inputs), usable)
    return guesses


def _why_none(trials: Sequence[Trial]) -> str:
    reasons = [trial.rejection for trial in trials]
    if len(reasons) == 1:
        return reasons[0]
    commonest = max(reasons, key=reasons.count)
    return (
        f"All {len(reasons)} candidates were rejected, {reasons.count(commonest)} of them for "
        f"this reason. {commonest}"
    )
