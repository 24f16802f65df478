"""The mesh of a fit, and how inputs get onto it and samples are read off it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_models.dynamics.axes.mesh import Mesh
from pyomo_models.dynamics.discretisation.schemes import element_ends
from pyomo_models.estimation.experiments import Experiment
from pyomo_models.estimation.request import Request
from pyomo_models.estimation.signals import Signal
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import ModelError

MOST_BREAKS = 2000  # that the mesh follows one by one
MOST_ELEMENTS = 5000
REFINEMENTS = 5
_ELEMENTS = 48
_SAMPLES_ON_ENDS = 120  # more samples than this are read off the collocation polynomials
_SLIVER = 1e-5  # of an element
_CLOSEST = 1e-7  # of the horizon


@dataclass(frozen=True)
class Layout:
    """Element ends, and the times at which an input or a limit jumps, the start included."""

    ends: Floats
    jumps: Floats
    has_slivers: bool
    averages_inputs: bool = False

    def all_ends(self) -> Floats:
        """Radau nodes miss an element's left end, so a sliver of an element follows each jump."""
        if not self.has_slivers:
            return self.ends
        at = nearest(self.ends, self.jumps)
        lengths = np.append(np.diff(self.ends), self.ends[-1] - self.ends[-2])[at]
        shortest = 0.05 * _CLOSEST * np.ptp(self.ends)
        return np.union1d(self.ends, self.ends[at] + np.maximum(_SLIVER * lengths, shortest))

    def refined(self, moments: Floats, pieces: int = 3) -> "Layout":
        """With the elements that hold these moments split."""
        rough = np.unique(np.searchsorted(self.ends, moments).clip(1, len(self.ends) - 1) - 1)
        rough = rough[np.diff(self.ends)[rough] > pieces * _CLOSEST * np.ptp(self.ends)]
        steps = np.diff(self.ends)[rough, None] * np.arange(1, pieces) / pieces
        return replace(self, ends=np.union1d(self.ends, self.ends[rough, None] + steps))


def lay_out(request: Request, experiments: Sequence[Experiment]) -> Layout:
    """One mesh that suits all these experiments."""
    catalog, nfe = request.survey.catalog, request.options.nfe
    start, end = catalog.axes[0].first(), max(each.end for each in experiments)
    signals = [signal for each in experiments for signal in each.inputs.values()]
    signals += [side for each in experiments for pair in each.rate_limits.values() for side in pair]
    breaks = _within([signal.breaks for signal in signals], start, end)
    jumps = _within([signal.breaks for signal in signals if not signal.linear], start, end)
    outputs = [item for each in experiments for item in each.outputs.items()]
    times = _within([samples.times for _, samples in outputs], start, end)
    if nfe is not None and not (isinstance(nfe, int | np.integer) and 1 <= nfe <= MOST_ELEMENTS):
        raise ModelError(f"nfe must be a whole number from 1 to {MOST_ELEMENTS:,}, not {nfe!r}.")
    averages = len(breaks) > MOST_BREAKS
    if averages:
        breaks, jumps = breaks[np.linspace(0, len(breaks) - 1, MOST_BREAKS).astype(int)], jumps[:0]
    if any(samples.band is not None for _, samples in outputs):
        if len(times) > MOST_ELEMENTS:
            raise ModelError(
                f"A band can hold at up to {MOST_ELEMENTS:,} times, and there are {len(times):,}. "
                "Thin the data out."
            )
    elif len(times) > (most := min(nfe or _SAMPLES_ON_ENDS, _SAMPLES_ON_ENDS)):
        times = times[np.linspace(len(times) - 1, 0, most, endpoint=False).astype(int)]
    wanted = np.unique(np.concatenate([[start, end], breaks, times]))
    wanted = wanted[np.append(True, np.diff(wanted) > _CLOSEST * (end - start))]
    wanted[-1] = end
    ends = np.array(element_ends(set(wanted.tolist()), wanted[:0], nfe or _ELEMENTS), dtype=float)
    can_jump = any(name not in catalog.rates() for name in {name for name, _ in outputs})
    has_slivers = request.limits_at_jumps and (can_jump or bool(experiments[0].rate_limits))
    return Layout(ends, np.append(start, jumps), has_slivers, averages)


def _within(parts: Sequence[Floats], start: float, end: float) -> Floats:
    times = np.unique(np.concatenate([np.zeros(0), *parts]))
    return times[(times > start) & (times <= end)]


def nearest(grid: Floats, times: Floats) -> Indices:
    return np.searchsorted((grid[:-1] + grid[1:]) / 2, times)


def on_mesh(signal: Signal, mesh: Mesh, averaged: bool = False) -> Floats:
    """At each point, the value that holds within that point's element."""
    ends = mesh.times[mesh.boundaries]
    middles = ((ends[:-1] + ends[1:]) / 2)[mesh.element_of]
    if signal.function is not None or (signal.linear and not averaged):
        return signal.at(mesh.times + 1e-6 * (middles - mesh.times))
    values = signal.at(middles)
    if averaged and not signal.is_constant:
        margin = 1e-3 * np.diff(ends)
        first, last = (
            np.searchsorted(signal.breaks, t) for t in (ends[:-1] + margin, ends[1:] - margin)
        )
        is_cut = ((first < last) | signal.linear)[mesh.element_of]
        values = np.where(is_cut, signal.means(ends)[mesh.element_of], values)
    return values


def interpolation(mesh: Mesh, times: Floats, is_state: bool, jumps: Floats) -> sparse.csr_array:
    """Samples by mesh points: the weights that give a series at these times.

    Anything but a state may jump with an input. A sample at a jump sees the new input.
    """
    ends = mesh.times[mesh.boundaries]
    closest = nearest(ends, times)
    on_end = np.abs(times - ends[closest]) <= min(1e-6, 1e-4 * np.diff(ends).min())
    times = np.where(on_end, ends[closest], times)
    element = np.searchsorted(ends, times) - 1
    if not is_state:
        element += on_end & np.isin(closest, nearest(ends, jumps))
    element = element.clip(0, mesh.elements - 1)
    if is_state or not mesh.is_collocation:
        points = mesh.boundaries[element, None] + np.arange(mesh.boundaries[1] + 1)
    else:
        points = mesh.nodes[element]
    knots, weights = mesh.times[points], np.ones(points.shape)
    for own in range(points.shape[1]):
        for other in set(range(points.shape[1])) - {own}:
            weights[:, own] *= (times - knots[:, other]) / (knots[:, own] - knots[:, other])
    starts = np.arange(len(times) + 1) * points.shape[1]
    return sparse.csr_array(
        (weights.ravel(), points.ravel(), starts), shape=(len(times), len(mesh.times))
    )
