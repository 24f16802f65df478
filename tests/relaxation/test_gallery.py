"""Small models of the kinds that users bring. Each file's EXPECTED is its right answer."""

import ast
import json
from pathlib import Path

import pytest

GALLERY = Path(__file__).parents[1] / "gallery"
SLOW = {"obstacle", "goddard_rocket", "penicillin", "robot_arm", "orbit_raising"}


def cases():
    for path in sorted(GALLERY.rglob("*.py")):
        (value,) = (
            ast.literal_eval(node.value)
            for node in ast.parse(path.read_text()).body
            if isinstance(node, ast.Assign) and getattr(node.targets[0], "id", "") == "EXPECTED"
        )
        for expected in value if isinstance(value, list) else [value]:
            function = expected.get("function")
            is_slow = path.parent.name == "large" or (path.stem in SLOW and function != "feasible")
            yield pytest.param(
                f"{path}:{function}" if function else path,
                expected,
                id=f"{path.stem}:{function}" if function else path.stem,
                marks=[pytest.mark.slow] * is_slow,
            )


def label(limit):
    return f"{limit['name']} {limit['side']}"


@pytest.mark.parametrize(("target", "expected"), list(cases()))
def test_the_answer_is_right(dynrelax, target, expected):
    printed = dynrelax("diagnose", target, "--json", "d.json", *expected.get("args", [])).stdout
    result, rel = json.loads(Path("d.json").read_text()), expected.get("tolerance", 0.01)
    assert result["verdict"] == expected["verdict"], printed
    assert result["residual"] <= 1e-6
    if "objective" in expected:
        assert result["objective"] == pytest.approx(expected["objective"], rel=rel)
    conflicts = [sorted(map(label, conflict["limits"])) for conflict in result["conflicts"]]
    assert "conflict" not in expected or sorted(expected["conflict"]) in conflicts
    names = {limit["name"] for conflict in result["conflicts"] for limit in conflict["limits"]}
    for key in ("repairs", "data_repairs"):
        changes = [repair["changes"] for repair in result[key]]
        single = {label(each[0]): each[0]["amount"] for each in changes if len(each) == 1}
        wanted = expected.get(key, {})
        assert {name: single.get(name) for name in wanted} == pytest.approx(wanted, rel=rel)
        assert all(repair["residual"] <= 1e-6 for repair in result[key])
        names |= {change["name"] for each in changes for change in each}
    assert names >= set(expected.get("names", []))
    assert len(result["repairs"]) <= expected.get("most_repairs", 100)
    if "window" in expected:
        change = result["repairs"][0]["changes"][0]
        assert [change["start"], change["end"]] == expected["window"]
    if "findings" in expected:
        assert sorted({each["code"] for each in result["findings"]}) == expected["findings"]
    assert not [each for each in expected.get("unsaid", []) if each in " ".join(printed.split())]
    assert not (expected.get("proved") and result["local"])
