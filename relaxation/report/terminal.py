"""A diagnosis as one screen of text, the answer first."""

import io
from collections.abc import Iterator

from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.text import Text

from pyomo_models.plotting.terminal import columns, plain
from relaxation.report import repair_tables, wording
from relaxation.results.content import Content

_COLOURS = {
    "feasible": "green",
    "infeasible": "red",
    "faulty_model": "yellow",
    "undetermined": "yellow",
}
_MOST_CONFLICTS, _MOST_DETAILS = 4, 5
_MOST_ROWS = 12
_MOST_FINDINGS = 10
_TEXT_WIDTH = 110


def as_text(result: Content) -> str:
    output = io.StringIO()
    show(result, Console(file=output, width=_TEXT_WIDTH, color_system=None, force_jupyter=False))
    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())


def show(result: Content, console: Console) -> None:
    verdict = Text(
        wording.VERDICTS[result.verdict].upper(), style=f"bold {_COLOURS[result.verdict]}"
    )
    console.print(verdict + plain(f"  {wording.headline(result)}"))
    for section in (
        *(_repairs(table, console.width) for table in repair_tables.tables(result, _MOST_ROWS)),
        _conflicts(result),
        _plan(result),
        _findings(result),
    ):
        if parts := list(section):
            console.print()
            for part in parts:
                console.print(part)


def _indented(text: Text) -> Padding:
    return Padding(text, (0, 0, 0, 2), expand=False)


def _conflicts(result: Content) -> Iterator[RenderableType]:
    texts = wording.conflict_texts(result, _MOST_DETAILS)
    for count, text in enumerate(texts[:_MOST_CONFLICTS], start=1):
        title = f"Conflict {count}" if len(texts) > 1 else "Conflict"
        kind = text.kind and f" ({text.kind})"
        yield plain(f"{title}{kind}: ", "bold") + plain(text.sentence, "not bold")
        for name, detail in text.details:
            yield _indented(plain(name + detail))
    if (more := len(texts) - _MOST_CONFLICTS) > 0:
        yield plain(f"The JSON and HTML reports have {more} more.")
    if key := wording.key(result, kinds_too=False):
        yield _indented(plain(key, "dim"))


def _repairs(table: repair_tables.Table, width: int) -> Iterator[RenderableType]:
    yield plain(table.intro, "bold")
    lines = [["#", *table.headings], *([row.number, *row.cells] for row in table.rows)]
    needed = sum(max(map(cell_len, column)) + 2 for column in zip(*lines, strict=True))
    if table.rows and needed <= width:
        yield columns(lines[1:], lines[0])
    else:
        for number, name, *cells in lines[1:]:
            pairs = zip(table.headings[1:], cells, strict=True)
            details = ", ".join(f"{heading.lower()} {cell}" for heading, cell in pairs if cell)
            yield _indented(plain(f"{number + '.' if number else 'and'} {name}: {details}"))
    for note in table.notes:
        yield _indented(plain(note, "yellow"))


def _plan(result: Content) -> Iterator[RenderableType]:
    said_in_findings = result.verification.verified is False
    sentences = (
        wording.plan_sentence(result),
        "" if said_in_findings else wording.simulation_sentence(result),
        wording.caveat(result),
    )
    if any(sentences):
        yield plain(" ".join(filter(None, sentences)))


def _findings(result: Content) -> Iterator[RenderableType]:
    for assumption in result.assumptions:
        yield Text.assemble(plain("Assumed: ", "bold"), plain(assumption), overflow="fold")
    for finding in result.findings[:_MOST_FINDINGS]:
        yield Text.assemble(
            plain(f"{finding.code}: ", "bold yellow"), plain(finding.message), overflow="fold"
        )
        yield _indented(plain(f"Next: {finding.remedy}"))
    if (more := len(result.findings) - _MOST_FINDINGS) > 0:
        yield plain(f"{more} more findings are in the JSON and HTML reports.")
