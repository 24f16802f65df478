"""The modulating-functions estimator: a differential equation fitted without differentiating."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.signal import convolve

from pyomo_models.adaptive.linear import LinearModel
from pyomo_models.adaptive.record import Record
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, listing

Structure = tuple[int, tuple[int, ...]]  # the order, and the number of terms in each numerator

MAX_ORDER = 6
MAX_EXPONENT = 12
MIN_STEPS = 4  # across the window
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(MAX_EXPONENT + 2)  # exact for phi times a cubic
_CONSTANT = 1e-12  # of the signal's size
_COLLINEAR = 0.01  # the share of the inputs' variation that tells them apart
_SINGULAR = 1e-10
_SHORT_WINDOW = 300  # steps, up to which a direct convolution beats the FFT


@dataclass(frozen=True)
class Candidate:
    """A model structure, and the modulating function s^N (window - s)^M that estimates it.

    `zeros` is the degree of every numerator, or of some by name. `normalise` either fixes the
    leading coefficient, or takes the eigenvector of the scaled Gram matrix's least eigenvalue.
    """

    N: int
    M: int
    window: float
    order: int = 2
    zeros: int | Mapping[str, int] = 0
    normalise: Literal["leading", "eigenvector"] = "leading"

    def __post_init__(self) -> None:
        checks.whole("The order", self.order, 1, MAX_ORDER)
        checks.whole(f"At order {self.order}, N", self.N, self.order, MAX_EXPONENT - 1)
        checks.whole(f"With N = {self.N}, M", self.M, self.N + 1, MAX_EXPONENT)
        checks.positive("The window", self.window)
        checks.known("normalisation", self.normalise, ("leading", "eigenvector"))
        for degree in self.zeros.values() if isinstance(self.zeros, Mapping) else [self.zeros]:
            checks.whole(f"At order {self.order}, the number of zeros", degree, 0, self.order - 1)

    def structure(self, inputs: Sequence[str]) -> Structure:
        zeros = self.zeros if isinstance(self.zeros, Mapping) else dict.fromkeys(inputs, self.zeros)
        return self.order, tuple(1 + zeros.get(name, 0) for name in inputs)

    def __str__(self) -> str:
        return f"order {self.order}, N {self.N}, M {self.M}, window {self.window:g}"


def estimate(
    record: Record,
    output: str,
    inputs: Sequence[str],
    candidate: Candidate,
    point: Mapping[str, float],
    fit_level: bool = False,
    delays: Mapping[str, float] | None = None,
) -> LinearModel:
    """With `fit_level`, the output's steady value at the point's inputs is estimated too."""
    order, counts = candidate.structure(inputs)
    delays = {name: (delays or {}).get(name, 0.0) for name in inputs}
    record = record.delayed(delays)
    require_room(record, candidate, inputs, fit_level)
    moments = _moments(candidate.N, candidate.M, order, candidate.window / record.step)
    columns = list(_modulated(record, output, point[output], moments))
    leading = columns.pop()
    for name, count in zip(inputs, counts, strict=True):
        columns += list(-_modulated(record, name, point[name], moments[:count]))
    if fit_level:
        columns.append(np.full(len(leading), -moments[0, 0].sum()))
    solution = _solve(np.column_stack([*columns, leading]), candidate)
    a, *b, level = np.split(solution, np.cumsum([order, *counts]))
    per_time = candidate.window ** (np.arange(order) - float(order))
    steady = {name: point[name] for name in (*inputs, output)}
    if fit_level:
        steady[output] += level[0] / a[0] if a[0] else math.inf
    numerators = {
        name: (each * per_time[: len(each)]).tolist() for name, each in zip(inputs, b, strict=True)
    }
    return LinearModel(output, (a * per_time).tolist(), numerators, steady, delays)


def require_excitation(
    record: Record, output: str, inputs: Sequence[str], point: Mapping[str, float] | None = None
) -> None:
    """An input that stays away from a known operating point counts as a step at the start."""
    if _is_level(record.signals[output], record.signals[output][0]):
        raise ModelError(f"The output '{output}' is constant. Record a run in which it responds.")
    centre = point or {name: record.signals[name].mean() for name in inputs}
    for name in inputs:
        if _is_level(record.signals[name], centre[name]):
            raise ModelError(
                f"The input '{name}' is constant, so its effect cannot be told. Leave it out, or "
                "if it was stepped as the record began, give the operating point before that "
                f"(on the command line, --at '{name}=VALUE')."
            )
    moves = record.deviations(inputs, centre)
    moves /= np.abs(moves).max(axis=0)
    moves /= np.linalg.norm(moves, axis=0)
    sizes, directions = np.linalg.eigh(moves.T @ moves)
    if sizes[0] < _COLLINEAR**2:
        tied = (f"'{u}'" for u, k in zip(inputs, directions[:, 0], strict=True) if abs(k) > 0.02)
        raise ModelError(
            f"The inputs {listing(tied)} are collinear, so their effects cannot be told apart. "
            "Leave one out, or record a run that moves them separately."
        )


def _is_level(values: Floats, level: float) -> bool:
    return bool(np.abs(values - level).max() <= _CONSTANT * abs(level))


def require_room(
    record: Record, candidate: Candidate, inputs: Sequence[str], fit_level: bool
) -> None:
    order, counts = candidate.structure(inputs)
    steps, unknowns = candidate.window / record.step, order + sum(counts) + fit_level
    if steps > len(record) - 2 * unknowns:
        raise ModelError(
            f"The record lasts {record.duration:g}, which is too short for a window of "
            f"{candidate.window:g} and {unknowns} unknowns. Shorten the window, or record longer."
        )
    if steps < MIN_STEPS * (1 - 1e-9):
        raise ModelError(
            f"A window of {candidate.window:g} spans fewer than {MIN_STEPS} steps of "
            f"{record.step:g}. Lengthen it, or sample faster."
        )


def _moments(N: int, M: int, order: int, steps: float) -> Floats:
    """By derivative of phi, power of the time within a step, and age of that step.

    These integrate the signal's interpolant exactly, so coarse samples cost no quadrature error.
    """
    starts = np.arange(math.ceil(steps - 1e-9))[:, None]
    lengths = np.minimum(steps - starts, 1)
    within = lengths * (_NODES + 1) / 2
    s = (starts + within) / steps
    moments = np.empty((order + 1, 4, len(starts)))
    for i in range(order + 1):
        phi = sum(
            math.comb(i, j) * math.perm(N, j) * math.perm(M, i - j) * (-1) ** (i - j)
            * s ** (N - j) * (1 - s) ** (M - i + j)
            for j in range(i + 1)
        )  # fmt: skip
        for power in range(4):
            moments[i, power] = (phi * lengths * (1 - within) ** power) @ _WEIGHTS
    return moments


def _modulated(record: Record, name: str, level: float, moments: Floats) -> Floats:
    """The signal's deviation convolved with each derivative of phi, one row for each."""
    pieces = record.pieces(name).copy()
    pieces[0] -= level
    method = "direct" if moments.shape[-1] <= _SHORT_WINDOW else "fft"
    return np.array(
        [
            sum(convolve(*pair, "valid", method) for pair in zip(pieces, each, strict=False))
            for each in moments
        ]
    )


def _solve(columns: Floats, candidate: Candidate) -> Floats:
    """The combination nearest to zero, with 1 for the last column, which is left out."""
    sizes = np.abs(columns).max(axis=0) + np.finfo(float).tiny
    triangle = np.linalg.qr(columns / sizes, mode="r")
    lengths = np.linalg.norm(triangle, axis=0) + np.finfo(float).tiny
    triangle, sizes = triangle / lengths, sizes * lengths
    solution, _, rank, _ = np.linalg.lstsq(triangle[:, :-1], -triangle[:, -1], rcond=_SINGULAR)
    if rank < len(solution):
        raise ModelError(
            f"The data do not determine a model of order {candidate.order}. Lower the order, or "
            "record a run with richer inputs."
        )
    if candidate.normalise == "eigenvector":
        least = np.linalg.svd(triangle)[2][-1]
        solution = least[:-1] / least[-1]
    return solution * sizes[-1] / sizes[:-1]
