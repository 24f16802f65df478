"""What other tools say about the basin of the README. This one has no target."""

import io
import logging
import runpy
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.iis import compute_infeasibility_explanation

from relaxation import diagnose
from tests.benchmarks.measuring import report
from tests.benchmarks.stepping import irreducible_rows


def basin():
    source = (Path(__file__).parents[2] / "docs" / "basin.py").read_text()
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "basin.py")).write_text(source.partition("\nassert")[0])
        return runpy.run_path(str(path))["m"]


def by_pyomo():
    with LoggingIntercept(text := io.StringIO(), "explanation", logging.INFO):
        logger = logging.getLogger("explanation")
        compute_infeasibility_explanation(
            basin(), pyo.SolverFactory("ipopt_embedded"), logger=logger
        )
    return text.getvalue()


def by_idaes():
    from idaes.core.util import DiagnosticsToolbox

    pyo.SolverFactory("ipopt_embedded").solve(model := basin())
    toolbox = DiagnosticsToolbox(model)
    with redirect_stdout(text := io.StringIO()):
        toolbox.display_constraints_with_large_residuals()
        toolbox.display_variables_at_or_outside_bounds()
    return text.getvalue()


def run():
    answers = {"dynrelax": str(diagnose(basin())), "Pyomo": by_pyomo(), "IDAES": by_idaes()}
    for tool, answer in answers.items():
        print(answer)
        yield report(f"{tool}: lines", len(answer.splitlines()))
    _, rows, columns = irreducible_rows(basin())
    yield report(f"HiGHS's irreducible set: {columns} columns; rows", rows)
