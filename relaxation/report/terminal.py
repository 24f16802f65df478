"""A diagnosis as one screen of text, the answer first."""

import io
from collections.abc import Iterator

from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.text import Text

from pyomo_models.plotting.terminal import columns, plain
from relaxation.report import wording
from relaxation.result import Diagnosis

_COLOURS = {
    "feasible": "green",
    "infeasible": "red",
    "faulty_model": "yellow",
    "undetermined": "yellow",
}
_MOST_CONFLICTS = 8
_MOST_FINDINGS = 10
_TEXT_WIDTH = 110


def as_text(result: Diagnosis) -> str:
    output = io.StringIO()
    show(result, Console(file=output, width=_TEXT_WIDTH, color_system=None, force_jupyter=False))
    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())


def show(result: Diagnosis, console: Console) -> None:
    verdict = Text(
        wording.VERDICTS[result.verdict].upper(), style=f"bold {_COLOURS[result.verdict]}"
    )
    console.print(verdict + plain(f"  {wording.headline(result)}"))
    for section in (
        _conflicts(result),
        _repairs(result, console.width),
        _plan(result),
        _findings(result),
    ):
        if parts := list(section):
            console.print()
            for part in parts:
                console.print(part)


def _indented(text: Text) -> Padding:
    return Padding(text, (0, 0, 0, 2), expand=False)


def _conflicts(result: Diagnosis) -> Iterator[RenderableType]:
    for count, conflict in enumerate(result.conflicts[:_MOST_CONFLICTS], start=1):
        title = f"Conflict {count}" if len(result.conflicts) > 1 else "Conflict"
        kind = "" if conflict.kind == "conflict" else f" ({conflict.kind})"
        yield plain(f"{title}{kind}: ", "bold") + plain(
            wording.conflict_sentence(conflict, result.time_unit), "not bold"
        )
        for limit in conflict.limits:
            remarks, during = wording.remarks(limit), wording.during(limit, result.time_unit)
            if remarks or during:
                yield _indented(
                    plain(
                        wording.label(limit)
                        + (remarks and f" ({remarks})")
                        + (during and f" binds{during}")
                    )
                )
    if (more := len(result.conflicts) - _MOST_CONFLICTS) > 0:
        yield plain(f"{more} more conflicts are in the JSON and HTML reports.")


def _repairs(result: Diagnosis, width: int) -> Iterator[RenderableType]:
    if result.verdict != "infeasible":
        return
    yield plain(wording.repairs_intro(result), "bold")
    rows = wording.repair_rows(result)
    filled = wording.filled_columns(rows)
    headings = [wording.REPAIR_HEADINGS[at] for at in filled]
    lines = [["#", *headings], *([row.number, *(row.cells[at] for at in filled)] for row in rows)]
    needed = sum(max(map(cell_len, column)) + 2 for column in zip(*lines, strict=True))
    if rows and needed <= width:
        yield columns(lines[1:], lines[0])
    else:
        for number, name, *cells in lines[1:]:
            details = ", ".join(
                f"{heading.lower()} {cell}"
                for heading, cell in zip(headings[1:], cells, strict=True)
                if cell
            )
            yield _indented(plain(f"{number + '.' if number else 'and'} {name}: {details}"))
    for note in wording.repair_notes(result):
        yield _indented(plain(note, "yellow"))


def _plan(result: Diagnosis) -> Iterator[RenderableType]:
    said_in_findings = result.verification.verified is False
    sentences = (
        wording.plan_sentence(result),
        "" if said_in_findings else wording.simulation_sentence(result),
        wording.caveat(result),
    )
    if any(sentences):
        yield plain(" ".join(filter(None, sentences)))


def _findings(result: Diagnosis) -> Iterator[RenderableType]:
    for assumption in result.assumptions:
        yield Text.assemble(plain("Assumed: ", "bold"), plain(assumption), overflow="fold")
    for finding in result.findings[:_MOST_FINDINGS]:
        yield Text.assemble(
            plain(f"{finding.code}: ", "bold yellow"), plain(finding.message), overflow="fold"
        )
        yield _indented(plain(f"Next: {finding.remedy}"))
    if (more := len(result.findings) - _MOST_FINDINGS) > 0:
        yield plain(f"{more} more findings are in the JSON and HTML reports.")
