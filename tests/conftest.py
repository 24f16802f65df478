import gc
import logging
import signal

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from case_studies.cli import main

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
# Hypothesis also draws the constants of whichever modules are loaded, which varies by worker.
if hasattr(providers, "_get_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants


def pytest_collection_finish():
    # Otherwise each full collection scans every library that the tests imported.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_is_heard():
    """A job in a shell's background starts with SIGINT ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def dynrelax(tmp_path, monkeypatch):
    """Runs the command in a fresh folder. An exception that escapes it fails the test."""
    monkeypatch.chdir(tmp_path)
    levels = {log: log.level for log in map(logging.getLogger, ("pyomo", "idaes"))}
    yield lambda *words: CliRunner().invoke(
        main, [str(word) for word in words], catch_exceptions=False
    )
    for log, level in levels.items():
        log.setLevel(level)
