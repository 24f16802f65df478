"""The sentences and table cells that the terminal and the page share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_models.plotting.text import number, quantity
from relaxation.records import Change, Conflict, LimitWindow, Repair, Violation
from relaxation.result import Diagnosis

VERDICTS = {
    "feasible": "Feasible",
    "infeasible": "Infeasible",
    "faulty_model": "Faulty model",
    "undetermined": "Undetermined",
}
REPAIR_HEADINGS = ("Limit", "From", "To", "Change", "When", "Objective", "Verified")


def as_written(limit: LimitWindow) -> str:
    """The limit's value, to six digits or, if it is large, to the hundredth."""
    whole_digits = len(f"{abs(limit.value or 0.0):.0f}")
    return quantity(limit.value, limit.unit, min(max(6, whole_digits + 2), 12))


def times(window: LimitWindow, unit: str) -> str:
    """Such as '5 to 10 h, x 0.4 to 1'."""
    if window.start is None or window.end is None:
        spans = []
    else:
        spans = [f"{_span(window.start, window.end)} {unit}".strip()]
    return ", ".join(
        spans + [f"{each.axis} {_span(each.start, each.end)}" for each in window.where]
    )


def _span(start: float, end: float) -> str:
    first = number(0.0 if abs(start) < 1e-4 * abs(end) else start, 3)
    return first if first == number(end, 3) else f"{first} to {number(end, 3)}"


def during(window: LimitWindow, unit: str) -> str:
    """Such as ' from t = 5 to 10 h'."""
    text = times(window, unit)
    if window.start is None:
        return text and f" at {text}"
    return f" {'from' if ' to ' in text.split(',')[0] else 'at'} t = {text}"


def relation(limit: LimitWindow) -> str:
    """Such as 'T[*] >= 650 K'."""
    symbol = "=" if limit.source in ("target", "data") else "<=" if limit.side == "upper" else ">="
    return f"{limit.name} {symbol} {as_written(limit)}"


def remarks(limit: LimitWindow) -> str:
    notes = [
        limit.doc,
        "varies" if limit.varies else "",
        "the property package's range of validity" if limit.validity else "",
        "hard" if getattr(limit, "hard", False) else "",
    ]
    return "; ".join(filter(None, notes))


def headline(result: Diagnosis) -> str:
    if result.verdict == "infeasible":
        count = len(result.conflicts)
        found = "one conflict" if count == 1 else f"{count} conflicts"
        return (
            f"No plan {'was found that meets' if result.local else 'meets'} every limit: {found}."
        )
    if result.verdict == "feasible":
        objective = (
            "" if result.objective is None else f", with objective {number(result.objective, 6)}"
        )
        where = " at the mesh points only" if result.verification.verified is False else ""
        return f"A plan meets every limit{where}{objective}."
    if result.verdict == "faulty_model":
        return "The model or its mesh needs correcting before its limits can be judged."
    return "The solver reached no answer, so nothing is known about the limits."


def conflict_sentence(conflict: Conflict, unit: str) -> str:
    limits = conflict.limits
    if conflict.excess is not None:
        who = "The start already breaks" if conflict.kind == "initial" else "The given data break"
        sentence = f"{who} {relation(limits[0])}, by {quantity(conflict.excess, limits[0].unit)}."
    elif len(limits) == 1:
        sentence = f"The process cannot keep {relation(limits[0])}{during(limits[0], unit)}."
    else:
        both = "both" if len(limits) == 2 else "all"
        sentence = f"{_joined([relation(limit) for limit in limits])} cannot {both} hold."
    cause = {
        "intermediate": " A limit tightens part-way through the horizon.",
        "terminal": " The condition at the final time is out of reach.",
        "tendency": " The process runs into its limit whatever the inputs do.",
    }.get(conflict.kind, "")
    return sentence + cause + ("" if conflict.minimal else " This set may not be minimal.")


