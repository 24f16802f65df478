"""Reads image sequences: NumPy stacks, multi-page TIFF, and folders with a file for each frame."""

import re
import zipfile
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from pyomo_models.estimation.images.stacks import decoding, require_alike, require_stack
from pyomo_models.estimation.images.tiff import read_tiff
from pyomo_models.estimation.reading.cells import GAPS, is_value
from pyomo_models.estimation.reading.columns import Column
from pyomo_models.estimation.reading.numbers import Numbers
from pyomo_models.estimation.reading.sheets import Row, open_sheet
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, listing, unknown_name
from pyomo_models.support.files import StrPath

STACK_SUFFIXES = (".npy", ".npz", ".tif", ".tiff")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_TIME_KEYS = ("times", "time", "t")


class Frames(NamedTuple):
    """`values[frame, row, column]`, and the frames' times if the file holds them."""

    values: Floats
    times: Floats | None = None


def read_frames(
    path: StrPath,
    *,
    key: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    channel: int | None = None,
) -> Frames:
    """From `.npy`, `.npz`, multi-page TIFF, or a folder with one CSV file for each frame.

    `key` picks among the stacks of an `.npz` file, whose array `times` is read too, and `channel`
    among those of a TIFF file, from 1. A folder's files are ordered by the numbers in their names.
    Nothing is ever unpickled.
    """
    source = Path(path)
    try:
        if channel is not None and source.suffix.lower() not in (".tif", ".tiff"):
            raise ModelError("only a TIFF file has channels. Leave that option out.")
        if source.is_dir():
            return Frames(_from_folder(source, decimal, encoding))
        with source.open("rb") as stream:
            start = stream.read(6)
            stream.seek(0)
            if start == b"\x93NUMPY":
                return Frames(_from_npy(stream))
            if start[:2] == b"PK":
                return _from_npz(stream, key)
            if start[:2] in (b"II", b"MM"):
                return Frames(read_tiff(stream, channel))
        raise ModelError("it is no .npy, .npz or TIFF file." if start else "it is empty.")
    except ModelError as error:
        raise ModelError(f"Cannot read '{path}': {error}") from None
    except OSError as error:
        raise ModelError(f"Cannot read '{path}': {error.strerror}. Check the path.") from None


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], Any]:
    formats = np.lib.format
    is_first = formats.read_magic(stream) == (1, 0)
    read = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    shape, _, kind = read(stream)
    stream.seek(0)
    return shape, kind


def _from_npy(stream: IO[bytes]) -> Floats:
    with decoding():
        require_stack(*_npy_header(stream))
        return np.lib.format.read_array(stream, allow_pickle=False)


def _from_npz(stream: IO[bytes], key: str | None) -> Frames:
    with decoding(), zipfile.ZipFile(stream) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        headers = {name: _npy_header(archive.open(f"{name}.npy")) for name in names}
        stacks = [name for name in names if len(headers[name][0]) == 3]
        if key is not None and key not in names:
            raise unknown_name("array", key, names)
        if key is None and len(stacks) != 1:
            found = listing(f"{name} {headers[name][0]} {headers[name][1]}" for name in names)
            raise ModelError(
                f"it must hold one array of shape (frames, rows, columns), but has "
                f"{found or 'none'}. Choose among several with the option 'key'."
            )
        values = _from_npy(archive.open(f"{key or stacks[0]}.npy"))
        for name in (
            name for name in names if name.casefold() in _TIME_KEYS and name not in stacks
        ):
            if headers[name][0] != values.shape[:1] or headers[name][1].kind not in "iuf":
                raise ModelError(f"'{name}' must hold one number for each of {len(values)} frames.")
            times = np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)
            return Frames(values, times.astype(float))
        return Frames(values)


