"""Keeps a local model up to date while a plant runs."""

import logging
import math
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from pyomo_models.adaptive.linear import LinearModel
from pyomo_models.adaptive.modulating import Candidate, require_excitation
from pyomo_models.adaptive.record import MAX_SAMPLES, History, Record
from pyomo_models.adaptive.selection import Selector, Trial, checked
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError, listing

logger = logging.getLogger(__name__)

MAX_LOG = 10_000
Action = Literal["wait", "first", "keep", "update", "replace"]


@dataclass(frozen=True)
class Adaptation:
    """When to identify again. Windows are in intervals, and the defaults suit a slow thermal plant.

    `variance` separates a still signal from an excited one: one number, or one by signal. Data are
    informative if `informative_inputs` inputs, or all, are excited and correlate with the output.
    A model is rejected unless its gains lie strictly within `gain_limits`, which go by input.
    """

    candidates: Sequence[Candidate] = (
        Candidate(3, 4, 150.0),
        Candidate(3, 4, 200.0),
        Candidate(5, 6, 200.0),
    )
    gain_limits: Mapping[str, Any] = field(default_factory=dict)
    interval: float = 250.0
    observer_window: float = 500.0
    variance: float | Mapping[str, float] = 0.01
    correlation: float = 0.5
    informative_inputs: int = 2
    error_threshold: float = 500.0
    first_window: int = 8
    update_window: int = 16
    replace_window: int | None = 4  # None never replaces

    def __post_init__(self) -> None:
        for name in ("interval", "observer_window", "error_threshold"):
            checks.positive(name, getattr(self, name))
        for each in (
            self.variance.values() if isinstance(self.variance, Mapping) else [self.variance]
        ):
            checks.positive("variance", each)
        if not 0 <= checks.finite("correlation", self.correlation) < 1:
            raise ModelError(f"correlation must be from 0 to below 1, not {self.correlation!r}.")
        checks.whole("informative_inputs", self.informative_inputs, 0, 100)
        least = math.ceil(self.observer_window / self.interval)
        for name in ("first_window", "update_window", "replace_window"):
            if name != "replace_window" or self.replace_window is not None:
                what = f"To cover the observer's window, {name}"
                checks.whole(what, getattr(self, name), least, 1000)


@dataclass(frozen=True)
class Decision:
    """`model` is the one in force afterwards, and `error` the score of the one before, if any."""

    time: float
    action: Action
    reason: str
    error: float | None
    model: LinearModel | None


@dataclass(frozen=True)
class _Rest:
    """An operating point: an interval in which every signal was nearly constant."""

    interval: int
    unrest: float
    means: Mapping[str, float]


