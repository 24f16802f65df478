import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

from case_studies.studies.thermal_camera.cells import first_order, joule
from pyomo_models import ModelError
from pyomo_models.estimation import fit, fit_images, read_frames
from pyomo_models.estimation.images import clusters

TIMES = np.arange(25) * 5.0
STACK = np.random.default_rng(0).uniform(20, 30, (12, 3, 4)).round(2)


def response(t, a, b, start=25.0):
    return -22 * b / a + (start + 22 * b / a) * np.exp(a * t)


def field(rows, columns, noise=0.05, seed=0):
    y, x = np.mgrid[0 : 1 : rows * 1j, 0 : 1 : columns * 1j]
    a = -0.03 - 0.01 * x
    frames = response(TIMES[:, None, None], a, -a * (35 + 4 * y) / 22)
    return frames + np.random.default_rng(seed).normal(0, noise, frames.shape)


def fitted(frames, **options):
    return fit_images(first_order(), frames, 5, **{"inputs": {"u": 22}, **options})


def folder_of(path, write):
    path.mkdir()
    for number, frame in enumerate(STACK):
        (path / f"frame {number}.csv").write_text(write(pd.DataFrame(frame)), encoding="utf-16")
    return path


def bare(frame, **options):
    return frame.to_csv(header=False, index=False, lineterminator="\n", **options)


def camera_export(frame):
    rows = bare(frame, sep=";", decimal=",").splitlines()
    return "File:;key.seq\nEmissivity;0,95\n\nFrame 1;" + ";\n;".join(rows) + ";\n"


def test_every_format_gives_the_same_stack(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(STACK))
    np.savez_compressed(tmp_path / "a.npz", T=STACK, times=np.arange(12))
    tifffile.imwrite(tmp_path / "a.tif", STACK, photometric="minisblack")
    tifffile.imwrite(tmp_path / "b.tif", STACK, photometric="minisblack", truncate=True)
    writers = {"bare": bare, "pandas": pd.DataFrame.to_csv, "camera": camera_export}
    for name, write in writers.items():
        folder_of(tmp_path / name, write)
    paths = list(tmp_path.iterdir())
    assert len(paths) == 7
    for path in paths:
        np.testing.assert_array_equal(read_frames(path).values, STACK, err_msg=path.name)
    assert read_frames(tmp_path / "a.npz").times.tolist() == list(range(12))


@pytest.mark.parametrize("compression", ["lzw", "zlib", "packbits"])
def test_compressed_tiff_pages_keep_their_order(tmp_path, compression):
    for metadata in ({}, None):
        with tifffile.TiffWriter(tmp_path / "a.tif") as file:
            for at, frame in enumerate(STACK):
                file.write(frame, compression=compression if at % 3 else None, metadata=metadata)
        np.testing.assert_array_equal(read_frames(tmp_path / "a.tif").values, STACK)


@pytest.mark.parametrize(
    ("axis", "options"),
    [
        (1, {"imagej": True, "metadata": {"axes": "TCYX"}}),
        (0, {"ome": True, "metadata": {"axes": "CTYX"}, "compression": "lzw"}),
        (1, {"planarconfig": "separate", "metadata": None}),
        (3, {"planarconfig": "contig", "metadata": None}),
        (1, {}),
        (3, {}),
    ],
)
def test_a_tiffs_channels_are_not_taken_for_frames(tmp_path, axis, options):
    path, first = tmp_path / "a.tif", STACK.astype("f4")
    tifffile.imwrite(path, np.stack([first, -first], axis), photometric="minisblack", **options)
    np.testing.assert_array_equal(read_frames(path, channel=2).values, -first)
    for channel, message in ((None, "2 channels.*'channel'"), (0, "from 1 to 2")):
        with pytest.raises(ModelError, match=message):
            read_frames(path, channel=channel)


