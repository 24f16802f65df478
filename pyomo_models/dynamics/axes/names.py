"""What the name of a set, or its members, say about it."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_TIME = frozenset(
    "time timestep timeslot timestamp timepoint period snapshot horizon second minute hour "  # noqa: SIM905
    "hourly day week month quarter year date".split()
)
_PERHAPS_TIME = frozenset("t tt ts k n h tau step sample interval slot element fe".split())  # noqa: SIM905
_SPACE = frozenset(
    "x y z r l xi length position space spatial height depth radius radial width axial "  # noqa: SIM905
    "distance volume cell layer segment thickness".split()
)
_THINGS = frozenset(
    "unit product tray plate tank reactor node bus buse line generator gen machine plant site "  # noqa: SIM905
    "component specie reservoir zone effect job task item customer city citie scenario".split()
)
_COLLOCATION = frozenset({"cp", "ncp", "col", "coll", "colloc", "collocation", "radau"})
_CALENDAR = re.compile(
    r"\d{4}-\d\d(-\d\d.*)?|\d\d?:\d\d(:\d\d)?|(t|h|hour|day|week|period|step)[_ ]?\d+"
    r"|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?"
    r"|(jan|febr?)(uary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|(sept?|nov|dec)(ember)?|oct(ober)?",
    re.IGNORECASE,
)
_MOMENTS = (datetime.date, datetime.time, datetime.timedelta, np.datetime64)


def _words(name: str) -> set[str]:
    found = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    return {*found, *(word[:-1] for word in found if len(word) > 2 and word.endswith("s"))}


def names_time(name: str) -> bool:
    return bool(_words(name) & _TIME)


def may_name_time(name: str) -> bool:
    return names_time(name) or bool(_words(name) & _PERHAPS_TIME)


def names_space(name: str) -> bool:
    words = _words(name)
    return bool(words & _SPACE) and not words & {*_TIME, "t", "tau"}


def names_things(name: str) -> bool:
    return bool(_words(name) & _THINGS) and not names_time(name)


def names_collocation(name: str) -> bool:
    return bool(_words(name) & _COLLOCATION)


def are_moments(members: Sequence[Any]) -> bool:
    """Whether they are dates and times themselves. A pandas `Period` has a `start_time`."""
    return all(isinstance(each, _MOMENTS) or hasattr(each, "start_time") for each in members)


def read_as_calendar(members: Sequence[Any]) -> bool:
    return all(isinstance(each, str) and _CALENDAR.fullmatch(each) for each in members)
