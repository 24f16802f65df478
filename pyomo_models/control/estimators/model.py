"""A Pyomo model as an estimator sees it: one sample, one instant, and their noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_models.control.horizon import Horizon
from pyomo_models.control.newton import SquareSystem
from pyomo_models.control.sample import Sample, determined_by, error_terms
from pyomo_models.control.signals import by_name
from pyomo_models.dynamics.simulation.entry import with_consistent_start
from pyomo_models.dynamics.simulation.simulator import Simulator
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import ModelError, listing

MOST_ESTIMATED = 300  # states and unknowns together, since their covariance is dense
# Defaults, as shares of a variable's magnitude.
_STATE_UNCERTAINTY, _UNKNOWN_UNCERTAINTY = 0.1, 0.5
_PROCESS_NOISE = 0.5  # of the sensors' noise: a reading then makes about 40 % of an estimate


class EstimatorModel:
    """All arrays of series, and all points, are those of `sample`.

    Attributes:
        estimated: The states and then the unknowns: what is carried from sample to sample.
        shown: Those, and every variable that follows from them.
        wander: The standard deviation of each one's error in a sample: of a state's rate, or
            of an unknown's step.
        noise: The standard deviation of each of the `measured`.
        precision: That noise as a share of its variable's magnitude, for the median sensor.
        first, spread: The point to start from, and the standard deviation of each estimated.
    """

    def __init__(
        self,
        horizon: Horizon,
        measured: Any,
        unknowns: Any,
        initial: Any,
        uncertainty: Any,
        process_noise: Any,
    ) -> None:
        self.horizon, states = horizon, horizon.states
        drift = self._numbers(unknowns, horizon.disturbances, "unknowns", "unknown")
        self.unknowns = np.array(list(drift), dtype=int)
        self.upsets = np.setdiff1d(horizon.disturbances, self.unknowns)
        self.estimated = np.concatenate([states, self.unknowns])
        if len(self.estimated) > MOST_ESTIMATED:
            raise ModelError(
                f"That is {len(self.estimated):,} states and unknowns, and an estimator takes at "
                f"most {MOST_ESTIMATED}. Use a coarser model."
            )
        columns, held = determined_by(horizon), np.union1d(horizon.inputs, horizon.disturbances)
        self.sample = sample = Sample(horizon, columns, error_terms(horizon, columns, states), held)
        if not sample.is_square or len(horizon.structure.phases) > 1:
            cause = Simulator(horizon.structure).obstacle or (
                "its equations differ between samples" if states.size else "it has no derivative"
            )
            raise ModelError(f"The model's states cannot be estimated, because {cause}.")
        self.is_instant = np.isin(sample.unknown, np.setdiff1d(sample.end, sample.end[states]))
        self._algebraic = sample.unknown[self.is_instant]
        self._known = np.concatenate([self.estimated, self._algebraic - sample.end[0]])
        self.shown = np.setdiff1d(self._known, horizon.structure.rate_of)
        self.shown = np.union1d(self.shown, self.estimated)
        self.carried = sample.end[self.estimated]
        causes = [sample.start[states], sample.end[self.unknowns], sample.errors[states]]
        self.transition = SquareSystem(sample.rows, sample.unknown, sample.scale, np.hstack(causes))
        self.instant = SquareSystem(
            sample.rows.take(self.is_instant), self._algebraic, sample.scale, self.carried
        )

        noise = self._numbers(measured, self._known, "measured", "variable to measure", False)
        if not noise:
            raise ModelError("Nothing is measured. Give measured={name: its noise's deviation}.")
        self.measured, self.noise = np.array(list(noise)), np.array(list(noise.values()))
        self.shown = np.union1d(self.shown, self.measured)
        self.first = self._start(initial)
        magnitudes = np.maximum(sample.scale, np.abs(self.first))[sample.end]
        sizes = magnitudes[self.estimated]
        self.precision = np.median(self.noise / magnitudes[self.measured])
        jumps = self._numbers(process_noise, states, "process_noise", "state")
        self.wander = self._filled(jumps | drift, _PROCESS_NOISE * self.precision * sizes)
        self.wander[: len(states)] /= horizon.times[horizon.sample_ends[1]]
        shares = np.where(np.isin(self.estimated, states), _STATE_UNCERTAINTY, _UNKNOWN_UNCERTAINTY)
        given = self._numbers(uncertainty, self.estimated, "uncertainty", "state or unknown")
        self.spread = self._filled(given, shares * sizes)

    def advance(self, point: Floats, root: Floats) -> tuple[Floats, Floats] | None:
        """The point one sample on, and a square root of the covariance of the estimated there.

        None if the equations have no solution.
        """
        sample, count = self.sample, len(self.horizon.states)
        ahead = self.transition.solve(point)
        slopes = None if ahead is None else self.transition.sensitivities(ahead)
        if ahead is None or slopes is None:
            return None
        order = np.argsort(sample.unknown)
        slopes = slopes[order[np.searchsorted(sample.unknown, self.carried[:count], sorter=order)]]
        carry, disturb = np.eye(len(root)), np.eye(len(root))
        carry[:count] = slopes[:, : len(root)]
        disturb[:count] = np.hstack([slopes[:, len(root) :], slopes[:, count : len(root)]])
        return ahead, triangular(np.hstack([carry @ root, disturb * self.wander]))

    def settle(self, point: Floats, root: Floats) -> tuple[Floats, Floats] | None:
        """The same for the first instant, which no sample precedes."""
        settled = self.instant.solve(point)
        return None if settled is None else (settled, root)

    def widened(self, root: Floats) -> Floats:
        """After a sample that could not be predicted, as little is known as at the start."""
        return triangular(np.hstack([root, np.diag(self.spread)]))

    def slopes(self, point: Floats) -> Floats:
        """The derivative of every series at the end by each of the estimated."""
        slopes = np.zeros((len(self.sample.end), len(self.estimated)))
        if (algebraic := self.instant.sensitivities(point)) is not None:
            slopes[self._known[len(self.estimated) :]] = algebraic
        slopes[self.estimated] = np.eye(len(self.estimated))
        return slopes

    def _numbers(
        self, given: Any, series: Indices, what: str, kind: str, or_zero: bool = True
    ) -> dict[int, float]:
        return {
            self.horizon.number[name]: checks.positive(f"In {what}, {name}", each, or_zero=or_zero)
            for name, each in by_name(given, self.horizon.named(series, kind), what).items()
        }

    def _filled(self, given: Mapping[int, float], defaults: Floats) -> Floats:
        pairs = zip(self.estimated.tolist(), defaults, strict=True)
        return np.array([given.get(series, default) for series, default in pairs])

    def _start(self, initial: Any) -> Floats:
        horizon, system = self.horizon, self.horizon.system
        point = system.values.copy()
        names = horizon.named(self.estimated, "state or unknown")
        guesses = {
            horizon.number[name]: checks.finite(f"In initial, {name}", each)
            for name, each in by_name(initial, names, "initial").items()
        }
        for series, guess in guesses.items():
            point[system.series == series] = guess
        if lacking := [
            each for each in self.unknowns if np.isnan(point[system.series == each]).all()
        ]:
            missing = listing(horizon.names[each] for each in lacking)
            raise ModelError(
                f"The unknown {missing} has no value to start from. Give it in initial."
            )
        point = with_consistent_start(horizon.structure, horizon.scale, point)
        at_start = np.where(system.grid[:, 0] >= 0, system.grid[:, 0], system.first_columns)
        line = point[at_start]
        line[list(guesses)] = list(guesses.values())
        return np.concatenate([*[line] * (len(self.sample.lines) - 1), 0 * line])


def triangular(root: Floats) -> Floats:
    """The lower triangular square root of the same covariance, `root @ root.T`."""
    return np.transpose(np.linalg.qr(root.T, mode="r"))
