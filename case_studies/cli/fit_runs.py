"""What `dynrelax fit` does with its options."""

import inspect
import json
import re
import warnings
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import relaxation
from case_studies.cli import console
from case_studies.cli.diagnosis import check_outputs
from case_studies.model_files import ModelFile
from pyomo_models.estimation import (
    Fit,
    ImageFit,
    fit,
    fit_images,
    fit_problem,
    read_frames,
    read_measurements,
)
from pyomo_models.estimation.experiments import model_times
from pyomo_models.estimation.images.frames import STACK_SUFFIXES
from pyomo_models.estimation.measurements import find_column, read_quietly
from pyomo_models.estimation.report.page import render_fit
from pyomo_models.estimation.summary import Verdict
from pyomo_models.estimation.unknowns import Survey
from pyomo_models.plotting import terminal
from pyomo_models.support.errors import ModelError, unknown_name
from pyomo_models.support.files import write_csv, write_text
from relaxation.report.terminal import show

MODELS_GROUP = "dynrelax.models"
_EXIT_CODES = {Verdict.FITTED: 0, Verdict.INFEASIBLE: 1}
_FOR_IMAGES = ("interval", "times", "cell", "tolerance", "jobs", "scheduler")
_FOR_TABLES = ("weights", "band", "separate", "interpolation", "nfe", "json_path")
_FLAGS = {"weights": "weight", "json_path": "json"}


def run_fit(target: str, data: tuple[str, ...], options: dict[str, Any]) -> int:
    is_stack = any(Path(each).is_dir() or each.lower().endswith(STACK_SUFFIXES) for each in data)
    for name in options.keys() & (_FOR_TABLES if is_stack else _FOR_IMAGES):
        kind = "an image sequence" if is_stack else "tables of measurements"
        raise ModelError(f"--{_FLAGS.get(name, name)} does not apply to {kind}. Leave it out.")
    if is_stack and len(data) > 1:
        raise ModelError("Give one image sequence: a stack, or the folder that holds its frames.")
    paths = {kind: options.pop(f"{kind}_path", None) for kind in ("json", "csv", "html")}
    is_named = target.isidentifier() and not Path(target).exists()
    file = None if is_named else ModelFile.read(target)
    for source in (*data, options.get("times"), file and file.path):
        if source:
            check_outputs(source, *paths.values())
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always", UserWarning)
        reader = read_frames if is_stack else read_measurements
        reading = reading_options(reader, options.pop("reading", {}))
        load = reader if is_stack else read_quietly  # a table's notes go with its fit
        loaded: list[Any] = [load(each, **reading) for each in data]
    _warn([str(each.message) for each in remarks])
    model = _installed_model(target) if file is None else file.model()
    title = f"Fit of {target if file is None else file.label}"
    if is_stack:
        with console.progress("Fitting the cells"):
            result: Fit | ImageFit = fit_images(model, loaded[0], **_for_images(model, options))
    else:
        if "outputs" in options:
            options["outputs"] = {name: each or name for name, each in options["outputs"].items()}
        with console.progress("Fitting"):
            result = fit(model, loaded, tee=console.is_verbose(), **options)
        if result.status == "infeasible" or (result.status == "failed" and "band" in options):
            with console.progress("Diagnosing") as update:
                problem = fit_problem(model, loaded, **options)
                return _explain(result, relaxation.diagnose(problem, progress=update), paths)
    _present(result, title, paths)
    return _EXIT_CODES.get(result.summary().verdict, console.NO_VERDICT)


def _installed_model(name: str) -> Any:
    """The model that a package offers under this name."""
    entries = {entry.name: entry for entry in entry_points(group=MODELS_GROUP)}
    if name not in entries:
        raise ModelError(f"{unknown_name('model', name, entries)} Or give a Python file's path.")
    try:
        return entries[name].load()()
    except Exception as error:  # a plug-in is other people's code
        raise ModelError(
            f"The model '{name}' ({entries[name].value}) is broken: {type(error).__name__}: "
            f"{error}. Repair or uninstall its package."
        ) from error


