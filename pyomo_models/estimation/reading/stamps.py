"""Takes time stamps apart into a day, a clock time and a time zone."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_models.estimation.reading.columns import Column
from pyomo_models.support.arrays import Flags, Floats, Indices

_LONGEST = 80
_AS_ZEROS = str.maketrans("123456789", "0" * 9)
# These match a cell's shape, in which every digit is a zero.
_AFTER = (
    r" *(?P<half>[ap](?=\.? ?m\b))?(?(half)\.? ?m\.?) ?\(?(?P<zone>[^\W\d_]{1,5}\.?)? ?"
    r"(?:(?P<sign>[-+])(?P<zone_hours>00?)[:-]?(?P<zone_minutes>00)?)?\)?(?: (?:UTC|[A-Z]{2,3}T))?"
    r"(?(sign)(?: ?[(\[][^0]+[)\]])?)(?P<later>(?:,? .*0.*)?)\]?"
)
_SHAPES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"\[?(?P<day>0{8})[T_ -]?(?P<lead>00)(?P<second>00)(?P<third>00)?(?:[.,_](?P<part>0+))?"
        + _AFTER,
        r"\[?(?P<day>0{1,4}([./_-])00?\2(?:0{4}|00?)|00?-[a-z]{3}-0+|[a-z]{3} +00?|00?[./]00?\.?)"
        r"(?:[T_-]|,? +)(?P<lead>00?)(?P<mark>[-._h])(?P<second>00)"
        r"(?:(?:(?P=mark)|m)(?P<third>00)s?"
        r"(?:(?:[.,_]|-(?=(?:000)+\b))(?P<part>0+))?)?" + _AFTER,
        r"\[?(?P<day>|.*?[^\s:])(?:^|[T_-]|(?<=/0000):|,? +)(?P<lead>0+)"
        r":(?P<second>00?)(?::(?P<third>00?))?"
        r"(?:[.,:](?P<part>0+))?" + _AFTER,
        r"(?P<day>[^:]+)",
    )
]
_ZONE_HOURS = {
    name: hours
    for hours, names in {
        -8: "pst",
        -7: "pdt mst",
        -6: "mdt cst",
        -5: "cdt est",
        -4: "edt",
        0: "z utc gmt wet",
        1: "bst west cet mez",
        2: "cest mesz eet",
        3: "eest",
        10: "aest",
        11: "aedt",
        12: "nzst",
        13: "nzdt",
    }.items()
    for name in names.split()
}


@dataclass(frozen=True)
class Parts:
    """The fields of `lead:second:third.part` by row, with NaN for those that a cell lacks."""

    days: list[str]
    which: Indices  # each row's entry in `days`
    lead: Floats
    second: Floats
    third: Floats
    part: Floats
    has_half: Flags  # AM or PM, which `lead` includes
    offset: Floats  # of the time zone, in seconds


def take_apart(column: Column) -> Parts:
    """A file has few shapes of stamp, so each is matched once, and its digits are read in bulk."""
    count = len(column.rows)
    fields = {
        name: np.full(count, np.nan) for name in ("lead", "second", "third", "part", "offset")
    }
    days: dict[str, int] = {}
    which, has_half = np.zeros(count, dtype=int), np.zeros(count, dtype=bool)
    words: dict[str, int] = {}  # after the clock time, with the first row of each
    for at, shape, letters in _by_shape(column):
        for name in ("lead", "second", "third", "part"):
            fields[name][at] = _digits(letters, shape, name)
        found = shape.groupdict(default="")
        fields["part"][at] /= 10.0 ** len(found.get("part", ""))
        if half := found.get("half", "").lower():
            has_half[at], fields["lead"][at] = True, fields["lead"][at] % 12 + 12 * (half == "p")
        word = found.get("zone", "").casefold()
        if found.get("sign"):
            minutes = np.nan_to_num(_digits(letters, shape, "zone_minutes"))
            size = 3600 * _digits(letters, shape, "zone_hours") + 60 * minutes
            fields["offset"][at] = size if found["sign"] == "+" else -size
        elif word in _ZONE_HOURS:
            fields["offset"][at] = 3600 * _ZONE_HOURS[word]
        else:
            words.setdefault(word, at[0])
        which[at] = _day_codes(letters, shape, days)
    if len(words) > 1:
        raise column.fault(
            sorted(words.values())[1],
            "ends in another word than the rows above, and it is no known time zone. Write "
            "offsets such as +01:00, or set the option 'time_format'.",
        )
    is_zoned = ~np.isnan(fields["offset"])
    for odd in np.flatnonzero(is_zoned != is_zoned[0]):
        raise column.fault(odd, "and the first row must both have a time zone.")
    for odd in np.flatnonzero((fields["second"] > 59) | (fields["third"] > 60)):
        raise column.fault(odd, "is not a clock time. Correct it, or set 'time_format'.")
    return Parts(list(days), which, has_half=has_half, **fields)


def _by_shape(column: Column) -> Iterator[tuple[Indices, re.Match[str], Indices]]:
    """The positions that share a shape, its match, and their cells as a row of code points each."""
    import pandas as pd

    text = column.text.replace("\u202f", " ").replace("\xa0", " ").replace("\u2212", "-")
    codes, shapes = pd.factorize(np.array(text.translate(_AS_ZEROS).split("\n"), dtype=object))
    lengths = np.array([len(shape) + 1 for shape in shapes])[codes]
    starts = np.cumsum(lengths) - lengths
    encoding, kind = ("ascii", "u1") if text.isascii() else ("utf-32-le", "<u4")
    letters = np.frombuffer(text.encode(encoding), dtype=kind)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for at, shape in zip(groups, shapes, strict=True):
        bare = shape.strip()
        matches = (each.fullmatch(bare) for each in _SHAPES if 0 < len(bare) <= _LONGEST)
        match = next(filter(None, matches), None)
        if match is None:
            raise column.fault(at[0], "is not a time. Correct it, or set the option 'time_format'.")
        windows = np.lib.stride_tricks.sliding_window_view(letters, len(bare))
        yield at, match, windows[starts[at] + shape.index(bare)]


def _digits(letters: Indices, shape: re.Match[str], name: str) -> Floats:
    if not shape.groupdict().get(name):
        return np.full(len(letters), np.nan)
    number = np.zeros(len(letters))
    for place in range(*shape.span(name)):
        number = 10 * number + (letters[:, place] - ord("0"))
    return number


def _day_codes(letters: Indices, shape: re.Match[str], days: dict[str, int]) -> Indices:
    """What stands before and after the clock time, as an entry of `days`, which it extends."""
    spans = [shape.span(name) for name in ("day", "later") if name in shape.re.groupindex]
    written = np.hstack([letters[:, start:end] for start, end in spans])
    is_new = np.append(True, (written[1:] != written[:-1]).any(axis=1))
    texts = ("".join(map(chr, row)).strip(" ,") for row in written[is_new].tolist())
    return np.array([days.setdefault(text, len(days)) for text in texts])[np.cumsum(is_new) - 1]
