"""Loads a model, or the function that builds it, from a user's Python file. The file is run."""

import codecs
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.opt import SolverFactory

from pyomo_models import use_embedded_ipopt
from pyomo_models.support.errors import ModelError, listing, unknown_name

BUILDER_NAMES = ("build", "build_model", "create_model")
MAX_BYTES = 20_000_000
_MODULE_NAME = "dynrelax_model"


@dataclass(frozen=True)
class ModelFile:
    """It holds the source, so that a worker on another machine can run it too."""

    path: str
    source: bytes
    name: str | None

    @classmethod
    def read(cls, target: str) -> "ModelFile":
        """`target` is FILE or FILE:NAME."""
        stem, _, name = target.rpartition(":")
        has_name = bool(stem) and name.isidentifier() and not Path(target).exists()
        path = Path(stem if has_name else target)
        try:
            if path.stat().st_size > MAX_BYTES:
                raise ModelError(
                    f"'{path}' is over the limit of {MAX_BYTES // 10**6} MB for a model file."
                )
            source = path.read_bytes()
        except OSError as error:
            raise ModelError(
                f"Cannot read '{path}': {error.strerror}. Give the path of a Python file."
            ) from None
        if path.suffix == ".ipynb":
            raise ModelError(
                f"'{path}' is a notebook. Call relaxation.diagnose(model) in it instead."
            )
        return cls(str(path.absolute()), source, name if has_name else None)

    @property
    def label(self) -> str:
        return Path(self.path).name

    def model(self) -> Any:
        names = _execute(self)
        if self.name is None:
            models = {id(each): name for name, each in reversed(names.items()) if _is_model(each)}
            built = [name for name in models.values() if names[name].is_constructed()]
            if len(built) > 1:
                raise self._ambiguous("models", sorted(built))
            if built or (models and not self._builders()):
                return names[(built or [*models.values()])[0]]
        elif isinstance(names.get(self.name), BlockData):
            return names[self.name]
        return self.build()

    def builder(self) -> Callable[..., Any]:
        names = _execute(self)
        if self.name is not None:
            if self.name not in names:
                own = (
                    name
                    for name, each in names.items()
                    if _is_model(each) or getattr(each, "__module__", "") == _MODULE_NAME
                )
                raise unknown_name(f"name in '{self.label}':", self.name, own)
            if not callable(names[self.name]) or isinstance(names[self.name], BlockData):
                raise ModelError(
                    f"'{self.name}' in '{self.label}' is not a function that builds a model."
                )
            return names[self.name]
        builders = self._builders()
        if len(builders) > 1:
            raise self._ambiguous("functions that build a model", builders)
        if not builders:
            raise ModelError(
                f"'{self.label}' holds no Pyomo model at module level and no function called "
                f"{listing(BUILDER_NAMES)}. Add one, or pick a function with {self.label}:NAME."
            )
        return names[builders[0]]

    def build(self, **settings: Any) -> Any:
        builder = self.builder()
        name = getattr(builder, "__name__", self.name)
        try:
            inspect.signature(builder).bind(**settings)
        except TypeError as error:
            raise ModelError(
                f"Cannot call {name}() in '{self.label}': {error}. Give its arguments defaults."
            ) from None
        with _running(self):
            built = builder(**settings)
        if not isinstance(built, BlockData):
            raise ModelError(
                f"{name}() in '{self.label}' returned {type(built).__name__}. It must return "
                "the model."
            )
        return built

    def _builders(self) -> list[str]:
        return [name for name in BUILDER_NAMES if callable(_execute(self).get(name))]

    def _ambiguous(self, what: str, names: list[str]) -> ModelError:
        return ModelError(
            f"'{self.label}' holds several {what}: {listing(names)}. Pick one, as in "
            f"{self.label}:{names[0]}."
        )


@cache
def _execute(file: ModelFile) -> dict[str, Any]:
    module = sys.modules[_MODULE_NAME] = ModuleType(_MODULE_NAME)  # dataclasses look it up there
    module.__file__ = file.path
    if not SolverFactory("ipopt").available(exception_flag=False):
        use_embedded_ipopt()  # many files solve or initialise as they run
    folder = str(Path(file.path).parent)
    if folder not in sys.path:
        sys.path.insert(0, folder)
    with _running(file):
        # PowerShell writes UTF-16, which Python itself does not read.
        is_wide = file.source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        source = file.source.decode("utf-16") if is_wide else file.source
        exec(compile(source, file.path, "exec"), vars(module))
    return vars(module)


@contextmanager
def _running(file: ModelFile) -> Iterator[None]:
    """The file sees no arguments of ours, and what it prints stays out of our report."""
    arguments, sys.argv = sys.argv, [file.path]
    try:
        with redirect_stdout(sys.stderr):
            yield
    except SystemExit:
        raise ModelError(
            f"'{file.label}' calls exit(). Put that under if __name__ == '__main__'."
        ) from None
    except Exception as error:
        lines = [
            frame.lineno
            for frame in traceback.extract_tb(error.__traceback__)
            if frame.filename == file.path
        ]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        text = " ".join(str(error.msg if isinstance(error, SyntaxError) else error).split()).rstrip(
            "."
        )
        remedy = (
            "Save it as UTF-8."
            if "decode" in text or "null bytes" in text
            else "Correct it so that it runs as Python."
        )
        raise ModelError(
            f"'{file.label}' failed{f' at line {line}' if line else ''}: "
            f"{type(error).__name__}: {text}. {remedy}"
        ) from error
    finally:
        sys.argv = arguments


def _is_model(item: Any) -> bool:
    return isinstance(item, BlockData) and item.parent_block() is None