def test_grey_frames_saved_in_colour_are_read_and_true_colours_are_not(tmp_path):
    path, grey = tmp_path / "a.tif", STACK.astype("u1")
    tifffile.imwrite(path, np.stack([grey] * 3, -1), photometric="rgb")
    np.testing.assert_array_equal(read_frames(path).values, grey)
    tifffile.imwrite(path, np.stack([grey, grey, 2 * grey], -1), photometric="rgb")
    with pytest.raises(ModelError, match="colour pictures"):
        read_frames(path)
    tifffile.imwrite(path, np.ones((4, 2, 5, 6), "f4"), imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(ModelError, match="more axes"):
        read_frames(path)


def test_cells_that_oscillate_are_poor_fits_and_a_quiet_background_is_not():
    frames = field(3, 4)
    frames[:, 0] = 25 + np.random.default_rng(1).normal(0, 0.05, (25, 4))
    result = fitted(frames)
    assert str(result).startswith("FITTED") and "poor_fit" not in result.status
    result = fitted(frames[:, :1] + 5 * np.sin(TIMES / 8)[:, None, None])
    assert str(result).startswith("POOR FIT") and set(result.status.ravel()) == {"poor_fit"}


def test_a_row_of_dead_pixels_keeps_its_place(tmp_path):
    for number in (1, 2):
        (tmp_path / f"{number}.csv").write_text(",,\n1.5,2,3\n,,\n4,5,6\n")
    assert np.isnan(read_frames(tmp_path).values[1, :, 0]).tolist() == [True, False, True, False]


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.tif"])
@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.95])
def test_a_truncated_stack_is_refused(tmp_path, name, share):
    path = tmp_path / name
    {"y": np.save, "z": np.savez}.get(
        name[-1], lambda *given: tifffile.imwrite(*given, photometric="minisblack")
    )(path, STACK)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ModelError, match="cut short" if share else "empty"):
        read_frames(path)


def test_frames_of_different_sizes_are_named(tmp_path):
    folder = folder_of(tmp_path / "frames", bare)
    (folder / "frame 7.csv").write_text(bare(pd.DataFrame(STACK[0, :2])))
    with pytest.raises(ModelError, match=r"'frame 7.csv' has 2 x 4 pixels.*3 x 4"):
        read_frames(folder)
    (folder / "frame 7.csv").write_text("1.5,2,3,4\n1,hot,3,4\n1,2,3,4\n")
    with pytest.raises(ModelError, match=r"'frame 7.csv', row 2: 'hot' is not a number"):
        read_frames(folder)
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(STACK[0])
        file.write(STACK[0, :2])
    with pytest.raises(ModelError, match="page 2 has 2 x 4 pixels"):
        read_frames(tmp_path / "a.tif")
    with pytest.raises(ModelError, match="differ in size"):
        fitted([STACK[0], STACK[0, :2]])


def test_a_stack_past_the_limit_is_refused_by_its_header(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 480, 640)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ModelError, match="limit is 100,000,000"):
        read_frames(tmp_path / "a.npy")


