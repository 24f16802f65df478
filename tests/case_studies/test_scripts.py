"""Scripts and notebooks as users have them, and Ctrl-C at any moment."""

import json
import random
import signal
import threading
import time
from pathlib import Path

import nbformat
import pytest
from pyomo.core.expr import identify_variables

from pyomo_models.support.interrupts import never_lost
from relaxation import diagnose
from tests import models

BUILD = """
import pyomo.environ as pyo

def make(most):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, most), initialize=0.25)
    m.enough = pyo.Constraint(expr=m.x >= 2)
    m.cost = pyo.Objective(expr=m.x)
    return m
"""


def amounts(dynrelax, *words):
    result = dynrelax("diagnose", "--json", "d.json", *words)
    assert result.exit_code in (0, 1), result.output
    saved = json.loads(Path("d.json").read_text())
    return [round(each["changes"][0]["amount"], 6) for each in saved["repairs"]], result


@pytest.mark.parametrize("solver", ["ipopt", "ipopt_v2", "glpk", "gurobi", "appsi_highs"])
def test_the_last_failed_solve_is_taken_under_any_solver_name(dynrelax, solver):
    Path("s.py").write_text(
        BUILD
        + f"""
def main():
    for most in (3, 0.5, 1, 4):
        model = make(most)
        try:
            pyo.SolverFactory("{solver}").solve(model)
        except RuntimeError:
            pass
        model.enough.deactivate()
    import matplotlib.pyplot as plt
    plt.plot([1, 2]); plt.show(); print("noise"); plt.plot(undefined)

if __name__ == "__main__":
    main()
"""
    )
    found, result = amounts(dynrelax, "s.py")
    assert found == [1, 1]
    assert "The model is model, as it was before the failed solve at line 15" in " ".join(
        result.stdout.split()
    )
    assert "noise" not in result.output


def test_a_stream_that_the_file_took_on_import_is_still_open_when_it_builds(dynrelax):
    Path("logs.py").write_text(
        "import sys\nimport pyomo.environ as pyo\nlog = sys.stdout\n"
        "def build():\n"
        "    print('initialising', log.fileno(), file=log)\n"
        "    m = pyo.ConcreteModel()\n"
        "    m.x = pyo.Var(bounds=(0, 1))\n"
        "    m.reach = pyo.Constraint(expr=m.x >= 2)\n"
        "    return m\n"
    )
    printed = dynrelax("diagnose", "logs.py:build").output
    assert printed.startswith("INFEASIBLE")
    assert "initialising" not in printed


def test_arguments_reach_the_script(dynrelax):
    Path("s.py").write_text(BUILD + "import sys\nm = make(float(sys.argv[2]))")
    assert amounts(dynrelax, "s.py", "--", "--most", "1.5")[0] == [0.5, 0.5]


def test_the_time_limit_stops_a_script_that_solves_for_ever(dynrelax):
    Path("s.py").write_text(BUILD + "while True:\n    pyo.SolverFactory('ipopt').solve(make(1))")
    assert "by the time limit" in " ".join(
        dynrelax("diagnose", "s.py", "--time-limit", "3").stdout.split()
    )


def notebook(*cells):
    made = nbformat.v4.new_notebook()
    made.cells = [nbformat.v4.new_markdown_cell("# Plan"), *map(nbformat.v4.new_code_cell, cells)]
    nbformat.write(made, "n.ipynb")
    return "n.ipynb"


def test_a_notebook_runs_without_its_magics(dynrelax):
    setup = (
        "%matplotlib inline\nif True:\n    !pip install -q 'pyomo \\\n  more\n"
        "files = !ls\nx = (7\n  % 4)"
    )
    solve = "%%time\nm = make(x - 2)\n%time r = pyo.SolverFactory('cbc').solve(m)\ndisplay(r)\nm?"
    found, result = amounts(dynrelax, notebook(setup, "%%bash\nexit 1", BUILD, solve, "1 / 0"))
    assert found == [1, 1]
    assert "cell 5, line 3" in " ".join(result.stdout.split())


def test_errors_name_the_cell_or_the_damage(dynrelax):
    result = dynrelax("diagnose", notebook("a = 1", "b = 2\nc = d"))
    assert (result.exit_code, "failed at cell 3, line 2: NameError" in result.stderr) == (2, True)
    Path("n.ipynb").write_text('{"cells": [{"cell_type": "co')
    result = dynrelax("diagnose", "n.ipynb")
    assert (result.exit_code, "is damaged" in result.stderr) == (2, True)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.parametrize("count", [8, pytest.param(200, marks=pytest.mark.slow)])
def test_ctrl_c_always_stops_and_leaves_the_model_intact(count):
    model, moments = models.reactor(0, 0.1), random.Random(0)
    before, began = models.snapshot(model), time.perf_counter()
    diagnose(model, nfe=4)
    seconds = time.perf_counter() - began
    for _ in range(count):
        send = threading.main_thread().ident, signal.SIGINT
        timer = threading.Timer(moments.uniform(0.01, seconds), signal.pthread_kill, send)
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            while timer.is_alive():
                diagnose(model, nfe=4)
            time.sleep(0.1)
        assert models.snapshot(model) == before


def test_pyomo_can_still_list_variables_after_ctrl_c_in_the_middle_of_it():
    def interrupt(*_):
        signal.raise_signal(signal.SIGINT)

    model = models.tank()
    row = model.balance_h[10].expr
    with pytest.raises(KeyboardInterrupt), never_lost(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(model.q[10]), "is_variable_type", interrupt)
        list(identify_variables(row))
    assert len(list(identify_variables(row))) == 2
