"""Work that runs on a spare core while its caller goes on."""

import ctypes
import io
import logging
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, Generic, TypeVar

from pyomo_models.support.interrupts import stop_if_interrupted, uninterrupted

T = TypeVar("T")

_SIGNAL_WHEN_PARENT_DIES = 1  # Linux's PR_SET_PDEATHSIG
_POLL_SECONDS = 0.1


def has_spare_core() -> bool:
    """Only Linux forks safely, and the workers of a sweep have the cores between them already."""
    return (
        sys.platform == "linux"
        and len(os.sched_getaffinity(0)) > 1
        and multiprocessing.parent_process() is None
        and os.environ.get("DYNRELAX_CORES") != "1"
    )


class Job(Generic[T]):
    """Runs `work` in a fork of this process if `aside`, and otherwise when its result is wanted.

    Either way must give the same, so `work` may change nothing that the caller needs. If the fork
    fails in any way, the work is done here, where its errors show as usual.
    """

    def __init__(self, work: Callable[[], T], aside: bool) -> None:
        self._work, self._aside = work, aside
        self._running: tuple[Any, Connection] | None = None
        self._result: list[T] = []

    def __enter__(self) -> "Job[T]":
        if self._aside and has_spare_core():
            with suppress(OSError, AssertionError):  # the latter in a daemon process
                self._start()
        return self

    @uninterrupted
    def __exit__(self, *_: object) -> None:
        if self._running is not None:
            (process, pipe), self._running = self._running, None
            process.kill()
            process.join()
            pipe.close()

    @uninterrupted
    def _start(self) -> None:
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(target=_send, args=(self._work, theirs), daemon=True)
        # The fork keeps Ctrl-C blocked, and is ended from here.
        usual = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # about other threads' locks
                process.start()
            self._running = process, ours
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, usual)

    @property
    def is_busy(self) -> bool:
        """Whether `result` would wait for the other core."""
        return self._running is not None and not self._running[1].poll()

    def result(self) -> T:
        if self._running is not None:
            pipe = self._running[1]
            while not pipe.poll(_POLL_SECONDS):
                stop_if_interrupted()
            with suppress(EOFError, OSError):
                self._result.append(pipe.recv())
            self.__exit__()
        if not self._result:
            self._result.append(self._work())
        return self._result[0]


def _send(work: Callable[[], Any], pipe: Connection) -> None:
    try:
        ctypes.CDLL(None).prctl(_SIGNAL_WHEN_PARENT_DIES, signal.SIGKILL)
        # A progress display may have held the streams' locks at the moment of the fork.
        sys.stdout = sys.stderr = io.StringIO()
        logging.disable()
        pipe.send(work())
    finally:
        os._exit(0)  # the parent's buffers and exit handlers are not the fork's to run
