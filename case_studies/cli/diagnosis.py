"""`dynrelax diagnose` and `dynrelax report`."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from case_studies.cli import console

if TYPE_CHECKING:
    from relaxation import Diagnosis


def _by_limit(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, Any]:
    return {
        name: console.literal(text)
        for name, text in console.key_values(context, option, texts).items()
    }


_DIAGNOSIS_OPTIONS = (
    click.option(
        "--nfe",
        type=int,
        metavar="N",
        help="Elements for a model that is not discretised. By default 50, refined as needed.",
    ),
    click.option(
        "--hard",
        multiple=True,
        metavar="LIMIT",
        help="A limit that must not move, such as T or 'T[*]:lower'.",
    ),
    click.option(
        "--soft",
        multiple=True,
        metavar="LIMIT",
        help="A bound from a variable's domain, or an equality, that may move.",
    ),
    click.option(
        "--physics", multiple=True, metavar="NAME", help="An equality that must never be blamed."
    ),
    click.option(
        "--adjustable",
        multiple=True,
        metavar="NAME",
        help="A parameter, fixed variable or initial value that a repair may change.",
    ),
    click.option(
        "--priority",
        multiple=True,
        metavar="LIMIT=N",
        callback=_by_limit,
        help="Limits with a higher number give way later.",
    ),
    click.option(
        "--sigma",
        multiple=True,
        metavar="LIMIT=X",
        callback=_by_limit,
        help="One unit of violation, for the relaxed plan.",
    ),
    click.option(
        "--sigma-from",
        metavar="FILE",
        help="Take sigma from the standard deviations in a measurement file.",
    ),
    click.option(
        "--max-slack",
        multiple=True,
        metavar="LIMIT=X",
        callback=_by_limit,
        help="The most by which a limit may move.",
    ),
    click.option(
        "--input",
        "inputs",
        multiple=True,
        metavar="NAME",
        help="A variable that is an input. Name all of them or none.",
    ),
    click.option(
        "--control-intervals",
        type=int,
        metavar="N",
        help="Hold the named inputs constant on N intervals.",
    ),
    click.option("--time", metavar="SET", help="The set that is time, or 'none'."),
    click.option(
        "--method",
        type=click.Choice(["lexicographic", "goal_programming"]),
        help="How the relaxed plan is found. The first is the default.",
    ),
    click.option(
        "--utopia", type=float, metavar="X", help="For goal programming, an objective out of reach."
    ),
    click.option("--w0", type=float, metavar="X", help="For goal programming, utopia's weight."),
    click.option(
        "--prove",
        type=float,
        metavar="SECONDS",
        help="Give SCIP this long to prove a nonlinear model infeasible.",
    ),
    click.option(
        "--solver", metavar="NAME", help="A Pyomo solver, in place of HiGHS, IPOPT and SCIP."
    ),
    click.option(
        "--option",
        "solver_options",
        multiple=True,
        metavar="KEY=VALUE",
        callback=_by_limit,
        help="An option for the solver.",
    ),
    click.option(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="Return the best answer so far after this long.",
    ),
    click.option("--seed", type=click.IntRange(0), help="For the random starting points."),
)


def diagnosis_options(function: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_DIAGNOSIS_OPTIONS):
        function = option(function)
    return function


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that the user set, as arguments of `relaxation.diagnose`."""
    return {name: value for name, value in options.items() if value not in (None, (), {})}


@click.command(short_help="Diagnose the Pyomo model in a script or notebook.")
@click.argument("target", metavar="FILE[:NAME]")
@click.argument("arguments", nargs=-1, metavar="[-- ARGUMENTS]")
@diagnosis_options
@click.option(
    "--trade-offs", is_flag=True, help="Trace the trade-offs between the limits in conflict."
)
@click.option(
    "--trade-off", nargs=2, metavar="LIMIT LIMIT", help="Trace the trade-off between these two."
)
@click.option("--json", "json_path", metavar="PATH", help="Save the diagnosis as JSON.")
@click.option("--html", "html_path", metavar="PATH", help="Write a report as one HTML file.")
@console.command
def diagnose(
    target: str,
    arguments: tuple[str, ...],
    json_path: str | None,
    html_path: str | None,
    trade_offs: bool,
    **options: Any,
) -> int:
    """Say whether the model in FILE is feasible and, if not, what to change.

    FILE is a Python script or a notebook, and is run with the ARGUMENTS. The model is the one at
    module level, or the one that build(), build_model() or create_model() returns, or else that
    of the last solve that failed. NAME picks another model or function.

    Exits with 0 if feasible, 1 if infeasible, 2 on bad input, 3 for a faulty model or no verdict.
    """
    import relaxation
    from case_studies.model_files import ModelFile
    from case_studies.scripts.running import Surroundings

    settings, began = {"trade_off": trade_offs, **given(options)}, time.monotonic()
    limit = settings.get("time_limit", math.inf)
    share = limit / 2 if limit > 0 else math.inf  # the rest is the diagnosis's
    file = ModelFile.read(target)
    file = replace(file, surroundings=Surroundings(arguments, console.is_verbose(), began + share))
    check_outputs(file.path, json_path, html_path)
    with console.progress(f"Running {file.label}") as update:
        found, answer = file.find(), [""]
        if share < math.inf:
            settings["time_limit"] = max(limit - (time.monotonic() - began), share)
        result = relaxation.diagnose(
            found.model,
            tee=console.is_verbose(),
            progress=lambda text: update(f"{answer[-1]} {text}".strip()),
            on_answer=answer.append,
            **settings,
        )
    result = replace(
        result,
        model=result.model or file.label,
        assumptions=tuple(filter(None, (found.origin, *result.assumptions))),
    )
    _present(result, json_path, html_path)
    return console.EXIT_CODES[result.verdict]


@click.command(short_help="Show a saved diagnosis without solving.")
@click.argument("file")
@click.option("--html", "html_path", metavar="PATH", help="Write it as one HTML file too.")
@console.command
def report(file: str, html_path: str | None) -> None:
    """Show the diagnosis in FILE, which is from --json or is a run's summary.json."""
    from relaxation import Diagnosis

    check_outputs(file, html_path)
    _present(Diagnosis.load(file), None, html_path)


def check_outputs(source: str, *paths: str | None) -> None:
    from pathlib import Path

    from pyomo_models.support.errors import ModelError
    from pyomo_models.support.files import require_writable

    taken = [Path(source).resolve()]
    for path in (each for each in paths if each is not None):
        require_writable(path)
        if Path(path).resolve() in taken:
            raise ModelError(
                f"Writing '{path}' would overwrite the input or another output. Choose "
                "another path."
            )
        taken.append(Path(path).resolve())


def _present(result: "Diagnosis", json_path: str | None, html_path: str | None) -> None:
    from relaxation.report.terminal import show

    show(result, console.terminal())
    if json_path is not None:
        result.save(json_path)
    if html_path is not None:
        result.to_html(html_path)
