"""Checks the arguments of an image fit against the cell model, and builds its fitter."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyomo_models.dynamics.trajectories import doc_and_unit
from pyomo_models.estimation.catalog import is_bare, pairs
from pyomo_models.estimation.images.cells import CellFitter
from pyomo_models.estimation.images.equations import Equations, read_equations
from pyomo_models.estimation.images.stepping import Stepper
from pyomo_models.estimation.request import Options
from pyomo_models.estimation.signals import Signal, rate_sides
from pyomo_models.estimation.unknowns import (
    ESTIMATE,
    MEASURED,
    Parameter,
    Survey,
    initial_setting,
)
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, listing

MOST_BREAKS = 2000


@dataclass(frozen=True)
class CellModel:
    fitter: CellFitter
    unknowns: list[Parameter]
    unit: str
    notes: list[str]


def prepare(model: Any, times: Floats, options: Options) -> CellModel:
    """`options.outputs` is the one output, if it is named."""
    survey = Survey.of(model, options.time)
    catalog = survey.catalog
    output = _output(survey, options.outputs)
    inputs = {
        catalog.find_one(reference, "input", timed=False): source
        for reference, source in pairs(options.inputs, "inputs")
    }
    signals = [_signal(f"The input {name}", source, times) for name, source in inputs.items()]
    parameters = survey.parameters(options.parameters, options.bounds, inputs)
    equations = read_equations(model, list(catalog.axes), parameters, list(inputs), output)

    def by_state(given: Any, option: str, what: str) -> dict[int, Any]:
        settings = [(output, given)] if is_bare(given) else pairs(given, option)
        found = {name: each for key, each in settings for name in catalog.find_states(key, what)}
        for name in found.keys() - set(equations.states):
            raise ModelError(f"No equation gives the rate of {name}, so it can have no {what}.")
        return {equations.states.index(name): each for name, each in found.items()}

    limits = {
        state: rate_sides(equations.states[state], limit, partial(_signal, times=times))
        for state, limit in by_state(options.rate_limits, "rate_limits", "rate limit").items()
    }
    opened = _open_starts(equations, output, by_state(options.initial, "initial", "initial value"))
    unknowns = list(parameters)
    for state in opened:
        name, member = equations.states[state], catalog.first(equations.states[state])
        label = name.replace("*", f"{catalog.axes[0].first():g}")
        unknowns.append(Parameter(label, equations.guesses[state], unit=doc_and_unit(member)[1]))
    is_start = np.arange(len(unknowns)) >= len(parameters)
    pinned, follow = np.zeros((2, len(unknowns)), dtype=bool)
    pinned[is_start] = [setting == MEASURED for setting in opened.values()]
    follow[is_start] = [equations.states[state] == output for state in opened]
    if pinned.all():
        raise ModelError("There is nothing to estimate. Name the parameters to fit.")
    fitter = CellFitter(
        Stepper(equations, list(opened), times, signals, limits),
        *np.array([(each.guess, each.lower, each.upper) for each in unknowns]).T,
        is_start=is_start,  # type: ignore[misc]
        follow=follow,
        pinned=pinned,
        sigma=None if options.sigma is None else checks.positive("sigma", options.sigma),
        has_limits=bool(limits),
    )
    notes = ["The cell model's own limits are ignored, except for bounds on parameters."]
    return CellModel(
        fitter, unknowns, doc_and_unit(catalog.first(output))[1], notes * equations.has_limits
    )


def _output(survey: Survey, given: Any) -> str:
    if given is not None:
        return survey.catalog.find_one(given, "output")
    states = list(survey.catalog.rates())
    if len(states) != 1:
        raise ModelError(
            f"Say which variable the frames show, with output=. See {listing(states)}."
        )
    return states[0]


def _signal(what: str, source: Any, times: Floats) -> Signal:
    """A number, a function, a value for each frame, or a pandas Series by time."""
    if isinstance(source, str) or not hasattr(source, "__len__"):
        return Signal.given(what, source)
    try:
        if hasattr(source, "sort_index"):
            source = source.sort_index()
            times = np.asarray(source.index, dtype=float)
        values = np.asarray(source, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} must hold numbers: {error}.") from None
    if values.shape != times.shape:
        raise ModelError(
            f"{what} needs a value for each of {len(times)} frames, not {values.size}."
        )
    signal = Signal.sampled(what, times, values)
    if len(signal.breaks) > MOST_BREAKS:
        raise ModelError(f"{what} changes over {MOST_BREAKS:,} times. Average it over the frames.")
    return signal


def _open_starts(equations: Equations, output: str, initial: dict[int, Any]) -> dict[int, str]:
    """The states whose initial values differ by cell. Numbers go into `equations.starts`."""
    opened = {}
    for state, name in enumerate(equations.states):
        if state not in initial and name != output and np.isnan(equations.starts[state]):
            raise ModelError(f"{name} has no initial value of its own. Give one in initial.")
        usual = ESTIMATE if name == output else equations.starts[state]
        setting = initial_setting(name, initial.get(state, usual))
        if isinstance(setting, str):
            opened[state] = setting
        else:
            equations.starts[state] = setting
    return opened
