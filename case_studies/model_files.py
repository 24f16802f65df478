"""Finds the model, or the function that builds it, in a user's file. The file is run."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from pyomo.core.base.block import BlockData

from case_studies.scripts.running import MODULE_NAME, Run, Surroundings
from case_studies.scripts.sources import is_notebook
from case_studies.scripts.watching import ScriptOutOfTime, Solve
from pyomo_models.support.errors import ModelError, listing, unknown_name

BUILDER_NAMES = ("build", "build_model", "create_model")
MAX_BYTES = 20_000_000


@dataclass(frozen=True)
class Found:
    """`origin` says which model was taken, where there was a choice."""

    model: Any
    origin: str = ""


@dataclass(frozen=True)
class ModelFile:
    """It holds the source, so that a worker on another machine can run it too."""

    path: str
    source: bytes
    name: str | None
    surroundings: Surroundings = field(default_factory=Surroundings, repr=False)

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
                f"Cannot read '{path}': {error.strerror}. Give the path of a script or notebook."
            ) from None
        return cls(str(path.absolute()), source, name if has_name else None)

    @property
    def label(self) -> str:
        return Path(self.path).name

    def model(self) -> Any:
        return self.find().model

    def find(self) -> Found:
        """The model that the file leaves or builds, or else the one that it tried to solve."""
        run = _run(self, as_main=is_notebook(self.path))
        try:
            model = self._declared()
        except ModelError:
            if (found := self._solved(run)) is None:
                raise
            return found
        last = run.watch.last
        # An abstract model, or an earlier solve in a notebook, is not what the user ran last.
        is_abstract = not model.parent_component().is_constructed()
        if (
            self.name is None
            and (is_abstract or is_notebook(self.path))
            and (solve := run.watch.chosen())
        ):
            return self._at(run, solve)
        if last is not None and last.model is model and last.has_failed and not last.is_by_library:
            return self._at(run, last)
        return Found(model)

    def _solved(self, run: Run) -> Found | None:
        solve = run.watch.chosen()
        if self.name is not None:
            named = run.names.get(self.name)
            is_called = callable(named) and not isinstance(named, BlockData) and run.stop is None
            return self._at(run, solve) if solve and (is_called or named is solve.model) else None
        has_main = b"__main__" in self.source.replace(b"\0", b"") and not is_notebook(self.path)
        if solve is None and run.stop is None and has_main:
            run = _run(self, as_main=True)
            solve, left = run.watch.chosen(), _models(run.names)
            if solve is None and run.stop is not None:
                raise run.as_model_error(run.stop) from run.stop
            if solve is None and len(left) == 1:
                return Found(run.names[left[0]])
        return self._at(run, solve) if solve else None

    def _at(self, run: Run, solve: Solve) -> Found:
        solve.before.restore()
        place = run.place_of(solve)
        origin = (
            f"The model is {solve.name or 'the one solved'}, as it was before "
            f"the {'failed' if solve.has_failed else 'last'} solve{place and f' at {place}'}."
        )
        if isinstance(run.stop, ScriptOutOfTime):
            origin += " The file was stopped after it, by the time limit."
        elif run.stop is not None and not solve.has_failed and not isinstance(run.stop, SystemExit):
            origin += (
                f" The file then stopped with {type(run.stop).__name__} at "
                f"{run.place_of_error(run.stop)}, so any later solve was not seen."
            )
        return Found(solve.model, origin)

    def _declared(self) -> Any:
        names = _execute(self)
        if self.name is None:
            models = _models(names)
            built = [name for name in models if names[name].is_constructed()]
            if len(built) > 1:
                raise self._ambiguous("models", sorted(built))
            if built or (models and not self._builders()):
                return names[(built or models)[0]]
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
                    if _is_model(each)
                    or getattr(each, "__module__", "") in (MODULE_NAME, "__main__")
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
                f"'{self.label}' holds no Pyomo model at module level, solves none, and has no "
                f"function called {listing(BUILDER_NAMES)}. Add one, or pick a function with "
                f"{self.label}:NAME."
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
        run = _run(self, as_main=is_notebook(self.path))
        try:
            with run.surrounded():
                built = builder(**settings)
        except (Exception, SystemExit, ScriptOutOfTime) as error:
            raise run.as_model_error(error) from error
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
def _run(file: ModelFile, as_main: bool) -> Run:
    return Run(file.path, file.source, file.surroundings, as_main)


def _execute(file: ModelFile) -> dict[str, Any]:
    run = _run(file, as_main=is_notebook(file.path))
    if run.stop is not None:
        raise run.as_model_error(run.stop) from run.stop
    return run.names


def _models(names: dict[str, Any]) -> list[str]:
    """One name for each model."""
    return list(
        {id(each): name for name, each in reversed(names.items()) if _is_model(each)}.values()
    )


def _is_model(item: Any) -> bool:
    return isinstance(item, BlockData) and item.parent_block() is None
