"""`dynrelax diagnose` and `dynrelax report`."""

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
        help="A bound from a variable's domain that may move.",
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
    click.option("--time", metavar="SET", help="The continuous set that is time."),
    click.option(
        "--solver", metavar="NAME", help="A Pyomo NLP solver, in place of the embedded IPOPT."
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


@click.command(short_help="Diagnose the Pyomo model in a Python file.")
@click.argument("target", metavar="FILE[:NAME]")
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
    target: str, json_path: str | None, html_path: str | None, trade_offs: bool, **options: Any
) -> int:
    """Say whether the model in FILE is feasible and, if not, what to change.

    FILE is run as Python. It holds a model at module level, or a function that returns one:
    build, build_model or create_model, or any other that NAME picks.

    Exits with 0 if feasible, 1 if infeasible, 2 on bad input, 3 for a faulty model or no verdict.
    """
    import relaxation
    from case_studies.model_files import ModelFile

    file = ModelFile.read(target)
    check_outputs(file.path, json_path, html_path)
    model = file.model()
    with console.progress("Reading the model") as update:
        settings = {"trade_off": trade_offs, **given(options)}
        result = relaxation.diagnose(model, tee=console.is_verbose(), progress=update, **settings)
    result = replace(result, model=result.model or file.label)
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
