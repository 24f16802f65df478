"""What a single cell looks like: a gap, a number, a clock time, a date or a word."""

import re
from enum import Enum

GAPS = frozenset({"", "nan", "na", "n/a", "n.a.", "#n/a", "#nv", "null", "none", "-", "--", "---"})
MONTHS = {
    spelling: number
    for number, spellings in enumerate(
        (
            "jan january januar",
            "feb february februar",
            "mar march mär mrz märz",
            "apr april",
            "may mai",
            "jun june juni",
            "jul july juli",
            "aug august",
            "sep sept september",
            "oct october okt oktober",
            "nov november",
            "dec december dez dezember",
        ),
        start=1,
    )
    for spelling in spellings.split()
}
WEEKDAY = r"(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?\b"

_MONTH = rf"(?:{'|'.join(MONTHS)})(?![^\W\d_])"
_DATE = re.compile(
    rf"\[?(?:{WEEKDAY},? +)?(?:\d+:[\d:.]+(?: ?[AP]M)?,? +)?"
    r"(?:\d{1,4}([./_-]) ?\d\d?\1 ?\d{1,4}(?!\d)|\d{8}[T_ -]\d\d|\d{4}年"
    rf"|(?:\d\d?|\d{{4}})[./ -]*{_MONTH}(?![.-]?\d{{3}}\b)|{_MONTH}[./ -]+\d\d?(?!\d)"
    r"|(?:\d\d?[./-]\d\d?\.?|\d+ ?d(?:ays?)?),? +\d\d?[:-]\d\d)",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d+:[0-5]?\d(:[0-5]?\d)?([.,:]\d+)? *([a-z.]{1,5})? ?([-+][\d:]+)?", re.I)
_NUMBER = re.compile(
    r"[-+−(]?[.,]?\d([\d.,:/ '’T+\-\xa0\u202f]|[eE](?=[-+\d]))*(?<![,])\s*(%|°\w|\))?"  # noqa: RUF001
)
_DURATION = re.compile(r"[\d.,]+ ?(s|ms|min|h)")
_LONG_WORD = re.compile(r"[^\W\d_]{6}")


class Form(Enum):
    NUMBER = "number"
    CLOCK = "clock"
    DATE = "date"  # with or without a clock time


def form_of(cell: str) -> Form:
    """Anything that is no clock time or date must be a number."""
    cell = cell.strip()
    if _CLOCK.fullmatch(cell):
        return Form.CLOCK
    date = _DATE.match(cell)
    is_date = date and not _LONG_WORD.search(re.split(r"[(\[]", cell[date.end() :])[0])
    return Form.DATE if is_date else Form.NUMBER


def is_gap(cell: str) -> bool:
    return cell.strip().casefold() in GAPS


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a time or a date rather than a name."""
    cell = cell.strip()
    return len(cell) < 80 and bool(
        _NUMBER.fullmatch(cell) or _DURATION.fullmatch(cell) or form_of(cell) is not Form.NUMBER
    )
