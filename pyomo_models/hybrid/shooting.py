"""The objective and constraints as functions of a schedule, with their adjoint gradients."""

import copy
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import casadi as ca
import numpy as np

from pyomo_models.hybrid.adjoint import Sensitivities, sensitivities
from pyomo_models.hybrid.declaration import Declaration, own_bounds
from pyomo_models.hybrid.equations import Equations
from pyomo_models.hybrid.forward import NthEvent, Segment, integrate
from pyomo_models.hybrid.goals import Goals
from pyomo_models.hybrid.runs import Schedule
from pyomo_models.hybrid.symbolic import Evaluator, column, to_casadi
from pyomo_models.support.arrays import Floats


class Shooting:
    """The rows are the objective and the constraints. After `checking`, the bounded states follow.
    Last comes, for each interval that is tied to an event, the time by which that event is late."""

    def __init__(
        self, process: Declaration, goals: Goals, tolerance: float, max_events: int
    ) -> None:
        self.goals, self._tolerance, self._max_events = goals, tolerance, max_events
        self.equations = Equations(process, [integrand for _, integrand in goals.integrals])
        self.state_bounds = np.array([own_bounds(each) for each in process.states.values()])
        self.bounded = np.flatnonzero(np.isfinite(self.state_bounds).any(axis=1))
        self._checked, self._pieces = self.bounded[:0], 1
        self._finals: dict[str, Evaluator] = {}
        self._symbols, self._rates, self._bodies = self._translate(process)

    def split(self, pieces: int) -> "Shooting":
        """The same, with each interval integrated in that many equal pieces."""
        other = copy.copy(self)
        other._pieces = pieces
        return other

    def checking(self, checks: int) -> "Shooting":
        """The same, with each bounded state as a row at that many times in each interval."""
        other = self.split(checks if self.bounded.size else 1)
        other._checked = self.bounded
        return other

    def _translate(self, process: Declaration) -> tuple[ca.SX, ca.SX, ca.SX]:
        equations, count = self.equations, self.equations.count + 1
        totals, rates = ca.SX.sym("q", len(self.goals.integrals)), ca.SX.sym("r", count - 1)
        plain = ca.vertsplit(equations.symbols)
        symbols = ca.vertcat(*plain[:count], totals, *plain[count:])
        variables = [
            *equations.variables[:count],
            *(total for total, _ in self.goals.integrals),
            *equations.variables[count:],
            *map(process.rate, process.states),
        ]
        bodies = column(
            to_casadi(body, variables, ca.vertcat(symbols, rates), name)
            for name, body in self.goals.bodies.items()
        )
        return symbols, rates, bodies

    def _final(self, last: Segment) -> Floats:
        """The goals' values, beside their derivatives by time, states, integrals, held values."""
        if last.mode.name not in self._finals:
            bodies = ca.substitute(self._bodies, self._rates, last.mode.state_rates)
            table = ca.horzcat(bodies, ca.jacobian(bodies, self._symbols))
            self._finals[last.mode.name] = Evaluator(self._symbols, self.equations.size, table)
        return self._finals[last.mode.name](last.end, last.last, last.held)

    def ranges(self, intervals: int, ties: int) -> Floats:
        """The lower and upper bound of each row after the objective."""
        checked = np.tile(self.state_bounds[self._checked], (intervals * self._pieces, 1))
        return np.vstack([np.reshape(self.goals.ranges(), (-1, 2)), checked, np.zeros((ties, 2))])

    def simulate(
        self, schedule: Schedule, ties: Mapping[int, NthEvent] | None = None
    ) -> list[Segment]:
        lengths = np.repeat(schedule.lengths / self._pieces, self._pieces)
        held = np.repeat(schedule.held, self._pieces, axis=0)
        tied = {(at + 1) * self._pieces - 1: event for at, event in (ties or {}).items()}
        return integrate(self.equations, lengths, held, self._tolerance, self._max_events, tied)

    def intervals_of_events(self, segments: Sequence[Segment]) -> dict[NthEvent, int]:
        counts: Counter[str] = Counter()
        found = {}
        for each in (each for each in segments if each.hit is not None):
            counts[each.exit.name] += 1
            found[each.exit.name, counts[each.exit.name]] = each.interval // self._pieces
        return found

    def values(self, segments: Sequence[Segment]) -> Floats:
        levels = [each.last[self._checked] for each in segments if each.hit is None]
        delays = [each.end - each.due for each in segments if each.due is not None]
        return np.concatenate([self._final(segments[-1])[:, 0], *levels, delays])

    def jacobian(self, segments: Sequence[Segment]) -> Floats:
        """Each row's derivatives, in the order of `Schedule.flat`."""
        final, size = self._final(segments[-1]), self.equations.size
        pieces, checked, goals = segments[-1].interval + 1, self._checked, len(final)
        tied = np.array([each.interval for each in segments if each.due is not None], dtype=int)
        delays = goals + pieces * len(checked) + np.arange(len(tied))
        rows = goals + pieces * len(checked) + len(tied)

        def seed(k: int) -> Floats:
            slopes, piece = np.zeros((rows, 1 + size)), segments[k].interval
            if segments[k].hit is not None:
                return slopes
            slopes[goals + piece * len(checked) + np.arange(len(checked)), 1 + checked] = 1.0
            slopes[delays[tied == piece], 0] = 1.0
            if piece == pieces - 1:
                slopes[:goals] = final[:, 1 : size + 2]
            return slopes

        found = self.backward(segments, seed)
        found.ends[delays, tied] = -1.0
        found.held[:goals, -1] += final[:, size + 2 :]
        return self.flattened(found)

    def backward(self, segments: Sequence[Segment], seed: Callable[[int], Floats]) -> Sensitivities:
        return sensitivities(self.equations, segments, seed, self._tolerance)

    def flattened(self, found: Sensitivities) -> Floats:
        """Derivatives by each piece's end and held values, as derivatives by `Schedule.flat`."""
        rows, pieces = found.ends.shape
        # A longer interval moves its own end and every later one.
        by_length = np.cumsum(found.ends[:, ::-1], axis=1)[:, ::-1]
        grouped = rows, pieces // self._pieces, self._pieces
        by_held = found.held.reshape(*grouped, found.held.shape[2]).sum(axis=2)
        inputs = len(self.equations.process.inputs)
        return np.hstack(
            [
                by_length.reshape(grouped).mean(axis=2),
                by_held[:, :, :inputs].reshape(rows, -1),
                by_held[:, :, inputs:].sum(axis=1),
            ]
        )
