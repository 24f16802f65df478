"""A nonlinear program and its solution, as arrays."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Flags, Floats, Indices


@dataclass(frozen=True)
class Choices:
    """What makes a program discrete. Integer columns have a scale of one and no centre."""

    integer: Flags
    switches: Indices  # for each row, the column that must be 1 for it to hold, or -1
    ordered_sets: tuple[tuple[int, Indices], ...] = ()  # each with its level

    @property
    def is_plain(self) -> bool:
        """Whether there are integers only, which any mixed-integer solver takes."""
        return not self.ordered_sets and bool(np.all(self.switches < 0))


@dataclass(frozen=True)
class Program:
    """Minimise the one row of `objective` over the free columns; the other columns are data."""

    objective: Rows
    constraints: Rows
    free: Flags
    scale: Floats
    centre: Floats | float = 0.0
    choices: Choices | None = None

    @property
    def is_linear(self) -> bool:
        return not any(rows.curved(self.free).any() for rows in (self.objective, self.constraints))

    def fingerprint(self) -> tuple[Any, ...]:
        """Equal only for the same program."""
        arrays = (np.asarray(each).tobytes() for each in (self.free, self.scale, self.centre))
        return self.objective.fingerprint(), self.constraints.fingerprint(), *arrays

    def scaled(self, columns: Floats) -> Floats:
        """The columns as the solver sees them."""
        return (columns - self.centre) / self.scale

    def unscaled(self, unknowns: Floats, point: Floats) -> Floats:
        """`point` with the solver's unknowns put in."""
        moved = np.zeros(len(point))
        moved[self.free] = unknowns
        return np.where(self.free, self.centre + moved * self.scale, point)


@dataclass(frozen=True)
class Instance:
    """The numbers of one solve. `point` holds the data and the starting values."""

    point: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    row_multipliers: Floats | None = None
    bound_multipliers: Floats | None = None


class Status(Enum):
    SOLVED = "solved"
    INFEASIBLE = "locally infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration limit reached"
    TIME_LIMIT = "time limit reached"
    FAILED = "failed"


@dataclass(frozen=True)
class Solution:
    """Where the solver stopped. A multiplier is positive at an upper bound."""

    status: Status
    message: str
    point: Floats
    row_multipliers: Floats
    bound_multipliers: Floats
    iterations: int = 0
    bound: float | None = None  # a global search has proved that the objective is no lower
