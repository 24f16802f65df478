"""Follows the solutions of `F(y, p) = 0` as `p` varies, around folds, by pseudo-arclength steps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_models.support.arrays import Floats

# From a point (y, p) to F and its Jacobian, whose last column is for p.
Equations = Callable[[Floats], tuple[Floats, Floats]]

_LONGEST_STEP, _SHORTEST_STEP = 0.01, 1e-9
_MOST_STEPS = 20_000
_NEWTON_ITERATIONS = 12
_LEAST_ALIGNMENT = 0.995  # between successive tangents, lest a step jump to another branch
_FAR = 1e6


@dataclass(frozen=True)
class CurvePoint:
    point: Floats
    tangent: Floats


def correct(equations: Equations, guess: Floats, normal: Floats) -> Floats | None:
    """The solution on the plane through `guess` that is square to `normal`, if one is near."""
    point = guess.copy()
    for _ in range(_NEWTON_ITERATIONS):
        residuals, jacobian = equations(point)
        try:
            step = np.linalg.solve(np.vstack([jacobian, normal]), np.append(residuals, 0.0))
        except np.linalg.LinAlgError:
            return None
        if not np.isfinite(step).all():
            return None
        point -= step
        if np.abs(step).max() < 1e-11 * max(1.0, np.abs(point).max()):
            return point
    return None


def advance(equations: Equations, origin: CurvePoint, length: float) -> CurvePoint | None:
    point = correct(equations, origin.point + length * origin.tangent, origin.tangent)
    return (
        None if point is None else CurvePoint(point, tangent_at(equations, point, origin.tangent))
    )


def tangent_at(equations: Equations, point: Floats, heading: Floats) -> Floats:
    jacobian = equations(point)[1]
    balanced = jacobian / np.abs(jacobian).max(axis=1, keepdims=True).clip(min=1e-300)
    tangent = np.linalg.svd(balanced)[2][-1]
    return tangent if tangent @ heading >= 0 else -tangent


def along_parameter(size: int) -> Floats:
    return np.eye(1, size, size - 1)[0]


def follow(equations: Equations, start: Floats) -> Iterator[CurvePoint]:
    """Points along the curve from `start`, where p = 0, until p leaves the range from 0 to 1."""
    axis = along_parameter(len(start))
    here, length = CurvePoint(start, tangent_at(equations, start, axis)), _LONGEST_STEP
    yield here
    for _ in range(_MOST_STEPS):
        ahead = advance(equations, here, length)
        if ahead is None or ahead.tangent @ here.tangent < _LEAST_ALIGNMENT:
            length /= 2
            if length < _SHORTEST_STEP:
                return
            continue
        if not 0 <= ahead.point[-1] <= 1:
            edge = cross(equations, here.point, ahead.point, float(ahead.point[-1] > 1))
            if edge is not None:
                yield CurvePoint(edge, tangent_at(equations, edge, here.tangent))
            return
        here = ahead
        yield here
        reach = np.abs(here.point).max()
        if reach > _FAR:
            return
        length = min(1.5 * length, _LONGEST_STEP * max(1.0, reach))


def cross(equations: Equations, before: Floats, after: Floats, parameter: float) -> Floats | None:
    """The solution between two neighbouring ones at which p has the given value."""
    span = after[-1] - before[-1]
    guess = before + (after - before) * ((parameter - before[-1]) / span if span else 0.0)
    return correct(equations, guess, along_parameter(len(guess)))
