"""The user's own solve, which can overrule any other finding. IPOPT is slow to give it up."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from pyomo_models.solver.problem import Status
from pyomo_models.support.arrays import Floats
from pyomo_models.support.background import Job
from relaxation.oracles.answers import OutOfTimeError, PlainSolvedError, Trial
from relaxation.oracles.solving import Solver

_WORK = 3_000_000  # iterations times variables
_FEWEST_ITERATIONS, _IPOPT_ITERATIONS = 200, 3000


class PlainSolve:
    """Solves the Pyomo model as the user would: unscaled, and from its own values."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._job = Job(self._run, aside=solver.engines.may_fork)
        self._trial: Trial | None = None
        self._waiting: list[Callable[[], None]] = []

    def _run(self) -> tuple[Floats, Status]:
        system = self._solver.system
        iterations = int(np.clip(_WORK / system.width, _FEWEST_ITERATIONS, _IPOPT_ITERATIONS))
        status, values = self._solver.engines.run_as_written(system.model, iterations)
        point = self._solver.limits.data_point
        point = np.where(system.free, np.clip(point, system.lower, system.upper), point)
        for column in np.flatnonzero(system.free) if values else ():
            point[column] = values.get(id(system.symbols[column]), point[column])
        return point, status

    def trial(self) -> Trial:
        return self._solver.appraise(*self._job.result())

    @contextmanager
    def assumed_to_fail(self) -> Iterator[None]:
        """The block runs beside the solve, and ends in `PlainSolvedError` if that succeeds."""
        solver, engines = self._solver, self._solver.engines
        engines.begin()
        before = solver.scales, solver.form, solver.on_plan, engines.solves, engines.iterations
        try:
            with self._job:
                engines.before_solve = self._listen
                try:
                    self._listen()
                    yield
                except OutOfTimeError:
                    self.status()  # which has the same deadline
                    raise
                self.status()
        except PlainSolvedError:
            # What is done next must not depend on how far the block came.
            solver.scales, solver.form, solver.on_plan, engines.solves, engines.iterations = before
            solver.only_plan = None
            raise
        finally:
            engines.before_solve = lambda: None

    def status(self) -> Status:
        """Waits for the solve to fail."""
        if self._trial is None:
            self._trial = self.trial()
            if self._trial.solved:
                raise PlainSolvedError(self._trial)
            for action in self._waiting:
                action()
        return self._trial.status

    @property
    def is_running(self) -> bool:
        return self._job.is_busy

    def once_failed(self, action: Callable[[], None]) -> None:
        if self._trial is None:
            self._waiting.append(action)
        else:
            action()

    def _listen(self) -> None:
        if not self.is_running:
            self.status()
