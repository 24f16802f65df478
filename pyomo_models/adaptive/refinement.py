"""Chooses the order, the dead times and the kind of start, by simulation error.

A richer model must earn its unknowns by the Bayesian information criterion. Residuals that are
correlated, as those of a real plant are, count as fewer samples.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_models.adaptive.linear import LinearModel
from pyomo_models.adaptive.modulating import Candidate, Structure
from pyomo_models.adaptive.output_error import Estimate, OutputError, Start
from pyomo_models.adaptive.record import Record
from pyomo_models.adaptive.selection import Trial
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

Guesses = Mapping[Structure, Sequence[LinearModel]]
_SCANNED_LAGS = 8
_CONFOUNDED = 3.0  # times the standard error that a gain would have if the start were known
_LEAST_SAMPLES = 8.0  # independent ones, below which the criterion would favour more unknowns


@dataclass(frozen=True)
class Refined:
    """`open_errors` are the gains' standard errors without the assumption of a start from rest."""

    best: Estimate
    gain_errors: Mapping[str, float]
    open_errors: Mapping[str, float]

    def candidate(self, trials: Sequence[Trial]) -> Candidate:
        """The best of the first guesses that have the model's structure."""
        inputs, structure = self.best.problem.inputs, (len(self.best.lags), self.best.terms)
        alike = (each for each in trials if each.candidate.structure(inputs) == structure)
        return min(alike, key=lambda each: each.error).candidate


def refine(
    record: Record,
    output: str,
    guesses: Guesses,
    ranges: Mapping[str, tuple[float, float]],
    starts: Sequence[Start],
    vet: Callable[[LinearModel], object],
    skip: int | None = None,
) -> Refined:
    """`guesses` has any first guesses for each structure, and `ranges` each dead time's limits.

    The last of `starts` assumes least. `vet` may reject a model by raising `ModelError`. By
    default, as many outputs are skipped as inputs from before the record may cause.
    """
    problems = [OutputError(record, output, ranges, start, skip or 0) for start in starts]
    found = [each for problem in problems for each in _search(problem, guesses)]
    best, inflation = _chosen(found, vet)
    if skip is None and (unexplained := _unexplained(best)):
        problem = replace(best.problem, skip=unexplained)
        rivals = [each for each in found if each.problem is best.problem]
        with suppress(ModelError):  # the model of the whole record stands if these are rejected
            best, inflation = _chosen([problem.minimise(*each.guess) for each in rivals], vet)
    # A dead time that is dropped below is not known to be nil, so it counts in the errors.
    errors, delay_errors = best.problem.standard_errors(best, inflation)
    open_errors = errors
    if best.problem.start.at_rest and not starts[-1].at_rest:
        problem = replace(best.problem, start=replace(starts[-1], at_rest=True))
        refitted = problem.at(best.terms, best.lags, best.delays)
        open_errors = problem.standard_errors(refitted, inflation, unsettled=True)[0]
    simpler = _without_idle_delays(best, delay_errors, inflation)
    if _score(simpler, inflation) <= _score(best, inflation) and not _rejection(simpler, vet):
        best = simpler
    if skip is None and best.problem.skip not in (0, _unexplained(best)):
        best = replace(best.problem, skip=_unexplained(best)).minimise(*best.guess)
    return Refined(best, errors, open_errors)


def hangs_on_the_start(estimate: Estimate) -> bool:
    """Whether a fitted initial state can stand in for a gain, as it can in a single step."""
    problem = estimate.problem
    rested = replace(problem, start=replace(problem.start, at_rest=True))
    known = replace(estimate, coefficients=estimate.coefficients[: -len(estimate.lags)])
    errors, least = problem.standard_errors(estimate, 1.0)[0], rested.standard_errors(known, 1.0)[0]
    return any(errors[name] > _CONFOUNDED * least[name] for name in errors)


