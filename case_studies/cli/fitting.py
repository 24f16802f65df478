"""`dynrelax fit`."""

import click


@click.command()
def fit() -> None:
    raise click.UsageError("Not built yet.")