def _joined(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def repairs_intro(result: Diagnosis) -> str:
    if not result.repairs:
        if not result.all_repairs:
            return "No repair was found before the search ended."
        return (
            "No change to the soft limits repairs the model. Let more move (--soft, "
            "--max-slack), or name data that may (--adjustable)."
        )
    together = len(result.repairs[0].changes) > 1
    text = "No single limit is enough. " if together else ""
    if len(result.repairs) == 1:
        text += "These changes together make" if together else "This change makes"
    else:
        text += (
            "Each numbered group of changes makes" if together else "Any one of these changes makes"
        )
    where = " on this mesh" if any(repair.verified is False for repair in result.repairs) else ""
    return (
        f"{text} the model feasible{where}.{'' if result.all_repairs else ' There may be others.'}"
    )


@dataclass(frozen=True)
class RepairRow:
    number: str  # empty on the further changes of one repair
    cells: tuple[str, ...]  # under REPAIR_HEADINGS
    doc: str


def repair_rows(result: Diagnosis) -> list[RepairRow]:
    rows = []
    for count, repair in enumerate(result.repairs, start=1):
        for position, change in enumerate(repair.changes):
            outcome = (
                (number(repair.objective), verified(repair.verified)) if not position else ("", "")
            )
            sign = "+" if change.side == "upper" else "-"
            cells = (
                label(change),
                as_written(change),
                f"{new_value(change)} {change.unit}".strip(),
                sign + number(change.amount),
                times(change, result.time_unit),
                *outcome,
            )
            rows.append(RepairRow("" if position else str(count), cells, change.doc))
    return rows


def filled_columns(rows: Sequence[RepairRow]) -> list[int]:
    return [at for at in range(len(REPAIR_HEADINGS)) if any(row.cells[at] for row in rows)]


def repair_summary(repair: Repair) -> str:
    """Such as 'T[*] lower to 643.05 K'."""
    changes = (f"{label(each)} to {new_value(each)} {each.unit}".strip() for each in repair.changes)
    return " and ".join(changes)


def share(fraction: float) -> str:
    return "0.01 %" if fraction < 1e-4 else f"{number(100 * fraction, 2)} %"


def label(limit: LimitWindow) -> str:
    kind = {"target": "target", "data": "value"}.get(limit.source, limit.side)
    return f"{limit.name} {kind}"


def new_value(change: Change) -> str:
    """Rounded away from the old value, so that the figure shown is enough."""
    if change.value is None:
        return ""
    sign = 1 if change.side == "upper" else -1
    step = 10.0 ** (math.floor(math.log10(change.amount) + 1e-4) - 3)
    return number(sign * math.ceil((sign * change.value + change.amount) / step - 0.2) * step, 12)


def verified(state: bool | None) -> str:
    return "n/a" if state is None else "yes" if state else "NO"


def repair_notes(result: Diagnosis) -> list[str]:
    notes: dict[str, list[str]] = {}
    for count, repair in enumerate(result.repairs, start=1):
        for note in _notes_on(repair):
            notes.setdefault(note, []).append(str(count))
    return [
        f"Repair{'s' if len(numbers) > 1 else ''} {', '.join(numbers)}: {note}."
        for note, numbers in notes.items()
    ]


def _notes_on(repair: Repair) -> list[str]:
    notes = [
        f"{each.name} would cross zero, which is probably unphysical"
        for each in repair.changes
        if each.crosses_zero
    ]
    notes += [
        f"{each.name} would leave its property package's range of validity"
        for each in repair.changes
        if each.validity
    ]
    notes += [
        f"{each.name} varies, and moves by the same amount throughout"
        for each in repair.changes
        if each.varies
    ]
    if repair.verified is False:
        notes.append(repair.reason)
    elif repair.verified is None:
        notes.append(f"not checked by simulation, because {repair.reason}")
    return notes


def plan_sentence(result: Diagnosis) -> str:
    if not result.violations:
        return ""
    objective = "" if result.objective is None else f" Its objective is {number(result.objective)}."
    exceeded = _joined([_violation(each, result.time_unit) for each in result.violations[:6]])
    more = (
        f" It exceeds {len(result.violations) - 6} more limits."
        if len(result.violations) > 6
        else ""
    )
    return f"With no limit changed, the closest plan misses {exceeded}.{more}{objective}"


def _violation(violation: Violation, unit: str) -> str:
    return (
        f"{relation(violation)} by up to "
        f"{quantity(violation.peak, violation.unit, 3)}{during(violation, unit)}"
    )


def simulation_sentence(result: Diagnosis) -> str:
    check = result.verification
    if not (result.trajectories.series or result.trajectories.constants):
        return ""
    if check.verified is None:
        return f"The plan was not checked by simulation, because {check.reason}."
    if not check.verified:
        return (
            f"Simulation does not confirm the plan: {check.reason.removeprefix('in simulation ')}."
        )
    if space := result.settings.get("space"):
        return f"Simulation confirms the plan in time. It does not check the mesh along {space}."
    return "Simulation confirms the plan, between the mesh points too."


def caveat(result: Diagnosis) -> str:
    if result.verdict != "infeasible" or not result.local:
        return ""
    return "The model is nonlinear, so this is the best found from several starts, not a proof."
