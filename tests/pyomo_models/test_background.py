"""Work on a spare core gives what it would give in place, and leaves nothing running."""

import multiprocessing
import os
import time

import pytest

from pyomo_models.support.background import Job, has_spare_core
from pyomo_models.support.parallel import Workers

needs_two_cores = pytest.mark.skipif(not has_spare_core(), reason="there is no spare core")


@needs_two_cores
def test_a_job_runs_in_another_process_only_where_that_is_allowed(monkeypatch):
    def runs_here(aside):
        with Job(os.getpid, aside) as job:
            return job.result() == os.getpid()

    assert (runs_here(aside=True), runs_here(aside=False)) == (False, True)
    monkeypatch.setenv("DYNRELAX_CORES", "1")
    assert runs_here(aside=True)


def test_the_workers_of_a_sweep_do_not_fork():
    assert list(Workers(jobs=2).map(lambda _: has_spare_core(), [0])) == [(0, False)]


@pytest.mark.parametrize("aside", [False, True])
def test_an_error_reaches_the_caller_and_nothing_else_is_printed(aside, capfd):
    with Job(lambda: 1 / 0, aside) as job, pytest.raises(ZeroDivisionError):
        job.result()
    assert capfd.readouterr() == ("", "")


@needs_two_cores
def test_work_whose_fork_dies_is_done_in_place():
    parent = os.getpid()
    with Job(lambda: "done" if os.getpid() == parent else os._exit(9), aside=True) as job:
        assert job.result() == "done"


@needs_two_cores
def test_a_job_that_is_no_longer_wanted_is_ended():
    before = set(multiprocessing.active_children())
    with Job(lambda: time.sleep(1000), aside=True) as job:
        assert job.is_busy
    assert set(multiprocessing.active_children()) <= before
