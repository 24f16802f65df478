"""Standing in changes Pyomo's registry for good, so each case has a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
STAND_IN = "import pyomo_models; pyomo_models.use_embedded_ipopt()"
IDAES = "from idaes.core.solvers import get_solver"
SOLVE = """
import pyomo.environ as pyo
m = pyo.ConcreteModel()
m.b = pyo.Block()
m.b.x = pyo.Var(bounds=(1e6, None), initialize=3e6)
m.b.cost = pyo.Objective(expr=(m.b.x / 1e6) ** 2)
m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
m.scaling_factor[m.b.x] = 1e-6
for solver in get_solver(), get_solver("ipopt_v2"), pyo.SolverFactory("ipopt"):
    assert type(solver).__name__.startswith("EmbeddedIpopt")
    m.b.x.value = 3e6
    options = {"linear_solver": "ma57", "nlp_scaling_method": "user-scaling"}
    results = solver.solve(m.b, load_solutions=False, options=options)
    assert m.b.x.value == 3e6
    m.solutions.load_from(results)
    assert abs(m.b.x.value - 1e6) < 1
"""


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("order", [(STAND_IN, IDAES), (IDAES, STAND_IN)])
def test_either_order_of_import_gives_the_embedded_solver(order):
    assert python("-c", "\n".join([*order, SOLVE])).count("no linear solver 'ma57'") == 1


def test_importing_alone_leaves_the_real_ipopt():
    code = "import relaxation, pyomo.environ as p; print(type(p.SolverFactory('ipopt')).__name__)"
    assert python("-c", code).split()[-1] == "IPOPT"


def test_a_quick_selection_of_pyomos_and_idaess_own_tests():
    printed = python(
        *("-m", "tests.upstream", "pyomo.contrib.mpc.examples"),
        "idaes.models.unit_models.tests.test_cstr",
    )
    assert "'passed'" in printed
