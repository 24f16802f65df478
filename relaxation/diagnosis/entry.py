"""`diagnose` and `assert_feasible`."""

import math
import time as clock
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from numbers import Real
from typing import Any

import numpy as np

from pyomo_models.dynamics.axes.places import as_references
from pyomo_models.dynamics.discretisation.discretize import MAX_ELEMENTS
from pyomo_models.solver.backends import pyomo_solver
from pyomo_models.solver.reading import require_concrete
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError
from pyomo_models.support.interrupts import never_lost, one_at_a_time
from relaxation.diagnosis.explanation import Wanted
from relaxation.diagnosis.meshing import on_a_fitting_mesh
from relaxation.diagnosis.request import Request
from relaxation.limits.preferences import Preferences
from relaxation.relaxing import Method
from relaxation.result import Diagnosis


def diagnose(
    model: Any,
    *,
    hard: Any = None,
    soft: Any = None,
    sigma: Any = None,
    sigma_from: Any = None,
    max_slack: Any = None,
    priority: Any = None,
    physics: Any = None,
    adjustable: Any = None,
    inputs: Any = None,
    nfe: int | None = None,
    control_intervals: int | None = None,
    time: Any = None,
    trade_off: Any = False,
    method: str = "lexicographic",
    utopia: float | None = None,
    w0: float = 1.0,
    prove: float | None = None,
    solver: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    tee: bool = False,
    progress: Callable[[str], None] | None = None,
    on_answer: Callable[[str], None] | None = None,
) -> Diagnosis:
    """Find out whether a Pyomo model has a solution and, if not, what to change.

    The model is left as it is. A limit is named by its component, a slice or a name, alone or
    with a side: `model.T`, `"T[*]"`, `"T:lower"` or `(model.T, "lower")`.

    Args:
        hard: Limits that must not move.
        soft: Limits that may move although they come from a variable's domain, and equalities
            that are wishes rather than physics.
        sigma: For the relaxed plan, what counts as one unit of violation, by limit.
        sigma_from: A measurement file or table, whose standard deviations give sigma instead.
        max_slack: The most by which a limit may move, by limit.
        priority: Limits with a higher number give way later, by limit. The default is 0.
        physics: Equalities that must never be blamed.
        adjustable: Mutable parameters, fixed variables or initial values that a repair may change.
        inputs: All the variables that are inputs. Any other that no equation gives is a fault.
        nfe: Elements for a model that is not discretised. By default there are 50, and more
            wherever simulation shows them to be too coarse.
        control_intervals: For such a model, on how many intervals `inputs` are held constant.
        time: The set that is time, continuous or stepped, or "none". By default it is recognised.
        trade_off: Two limits whose trade-off to trace, or True for the pairs in conflict.
        method: For the relaxed plan, "lexicographic" or the source's "goal_programming".
        utopia: For goal programming, an objective value too good to reach.
        w0: For goal programming, the weight of the distance from utopia.
        prove: Seconds in which SCIP may try to prove a nonlinear model infeasible.
        solver: A Pyomo solver or its name. By default HiGHS solves what is linear, the embedded
            IPOPT what is not, and SCIP nonlinear models with on/off decisions.
        solver_options: Options for every solve.
        time_limit: Seconds after which the best answer so far is returned.
        seed: For the random starting points.
        tee: Show the solver's own output.
        progress: Called with a short text as the work goes on.
        on_answer: Called with the verdict and the first repair as soon as they are known.
    """
    require_concrete(model)
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit > 0):
        raise ModelError(
            f"The time limit must be a positive number of seconds, not {time_limit!r}."
        )
    if control_intervals is not None:
        checks.whole("The number of control intervals", control_intervals, 1, MAX_ELEMENTS)
    chosen_method = Method(method, utopia=utopia, w0=w0)
    chosen_method.require_fit_for(priority)
    seconds = None if prove is None else checks.positive("The time for a proof", prove)
    request = Request(
        model,
        Preferences(hard, soft, sigma, max_slack, priority, physics=physics, sigma_from=sigma_from),
        Wanted(chosen_method, seconds, on_answer or (lambda _: None)),
        as_references(adjustable),
        as_references(inputs),
        time,
        trade_off,
        None if solver is None else pyomo_solver(solver),
        solver_options or {},
        tee,
        clock.monotonic() + (time_limit or math.inf),
        seed,
        progress or (lambda _: None),
    )
    with one_at_a_time, never_lost(), np.errstate(all="ignore"):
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
    for package in ("dynrelax", "pyomo", "casadi", "highspy", "pyscipopt"):
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            versions[package] = "unknown"
    return versions
