"""Fits of models other than the thermal cell, against closed forms and SciPy."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit, minimize

from pyomo_models import ModelError, discretize
from pyomo_models.estimation import Fit, fit, fit_problem
from relaxation import diagnose, plot_fit

SAMPLE = Path(__file__).with_name("saved_fit_1.json")


def table(times, **columns):
    return pd.DataFrame(columns, index=pd.Index(times, name="time", dtype=float))


def noise(size, count, seed=0):
    return np.random.default_rng(seed).normal(0, size, count)


def kinetics(end=5, doc=None):
    """A -> B -> C, written as the textbooks do: no equation at the start, and a list for it."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end), doc=doc)
    m.k = pyo.Var([1, 2], initialize=0.5, bounds=(0, None))
    m.c = pyo.Var(m.t, ["A", "B"], within=pyo.NonNegativeReals)
    m.dc = DerivativeVar(m.c, wrt=m.t)
    m.C = pyo.Expression(m.t, rule=lambda m, t: 1 - m.c[t, "A"] - m.c[t, "B"])

    @m.Constraint(m.t, ["A", "B"])
    def balance(m, t, name):
        first = m.k[1] * m.c[t, "A"]
        rate = -first if name == "A" else first - m.k[2] * m.c[t, "B"]
        return pyo.Constraint.Skip if t == 0 else m.dc[t, name] == rate

    m.start = pyo.ConstraintList(rule=[m.c[0, "A"] == 1, m.c[0, "B"] == 0])
    m.goal = pyo.Objective(expr=m.c[end, "B"], sense=pyo.maximize)
    return m


def concentrations(t, k1=2.0, k2=0.7, start=1.0):
    return start * np.exp(-k1 * t), start * k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))


