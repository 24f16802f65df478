"""All that a diagnosis holds. Its fields are the keys of the JSON form."""

from dataclasses import dataclass, field

from pyomo_models.dynamics.axes.axis import Axis
from pyomo_models.dynamics.findings import Finding
from pyomo_models.dynamics.trajectories import Trajectories
from relaxation.results.records import (
    Conflict,
    ConflictLimit,
    Frontier,
    Repair,
    Trace,
    Verdict,
    Verification,
    Violation,
)

FORMAT_VERSION = 1


@dataclass(frozen=True, repr=False)
class Content:
    verdict: Verdict
    objective: float | None = None
    conflicts: tuple[Conflict, ...] = ()
    repairs: tuple[Repair, ...] = ()
    violations: tuple[Violation, ...] = ()
    findings: tuple[Finding, ...] = ()
    assumptions: tuple[str, ...] = ()
    verification: Verification = field(default_factory=Verification)
    shortfall: float | None = None  # the smallest repair, as a share of its limits' sizes
    local: bool = False  # infeasibility is not proved
    all_repairs: bool = True  # false if more repairs may exist than are listed
    model: str = ""
    time_unit: str = ""
    solves: int = 0
    settings: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    frontiers: tuple[Frontier, ...] = ()
    limits: tuple[ConflictLimit, ...] = ()  # those that have a trace
    traces: tuple[Trace, ...] = ()
    trajectories: Trajectories = field(default_factory=Trajectories)
    data_repairs: tuple[Repair, ...] = ()  # changes to data that were not marked adjustable
    residual: float | None = None  # the judge's worst relative error for the plan
    local_optimum: bool = False  # a better objective may exist elsewhere
    proof: str = ""  # how a nonlinear model was proved infeasible, or why it was not
    axis: Axis = field(default_factory=Axis)
    objective_name: str = ""
    scope: str = ""  # the one case of a wider problem that the model stands for
