"""Which variable a column's header names, and whether the two agree on the unit."""

import re
from typing import TYPE_CHECKING

from pyomo_models.dynamics.axes.places import select
from pyomo_models.dynamics.trajectories import doc_and_unit
from pyomo_models.estimation.catalog import Catalog
from pyomo_models.estimation.measurements import find_column
from pyomo_models.estimation.reading.names import split_any_unit
from pyomo_models.support.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

_SPELLINGS = {
    "celsius": "c",
    "oc": "c",
    "fahrenheit": "f",
    "kelvin": "k",
    "volt": "v",
    "volts": "v",
    "percent": "%",
    "pct": "%",
    "-": "",
    "1": "",
}


def variables_named(catalog: Catalog, column: str) -> list[str]:
    """The variables in time that a header names, in any letter case and with or without a unit."""
    stem = split_any_unit(column)[0]
    for spelling in dict.fromkeys((column, stem, re.sub(r"\s+", "_", stem.strip()))):
        if found := [name for name in catalog.matches(spelling) if catalog.has_time(name)]:
            # Where c has an index besides time, 'c[X]' is no 'c' in the unit X.
            is_index = column.startswith(f"{spelling}[") and "[" not in spelling and "," in found[0]
            return [] if is_index else found
    return []


def looseness(catalog: Catalog, column: str) -> int:
    """0 if a header is a variable's name, 1 if it is without its unit, and else 2."""
    spellings = column, split_any_unit(column)[0]
    return next((at for at, each in enumerate(spellings) if select(each, catalog.lines)), 2)


def require_preferred(catalog: Catalog, variable: str, chosen: str, other: str) -> None:
    """Of two columns that name one variable, one must do so more exactly."""
    if looseness(catalog, chosen) == looseness(catalog, other):
        raise ModelError(
            f"The columns '{chosen}' and '{other}' both name {variable}. Say which it is, in "
            "outputs or inputs."
        )


def unit_doubts(catalog: Catalog, variable: str, table: "pd.DataFrame", name: str) -> list[str]:
    column = find_column(table, name)
    stated = table.attrs.get("units", {}).get(column)
    if stated is None:
        stated = "" if catalog.matches(column) else split_any_unit(column)[1]
    declared = doc_and_unit(catalog.first(variable))[1]
    if len({_plain(stated), _plain(declared)} - {""}) < 2:
        return []
    return [
        f"The column '{column}' is in {stated}, and {variable} is in {declared}. The numbers are "
        "NOT converted."
    ]


def _plain(unit: str) -> str:
    letters = (
        re.sub(r"[\s°º*^_]|deg(rees?)?", "", unit.casefold()).replace("³", "3").replace("²", "2")
    )
    return _SPELLINGS.get(letters, letters)