def lag(gain=1.0, tau=1.0):
    """Mutable parameters, an input, and an algebraic output that the input feeds directly."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.gain, m.tau = (pyo.Param(initialize=x, mutable=True) for x in (gain, tau))
    m.x, m.u, m.y = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.tau * m.dx[t] == m.gain * m.u[t] - m.x[t])
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t] + 0.5 * m.u[t])
    m.x[0].fix(0)
    return m


def lag_response(times, inputs, gain=2.0, tau=1.5):
    x = [0.0]
    for step, u in zip(np.diff(times), inputs, strict=False):
        x.append(gain * u + (x[-1] - gain * u) * np.exp(-step / tau))
    return np.array(x)


TIMES = np.array([0.1, 0.25, 0.5, 0.8, 1.2, 1.7, 2.5, 3.2, 4.0, 5.0])
A, B = concentrations(TIMES)
NOISY = table(TIMES, A=A + noise(0.01, 10), B=B + noise(0.03, 10, 1))
BOTH = {"c[*,A]": "A", "c[*,B]": "B"}
STEPS = np.arange(11.0)
DRIVE = np.array([1, 1, 1, 0, 0, 3, 3, 3, 1, 1, 2.0])
STEPPED = table(STEPS, u=DRIVE, x=lag_response(STEPS, DRIVE))
LAG = {"parameters": ["gain", "tau"]}


def values(result):
    return [each.value for each in result.estimates]


@pytest.mark.parametrize("known", [False, True])
def test_estimates_errors_and_correlation_agree_with_scipy(known):
    options = {"sigma": {"A": 0.01, "B": 0.03}} if known else {"weights": {"c[*,A]": 9}}
    result = fit(kinetics(), NOISY, outputs=BOTH, **options)
    best, covariance = curve_fit(
        lambda t, *k: np.concatenate(concentrations(TIMES, *k)),
        np.tile(TIMES, 2),
        np.concatenate([NOISY.A, NOISY.B]),
        [1.0, 0.5],
        sigma=np.repeat([0.01, 0.03], 10),
        absolute_sigma=known,
    )
    errors = np.sqrt(np.diag(covariance))
    assert values(result) == approx(best, rel=1e-5)
    assert [each.standard_error for each in result.estimates] == approx(errors, rel=1e-3)
    assert result.correlation[0][1] == approx(covariance[0, 1] / errors.prod(), rel=1e-3)
    assert result.verified and result["k[2]"].determined


def test_the_model_is_unchanged_even_where_the_data_outlast_it():
    def state(model):
        model.pprint(text := io.StringIO())
        return text.getvalue()

    model = kinetics(end=2)
    before = state(model)
    result = fit(model, table(TIMES, C=1 - A - B, A=A), outputs={model.C: "C", "c[*,A]": "a"})
    assert values(result) == approx([2, 0.7], rel=1e-5)
    assert "lengthened from 2 to 5" in " ".join(result.notes)
    with pytest.raises(ModelError):
        fit(model, NOISY, outputs=BOTH, parameters="k[1]")
    fit_problem(model, NOISY, outputs=BOTH, band=0.1, nfe=10)
    assert state(model) == before


def test_experiments_share_parameters_and_keep_their_own_starts():
    runs = {
        "full": table(TIMES, A=A, B=B),
        "half": table(TIMES[:5], B=concentrations(TIMES[:5], start=0.5)[1]),
    }
    result = fit(kinetics(), runs, outputs=BOTH, initial={"c[*,A]": [1, "estimate"]})
    assert values(result) == approx([2, 0.7, 0.5], rel=1e-5)
    assert result["c[0,A] (half)"].value == approx(0.5, rel=1e-5)


@pytest.mark.parametrize("scheme", ["radau", "legendre", "backward"])
def test_a_discretised_model_is_taken_as_it_is_and_checked(scheme):
    model = kinetics()
    discretize(model, 30, scheme=scheme)
    result = fit(model, table(TIMES, A=A, B=B), outputs=BOTH)
    is_coarse = scheme == "backward"
    assert result.elements == 30 and result.verified is not is_coarse
    assert values(result) == approx([2, 0.7], rel=0.25 if is_coarse else 1e-4)


def test_an_output_that_jumps_with_its_input_sees_the_new_input():
    result = fit(lag(), table(STEPS, U=DRIVE, Y=STEPPED.x + 0.5 * DRIVE), **LAG)
    assert values(result) == approx([2, 1.5], rel=1e-6)
    assert result.outputs[0].worst < 1e-6 and result.verified


@pytest.mark.parametrize("options", [{"interpolation": "linear"}, {"inputs": {"u": lambda t: t}}])
def test_a_ramp(options):
    data = table(STEPS, u=STEPS, x=2 * (STEPS - 1.5 + 1.5 * np.exp(-STEPS / 1.5)))
    assert values(fit(lag(), data, **LAG, **options)) == approx([2, 1.5], rel=1e-6)


def test_a_rate_limit_that_varies_holds_just_after_each_jump():
    limits = np.where(STEPS < 5, 5.0, 2.0)
    result = fit(lag(), STEPPED.assign(cap=limits), **LAG, rate_limits={"x": (None, "cap")})

    def room(p):
        return (limits - (p[0] * DRIVE - lag_response(STEPS, DRIVE, *p)) / p[1])[:-1]

    best = minimize(
        lambda p: np.sum((lag_response(STEPS, DRIVE, *p) - STEPPED.x) ** 2),
        [1, 2],
        constraints={"type": "ineq", "fun": room},
        tol=1e-12,
    )
    assert values(result) == approx(best.x, rel=1e-4)
    (limit,) = result.rate_limits
    assert (limit.side, limit.start, limit.closest) == ("upper", approx(5, abs=1e-3), approx(2))
    assert result.verified


def test_a_limit_holds_at_the_start_of_a_model_without_an_equation_there():
    result = fit(kinetics(), table(TIMES, A=A, B=B), outputs=BOTH, rate_limits={"c[*,A]": 1.5})
    assert result["k[1]"].value == approx(1.5, rel=1e-5)


def test_a_limit_may_forbid_slow_change():
    data = table(STEPS[:4], u=1.0, x=lag_response(STEPS[:4], np.ones(4)))
    result = fit(lag(), data, **LAG, rate_limits={"x": (lambda t: 0.5 - 0.01 * t, None)})
    gain, tau = values(result)
    assert gain / tau * np.exp(-3 / tau) == approx(0.47, rel=1e-5)


def test_a_band_over_experiments_with_mutable_parameters_is_diagnosed():
    runs = {
        "low": STEPPED.iloc[:4].assign(u=1.0),
        "high": STEPPED.iloc[:4].assign(u=1.0, x=STEPPED.x + 0.4),
    }
    runs["high"].loc[0.0, "x"] = 0.0
    options = {**LAG, "band": 0.1, "nfe": 6}
    assert fit(lag(), runs, **options).status == "infeasible"
    repairs = diagnose(fit_problem(lag(), runs, **options)).repairs
    changes = {each.changes[0].name: each.changes[0].amount for each in repairs}
    assert changes.keys() == {"low.band_x[*]", "high.band_x[*]"}

    def room(p):
        low, high = (run.x - lag_response(STEPS[:4], np.ones(4), *p[:2]) for run in runs.values())
        return np.concatenate([0.1 - low, 0.1 + low, p[2] - high, p[2] + high])

    least = minimize(lambda p: p[2], [2, 1.5, 1], constraints={"type": "ineq", "fun": room})
    assert changes["high.band_x[*]"] == approx(least.fun - 0.1, rel=1e-3)


def test_parameters_that_act_only_together_are_flagged():
    model = lag()
    model.extra = pyo.Var(initialize=1)
    model.del_component(model.ode)
    model.ode = pyo.Constraint(
        model.t, rule=lambda m, t: m.tau * m.dx[t] == m.gain * m.extra * m.u[t] - m.x[t]
    )
    result = fit(model, STEPPED, parameters=["gain", "tau", "extra"], sigma=0.01)
    assert [each.determined for each in result.estimates] == [False, True, False]
    assert result["gain"].standard_error is None and "do not determine gain, extra" in str(result)
    model.tie = pyo.Constraint(expr=model.extra == 2 * model.gain)
    tied = fit(model, STEPPED, parameters=["gain", "tau", "extra"], sigma=0.01)
    assert values(tied) == approx([1, 1.5, 2], rel=1e-6)
    assert tied["extra"].standard_error == approx(2 * tied["gain"].standard_error)


def test_bounds_and_the_models_own_limits_are_reported_where_they_bind():
    bounded = fit(lag(), STEPPED, **LAG, bounds={"tau": (2, None)})
    assert bounded["tau"].at_bound and bounded["tau"].value == approx(2)
    model = lag()
    model.cap = pyo.Constraint(model.t, rule=lambda m, t: m.x[t] <= 4)
    assert "own limit on cap[*] is active" in " ".join(fit(model, STEPPED, **LAG).notes)


def test_an_oscillator_is_fitted_from_far_guesses_with_its_starts_left_free():
    def rates(x, y, p):
        return p[0] * x - p[1] * x * y, p[2] * x * y - p[3] * y

    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.p, m.z = pyo.Var(range(4), initialize=0.2), pyo.Var(m.t, range(2))
    m.dz = DerivativeVar(m.z, wrt=m.t)
    m.ode = pyo.Constraint(
        m.t, range(2), rule=lambda m, t, k: m.dz[t, k] == rates(m.z[t, 0], m.z[t, 1], m.p)[k]
    )
    truth, times = [1.5, 1.0, 1.0, 3.0], np.linspace(0, 10, 41)
    z = solve_ivp(
        lambda _, z: rates(*z, truth), (0, 10), [1, 1], t_eval=times, rtol=1e-10, atol=1e-12
    ).y
    result = fit(m, table(times, **{"z[0]": z[0], "z[1]": z[1]}))
    assert values(result) == approx([*truth, 1, 1], rel=1e-3) and result.verified


def test_the_mesh_is_refined_until_simulation_agrees():
    times = np.linspace(0, 100, 1001)
    data = table(times, u=1.0, x=2 * (1 - np.exp(-times / 0.3)))
    coarse, refined = fit(lag(), data, **LAG, nfe=30), fit(lag(), data, **LAG)
    assert coarse.verified is False and str(coarse).startswith("UNCONFIRMED")
    assert refined.verified and values(refined) == approx([2, 0.3], rel=1e-4)


def test_time_goes_into_the_models_unit(tmp_path):
    table(TIMES * 60, A=A, B=B).rename_axis("time [s]").to_csv(tmp_path / "run.csv")
    result = fit(kinetics(doc="time [min]"), tmp_path / "run.csv", outputs=BOTH)
    assert values(result) == approx([2, 0.7], rel=1e-5) and result.time_unit == "min"


@pytest.mark.parametrize("header", ["X [m]", "x (m)", "X/m", "x, m", "x in m", "X[m]"])
def test_a_column_is_matched_across_case_and_unit(header):
    data = pd.DataFrame({"Time [min]": STEPS / 60, "U (%)": DRIVE, header: STEPPED.x.to_numpy()})
    model = lag()
    model.t.doc, model.x.doc, model.u.doc = "time [s]", "level [cm]", "valve [percent]"
    result = fit(model, data, **LAG, nfe=30)
    assert values(result) == approx([2, 1.5], rel=1e-5)
    (doubt,) = (note for note in result.notes if "NOT converted" in note)
    assert "is in m, and x[*] is in cm" in doubt


def test_replicates_each_count_and_the_files_notes_reach_the_result(tmp_path):
    times = np.repeat(STEPS, 3)
    noisy = np.repeat(STEPPED.x.to_numpy(), 3) + noise(0.05, 33)
    table(times, u=np.repeat(DRIVE, 3), x=noisy).to_csv(tmp_path / "run.csv")
    result = fit(lag(), tmp_path / "run.csv", **LAG)
    best, covariance = curve_fit(
        lambda _, *p: np.repeat(lag_response(STEPS, DRIVE, *p), 3), times, noisy, [1, 1]
    )
    errors = [each.standard_error for each in result.estimates]
    assert values(result) == approx(best, rel=1e-5) and "replicates" in result.notes[0]
    assert errors == approx(np.sqrt(np.diag(covariance)), rel=1e-3)


def test_a_band_holds_for_every_replicate():
    twice = pd.concat([STEPPED.iloc[:4].assign(x=STEPPED.x + off) for off in (-0.2, 0.2)])
    assert values(fit(lag(), twice, **LAG, band=0.21)) == approx([2, 1.5], rel=1e-4)
    (repair,) = diagnose(fit_problem(lag(), twice, **LAG, band=0.15, nfe=6)).repairs
    assert repair.changes[0].amount == approx(0.05, rel=1e-2)


LONG = np.linspace(0, 10, 101)
RISE = table(LONG, u=1.0, x=2 * (1 - np.exp(-LONG / 1.5)))
STILL = table(LONG, u=0.0, x=noise(0.05, 101))


@pytest.mark.parametrize(
    ("data", "poor"),
    [
        (RISE.assign(x=np.sin(3 * LONG)), "of the data's variance"),
        (RISE.assign(x=noise(1, 101)), "of the data's variance"),
        ({"up": RISE, "odd": STILL.assign(x=0.3 * np.sin(3 * LONG))}, "of x[*] in odd"),
        ({"up": RISE, "blank": STILL}, ""),
        (RISE.assign(x=RISE.x + noise(0.65, 101)), ""),
    ],
    ids=["oscillation", "noise", "one run missed", "a blank run", "much noise"],
)
def test_a_fit_that_explains_little_is_not_headed_fitted(data, poor):
    result = fit(lag(), data, **LAG, bounds={"tau": (0.3, 30)})
    assert poor in result.poor and bool(poor) == bool(result.poor)
    assert str(result).startswith("POOR FIT" if poor else "FITTED")
    assert ("confirms" in str(result)) == (not poor)
    measured = np.concatenate([each.measured for each in result.outputs])
    left = result.squared_error / (len(measured) - 2)
    assert result.explained == approx(1 - left / measured.var(ddof=1))


def test_samples_are_drawn_as_points_and_the_model_as_its_own_curve():
    measured, model = plot_fit(fit(lag(), RISE.iloc[::25], **LAG)).axes[0].lines
    assert measured.get_linestyle() == "None" and len(measured.get_xdata()) == 5
    times, curve = model.get_xydata().T
    assert len(times) > 100 and curve == approx(2 * (1 - np.exp(-times / 1.5)), abs=1e-3)


@settings(max_examples=3)
@given(size=st.integers(-6, 6), pace=st.integers(-4, 4), off=st.sampled_from([0.1, 0.5, 8]))
def test_no_estimate_depends_on_units(size, pace, off):
    size, pace = 10.0**size, 10.0**pace
    data = table(STEPS * pace, u=DRIVE, x=STEPPED.x.to_numpy() * size)
    result = fit(lag(size * off, pace / off), data, **LAG)
    assert values(result) == approx([2 * size, 1.5 * pace], rel=1e-5)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (STEPPED.iloc[1:2], {}, r"fewer samples \(1\) than parameters"),
        (STEPPED[["x"]], {}, r"No equation or column gives u\[\*\]"),
        (STEPPED[["u"]], {}, "No column .* is named like"),
        (STEPPED.reset_index(drop=True), {}, "has no times"),
        (pd.concat([STEPPED, 2 * STEPPED + 1]), {}, "several values at most times"),
        (STEPPED.assign(**{"y [K]": 1, "y [C]": 2}), {}, "both name y"),
        (STEPPED.assign(x="a"), {}, "must hold numbers"),
        (STEPPED, {"parameters": None}, "name the parameters.*gain, tau"),
        (STEPPED, {"parameters": "gian"}, "Did you mean 'gain'"),
        (STEPPED, {"parameters": "x"}, "no constant"),
        (STEPPED, {"outputs": {"x": "z"}}, "Unknown column 'z'"),
        (STEPPED, {"bounds": {"tau": (2, 1)}}, "leave no room"),
        (STEPPED, {"sigma": 0}, "must be positive"),
        (STEPPED, {"sigma": 1, "weights": 1}, "not both"),
        (STEPPED, {"rate_limits": -1}, "is empty"),
        (STEPPED, {"rate_limits": {"y": 1}}, "has no derivative"),
        (STEPPED, {"initial": {"x": "first"}}, "'estimate' or 'measured'"),
        (STEPPED, {"initial": {"x": [1, 2]}}, "one per experiment"),
        (STEPPED, {"inputs": {"u": lambda t: 1 / 0}}, "ZeroDivisionError"),
        (STEPPED, {"nfe": 10**6}, "nfe must be"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ModelError, match=message):
        fit(lag(), data, **{**LAG, **options})


def test_a_target_left_in_the_model_is_refused():
    model = lag()
    model.x[10].fix(3)
    with pytest.raises(ModelError, match=r"x\[10\].*release any target"):
        fit(model, STEPPED, **LAG)


def test_a_saved_fit_loads(tmp_path):
    sample = Fit.load(SAMPLE)
    assert sample["tau"].value == approx(1.5) and sample.rate_limits[1].side == "upper"
    result = fit(lag(), STEPPED, **LAG, rate_limits=10)
    result.save(tmp_path / "fit.json")
    assert Fit.load(tmp_path / "fit.json") == result
    assert result.to_dict().keys() >= json.loads(SAMPLE.read_text()).keys()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"estimates": [{"name": "k"}]}, "damaged at 'estimates.0.value'"),
        ({"correlation": [[1.0]]}, "do not fit together"),
        ({"squared_error": float("nan")}, "not JSON"),
    ],
)
def test_a_newer_or_damaged_fit_is_refused(tmp_path, change, message):
    (tmp_path / "fit.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(ModelError, match=message):
        Fit.load(tmp_path / "fit.json")
