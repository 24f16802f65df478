import json
import os
import pty
import subprocess
import sys
import textwrap
from pathlib import Path

import pandas as pd
import pytest

TANK = """
import pyomo.environ as pyo
from pyomo import dae

def build(q_max=0.8):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 10))
    m.h = pyo.Var(m.t, bounds=(None, 2), doc="Füllstand")
    m.q = pyo.Var(m.t, bounds=(0, q_max))
    m.dh = dae.DerivativeVar(m.h)
    m.balance = pyo.Constraint(m.t, rule=lambda _, t: m.dh[t] == 1 - m.q[t])
    m.h[0].fix(1)
    return m
"""
COMMAND = [sys.executable, "-m", "case_studies.cli"]


def write(text, name="model.py", encoding="utf-8"):
    Path(name).write_text(text, encoding=encoding)
    return name


def test_diagnose_prints_saves_and_reports_again(dynrelax):
    first = dynrelax("diagnose", write(TANK), "--json", "out/d.json", "--html", "out/d.html")
    assert (first.exit_code, first.stderr) == (1, "")
    assert "q[*] upper  0.8   0.9  +0.1" in first.stdout
    assert "h[*] upper  2     3    +1      5 to 10  yes" in first.stdout
    assert json.loads(Path("out/d.json").read_text())["verdict"] == "infeasible"
    again = dynrelax("report", "out/d.json", "--html", "again.html")
    assert (again.exit_code, again.stdout) == (0, first.stdout)
    assert Path("again.html").read_bytes() == Path("out/d.html").read_bytes()


@pytest.mark.parametrize(
    ("tail", "target", "options", "code"),
    [
        ("model = build(1)\nsame = model\nprint('noise')", "model.py", [], 0),
        ("a, b = build(1), build()", "model.py:b", [], 1),
        ("def roomy(): return build(2)", "model.py:roomy", ["--nfe", "4"], 0),
        ("if __name__ == '__main__': raise SystemExit(9)", "model.py", ["--solver", "pounce"], 1),
        ("", "model.py", ["--option", "max_iter=1"], 3),
        ("m = build(); m.c = pyo.Constraint(expr=m.h[0] == 5)", "model.py", [], 3),
    ],
)
def test_exit_codes_and_ways_to_name_the_model(dynrelax, tail, target, options, code):
    write(TANK + tail)
    result = dynrelax("diagnose", target, *options)
    assert result.exit_code == code
    assert "noise" not in result.stdout


def test_options_reach_the_diagnosis(dynrelax):
    options = ["--hard", "q:upper", "--adjustable", "h[0]", "--nfe", "5", "--sigma", "h=2"]
    assert dynrelax("diagnose", write(TANK), *options, "--json", "d.json").exit_code == 1
    saved = json.loads(Path("d.json").read_text())
    assert {repair["changes"][0]["name"] for repair in saved["repairs"]} == {"h[*]", "h[0]"}
    assert len(saved["trajectories"]["times"]) == 16


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_as_windows_saves_it(dynrelax, encoding):
    assert "Füllstand" in dynrelax("diagnose", write(TANK, encoding=encoding)).stdout


