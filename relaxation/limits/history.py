"""Takes each limit's sigma from a plant's history: the standard deviation of its variable."""

import os
import re
from typing import Any

from pyomo_models.dynamics.axes.places import select
from pyomo_models.support.errors import ModelError, listing
from relaxation.limits.catalogue import Limits
from relaxation.limits.limit import Limit, Source

_UNIT = re.compile(r"(\s+[(\[].*[)\]]|,\s.*)$")


def sigmas_from(history: Any, limits: Limits) -> dict[Limit, float]:
    """`history` is a measurement file or a table. A column names a limit, or its one variable."""
    import pandas as pd

    from pyomo_models.estimation import read_measurements

    if not isinstance(history, str | os.PathLike | pd.DataFrame):
        raise ModelError(f"sigma_from must be a measurement file or a table, not {history!r}.")
    table = history if isinstance(history, pd.DataFrame) else read_measurements(history)
    names = {limit: _names_of(limits, limit) for limit in limits if limit.source is not Source.DATA}
    known = {name for own in names.values() for name in own}
    sigmas: dict[Limit, float] = {}
    for column in table.select_dtypes("number"):
        matched = _matched(str(column), known)
        own = [limit for limit in names if names[limit] & matched]
        spread = float(table[column].std())
        if own and not spread > 0:
            raise ModelError(
                f"The column '{column}' does not vary, so it gives no sigma. Leave it out, or use "
                "a longer history."
            )
        sigmas |= dict.fromkeys(own, spread)
    if not sigmas:
        raise ModelError(
            f"No column of the history ({listing(map(str, table.columns))}) is named after a "
            f"limited variable ({listing(sorted(known))}). Rename the columns."
        )
    return sigmas


def _names_of(limits: Limits, limit: Limit) -> set[str]:
    variable = limits.variable_of(limit)
    families = () if variable is None else (limits.system.locate(variable).family,)
    return {limit.name, limit.shown, *families}


def _matched(column: str, known: set[str]) -> set[str]:
    bare = _UNIT.sub("", column)
    if found := select(column, known) or select(bare, known):
        return found
    folded = select(bare.casefold(), {name.casefold() for name in known})
    return {name for name in known if name.casefold() in folded}
