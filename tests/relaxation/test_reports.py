"""Text, tables, figures, saved files and the HTML page."""

import base64
import io
import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from pyomo import dae
from rich.console import Console

from pyomo_models.support.files import replacing, write_csv
from relaxation import Diagnosis, ModelError, diagnose
from relaxation.report.terminal import show
from tests import models
from tests.models import add_state, collocate, timed

HOSTILE = "<b>x$_^$</b>[/red]"


def hostile_model():
    m = timed(10)
    m.name = "<script>alert(1)</script>"
    m.add_component(
        "=q", pyo.Var(m.t, bounds=(0, 0.8), doc="\x1b[31m<img src=http://example.invalid/x>")
    )
    add_state(
        m, m.t, HOSTILE, lambda m, t: 1 - m.component("=q")[t], 1, bounds=(None, 2), doc="$\\bad{"
    )
    return collocate(m, 5)


BUILDERS = {
    "reactor": lambda: diagnose(models.reactor(10, 0.1), trade_off=("CC", "T")),
    "two conflicts": lambda: diagnose(models.two_tanks()),
    "targets": lambda: diagnose(models.short_cart()),
    "feasible": lambda: diagnose(models.reactor(10, 0.15)),
    "faulty": lambda: diagnose(models.decay()),
    "no repair": lambda: diagnose(models.tank(), hard=["h", "q"]),
    "undetermined": lambda: diagnose(models.tank(), time_limit=1e-9),
    "hostile": lambda: diagnose(hostile_model()),
}


@pytest.fixture(scope="module")
def results():
    return {name: build() for name, build in BUILDERS.items()}


def test_the_idle_side_of_a_bound_is_plotted_when_it_is_named():
    m = pyo.ConcreteModel()
    m.y = pyo.Var(bounds=(-1, 1), initialize=0.3)
    m.gap = pyo.Constraint(expr=m.y**2 >= 4)
    result = diagnose(m, hard="y:lower")
    assert len(result.plot("y:lower").axes) == 1


def test_details_give_way_where_that_makes_the_text_fit_one_screen():
    result = diagnose(models.two_tanks(q_max=(0.8, 0.6)))
    wordy = tuple(
        replace(each, limits=tuple(replace(limit, doc="a word " * 100) for limit in each.limits))
        for each in result.conflicts
    )
    text = str(replace(result, conflicts=wordy))
    assert len(text.splitlines()) <= 30
    assert "a word" not in text
    assert "tank[0].h[*] upper binds" in text


def test_the_text_puts_the_answer_first_and_fits_one_screen(results):
    lines = str(results["reactor"]).splitlines()
    assert lines[0].startswith("INFEASIBLE")
    assert len(lines) <= 24
    assert "reactor.T[*] lower" in "".join(lines[4:7])
    assert any("reactor.T[*] >= 650 K" in line for line in lines[7:])
    assert re.search(
        r"reactor\.ramp\[\*\] lower +-15 K/h +-17\.\d+ K/h .* h +0\.51\d+ +yes", "\n".join(lines)
    )


def test_pyomo_units_and_docs_are_used():
    m = timed(10)
    metre, hour = pyo.units.m, pyo.units.hr
    m.h = pyo.Var(m.t, bounds=(None, 2), units=metre, doc="level in the sump")
    m.dh = dae.DerivativeVar(m.h, units=metre / hour)
    m.rise = pyo.Constraint(m.t, rule=lambda m, t: m.dh[t] == 0.2 * metre / hour)
    m.h[0].fix(1)
    assert "(level in the sump) binds from t = 5 to 10 h" in str(diagnose(m))
    assert "h[*] <= 2 m" in str(diagnose(m))


@pytest.mark.parametrize("width", [30, 60, 80, 200])
def test_no_figure_is_cut_in_a_narrow_window(results, width):
    output = io.StringIO()
    show(results["two conflicts"], Console(file=output, width=width))
    assert max(map(len, output.getvalue().splitlines())) <= width
    assert "…" not in output.getvalue()
    assert output.getvalue().count("+0.3") == 2


def test_names_stay_text(results, tmp_path):
    result = results["hostile"]
    assert HOSTILE in str(result)
    assert "\x1b" not in str(result)
    page = result.to_html()
    drawings = [base64.b64decode(each).decode() for each in re.findall(r"base64,([^\"]+)", page)]
    assert any("&lt;b&gt;x$_^$&lt;/b&gt;[/red]" in drawing for drawing in drawings)
    for figure in (result.plot(), result.plot_timeline()):
        figure.savefig(io.BytesIO())
    write_csv(tmp_path / "plan.csv", result.plan)
    assert not re.search(r'(^|,)"?=', (tmp_path / "plan.csv").read_text())