def gain_errors(problem: OutputError, model: LinearModel) -> dict[str, float]:
    """For a model from elsewhere: the errors at the nearest minimum, and its distance from that."""
    terms = tuple(len(b) for b in model.numerators.values())
    nearest = problem.minimise(terms, *_in_samples(model, problem.record.step))
    errors, _ = problem.standard_errors(nearest, nearest.correlation_time)
    return {
        name: math.hypot(errors[name], gain - model.gains[name])
        for name, gain in nearest.model.gains.items()
    }


def _in_samples(model: LinearModel, step: float) -> tuple[Floats, Floats]:
    return model.poles * step, np.array(list(model.delays.values())) / step


def _search(problem: OutputError, guesses: Guesses) -> list[Estimate]:
    """The best of each structure, from its first guesses and from the next simpler one."""
    step, found = problem.record.step, []
    simpler = _first_order(problem)
    for order, terms in sorted(guesses):
        points = [_extended(simpler, order), *(_in_samples(m, step) for m in guesses[order, terms])]
        best = min((problem.minimise(terms, *each) for each in points), key=_squares)
        shifted = problem.scan(best)
        if np.abs(shifted.delays - best.delays).max() > 1:
            best = min(best, problem.minimise(*shifted.guess), key=_squares)
        found.append(simpler := best)
    return found


def _first_order(problem: OutputError) -> Estimate:
    """The best lag with dead times on a grid, which needs no guess."""
    terms = (1,) * len(problem.inputs)
    lags = np.linspace(0, math.log(len(problem.record)), _SCANNED_LAGS)[:, None]
    best = min(
        (problem.scan(problem.at(terms, lag, problem.shortest)) for lag in lags), key=_squares
    )
    return problem.scan(best) if len(terms) > 1 else best


def _extended(simpler: Estimate, order: int) -> tuple[Floats, Floats]:
    """Further poles take over a part of the dead time, which is how a low order mimics them."""
    poles, extra = simpler.poles, order - len(simpler.lags)
    if not extra:
        return poles, simpler.delays
    spare = (simpler.delays - simpler.problem.shortest).min() / 2
    lag = max(spare / extra, 0.2 / np.abs(poles).max())
    return np.append(poles, [-1 / lag] * extra), simpler.delays - lag * extra


def _unexplained(estimate: Estimate) -> int:
    return 0 if estimate.problem.start.at_rest else int(estimate.delays.max())


def _chosen(
    found: Sequence[Estimate], vet: Callable[[LinearModel], object]
) -> tuple[Estimate, float]:
    """The estimate, and the correlation time of the least residuals."""
    inflation = min(found, key=_squares).correlation_time
    ranked = sorted(found, key=lambda each: _score(each, inflation))
    for each in ranked:
        if not _rejection(each, vet):
            return each, inflation
    raise ModelError(_rejection(ranked[0], vet))


def _score(estimate: Estimate, inflation: float) -> float:
    count = max(len(estimate.residuals) / inflation, _LEAST_SAMPLES)
    return count * math.log(estimate.variance) + estimate.unknowns * math.log(count)


def _without_idle_delays(best: Estimate, errors: Floats, inflation: float) -> Estimate:
    """Refitted with the dead times that the record does not tell from their least value."""
    problem = best.problem
    count = max(len(best.residuals) / inflation, _LEAST_SAMPLES)
    idle = problem.is_free & (best.delays - problem.shortest <= math.sqrt(math.log(count)) * errors)
    if not idle.any():
        return best
    ranges = {
        name: (low, low if is_idle else high)
        for (name, (low, high)), is_idle in zip(problem.ranges.items(), idle, strict=True)
    }
    return replace(problem, ranges=ranges).minimise(*best.guess)


def _rejection(estimate: Estimate, vet: Callable[[LinearModel], object]) -> str:
    try:
        vet(estimate.model)
    except ModelError as error:
        return str(error)
    return ""


def _squares(estimate: Estimate) -> float:
    return float(estimate.residuals @ estimate.residuals)
