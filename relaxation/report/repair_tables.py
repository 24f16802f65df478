"""The repairs as tables, each with its heading and its notes."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_models.plotting.text import number
from relaxation.report import phrases
from relaxation.results.content import Content
from relaxation.results.records import Change, Repair

_HEADINGS = ("Limit", "From", "To", "Change", "When", "Objective", "Verified")


@dataclass(frozen=True)
class Row:
    number: str  # empty on the further changes of one repair
    cells: tuple[str, ...]
    doc: str


@dataclass(frozen=True)
class Table:
    key: str
    title: str
    intro: str
    headings: tuple[str, ...]
    rows: list[Row]
    notes: list[str]


def tables(result: Content, most_rows: int | None = None) -> list[Table]:
    """The data lead where no limit can sensibly move."""
    if result.verdict != "infeasible":
        return []
    sensible = [each for each in result.repairs if not each.far_fetched] or list(result.repairs)
    data_lead = bool(result.data_repairs) and not any(map(_is_physical, result.repairs))
    shown = _within(sensible, most_rows)
    of_limits = _table(result, "repairs", "What to change", _intro(result, shown), shown, "")
    if folded := [each for each in result.repairs if each not in shown]:
        names = list(dict.fromkeys(phrases.label(each) for one in folded for each in one.changes))
        reason = (
            "too far-fetched to be of use"
            if len(shown) == len(sensible)
            else "in the JSON and HTML"
        )
        of_limits.notes.append(f"Repairs by {phrases.joined(names, 'or', 4)} are {reason}.")
    if not result.data_repairs:
        return [of_limits]
    lead = "The cause may lie in the data." if data_lead else "Or the data may be at fault."
    count = "This change does" if len(result.data_repairs) == 1 else "Any one of these does"
    intro = f"{lead} {count} it, with every limit kept."
    of_data = _table(
        result, "data-repairs", "Data that may be at fault", intro, result.data_repairs, "D"
    )
    return [of_data, of_limits] if data_lead else [of_limits, of_data]


def _is_physical(repair: Repair) -> bool:
    return not repair.far_fetched and not any(
        each.crosses_zero or each.validity for each in repair.changes
    )


def _within(repairs: list[Repair], most_rows: int | None) -> list[Repair]:
    each = len(repairs[0].changes) if repairs else 1
    return repairs if most_rows is None else repairs[: max(most_rows // each, 1)]


def _intro(result: Content, repairs: Sequence[Repair]) -> str:
    if not repairs:
        if not result.all_repairs:
            return "No repair by the limits was found before the search ended."
        return (
            "No change to the soft limits repairs the model. Let more move (--soft, "
            "--max-slack), or name data that may (--adjustable)."
        )
    together = len(repairs[0].changes) > 1
    text = "No single limit is enough. " if together else ""
    if len(repairs) == 1:
        text += "These changes together make" if together else "This change makes"
    else:
        text += (
            "Each numbered group of changes makes" if together else "Any one of these changes makes"
        )
    where = " on this mesh" if any(repair.verified is False for repair in repairs) else ""
    return (
        f"{text} the model feasible{where}.{'' if result.all_repairs else ' There may be others.'}"
    )


def _table(
    result: Content, key: str, title: str, intro: str, repairs: Sequence[Repair], prefix: str
) -> Table:
    lines = []
    notes: dict[str, list[str]] = {}
    for count, repair in enumerate(repairs, start=1):
        for position, change in enumerate(repair.changes):
            state = "" if repair.verified is None else "yes" if repair.verified else "NO"
            outcome = ("", "") if position else (number(repair.objective), state)
            cells = (*_cells(change, result), *outcome)
            lines.append(Row("" if position else f"{prefix}{count}", cells, change.doc))
        for note in _notes_on(repair, result, is_data=bool(prefix)):
            notes.setdefault(note, []).append(f"{prefix}{count}")
    headings = ["Data" if prefix else "Limit", *_HEADINGS[1:]]
    headings[4] = "Where" if result.axis.kind != "time" else "When"
    filled = [at for at in range(len(headings)) if any(row.cells[at] for row in lines)]
    return Table(
        key,
        title,
        intro,
        tuple(headings[at] for at in filled),
        [Row(row.number, tuple(row.cells[at] for at in filled), row.doc) for row in lines],
        [f"Repair{'s' * (len(own) > 1)} {', '.join(own)}: {note}." for note, own in notes.items()],
    )


def _cells(change: Change, result: Content) -> tuple[str, ...]:
    return (
        f"{change.name} end" if change.name in result.axis.sets else phrases.label(change),
        phrases.as_written(change),
        f"{phrases.new_value(change)} {change.unit}".strip(),
        phrases.signed_amount(change),
        phrases.times(change, result),
    )


def _notes_on(repair: Repair, result: Content, is_data: bool) -> list[str]:
    notes = []
    for each in repair.changes:
        if each.name in result.axis.sets:
            end = f"{phrases.new_value(each)} {each.unit}".strip()
            notes.append(f"{each.name} must run to {end}, not {number(each.value, 6)}")
        if each.least is not None and (result.proof or each.least < 0.999 * each.amount):
            notes.append(
                f"it takes at least {phrases.least(each)}, and {phrases.amount(each)} works"
            )
        if each.crosses_zero:
            notes.append(f"{each.name} would cross zero, which is probably unphysical")
        if each.validity:
            notes.append(f"{each.name} would leave its property package's range of validity")
        if each.varies:
            notes.append(f"{each.name} varies, and moves by the same amount throughout")
    if repair.verified is False:
        notes.append(repair.reason)
    elif repair.verified is None and not is_data and repair.reason != result.verification.reason:
        notes.append(f"not checked by simulation, because {repair.reason}")
    return notes


def summary(repair: Repair) -> str:
    """Such as 'T[*] lower to 643.05 K'."""
    changes = (
        f"{phrases.label(each)} to {phrases.new_value(each)} {each.unit}" for each in repair.changes
    )
    return " and ".join(each.strip() for each in changes)
