"""The backward pass: gradients of any number of functionals of one simulation.

Beside the adjoint of the state, it carries the derivative by the time at which the current
segment ends. At an interval's end that is a result. At an event, the guard fixes the time, and
the derivative passes through the guard into the adjoint: that is the jump condition.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_models.hybrid.equations import Equations
from pyomo_models.hybrid.forward import Segment
from pyomo_models.hybrid.guards import EventError, grazing_error
from pyomo_models.hybrid.stepping import StallError, steps
from pyomo_models.support.arrays import Floats


@dataclass(frozen=True)
class Sensitivities:
    """The first axis of each is the functional, and the second the interval."""

    held: Floats
    ends: Floats


def sensitivities(
    equations: Equations,
    segments: Sequence[Segment],
    seed: Callable[[int], Floats],
    tolerance: float,
) -> Sensitivities:
    """`seed(k)` gives the functionals' partial derivatives by time, the states and the integrals
    at the end of segment `k`, before any reset. Those by held values are the caller's to add."""
    count, size = equations.count, equations.size
    functionals, intervals = len(seed(0)), segments[-1].interval + 1
    by_held = np.zeros((functionals, intervals, len(segments[0].held)))
    by_end = np.zeros((functionals, intervals))
    adjoint, by_time = np.zeros((functionals, size)), np.zeros(functionals)
    for k, segment in reversed(list(enumerate(segments))):
        mode, hit, held, interval = segment.mode, segment.hit, segment.held, segment.interval
        at_end = segment.end, segment.last, held
        if hit is not None and (reset := segment.exit.reset) is not None:
            through = adjoint[:, :count] @ reset(*at_end)[:, 1:]
            by_time += through[:, 0]
            adjoint[:, :count] = through[:, 1 : count + 1]
            by_held[:, interval] += through[:, count + 1 :]
        direct = seed(k)
        by_time, adjoint = by_time + direct[:, 0], adjoint + direct[:, 1:]
        if segment.due is not None or (hit is not None and not hit.located):
            continue  # it happens at the time of whatever came before
        by_time += adjoint @ mode.flow(*at_end)[:size, 0]
        if hit is None:
            by_end[:, interval] = by_time
        elif hit.grazing:
            raise grazing_error(segment.exit.name, segment.end)
        else:
            guard = mode.guards(*at_end)[hit.exit]
            jump = np.outer(-by_time / guard[1], guard[4:])
            adjoint[:, :count] += jump[:, :count]
            by_held[:, interval] += jump[:, count:]
        if segment.end > segment.start:
            adjoint, gathered = _across(equations, segment, adjoint, tolerance)
            by_held[:, interval] += gathered
        by_time = -adjoint @ mode.flow(segment.start, segment.first, held)[:size, 0]
    start = equations.start(0.0, segments[0].first, segments[0].held)
    by_held[:, 0] += adjoint[:, :count] @ start[:, count + 2 :]
    return Sensitivities(by_held, by_end)


def _across(
    equations: Equations, segment: Segment, adjoint: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """The adjoints at the segment's start, and their integrals against the held values."""
    count, size, held = equations.count, equations.size, segment.held
    width, slopes = count + len(held), segment.mode.flow_jacobian
    # The equation is linear, so more functionals than states need no more columns than that.
    if len(adjoint) > size:
        mixture, basis = adjoint, np.eye(size)
    else:
        norms = np.abs(adjoint).max(axis=1)
        mixture, basis = np.diag(norms), adjoint / np.where(norms > 0, norms, 1.0)[:, None]
    current = basis.copy()  # the adjoints of the integrals stay constant

    def rates(time: float, flat: Floats) -> Floats:
        current[:, :count] = flat.reshape(-1, width)[:, :count]
        return -(current @ slopes(time, segment.at(time), held)[:size, 1:]).ravel()

    def jacobian(time: float, _: Floats) -> Floats:
        square = np.zeros((width, width))
        square[:, :count] = -slopes(time, segment.at(time), held)[:count, 1:].T
        return square

    flat = np.hstack([basis[:, :count], np.zeros((len(basis), len(held)))]).ravel()
    try:
        with np.errstate(all="ignore"):
            for solver in steps(
                rates,
                jacobian,
                (segment.end, segment.start),
                flat,
                len(basis),
                rtol=tolerance,
                atol=tolerance * _sizes(equations, segment, basis).ravel(),
                max_step=4 * np.diff([segment.start, *segment.step_ends]).max(),
            ):
                flat = solver.y
    except StallError as stall:
        raise EventError(
            f"No gradient exists: the equations of the mode '{segment.mode.name}' have no finite "
            f"derivative at t = {stall.time:.6g}. Smooth the root or divisor that reaches zero.",
            stall.time,
        ) from None
    result = mixture @ flat.reshape(-1, width)
    return np.hstack([result[:, :count], adjoint[:, count:]]), result[:, count:]


def _sizes(equations: Equations, segment: Segment, basis: Floats) -> Floats:
    """An adjoint matters in inverse proportion to its quantity, whatever the units."""
    sizes = np.maximum(np.abs(segment.first), np.abs(segment.last))
    quantities = np.concatenate([sizes[: equations.count], np.abs(segment.held)])
    effects = (np.abs(basis) * sizes).max(axis=1, keepdims=True)
    known = (effects > 0) & (quantities > 0)
    return np.where(known, effects / np.where(quantities > 0, quantities, 1.0), 1e-3).clip(1e-30, 1)
