"""Runs each page's examples in order. Every line of output that a page shows must appear."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(
        r"^```(python|console)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_examples_run(page, dynrelax, tmp_path, monkeypatch):
    (tmp_path / "docs").mkdir()
    shutil.copy(ROOT / "docs" / "tank.py", tmp_path / "docs")
    monkeypatch.syspath_prepend(tmp_path / "docs")
    names = {"__name__": "example"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, str(page), "exec", dont_inherit=True), names)
            continue
        for command, shown in re.findall(r"^\$ dynrelax (.*)\n((?:(?!\$).*\n)*)", text, re.M):
            result = dynrelax(*shlex.split(command))
            assert result.exit_code in (0, 1)
            printed = " ".join(result.stdout.split())
            assert [
                line for line in shown.splitlines() if " ".join(line.split()) not in printed
            ] == []


def test_every_link_leads_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([\w./-]+)", page.read_text(encoding="utf-8"))
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
