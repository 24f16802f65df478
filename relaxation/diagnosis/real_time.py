"""Restates the diagnosis of a model with scaled time in real time.

Each plan takes its own time, so each part is read off the clock of the plan that it describes.
"""

import re
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pyomo_models.dynamics.findings import Finding
from pyomo_models.dynamics.system import System
from pyomo_models.dynamics.trajectories import Trajectories, clock_of
from relaxation.records import Conflict, LimitWindow, Repair, Trace
from relaxation.result import Diagnosis

_Timed = TypeVar("_Timed", bound=LimitWindow | Finding)
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[+-]\d+)?"
_MOMENT = re.compile(rf"\b(at|from|after) t = ({_NUMBER})(?: to ({_NUMBER}))?")


def in_real_time(
    result: Diagnosis, system: System, attempt: Trajectories | None = None
) -> Diagnosis:
    """`attempt` is the closest that the solver came, which is shown where there is no plan."""
    if clock_of(system) is None:
        return result
    shown = result.trajectories if result.trajectories.times else attempt or Trajectories()
    own = _Clock(shown, system)
    repairs = [(repair, _Clock(repair.trajectories, system)) for repair in result.repairs]
    # A conflict shows each limit in the first plan in which it is the one that gives way.
    giving_way = {
        (change.name, change.side): clock
        for repair, clock in reversed(repairs)
        for change in repair.changes
    }

    def conflict(each: Conflict) -> Conflict:
        clocks = giving_way if each.excess is None else {}
        limits = (clocks.get((limit.name, limit.side), own).window(limit) for limit in each.limits)
        return replace(each, limits=tuple(limits))

    return replace(
        result,
        conflicts=tuple(map(conflict, result.conflicts)),
        repairs=tuple(clock.repair(repair) for repair, clock in repairs),
        violations=tuple(map(own.window, result.violations)),
        findings=tuple(
            replace(own.window(each), message=own.text(each.message)) for each in result.findings
        ),
        verification=replace(result.verification, reason=own.text(result.verification.reason)),
        frontiers=tuple(
            replace(each, first=own.window(each.first), second=own.window(each.second))
            for each in result.frontiers
        ),
        limits=tuple(map(own.window, result.limits)) if own.runs else (),
        traces=tuple(map(own.trace, result.traces)) if own.runs else (),
    )


class _Clock:
    """Without a plan there is no real time: windows are left out, and texts name the scaled set."""

    def __init__(self, plan: Trajectories, system: System) -> None:
        self._plan, self._axis = plan, system.time_sets[0].name
        self.runs = bool(plan.scaled_times)

    def _read(self, scaled: Any) -> Any:
        return np.interp(scaled, self._plan.scaled_times, self._plan.times).tolist()

    def window(self, part: _Timed) -> _Timed:
        known = self.runs and part.start is not None and part.end is not None
        start, end = sorted(self._read([part.start, part.end])) if known else (None, None)
        return replace(part, start=start, end=end)

    def trace(self, trace: Trace) -> Trace:
        return replace(trace, times=self._read(trace.times))

    def text(self, sentence: str) -> str:
        def restated(match: re.Match[str]) -> str:
            word, *moments = filter(None, match.groups())
            if not self.runs:
                return f"{word} the scaled time {self._axis} = {' to '.join(moments)}"
            times = (f"{self._read(float(each)):.3g}" for each in moments)
            return f"{word} t = {' to '.join(times)}"

        return _MOMENT.sub(restated, sentence)

    def repair(self, repair: Repair) -> Repair:
        return replace(
            repair,
            changes=tuple(map(self.window, repair.changes)),
            reason=self.text(repair.reason),
            traces=tuple(map(self.trace, repair.traces)),
        )
