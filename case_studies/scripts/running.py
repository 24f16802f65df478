"""Runs a user's file quietly, with no window and no question, and remembers how far it got."""

import atexit
import io
import math
import os
import shutil
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TextIO
from unittest.mock import MagicMock, patch

from case_studies.scripts.sources import Piece, is_notebook, pieces_of
from case_studies.scripts.watching import ScriptOutOfTime, Solve, Watch
from pyomo_models.support.errors import ModelError

MODULE_NAME = "dynrelax_model"
_SOLVER_PROGRAMS = ("ipopt", "glpsol", "cbc", "highs", "scip", "bonmin", "couenne")


@dataclass(frozen=True)
class Surroundings:
    arguments: tuple[str, ...] = ()
    shows_output: bool = False
    deadline: float = math.inf  # for the file's own solves


class Run:
    """`stop` is what ended the file early, if anything did."""

    def __init__(self, path: str, source: bytes, surroundings: Surroundings, as_main: bool) -> None:
        self._path, self._surroundings = path, surroundings
        self._pieces = pieces_of(path, source)
        self.watch = Watch(surroundings.deadline)
        self.stop: BaseException | None = None
        # Dataclasses look their module up by name.
        module = sys.modules[MODULE_NAME] = ModuleType("__main__" if as_main else MODULE_NAME)
        module.__file__ = path
        self.names = vars(module)
        if is_notebook(path):
            self.names.update(display=lambda *_, **__: None, get_ipython=MagicMock())
        if (folder := str(Path(path).parent)) not in sys.path:
            sys.path.insert(0, folder)
        try:
            with self.surrounded():
                for piece in self._pieces:
                    exec(compile(piece.code, piece.filename, "exec", dont_inherit=True), self.names)
        except (Exception, SystemExit, ScriptOutOfTime) as error:
            self.stop = error

    @contextmanager
    def surrounded(self) -> Iterator[None]:
        """The file sees its own arguments, and what it prints stays out of our report."""
        surroundings = self._surroundings
        os.environ["MPLBACKEND"] = "Agg"
        if "matplotlib" in sys.modules:
            sys.modules["matplotlib"].use("Agg")
        with ExitStack() as stack:
            output = sys.stderr if surroundings.shows_output else _nowhere()
            for manager in (
                patch.object(sys, "argv", [self._path, *surroundings.arguments]),
                patch.object(sys, "stdin", io.StringIO()),
                patch.object(shutil, "which", _with_stand_ins(shutil.which)),
                redirect_stdout(output),
                redirect_stderr(output),
                warnings.catch_warnings(),
                self.watch.active(),
            ):
                stack.enter_context(manager)
            if is_notebook(self._path) and Path(self._path).parent.is_dir():  # as Jupyter does
                stack.callback(os.chdir, Path.cwd())
                os.chdir(Path(self._path).parent)
            yield

    def place_of(self, solve: Solve) -> str:
        return _place(self._pieces, solve.frames)

    def place_of_error(self, error: BaseException) -> str:
        frames = [
            (each.filename, each.lineno) for each in traceback.extract_tb(error.__traceback__)
        ]
        if isinstance(error, SyntaxError):
            frames.append((error.filename or "", error.lineno))
        return _place(self._pieces, frames[::-1])

    def as_model_error(self, error: BaseException) -> ModelError:
        label = Path(self._path).name
        if isinstance(error, SystemExit):
            return ModelError(
                f"'{label}' calls exit() before it solves a model. If it needs arguments, give "
                "them after --."
            )
        if isinstance(error, ScriptOutOfTime):
            return ModelError(
                f"'{label}' used up the time limit before it solved. Allow more time."
            )
        text = " ".join(str(error.msg if isinstance(error, SyntaxError) else error).split())
        is_encoding = "decode" in text or "null bytes" in text
        remedy = "Save it as UTF-8." if is_encoding else "Correct it so that it runs as Python."
        if isinstance(error, ModuleNotFoundError):
            remedy = "Install it where dynrelax is installed."
        place = self.place_of_error(error)
        return ModelError(
            f"'{label}' failed{place and f' at {place}'}: {type(error).__name__}: "
            f"{text.rstrip('.')}. {remedy}"
        )


def _place(pieces: Sequence[Piece], frames: Sequence[tuple[str, int | None]]) -> str:
    by_name = {piece.filename: piece for piece in pieces}
    return next((by_name[name].place(line) for name, line in frames if name in by_name), "")


def _with_stand_ins(usual: Any) -> Any:
    """A script that looks for a solver's program finds a name, and then gets our stand-in."""

    def which(command: Any, *arguments: Any, **settings: Any) -> Any:
        found = usual(command, *arguments, **settings)
        is_solver = str(command).removesuffix(".exe") in _SOLVER_PROGRAMS
        return found or (command if is_solver else None)

    return which


@cache
def _nowhere() -> TextIO:
    """It stays open, since a log handler that the file sets up, as IDAES does, keeps hold of it."""
    stream = Path(os.devnull).open("w", encoding="utf-8")  # noqa: SIM115
    atexit.register(stream.close)
    return stream
