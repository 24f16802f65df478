"""Watches the solves that a script makes, and stands in for solvers that are not installed."""

import functools
import math
import sys
import sysconfig
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactoryClass as NewFactory
from pyomo.core.base.block import BlockData
from pyomo.opt.base.solvers import OptSolver, SolverFactoryClass

from pyomo_models.dynamics.discretisation.checkpoint import Checkpoint
from pyomo_models.solver.plugin import EmbeddedIpopt
from pyomo_models.solver.stand_ins import stand_in_for

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("purelib", "platlib", "stdlib")})
_SOLVED = (
    "optimal",
    "locallyOptimal",
    "globallyOptimal",
    "feasible",
    "convergenceCriteriaSatisfied",
)


class ScriptOutOfTime(BaseException):
    """Stops a script, whose own `except Exception` must not catch it."""


@dataclass
class Solve:
    """`frames` are the file and line of each call that led to it, the innermost first."""

    model: Any
    before: Checkpoint
    frames: list[tuple[str, int]]
    name: str  # of the variable that held the model
    is_by_library: bool
    has_failed: bool = True


@dataclass
class Watch:
    deadline: float = math.inf
    last: Solve | None = None
    _kept: dict[tuple[bool, bool], Solve] = field(default_factory=dict)
    _depth: int = 0

    def chosen(self) -> Solve | None:
        """The last that failed, or else the last. An initialiser's solves count only if alone."""
        order = ((False, True), (False, False), (True, True), (True, False))
        return next((self._kept[key] for key in order if key in self._kept), None)

    @contextmanager
    def active(self) -> Iterator[None]:
        with ExitStack() as stack:
            watched: set[type] = set()

            def watch(kind: type) -> None:
                if kind not in watched and callable(usual := getattr(kind, "solve", None)):
                    watched.add(kind)
                    stack.enter_context(patch.object(kind, "solve", self._watching(usual)))

            def making(usual: Callable[..., Any]) -> Callable[..., Any]:
                def make(factory: Any, name: Any = None, *more: Any, **settings: Any) -> Any:
                    solver = usual(factory, name, *more, **settings)
                    if name is None or self._depth or solver is None:
                        return solver
                    if isinstance(factory, SolverFactoryClass):
                        with self._unwatched():
                            solver = stand_in_for(str(name), solver, settings)
                    watch(type(solver))
                    return solver

                return make

            for kind in (OptSolver, EmbeddedIpopt):
                watch(kind)
            for kind in (SolverFactoryClass, NewFactory):
                stack.enter_context(patch.object(kind, "__call__", making(kind.__call__)))
            yield

    @contextmanager
    def _unwatched(self) -> Iterator[None]:
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    def _watching(self, usual: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(usual)
        def solve(solver: Any, *arguments: Any, **settings: Any) -> Any:
            if self._depth:
                return usual(solver, *arguments, **settings)
            if (left := self.deadline - time.monotonic()) <= 0:
                raise ScriptOutOfTime
            if left < math.inf and _takes_timelimit(solver):
                settings["timelimit"] = min(settings.get("timelimit") or left, math.ceil(left))
            given = (*arguments, *settings.values(), getattr(solver, "_pyomo_model", None))
            record = self._begin(
                next((each for each in given if isinstance(each, BlockData)), None)
            )
            try:
                with self._unwatched():
                    results = usual(solver, *arguments, **settings)
                if record is not None:
                    record.has_failed = not _has_succeeded(results)
                return results
            finally:
                if record is not None:
                    self.last = self._kept[record.is_by_library, record.has_failed] = record

        return solve

    def _begin(self, model: Any) -> Solve | None:
        frame: Any = sys._getframe(2)
        is_by_library = frame.f_code.co_filename.startswith(_LIBRARIES)
        if model is None or (is_by_library and model.parent_block() is not None):
            return None
        frames, name = [], ""
        while frame is not None:
            frames.append((frame.f_code.co_filename, frame.f_lineno))
            if not name and not frame.f_code.co_filename.startswith(_LIBRARIES):
                name = next((key for key, each in frame.f_locals.items() if each is model), "")
            frame = frame.f_back
        return Solve(model, Checkpoint(model), frames, name, is_by_library)


def _takes_timelimit(solver: Any) -> bool:
    is_legacy = any(each.__name__.startswith("Legacy") for each in type(solver).__mro__)
    return (
        is_legacy or isinstance(solver, OptSolver | EmbeddedIpopt) or hasattr(solver, "stands_for")
    )


def _has_succeeded(results: Any) -> bool:
    with suppress(AttributeError):
        return results.termination_condition.name in _SOLVED
    with suppress(AttributeError):
        return results.solver.termination_condition.name in _SOLVED and (
            results.solver.status != pyo.SolverStatus.error
        )
    return True