def test_nothing_is_unpickled(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    objects = np.full((2, 2, 2), MakesFolder())
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", objects)
    np.savez(tmp_path / "b.npz", STACK[:1], times=objects[0, 0, :1])
    (tmp_path / "b.npy").write_bytes(pickle.dumps(objects))
    for path in list(tmp_path.iterdir()):
        with pytest.raises(ModelError):
            read_frames(path)
    assert not (tmp_path / "unpickled").exists()


def test_each_cell_agrees_with_scipy():
    frames = field(3, 4)
    frames[[0, 7], 1, 1] = np.nan
    result = fitted(frames)
    for at in np.ndindex(3, 4):
        history = frames[:, at[0], at[1]]
        known = ~np.isnan(history)
        best, covariance = curve_fit(response, TIMES[known], history[known], [-0.02, 0.03, 25])
        assert [each[at] for each in result.parameters.values()] == approx(best, rel=1e-6)
        errors = [each[at] for each in result.standard_errors.values()]
        assert errors == approx(np.sqrt(np.diag(covariance)), rel=1e-3)


def test_dead_pixels_fail_alone_and_spoil_no_cell():
    frames = field(6, 7)
    healthy = fitted(frames)
    frames[:, 0, 0], frames[:, 2, 3], frames[2:, 4, 4] = np.nan, 0.0, np.inf
    frames[:, 5, 5] += np.random.default_rng(1).normal(0, 3, 25)
    result = fitted(frames, tolerance=0.1)
    odd = {at: result.status[at] for at in np.ndindex(6, 7) if result.status[at] != "fitted"}
    assert odd == {(0, 0): "dead", (2, 3): "dead", (4, 4): "dead", (5, 5): "poor_fit"}
    good = result.status == "fitted"
    assert result["a"][good] == approx(healthy["a"][good], rel=1e-6)
    assert ((result.cluster >= 0) == good).all() and np.isnan(result["a"][2, 3])
    blocks = fitted(frames, cell=2)
    mean = (frames[:, 2, 2] + frames[:, 3, 2] + frames[:, 3, 3]) / 3
    assert blocks.status.shape == (3, 4)
    assert blocks["a"][1, 1] == approx(fitted(mean[:, None, None])["a"][0, 0], rel=1e-6)


def test_rate_limits_bind_cell_by_cell_as_in_the_general_fit():
    frames = field(2, 3)
    frames[:, 0, 0] = response(TIMES, -0.01, 0.015)
    limit = {"T": (None, lambda t: 0.35 - t / 1000)}
    result = fitted(frames, rate_limits=limit, initial="measured")
    assert result.limit_active.tolist() == [[False, True, True], [True, True, True]]
    data = pd.DataFrame({"time": TIMES, "T": frames[:, 1, 2], "u": 22})
    alone = fit(first_order(), data, rate_limits=limit, initial="measured")
    assert [result[p][1, 2] for p in "ab"] == approx([alone[p].value for p in "ab"], rel=1e-4)


def test_an_infeasible_cell_fails_alone():
    frames = field(1, 3)
    frames[:, 0, 1] += 40  # with so little heating allowed, it must cool faster than the limit
    bounds = {"a": (-1, -0.02), "b": (0, 0.05)}
    result = fitted(frames, rate_limits=(-0.1, None), initial="measured", bounds=bounds)
    assert result.status[0].tolist() == ["fitted", "infeasible", "fitted"]


def two_layers():
    """A hidden state, radiation, and a surface temperature that is only given implicitly."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.h, m.q = pyo.Var(initialize=0.1, bounds=(0, None)), pyo.Param(initialize=1.0, mutable=True)
    m.core, m.skin, m.seen, m.power = (pyo.Var(m.t, initialize=1.0) for _ in range(4))
    m.dcore, m.dskin = DerivativeVar(m.core), DerivativeVar(m.skin)
    m.inner = pyo.Constraint(
        m.t, rule=lambda m, t: m.dcore[t] == m.q * m.power[t] - 5 * (m.core[t] - m.skin[t])
    )
    m.outer = pyo.Constraint(
        m.t,
        rule=lambda m, t: m.dskin[t] == 5 * (m.core[t] - m.skin[t]) - m.h * (m.seen[t] ** 4 - 1),
    )
    m.film = pyo.Constraint(
        m.t, rule=lambda m, t: m.seen[t] + m.seen[t] ** 3 == 2 * m.skin[t] + 0.1 * m.power[t]
    )
    m.start = pyo.Constraint(expr=m.core[0] == 1)
    m.skin[0].fix(1)
    return m


def test_a_users_stiff_nonlinear_dae_with_a_stepped_input():
    times, power = np.arange(9.0), np.array([1, 1, 1, 1, 0, 0, 0, 0, 0.0])

    def seen(skin, u):
        half = skin + 0.05 * u
        return np.cbrt(half + np.hypot(half, 27**-0.5)) + np.cbrt(half - np.hypot(half, 27**-0.5))

    def history(h, q):
        def rates(_, z, u):
            return q * u - 5 * (z[0] - z[1]), 5 * (z[0] - z[1]) - h * (seen(z[1], u) ** 4 - 1)

        states = [np.ones(2)]
        for u in power[:-1]:
            states.append(
                solve_ivp(rates, (0, 1), states[-1], args=(u,), rtol=1e-9, atol=1e-9).y[:, -1]
            )
        return seen(np.array(states)[:, 1], power)

    frames = np.array([history(0.3, 2.0), history(0.05, 0.5)]).T[:, None, :]
    options = {"parameters": ["h", "q"], "inputs": {"power": power}}
    result = fit_images(two_layers(), frames, times, output="seen", **options)
    assert result["h"][0] == approx([0.3, 0.05], rel=2e-3)
    assert result["q"][0] == approx([2.0, 0.5], rel=2e-3)


def test_the_joule_cell_separates_ambient_from_heating_when_the_voltage_changes():
    volts, history = np.where(TIMES < 60, 20.0, 10.0), [30.0]
    for u in volts[:-1]:
        steady = 21 + 0.002 * u**2 / 0.04
        history.append(steady + (history[-1] - steady) * np.exp(-0.2))
    options = {"parameters": ["a", "b", "ambient"], "inputs": {"u": volts}}
    result = fit_images(joule(), np.reshape(history, (-1, 1, 1)), TIMES, **options)
    assert [each[0, 0] for each in result.parameters.values()] == approx([-0.04, 0.002, 21, 30])
    steady = fit_images(joule(), field(1, 1), TIMES, **options | {"inputs": {"u": 22}})
    assert steady.status[0, 0] == "undetermined"


@settings(max_examples=4)
@given(tolerance=st.floats(0.09, 1), seed=st.integers(0, 99), ward=st.booleans())
def test_every_cell_is_within_the_tolerance_of_its_clusters_model(tolerance, seed, ward):
    frames = field(12, 16, seed=seed)
    frames[np.random.default_rng(seed).random(frames.shape) < 0.02] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clusters, "MOST_CELLS_FOR_WARD", 4000 * ward)
        result = fitted(frames, tolerance=tolerance)
    models = result.clusters[list(result.parameters)].to_numpy()[result.cluster]
    curves = response(TIMES[:, None, None], *np.moveaxis(models, -1, 0))
    rms = np.sqrt(np.nanmean((curves - frames) ** 2, axis=0))
    assert rms.max() <= tolerance and rms == approx(result.cluster_rms)
    assert result.clusters["cells"].tolist() == np.bincount(result.cluster.ravel()).tolist()
    assert len(result.clusters) < 12 * 16 / 2


def test_a_dask_cluster_gives_the_same_maps():
    distributed = pytest.importorskip("distributed")
    frames = field(20, 30)
    settings = {"processes": False, "dashboard_address": None, "n_workers": 1}
    with distributed.LocalCluster(**settings) as cluster:
        spread = fitted(frames, scheduler=cluster.scheduler_address)
    np.testing.assert_array_equal(spread["a"], fitted(frames)["a"])


def test_a_chunk_that_fails_on_its_worker_fails_alone():
    class LosesOne(ThreadPoolExecutor):
        def submit(self, task, chunk):
            return super().submit(task, None if chunk[0][0] == 0 else chunk)

    with LosesOne(1) as executor:
        result = fitted(field(20, 30), executor=executor)
    assert result.status.ravel().tolist() == ["failed"] * 256 + ["fitted"] * 344
    assert "Some cells failed" in result.notes[0]


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        (STACK[:2], {}, r"fewer frames \(2\) than parameters"),
        (STACK[0], {}, r"must be \(frames, rows, columns\)"),
        (STACK * np.nan, {}, "No cell has values"),
        (STACK, {"inputs": None}, r"needs cell.u\[\*\]"),
        (STACK, {"inputs": {"u": [1, 2]}}, "each of 12 frames"),
        (STACK, {"cell": 0}, "cell must be"),
        (STACK, {"tolerance": -1}, "positive"),
        (STACK, {"rate_limits": {"T": (lambda t: 1, 0)}}, "is empty"),
    ],
)
def test_bad_input(frames, options, message):
    with pytest.raises(ModelError, match=message):
        fitted(frames, **options)


def test_a_cell_model_that_depends_on_time_itself_is_refused():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.k, m.x = pyo.Var(initialize=1), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == t - m.k * m.x[t])
    with pytest.raises(ModelError, match="depends on time"):
        fit_images(m, STACK, 1)
