"""The names of columns: their units, which of them mean time, and which mean the same."""

import re
import unicodedata
from collections.abc import Iterable

from pyomo_models.estimation.reading.clocks import SECONDS_IN
from pyomo_models.support.errors import ModelError, listing

_TIME_WORDS = "time|timestamp|datetime|elapsed|clock|zeit|uhrzeit|zeitstempel|czas|temps|tiempo"
_TIME_NAME = re.compile(
    r"_?((elapsed|relative|rel\.?|run|test|sample|date|datum|log|local|utc|unix)"
    r"( ?(&|and))?[ _/-]*)?"
    rf"({_TIME_WORDS}|tempo|tijd|время|heure|hora)([ _-]*(stamp|string|elapsed|utc|local))?"
)
_ZONE = re.compile(r"[ ,]+\(?(GMT|UTC) ?([-+][\d:]+)?\)?$")
_BRACKETED = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_SUFFIXED = re.compile(r"(.+?)(?: in |\s*[ _/,.-]\s*)(\w+)")
# Without brackets, only what cannot be part of a name: 'T_in' and 'T_C' may be other variables.
_UNIT_AFTER_MARK = re.compile(
    r"(.+?)(?:\s*[,/]\s*| in |[ _]*(?=°|%)"
    r"|[ _](?=(?i:deg ?[CFK]|pct|k?Pa|m?bar|kW|rpm|ppm)$))(\S.*)"
)


def folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def split_unit(name: str) -> tuple[str, str]:
    """'T [K]' as 'T' and 'K'."""
    match = _BRACKETED.fullmatch(name)
    return (match[1], match[2].strip()) if match else (name, "")


def split_any_unit(name: str) -> tuple[str, str]:
    """Also 'T/K', 'T, K', 'T in K' and 'T_degC'."""
    match = _BRACKETED.fullmatch(name.strip()) or _UNIT_AFTER_MARK.fullmatch(name.strip())
    return (match[1], match[2].strip()) if match else (name, "")


def match_name(name: str, known: Iterable[str]) -> str | None:
    """The one known name that differs at most by letter case, spaces and a unit."""
    names = list(known)
    if name in names:
        return name
    for matches in (
        [each for each in names if folded(each) == folded(name)],
        [each for each in names if split_any_unit(each)[0] == name],
        [each for each in names if folded(split_any_unit(each)[0]) == folded(name)],
        [each for each in names if folded(each) == folded(re.sub(r"\s+[(\[].*[)\]]$", "", name))],
        [each for each in names if folded(each) == folded(name.partition(", ")[0])],
    ):
        if len(matches) > 1:
            raise ModelError(f"'{name}' could be any of {listing(matches)}. Spell it exactly.")
        if matches:
            return matches[0]
    return None


def time_rank(name: str) -> int:
    """How surely a name means time: 0 for not at all."""
    stem = time_stem(name)[0].casefold()
    if stem in ("t", "date", "datum"):
        return 1 if name.startswith("T") else 2
    return 3 if _TIME_NAME.fullmatch(stem) else 0


def time_stem(name: str) -> tuple[str, str]:
    """A name without the unit that ends it, as in 't [min]' or 'time_ms', and that unit."""
    name = _ZONE.sub("", name)
    suffixed = _SUFFIXED.fullmatch(name)
    if suffixed and suffixed[2].casefold() in SECONDS_IN:
        return suffixed[1], suffixed[2]
    return split_unit(name)
