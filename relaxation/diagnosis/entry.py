"""`diagnose` and `assert_feasible`."""

import math
import time as clock
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from numbers import Real
from typing import Any

from pyomo_models.dynamics.axes.places import as_references
from pyomo_models.solver.backends import Backend, default_solver, pyomo_solver
from pyomo_models.solver.reading import require_concrete
from pyomo_models.support.errors import ModelError
from relaxation.diagnosis.meshing import Request, on_a_fitting_mesh
from relaxation.preferences import Preferences
from relaxation.result import Diagnosis


def diagnose(
    model: Any,
    *,
    hard: Any = None,
    soft: Any = None,
    sigma: Any = None,
    max_slack: Any = None,
    priority: Any = None,
    adjustable: Any = None,
    inputs: Any = None,
    nfe: int | None = None,
    control_intervals: int | None = None,
    time: Any = None,
    trade_off: Any = False,
    solver: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    tee: bool = False,
    progress: Callable[[str], None] | None = None,
) -> Diagnosis:
    """Find out whether a Pyomo model has a solution and, if not, what to change.

    The model is left as it is. A limit is named by its component, a slice or a name, alone or
    with a side: `model.T`, `"T[*]"`, `"T:lower"` or `(model.T, "lower")`.

    Args:
        hard: Limits that must not move.
        soft: Limits that may move although they come from a variable's domain.
        sigma: For the relaxed plan, what counts as one unit of violation, by limit.
        max_slack: The most by which a limit may move, by limit.
        priority: Limits with a higher number give way later, by limit. The default is 0.
        adjustable: Mutable parameters, fixed variables or initial values that a repair may change.
        inputs: All the variables that are inputs. Any other that no equation gives is a fault.
        nfe: Elements for a model that is not discretised. By default there are 50, and more
            wherever simulation shows them to be too coarse.
        control_intervals: For such a model, on how many intervals `inputs` are held constant.
        time: The continuous set that is time, where there are several.
        trade_off: Two limits whose trade-off to trace, or True for the pairs in conflict.
        solver: A Pyomo NLP solver or its name. The default is the embedded IPOPT.
        solver_options: Options for every solve.
        time_limit: Seconds after which the best answer so far is returned.
        seed: For the random starting points.
        tee: Show the solver's own output.
        progress: Called with a short text as the work goes on.
    """
    require_concrete(model)
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit > 0):
        raise ModelError(
            f"The time limit must be a positive number of seconds, not {time_limit!r}."
        )
    chosen = None if solver is None else pyomo_solver(solver)
    request = Request(
        model,
        Preferences(hard, soft, sigma, max_slack, priority),
        as_references(adjustable),
        as_references(inputs),
        time,
        trade_off,
        lambda calls: Backend(chosen or default_solver(calls), solver_options or {}, tee),
        clock.monotonic() + (time_limit or math.inf),
        seed,
        progress or (lambda _: None),
    )
    result = on_a_fitting_mesh(request, nfe, control_intervals)
    settings = {**result.settings, "seed": str(seed)}
    if solver_options:
        settings["solver options"] = ", ".join(
            f"{key} = {each}" for key, each in solver_options.items()
        )
    if time_limit is not None:
        settings["time limit"] = f"{time_limit:g} s"
    name = "" if model.name == "unknown" else model.name.strip("'")
    return replace(result, model=name, settings=settings, versions=_versions())


def assert_feasible(model: Any, **options: Any) -> Diagnosis:
    """Fail a test, with the diagnosis as its message, unless the model is feasible.

    A solution that breaks a limit when it is simulated fails too. `options` go to `diagnose`.
    """
    __tracebackhide__ = True  # pytest then points at the caller
    result = diagnose(model, **options)
    if result.verdict != "feasible" or result.verification.verified is False:
        raise AssertionError(f"\n{result}")
    return result


def _versions() -> dict[str, str]:
    versions = {}
    for package in ("dynrelax", "pyomo", "casadi"):
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            versions[package] = "unknown"
    return versions
