import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest

from relaxation import ModelError, plot_sweep, sweep
from tests.models import tank

GRID = {"q_max": [0.6, 0.8, 1.0], "h0": [0.5, 1.0]}
ROOT = Path(__file__).parents[2]


def small_tank(q_max=0.8, h0=1.0):
    return tank(2, q_max=q_max, h0=h0)


@pytest.fixture(scope="module")
def serial():
    return sweep(small_tank, GRID, hard="q")


def test_the_table_against_the_closed_form(serial):
    overflow = (serial["h0"] + 10 * (1 - serial["q_max"]) - 2).clip(lower=0)
    assert list(serial["violation"]) == pytest.approx(list(overflow / 2), abs=1e-6)
    assert list(serial["verdict"]) == ["infeasible"] * 4 + ["feasible"] * 2
    assert serial["repair"][3] == "h[*] upper to 3"


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, 2), slice(1)])
def test_the_plot(serial, rows, tmp_path):
    figure = plot_sweep(serial[rows])
    figure.savefig(tmp_path / "sweep.png")
    assert figure.axes[0].get_xlabel() == "q_max"


def test_local_processes_and_any_executor_give_the_same_table(serial):
    pd.testing.assert_frame_equal(
        sweep(lambda **point: small_tank(**point), GRID, jobs=2, hard="q"), serial
    )
    with ThreadPoolExecutor(1) as executor:
        pd.testing.assert_frame_equal(sweep(small_tank, GRID, executor=executor, hard="q"), serial)


def test_a_point_that_raises_or_kills_its_worker_costs_that_point_only():
    def fragile(q_max):
        if q_max == 0.6:
            os._exit(1)
        return tank(2, q_max=q_max + 0 / (q_max - 0.7))

    table = sweep(fragile, {"q_max": [0.5, 0.6, 0.7, 0.8, 1.0]}, jobs=2)
    assert list(table["verdict"]) == ["infeasible", "error", "error", "infeasible", "feasible"]
    assert "worker process died" in table["message"][1]
    assert "ZeroDivisionError" in table["message"][2]


def wait_for(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.1)
    raise TimeoutError


def test_a_killed_sweep_resumes(tmp_path):
    (tmp_path / "model.py").write_text(
        "import os, time\n"
        "from tests.models import tank\n"
        "def build(q_max):\n"
        "    print(q_max, file=open('built.log', 'a'))\n"
        "    while q_max > 0.75 and os.path.exists('stall'):\n"
        "        time.sleep(0.1)\n"
        "    return tank(2, q_max=q_max)\n"
    )
    command = [
        sys.executable,
        "-m",
        "case_studies.cli",
        "sweep",
        "model.py",
        "--vary",
        "q_max=0.5:1:6",
        "--out",
        ".",
    ]
    place = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(ROOT)}}
    journal, built = tmp_path / "sweep.jsonl", tmp_path / "built.log"
    (tmp_path / "stall").touch()
    with subprocess.Popen(command, **place) as process:
        try:
            wait_for(lambda: built.exists() and "0.8" in built.read_text())
        finally:
            process.kill()
    journal.write_text(journal.read_text() + '{"settings": {"q_m')
    (tmp_path / "stall").unlink()
    built.unlink()
    subprocess.run(command, check=True, **place)
    assert built.read_text().split() == ["0.8", "0.9", "1.0"]
    assert (
        list(pd.read_csv(tmp_path / "sweep.csv")["verdict"])
        == ["infeasible"] * 4 + ["feasible"] * 2
    )


def test_a_journal_of_something_else_is_refused_and_kept(tmp_path):
    journal = tmp_path / "sweep.jsonl"
    sweep(small_tank, {"q_max": [1.0]}, journal=journal)
    before = journal.read_text()
    with pytest.raises(ModelError, match="another model or other options"):
        sweep(small_tank, {"q_max": [1.0]}, journal=journal, hard="q")
    assert journal.read_text() == before
    for text, message in (
        (before.replace('version": 1', 'version": 9'), "newer"),
        ("notes", "not a sweep journal"),
    ):
        journal.write_text(text)
        with pytest.raises(ModelError, match=message):
            sweep(small_tank, {"q_max": [1.0]}, journal=journal)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_a_dask_cluster_gives_the_same_table_even_if_a_worker_is_killed(serial, tmp_path):
    from distributed import Client

    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    with ExitStack() as stack:

        def start(*words):
            process = subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    "dask",
                    *words,
                    "--host",
                    "127.0.0.1",
                    "--no-dashboard",
                    "--dashboard-address",
                    "127.0.0.1:0",
                ],
                cwd=tmp_path,
                env={**os.environ, "PYTHONPATH": str(ROOT)},
                stderr=subprocess.DEVNULL,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", str(port))
        workers = [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        with Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)

        def build(q_max, h0):
            return tank(2, q_max=q_max, h0=h0)

        pd.testing.assert_frame_equal(sweep(build, GRID, scheduler=address, hard="q"), serial)
        survived = sweep(
            build, GRID, scheduler=address, hard="q", progress=lambda _: workers[0].kill()
        )
        pd.testing.assert_frame_equal(survived, serial)
        assert workers[0].wait(10) != 0


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"q_max": range(10**12)}, {}, "more than 100,000 points"),
        ({"q_max": range(1000), "h0": range(1000)}, {}, "more than 100,000 points"),
        ({"qmax": [1]}, {}, "Did you mean 'q_max'"),
        ({"q_max": []}, {}, "at least one value"),
        ({"q_max": 1}, {}, "must be a list"),
        (GRID, {"hrad": "q"}, "Did you mean 'hard'"),
        (GRID, {"jobs": 0}, "jobs must be"),
        (GRID, {"journal": Path(__file__) / "sweep.jsonl"}, "Cannot write"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(grid, options, message):
    with pytest.raises(ModelError, match=message):
        sweep(lambda q_max=1, h0=1: pytest.fail("a point ran"), grid, **options)


def test_an_unreachable_scheduler_is_refused():
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        with pytest.raises(ModelError, match="Cannot reach a Dask scheduler"):
            sweep(small_tank, GRID, scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
