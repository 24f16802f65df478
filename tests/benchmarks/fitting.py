"""A full camera frame against a loop of curve_fit, and a measurement file of a million rows."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit

from case_studies.studies.thermal_camera.cells import first_order
from pyomo_models.estimation import fit, fit_images, read_measurements
from tests.benchmarks.measuring import in_fresh_process, report

TIMES = np.arange(25) * 5.0
VOLTS, NOISE, TOLERANCE = 22.0, 0.05, 0.1
SAMPLE = 2000  # pixels on which the peer is timed
CLEAN_FILES = {
    "with seconds": ("", ",", "."),
    "with ISO dates": ("%Y-%m-%d %H:%M:%S", ",", "."),
    "with German dates and decimal commas": ("%d.%m.%Y %H:%M:%S", ";", ","),
}


def cpu_timed(work):
    started = time.process_time()
    result = work()
    return time.process_time() - started, result


def median_of_three(work):
    earlier = [cpu_timed(work)[0] for _ in range(2)]
    seconds, result = cpu_timed(work)
    return statistics.median([*earlier, seconds]), result


def response(t, a, b, start):
    return -b * VOLTS / a + (start + b * VOLTS / a) * np.exp(a * t)


def synthetic_frames(rows, columns):
    y, x = np.mgrid[0 : 1 : rows * 1j, 0 : 1 : columns * 1j]
    a, steady = -0.02 - 0.03 * x, 30 + 15 * np.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.1)
    frames = response(TIMES[:, None, None], a, -a * steady / VOLTS, 25)
    return frames + np.random.default_rng(0).normal(0, NOISE, frames.shape)


def fit_frames(frames):
    model = first_order()
    return fit_images(model, frames, TIMES, inputs={"u": VOLTS}, tolerance=TOLERANCE)


def warm_up():
    """Has everything imported."""
    fit_frames(synthetic_frames(4, 4))


def image(rows, columns):
    """Our seconds, the peer's for as many pixels, the number of models, and the worst RMS."""
    frames = synthetic_frames(rows, columns)
    warm_up()
    seconds, result = median_of_three(lambda: fit_frames(frames))
    assert (result.status == "fitted").all() and (result.cluster >= 0).all()
    models = result.clusters[list(result.parameters)].to_numpy()[result.cluster]
    squares = sum(
        (response(t, *np.moveaxis(models, -1, 0)) - frame) ** 2
        for t, frame in zip(TIMES, frames, strict=True)
    )
    chosen = np.linspace(0, rows * columns - 1, SAMPLE).astype(int)
    pixels = np.ascontiguousarray(frames.reshape(len(TIMES), -1)[:, chosen].T)
    peer, found = median_of_three(
        lambda: [
            curve_fit(response, TIMES, each, [-0.02, 0.02 * each[-1] / VOLTS, each[0]])[0]
            for each in pixels
        ]
    )
    assert np.allclose(np.array(found)[:, 0], result["a"].ravel()[chosen], rtol=1e-4)
    worst = np.sqrt(squares.max() / len(TIMES))
    return seconds, peer * rows * columns / SAMPLE, len(result.clusters), worst


def long_file(path):
    """Seconds to read it, and to read and fit it."""
    reading, table = cpu_timed(lambda: read_measurements(path))
    model = first_order()
    fitting, result = cpu_timed(lambda: fit(model, table, outputs={"T": "T1"}, inputs={"u": "Q1"}))
    assert result.verified and abs(result["a"].value / -0.006 - 1) < 1e-2
    return reading, reading + fitting


def against_pandas(folder, stamp, separator, decimal):
    """The time to read a million rows, as a multiple of that which `pandas.read_csv` takes."""
    table, path = pd.read_csv(Path(folder, "1000000.csv")), Path(folder, "other.csv")
    if stamp:
        table["Time"] = pd.date_range("2024-01-13", periods=len(table), freq="s").strftime(stamp)
    table.to_csv(path, sep=separator, decimal=decimal, index=False)
    ours, found = median_of_three(lambda: read_measurements(path))
    peer, same = median_of_three(lambda: pd.read_csv(path, sep=separator, decimal=decimal))
    assert np.array_equal(found["T1"], same["T1"]) and found.index[-1] in (900, len(table) - 1)
    return ours / peer


def write_file(folder, rows):
    times = np.linspace(0, 900, rows)
    values = response(times, -0.006, 0.017, 23) + np.random.default_rng(0).normal(0, NOISE, rows)
    table = pd.DataFrame({"Time": times, "T1": values, "T2": values / 2, "Q1": VOLTS})
    table.round(4).to_csv(path := Path(folder, f"{rows}.csv"), index=False)
    return path


def run():
    idle = in_fresh_process(warm_up)[1]
    (quarter, *_), little = in_fresh_process(image, 240, 320)
    (ours, peer, models, worst), memory = in_fresh_process(image, 480, 640)
    yield report("640 x 480 x 25, each pixel fitted, then grouped [CPU s]", ours)
    yield report(f"curve_fit for each pixel, timed on {SAMPLE:,} [CPU s]", peer)
    yield report("times faster", peer / ours, at_least=20)
    yield report("models for all pixels", models)
    yield report("worst RMS of a pixel from its model", worst, at_most=TOLERANCE)
    yield report("peak memory [MB]", memory, at_most=2000)
    yield report("time, for 4 times the pixels", ours / quarter, at_most=6)
    yield report(
        "added memory, for 4 times the pixels", (memory - idle) / (little - idle), at_most=6
    )
    with tempfile.TemporaryDirectory() as folder:
        (short, short_both), little = in_fresh_process(long_file, write_file(folder, 250_000))
        (reading, both), memory = in_fresh_process(long_file, write_file(folder, 1_000_000))
        ratios = {
            name: in_fresh_process(against_pandas, folder, *each)[0]
            for name, each in CLEAN_FILES.items()
        }
    yield report("a million rows, read [CPU s]", reading)
    for name, ratio in ratios.items():
        yield report(f"as a multiple of pandas.read_csv, {name}", ratio, at_most=4)
    yield report("a million rows, read and fitted [CPU s]", both)
    yield report("peak memory [MB]", memory, at_most=2000)
    yield report("time to read, for 4 times the rows", reading / short, at_most=6)
    yield report("time to read and fit, for 4 times the rows", both / short_both, at_most=6)
    yield report("added memory, for 4 times the rows", (memory - idle) / (little - idle), at_most=6)
