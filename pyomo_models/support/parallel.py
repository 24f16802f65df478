"""Runs independent tasks in this process, on local processes, or on a Dask cluster."""

import logging
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError

Item = TypeVar("Item")

MAX_JOBS = 256
_CONNECT_SECONDS = 5
_IDLE_SECONDS = 10  # after which a worker whose parent was killed ends by itself
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Workers:
    """Where to run: on `jobs` processes, at a Dask `scheduler`, or on any `executor`."""

    jobs: int = 1
    scheduler: str | None = None
    executor: Executor | None = None

    def __post_init__(self) -> None:
        checks.whole("jobs", self.jobs, 1, MAX_JOBS)
        if (self.jobs > 1) + (self.scheduler is not None) + (self.executor is not None) > 1:
            raise ModelError("Give only one of jobs, scheduler and executor.")

    def map(
        self, task: Callable[[Item], Any], items: Iterable[Item]
    ) -> Generator[tuple[Item, Any], None, None]:
        """Each item with its result, or the exception that it ended in, as they finish."""
        if self == Workers():
            yield from ((item, _attempt(task, item)) for item in items)
            return
        waiting, suspects = iter(items), deque[Item]()
        while True:
            with self._open() as (executor, window):
                # A death takes the whole pool with it, so those then running are retried alone.
                alone = bool(suspects)
                queue = _drain(suspects) if alone else waiting
                lost = yield from _run(executor, task, queue, 1 if alone else window)
            if lost and self.executor is not None:
                raise ModelError("The executor broke down. Run again with a new one to resume.")
            if alone:
                yield from ((item, ChildProcessError("its worker process died")) for item in lost)
            elif not lost:
                return
            else:
                suspects.extend(lost)

    def _open(self) -> AbstractContextManager[tuple[Executor, int]]:
        if self.executor is not None:
            return nullcontext((self.executor, 2 * MAX_JOBS))
        return _local_pool(self.jobs) if self.scheduler is None else _cluster(self.scheduler)


def _attempt(task: Callable[[Item], Any], item: Item) -> Any:
    try:
        return task(item)
    except (Exception, SystemExit) as error:
        return error


def _drain(queue: deque[Item]) -> Iterator[Item]:
    while queue:
        yield queue.popleft()


def _run(
    executor: Executor, task: Callable[[Item], Any], items: Iterator[Item], window: int
) -> Any:
    """Yields results with at most `window` tasks in flight. Returns those lost to a breakdown."""
    running: dict[Future[Any], Item] = {}
    lost: list[Item] = []
    try:
        while True:
            for item in () if lost else islice(items, window - len(running)):
                try:
                    running[executor.submit(task, item)] = item
                except BrokenExecutor:
                    lost.append(item)
            if not running:
                return lost
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                item = running.pop(future)
                error = (
                    ConnectionError("the task was cancelled")
                    if future.cancelled()
                    else future.exception()
                )
                if isinstance(error, BrokenExecutor):
                    lost.append(item)
                else:
                    yield item, future.result() if error is None else error
    finally:
        for future in running:
            future.cancel()


@contextmanager
def _local_pool(jobs: int) -> Iterator[tuple[Executor, int]]:
    # Unlike the standard pool, loky takes lambdas and notebook functions, and needs no main guard.
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(jobs, timeout=_IDLE_SECONDS, env=_ONE_THREAD)
    try:
        yield pool, jobs + 1
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown(wait=False)  # killed workers would leave their semaphores behind, with a warning


@contextmanager
def _cluster(address: str) -> Iterator[tuple[Executor, int]]:
    try:
        from distributed import Client
    except ImportError:
        raise ModelError(
            "A scheduler needs Dask. Install the extra: pip install '.[dask]'."
        ) from None
    logging.getLogger("distributed").setLevel(logging.ERROR)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(
            f"Cannot reach a Dask scheduler at '{address}' ({error}). "
            "Start one with 'dask scheduler', and give its address as tcp://HOST:PORT."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError:
            raise ModelError(
                f"The scheduler has no workers. Start one: dask worker {address}"
            ) from None
        yield client.get_executor(pure=False), 4 * max(sum(client.nthreads().values()), 2)
