"""How far a plan is from meeting its limits, and a nearby plan that comes closer."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from pyomo_models.hybrid.forward import Events, Segment, events_of
from pyomo_models.hybrid.guards import EventError
from pyomo_models.hybrid.nlp import Nlp, excess
from pyomo_models.hybrid.optimiser import CHECKS
from pyomo_models.hybrid.runs import Schedule
from pyomo_models.support.arrays import Floats

_MET = 1e-7  # of a limit's size, as IPOPT's own tolerance
_MOST_SIMULATIONS = 40  # of one restoration


@dataclass(frozen=True)
class Trial:
    schedule: Schedule
    events: Events
    cost: float  # the objective, as a minimisation
    violation: float  # the norm of the limits' excesses, each relative to its size

    @property
    def feasible(self) -> bool:
        return self.violation <= _MET

    @property
    def merit(self) -> tuple[float, float]:
        """The smaller, the better."""
        return 0.0 if self.feasible else self.violation, self.cost


class _FinishedError(Exception):
    """The way out of SciPy's loop."""


class Feasibility:
    """The rows' sizes are taken at one plan, `reference`, so that all trials can be compared."""

    def __init__(self, nlp: Nlp, reference: Schedule) -> None:
        self._nlp, self._shooting = nlp, nlp.shooting.checking(CHECKS[0])
        self._free = nlp.lower < nlp.upper
        self._ranges = self._shooting.ranges(len(reference.lengths), 0)
        segments = self._shooting.simulate(reference)
        parts = [0.01 * self._shooting.values(segments), *np.vstack([[0, 0], self._ranges]).T]
        with suppress(EventError):
            slopes = self._shooting.jacobian(segments) * nlp.scale(reference.flat)
            parts += list(slopes.T[self._free])
        sizes = np.nan_to_num(np.abs(parts), posinf=0.0).max(axis=0)
        self.sizes: Floats = np.where(sizes > 0, sizes, 1.0)  # the objective's first

    def trial(self, schedule: Schedule) -> Trial | None:
        """None if the plan cannot be simulated, or leaves a row undefined."""
        return self._simulated(schedule)[0]

    def _simulated(self, schedule: Schedule) -> tuple[Trial | None, list[Segment], Floats]:
        undefined = None, list[Segment](), np.full(len(self._ranges), np.nan)
        try:
            segments = self._shooting.simulate(schedule)
        except EventError:
            return undefined
        values = self._shooting.values(segments)
        if not np.isfinite(values).all():
            return undefined
        residuals = excess(values, self._ranges) / self.sizes[1:]
        cost, violation = self._shooting.goals.sense * values[0], np.linalg.norm(residuals)
        return Trial(schedule, events_of(segments), cost, float(violation)), segments, residuals

    def restored(self, start: Trial, settled: Collection[Events] = ()) -> Trial:
        """The least violation that Gauss-Newton steps reach, before they enter a `settled` event
        sequence. Unlike IPOPT's, they end quickly where the limits cannot be met."""
        if start.feasible:
            return start
        nlp, free, origin = self._nlp, self._free, start.schedule.flat
        scale = nlp.scale(origin)[free]
        best, segments, broken = start, list[Segment](), np.zeros(0, bool)

        def residuals(unknowns: Floats) -> Floats:
            nonlocal best, segments, broken
            flat = origin.copy()
            flat[free] += (unknowns - 1) * scale
            schedule = start.schedule.with_flat(np.clip(flat, nlp.lower, nlp.upper))
            is_first = not broken.size
            trial, segments, found = self._simulated(schedule)
            if trial is not None and trial.violation < best.violation:
                best = trial
            is_done = best.feasible or best.events in settled
            if is_done or nlp.is_out_of_time() or (trial is None and is_first):
                raise _FinishedError
            broken = (found != 0) | (self._ranges[:, 0] == self._ranges[:, 1])
            return found

        def jacobian(_: Floats) -> Floats:  # always at the point that was simulated last
            slopes = self._shooting.jacobian(segments)[1:, free] * scale / self.sizes[1:, None]
            slopes[~broken] = 0.0
            if not (np.isfinite(slopes).all() and slopes.any()):
                raise _FinishedError
            return slopes

        # The unknowns start at 1, since SciPy sizes its first step by them.
        bounds = [1 + (each - origin)[free] / scale for each in (nlp.lower, nlp.upper)]
        with suppress(_FinishedError, EventError), np.errstate(all="ignore"):
            least_squares(
                residuals,
                np.ones(len(scale)),
                jacobian,
                bounds,
                ftol=1e-3,
                gtol=None,
                max_nfev=_MOST_SIMULATIONS,
            )
        return best
