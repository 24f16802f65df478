"""The sentences that the terminal and the page share."""

import re
from dataclasses import dataclass

from pyomo_models.plotting.text import number, quantity
from relaxation.report.phrases import during, joined, label, relation, remarks, share
from relaxation.results.content import Content
from relaxation.results.records import Conflict, ConflictLimit

VERDICTS = {
    "feasible": "Feasible",
    "infeasible": "Infeasible",
    "faulty_model": "Faulty model",
    "undetermined": "Undetermined",
}
_KINDS = {
    "initial": "the given start breaks the limit",
    "intermediate": "a limit tightens part-way through",
    "terminal": "a condition at the end is out of reach",
    "tendency": "the process runs into one limit whatever the inputs do",
}
_MOST_VIOLATIONS = 4
_NOTABLE_DEVIATION = 0.05


def headline(result: Content) -> str:
    scope = result.scope and f" for {result.scope}"
    if result.verdict == "infeasible":
        count = len(result.conflicts)
        found = {0: "", 1: ": one conflict"}.get(count, f": {count} conflicts")
        meets = "was found that meets" if result.local else "meets"
        return f"No plan {meets} every limit{scope}{found}."
    if result.verdict == "feasible":
        objective = "" if result.objective is None else f", with {_objective(result, 6)}"
        where = " at the mesh points only" if result.verification.verified is False else ""
        local = " That is a local optimum." if result.local_optimum else ""
        return f"A plan meets every limit{where}{scope}{objective}.{local}"
    if result.verdict == "faulty_model":
        return "The model or its mesh needs correcting before its limits can be judged."
    return "The solver reached no answer, so nothing is known about the limits."


def _objective(result: Content, digits: int = 4) -> str:
    name = result.objective_name and f"{result.objective_name} = "
    return f"objective {name}{number(result.objective, digits)}"


@dataclass(frozen=True)
class ConflictText:
    """One conflict, and with it those that are nearly the same."""

    kind: str
    sentence: str
    details: list[tuple[str, str]]  # a limit's label, and what there is to say of it
    minimal: bool


def conflict_texts(
    result: Content, most_details: int = 100, with_remarks: bool = True
) -> list[ConflictText]:
    groups: list[list[Conflict]] = []
    for conflict in result.conflicts:
        alike = next((group for group in groups if _are_alike(group[0], conflict)), None)
        groups.append([conflict]) if alike is None else alike.append(conflict)
    texts = []
    for first, *others in groups:
        details = []
        for limit in _proper(first):
            said, when = remarks(limit) if with_remarks else "", during(limit, result)
            if said or when:
                details.append((label(limit), (said and f" ({said})") + (when and f" binds{when}")))
        sentence = _conflict_sentence(first, result) + _likewise(first, others)
        texts.append(
            ConflictText(
                "" if first.kind == "conflict" else first.kind,
                sentence,
                details[:most_details],
                first.minimal,
            )
        )
    return texts


def _proper(conflict: Conflict) -> list[ConflictLimit]:
    return [each for each in conflict.limits if not each.guard] or list(conflict.limits)


def _labels(conflict: Conflict) -> list[str]:
    return [label(each) for each in _proper(conflict)]


def _are_alike(one: Conflict, other: Conflict) -> bool:
    """The same but for one limit, or the same in another unit."""
    own, theirs = set(_labels(one)), set(_labels(other))
    stems = [sorted(re.sub(r"\[.*?\]", "", name) for name in each) for each in (own, theirs)]
    is_swap = len(own & theirs) >= 2 and len(own - theirs) == len(theirs - own) == 1
    return one.kind == other.kind and (stems[0] == stems[1] or is_swap)


def _likewise(first: Conflict, others: list[Conflict]) -> str:
    if not others:
        return ""
    own = _labels(first)
    names = [next((name for name in _labels(each) if name not in own), own[0]) for each in others]
    count = "One more conflict is" if len(others) == 1 else f"{len(others)} more conflicts are"
    return f" {count} like it, with {joined(names, 'and', 4)}."


def _conflict_sentence(conflict: Conflict, result: Content) -> str:
    limits = _proper(conflict)
    if conflict.excess is not None:
        who = "The start already breaks" if conflict.kind == "initial" else "The given data break"
        sentence = f"{who} {relation(limits[0])}, by {quantity(conflict.excess, limits[0].unit)}."
    elif len(limits) == 1:
        sentence = f"The process cannot keep {relation(limits[0])}{during(limits[0], result)}."
    else:
        both = "both" if len(limits) == 2 else "all"
        sentence = f"{joined([relation(limit) for limit in limits])} cannot {both} hold."
    sentence += {
        "intermediate": " A limit tightens part-way through the horizon.",
        "terminal": " The condition at the final time is out of reach.",
        "tendency": " The process runs into its limit whatever the inputs do.",
    }.get(conflict.kind, "")
    if conflict.integrality:
        sentence += (
            " Whole numbers are part of the cause: with fractions allowed, it would not arise."
        )
    if guards := len(conflict.limits) - len(limits):
        sentence += (
            f" Tiny floors that keep quantities off zero stay in place ({guards} of them bind)."
        )
    return sentence + ("" if conflict.minimal else " This set may not be minimal.")


def plan_sentence(result: Content) -> str:
    if not result.violations:
        return ""
    missed = [
        f"{relation(each)} by up to {quantity(each.peak, each.unit, 3)}{during(each, result)}"
        for each in result.violations
    ]
    objective = "" if result.objective is None else f" It has {_objective(result)}."
    listed = joined(missed, most=_MOST_VIOLATIONS)
    return f"With no limit changed, the closest plan misses {listed}.{objective}"


def simulation_sentence(result: Content) -> str:
    check = result.verification
    if not (result.trajectories.series or result.trajectories.constants):
        return ""
    if check.verified is None:
        is_explained = any(each.code == "over_specified" for each in result.findings)
        if result.axis.kind == "none" or is_explained:
            return ""
        return f"The plan was not checked by simulation, because {check.reason}."
    if not check.verified:
        return (
            f"Simulation does not confirm the plan: {check.reason.removeprefix('in simulation ')}."
        )
    if (check.deviation or 0.0) > _NOTABLE_DEVIATION:
        return (
            "In simulation the plan's inputs keep the limits as well, but the states differ from "
            f"it by up to {share(check.deviation or 0.0)} of their range."
        )
    if result.axis.stepped:
        return "Stepping the model's own equations confirms the plan."
    if space := result.settings.get("space"):
        return f"Simulation confirms the plan in time. It does not check the mesh along {space}."
    return "Simulation confirms the plan, between the mesh points too."


def caveat(result: Content) -> str:
    if result.verdict != "infeasible":
        return ""
    other_cases = result.scope and " Another sequence of events may do better."
    if not result.local:
        return f"{result.proof}{other_cases}".strip()
    return (
        "The model is nonlinear, so this is the best found from several starts, not a proof. "
        + (result.proof or "--prove SECONDS seeks one.")
        + other_cases
    )


def key(result: Content, kinds_too: bool) -> str:
    """The words that this report uses."""
    limits = [each for conflict in result.conflicts for each in conflict.limits]
    entries = []
    if any("*" in each.name for each in limits):
        entries.append(f"[*] means at every {'time' if result.axis.kind == 'time' else 'place'}")
    if any(each.start is not None for each in limits):
        entries.append("a limit binds where the plan is at it or beyond")
    kinds = dict.fromkeys(each.kind for each in result.conflicts if kinds_too)
    entries += [f"{kind}: {_KINDS[kind]}" for kind in kinds if kind in _KINDS]
    return f"Key: {'; '.join(entries)}." if entries else ""
