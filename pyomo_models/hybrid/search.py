"""A best-first search over event sequences, each of which is optimised locally.

A sequence is represented by a plan that has it. That plan is brought as close to the limits as it
will go, optimised if it meets them, and then varied into plans with neighbouring sequences.
"""

import math
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_models.hybrid import edges, moves
from pyomo_models.hybrid.feasibility import Feasibility, Trial
from pyomo_models.hybrid.forward import Events
from pyomo_models.hybrid.guards import EventError
from pyomo_models.hybrid.nlp import Nlp, UndefinedStartError
from pyomo_models.hybrid.optimiser import NotConvergedError, optimise
from pyomo_models.hybrid.results import Result, overshooting, result_of
from pyomo_models.hybrid.runs import Schedule
from pyomo_models.hybrid.stages import sequence_text
from pyomo_models.support.errors import ModelError, listing

SECONDS = 5.0
_PATIENCE = 4  # sequences in a row that bring nothing new, once there is an optimum
_SHORT = 8  # events; longer sequences are slow to simulate, and wait their turn
_BETTER = 1e-5  # of the objective's size, lest rounding swap one optimum for its twin


class NoPlanError(ModelError):
    """`ControlProblem.solve` found no optimum. That does not prove that there is none.

    Attributes:
        closest: The result of the plan that came closest to meeting every limit, if any.
    """

    def __init__(self, message: str, closest: Result | None = None) -> None:
        super().__init__(message)
        self.closest = closest


def best_plan(nlp: Nlp, guess: Schedule, seconds: float, widely: bool) -> Result:
    """IPOPT from `guess`, and then other event sequences for at most `seconds` of processor time:
    always if `widely`, and else only if IPOPT fails."""
    guess = guess.with_flat(np.clip(guess.flat, nlp.lower, nlp.upper))
    nlp = replace(nlp, gives_up=seconds > 0)
    try:
        first, failure = optimise(nlp, guess), None
    except NotConvergedError as error:
        first, failure = None, error
    has_events = any(nlp.shooting.equations.process.transitions.values())
    if first is not None and not (widely and has_events and seconds):
        return first
    search = _Search(nlp, guess, seconds)
    search.run(first, {} if failure is None else failure.visited)
    if search.best is None:
        raise search.failure(str(failure))
    return replace(search.best, cut_short=search.is_out_of_time())


class _Search:
    def __init__(self, nlp: Nlp, guess: Schedule, seconds: float) -> None:
        deadline = time.thread_time() + seconds
        self.is_out_of_time = lambda: time.thread_time() >= deadline
        self._nlp = replace(nlp, is_out_of_time=self.is_out_of_time)
        self._untimed, self._guess, self._seconds = nlp, guess, seconds
        self._feasibility = Feasibility(self._nlp, guess)
        self._waiting: dict[Events, Trial] = {}
        self._tried: set[Events] = set()
        self._optimised: set[Events] = set()
        self._varied: set[Events] = set()
        self._closest: Trial | None = None
        self.best: Result | None = None

    def run(self, first: Result | None, visited: Mapping[Events, Schedule]) -> None:
        if first is None:
            self._offer([self._guess, *visited.values()])
        else:
            self._vary(self._keep(first))
        self._offer(moves.samples(self._nlp, self._guess))
        idle = 0
        while self._waiting and idle < _PATIENCE and not self.is_out_of_time():
            start, before = min(self._waiting.values(), key=self._rank), self.best
            is_new = self._has_new_event(start)
            del self._waiting[start.events]
            self._tried.add(start.events)
            near = self._feasibility.restored(start, self._optimised)
            self._note(near)
            optimum = None
            if near.feasible and near.events not in self._optimised:
                optimum = self._optimum(near)
            for trial in (None if optimum is None else self._keep(optimum), near, start):
                self._vary(trial)
            idle = idle + 1 if before is not None and self.best is before and not is_new else 0

    def _has_new_event(self, trial: Trial) -> bool:
        return bool(set(trial.events).difference(*self._tried))

    def _rank(self, trial: Trial) -> tuple[float, ...]:
        """An event that has not been tried yet may unlock others, however little it helps."""
        sense = self._nlp.shooting.goals.sense
        is_worse = self.best is not None and trial.cost >= sense * self.best.objective
        effort = (len(trial.events) // _SHORT).bit_length()
        return not self._has_new_event(trial), is_worse, effort, *trial.merit

    def _note(self, trial: Trial) -> None:
        if self._closest is None or trial.merit < self._closest.merit:
            self._closest = trial

    def _offer(self, schedules: Iterable[Schedule]) -> None:
        for schedule in schedules:
            trial = self._feasibility.trial(schedule)
            if trial is not None:
                self._note(trial)
                if trial.events not in self._tried:
                    rival = self._waiting.get(trial.events, trial)
                    self._waiting[trial.events] = min(rival, trial, key=self._rank)
            if self.is_out_of_time():
                return

    def _vary(self, trial: Trial | None) -> None:
        def is_known(kept: Events, following: str | None) -> bool:
            known = (*self._tried, *self._waiting)
            return any((*each, None)[: len(kept) + 1] == (*kept, following) for each in known)

        if trial is not None and trial.events not in self._varied:
            self._varied.add(trial.events)
            self._offer(moves.neighbours(self._nlp, trial.schedule, is_known))

    def _optimum(self, start: Trial) -> Result | None:
        # The first feasible plan is optimised however long that takes.
        nlp = self._untimed if self.best is None else self._nlp
        self._optimised.add(start.events)
        try:
            return optimise(nlp, start.schedule)
        except NotConvergedError as error:
            self._offer(error.visited.values())
            latest = error.visited.get(start.events, start.schedule)
        except (EventError, UndefinedStartError):
            return None
        with suppress(EventError):
            return edges.optimise_stages(nlp, latest)
        return None

    def _keep(self, optimum: Result) -> Trial | None:
        shooting, margin = self._nlp.shooting, _BETTER * self._feasibility.sizes[0]
        gain = math.inf if self.best is None else self.best.objective - optimum.objective
        if self.best is None or shooting.goals.sense * gain > margin:
            self.best = optimum
        events = optimum.run.sequence
        self._optimised.add(events)
        self._tried.add(events)
        self._waiting.pop(events, None)
        return self._feasibility.trial(Schedule.read(shooting.equations.process, optimum))

    def failure(self, cause: str) -> NoPlanError:
        """`cause` is why IPOPT stopped on its way from the first guess."""
        count = max(len(self._tried), 1)
        tried = "one event sequence" if count == 1 else f"{count} event sequences"
        sentences = [f"The search found no solution in {tried}, which does not rule out others."]
        if not any(self._nlp.shooting.equations.process.transitions.values()):
            sentences = ["The search found no solution."]
        closest = None
        if self._closest is not None:
            closest = result_of(self._nlp.shooting, self._closest.schedule)
            which = f"The closest plan has {sequence_text(self._closest.events)}"
            if self._closest.feasible and not overshooting(closest):
                sentences.append(f"{which}. It meets every limit, but is not known to be optimal.")
            else:
                misses = (f"{name} by {by:.3g}" for name, by in closest.violations.items() if by)
                sentences.append(f"{which}, and misses {listing(misses)}.")
        sentences.append(f"From the first guess: {cause}")
        if self.is_out_of_time():
            sentences.append(f"Time ran out: raise search from {self._seconds:g} seconds.")
        sentences.append(
            "Try another first guess, or pass the multi-stage or smoothed model to "
            "relaxation.diagnose to see what conflicts."
        )
        return NoPlanError(" ".join(sentences), closest)
