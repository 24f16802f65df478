"""The result of a fit. Its fields are the keys of its JSON form."""

import json
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from pyomo_models.dynamics.axes.places import select
from pyomo_models.estimation.records import Estimate, Output, RateLimit
from pyomo_models.estimation.summary import (
    Summary,
    Verdict,
    correlation_table,
    estimate_table,
    rate_limit_table,
    residual_table,
)
from pyomo_models.support.errors import ModelError, listing, unknown_name
from pyomo_models.support.files import StrPath, write_text
from pyomo_models.support.saved import read_json, validated

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_REMEDY = "Save it again with --json or Fit.save."


@dataclass(frozen=True, kw_only=True)
class Fit:
    """Unless `status` is 'fitted', there are no estimates, and `reason` says why.

    `explained` is the share of the data's variance that the model explains. Where that is too
    little to trust the estimates, `poor` says so.
    """

    status: Literal["fitted", "infeasible", "failed"]
    estimates: tuple[Estimate, ...]
    correlation: list[list[float | None]] = field(default_factory=list, repr=False)
    squared_error: float | None = None
    explained: float | None = None
    poor: str = ""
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
        return str(self.summary())

    def summary(self) -> Summary:
        """The verdict, headline and tables that the terminal and the report show."""
        if self.status != "fitted":
            headline = f"{self.reason[:1].upper()}{self.reason[1:]}."
            return Summary(Verdict(self.status), headline, [], self.notes)
        open_names = [each.label for each in self.estimates if not each.determined]
        headline = f"The model does not describe the data: {self.poor}. " if self.poor else ""
        headline += f"The data do not determine {', '.join(open_names)}. " if open_names else ""
        advice = "Check the model and its inputs, or try other guesses."
        headline += {
            True: advice if self.poor else "Simulation confirms the fit.",
            False: f"Simulation does NOT confirm the fit: {self.reason}.",
            None: f"The fit could not be checked by simulation: {self.reason}.",
        }[self.verified]
        tables = [
            estimate_table(self.estimates),
            correlation_table(self.estimates, self.correlation),
            residual_table(self.outputs),
            rate_limit_table(self.rate_limits, self.time_unit),
        ]
        sections = [each for each in tables if each.rows]
        is_doubtful = bool(open_names) or not self.verified
        verdict = Verdict.UNCONFIRMED if self.verified is False else Verdict.FITTED
        return Summary(
            Verdict.POOR if self.poor else verdict, headline, sections, self.notes, is_doubtful
        )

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
            len(each.times) == len(each.measured) == len(each.fitted)
            and len(each.curve_times) == len(each.curve)
            for each in result.outputs
        ):
            raise ModelError(f"'{path}' is damaged: its parts do not fit together. {_REMEDY}")
        return result