@pytest.mark.parametrize(
    ("source", "words", "message"),
    [
        (TANK, ["diagnose", "missing.py"], "Cannot read 'missing.py'"),
        ("x = 1\ny = x / 0", [], "failed at line 2: ZeroDivisionError"),
        ("def (", [], "failed at line 1: SyntaxError"),
        ("import sys; sys.exit(1)", [], "calls exit()"),
        ("x = 1", [], "holds no Pyomo model"),
        ("def build(): pass", [], "returned NoneType"),
        ("def build(size): pass", [], "Give its arguments defaults"),
        (TANK + "a, b = build(), build()", [], "several models: a, b"),
        (TANK, ["diagnose", "model.py:biuld"], "Did you mean 'build'"),
        ("import pyomo.environ as pyo\nm = pyo.AbstractModel()", [], "is abstract"),
        (
            TANK + "m = build(); m.a = pyo.Objective(expr=1); m.b = pyo.Objective(expr=2)",
            [],
            "2 active objectives",
        ),
        (TANK, ["diagnose", "model.py", "--hard", "hh"], "Did you mean 'h[*]'"),
        (TANK, ["diagnose", "model.py", "--sigma", "h=0"], "must be a positive number"),
        (TANK, ["diagnose", "model.py", "--nfe", "100000000"], "from 1 to 20,000"),
        (TANK, ["diagnose", "model.py", "--option", "tol=-1"], "IPOPT rejected its options"),
        (
            "raise Exception('ran')",
            ["diagnose", "model.py", "--json", "model.py/d.json"],
            "Cannot write",
        ),
        (TANK, ["diagnose", "model.py", "--html", "model.py"], "would overwrite"),
        (TANK, ["report", "model.py"], "is not JSON"),
        (TANK, ["run", "batch_reacter"], "Did you mean 'batch_reactor'"),
        (TANK, ["run", "batch_reactor", "--scenario", "hotstart"], "Did you mean 'hot_start'"),
        (TANK, ["run", "batch_reactor", "--set", "CCmax=1"], "Did you mean 'CC_max'"),
        (TANK, ["run", "batch_reactor", "--set", "nfe=many"], "must be a whole number"),
        (TANK, ["run", "batch_reactor", "--set", "nfe=0"], "from 1 to 20,000"),
        (TANK, ["run", "batch_reactor", "--out", "model.py"], "Cannot write"),
        (TANK, ["sweep", "model.py", "--vary", "qmax=1,2"], "Did you mean 'q_max'"),
        (TANK, ["sweep", "model.py", "--vary", "q_max=0:1:1e12"], "more than 100,000 points"),
        (TANK, ["sweep", "model.py", "--vary", "q_max=0:1"], "FIRST:LAST:COUNT"),
        (TANK, ["sweep", "batch_reactor", "--vary", "CC_max=a,b"], "must be a finite number"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(dynrelax, source, words, message):
    write(source)
    result = dynrelax(*(words or ["diagnose", "model.py"]))
    assert (result.exit_code, result.stdout) == (2, "")
    (line,) = result.stderr.splitlines()
    assert message in line
    assert [each.name for each in Path().iterdir()] == ["model.py"]


@pytest.mark.slow
def test_a_run_of_all_scenarios_with_a_setting(dynrelax):
    result = dynrelax(
        "run",
        "batch_reactor",
        "--set",
        "nfe=5",
        "--set",
        "initial_T=770",
        "--set",
        "sample_time=5",
        "--out",
        "all",
    )
    assert result.exit_code == 0
    assert len(list(Path("all").iterdir())) == 7
    assert {each.name for each in Path("all/relaxed").iterdir()} == {
        "summary.json",
        "trajectories.csv",
        "trajectories.png",
        "report.html",
    }
    summary = json.loads(Path("all/relaxed/summary.json").read_text())
    assert (summary["format_version"], summary["case"], summary["scenario"]) == (
        1,
        "batch_reactor",
        "relaxed",
    )
    assert pd.read_csv("all/relaxed/trajectories.csv")["T"][0] == 770
    assert "Published" not in result.stdout


def test_published_values_stand_beside_computed_ones(dynrelax):
    assert (
        "final_CB  0.540616  0.5406"
        in dynrelax("run", "batch_reactor", "--scenario", "original").stdout
    )


def test_a_sweep_of_a_case_study(dynrelax):
    result = dynrelax(
        "sweep", "batch_reactor", "--set", "nfe=5", "--vary", "CC_max=0.1,0.2", "--out", "map"
    )
    assert result.exit_code == 0
    assert list(pd.read_csv("map/sweep.csv")["verdict"]) == ["infeasible", "feasible"]
    assert Path("map/sweep.png").read_bytes().startswith(b"\x89PNG")


SQUARES = """
    from dataclasses import dataclass
    from case_studies import CaseStudy, Outcome, Scenario

    @dataclass(frozen=True)
    class Settings:
        side: float = 2.0

    def run(settings):
        return Outcome({"area": settings.side**2})

    CASE_STUDY = CaseStudy("[bold]Squares", [Scenario("plain", "A square.", Settings(), run)])
"""


def test_a_broken_plug_in_is_reported_and_the_others_work(dynrelax, tmp_path, monkeypatch):
    record = tmp_path / "third_party-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: third-party\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text(
        "[dynrelax.case_studies]\nbad = bad_study\ngood = good_study\n"
    )
    write("import no_such_package", "bad_study.py")
    write(textwrap.dedent(SQUARES), "good_study.py")
    monkeypatch.syspath_prepend(tmp_path)
    listing = dynrelax("list")
    assert listing.exit_code == 0
    assert "'bad' (bad_study) is broken: ModuleNotFoundError" in listing.stderr
    assert "batch_reactor" in listing.stdout
    assert "good  [bold]Squares" in listing.stdout
    assert dynrelax("run", "bad").exit_code == 2
    assert dynrelax("run", "good", "--set", "side=3").exit_code == 0
    summary = json.loads(Path("results/good/plain/summary.json").read_text())
    assert (summary["metrics"], summary["diagnosis"]) == ({"area": 9}, None)


def on_a_terminal(words, **environment):
    """What the command writes when both of its streams are a terminal."""
    leader, follower = pty.openpty()
    usual = {name: value for name, value in os.environ.items() if name != "NO_COLOR"}
    settings = {**usual, "TERM": "xterm", **environment}
    with subprocess.Popen([*COMMAND, *words], stdout=follower, stderr=follower, env=settings):
        os.close(follower)
        output = b""
        try:
            while chunk := os.read(leader, 65536):
                output += chunk
        except OSError:  # Linux reports the end of a terminal as an error
            pass
    os.close(leader)
    return output.decode()


def test_colour_progress_and_solver_noise(dynrelax):
    words = ["diagnose", write(TANK)]
    coloured, plain = on_a_terminal(words), on_a_terminal(words, NO_COLOR="1")
    assert "\x1b[1;31mINFEASIBLE" in coloured
    assert "Running model.py" in coloured
    assert "INFEASIBLE  No plan" in plain
    piped = subprocess.run(
        [*COMMAND, *words],
        capture_output=True,
        text=True,
        env={**os.environ, "PYTHONIOENCODING": "ascii"},
    )
    assert (piped.returncode, piped.stderr) == (1, "")
    assert piped.stdout.startswith("INFEASIBLE")
    assert "Ipopt" not in piped.stdout
    assert "This is Ipopt" in dynrelax(*words, "--verbose").stdout


def test_help_loads_no_heavy_library():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    assert "diagnose" in result.stdout
    assert not [
        name
        for name in ("pyomo", "casadi", "pandas", "matplotlib", "idaes")
        if name in result.stderr
    ]


def test_a_plug_in_installed_by_pip_is_listed_and_runs(dynrelax, tmp_path, monkeypatch):
    (tmp_path / "source").mkdir()
    project = """
        [project]
        name = "squares"
        version = "1"
        [project.entry-points."dynrelax.case_studies"]
        squares = "squares_study"
    """
    write(textwrap.dedent(project), "source/pyproject.toml")
    write(textwrap.dedent(SQUARES), "source/squares_study.py")
    install = ["pip", "install", "-q", "--no-index", "--no-build-isolation", "--target", "site"]
    subprocess.run([sys.executable, "-m", *install, "./source"], check=True)
    monkeypatch.syspath_prepend(tmp_path / "site")
    assert "squares  [bold]Squares" in dynrelax("list").stdout
    assert dynrelax("run", "squares", "--scenario", "plain", "--out", "out").exit_code == 0
    assert json.loads(Path("out/summary.json").read_text())["metrics"] == {"area": 4}
