"""Runs each page's examples in order. Every line of output that a page shows must appear."""

import importlib
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from pyomo.environ import SolverFactory

from case_studies.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(
        r"^```(python|console|text)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_examples_run(page, dynrelax, tmp_path, monkeypatch, capsys):
    (tmp_path / "docs").mkdir()
    for example in (ROOT / "docs").glob("*.py"):
        shutil.copy(example, tmp_path / "docs")
    monkeypatch.syspath_prepend(tmp_path / "docs")
    for table in ("_cls", "_doc"):  # an example may stand in for ipopt
        monkeypatch.setattr(SolverFactory, table, dict(getattr(SolverFactory, table)))
    names = {"__name__": "example"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, str(page), "exec", dont_inherit=True), names)
            continue
        if language == "text" and "\n...\n" in text:  # an excerpt of what was just printed
            printed = " ".join(capsys.readouterr().out.split())
            assert all(" ".join(part.split()) in printed for part in text.split("\n...\n"))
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


def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr


def test_the_reference_lists_exactly_the_public_names():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    sections = dict(re.findall(r"^### `([\w.]+)`\n(.*?)(?=^#|\Z)", text, re.M | re.S))
    packages = [
        path.parent.relative_to(ROOT)
        for path in ROOT.glob("[prc]*/**/__init__.py")
        if "__all__" in path.read_text()
    ]
    assert set(sections) == {".".join(each.parts) for each in packages}
    for module, table in sections.items():
        names = re.findall(r"`(\w+)", " ".join(re.findall(r"^\| ([^|]*)", table, re.M)))
        assert sorted(names) == sorted(importlib.import_module(module).__all__)
    assert all(f"dynrelax {command}" in text for command in main.commands)
