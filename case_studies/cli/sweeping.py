"""`dynrelax sweep`."""

import inspect
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from case_studies.cli import console
from case_studies.cli.diagnosis import diagnosis_options, given

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS_SHOWN = 30


@click.command(short_help="Diagnose over a grid of settings.")
@click.argument("target", metavar="CASE|FILE[:NAME]")
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="KEY=VALUES",
    callback=console.key_values,
    help="A setting and its values: a,b,c or FIRST:LAST:COUNT.",
)
@click.option(
    "--set",
    "changes",
    multiple=True,
    metavar="KEY=VALUE",
    callback=console.key_values,
    help="A setting for every point.",
)
@click.option(
    "--scenario", metavar="NAME", help="The case's scenario. By default its first with a model."
)
@click.option(
    "--out",
    default="results/sweep",
    show_default=True,
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Where to write. A sweep found there is resumed.",
)
@click.option("--jobs", default=1, metavar="N", help="Local processes.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, such as tcp://HOST:8786.")
@diagnosis_options
@console.command
def sweep(
    target: str,
    vary: dict[str, str],
    changes: dict[str, str],
    scenario: str | None,
    out: Path,
    jobs: int,
    scheduler: str | None,
    **options: Any,
) -> int:
    """Map feasibility, violation and objective over a grid of settings.

    The settings are those of a case study, or the arguments of the function in FILE that builds
    the model. Writes sweep.csv and sweep.png. Exits with 3 if no point reached a verdict.
    """
    import relaxation
    from pyomo_models.plotting.style import save_png
    from pyomo_models.support.files import require_writable, write_csv

    grid = {name: _values(name, text) for name, text in vary.items()}
    is_file = ".py" in target or Path(target).is_file()
    if is_file and scenario is not None:
        raise click.UsageError("--scenario is for a case study, not for a file.")
    builder = (
        _file_builder(target, grid, changes)
        if is_file
        else _case_builder(target, scenario, grid, changes)
    )
    for name in ("sweep.csv", "sweep.png"):
        require_writable(out / name)
    with console.progress("Starting") as update:
        table = relaxation.sweep(
            builder,
            grid,
            jobs=jobs,
            scheduler=scheduler,
            journal=out / "sweep.jsonl",
            progress=update,
            **given(options),
        )
    write_csv(out / "sweep.csv", table, index=False)
    save_png(relaxation.plot_sweep(table), out / "sweep.png")
    _show(table, list(grid), out)
    return 0 if table["verdict"].isin(["feasible", "infeasible"]).any() else console.NO_VERDICT


def _values(name: str, text: str) -> list[Any]:
    from pyomo_models.support.errors import ModelError
    from relaxation.sweeps.running import require_sane_size

    parts = [
        console.literal(part.strip())
        for part in text.split(":" if ":" in text else ",")
        if part.strip()
    ]
    if ":" not in text:
        return parts
    are_numbers = all(isinstance(part, int | float) and math.isfinite(part) for part in parts)
    if len(parts) != 3 or not are_numbers or parts[2] < 2 or parts[2] % 1:
        raise ModelError(
            f"Cannot read the values of '{name}'. Write FIRST:LAST:COUNT, as in 0.1:0.2:11."
        )
    first, last, count = parts[0], parts[1], int(parts[2])
    require_sane_size(count)
    values = [float(f"{first + (last - first) * step / (count - 1):.12g}") for step in range(count)]
    are_whole = (
        isinstance(first, int)
        and isinstance(last, int)
        and all(each.is_integer() for each in values)
    )
    return [int(each) for each in values] if are_whole else values


def _file_builder(
    target: str, grid: dict[str, list[Any]], changes: dict[str, str]
) -> Callable[..., Any]:
    from case_studies.builders import FileBuilder
    from case_studies.model_files import ModelFile
    from relaxation.sweeps.running import require_arguments

    file = ModelFile.read(target)
    require_arguments(inspect.signature(file.builder()), {**changes, **grid})
    return FileBuilder(file, {name: console.literal(text) for name, text in changes.items()})


def _case_builder(
    case: str, name: str | None, grid: dict[str, list[Any]], changes: dict[str, str]
) -> Callable[..., Any]:
    from case_studies.builders import ScenarioBuilder
    from case_studies.registry import find_scenario, load_case
    from case_studies.settings import changed
    from pyomo_models.support.errors import ModelError

    study = load_case(case)
    candidates = study.scenarios if name is None else [find_scenario(study, name)]
    scenario = next((each for each in candidates if each.build is not None), None)
    if scenario is None:
        raise ModelError(
            f"'{name or case}' has no model to sweep. Choose another scenario or case."
        )
    for key, values in grid.items():
        for value in values[:50]:
            changed(scenario.settings, {**changes, key: value})
    return ScenarioBuilder(case, scenario.name, changes)


def _show(table: "pd.DataFrame", settings: list[str], out: Path) -> None:
    from pyomo_models.plotting.terminal import columns, plain
    from pyomo_models.plotting.text import number

    def cell(value: Any) -> str:
        return (
            str(value)
            if not isinstance(value, float)
            else ""
            if math.isnan(value)
            else number(value, 5)
        )

    output = console.terminal()
    counts = ", ".join(
        f"{count:,} {verdict}" for verdict, count in table["verdict"].value_counts().items()
    )
    output.print(plain(f"{len(table):,} points: {counts}.", "bold"))
    shown = (
        table[[*settings, "verdict", "violation", "objective", "repair"]]
        .head(_MOST_ROWS_SHOWN)
        .map(cell)
    )
    shown = shown.loc[:, (shown != "").any()]
    output.print(columns(list(shown.itertuples(index=False)), list(shown.columns)))
    for message in table.loc[
        ~table["verdict"].isin(["feasible", "infeasible"]), "message"
    ].unique()[:3]:
        output.print(plain(message, "yellow"))
    output.print(plain(f"The whole table and its plot are in {out}"), soft_wrap=True)
