"""The result of a fit. Its fields are the keys of its JSON form."""

import json
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from pyomo_models.dynamics.axes.places import select
from pyomo_models.support.errors import ModelError, listing, unknown_name
from pyomo_models.support.files import StrPath, write_text
from pyomo_models.support.saved import read_json, validated

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_REMEDY = "Save it again with --json or Fit.save."


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """`experiment` is empty for a shared parameter. An error of None has no finite value."""

    name: str
    value: float
    standard_error: float | None
    determined: bool
    at_bound: bool = False
    unit: str = ""
    experiment: str = ""

    @property
    def label(self) -> str:
        return f"{self.name} ({self.experiment})" if self.experiment else self.name


@dataclass(frozen=True, kw_only=True)
class Output:
    """One measured series. `rms` and `worst` are of all `samples`; the lists may be thinned."""

    name: str
    experiment: str
    unit: str = ""
    samples: int
    rms: float
    worst: float
    band: float | None = None
    times: list[float] = field(repr=False)
    measured: list[float] = field(repr=False)
    fitted: list[float] = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class RateLimit:
    """Active from `start` to `end`. The rate is `closest` where it comes nearest to `limit`."""

    name: str
    experiment: str
    side: Literal["lower", "upper"]
    unit: str = ""
    start: float | None
    end: float | None
    closest: float
    limit: float

    @property
    def active(self) -> bool:
        return self.start is not None


@dataclass(frozen=True, kw_only=True)
class Fit:
    """Unless `status` is 'fitted', there are no estimates, and `reason` says why."""

    status: Literal["fitted", "infeasible", "failed"]
    estimates: tuple[Estimate, ...]
    correlation: list[list[float | None]] = field(default_factory=list, repr=False)
    squared_error: float | None = None
    outputs: tuple[Output, ...] = ()
    rate_limits: tuple[RateLimit, ...] = ()
    verified: bool | None = None
    reason: str = ""
    deviation: float | None = None
    notes: tuple[str, ...] = ()
    time_unit: str = ""
    elements: int = 0

    def __getitem__(self, name: str) -> Estimate:
        """By name, with leading blocks left out or not; `"k (run_2)"` picks an experiment."""
        if self.status != "fitted":
            raise ModelError(f"There are no estimates: {self.reason}.")
        by_label = {each.label: each for each in self.estimates}
        wanted, _, experiment = name.removesuffix(")").partition(" (")
        names = select(wanted, (each.name for each in self.estimates))
        found = [e for e in self.estimates if e.name in names and experiment in ("", e.experiment)]
        if len(found) > 1:
            raise ModelError(f"'{name}' could be any of {listing(e.label for e in found)}.")
        if not found:
            raise unknown_name("estimate", name, by_label)
        return found[0]

    def __str__(self) -> str:
        from pyomo_models.estimation.summary import as_text

        return as_text(self)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each estimate."""
        import pandas as pd

        columns = ["value", "standard_error", "determined", "at_bound", "unit"]
        labels = pd.Index([each.label for each in self.estimates], name="name")
        return pd.DataFrame(map(asdict, self.estimates), index=labels, columns=columns)

    def to_dict(self) -> dict[str, Any]:
        return json.loads(self._as_json())

    def save(self, path: StrPath) -> None:
        write_text(path, self._as_json() + "\n")

    def _as_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, allow_nan=False)

    @classmethod
    def load(cls, path: StrPath) -> "Fit":
        result = validated(
            cls, read_json(path, "fit", _REMEDY), path, "fit", FORMAT_VERSION, _REMEDY
        )
        count = len(result.estimates)
        if [len(row) for row in result.correlation] != [count] * count or not all(
            len(each.times) == len(each.measured) == len(each.fitted) for each in result.outputs
        ):
            raise ModelError(f"'{path}' is damaged: its parts do not fit together. {_REMEDY}")
        return result
