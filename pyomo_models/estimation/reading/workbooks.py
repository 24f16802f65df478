"""The rows of an xlsx workbook, as text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, time, timedelta
from itertools import islice
from typing import Any

from pyomo_models.estimation.reading.cells import is_value
from pyomo_models.support.errors import ModelError, listing, unknown_name

_ROWS_SEARCHED = 300
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def workbook_rows(
    content: bytes, name: str | None, most_bytes: int
) -> Iterator[tuple[int, list[str]]]:
    """The numbered rows that are not blank. `most_bytes` limits the unpacked size."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(part.file_size for part in archive.infolist()) > most_bytes:
                raise ModelError(f"it unpacks to more than {most_bytes // 2**20} MB. Split it.")
            has_formulas = _has_formulas(archive)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            stored = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            typed = load_workbook(io.BytesIO(content), read_only=True) if has_formulas else stored
        for sheet in (*stored.worksheets, *typed.worksheets):
            sheet.reset_dimensions()  # some programs state them wrongly, which would hide rows
        title = _choose_sheet(typed.worksheets, name).title
        if has_formulas:
            _require_results(typed[title], stored[title], typed.calculation)
        for number, values in enumerate(stored[title].iter_rows(values_only=True), start=1):
            cells = [_as_text(value) for value in values]
            if "".join(cells).strip():
                yield number, cells
    except ModelError:
        raise
    except Exception as error:  # zip, XML and openpyxl each raise their own
        raise ModelError(f"it is cut short, or not an .xlsx workbook ({error}).") from None


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    for name in (name for name in archive.namelist() if "worksheets/" in name):
        with archive.open(name) as part:
            chunk = b""
            while more := part.read(2**20):
                if _FORMULA.search(chunk := chunk[-20:] + more):
                    return True
    return False


def _choose_sheet(sheets: list[Any], name: str | None) -> Any:
    if name is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == name.strip().casefold():
                return sheet
        raise unknown_name("sheet", name, (sheet.title for sheet in sheets))

    def holds_table(sheet: Any) -> bool:
        return any(
            sum(cell.data_type == "f" or is_value(_as_text(cell.value)) for cell in row) > 1
            for row in islice(sheet.iter_rows(), _ROWS_SEARCHED)
        )

    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and holds_table(sheet)]
    if len(tables) > 1:
        names = listing(sheet.title for sheet in tables)
        raise ModelError(f"several sheets hold numbers: {names}. Choose with the option 'sheet'.")
    return (tables or sheets)[0]


def _require_results(typed: Any, stored: Any, calculation: Any) -> None:
    """A library that writes formulas stores no result, or zeros and a request to calculate."""
    first, only_zeros = None, True
    for formulas, results in zip(typed.iter_rows(), stored.iter_rows(), strict=True):
        for formula, result in zip(formulas, results, strict=True):
            if formula.data_type == "f":
                if result.value is None and result.data_type != "str":  # 'str' is the result ""
                    raise _not_calculated(formula)
                first, only_zeros = first or formula, only_zeros and result.value == 0
    if first is not None and only_zeros and getattr(calculation, "fullCalcOnLoad", False):
        raise _not_calculated(first)


def _not_calculated(cell: Any) -> ModelError:
    return ModelError(
        f"the formula in cell {cell.coordinate} has no stored value. Open the workbook in a "
        "spreadsheet program, let it calculate, and save it."
    )


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value)
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text  # not a thousand
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)
