"""The code in a script or a notebook, ready to run."""

import codecs
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

from pyomo_models.support.errors import ModelError

_CELL_MAGIC = re.compile(r"\s*%%(\w+)")
_PYTHON_CELLS = ("time", "capture", "prun", "timeit")
_NOT_PYTHON = re.compile(
    r"(\s*)(?:([\w, ]+=)\s*)?(?:!(?!=)|%[A-Za-z%]|\?[\w?])|(\s*)[\w.]+\?\??\s*$"
)
_TIMED = re.compile(r"^(\s*(?:[\w, ]+=\s*)?)%time\s+")


@dataclass(frozen=True)
class Piece:
    """A whole script, or one cell. `filename` is what tracebacks call it."""

    code: str | bytes
    filename: str
    cell: int | None = None

    def place(self, line: int | None) -> str:
        cell = "" if self.cell is None else f"cell {self.cell}"
        return ", ".join(filter(None, [cell, f"line {line}" if line else ""]))


def is_notebook(path: str) -> bool:
    return Path(path).suffix.lower() == ".ipynb"


def pieces_of(path: str, source: bytes) -> list[Piece]:
    # PowerShell writes UTF-16, which Python itself does not read.
    is_wide = source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not is_notebook(path):
        return [Piece(source.decode("utf-16", "replace") if is_wide else source, path)]
    import nbformat

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            notebook = nbformat.reads(source.decode("utf-16" if is_wide else "utf-8-sig"), 4)
        language = notebook.metadata.get("kernelspec", {}).get("language", "python")
        cells = [
            (at, each.source)
            for at, each in enumerate(notebook.cells, 1)
            if each.cell_type == "code"
        ]
        pieces = [Piece(_as_python(code), f"{path} [cell {at}]", at) for at, code in cells]
    except Exception:  # nbformat lets whatever a damaged file causes through
        raise ModelError(
            f"'{Path(path).name}' is damaged, or is no notebook. Save it again from Jupyter."
        ) from None
    if not str(language).lower().startswith("python"):
        raise ModelError(f"'{Path(path).name}' is a notebook in {language}. Give one in Python.")
    return pieces


def _as_python(cell: str) -> str:
    """Shell lines and magics do nothing, and every line keeps its number."""
    lines = cell.split("\n")
    if magic := _CELL_MAGIC.match(cell):
        if magic[1] not in _PYTHON_CELLS:
            return ""
        lines[next(at for at, line in enumerate(lines) if line.strip())] = ""
    # A line that merely starts with % or != may continue an expression, so ask Python each time.
    for _ in lines:
        try:
            compile("\n".join(lines), "<cell>", "exec", dont_inherit=True)
            break
        except SyntaxError as error:
            at = min((error.lineno or 1) - 1, len(lines) - 1)
            if not _silence(lines, at):
                break
    return "\n".join(lines)


def _silence(lines: list[str], at: int) -> bool:
    if _TIMED.match(lines[at]):
        lines[at] = _TIMED.sub(r"\1", lines[at])
        return True
    # An unclosed quote in a shell line is reported there, but a stray bracket further on.
    at = next((k for k in range(at, -1, -1) if _NOT_PYTHON.match(lines[k])), -1)
    if at < 0 or (match := _NOT_PYTHON.match(lines[at])) is None:
        return False
    goes_on = lines[at].rstrip().endswith("\\")
    lines[at] = (match[1] or match[3] or "") + (f"{match[2]} []" if match[2] else "pass")
    while goes_on and (at := at + 1) < len(lines):
        goes_on, lines[at] = lines[at].rstrip().endswith("\\"), ""
    return True
