"""`dynrelax identify`."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from case_studies.cli import console

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyomo_models.adaptive.identification import Identification

_PATH = click.Path(path_type=Path)


@click.command(short_help="Identify a linear model from measurements.")
@click.argument("data", type=_PATH)
@click.option("--input", "inputs", multiple=True, required=True, metavar="NAME", help="Repeatable.")
@click.option("--output", required=True, metavar="NAME", help="The column to explain.")
@click.option(
    "--at",
    "point",
    multiple=True,
    metavar="NAME=VALUE",
    callback=console.key_values,
    help="A known steady state. Signals left out take their first value.",
)
@click.option("--held", multiple=True, metavar="NAME", help="An input held until the next row.")
@click.option("--order", "orders", multiple=True, type=int, help="Orders to try; default 1 and 2.")
@click.option("--zeros", default=0, help="The degree of each numerator; default 0.")
@click.option("--window", "windows", multiple=True, type=float, help="Windows to try, in seconds.")
@click.option(
    "--delay",
    "delays",
    multiple=True,
    metavar="NAME=SECONDS",
    callback=console.key_values,
    help="An input's known dead time, or LOW:HIGH. By default it is estimated.",
)
@click.option("--refine/--no-refine", default=True, help="Minimise the simulation error; default.")
@click.option("--save", type=_PATH, help="Write the model as JSON.")
@click.option(
    "--plot",
    type=_PATH,
    default="identified.png",
    show_default=True,
    help="Where to write the plot of the fit.",
)
@click.option(
    "--read",
    "reading",
    multiple=True,
    metavar="OPTION=VALUE",
    callback=console.key_values,
    help="An option for reading DATA, where a message asks for one, such as day_first=true.",
)
@console.command
def identify(
    data: Path,
    inputs: tuple[str, ...],
    output: str,
    point: dict[str, str],
    held: tuple[str, ...],
    orders: tuple[int, ...],
    zeros: int,
    windows: tuple[float, ...],
    delays: dict[str, str],
    refine: bool,
    save: Path | None,
    plot: Path,
    reading: dict[str, str],
) -> None:
    """Fit a continuous-time linear model to DATA, a CSV, TSV or xlsx file.

    Shows its equation, gains with their standard errors, dead times and time constants, and plots
    it against the data. With --verbose it lists every first guess that was tried.
    """
    from case_studies.cli.fit_runs import reading_options
    from pyomo_models import ModelError, adaptive
    from pyomo_models.adaptive.identification import candidates_for
    from pyomo_models.estimation.measurements import find_column, read_measurements
    from pyomo_models.plotting import style
    from pyomo_models.support.files import require_writable

    targets = [path for path in (save, plot) if path is not None]
    if len({path.resolve() for path in (data, *targets)}) <= len(targets):
        raise ModelError("DATA, --save and --plot must be different files. Rename one.")
    if plot.suffix.lower() not in (".png", ""):
        raise ModelError(f"The plot is a PNG, so '{plot}' is misnamed. End it in .png.")
    for path in targets:
        require_writable(path)
    options = reading_options(read_measurements, reading)
    options["columns"] = [*inputs, output]
    with console.progress("Identifying"):
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always", UserWarning)
            table = read_measurements(data, **options)
        result = adaptive.identify(
            table,
            [find_column(table, name) for name in inputs],
            find_column(table, output),
            candidates=candidates_for(table.index, orders, windows, zeros),
            operating_point={
                find_column(table, name): console.literal(text) for name, text in point.items()
            },
            held=[find_column(table, name) for name in held],
            delays={find_column(table, name): _delay(text) for name, text in delays.items()},
            refine=refine,
        )
        units = {name: unit for name, unit in table.attrs["units"].items() if unit != "-"}
        style.save_png(_plot(result, units), plot)
        if save is not None:
            result.model.save(save)
    notes = [*(str(each.message) for each in remarks), *result.warnings]
    _show(result, units, notes, targets)


def _delay(text: str) -> Any:
    ends = tuple(console.literal(each) for each in text.split(":"))
    return ends if len(ends) > 1 else ends[0]


def _show(
    result: "Identification", units: dict[str, str], notes: list[str], written: list[Path]
) -> None:
    from pyomo_models.plotting.terminal import columns, plain
    from pyomo_models.plotting.text import number, quantity

    model, screen = result.model, console.terminal()
    unit, point = units.get(model.output, ""), model.operating_point
    screen.print(plain(str(model), "bold"))
    screen.print(plain("in deviations from the operating point, with time in seconds."), "")
    rows = [
        (
            name,
            quantity(point[name], units.get(name, ""), 6),
            quantity(gain, f"{unit}/{units[name]}" if unit and name in units else ""),
            number(result.gain_errors[name], 2),
            quantity(model.delays[name], "s", 3),
        )
        for name, gain in model.gains.items()
    ]
    rows.append((model.output, quantity(point[model.output], unit, 6), "", "", ""))
    screen.print(
        columns(rows, ("Signal", "Operating point", "Gain", "Standard error", "Dead time")), ""
    )
    constants = [
        quantity(constant, "s")
        + (f" (oscillating, period {number(math.tau / pole.imag)} s)" if pole.imag else "")
        for pole, constant in zip(model.poles, model.time_constants, strict=True)
        if pole.imag >= 0
    ]
    rejected = sum(bool(trial.rejection) for trial in result.trials)
    facts = [
        ("Time constants", ", ".join(constants)),
        ("RMS error", quantity(result.rms, unit, 3)),
        ("First guess", f"{result.candidate} s, of {len(result.trials)} with {rejected} rejected"),
    ]
    if (fitted := result.simulated.dropna().index[0]) > result.signals.index[0]:
        facts.append(("Fitted from", f"{quantity(fitted, 's')}; earlier inputs are unknown"))
    screen.print(columns(facts), "")
    if console.is_verbose():
        duration = result.signals.index[-1] - result.signals.index[0]
        trials = [
            (str(each.candidate), each.rejection or number((each.error / duration) ** 0.5, 3))
            for each in result.trials
        ]
        screen.print(columns(trials, ("First guess", "RMS error")), "")
    for note in notes:
        screen.print(plain(f"Note: {note}", "yellow"))
    screen.print(plain(f"Written to {' and '.join(map(str, written))}"), soft_wrap=True)


def _plot(result: "Identification", units: dict[str, str]) -> "Figure":
    from pyomo_models.plotting import style

    model, signals = result.model, result.signals
    measured = signals[model.output]
    with style.styled():
        figure, panels = style.panels(2 + len(model.inputs), columns=1, size=(7.5, 1.9))
        panels[0].plot(measured, color=style.MUTED, lw=2.2, label="measured")
        panels[0].plot(result.simulated, color=style.PLAN, lw=1.2, label="model")
        panels[0].legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2, borderpad=0)
        panels[1].plot(measured - result.simulated, color=style.EXCESS, lw=0.9)
        for axes, name in zip(panels[2:], model.inputs, strict=True):
            axes.plot(signals[name], color=style.LIMIT, lw=1.1)
        for axes, name in zip(panels, (model.output, model.output, *model.inputs), strict=True):
            title = "measured less model" if axes is panels[1] else name
            axes.set_title(style.with_unit(title, units.get(name, "")))
            axes.set_xlim(panels[0].get_xlim())
        panels[-1].set_xlabel("time [s]")
    return figure