def _from_folder(folder: Path, decimal: str | None, encoding: str | None) -> Floats:
    visible = [path for path in folder.iterdir() if not path.name.startswith((".", "~"))]
    for suffix in _TEXT_SUFFIXES:  # a notes.txt beside CSV files is no frame
        if files := [path for path in visible if path.suffix.lower() == suffix]:
            break
    else:
        raise ModelError("the folder holds no CSV files. Save one for each frame.")
    files = _in_order(files)
    for position, path in enumerate(files):
        try:
            frame = _read_frame(path, decimal, encoding)
        except ModelError as error:
            raise ModelError(f"in '{path.name}', {error}") from None
        if not position:
            require_stack((len(files), *frame.shape), float)
            values = np.empty((len(files), *frame.shape))
        require_alike(f"'{path.name}'", frame.shape, f"'{files[0].name}'", values.shape[1:])
        values[position] = frame
    return values


def _in_order(files: list[Path]) -> list[Path]:
    by_numbers: dict[tuple[float, ...], Path] = {}
    pattern = re.compile(r"\d+(?:\.\d+)?")
    for path in sorted(files):
        numbers = tuple(map(float, pattern.findall(path.stem)))
        if not numbers or numbers in by_numbers:
            raise ModelError(
                f"the name '{path.name}' does not tell its place among the frames. Number the "
                "files, and move any others away."
            )
        by_numbers[numbers] = path
    ordered = [by_numbers[numbers] for numbers in sorted(by_numbers)]
    for path in ordered:
        if pattern.sub("", path.stem).casefold() != pattern.sub("", ordered[0].stem).casefold():
            raise ModelError(
                f"'{path.name}' and '{ordered[0].name}' differ by more than a number, so they may "
                "not be one sequence. Move one away, or rename it."
            )
    return ordered


def _read_frame(path: Path, decimal: str | None, encoding: str | None) -> Floats:
    sheet = open_sheet(path, encoding, keep_empty=True)  # such a row is one of dead pixels
    rows = _pixel_rows(list(sheet.rows))
    width = len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            raise ModelError(
                f"row {number} has {len(cells)} cells, and row {rows[0][0]} has {width}. Is the "
                "file cut short?"
            )
    text = "\n".join(cell.replace("\n", " ") for _, cells in rows for cell in cells)
    pixels = Column("", text, np.repeat([number for number, _ in rows], width))
    frame = Numbers([pixels], sheet.separator, decimal).read(pixels).reshape(-1, width)
    return _without_labels(frame, rows)


def _pixel_rows(rows: list[Row]) -> list[Row]:
    """Without the title rows, a label before the first pixel, and a separator ending each row."""
    while rows and not "".join(rows[-1][1]).strip():
        rows.pop()
    width = len(rows[-1][1]) if rows else 0
    for start, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells[:50] if cell.strip()]
        known = sum(is_value(cell) or cell.strip().casefold() in GAPS for cell in filled)
        if known == len(filled) > min(1, width - 1) or (
            known > len(filled) / 2 and len(cells) >= width
        ):
            has_title = any("".join(above).strip() for _, above in rows[:start])
            rows = rows[start:] if has_title else rows
            break
    else:
        raise ModelError("there is no table of numbers.")
    if (
        not is_value(cells[0])
        and cells[0].strip()
        and len(rows) > 1
        and not any(row[0].strip() for _, row in rows[1:])
    ):
        rows = [(number, row[1:]) for number, row in rows]
    if not any(row[-1].strip() for _, row in rows):
        rows = [(number, row[:-1]) for number, row in rows]
    return rows


def _without_labels(frame: Floats, rows: list[Row]) -> Floats:
    """Drops a row and a column that only number the pixels, as pandas writes them."""

    def counts(values: Floats, cells: list[str]) -> bool:
        is_whole = all(cell.strip().isdigit() for cell in cells)
        return (
            is_whole and len(values) > 2 and values[0] <= 1 and bool((np.diff(values) == 1).all())
        )

    has_corner = np.isnan(frame[0, 0])
    top = int(counts(frame[0, int(has_corner) :], rows[0][1][int(has_corner) :]))
    left = int(counts(frame[top:, 0], [cells[0] for _, cells in rows[top:]]))
    return frame[top:, left:]
