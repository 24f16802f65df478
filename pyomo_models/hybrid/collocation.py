"""A control problem as one pyomo.dae model, whose stage `k` runs from tau = k to k + 1.

What the process itself dictates must not look like a limit that a repair could move. An equation
at one time would be read as a target, so each event and reset passes through a variable without
time. The guards that must not hold are kept off by a variable's domain.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, NonNegativeReals, Objective, Reals, Var, value
from pyomo.core.base.block import BlockData
from pyomo.dae import ContinuousSet

from pyomo_models.dynamics.discretisation.discretize import discretize
from pyomo_models.dynamics.trajectories import doc_and_unit, mark_clock
from pyomo_models.hybrid.forward import Segment
from pyomo_models.hybrid.guards import EventError
from pyomo_models.hybrid.runs import Plan, Schedule, segment_at
from pyomo_models.hybrid.shooting import Shooting
from pyomo_models.hybrid.stages import Stage, sequence_text, simulated_stages
from pyomo_models.hybrid.timed import TimedCopy
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError
from pyomo_models.support.marks import Mark

MAX_STAGES = 500


@dataclass
class _Layout:
    """Where a model keeps its plan. It is copied along when the model is cloned."""

    lengths: list[Any]
    inputs: dict[str, list[Any]]
    parameters: dict[str, Any]


def build(
    shooting: Shooting,
    guess: Schedule,
    stages: list[Stage],
    length_bounds: tuple[float, float] | None,
    elements: int | None,
    clearances: Mapping[str, float] | None = None,
) -> ConcreteModel:
    """By its clearance, an event's guard passes zero where it happens, and else stays below."""
    checks.whole("The number of stages", len(stages), 1, MAX_STAGES)
    segments: list[Segment] = []
    with suppress(EventError):  # the initial values then have to do
        segments = shooting.simulate(guess)
    simulated = simulated_stages(shooting.equations.process, segments)
    if [(each.interval, each.event) for each in simulated] == [
        (each.interval, each.event) for each in stages
    ]:
        stages = [
            replace(own, length=real.length) for own, real in zip(stages, simulated, strict=True)
        ]
    builder = _Builder(shooting, guess, stages, length_bounds, clearances or {})
    if elements is not None:
        checks.whole("The number of elements in a stage", elements, 1, 1000)
        discretize(builder.model, elements * len(stages))
    builder.initialise(segments)
    if stages[0].mode is not None:
        events = [each.event.name for each in stages if each.event and each.rates is not None]
        Mark.SCOPE.set(builder.model, f"the sequence with {sequence_text(events)}")
    return builder.model


def plan_in(model: Any) -> Plan:
    layout = Mark.PLAN.of(model) if isinstance(model, BlockData) else None
    if layout is None:
        raise ModelError(
            "Expected a result of this problem, or its multi-stage or smoothed model, but got "
            f"{type(model).__name__}."
        )
    return Plan(
        np.array([value(each) for each in layout.lengths]),
        {name: np.array([each.value for each in held]) for name, held in layout.inputs.items()},
        {name: each.value for name, each in layout.parameters.items()},
    )


