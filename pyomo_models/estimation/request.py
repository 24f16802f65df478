"""Checks the arguments of a fit against the model and the data."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core import Param

from pyomo_models.dynamics.axes.mesh import is_discretised
from pyomo_models.dynamics.axes.places import as_references
from pyomo_models.estimation.catalog import is_bare, pairs
from pyomo_models.estimation.experiments import (
    Experiment,
    Samples,
    model_times,
    named_tables,
    numbers_in,
)
from pyomo_models.estimation.matching import (
    looseness,
    require_preferred,
    unit_doubts,
    variables_named,
)
from pyomo_models.estimation.measurements import find_column
from pyomo_models.estimation.signals import Signal, rate_sides
from pyomo_models.estimation.unknowns import (
    ESTIMATE,
    MEASURED,
    Parameter,
    Survey,
    initial_setting,
)
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError, listing, unknown_name

if TYPE_CHECKING:
    import pandas as pd

_EXTREME = 1e100  # a sigma or weight beyond which squared errors may overflow


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `fit`, as the user gave them."""

    parameters: Any = None
    outputs: Any = None
    inputs: Any = None
    initial: Any = None
    bounds: Any = None
    sigma: Any = None
    weights: Any = None
    rate_limits: Any = None
    band: Any = None
    separate: Any = None
    interpolation: str = "hold"
    nfe: int | None = None
    time: Any = None


@dataclass(frozen=True)
class Request:
    model: Any
    survey: Survey
    options: Options
    parameters: list[Parameter]
    separate: set[str]
    experiments: list[Experiment]
    notes: list[str]
    has_mesh: bool  # the user's own
    limits_at_jumps: bool = True  # off only to show what goes wrong without

    @property
    def may_refine(self) -> bool:
        return not self.has_mesh and self.options.nfe is None


def make_request(model: Any, data: Any, options: Options) -> Request:
    if options.interpolation not in ("hold", "linear"):
        raise unknown_name("interpolation", str(options.interpolation), ("hold", "linear"))
    tables = named_tables(data)
    survey = Survey.of(model, options.time)
    reader = _Reader(survey, options, tables)
    parameters = survey.parameters(options.parameters, options.bounds, reader.inputs)
    separate = {
        name
        for each in as_references(options.separate)
        for name in survey.catalog.find(each, "parameter")
    }
    for name in separate - {each.name for each in parameters}:
        raise ModelError(f"'{name}' is to be separate but is not fitted. Add it to parameters.")
    experiments = [reader.experiment(position, name) for position, name in enumerate(tables)]
    has_mesh = is_discretised(survey.catalog.axes[0])
    request = Request(
        model, survey, options, parameters, separate, experiments, reader.notes, has_mesh
    )
    _check_horizon(request)
    return request


def _check_horizon(request: Request) -> None:
    start, end = request.survey.catalog.axes[0].first(), request.survey.catalog.axes[0].last()
    last = max(each.end for each in request.experiments)
    for experiment in request.experiments:
        if experiment.end <= start:
            raise ModelError(f"'{experiment.name}' has no sample after the start. Measure longer.")
    if request.has_mesh and request.options.nfe is not None:
        raise ModelError("The model is discretised already, so nfe cannot apply. Leave it out.")
    if request.has_mesh and last > end + 1e-3 * (end - start):
        raise ModelError(
            f"The data run to time {last:g}, but the model is discretised up to {end:g}. Give the "
            "model before it is discretised, or lengthen its horizon."
        )
    if last > end + 0.01 * (end - start):
        request.notes.append(f"The model's horizon is lengthened from {end:g} to {last:g}.")


