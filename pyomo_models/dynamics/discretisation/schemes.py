"""Places the points of a mesh, and has pyomo.dae write its equations on them."""

import heapq
import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core import TransformationFactory
from pyomo.dae.plugins.colloc import calc_cp

from pyomo_models.dynamics.axes.mesh import SCHEMES
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

_SAME_POINT = 1e-9  # of the horizon


def element_ends(declared: set[float], moves: Floats, nfe: int | Sequence[float]) -> list[float]:
    """Element ends that include the declared points and the times at which inputs may move."""
    start, end = min(declared), max(declared)
    wanted = [] if isinstance(nfe, int | np.integer) else [float(point) for point in nfe]
    if not all(start <= point <= end for point in wanted):
        raise ModelError(f"Element ends must lie within the horizon, from {start} to {end}.")
    kept = sorted(declared)
    for point in [*moves.tolist(), *wanted]:
        at = bisect_left(kept, point)
        if all(
            abs(point - near) > _SAME_POINT * (end - start)
            for near in kept[max(at - 1, 0) : at + 1]
        ):
            kept.insert(at, point)
    if not isinstance(nfe, int | np.integer):
        return kept
    lengths = np.diff(kept).tolist()
    shares = [1] * len(lengths)
    longest = [(-length, stretch) for stretch, length in enumerate(lengths)]
    heapq.heapify(longest)
    for _ in range(nfe - len(lengths)):
        stretch = heapq.heappop(longest)[1]
        shares[stretch] += 1
        heapq.heappush(longest, (-lengths[stretch] / shares[stretch], stretch))
    ends = [start]
    for (left, right), share in zip(pairwise(kept), shares, strict=True):
        ends += [*np.linspace(left, right, share + 1)[1:-1].tolist(), right]
    return ends


def add_points(axis: Any, ends: list[float], scheme: str, ncp: int) -> None:
    """Points are rounded to six decimals like Pyomo's, or to more where elements are short."""
    decimals = max(6, 4 - math.floor(math.log10(np.diff(ends).min())))
    ends = [point if point in axis else round(point, decimals) for point in ends]
    inner = {"radau": (1, 0, ncp - 1), "legendre": (0, 0, ncp)}.get(scheme)
    fractions = calc_cp(*inner) if inner else []
    points = ends + [
        round(float(left + (right - left) * fraction), decimals)
        for left, right in pairwise(ends)
        for fraction in fractions
    ]
    for point in [point for point in points if point not in axis]:
        axis.add(point)
    axis._fe = ends
    axis.set_changed(True)


def apply_scheme(model: Any, axis: Any, scheme: str, ncp: int) -> None:
    settings = {"nfe": 1, "wrt": axis, "scheme": SCHEMES[scheme]}
    if scheme in ("radau", "legendre"):
        transformation = TransformationFactory("dae.collocation")
        transformation.all_schemes[SCHEMES[scheme]] = (
            _collocation("adot", 1),
            _collocation("adotdot", 2),
        )
        settings["ncp"] = ncp
    else:
        transformation = TransformationFactory("dae.finite_difference")
    # The points are all in place. This one set ignores those that pyomo.dae would add to them.
    axis.add = lambda *_: 0
    try:
        transformation.apply_to(model, **settings)
    finally:
        del axis.add
    axis.get_discretization_info()["nfe"] = len(axis.get_finite_elements()) - 1


def _collocation(table: str, order: int) -> Callable[..., Any]:
    """Pyomo's collocation formula, with its search through the whole mesh replaced by a look-up."""
    known: dict[int, tuple[list[float], dict[float, int]]] = {}

    def scheme(variable: Callable[[float], Any], axis: Any) -> Callable[[float], Any]:
        if id(axis) not in known:
            known[id(axis)] = list(axis), {point: at for at, point in enumerate(axis)}
        points, position = known[id(axis)]
        info = axis.get_discretization_info()
        ncp, weights = info["ncp"], info[table]
        stride = ncp + (info["scheme"] == SCHEMES["legendre"])

        def derivative(point: float) -> Any:
            element, node = divmod(position[point] - 1, stride)
            if element < 0 or node == ncp:
                raise IndexError("not a collocation point")  # pyomo.dae's signal to skip the row
            own = points[element * stride : (element + 1) * stride + 1]
            factor = (own[-1] - own[0]) ** -order
            return sum(
                float(weights[j][node + 1] * factor) * variable(own[j]) for j in range(ncp + 1)
            )

        return derivative

    return scheme
