"""The file in which a sweep keeps its results: a header, then one line of JSON per point."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

from pyomo_models.support.errors import ModelError
from pyomo_models.support.files import StrPath, require_writable, write_text

FORMAT_VERSION = 1


class Journal:
    """Without a path, results are only held in memory. Points that failed are tried again."""

    def __init__(self, path: StrPath | None, fingerprint: str) -> None:
        self._results: dict[str, dict[str, Any]] = {}
        self._path = None if path is None else Path(path)
        self._file: IO[str] | None = None
        self._header = {"format_version": FORMAT_VERSION, "sweep": fingerprint}
        if self._path is not None:
            require_writable(self._path)
            if self._path.exists() and self._path.stat().st_size:
                self._read(self._path)

    def _read(self, path: Path) -> None:
        remedy = "Delete it to start again, or choose another place for the results."
        try:
            header, *lines = path.read_text(encoding="utf-8-sig").splitlines()
            version, sweep = (json.loads(header)[key] for key in self._header)
            if version > FORMAT_VERSION:
                raise ModelError(f"'{path}' was written by a newer dynrelax. Upgrade to resume it.")
            if sweep != self._header["sweep"]:
                raise ModelError(
                    f"'{path}' holds a sweep of another model or other options. {remedy}"
                )
            # An interruption can cut the last line short.
            entries = [
                json.loads(line)
                for line in lines
                if line.strip() and (line is not lines[-1] or _is_json(line))
            ]
            done = (entry for entry in entries if entry["result"]["verdict"] != "error")
            self._results = {_key(entry["settings"]): entry["result"] for entry in done}
        except ModelError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            raise ModelError(f"'{path}' is not a sweep journal, or is damaged. {remedy}") from None

    def get(self, point: Mapping[str, Any]) -> dict[str, Any] | None:
        return self._results.get(_key(point))

    def add(self, point: Mapping[str, Any], result: dict[str, Any]) -> None:
        if self._path is not None:
            if self._file is None:
                kept = (_line(json.loads(key), each) for key, each in self._results.items())
                write_text(self._path, json.dumps(self._header) + "\n" + "".join(kept))
                self._file = self._path.open("a", encoding="utf-8")
            self._file.write(_line(point, result))
            self._file.flush()
        self._results[_key(point)] = result

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


def _key(point: Mapping[str, Any]) -> str:
    return json.dumps(point, sort_keys=True)


def _line(point: Mapping[str, Any], result: Mapping[str, Any]) -> str:
    return json.dumps({"settings": point, "result": result}) + "\n"


def _is_json(line: str) -> bool:
    try:
        json.loads(line)
    except ValueError:
        return False
    return True
