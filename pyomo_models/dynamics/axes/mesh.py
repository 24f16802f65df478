"""Which set is time, and how it has been discretised."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Var
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.errors import ModelError, listing, unknown_name

SCHEMES = {
    "radau": "LAGRANGE-RADAU",
    "legendre": "LAGRANGE-LEGENDRE",
    "backward": "BACKWARD",
    "forward": "FORWARD",
    "central": "CENTRAL",
}
STEPS, MIXED = "steps", "mixed"  # the schemes of a stepped mesh, and of phases that differ
_TIME_NAMES = frozenset({"t", "time", "times", "tau", "horizon"})


def continuous_sets(model: Any) -> list[Any]:
    """The model's own continuous sets, and outer ones that index its variables."""
    found = {id(each): each for each in model.component_objects(ContinuousSet)}
    if model.parent_block() is not None:
        for variable in model.component_objects((Var, DerivativeVar)):
            found.update((id(each), each) for _, each in continuous_positions(variable))
    return list(found.values())


def continuous_positions(component: Any) -> list[tuple[int, Any]]:
    """Where in a component's index its continuous sets stand."""
    if not component.is_indexed():
        return []
    positions, position = [], 0
    for subset in component.index_set().subsets(expand_all_set_operators=False):
        if isinstance(subset, ContinuousSet):
            positions.append((position, subset))
        if not isinstance(subset.dimen, int):
            break
        position += subset.dimen
    return positions


def is_discretised(axis: Any) -> bool:
    return "scheme" in axis.get_discretization_info()


def derivative_variables(model: Any) -> list[Any]:
    # Discretising files them under Var, but leaves their class.
    variables = model.component_objects((Var, DerivativeVar))
    return [each for each in variables if isinstance(each, DerivativeVar)]


def time_sets(model: Any, time: Any = None) -> list[Any]:
    """The set that is time; several where separate units each bring their own copy of it."""
    sets = continuous_sets(model)
    if time is not None:
        name = time if isinstance(time, str) else time.name
        chosen = [each for each in sets if each.name == name]
        if not chosen:
            raise unknown_name("continuous set", name, (each.name for each in sets))
        return chosen
    if len(sets) <= 1:
        return sets
    candidates = [each for each in sets if each.local_name.strip("_").lower() in _TIME_NAMES]
    if not candidates:
        twice = [each.get_continuousset_list() for each in derivative_variables(model)]
        space = {id(axes[0]) for axes in twice if len(axes) == 2 and axes[0] is axes[1]}
        candidates = [each for each in sets if id(each) not in space]
    alike = len({(each.local_name, tuple(each)) for each in candidates}) == 1
    if not alike:
        raise ModelError(
            f"Cannot tell which of {listing(each.name for each in sets)} is time. "
            "Name it with time= in Python or --time on the command line."
        )
    return candidates


