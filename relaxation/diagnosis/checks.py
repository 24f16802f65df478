"""What simulating a plan showed."""

from dataclasses import dataclass, field

import numpy as np

from pyomo_models.support.arrays import Flags, Floats
from relaxation.limits.limit import Limit
from relaxation.results.records import Verification

NOTABLE_DEVIATION = 0.05
_GROSS_DEVIATION = 0.2


@dataclass(frozen=True)
class Breach:
    limit: Limit
    amount: float  # beyond what the plan was allowed
    time: float | None
    symbol: str  # of the axis
    at_mesh_point: bool
    by_quadrature: bool  # mostly the error of the trapezoid rule in `dae.Integral`

    def __str__(self) -> str:
        time = "" if self.time is None else f" at {self.symbol} = {self.time:.4g}"
        return f"{self.limit.shown} passes its {self.limit.side} limit by {self.amount:.3g}{time}"


@dataclass(frozen=True)
class Check:
    """`verified` is None where simulation cannot tell, and `reason` then says why."""

    verified: bool | None
    reason: str = ""
    breaches: tuple[Breach, ...] = ()
    deviation: float | None = None  # of the states from the plan, as a share of their range
    excess: Floats = field(default_factory=lambda: np.zeros(0))  # simulated, for each limit
    tolerance: Floats = field(default_factory=lambda: np.zeros(0))
    members: Floats = field(default_factory=lambda: np.zeros(0))  # simulated, at the mesh points
    planned: Floats = field(default_factory=lambda: np.zeros(0))  # each limit's excess in the plan
    rough_elements: Flags = field(default_factory=lambda: np.zeros(0, dtype=bool))

    @property
    def is_artefact(self) -> bool:
        """Whether the simulated process does something else altogether, and breaks a limit."""
        return self.verified is False and (self.deviation or 0.0) > _GROSS_DEVIATION

    @property
    def fails_by_quadrature(self) -> bool:
        return bool(self.breaches) and all(each.by_quadrature for each in self.breaches)

    @property
    def explanation(self) -> str:
        breaches = "; ".join(map(str, self.breaches[:3]))
        return self.reason or (breaches and f"in simulation {breaches}")

    def record(self) -> Verification:
        return Verification(self.verified, self.explanation, self.deviation)
