"""`Process`: a hybrid declaration, and what can be derived from it without an objective."""

from typing import Any

from pyomo.core import Block
from pyomo.dae import ContinuousSet

from pyomo_models.hybrid.declaration import Declaration, Levels, Named, Smoothing
from pyomo_models.hybrid.equations import Equations
from pyomo_models.hybrid.forward import integrate
from pyomo_models.hybrid.runs import MAX_EVENTS, TOLERANCE, Run, Schedule, check_accuracy
from pyomo_models.hybrid.smoothing import blended_rates
from pyomo_models.hybrid.timed import TimedCopy


class Process(Declaration):
    """A process with modes, written with Pyomo variables that have no time index.

    Args:
        states: Variables. Their values are the initial state, and their domains the range in
            which the equations hold. Their bounds are limits for an optimisation.
        modes: For each mode's name, each state's time derivative by the state's name. The
            process starts in the first, and leaves it at once if a guard holds already.
        events: The `Event`s that change the mode or reset states.
        inputs: Variables that are constant on each control interval.
        parameters: Variables that are constant throughout, and that an optimisation may choose.
        initial: Initial values that are expressions of parameters or data, by state name.
        time: A variable that stands for time, which starts at zero, if any expression needs it.
    """

    def simulate(
        self,
        lengths: Levels,
        inputs: Named[Levels] | None = None,
        *,
        tolerance: float = TOLERANCE,
        max_events: int = MAX_EVENTS,
    ) -> Run:
        """Integrate from the initial state, locating each event. The model is not changed.

        Args:
            lengths: One duration, or the length of each interval.
            inputs: By name, one number or one for each interval. Others keep their values.
            tolerance: The integrator's relative tolerance.
            max_events: More events than this are an error.

        Returns:
            The run, with its `events`, `modes`, `final` states and `table`.

        Raises:
            EventError: If events chatter, pile up or graze, or a state leaves its domain.
        """
        check_accuracy(tolerance, max_events)
        schedule = Schedule.of(self, lengths, inputs)
        equations = Equations(self)
        return Run(
            self, integrate(equations, schedule.lengths, schedule.held, tolerance, max_events)
        )

    def block(self, time: ContinuousSet, smoothing: Smoothing) -> Block:
        """Return the equations as a block for your own model, with the modes blended.

        Args:
            time: The set by which the block's states and inputs are indexed.
            smoothing: The width of the blend across a guard, in the guard's units: one number, or
                one by event name. Each event needs another that leads back on the opposite guard.
        """
        rates = blended_rates(self, smoothing)

        def build(block: Any) -> None:
            copy = TimedCopy(self, block, time, lambda t: t - time.first())
            for name, rate in zip(self.states, rates, strict=True):
                copy.add_balance(copy.series[name], lambda t, rate=rate: copy.at(rate, t))  # type: ignore[misc]
            copy.set_start()

        return Block(rule=build)
