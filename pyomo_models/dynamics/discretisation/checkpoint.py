"""Undo whatever is done to a Pyomo model in place.

Cloning cannot stand in for this. A rule that refers to the outer model keeps referring to the
original when the clone is discretised, and pyomo.dae then drops its rows without a word.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from types import MemberDescriptorType
from typing import Any

from pyomo.core.expr.base import ExpressionBase

from pyomo_models.support.interrupts import never_lost, stop_if_interrupted, uninterrupted

_ABSENT = object()


class Checkpoint:
    """The state of every Pyomo object and container that a model holds."""

    def __init__(self, model: Any) -> None:
        self._containers: list[tuple[Any, Any]] = []
        self._slots: list[tuple[Any, list[Any]]] = []
        seen: set[int] = set()
        pending = [model.model()]
        while pending:
            item = pending.pop()
            if id(item) not in seen:
                seen.add(id(item))
                pending.extend(self._record(item))

    def _record(self, item: Any) -> list[Any]:
        kind = _kind(item.__class__)
        if kind == "tuple":
            return list(item)
        if kind == "container":
            content = list(item.items()) if isinstance(item, dict) else list(item)
            self._containers.append((item, content))
            return list(item.values()) if isinstance(item, dict) else content
        if kind == "pyomo":
            held = [_get(slot, item) for slot in _slots(item.__class__)]
            self._slots.append((item, held))
            return [*held, getattr(item, "__dict__", None)] if type(item).__dictoffset__ else held
        return []

    def restore(self) -> None:
        for container, content in self._containers:
            container.clear()
            (container.extend if isinstance(container, list) else container.update)(content)
        for item, held in self._slots:
            for slot, content in zip(_slots(item.__class__), held, strict=True):
                if content is not _ABSENT:
                    slot.__set__(item, content)
                else:
                    with suppress(AttributeError):
                        slot.__delete__(item)


@contextmanager
def unchanged_on_error(model: Any) -> Iterator[None]:
    with never_lost():
        yield from _restoring(Checkpoint(model), always=False)


@contextmanager
def borrowed(model: Any) -> Iterator[None]:
    """Change the model freely inside the block; it is as before afterwards."""
    with never_lost():
        yield from _restoring(Checkpoint(model), always=True)


@uninterrupted
def _restoring(checkpoint: Checkpoint, always: bool) -> Iterator[None]:
    try:
        yield
        stop_if_interrupted()
    except BaseException:
        checkpoint.restore()
        raise
    if always:
        checkpoint.restore()


@cache
def _kind(cls: type) -> str:
    if cls.__module__ in ("builtins", "collections"):
        if issubclass(cls, dict | list | set):
            return "container"
        return "tuple" if cls is tuple else "opaque"
    # Expression trees never change; classes and configuration belong to no one model.
    if issubclass(cls, ExpressionBase | type) or cls.__module__.endswith(".config"):
        return "opaque"
    return (
        "pyomo" if any(base.__module__.startswith("pyomo.") for base in cls.__mro__) else "opaque"
    )


@cache
def _slots(cls: type) -> list[Any]:
    # Members of compiled bases, such as ctypes structures, are read-only.
    declaring = (base for base in cls.__mro__ if "__slots__" in vars(base))
    members = (member for base in declaring for member in vars(base).items())
    return [
        slot
        for name, slot in members
        if isinstance(slot, MemberDescriptorType) and name not in ("__weakref__", "__dict__")
    ]


def _get(slot: Any, item: Any) -> Any:
    try:
        return slot.__get__(item)
    except AttributeError:
        return _ABSENT
