"""Calls into CasADi's compiled solvers that stay quiet and stop on Ctrl-C."""

import ctypes
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import cache
from pathlib import Path
from types import FrameType

import casadi as ca


@cache
def use_one_blas_thread() -> None:
    """MUMPS's blocks are too small to share out, and idle BLAS threads spin on the other cores.

    Two solves side by side then take many times as long. This BLAS is CasADi's private copy.
    """
    if "OPENBLAS_NUM_THREADS" not in os.environ:
        for library in Path(ca.__file__).parent.glob("libcasadi-tp-openblas*"):
            with suppress(OSError, AttributeError):
                ctypes.CDLL(str(library)).openblas_set_num_threads(1)


@contextmanager
def native_call(echo: bool = False) -> Iterator[io.StringIO]:
    """Collect what the solver prints, unless `echo`, and raise what a signal handler raised.

    CasADi stops when a signal handler raises, but then swallows the exception and reports an
    ordinary failure. A diagnosis would carry on with its next solve.
    """
    output = io.StringIO()
    if threading.current_thread() is not threading.main_thread():
        # Signals never arrive here, and swapping the streams would race with other threads.
        yield output
        return
    usual = signal.getsignal(signal.SIGINT)
    raised: list[BaseException] = []

    def remember(number: int, frame: FrameType | None) -> None:
        try:
            usual(number, frame)  # type: ignore[misc, operator]
        except BaseException as error:
            raised.append(error)
            raise

    with ExitStack() as stack:
        if callable(usual):
            signal.signal(signal.SIGINT, remember)
            stack.callback(signal.signal, signal.SIGINT, usual)
        stack.enter_context(redirect_stdout(sys.stdout if echo else output))
        stack.enter_context(redirect_stderr(output))
        try:
            yield output
        finally:
            if raised:
                raise raised[0] from None
