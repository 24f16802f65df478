"""What one solve gives, and what an oracle answers."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pyomo_models.solver.problem import Status
from pyomo_models.support.arrays import Floats
from relaxation.judge import Plan
from relaxation.limits.limit import Limit


class OutOfTimeError(Exception):
    """The time limit of the diagnosis has passed."""


@dataclass(frozen=True, eq=False)
class Trial:
    """One solve, judged. Multipliers are per unit of each row as it is written."""

    status: Status
    message: str
    plan: Plan
    fits: bool  # the judge accepts the physics, and the limits that were to hold
    total: float  # of what was minimised
    on_equations: Floats
    on_members: Floats
    pull: Floats  # how strongly each limit holds the answer back, per unit of its size
    bound: float | None = None  # a global search has proved `total` to be no lower
    iterations: int = 0

    @property
    def point(self) -> Floats:
        return self.plan.point

    @property
    def solved(self) -> bool:
        return self.status is Status.SOLVED and self.fits

    @property
    def has_multipliers(self) -> bool:
        return bool(np.any(self.pull))


class PlanFoundError(Exception):
    """Ends work that a plan which meets every limit has made needless."""

    def __init__(self, trial: Trial) -> None:
        super().__init__()
        self.trial = trial


class FeasibleAfterAllError(PlanFoundError):
    """A later solve met every limit, which the first ones had missed."""


class PlainSolvedError(PlanFoundError):
    """The user's own solve did."""


@dataclass(frozen=True)
class Feasible:
    trial: Trial


@dataclass(frozen=True)
class Infeasible:
    """`evidence` is the least violation, where one was sought."""

    culprits: Collection[Limit]
    evidence: Trial | None
    proved: bool


@dataclass(frozen=True)
class Unknown:
    why: str


Answer = Feasible | Infeasible | Unknown