def test_the_json_has_the_documented_keys(results):
    data = json.loads(json.dumps(results["reactor"].to_dict(), allow_nan=False))
    assert (data["format_version"], data["verdict"]) == (1, "infeasible")
    assert {"kind", "minimal", "limits"} <= data["conflicts"][0].keys()
    assert {"name", "side", "hard", "start", "end"} <= data["conflicts"][0]["limits"][0].keys()
    assert {"changes", "objective", "verified"} <= data["repairs"][0].keys()
    assert {"name", "side", "amount", "start", "end"} <= data["repairs"][0]["changes"][0].keys()
    assert {"name", "side", "peak", "start", "end"} <= data["violations"][0].keys()
    assert {"code", "components", "message"} <= results["faulty"].to_dict()["findings"][0].keys()


@pytest.mark.parametrize("name", BUILDERS)
def test_a_saved_diagnosis_loads_whole(results, name, tmp_path):
    results[name].save(tmp_path / "saved.json")
    assert Diagnosis.load(tmp_path / "saved.json") == results[name]


def test_a_file_of_format_1_still_opens_and_its_repair_applies():
    result = Diagnosis.load(Path(__file__).with_name("saved_format_1.json"))
    assert "h[*] <= 2 and q[*] <= 0.8 cannot both hold" in str(result)
    assert result.plan.shape == (7, 3)
    assert "<img" in result.to_html()
    m = models.tank()
    result.repairs[0].apply(m)
    assert diagnose(m).verdict == "feasible"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "damaged or is not JSON"),
        (lambda text: "[]", "holds no saved diagnosis"),
        (
            lambda text: text.replace('"format_version": 1', '"format_version": 2'),
            "Upgrade dynrelax",
        ),
        (lambda text: text.replace('"infeasible"', '"maybe"'), "damaged at 'verdict'"),
        (lambda text: text.replace('"times": [0.0,', '"times": ['), "do not fit together"),
        (lambda text: text.replace('"value": 2.0', '"value": NaN'), "not a finite number"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(results, tmp_path, damage, message):
    (tmp_path / "saved.json").write_text(damage(json.dumps(results["two conflicts"].to_dict())))
    with pytest.raises(ModelError, match=message):
        Diagnosis.load(tmp_path / "saved.json")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "report.html").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "report.html") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [
        ("report.html", "old")
    ]


def test_tables(results):
    result = results["two conflicts"]
    assert list(result.table("repairs").groupby("repair").size()) == [2] * 4
    assert list(result.table("conflicts")["kind"]) == ["tendency"] * 4
    assert result.table("findings").empty
    assert result.plan.index.name == "time"
    assert result.plan["tank[0].h[*]"].iloc[0] == 1


def test_figures_go_onto_the_callers_axes(results):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert results["reactor"].plot("T:lower", ax=left) is figure
    assert results["reactor"].plot_timeline(ax=right) is figure
    assert left.lines[0].get_ydata()[0] == 780
    assert len(right.get_yticks()) == 3


def test_reports_do_not_touch_the_global_back_end():
    script = (
        "import matplotlib.pyplot as plt; plt.switch_backend('pdf');"
        "from relaxation import diagnose; from tests.models import tank;"
        "result = diagnose(tank()); result.plot(); result.to_html();"
        "assert plt.get_backend() == 'pdf' and not plt.get_fignums();"
        "assert plt.rcParams['text.parse_math']"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])


def test_a_notebook_gets_a_fragment_that_styles_only_itself(results):
    fragment = results["feasible"]._repr_html_()
    assert "<html" not in fragment
    rules = re.findall(
        r"([^{}]+)\{[^{}]*\}", fragment.partition("</style>")[0].removeprefix("<style>")
    )
    assert all(rule.strip().startswith(".dynrelax") for rule in rules)


def test_a_large_model_shows_the_few_limits_that_matter():
    m = models.tank(nfe=0)
    m.spare = pyo.Var(m.t, range(500), bounds=(-1, 1e3))
    m.follow = pyo.Constraint(m.t, range(500), rule=lambda m, t, k: m.spare[t, k] == m.h[t] + k)
    page = diagnose(collocate(m, 2)).to_html()
    assert len(page.encode()) < 500_000
    assert "spare" not in page


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("no Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (
            "reactor",
            [
                "Infeasible",
                "reactor.CC[*] ≤ 0.1",
                "-17.18",
                "Trade-offs",
                "confirms 3 of 3",
                "pyomo",
            ],
        ),
        (
            "two conflicts",
            ["2 conflicts", "No single limit is enough", "The plan under each repair"],
        ),
        ("targets", ["terminal", "arrive target"]),
        ("feasible", ["Feasible", "Simulation confirms"]),
        ("faulty", ["Faulty model", "no limit is to blame"]),
        ("no repair", ["No change to the soft limits"]),
        ("undetermined", ["Undetermined", "Allow more with --time-limit"]),
        ("hostile", [HOSTILE, "<script>alert(1)</script>"]),
    ],
)
def test_the_page_in_a_phones_browser(results, browser, tmp_path, name, expected):
    results[name].to_html(tmp_path / "report.html")
    page = browser.new_page(viewport={"width": 375, "height": 700})
    complaints, requests = [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    text = page.inner_text("body").replace("\u00a0", " ")
    assert [phrase for phrase in expected if phrase not in text] == []
    assert complaints == []
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    page.close()
