"""`dynrelax list` and `dynrelax run`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from case_studies.cli import console

if TYPE_CHECKING:
    from case_studies.outputs import Run


@click.command("list")
@click.argument("case", required=False)
@console.command
def list_cases(case: str | None) -> None:
    """List the case studies, or the scenarios and settings of one."""
    from case_studies.registry import load_case, registered
    from case_studies.settings import current
    from pyomo_models.plotting.terminal import columns, plain
    from pyomo_models.support.errors import ModelError

    output = console.terminal()
    for name in registered() if case is None else [case]:
        try:
            study = load_case(name)
        except ModelError as error:
            if case is not None:
                raise
            console.complain(error)
            continue
        output.print(plain(name, "bold") + plain(f"  {study.title}", "not bold"))
        rows = []
        for scenario in study.scenarios:
            rows.append((scenario.name, scenario.description))
            if case is not None:
                rows.append(
                    (
                        "",
                        " ".join(
                            f"{key}={value}" for key, value in current(scenario.settings).items()
                        ),
                    )
                )
        output.print(columns(rows), "")


@click.command(short_help="Run a case study.")
@click.argument("case")
@click.option(
    "--scenario",
    metavar="NAME",
    help="One scenario. By default all run, each into its own subfolder.",
)
@click.option(
    "--set",
    "changes",
    multiple=True,
    metavar="KEY=VALUE",
    callback=console.key_values,
    help="Change a setting; 'dynrelax list CASE' shows them.",
)
@click.option(
    "--out",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Where to write. By default under results/CASE.",
)
@console.command
def run(case: str, scenario: str | None, changes: dict[str, str], out: Path | None) -> int:
    """Run the scenarios of CASE, and write summary.json, CSV tables, figures and report.html."""
    from case_studies.outputs import Run, write_run
    from case_studies.registry import find_scenario, load_case
    from case_studies.settings import changed, current
    from pyomo_models.plotting.terminal import plain
    from pyomo_models.support.errors import ModelError, unknown_name
    from pyomo_models.support.files import require_writable

    study = load_case(case)
    chosen = study.scenarios if scenario is None else [find_scenario(study, scenario)]
    known = [name for each in chosen for name in current(each.settings)]
    for name in changes.keys() - known:
        raise unknown_name("setting", name, known)
    jobs, skipped = [], []
    for each in chosen:
        folder = (
            out
            if out is not None and scenario is not None
            else (out or Path("results", case)) / each.name
        )
        own = {name: changes[name] for name in changes.keys() & current(each.settings).keys()}
        settings = changed(each.settings, own)
        if each.lacks is not None and (reason := each.lacks(settings)):
            if scenario is not None:
                raise ModelError(f"The scenario '{each.name}' cannot run. {reason}")
            skipped.append(f"Skipped '{each.name}'. {reason}")
            continue
        require_writable(folder / "summary.json")
        jobs.append((each, settings, folder))
    exit_code = 0
    for each, settings, folder in jobs:
        try:
            with console.progress(f"Running {each.name}"):
                finished = Run(case, study, each, settings, each.run(settings))
                write_run(finished, folder)
        except Exception as error:  # the other scenarios still run
            is_input = isinstance(error, ModelError)
            cause = error if is_input else f"{type(error).__name__}: {error}"
            console.complain(
                error,
                f"The scenario '{each.name}' failed. {cause}",
            )
            exit_code = max(exit_code, console.BAD_INPUT if is_input else console.NO_VERDICT)
            if is_input and len(jobs) > 1 and each is jobs[0][0]:
                break  # the same settings would fail the others alike
        else:
            _show(finished, folder)
    for line in skipped:
        console.terminal().print(plain(line), soft_wrap=True)
    return exit_code


def _show(finished: "Run", folder: Path) -> None:
    from case_studies.outputs import COMPARISON_HEADINGS
    from pyomo_models.plotting.terminal import columns, plain
    from relaxation.report.terminal import show

    output = console.terminal()
    output.print(plain(f"{finished.case} / {finished.scenario.name}", "bold reverse"))
    output.print(plain(finished.scenario.description), end="\n\n")
    if finished.outcome.diagnosis is not None:
        show(finished.outcome.diagnosis, output)
        output.print()
    if rows := finished.comparison():
        output.print(columns(rows, COMPARISON_HEADINGS[: len(rows[0])]))
    if finished.note:
        output.print(plain(finished.note))
    written = f"Written to {folder}. The report is {folder / 'report.html'}"
    output.print(plain(written), end="\n\n", soft_wrap=True)
