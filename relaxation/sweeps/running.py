"""`sweep`: diagnoses a model at every point of a grid of settings."""

import hashlib
import inspect
import json
import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing, suppress
from functools import partial
from itertools import islice, product
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_models.support.errors import ModelError, unknown_name
from pyomo_models.support.files import StrPath
from pyomo_models.support.interrupts import one_at_a_time
from pyomo_models.support.parallel import Workers
from relaxation.diagnosis.entry import diagnose
from relaxation.report import repair_tables
from relaxation.sweeps.journal import Journal

if TYPE_CHECKING:
    import pandas as pd

MAX_POINTS = 100_000
RESULT_COLUMNS = ("verdict", "violation", "objective", "repair", "message")


def sweep(
    builder: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]],
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
    journal: StrPath | None = None,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Diagnose `builder(**settings)` for every combination of the values in `grid`.

    The builder returns a model, or a model and a dict of options for `diagnose`; `options` go to
    every diagnosis. Points run in this process, on `jobs` local processes, on the Dask cluster at
    `scheduler`, or on any `executor`. Results are added to the file `journal` as they arrive, and
    a sweep that finds them there does not repeat them.

    Returns a row per point: its settings, `verdict` ('error' if the point failed), `violation`
    (the smallest repair, as a share of its limits' sizes), `objective`, `repair`, `message`.
    """
    import pandas as pd

    workers = Workers(jobs, scheduler, executor)
    axes = _checked_grid(grid)
    _check_call(builder, axes, options)
    points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    with closing(Journal(journal, _fingerprint(builder, options))) as results:
        left = [point for point in points if results.get(point) is None]
        with closing(workers.map(partial(_diagnose_point, builder, options), left)) as outcomes:
            for count, (point, outcome) in enumerate(outcomes, start=len(points) - len(left) + 1):
                results.add(
                    point, _failure(outcome) if isinstance(outcome, BaseException) else outcome
                )
                if progress is not None:
                    progress(f"Point {count:,} of {len(points):,}")
        rows = [{**point, **(results.get(point) or {})} for point in points]
    return pd.DataFrame(rows, columns=[*axes, *RESULT_COLUMNS]).astype(
        {"violation": float, "objective": float}
    )


def _diagnose_point(
    builder: Callable[..., Any], options: Mapping[str, Any], point: Mapping[str, Any]
) -> dict[str, Any]:
    try:
        with one_at_a_time:
            built = builder(**point)
        model, own = built if isinstance(built, tuple) else (built, {})
        result = diagnose(model, **{**own, **options})
    except (Exception, SystemExit) as error:  # sent as text: the user's own types may not pickle
        return _failure(error)
    return {
        "verdict": result.verdict,
        "violation": result.shortfall,
        "objective": result.objective,
        "repair": repair_tables.summary(result.repairs[0]) if result.repairs else "",
        "message": " ".join(f"{each.code}: {each.message}" for each in result.findings[:1]),
    }


def _failure(error: BaseException) -> dict[str, Any]:
    message = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
    return {
        "verdict": "error",
        "violation": None,
        "objective": None,
        "repair": "",
        "message": message,
    }


def _checked_grid(grid: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping) or not grid:
        raise ModelError("The grid must map settings to values, such as {'q_max': [0.6, 0.8]}.")
    axes = {}
    for name, values in grid.items():
        if name in RESULT_COLUMNS:
            raise ModelError(f"'{name}' names a column of the result. Rename the setting.")
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise ModelError(f"The values of '{name}' must be a list, not {values!r}.")
        plain = (
            each.item() if isinstance(each, np.generic) else each
            for each in islice(values, MAX_POINTS + 1)
        )
        axes[name] = list(plain)
        usable = (
            isinstance(each, int | str | None) or (isinstance(each, float) and math.isfinite(each))
            for each in axes[name]
        )
        if not axes[name] or not all(usable):
            raise ModelError(
                f"'{name}' needs at least one value, and each a finite number or a text."
            )
        axes[name] = list(dict.fromkeys(axes[name]))
    require_sane_size(math.prod(len(values) for values in axes.values()))
    return axes


def require_sane_size(points: int) -> None:
    if points > MAX_POINTS:
        raise ModelError(
            f"The grid has more than {MAX_POINTS:,} points, which is the limit. Use fewer values."
        )


def _check_call(
    builder: Callable[..., Any], axes: Mapping[str, Any], options: Mapping[str, Any]
) -> None:
    """A mistake that every point would repeat is reported once, before the first."""
    if not callable(builder):
        raise ModelError("A sweep needs a function that builds the model from the settings.")
    known = list(inspect.signature(diagnose).parameters)[1:]
    for name in options.keys() - known:
        raise unknown_name("option", name, known)
    require_arguments(inspect.signature(builder), axes)


def require_arguments(signature: inspect.Signature, axes: Mapping[str, Any]) -> None:
    if not any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values()):
        for name in axes.keys() - signature.parameters.keys():
            raise unknown_name("setting", name, signature.parameters)
    try:
        signature.bind(**axes)
    except TypeError as error:
        raise ModelError(f"The builder is {error}. Give it a value or a default.") from None


def _fingerprint(builder: Callable[..., Any], options: Mapping[str, Any]) -> str:
    """Tells a sweep that is being resumed from a different one with the same journal."""
    described = json.dumps([_identity(builder), options], sort_keys=True, default=_identity)
    return hashlib.sha256(described.encode()).hexdigest()[:16]


def _identity(item: Any) -> Any:
    if isinstance(item, partial):
        return [_identity(item.func), item.args, item.keywords]
    if inspect.isfunction(item):
        scope = inspect.getclosurevars(item)
        numbers = {
            name: each
            for name, each in {**scope.globals, **scope.nonlocals}.items()
            if isinstance(each, int | float | str)
        }
        with suppress(OSError):
            return [inspect.getsource(item), numbers, item.__defaults__]
        return [item.__code__.co_code.hex(), item.__code__.co_consts, numbers, item.__defaults__]
    text = repr(item)
    return type(item).__qualname__ if " at 0x" in text else text
