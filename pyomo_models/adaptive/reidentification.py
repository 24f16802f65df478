"""Keeps a local model up to date while a plant runs."""

import logging
import math
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pyomo_models.adaptive import refinement
from pyomo_models.adaptive.adaptation import Adaptation
from pyomo_models.adaptive.linear import LinearModel, by_input
from pyomo_models.adaptive.modulating import Candidate, require_excitation
from pyomo_models.adaptive.output_error import Start
from pyomo_models.adaptive.record import MAX_SAMPLES, History, Record
from pyomo_models.adaptive.selection import Selector, Trial, checked, delay_ranges, first_guesses
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError, listing

logger = logging.getLogger(__name__)

MAX_LOG = 10_000
# A refined model always wins on the data that it was fitted to, so it must win clearly.
_CLEARLY_BETTER = 0.5
_NO_REST = (
    "No operating point yet: no interval had all signals still. If noise is the cause, raise "
    "variance or set refine=True."
)
Action = Literal["wait", "first", "keep", "update", "replace"]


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
    """An operating point: an interval in which every signal was nearly constant.

    For a refined model it is the means of the window, which begins at `interval`.
    """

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
        self._ranges = self._delay_ranges(model)
        self._lead = math.ceil(max(high for _, high in self._ranges.values()) / sample_time)
        most = longest * self._per_interval + 1 + self._lead
        self._history = History(signals, held, sample_time, most)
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
            self._rests.append(_Rest(self._intervals - 1, unrest, _means(record)))

    def _start(self) -> tuple[Action, str, None]:
        count = self._rules.first_window
        if self._unbroken < count:
            return "wait", f"{self._unbroken} of {count} intervals of unbroken data exist.", None
        rest = self._rest(count, self._intervals - count) or next(reversed(self._rests), None)
        if rest is None:
            return "wait", _NO_REST, None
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
        trial, refitted = self._fit(
            selector, [model.inputs], self._structures, model.operating_point
        )
        if not self._is_better(trial.error, error):
            raise ModelError(f"A refit has the error {trial.error:.4g}.")
        return refitted, f"A refit lowers it to {trial.error:.4g}."

    def _replace(self, model: LinearModel, count: int) -> str:
        if self._unbroken < count:
            raise ModelError(f"The last {count} intervals have missing values.")
        rest = self._rest(count, max(self._intervals - count, self._since + 1))
        if rest is None:
            raise ModelError(f"The last {count} intervals have no new operating point.")
        selector = self._selector(count)
        trial, rival = self._fit_all(selector, rest)
        current = selector.error(model)
        comparison = f"error {trial.error:.4g} against {current:.4g}"
        if not self._is_better(trial.error, current):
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
        return self._fit(selector, choices, self._candidates, rest.means)

    def _fit(
        self,
        selector: Selector,
        choices: Collection[Sequence[str]],
        candidates: Sequence[Candidate],
        point: Mapping[str, float],
    ) -> tuple[Trial, LinearModel]:
        """The best model over the choices of inputs."""
        refine, trials = self._rules.refine, []
        least = {name: low for name, (low, _) in self._ranges.items()}
        for inputs in choices:
            found = [selector.attempt(each, inputs, point, refine, least) for each in candidates]
            trials += [self._refined(selector, found, inputs, point)] if refine else found
        return selector.best(trials)

    def _refined(
        self,
        selector: Selector,
        trials: Sequence[Trial],
        inputs: Sequence[str],
        point: Mapping[str, float],
    ) -> Trial:
        try:
            found = refinement.refine(
                selector.record,
                self._output,
                first_guesses(trials, inputs),
                {name: self._ranges[name] for name in inputs},
                [Start(point, None, at_rest=False)],
                selector.vet_model,
                selector.lead,
            )
            model = found.best.model
            for name, gain in model.gains.items():
                if (error := found.gain_errors[name]) > self._rules.gain_tolerance * abs(gain):
                    raise ModelError(
                        f"The gain of '{name}' is uncertain: {gain:.3g} with a standard error of "
                        f"{error:.2g}."
                    )
            return Trial(found.candidate(trials), model, selector.error(model))
        except ModelError as error:
            return Trial(trials[0].candidate, None, rejection=str(error))

    def _is_better(self, error: float, current: float) -> bool:
        return error < current * (_CLEARLY_BETTER if self._rules.refine else 1.0)

    def _adopt(self, trial: Trial, model: LinearModel, rest: _Rest) -> None:
        self.model, self._structures, self._since = model, (trial.candidate,), rest.interval

    def _rest(self, count: int, first: int) -> _Rest | None:
        """The operating point for a model of the last `count` intervals, from `first` onwards."""
        if self._rules.refine and first == self._intervals - count:
            return _Rest(first, 0.0, _means(self._window(count)))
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
        """The window, after as many unbroken earlier samples as a dead time may need."""
        rules = self._rules
        lead = min(self._lead, (self._unbroken - intervals) * self._per_interval)
        record = self._history.latest(intervals * self._per_interval + 1 + lead)
        limits = rules.gain_limits
        return Selector(record, self._output, rules.observer_window, limits, self._vet, lead)

    def _delay_ranges(self, model: LinearModel | None) -> dict[str, tuple[float, float]]:
        rules = self._rules
        delays = {
            **dict.fromkeys(self._inputs, 0.0),
            **(model.delays if model else {}),
            **by_input("delays", rules.delays, self._inputs),
        }
        ranges = delay_ranges(delays, self._inputs, rules.update_window * rules.interval / 2)
        if not rules.refine and any(low < high for low, high in ranges.values()):
            raise ModelError("Only refinement can seek a dead time in a range. Set refine=True.")
        return ranges


def _means(record: Record) -> dict[str, float]:
    return {name: float(values.mean()) for name, values in record.signals.items()}


def _like(model: LinearModel, candidate: Candidate) -> Candidate:
    """The candidate's modulating function, with the structure of a given model."""
    raised = max(model.order - candidate.N, 0)
    zeros = {name: len(b) - 1 for name, b in model.numerators.items()}
    N, M = candidate.N + raised, candidate.M + raised
    return replace(candidate, N=N, M=M, order=model.order, zeros=zeros)
