"""`dynrelax identify`."""

import click


@click.command()
def identify() -> None:
    raise click.UsageError("Not built yet.")
