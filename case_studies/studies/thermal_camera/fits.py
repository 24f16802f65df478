"""Fits of the thermal cell: to synthetic spots, to a synthetic image, and to a measured file."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from case_studies import Outcome
from case_studies.studies.thermal_camera import cells
from pyomo_models import ModelError
from pyomo_models.estimation import Fit, fit, fit_images, fit_problem, read_measurements
from pyomo_models.estimation.measurements import find_column
from pyomo_models.processes import ThermalCellParameters
from pyomo_models.support import checks
from relaxation import diagnose, plot_fit

_GUESS = ThermalCellParameters()
_SHORTEST_INTERVAL = 0.1


@dataclass(frozen=True)
class Synthetic:
    slowdown: float = 1000.0  # of the published coefficients
    interval: float = 30.0
    sigma: float = 0.05
    rate_limit: float = 10.0

    def __post_init__(self) -> None:
        for name in ("slowdown", "sigma", "rate_limit"):
            checks.positive(name, getattr(self, name))
        if not _SHORTEST_INTERVAL <= self.interval <= cells.HORIZON / 2:
            raise ModelError(
                f"The interval must be from {_SHORTEST_INTERVAL:g} to {cells.HORIZON / 2:g} s."
            )


@dataclass(frozen=True)
class Banded(Synthetic):
    rate_limit: float = 0.3
    band: float = 0.5


@dataclass(frozen=True)
class Image(Synthetic):
    interval: float = 5.0
    tolerance: float = 0.1
    cell: int = 1
    seed: int = 0
    jobs: int = 1


@dataclass(frozen=True)
class Measured:
    data: str | None = None
    rate_limit: float | None = None


def spots(settings: Synthetic) -> Outcome:
    tables = {
        f"{spot} (synthetic)": cells.synthetic_spot(spot, settings.slowdown, settings.interval)
        for spot in cells.PUBLISHED
    }
    options = {"sigma": settings.sigma, "rate_limits": settings.rate_limit}
    fits = {name.split()[0]: _fit(name, table, **options) for name, table in tables.items()}
    metrics: dict[str, float] = {}
    for spot, result in fits.items():
        a, b = result["a"], result["b"]
        own = {
            "a": a.value,
            "b": b.value,
            "squared_error": sum(each.samples * each.rms**2 for each in result.outputs),
            "relative_error_a": (a.standard_error or np.inf) / abs(a.value),
            "steady_state_error": _steady_state_error(result),
            "correlation": result.correlation[0][1] or np.nan,
            "determined": float(a.determined),
            "limit_active": float(any(each.active for each in result.rate_limits)),
        }
        metrics |= {f"{name}_{spot}": value for name, value in own.items()}
    return _outcome(metrics, fits)


def banded_problem(settings: Banded) -> Any:
    table = cells.synthetic_spot("Sp2", settings.slowdown, settings.interval)
    limits = {"rate_limits": settings.rate_limit, "band": settings.band}
    return fit_problem(cells.cell_model(_GUESS), table, parameters=["a", "b"], **limits)


def banded(settings: Banded) -> Outcome:
    diagnosis = diagnose(banded_problem(settings))
    limits = {"band_T": ("band", settings.band), "rate_T": ("rate_limit", settings.rate_limit)}
    metrics = {}
    for change in (each.changes[0] for each in diagnosis.repairs if len(each.changes) == 1):
        if known := limits.get(change.name.partition("[")[0]):
            metrics[f"{known[0]}_needed"] = known[1] + change.amount
    tables = {} if diagnosis.plan.empty else {"trajectories": diagnosis.plan}
    return Outcome(metrics, tables, diagnosis=diagnosis)


def image(settings: Image) -> Outcome:
    if settings.seed < 0:
        raise ModelError(f"The seed must not be negative, but is {settings.seed}.")
    result = fit_images(
        cells.first_order(),
        cells.synthetic_frames(settings.slowdown, settings.interval, settings.sigma, settings.seed),
        settings.interval,
        inputs={"u": cells.VOLTAGE},
        cell=settings.cell,
        tolerance=settings.tolerance,
        rate_limits=settings.rate_limit,
        jobs=settings.jobs,
    )
    clusters = result.clusters
    assert clusters is not None and result.limit_active is not None
    metrics = {"clusters": len(clusters), "worst_rms": clusters["worst_rms"].max()}
    metrics |= {f"cells_in_cluster_{at}": size for at, size in clusters["cells"].head().items()}
    if len(clusters):
        steady_states = -clusters["cell.b"] / clusters["cell.a"] * clusters["determined"]
        metrics["a_hottest"] = clusters["cell.a"][steady_states.idxmax()]
    metrics["determined_cells"] = (result.status == "fitted").sum()
    metrics["limit_active_cells"] = result.limit_active.sum()
    figure = plot_fit(result)
    figure.suptitle("Synthetic frames")
    tables = {"cells": result.to_frame().reset_index(), "clusters": clusters}
    return Outcome(metrics, tables, {"maps": figure})


def lacks_data(settings: Measured) -> str:
    if settings.data:
        return ""
    return "It needs a measurement file with the columns Time, T1, T2 and Q1: add --set data=PATH."


def measured(settings: Measured) -> Outcome:
    if not settings.data:
        raise ModelError(lacks_data(settings))
    table = read_measurements(settings.data, columns=["T1", "T2", "Q1"])
    metrics, fits = {}, {}
    for sensor in ("T1", "T2"):
        own = table[[find_column(table, sensor), find_column(table, "Q1")]].set_axis(
            ["T", "u"], axis=1
        )
        own["u"] = own["u"].ffill()
        own = own.loc[own["T"].first_valid_index() :]
        fits[sensor] = result = _fit(
            sensor, own, initial="measured", rate_limits=settings.rate_limit
        )
        a, b = result["a"], result["b"]
        if not a.at_bound:  # at zero, the sensor shows no cooling at all
            metrics[f"time_constant_{sensor}"] = -1 / a.value
            metrics[f"steady_state_{sensor}"] = -b.value * own["u"].mean() / a.value
        metrics[f"determined_{sensor}"] = float(a.determined)
        metrics[f"rms_{sensor}"] = result.outputs[0].rms
    return _outcome(metrics, fits)


def _fit(name: str, table: pd.DataFrame, **options: Any) -> Fit:
    last, drive = table["T"].dropna().tail(1).sum(), table["u"].abs().mean()
    guess = replace(_GUESS, b=-_GUESS.a * last / drive) if drive > 0 else _GUESS
    result = fit(cells.cell_model(guess), {name: table}, parameters=["a", "b"], **options)
    if result.poor or not result.verified:
        raise ModelError(f"The fit of {name} failed: {result.poor or result.reason}.")
    return result


def _steady_state_error(result: Fit) -> float:
    a, b = result["a"], result["b"]
    if a.standard_error is None or b.standard_error is None:
        return np.inf
    shares = np.array([-a.standard_error / a.value, b.standard_error / b.value])
    spread = np.sqrt(shares @ np.array(result.correlation) @ shares)
    return float(abs(b.value * cells.VOLTAGE / a.value) * spread)


def _outcome(metrics: dict[str, Any], fits: dict[str, Fit]) -> Outcome:
    outputs = [result.outputs[0] for result in fits.values()]
    samples = pd.concat(
        pd.DataFrame(
            {"cell": o.experiment, "time": o.times, "measured": o.measured, "fitted": o.fitted}
        )
        for o in outputs
    )
    estimates = pd.concat({name: each.to_frame() for name, each in fits.items()}, names=["cell"])
    named = tuple(replace(each, name=each.experiment, experiment="") for each in outputs)
    figure = plot_fit(replace(next(iter(fits.values())), outputs=named))
    return Outcome(
        metrics, {"trajectories": samples, "estimates": estimates.reset_index()}, {"fit": figure}
    )