@dataclass(frozen=True)
class Mesh:
    """The time points. A *node* is a point at which the differential equations are imposed."""

    times: Floats
    boundaries: Indices  # positions in `times` of the element ends
    scheme: str
    fractions: Floats  # where in an element its nodes lie, from 0 to 1

    @classmethod
    def of(cls, axis: Any) -> "Mesh":
        info = axis.get_discretization_info()
        scheme = next(key for key, name in SCHEMES.items() if info["scheme"].startswith(name))
        times = np.array(list(axis), dtype=float)
        fractions = info["tau_points"][1:] if "tau_points" in info else [scheme != "forward"]
        boundaries = np.searchsorted(times, axis.get_finite_elements())
        return cls(times, boundaries, scheme, np.array(fractions, dtype=float))

    @property
    def firsts(self) -> Indices:
        """The position at which each element starts."""
        return self.boundaries[:-1]

    @property
    def lasts(self) -> Indices:
        return self.boundaries[1:]

    @property
    def elements(self) -> int:
        return len(self.firsts)

    @cached_property
    def is_start(self) -> Flags:
        """The first point of each phase."""
        return np.arange(len(self.times)) == 0

    @property
    def is_collocation(self) -> bool:
        return self.scheme in ("radau", "legendre")

    @property
    def is_whole(self) -> bool:
        """False if rounding merged points, or points were added later."""
        steps = len(self.fractions) + (self.scheme == "legendre")
        return bool(np.all(np.diff(self.boundaries) == steps))

    @cached_property
    def nodes(self) -> Indices:
        """One line per element: the positions of its nodes."""
        first = self.firsts + (self.scheme != "forward")
        return np.minimum(first[:, None] + np.arange(len(self.fractions)), len(self.times) - 1)

    @cached_property
    def is_node(self) -> Flags:
        return np.isin(np.arange(len(self.times)), self.nodes)

    @cached_property
    def element_of(self) -> Indices:
        """A shared end point belongs to the element whose node it is."""
        points = np.arange(len(self.times))
        side: Any = "right" if self.scheme == "forward" else "left"
        return np.clip(np.searchsorted(self.boundaries, points, side) - 1, 0, self.elements - 1)

    @cached_property
    def basis(self) -> Floats:
        """Times the values at an element's nodes, the coefficients of their polynomial."""
        return np.linalg.inv(np.vander(self.fractions, increasing=True))

    @cached_property
    def element_weights(self) -> Floats:
        return (1 / np.arange(1, len(self.fractions) + 1)) @ self.basis

    @cached_property
    def weights(self) -> Floats:
        """The scheme's own quadrature weights; zero away from the nodes."""
        shares = (self.times[self.lasts] - self.times[self.firsts])[:, None] * self.element_weights
        return np.bincount(self.nodes.ravel(), shares.ravel(), minlength=len(self.times))

    @cached_property
    def nearest_node(self) -> Indices:
        """For each point, itself if it is a node, else the closest node of its element."""
        own = self.nodes[self.element_of]
        return np.clip(np.arange(len(self.times)), own[:, 0], own[:, -1])


@dataclass(frozen=True)
class PhasedMesh(Mesh):
    """Meshes end to end. Each keeps its own first point, so a join's time occurs twice."""

    parts: tuple[Mesh, ...] = ()

    @classmethod
    def joining(cls, parts: Sequence[Mesh]) -> "PhasedMesh":
        """A phase that would overlap the one before, as in scaled time, is put after it."""
        times = [parts[0].times]
        for part in parts[1:]:
            times.append(part.times + max(times[-1][-1] - part.times[0], 0.0))
        offsets = np.cumsum([0, *map(len, times)])
        boundaries = [part.boundaries + at for part, at in zip(parts, offsets, strict=False)]
        is_alike = len({(part.scheme, len(part.fractions)) for part in parts}) == 1
        scheme = parts[0].scheme if is_alike else MIXED
        joined = np.concatenate(times), np.concatenate(boundaries)
        return cls(*joined, scheme, parts[0].fractions, tuple(parts))

    def _joined(self, name: str, step: Callable[[Mesh], int] | None = None) -> Any:
        arrays = [getattr(part, name) for part in self.parts]
        if step is not None:
            offsets = np.cumsum([0, *map(step, self.parts)])
            arrays = [array + at for array, at in zip(arrays, offsets, strict=False)]
        return np.concatenate(arrays)

    @property
    def firsts(self) -> Indices:
        return self._joined("firsts", lambda part: len(part.times))

    @property
    def lasts(self) -> Indices:
        return self._joined("lasts", lambda part: len(part.times))

    @cached_property
    def is_start(self) -> Flags:
        return self._joined("is_start")

    @cached_property
    def is_node(self) -> Flags:
        return self._joined("is_node")

    @cached_property
    def element_of(self) -> Indices:
        return self._joined("element_of", lambda part: part.elements)

    @cached_property
    def weights(self) -> Floats:
        return self._joined("weights")

    @cached_property
    def nearest_node(self) -> Indices:
        return self._joined("nearest_node", lambda part: len(part.times))


class SteppedMesh(Mesh):
    """Every step is a node and an element of its own, the first included."""

    @classmethod
    def through(cls, times: Floats) -> "SteppedMesh":
        return cls(times, np.arange(len(times)), STEPS, np.ones(1))

    @property
    def firsts(self) -> Indices:
        return self.boundaries

    @property
    def lasts(self) -> Indices:
        return self.boundaries

    @cached_property
    def nodes(self) -> Indices:
        return self.boundaries[:, None]

    @cached_property
    def element_of(self) -> Indices:
        return self.boundaries

    @cached_property
    def weights(self) -> Floats:
        return np.gradient(self.times)
