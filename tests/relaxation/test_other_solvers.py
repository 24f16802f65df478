import os
import shutil
import subprocess
from pathlib import Path

import pounce
import pyomo.environ as pyo
import pytest
from pyomo.common.fileutils import Executable
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from pyomo_models import ModelError
from pyomo_models.solver.plugin import EmbeddedIpopt
from relaxation import diagnose
from tests import models
from tests.models import add_state, collocate, conflicts_of, repairs_of, snapshot, timed

# The leading fields of the two structures through which AMPL solvers call a library.
LIBRARY = """
struct call { int n, reals; int *kinds; double *x; char **texts; double *slope, *curvature; };
typedef void add(const char *, double (*)(struct call *), int, int, void *, void *);
struct host { void *errors; add *add; };

static double cube(struct call *call) {
    double x = call->x[0];
    if (call->slope) call->slope[0] = 3 * x * x;
    if (call->curvature) call->curvature[0] = 6 * x;
    return x * x * x;
}

void funcadd_ASL(struct host *host) { host->add("cube", cube, 0, 1, 0, host); }
"""


@pytest.mark.parametrize(
    "build",
    [
        lambda: models.tank(4),
        lambda: models.tank(4, q_max=2),
        lambda: models.short_cart(6),
        lambda: models.reactor(5, 0.1),
        models.decay,
    ],
)
def test_pounce_gives_the_same_verdicts_and_amounts(build):
    ours, theirs = diagnose(build()), diagnose(build(), solver="pounce")
    assert (theirs.verdict, conflicts_of(theirs)) == (ours.verdict, conflicts_of(ours))
    assert repairs_of(theirs) == pytest.approx(repairs_of(ours), rel=1e-3)


def cubic_tank(library, nfe=3):
    m = timed(10)
    m.cube = pyo.ExternalFunction(library=str(library), function="cube")
    m.q = pyo.Var(m.t, bounds=(0, 0.9), initialize=0.5)
    add_state(m, m.t, "h", lambda m, t: 1 - m.cube(m.q[t]), 1, bounds=(None, 2))
    return collocate(m, nfe)


@pytest.fixture
def library(tmp_path):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    (tmp_path / "cube.c").write_text(LIBRARY)
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "cube.so", "cube.c"], cwd=tmp_path, check=True)
    return tmp_path / "cube.so"


@pytest.fixture
def path(tmp_path, monkeypatch):
    """An empty folder as the whole PATH."""
    (tmp_path / "bin").mkdir()
    with monkeypatch.context() as patch:
        patch.setenv("PATH", os.fspath(tmp_path / "bin"))
        Executable("ipopt").rehash()
        yield tmp_path / "bin"
    Executable("ipopt").rehash()


@pytest.fixture
def installed_ipopt(path):
    """The program that TEST_IPOPT names, or else POUNCE, which speaks its file formats."""
    program = os.environ.get("TEST_IPOPT") or Path(pounce.__file__).parent / "bin" / "pounce"
    (path / "ipopt").symlink_to(program)
    Executable("ipopt").rehash()


def test_external_functions_without_an_ipopt_say_what_is_needed(library, path):
    if Executable("ipopt").available():
        pytest.skip("Pyomo finds an ipopt outside the PATH")
    with pytest.raises(ModelError, match=r"'cube'.*ipopt executable on the PATH"):
        diagnose(cubic_tank(library))


@pytest.mark.parametrize("nfe", [3, 0])
def test_external_functions_use_an_installed_ipopt(library, installed_ipopt, nfe):
    model = cubic_tank(library, nfe)
    assert pyo.value(model.cube(2)) == 8  # loads the library into the model
    before = snapshot(model)
    result = diagnose(model)
    expected = {("h[*]", "upper"): 9 - 10 * 0.9**3, ("q[*]", "upper"): 0.9 ** (1 / 3) - 0.9}
    assert repairs_of(result) == pytest.approx(expected, rel=1e-4)
    assert result.settings["solver"] == "ipopt"
    assert result.repairs[0].verified is None
    assert "external function" in result.repairs[0].reason
    assert snapshot(model) == before


@pytest.mark.parametrize("interface", [IPOPT, pyo.SolverFactory.get_class("ipopt_v2")])
class TestEitherInterface:
    def test_amounts_are_right_and_the_solver_keeps_its_options(self, installed_ipopt, interface):
        solver = interface(options={"tol": 1e-9})
        result = diagnose(models.tank(4), solver=solver, solver_options={"max_iter": 400})
        assert repairs_of(result) == pytest.approx(
            {("q[*]", "upper"): 0.1, ("h[*]", "upper"): 1}, rel=1e-4
        )
        assert dict(solver.options) == {"tol": 1e-9}

    @pytest.mark.parametrize("options", [{"tolerance": 1}, {"linear_solver": "none_such"}])
    def test_a_rejected_option_is_not_blamed_on_the_model(
        self, installed_ipopt, interface, options
    ):
        message = f"trivial problem. Check its options .{next(iter(options))}="
        with pytest.raises(ModelError, match=message):
            diagnose(models.tank(4), solver=interface(), solver_options=options)
        model = models.tank(4)
        before = snapshot(model)
        with pytest.raises(ModelError, match=message):
            pyo.TransformationFactory("relaxation.goal_programming").apply_to(
                model, solver=interface(options=options)
            )
        assert snapshot(model) == before


def test_a_missing_library_is_named(tmp_path):
    with pytest.raises(ModelError, match=r"needs the library .*gone\.so"):
        diagnose(cubic_tank(tmp_path / "gone.so"), solver="pounce")


def test_the_transformation_refuses_a_solution_that_its_solver_doubts():
    class Doubting(EmbeddedIpopt):
        def solve(self, model, **settings):
            results = super().solve(model, **settings)
            results.solver.status = pyo.SolverStatus.warning  # AMPL's "solved?"
            return results

    with pytest.raises(ModelError, match="fails even on a trivial problem"):
        pyo.TransformationFactory("relaxation.goal_programming").apply_to(
            models.tank(4), solver=Doubting()
        )
