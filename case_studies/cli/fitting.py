"""`dynrelax fit`."""

from collections.abc import Callable
from typing import Any

import click

from case_studies.cli import console


def _number_or_text(text: str) -> Any:
    return console.literal(text.strip()) if text.strip() else None


def _range(text: str) -> Any:
    sides = tuple(map(_number_or_text, text.split(":")))
    return sides if len(sides) > 1 else sides[0]


def _by_experiment(text: str) -> Any:
    values = [_number_or_text(part) for part in text.split(";")]
    return values if len(values) > 1 else values[0]


def _named(read: Callable[[str], Any], alone: str = "") -> Callable[..., Any]:
    """A callback for NAME=VALUE. Text without '=' is what `alone` says: a name, or a value."""

    def callback(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
        if alone == "value" and len(texts) == 1 and "=" not in texts[0]:
            return read(texts[0])
        if alone == "name":
            texts = tuple(text if "=" in text else f"{text}=" for text in texts)
        settings = console.key_values(context, option, texts)
        return {name: read(text) for name, text in settings.items()} or None

    return callback


def _each(flag: str, name: str, metavar: str, callback: Any, text: str) -> Any:
    return click.option(flag, name, multiple=True, metavar=metavar, callback=callback, help=text)


@click.command(short_help="Fit a model to measurements or to an image sequence.")
@click.argument("target", metavar="MODEL")
@click.argument("data", nargs=-1, required=True)
@_each(
    "--parameter",
    "parameters",
    "NAME[=GUESS]",
    _named(_number_or_text, "name"),
    "A parameter to fit. By default, every free variable without time.",
)
@_each("--bounds", "bounds", "NAME=LOW:HIGH", _named(_range), "Either side may be left empty.")
@_each(
    "--output",
    "outputs",
    "NAME[=COLUMN]",
    _named(str, "name"),
    "A measured variable. By default, columns go to the variables of the same name.",
)
@_each("--input", "inputs", "NAME=X", _named(_by_experiment), "A column, or a number.")
@_each(
    "--initial",
    "initial",
    "[STATE=]X",
    _named(_by_experiment, "value"),
    "A number, 'measured' or 'estimate'. Here and in --input, 'X;Y' goes by experiment.",
)
@_each(
    "--sigma",
    "sigma",
    "[OUTPUT=]X",
    _named(_number_or_text, "value"),
    "The noise's known standard deviation: a number or a column.",
)
@_each("--weight", "weights", "OUTPUT=X", _named(_number_or_text), "Or else a weight, likewise.")
@_each(
    "--rate-limit",
    "rate_limits",
    "[STATE=]X|LOW:HIGH",
    _named(_range, "value"),
    "A limit on the rate of change: numbers or columns.",
)
@_each(
    "--band",
    "band",
    "[OUTPUT=]X",
    _named(_number_or_text, "value"),
    "The most by which any sample may be missed.",
)
@click.option("--separate", multiple=True, metavar="NAME", help="Fit it once for each experiment.")
@click.option(
    "--interpolation", type=click.Choice(["hold", "linear"]), help="Of inputs. By default hold."
)
@click.option("--nfe", type=int, metavar="N", help="Elements. By default, refined as needed.")
@click.option("--time", metavar="SET", help="The continuous set that is time.")
@_each(
    "--read",
    "reading",
    "OPTION=VALUE",
    _named(str),
    "An option for reading DATA, where a message asks for one, such as day_first=true.",
)
@click.option("--interval", type=float, metavar="X", help="Images: the time between frames.")
@click.option(
    "--times", metavar="FILE", help="Images: a table with each frame's time, and any inputs."
)
@click.option("--cell", metavar="N|ROWSxCOLUMNS", help="Images: pixels to average into a cell.")
@click.option(
    "--tolerance", type=float, metavar="RMS", help="Images: group the cells into few models."
)
@click.option("--jobs", type=int, metavar="N", help="Images: local processes.")
@click.option("--scheduler", metavar="ADDRESS", help="Images: a Dask scheduler.")
@click.option("--json", "json_path", metavar="PATH", help="Save a fit to tables as JSON.")
@click.option(
    "--csv", "csv_path", metavar="PATH", help="Save the estimates, or those of each cell."
)
@click.option("--html", "html_path", metavar="PATH", help="Write a report with plots or maps.")
@console.command
def fit(target: str, data: tuple[str, ...], **options: Any) -> int:
    """Estimate the parameters of MODEL from DATA.

    MODEL is FILE[:NAME], as for diagnose, or the name of an installed model, such as first_order
    or joule. DATA is a text or xlsx file for each experiment; or one image sequence, as .npy,
    .npz, TIFF or a folder with a CSV file for each frame.

    Exits with 0 if fitted, 1 if the band or the limits cannot be met, 2 on bad input, and 3 if
    the fit is poor, the solver fails or simulation does not confirm the fit.
    """
    from case_studies.cli.fit_runs import run_fit

    given = {name: value for name, value in options.items() if value not in (None, ())}
    return run_fit(target, data, given)
