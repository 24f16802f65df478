"""Lets a script go on where the solver that it names is not installed."""

import logging
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.common.log import LoggingIntercept

from pyomo_models.solver.plugin import EmbeddedIpopt, EmbeddedIpoptV2


def stand_in_for(name: str, solver: Any, settings: Mapping[str, Any]) -> Any:
    """The solver itself if it is installed, and otherwise one of ours."""
    try:
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            if solver.available(exception_flag=False):
                return solver
    except TypeError:  # not one of Pyomo's usual interfaces
        return solver
    except (RuntimeError, ImportError, OSError):
        pass
    if "ipopt" not in name:
        return AnySolver(name)
    own = {
        key: each for key, each in dict(getattr(solver, "options", {})).items() if key != "solver"
    }
    if name.endswith("_v2"):
        return EmbeddedIpoptV2(**{**settings, "options": own})
    return EmbeddedIpopt({**own, **(settings.get("options") or {})})


class AnySolver:
    """HiGHS for a linear model, IPOPT for a continuous one, and else SCIP. It ignores options."""

    def __init__(self, name: str) -> None:
        self.stands_for = self.name = name
        self.options, self.config = Bunch(), Bunch()

    def __enter__(self) -> "AnySolver":
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def set_options(self, _: Any) -> None:
        return None

    def solve(self, model: Any, **settings: Any) -> Any:
        limit = {"timelimit": settings["timelimit"]} if settings.get("timelimit") else {}
        rows = model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
        bodies = (each.body if each.ctype is pyo.Constraint else each.expr for each in rows)
        if all(_degree(each) in (0, 1) for each in bodies):
            name = "highs"
        elif all(
            each.fixed or each.is_continuous() for each in model.component_data_objects(pyo.Var)
        ):
            return EmbeddedIpopt().solve(model, **limit)
        else:
            name = "scip_direct"
        results = pyo.SolverFactory(name).solve(model, load_solutions=False, **limit)
        if len(results.solution) and settings.get("load_solutions", True):
            model.solutions.load_from(results)
        return results


def _degree(expression: Any) -> int | None:
    return expression.polynomial_degree() if hasattr(expression, "polynomial_degree") else 0
