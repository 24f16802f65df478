"""Runs tests that ship inside the installed Pyomo and IDAES, with the embedded solver as IPOPT.

`python -m tests.upstream` runs the wide selection; arguments name other modules.
"""

import os
import re
import sys
import tempfile
from collections import Counter

import pytest

import pyomo_models

UNITS = (
    *("cstr", "equilibrium_reactor", "feed_flash", "flash", "gibbs", "heat_exchanger", "heater"),
    *("heat_exchanger_1D", "heat_exchanger_lc", "hx_ntu", "mixer", "pfr", "pressure_changer"),
    *("rstoic", "separator", "valve"),
)
WIDE = (
    "pyomo.dae.tests",
    "pyomo.contrib.mpc",
    "pyomo.contrib.parmest.tests.test_parmest",
    "pyomo.contrib.parmest.tests.test_solver",
    "pyomo.contrib.incidence_analysis.tests.test_scc_solver",
    "idaes.core.initialization.tests",
    "idaes.core.util.tests.test_initialization",
    "idaes.models.control.tests",
    *(f"idaes.models.unit_models.tests.test_{unit}" for unit in UNITS),
)
NEEDS_EXTENSION = re.compile(
    r"pynumero|external functions? (are )?not available|library not available|PETSc|k_aug", re.I
)
NEEDS_FILES = re.compile(r"File does not exist\. Check path|'mpiexec'")


class Tally:
    def __init__(self):
        self.counts, self.others = Counter(), []

    def pytest_runtest_logreport(self, report):
        if report.failed and NEEDS_EXTENSION.search(report.longreprtext):
            self.counts["need a compiled extension"] += 1
        elif report.failed and NEEDS_FILES.search(report.longreprtext):
            self.counts["need MPI, or files that are not installed"] += 1
        elif report.failed:
            self.counts["failed"] += 1
            self.others.append(f"{report.location[0].rpartition('/')[2]} {report.location[2]}")
            self.others.append("    " + " ".join(report.longreprtext.split())[-250:])
        elif report.skipped or report.when == "call":
            self.counts[report.outcome] += 1


if __name__ == "__main__":
    pyomo_models.use_embedded_ipopt()
    tally = Tally()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        quiet = ["-p", "no:cacheprovider", "-W", "ignore", "--tb=line", "-qq", "-rN"]
        pytest.main([*quiet, "--pyargs", *(sys.argv[1:] or WIDE)], plugins=[tally])
        os.chdir("..")
    print("\n".join(["TALLY", *tally.others, str(dict(tally.counts))]))
    sys.exit(bool(tally.others) or not tally.counts["passed"])
