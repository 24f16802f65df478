"""Hard optimal control problems and a large field, each a whole process, against a plain solve."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.benchmarks.measuring import report, timed

GALLERY = Path(__file__).parents[1] / "gallery"
IPOPT = os.environ.get("TEST_IPOPT") or shutil.which("ipopt")
PLAIN = """
import runpy, sys
import pyomo.environ as pyo
path, function, ipopt = sys.argv[1:]
m = runpy.run_path(path)[function]()
if function == "build":
    m.cured.deactivate()
else:
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=50, ncp=3)
pyo.SolverFactory("ipopt", executable=ipopt).solve(m, load_solutions=False)
"""


def seconds_of(*words, code=0):
    def run():
        done = subprocess.run([sys.executable, *map(str, words)], capture_output=True, check=False)
        assert done.returncode == code, done.stderr

    return timed(run)[0]


def in_plain_solves(path, feasible, infeasible, at_most):
    plain = seconds_of("-c", PLAIN, path, feasible, IPOPT)
    command = "from case_studies.cli import main; main()"
    ours = seconds_of("-c", command, "diagnose", f"{path}:{infeasible}", code=1)
    return report(f"{path.stem}: {ours:.1f} s against {plain:.1f} s", ours / plain, at_most=at_most)


def run():
    if IPOPT is None:
        print("  Skipped: put an ipopt program on the PATH, or name it in TEST_IPOPT.")
        return
    for path in sorted((GALLERY / "nonlinear").glob("*.py")):
        if "def tight" in path.read_text():
            yield in_plain_solves(path, "feasible", "tight", 15)
    yield in_plain_solves(GALLERY / "large" / "slab_on_a_fine_mesh.py", "build", "build", 5)
