"""Timing, peak memory, and a line of output per figure."""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path


def timed(work):
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def in_fresh_process(function, *arguments):
    """The function's result, and the peak memory in MB of a process that did nothing else."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, function, arguments).result()


def _with_peak_memory(function, arguments):
    result = function(*arguments)
    status = Path("/proc/self/status")
    if status.exists():  # unlike ru_maxrss, this does not start from the parent's peak
        return result, int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e3
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def report(what, figure, at_most=None, at_least=None):
    """Print a figure, and return whether it meets its target."""
    met = (at_most is None or figure <= at_most) and (at_least is None or figure >= at_least)
    target = f"at most {at_most}" if at_most else f"at least {at_least}" if at_least else ""
    print(f"  {what:<62}{figure:>9.4g}  {target}{'' if met else '  MISSED'}", flush=True)
    return met
