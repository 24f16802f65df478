"""Keeps Ctrl-C from being swallowed, and from stopping a model's restoration half-way."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])
_uninterrupted: set[CodeType] = set()
_heard: list[bool] = []

# CasADi's symbols, MUMPS and Pyomo's logging are each shared by all the threads of a process.
one_at_a_time = threading.RLock()


def uninterrupted(function: _Function) -> _Function:
    """Within `never_lost`, Ctrl-C waits for this function."""
    _uninterrupted.add(function.__code__)
    return function


def stop_if_interrupted() -> None:
    if _heard and threading.current_thread() is threading.main_thread():
        raise KeyboardInterrupt


@contextlib.contextmanager
def never_lost() -> Iterator[None]:
    """Libraries catch the exception, or turn it into another. It is raised again at the end."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    _heard.clear()
    try:
        signal.signal(signal.SIGINT, _hear)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if _heard:
            _heard.clear()
            _renew_pyomos_walkers()
            raise KeyboardInterrupt from None


def _renew_pyomos_walkers() -> None:
    """Each is shared by the whole process, and refuses all work once it was stopped half-way."""
    from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

    for function in (identify_variables, identify_mutable_parameters):
        if hasattr(function, "visitor"):
            function.visitor = type(function.visitor)()


def _hear(_: int, frame: FrameType | None) -> None:
    _heard.append(True)
    # Between a block's end and its clean-up, the code that runs is contextlib's.
    if frame is not None and frame.f_code.co_filename in (contextlib.__file__, __file__):
        return
    while frame is not None:
        if frame.f_code in _uninterrupted:
            return
        frame = frame.f_back
    raise KeyboardInterrupt
