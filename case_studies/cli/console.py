"""What every subcommand does alike: output, progress, errors and exit codes."""

import functools
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from rich.console import Console

EXIT_CODES = {"feasible": 0, "infeasible": 1, "faulty_model": 3, "undetermined": 3}
BAD_INPUT, NO_VERDICT, INTERRUPTED = 2, 3, 130
_PIPED_WIDTH = 110


def command(function: Callable[..., int | None]) -> Callable[..., None]:
    """Adds --verbose, and turns the return value or any error into the exit code."""

    @click.option("--verbose", "-v", is_flag=True, help="Show solver output, logs and tracebacks.")
    @functools.wraps(function)
    def guarded(verbose: bool, **arguments: Any) -> None:
        try:
            sys.exit(_run(function, verbose, arguments))
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            sys.exit(INTERRUPTED)

    return guarded


def _run(function: Callable[..., int | None], verbose: bool, arguments: dict[str, Any]) -> int:
    from pyomo_models.support.errors import ModelError
    from pyomo_models.support.interrupts import never_lost

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    click.get_current_context().meta["verbose"] = verbose
    # Pyomo logs to standard output, and repeats what our own messages say.
    for library in ("pyomo", "idaes"):
        logging.getLogger(library).setLevel(logging.WARNING if verbose else logging.CRITICAL)
    try:
        with never_lost():
            return function(**arguments) or 0
    except ModelError as error:
        complain(error)
        return BAD_INPUT
    except click.ClickException:
        raise
    except Exception as error:  # exit code 1 would read as "infeasible"
        complain(
            error, f"Unexpected {type(error).__name__}: {error}. Run with --verbose to see where."
        )
        return NO_VERDICT


def is_verbose() -> bool:
    return click.get_current_context().meta["verbose"]


def complain(error: BaseException, message: str = "") -> None:
    import traceback

    from pyomo_models.plotting.terminal import plain

    if is_verbose():
        traceback.print_exception(error)
    click.echo(f"Error: {plain(message or str(error)).plain}", err=True)


def terminal(stderr: bool = False) -> "Console":
    from rich.console import Console

    class QuietOnClosedPipe(Console):
        def on_broken_pipe(self) -> None:  # rich would exit with 1, which means "infeasible"
            self.quiet = True
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    is_piped = not (sys.stderr if stderr else sys.stdout).isatty() and "COLUMNS" not in os.environ
    return QuietOnClosedPipe(
        stderr=stderr,
        width=_PIPED_WIDTH if is_piped else None,
        color_system=None if os.environ.get("NO_COLOR") else "auto",
        highlight=False,
        markup=False,
        emoji=False,
    )


@contextmanager
def progress(first: str) -> Iterator[Callable[[str], None]]:
    """A spinner on standard error, if that is a terminal. The function changes its text."""
    if not sys.stderr.isatty() or is_verbose():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner

    from pyomo_models.plotting.terminal import plain

    spinner = Spinner("line", plain(first))
    # Solves swap sys.stderr to stay quiet, so hold on to the real one.
    console = Console(file=sys.stderr, color_system=None)
    with Live(
        spinner, console=console, transient=True, refresh_per_second=8, redirect_stdout=False
    ):
        yield lambda text: spinner.update(text=plain(text))


def key_values(
    _context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, str]:
    """A click callback for a repeated KEY=VALUE option."""
    pairs = [text.partition("=") for text in texts]
    for text, (key, equals, _) in zip(texts, pairs, strict=True):
        if not key.strip() or not equals:
            raise click.BadParameter(f"'{text}' is not of the form {option.metavar}.")
    return {key.strip(): value.strip() for key, _, value in pairs}


def literal(text: str) -> Any:
    """A number, truth value or None where the text reads as one, and otherwise the text."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)