class _Reader:
    def __init__(self, survey: Survey, options: Options, tables: "dict[str, pd.DataFrame]") -> None:
        self._survey, self._options, self._tables = survey, options, tables
        self._catalog = catalog = survey.catalog
        self.notes = [
            note if len(tables) == 1 else f"{name}: {note}"
            for name, table in tables.items()
            for note in table.attrs.get("notes", ())
        ]
        self.inputs = {
            catalog.find_one(reference, "input", timed=False): source
            for reference, source in pairs(options.inputs, "inputs")
        }
        self._outputs = {
            catalog.find_one(reference, "output"): column
            for reference, column in pairs(options.outputs, "outputs")
        }
        self._match_columns()
        for name in self._outputs.keys() & self.inputs.keys():
            raise ModelError(f"{name} is both an input and an output. Choose one.")
        for name in self.inputs.keys() & catalog.rates().keys() - survey.given:
            raise ModelError(f"{name} is a state, so it cannot be an input. Make it an output.")
        if options.sigma is not None and options.weights is not None:
            raise ModelError("Give sigma if the noise is known, or else weights, but not both.")
        self._sigma = self._by_output(options.sigma, "sigma")
        self._weights = self._by_output(options.weights, "weights")
        self._band = self._by_output(options.band, "band")
        if self._sigma and (lacking := self._outputs.keys() - self._sigma.keys()):
            raise ModelError(f"sigma is missing for {listing(sorted(lacking))}. Give it for all.")
        self._initial = self._by_state(options.initial, "initial", "initial value")
        self._limits = self._by_state(options.rate_limits, "rate_limits", "rate limit")

    def _match_columns(self) -> None:
        """Columns that the user did not assign go to the variable of the same name."""
        catalog, by_name = self._catalog, not self._outputs
        taken = [*self.inputs.values(), *self._outputs.values()]
        unmatched = []
        for table in self._tables.values():
            used = {find_column(table, each) for each in taken if _names_one(table, each)}
            matched: dict[str, str] = {}
            free = [each for each in table if isinstance(each, str) and each not in used]
            for column in sorted(free, key=lambda each: looseness(catalog, each)):
                found = variables_named(catalog, column)
                if len(found) != 1:
                    unmatched.append(column)
                elif found[0] in self._outputs or found[0] in self.inputs:
                    if found[0] in matched:
                        require_preferred(catalog, found[0], matched[found[0]], column)
                        unmatched.append(column)
                elif found[0] in self._survey.given or catalog.first(found[0]).ctype is Param:
                    self.inputs[found[0]] = matched[found[0]] = column
                elif by_name:
                    self._outputs[found[0]] = matched[found[0]] = column
        if not self._outputs:
            timed = (name for name in catalog.lines if catalog.has_time(name))
            raise ModelError(
                f"No column ({listing(unmatched)}) is named like a variable that the model "
                f"computes ({listing(timed)}). Say which measures what, in outputs."
            )
        if by_name and unmatched:
            self.notes.append(
                f"Not used, since no variable of its own has the name: {listing(unmatched)}."
            )

    def _by_output(self, given: Any, what: str) -> dict[str, Any]:
        if is_bare(given):
            return dict.fromkeys(self._outputs, given)
        settings = {}
        for reference, setting in pairs(given, what):
            names = [name for name in self._catalog.matches(reference) if name in self._outputs]
            names = names or [
                name for name, column in self._outputs.items() if str(reference) == column
            ]
            if not names:
                raise unknown_name(f"output in {what}:", str(reference), self._outputs)
            settings.update(dict.fromkeys(names, setting))
        return settings

    def _by_state(self, given: Any, option: str, what: str) -> dict[str, Any]:
        if is_bare(given):
            states = [name for name in self._catalog.rates() if name in self._outputs]
            if not states:
                raise ModelError(f"No state is measured, so name the states in {option}.")
            return dict.fromkeys(states, given)
        return {
            name: setting
            for reference, setting in pairs(given, option)
            for name in self._catalog.find_states(reference, what)
        }

    def experiment(self, position: int, name: str) -> Experiment:
        table, axis = self._tables[name], self._catalog.axes[0]

        def own(setting: Any, what: str) -> Any:
            if not isinstance(setting, list):
                return setting
            if len(setting) != len(self._tables):
                raise ModelError(f"{what} needs one value, or a list with one per experiment.")
            return setting[position]

        starts = {
            state: initial_setting(state, own(setting, f"The initial value of {state}"))
            for state, setting in self._initial.items()
        }
        horizon = axis.first(), axis.last()
        times, notes = model_times(
            table, self._survey.time_unit, horizon, MEASURED in starts.values()
        )
        self.notes += notes

        def signal(what: str, source: Any, linear: bool = False) -> Signal:
            if isinstance(source, str):
                return Signal.sampled(what, times, numbers_in(table, source), linear)
            return Signal.given(what, source)

        linear = self._options.interpolation == "linear"
        inputs = {
            each: signal(f"The input {each}", own(source, f"The input {each}"), linear)
            for each, source in self.inputs.items()
        }
        outputs = {}
        for output, column in self._outputs.items():
            # Not every experiment need measure every output.
            if any(_names_one(each, column) for each in self._tables.values()) and not _names_one(
                table, column
            ):
                self.notes.append(f"'{name}' has no column '{column}'.")
            elif (samples := self._samples(output, table, times)).times.size:
                outputs[output] = samples
            else:
                self.notes.append(f"The column '{column}' of '{name}' holds no values.")
        sources = {**self._outputs, **{key: own(each, key) for key, each in self.inputs.items()}}
        for variable, column in sources.items():
            if _names_one(table, column):
                self.notes += unit_doubts(self._catalog, variable, table, column)
        if not outputs:
            raise ModelError(f"'{name}' has no values for {listing(self._outputs)}.")
        initial = {state: self._start(state, each, outputs) for state, each in starts.items()}
        limits = {state: rate_sides(state, each, signal) for state, each in self._limits.items()}
        end = max(float(samples.times[-1]) for samples in outputs.values())
        return Experiment(name, end, outputs, inputs, initial, limits)

    def _samples(self, output: str, table: "pd.DataFrame", times: Any) -> Samples:
        if not isinstance(self._outputs[output], str):
            raise ModelError(f"The output {output} needs the name of a column.")
        values = numbers_in(table, self._outputs[output])
        what, settings = ("sigma", self._sigma) if self._sigma else ("weight", self._weights)
        setting = settings.get(output, 1.0)
        if isinstance(setting, str):
            sizes = numbers_in(table, setting)
        else:
            sizes = np.full(len(values), checks.positive(f"The {what} of {output}", setting))
        known = ~np.isnan(values) & ((sizes != 0) | bool(self._sigma))
        for at in np.flatnonzero(known & ~(sizes > 0)):
            raise ModelError(f"The {what} of {output} is not positive at time {table.index[at]:g}.")
        for at in np.flatnonzero(known & ((sizes < 1 / _EXTREME) | (sizes > _EXTREME))):
            raise ModelError(f"The {what} of {output}, {sizes[at]:g}, is out of range. Check it.")
        band = self._band.get(output)
        return Samples(
            times[known],
            values[known],
            sizes[known] ** -2 if self._sigma else sizes[known],
            None if band is None else checks.positive(f"The band of {output}", band),
        )

    def _start(self, state: str, setting: Any, outputs: dict[str, Samples]) -> float | None:
        if setting != MEASURED:
            return None if setting == ESTIMATE else setting
        if state not in outputs or outputs[state].times[0] > self._catalog.axes[0].first():
            raise ModelError(
                f"{state} is not measured in the first row, so it cannot start there. Give its "
                f"initial value as a number, or as '{ESTIMATE}'."
            )
        samples = outputs[state]
        return float(samples.values[samples.times == samples.times[0]].mean())


def _names_one(table: "pd.DataFrame", column: Any) -> bool:
    try:
        return isinstance(column, str) and bool(find_column(table, column))
    except ModelError:
        return False
