"""The `dynrelax` command. Each subcommand imports its libraries only when it runs."""

import click

from case_studies.cli.cases import list_cases, run
from case_studies.cli.diagnosis import diagnose, report
from case_studies.cli.fitting import fit
from case_studies.cli.identifying import identify
from case_studies.cli.sweeping import sweep


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="dynrelax")
def main() -> None:
    """Find out which limits of a Pyomo model conflict, when, by how much, and what to change."""


for _command in (diagnose, report, sweep, fit, identify, run, list_cases):
    main.add_command(_command)
