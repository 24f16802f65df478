"""A limit is one side of one thing that the user wrote, at all times."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from pyomo_models.dynamics.system import LOWER, UPPER
from pyomo_models.support.arrays import Indices

SIDES = {LOWER: "lower", UPPER: "upper"}


class Source(Enum):
    BOUND = "bound"
    CONSTRAINT = "constraint"
    TARGET = "target"  # an equality that is a wish
    DATA = "data"  # it moves as a whole, and only in a repair


@dataclass(eq=False)
class Limit:
    """`rows` are its members among `Limits.relations`; each is positive where it is broken."""

    number: int
    name: str
    sign: int
    source: Source
    rows: Indices
    alias: str = ""  # the name that engineers type, where it is another
    hard: bool = False
    immovable: bool = False  # beyond it the model is undefined
    is_guard: bool = False  # a tiny floor that keeps a quantity off zero
    is_sign: bool = False  # the domain of a stepped model's flow, which says what it stands for
    is_packaged: bool = False  # a bound that an IDAES package or unit declared for itself
    sigma: float | None = None
    max_slack: float = np.inf
    priority: float = 0.0
    equations: Indices = field(default_factory=lambda: np.zeros(0, dtype=int))  # those it replaces

    @property
    def side(self) -> str:
        return SIDES[self.sign]

    @property
    def shown(self) -> str:
        return self.alias or self.name

    @property
    def is_background(self) -> bool:
        """Whether it gives way only if nothing else will do."""
        return self.is_guard or self.is_sign

    @property
    def is_range(self) -> bool:
        return self.source in (Source.BOUND, Source.CONSTRAINT)


def with_margin(amount: float, size: float) -> float:
    """At the least shift the feasible set has no interior, and solvers stall on it."""
    return amount * (1 + 1e-5) + 1e-6 * min(size, 1e3 * amount or size)