class Reidentifier:
    """Give `update` every sample. After each interval it keeps, updates or replaces `model`.

    A `held` input is given as it has been since the previous sample. `vet` may reject a model by
    raising `ModelError`. `log` has the latest 10,000 decisions, and Python's logging gets all.
    """

    def __init__(
        self,
        inputs: str | Sequence[str],
        output: str,
        sample_time: float,
        adaptation: Adaptation | None = None,
        *,
        held: Collection[str] = (),
        model: LinearModel | None = None,
        vet: Callable[[LinearModel], object] | None = None,
    ) -> None:
        self._inputs, self._output, self._vet = checks.names(inputs), output, vet
        checks.distinct(output, self._inputs)
        self._rules = rules = adaptation or Adaptation()
        self._candidates = checked(rules.candidates, rules.gain_limits, self._inputs)
        self._step = checks.positive("sample_time", sample_time)
        signals = (*self._inputs, output)
        given = rules.variance
        self._variances = given if isinstance(given, Mapping) else dict.fromkeys(signals, given)
        if set(self._variances) != set(signals):
            raise ModelError(f"Give one variance, or one for each of {listing(signals)}.")
        longest = max(rules.first_window, rules.update_window, rules.replace_window or 0)
        steps = rules.interval / sample_time
        if not 2 <= steps < MAX_SAMPLES / longest or abs(steps - round(steps)) > 1e-6:
            raise ModelError(
                f"The interval of {rules.interval:g} must be a whole number of samples of "
                f"{sample_time:g}, from 2 to {MAX_SAMPLES // longest:,}. Change either."
            )
        self._per_interval = round(steps)
        held = checks.known("held input", held, self._inputs)
        self._history = History(signals, held, sample_time, longest * self._per_interval + 1)
        self.model = model
        self.log: deque[Decision] = deque(maxlen=MAX_LOG)
        self._samples = self._intervals = 0
        self._unbroken = 0  # the latest intervals without a missing value
        self._rests: deque[_Rest] = deque(maxlen=longest)
        self._since = 0  # the interval of the model's operating point
        self._structures = self._candidates
        if model is not None:
            checks.known("output", model.output, [output])
            checks.known("input", model.inputs, self._inputs)
            self._structures = tuple(_like(model, each) for each in self._candidates)

    def update(self, sample: Mapping[str, float]) -> Decision | None:
        """Take the next sample, and return the decision if it ends an interval."""
        self._history.append(sample)
        self._intervals, within = divmod(self._samples, self._per_interval)
        self._samples += 1
        if within or not self._intervals:
            return None
        self._look_for_rest()
        action, reason, error = self._start() if self.model is None else self._review(self.model)
        time = (self._samples - 1) * self._step
        self.log.append(Decision(time, action, reason, error, self.model))
        logger.info("'%s' at %g: %s. %s", self._output, time, action, reason)
        return self.log[-1]

    def _look_for_rest(self) -> None:
        record = self._window(1)
        self._unbroken = self._unbroken + 1 if record.is_complete else 0
        unrest = max(self._excitation(record, name) for name in record.signals)
        if self._unbroken and unrest < 1:
            means = {name: float(values.mean()) for name, values in record.signals.items()}
            self._rests.append(_Rest(self._intervals - 1, unrest, means))

    def _start(self) -> tuple[Action, str, None]:
        count = self._rules.first_window
        if self._unbroken < count:
            return "wait", f"{self._unbroken} of {count} intervals of unbroken data exist.", None
        if not self._rests:
            return "wait", "No operating point yet: no interval had all signals still.", None
        rest = self._stillest(self._intervals - count) or self._rests[-1]
        try:
            trial, model = self._fit_all(self._selector(count), rest)
        except ModelError as error:
            return "wait", str(error), None
        self._adopt(trial, model, rest)
        return "first", f"The best is {trial.candidate}, with error {trial.error:.4g}.", None

    def _review(self, model: LinearModel) -> tuple[Action, str, float | None]:
        rules = self._rules
        count = min(self._intervals - self._since, self._unbroken, rules.update_window)
        if count * rules.interval < rules.observer_window:
            return "keep", "Too few unbroken data since the operating point for a score.", None
        selector = self._selector(count)
        try:
            error = selector.error(model)
        except ModelError as failure:
            return "keep", f"No score. {failure}", None
        if error <= rules.error_threshold:
            return "keep", f"The error {error:.4g} is within {rules.error_threshold:g}.", error
        action: Action = "keep"
        reasons = [f"The error {error:.4g} exceeds {rules.error_threshold:g}."]
        try:
            model, reason = self._refit(selector, model, error)
            self.model, action = model, "update"
        except ModelError as failure:
            reason = f"Not updated. {failure}"
        reasons.append(reason)
        if rules.replace_window is not None:
            try:
                reason, action = self._replace(model, rules.replace_window), "replace"
            except ModelError as failure:
                reason = f"Not replaced. {failure}"
            reasons.append(reason)
        return action, " ".join(reasons), error

    def _refit(
        self, selector: Selector, model: LinearModel, error: float
    ) -> tuple[LinearModel, str]:
        record = selector.record
        if still := [f"'{u}'" for u in model.inputs if self._excitation(record, u) <= 1]:
            raise ModelError(f"Nearly constant: {listing(still)}.")
        require_excitation(record, self._output, model.inputs)
        point = model.operating_point
        trial, refitted = selector.best(
            [selector.attempt(each, model.inputs, point) for each in self._structures]
        )
        if trial.error >= error:
            raise ModelError(f"A refit has the error {trial.error:.4g}.")
        return refitted, f"A refit lowers it to {trial.error:.4g}."

    def _replace(self, model: LinearModel, count: int) -> str:
        rest = self._stillest(max(self._intervals - count, self._since + 1))
        if self._unbroken < count:
            raise ModelError(f"The last {count} intervals have missing values.")
        if rest is None:
            raise ModelError(f"The last {count} intervals have no new operating point.")
        selector = self._selector(count)
        trial, rival = self._fit_all(selector, rest)
        current = selector.error(model)
        comparison = f"error {trial.error:.4g} against {current:.4g}"
        if trial.error >= current:
            raise ModelError(f"The best at the new operating point has the {comparison}.")
        self._adopt(trial, rival, rest)
        return f"At the new operating point, {trial.candidate} has the {comparison}."

    def _fit_all(self, selector: Selector, rest: _Rest) -> tuple[Trial, LinearModel]:
        record = selector.record
        excited = tuple(name for name in self._inputs if self._excitation(record, name) > 1)
        telling = tuple(name for name in excited if self._correlates(record, name))
        needed = min(self._rules.informative_inputs, len(self._inputs))
        if not excited or len(telling) < needed:
            raise ModelError(
                f"The data are not informative. Excited: {listing(excited) or 'none'}. Of those, "
                f"correlated with the output: {listing(telling) or 'none'}; {needed} must be."
            )
        require_excitation(record, self._output, excited)
        choices = dict.fromkeys([excited, telling] if needed else [excited])
        return selector.best(
            [selector.attempt(each, u, rest.means) for u in choices for each in self._candidates]
        )

    def _adopt(self, trial: Trial, model: LinearModel, rest: _Rest) -> None:
        self.model, self._structures, self._since = model, (trial.candidate,), rest.interval

    def _stillest(self, first: int) -> _Rest | None:
        recent = (rest for rest in self._rests if rest.interval >= first)
        return min(recent, key=lambda rest: rest.unrest, default=None)

    def _excitation(self, record: Record, name: str) -> float:
        return float(record.signals[name].var()) / self._variances[name]

    def _correlates(self, record: Record, name: str) -> bool:
        covariance = np.cov(record.signals[name], record.signals[self._output])
        spread = math.sqrt(covariance[0, 0]) * math.sqrt(covariance[1, 1])
        return abs(covariance[0, 1]) > self._rules.correlation * spread

    def _window(self, intervals: int) -> Record:
        return self._history.latest(intervals * self._per_interval + 1)

    def _selector(self, intervals: int) -> Selector:
        rules = self._rules
        window = self._window(intervals)
        return Selector(window, self._output, rules.observer_window, rules.gain_limits, self._vet)


def _like(model: LinearModel, candidate: Candidate) -> Candidate:
    """The candidate's modulating function, with the structure of a given model."""
    raised = max(model.order - candidate.N, 0)
    zeros = {name: len(b) - 1 for name, b in model.numerators.items()}
    N, M = candidate.N + raised, candidate.M + raised
    return replace(candidate, N=N, M=M, order=model.order, zeros=zeros)