def reading_options(reader: Callable[..., Any], texts: dict[str, str]) -> dict[str, Any]:
    known = list(inspect.signature(reader).parameters)[1:]
    options: dict[str, Any] = {name.replace("-", "_"): text for name, text in texts.items()}
    for name in options.keys() - known:
        raise unknown_name("option of --read", name, known)
    if "columns" in options:
        options["columns"] = options["columns"].split(",")
    if "missing" in options:
        options["missing"] = [
            console.literal(each) for each in options["missing"].split(",") if each
        ]
    if "channel" in options:
        options["channel"] = console.literal(options["channel"])
    if "day_first" in options:
        options["day_first"] = console.literal(options["day_first"])
        if not isinstance(options["day_first"], bool):
            raise ModelError("The option day_first must be true or false.")
    return options


def _for_images(model: Any, options: dict[str, Any]) -> dict[str, Any]:
    if "interval" in options and "times" in options:
        raise ModelError("Give only one of --interval and --times.")
    table = _timetable(model, options) if "times" in options else None

    def from_table(setting: Any) -> Any:
        if isinstance(setting, dict):
            return {name: from_table(each) for name, each in setting.items()}
        if isinstance(setting, tuple):
            return tuple(map(from_table, setting))
        if isinstance(setting, str) and table is None:
            raise ModelError(f"'{setting}' is no number. A column needs a table: give --times.")
        return (
            table[find_column(table, setting)]
            if table is not None and isinstance(setting, str)
            else setting
        )

    given = {name: from_table(options[name]) for name in options.keys() & {"inputs", "rate_limits"}}
    options = options | given
    options["times"] = options.pop("interval", None) if table is None else table.index.to_numpy()
    if "cell" in options:
        sides = [console.literal(side) for side in re.split("[x,]", options["cell"])]
        options["cell"] = sides[0] if len(sides) == 1 else tuple(sides)
    if len(outputs := options.pop("outputs", {})) > 1:
        raise ModelError("An image sequence shows one output. Name only that.")
    return options | {"output": next(iter(outputs), None)}


def _timetable(model: Any, options: dict[str, Any]) -> Any:
    """The table of --times, in the model's unit of time."""
    table, survey = read_quietly(options["times"]), Survey.of(model, options.get("time"))
    horizon = survey.catalog.axes[0].first(), survey.catalog.axes[0].last()
    times, notes = model_times(table, survey.time_unit, horizon, from_first=True)
    _warn([*table.attrs["notes"], *notes])
    return table.set_axis(times)


def _warn(remarks: list[str]) -> None:
    for remark in remarks:
        console.terminal(stderr=True).print(terminal.plain(f"Warning: {remark}"))


def _present(result: Fit | ImageFit, title: str, paths: dict[str, Any]) -> None:
    output, summary = console.terminal(), result.summary()
    colour = "yellow" if summary.is_doubtful else "green"
    colour = colour if summary.verdict is Verdict.FITTED else "red"
    output.print(terminal.plain(summary.verdict.value.upper(), f"bold {colour}"), end="  ")
    output.print(terminal.plain(summary.headline))
    for section in summary.sections:
        output.print("", terminal.plain(section.title, "bold"), sep="\n")
        output.print(terminal.columns(section.rows, section.headings))
    for note in result.notes:
        output.print("", terminal.plain(note), sep="\n")
    if paths["json"] and isinstance(result, Fit):
        result.save(paths["json"])
    if paths["csv"]:
        write_csv(paths["csv"], result.to_frame().reset_index(), index=False)
    if paths["html"]:
        write_text(paths["html"], render_fit(result, title))


def _explain(result: Fit, diagnosis: relaxation.Diagnosis, paths: dict[str, Any]) -> int:
    output = console.terminal()
    show(diagnosis, output)
    for note in result.notes:
        output.print("", terminal.plain(note), sep="\n")
    if diagnosis.verdict == "feasible":
        found = ", ".join(f"{name}={x:.6g}" for name, x in diagnosis.trajectories.constants.items())
        output.print("", terminal.plain(f"The fit itself failed. Start it from {found}."), sep="\n")
    if paths["json"]:
        content = result.to_dict() | {"diagnosis": diagnosis.to_dict()}
        write_text(paths["json"], json.dumps(content, allow_nan=False) + "\n")
    if paths["html"]:
        diagnosis.to_html(paths["html"])
    return 1 if diagnosis.verdict == "infeasible" else console.NO_VERDICT
