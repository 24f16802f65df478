"""Writes files whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from pyomo_models.support.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

StrPath = str | os.PathLike[str]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def require_writable(path: StrPath) -> None:
    """Fail now rather than after the work. A missing folder is made when the file is written."""
    target = Path(path)
    try:
        if target.is_dir():
            raise ModelError(f"Cannot write '{target}': it is a folder. Give a file name.")
        if _is_stream(target):
            return
        folder = next(parent for parent in target.absolute().parents if parent.exists())
        with tempfile.TemporaryFile(dir=folder):
            pass
    except OSError as error:
        raise _cannot_write(target, error) from None


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if no error occurs."""
    if _is_stream(Path(path)):
        yield Path(path)
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid4().hex}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise _cannot_write(Path(path), error) from None


def write_text(path: StrPath, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_csv(path: StrPath, table: "pd.DataFrame", index: bool = True) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.map(_as_text).rename(columns=_as_text, index=_as_text)
    write_text(
        path, safe.rename_axis(_as_text(table.index.name)).to_csv(index=index, lineterminator="\n")
    )


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _is_stream(path: Path) -> bool:
    """A device or a pipe, such as /dev/stdout, which must be written to and never replaced."""
    return path.is_char_device() or path.is_fifo()


def _cannot_write(path: Path, error: OSError) -> ModelError:
    return ModelError(f"Cannot write '{path}': {error.strerror}. Choose another path.")
