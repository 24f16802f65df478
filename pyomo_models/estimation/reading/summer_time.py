"""Wall clocks that are put forward in spring and back in autumn."""

from typing import TYPE_CHECKING

import numpy as np

from pyomo_models.estimation.reading.columns import Column
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd


def without_summer_time(
    column: Column,
    seconds: Floats,
    first_day: "pd.Timestamp | None",
    zone: str | None,
    notes: list[str],
) -> Floats:
    """`seconds` count from `first_day` on a wall clock. Without a zone, only look for a change."""
    import pandas as pd

    if first_day is None:
        if zone is not None:
            raise ModelError("its dates have no year, so the option 'time_zone' cannot apply.")
        return seconds
    if zone is None:
        _look_for_clock_change(column, seconds, first_day, notes)
        return seconds
    local = first_day + pd.to_timedelta(np.round(seconds * 1e6).astype(np.int64), unit="us")
    summer, winter = (
        local.tz_localize(zone, ambiguous=np.full(len(local), flag), nonexistent="NaT")
        for flag in (True, False)
    )
    for at in np.flatnonzero(summer.isna()):
        raise column.fault(at, f"does not exist in {zone}. Check the option 'time_zone'.")
    # In the hour that comes twice, it is winter once the clock has stepped back.
    twice = np.flatnonzero(summer != winter)
    shift = np.zeros(len(seconds))
    for night in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if twice.size else ():
        steps = np.diff(seconds[night])
        back = np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
        if len(back) != 1:
            raise column.fault(night[0], "is in the hour that comes twice. Export times in UTC.")
        later = night[back[0] + 1 :]
        shift[later] = (winter[later] - summer[later]).total_seconds()
    return (summer - summer.min()).total_seconds().to_numpy() + shift


def _look_for_clock_change(
    column: Column, seconds: Floats, first_day: "pd.Timestamp", notes: list[str]
) -> None:
    """Clocks change by an hour, early on a Sunday in spring or autumn."""
    import pandas as pd

    steps = np.diff(seconds)
    usual = np.median(steps) if steps.size else 0.0
    if not 0 <= usual <= 3600:
        return
    for at in np.flatnonzero(np.abs(np.abs(steps - usual) - 3600) <= max(usual / 2, 60))[:1000]:
        when = first_day + pd.Timedelta(seconds=seconds[at + 1])
        if when.day_of_week == 6 and when.month in (3, 4, 9, 10, 11) and 1 <= when.hour <= 4:
            if steps[at] < usual:
                raise column.fault(
                    at + 1,
                    "repeats an hour, as at the end of summer time. Set the option 'time_zone', "
                    "such as Europe/Berlin.",
                )
            notes.append(
                f"An hour is missing before row {column.rows[at + 1]}, and is taken as a gap. If "
                "summer time began there, set the option 'time_zone'."
            )
