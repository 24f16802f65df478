"""Text and tables for the terminal."""

import re
from collections.abc import Sequence

from rich.table import Table
from rich.text import Text

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def plain(text: str, style: str = "") -> Text:
    """Users' names must reach the terminal as text, never as markup or escape codes."""
    return Text(_CONTROL_CHARACTERS.sub(" ", text), style=style, overflow="fold")


def columns(rows: Sequence[Sequence[str]], headings: Sequence[str] = ()) -> Table:
    table = Table(box=None, padding=(0, 0, 0, 2), header_style="bold", show_header=bool(headings))
    for heading in headings:
        table.add_column(plain(heading))
    for row in rows:
        table.add_row(*map(plain, row))
    return table
