"""A diagnosis as one screen of text, the answer first."""

import io
from collections.abc import Iterator
from enum import IntEnum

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
_TEXT_WIDTH, _SCREEN = 110, 30


class _Detail(IntEnum):
    """How much is said of the conflicts. Each leaves out what the one before it does."""

    ALL = 0
    NO_LATER_LOOSE_SETS = 1  # those after the first that may not be minimal
    NO_REMARKS = 2
    NO_TIMES = 3


def as_text(result: Content) -> str:
    return _text(result, _fitting(result))


def show(result: Content, console: Console) -> None:
    _print(result, console, _fitting(result))


def _fitting(result: Content) -> _Detail:
    """The most that fits on one screen, or everything if nothing does."""
    fitting = (each for each in _Detail if _text(result, each).count("\n") < _SCREEN)
    return next(fitting, _Detail.ALL) if result.conflicts else _Detail.ALL


def _text(result: Content, detail: _Detail) -> str:
    output = io.StringIO()
    console = Console(file=output, width=_TEXT_WIDTH, color_system=None, force_jupyter=False)
    _print(result, console, detail)
    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())


def _print(result: Content, console: Console, detail: _Detail) -> None:
    verdict = Text(
        wording.VERDICTS[result.verdict].upper(), style=f"bold {_COLOURS[result.verdict]}"
    )
    console.print(verdict + plain(f"  {wording.headline(result)}"))
    for section in (
        *(_repairs(table, console.width) for table in repair_tables.tables(result, _MOST_ROWS)),
        _conflicts(result, detail),
        _plan(result),
        _findings(result),
    ):
        if parts := list(section):
            console.print()
            for part in parts:
                console.print(part)


def _indented(text: Text) -> Padding:
    return Padding(text, (0, 0, 0, 2), expand=False)


def _conflicts(result: Content, detail: _Detail) -> Iterator[RenderableType]:
    most_details = _MOST_DETAILS if detail < _Detail.NO_TIMES else 0
    texts = wording.conflict_texts(result, most_details, detail < _Detail.NO_REMARKS)
    shown = [
        (count, text)
        for count, text in enumerate(texts, start=1)
        if count == 1 or text.minimal or detail is _Detail.ALL
    ][:_MOST_CONFLICTS]
    for count, text in shown:
        title = f"Conflict {count}" if len(texts) > 1 else "Conflict"
        kind = text.kind and f" ({text.kind})"
        yield plain(f"{title}{kind}: ", "bold") + plain(text.sentence, "not bold")
        for name, said in text.details:
            yield _indented(plain(name + said))
    if more := len(texts) - len(shown):
        yield plain(f"The JSON and HTML reports have {more} more.")
    if most_details and (key := wording.key(result, kinds_too=False)):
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
