"""The parts of a diagnosis. Their fields are the keys of its JSON form."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from pyomo_models.dynamics.trajectories import Trajectories
from relaxation.limits.applying import apply_changes

if TYPE_CHECKING:
    import pandas as pd

Verdict = Literal["feasible", "infeasible", "faulty_model", "undetermined"]
Kind = Literal["initial", "intermediate", "terminal", "conflict", "tendency"]
Side = Literal["lower", "upper"]


@dataclass(frozen=True)
class Extent:
    """A stretch along a set that is not time."""

    axis: str
    start: float
    end: float


@dataclass(frozen=True, kw_only=True)
class LimitWindow:
    """A limit, and the times and places that matter. `value` is the limit at its worst point."""

    name: str
    side: Side
    start: float | None = None
    end: float | None = None
    where: tuple[Extent, ...] = ()
    value: float | None = None
    varies: bool = False
    source: Literal["bound", "constraint", "target", "data"] = "bound"
    doc: str = ""
    unit: str = ""
    validity: bool = False  # a property package's range of validity, not a limit of the process


@dataclass(frozen=True, kw_only=True)
class ConflictLimit(LimitWindow):
    """The window is where the limit binds."""

    hard: bool = False
    guard: bool = False  # a tiny floor that only keeps a quantity off zero


@dataclass(frozen=True, kw_only=True)
class Violation(LimitWindow):
    """The window is where the relaxed plan exceeds the limit."""

    peak: float


@dataclass(frozen=True, kw_only=True)
class Change(LimitWindow):
    """The window is where the repaired plan exceeds the original limit."""

    amount: float
    crosses_zero: bool = False
    least: float | None = None  # a proved lower bound on `amount`


@dataclass(frozen=True)
class Conflict:
    """Limits that cannot all hold. If `minimal`, they can once any one of them is dropped."""

    kind: Kind
    minimal: bool
    limits: tuple[ConflictLimit, ...]
    excess: float | None = None  # where the given data alone break the limit, by how much
    integrality: bool = False  # they could hold if the integer variables were continuous


@dataclass(frozen=True)
class Trace:
    """A limited quantity over time. For a field, its worst place at each time."""

    name: str
    side: Side
    times: list[float]
    values: list[float | None]
    limit: list[float | None]
    simulated: list[float | None] = field(default_factory=list)
    places: list[float] = field(default_factory=list)  # along a field's first space set
    excess: list[list[float | None]] = field(default_factory=list)  # one line per place


@dataclass(frozen=True)
class Verification:
    """What simulating a plan showed. `reason` says why it failed, or could not be done."""

    verified: bool | None = None
    reason: str = ""
    deviation: float | None = None  # of the simulated states from the plan, over their range


@dataclass(frozen=True)
class Repair:
    """Changes that together make the whole model feasible, with the best plan after them."""

    changes: tuple[Change, ...]
    objective: float | None
    verified: bool | None
    reason: str = ""
    traces: tuple[Trace, ...] = field(default=(), repr=False)
    trajectories: Trajectories = field(default_factory=Trajectories, repr=False)
    time: str | None = field(default=None, repr=False)  # the time set, if the user had to name it
    residual: float | None = None  # the judge's worst relative error for the plan
    far_fetched: bool = False  # a hundredfold move, or one past zero that only the mesh allows

    @property
    def plan(self) -> "pd.DataFrame":
        return self.trajectories.to_frame()

    def apply(self, model: Any) -> None:
        """Make the changes to the model, in place, and start its variables at the plan."""
        apply_changes(self.changes, self.trajectories, self.time, model)


@dataclass(frozen=True)
class Frontier:
    """For each amount by which `first` gives, the least by which `second` must."""

    first: LimitWindow
    second: LimitWindow
    first_amounts: list[float]
    second_amounts: list[float]
    objectives: list[float | None]

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {
            f"{self.first.name} {self.first.side}": self.first_amounts,
            f"{self.second.name} {self.second.side}": self.second_amounts,
            "objective": self.objectives,
        }
        return pd.DataFrame(columns, dtype=float)