class _Builder:
    def __init__(
        self,
        shooting: Shooting,
        guess: Schedule,
        stages: list[Stage],
        length_bounds: tuple[float, float] | None,
        clearances: Mapping[str, float],
    ) -> None:
        self._clearances = clearances
        self._process = process = shooting.equations.process
        self._goals, self._guess, self._stages = shooting.goals, guess, stages
        self._ends = {stage.interval: k + 1 for k, stage in enumerate(stages)}  # in tau
        self.model = ConcreteModel(process.model.name.strip("'"))
        self._tau = tau = ContinuousSet(initialize=range(len(stages) + 1), doc="stages passed")
        self.model.tau = tau
        integrands = [integrand for _, integrand in self._goals.integrals]
        goals = [self._goals.objective, *self._goals.relations.values(), *integrands]
        self._clock: Any = None
        self._definitions: list[Any] = []
        self._copy = copy = TimedCopy(process, self.model, tau, lambda t: self._clock[t], goals)
        unit = doc_and_unit(process.time)[1]
        self._unit = f" [{unit}]" if unit else ""
        self._clock = copy.add("clock", Var(tau, initialize=0.0, doc=f"time{self._unit}"))
        mark_clock(self._clock)
        self._totals = [
            copy.add(f"integral_{count}", Var(tau, initialize=0.0, doc="integral so far"))
            for count in range(1, len(integrands) + 1)
        ]
        lengths = self._add_lengths(length_bounds)
        self._add_balances(integrands)
        for name, levels in zip(process.inputs, guess.inputs.T.tolist(), strict=True):
            self._add_hold(name, levels)
        self._add_events()
        self._add_resets()
        self._add_margins()
        self._add_goals()
        inputs = {
            name: [copy.series[name][end] for end in self._ends.values()] for name in process.inputs
        }
        Mark.PLAN.set(self.model, _Layout(lengths, inputs, copy.parameters))

    def _define(self, name: str, equations: Any) -> None:
        self._definitions.append(self._copy.add(name, equations))

    def _number(self, t: float) -> int:
        """A point between two stages belongs to the earlier, as in Radau collocation."""
        return max(math.ceil(t) - 1, 0)

    def _add_lengths(self, bounds: tuple[float, float] | None) -> list[Any]:
        add, stages = self._copy.add, self._stages
        timed = [k for k, stage in enumerate(stages) if stage.rates is not None and stage.located]
        self._length = length = add(
            "length",
            Var(
                timed,
                domain=NonNegativeReals,
                initialize={k: stages[k].length for k in timed},
                doc=f"length of the stage{self._unit}",
            ),
        )
        Mark.PHYSICAL_DOMAIN.set(length)
        members = [[k for k in timed if stages[k].interval == at] for at in self._ends]
        sums = [sum(length[k] for k in own) for own in members]
        rows = {}
        for at, (own, given) in enumerate(zip(members, self._guess.lengths.tolist(), strict=True)):
            if bounds is not None:
                rows[at] = bounds[0], sums[at], bounds[1] if bounds[1] < math.inf else None
            elif len(own) == 1:
                length[own[0]].domain = Reals  # as data, it needs no limit
                length[own[0]].fix(given)
            else:
                rows[at] = sums[at] == given
        if rows:
            doc = f"length of the control interval{self._unit}"
            add("interval", Constraint(list(rows), rule=lambda _, at: rows[at], doc=doc))
        return sums

    def _add_balances(self, integrands: list[Any]) -> None:
        copy, stages, names = self._copy, self._stages, list(self._process.states)
        self._jumps = [
            (k, name)
            for k, stage in enumerate(stages)
            if stage.rates is None and stage.event is not None
            for name in stage.event.reset
        ]
        if self._jumps:
            self._jump = copy.add("jump", Var(self._jumps, initialize=0.0, doc="change at a reset"))

        def stretched(rates: Any, name: str | None = None) -> Any:
            def rate(t: float) -> Any:
                k = self._number(t)
                if k in self._length:
                    return self._length[k] * copy.at(rates(stages[k]), t)
                return self._jump[k, name] if (k, name) in self._jumps else 0.0

            return rate

        for at, name in enumerate(names):
            rate = stretched(lambda stage, at=at: stage.rates[at], name)
            copy.add_balance(copy.series[name], rate)
        for total, integrand in zip([self._clock, *self._totals], [1.0, *integrands], strict=True):
            copy.add_balance(total, stretched(lambda _, integrand=integrand: integrand))
            total[0].fix(0.0)
        copy.set_start()

    def _add_hold(self, name: str, levels: list[float]) -> None:
        series, is_given = self._copy.series[name], self._process.inputs[name].fixed
        if is_given and min(levels) == max(levels):
            return
        series.unfix()  # discretising would carry fixed steps over to the wrong side

        def hold(_: Any, t: float) -> Any:
            interval = self._stages[self._number(t)].interval
            if is_given:
                return series[t] == levels[interval]
            end = self._ends[interval]
            return Constraint.Skip if t == end else series[t] == series[end]

        self._copy.add(f"hold_{name}", Constraint(self._tau, rule=hold))

    def _add_events(self) -> None:
        copy, stages = self._copy, self._stages
        guards = {
            k: copy.at(stage.event.guard, k + 1) - self._clearances.get(stage.event.name, 0)
            for k, stage in enumerate(stages)
            if stage.event is not None and stage.rates is not None
        }
        if guards:
            ends = list(guards)
            guard = copy.add(
                "guard",
                Var(
                    ends,
                    initialize=0.0,
                    domain=lambda _, k: Reals if stages[k].located else NonNegativeReals,
                    doc="the guard of the event that ends the stage",
                ),
            )
            Mark.PHYSICAL_DOMAIN.set(guard)
            self._define("guard_value", Constraint(ends, rule=lambda _, k: guard[k] == guards[k]))
            located = [k for k in ends if stages[k].located]
            copy.add("event", Constraint(located, rule=lambda _, k: guard[k] == 0))

    def _add_resets(self) -> None:
        copy, pairs = self._copy, self._jumps
        if not pairs:
            return

        def change(_: Any, k: int, name: str) -> Any:
            after = copy.at(self._stages[k].event.reset[name], k)  # type: ignore[union-attr]
            return asked[k, name] == after - copy.series[name][k]

        asked = copy.add("change", Var(pairs, initialize=0.0, doc="what a reset asks for"))
        self._define("change_value", Constraint(pairs, rule=change))
        self._define("reset", Constraint(pairs, rule=lambda _, *at: self._jump[at] == asked[at]))

    def _add_margins(self) -> None:
        """No event may come early, or come at all where the stages have none."""
        leaving = [
            {each.name: each for each in self._process.transitions[stage.mode]}
            if stage.mode is not None and stage.located
            else {}
            for stage in self._stages
        ]
        names = list(dict.fromkeys(name for ways in leaving for name in ways))
        if not names:
            return

        def domain(_: Any, name: str, t: float) -> Any:
            k = self._number(t)
            way = leaving[k].get(name)
            is_due = t == k + 1 and way is self._stages[k].event
            return Reals if way is None or is_due or t == 0 else NonNegativeReals

        def distance(_: Any, name: str, t: float) -> Any:
            way = leaving[self._number(t)].get(name)
            if way is None:
                return margin[name, t] == 0.0
            return margin[name, t] == -self._copy.at(way.guard, t) - self._clearances.get(name, 0)

        doc = "distance to an event that the stages leave out"
        margin = Var(names, self._tau, domain=domain, initialize=0.0, doc=doc)
        Mark.PHYSICAL_DOMAIN.set(self._copy.add("margin", margin))
        self._define("distance", Constraint(names, self._tau, rule=distance))

    def _add_goals(self) -> None:
        copy, goals, end = self._copy, self._goals, len(self._stages)
        rates = zip(self._process.states, self._stages[-1].rates or (), strict=True)
        extra = {id(self._process.rate(name)): copy.at(rate, end) for name, rate in rates}
        for (stand_in, _), total in zip(goals.integrals, self._totals, strict=True):
            extra[id(stand_in)] = total[end]
        for name, relation in goals.relations.items():
            copy.add(name, Constraint(expr=copy.at(relation, end, extra)))
        if hasattr(goals.objective, "is_expression_type"):
            objective = copy.at(goals.objective, end, extra)
            copy.add("objective", Objective(expr=objective, sense=goals.sense))

    def initialise(self, segments: Sequence[Segment]) -> None:
        """From a simulation of the first guess, whether or not it has the same events."""
        process, series = self._process, self._copy.series
        starts = np.cumsum([0.0, *(stage.length for stage in self._stages)])
        levels = [*(series[name] for name in process.states), *self._totals]
        for t in self._tau:
            time = float(np.interp(t, range(len(starts)), starts))
            stage = self._stages[self._number(t)]
            self._clock[t].set_value(time)
            for name, level in zip(process.inputs, self._guess.inputs[stage.interval], strict=True):
                series[name][t].set_value(float(level), skip_validation=True)
            if segments:
                # Rounding must not put the point on the other side of a reset.
                nudge = 1e-9 * starts[-1] * (1 if stage.rates is None else -1)
                state = segment_at(segments, time + nudge).at(time)
                for variable, level in zip(levels, state.tolist(), strict=True):
                    if not variable[t].fixed:
                        variable[t].set_value(level, skip_validation=True)
        # Rates, margins, guards and jumps each stand alone on the left of their equation.
        for row in (
            row for rows in [*self._definitions, *self._copy.balances] for row in rows.values()
        ):
            variable, formula = row.expr.args
            with suppress(ArithmeticError, ValueError, TypeError):
                variable.set_value(float(formula()), skip_validation=True)
