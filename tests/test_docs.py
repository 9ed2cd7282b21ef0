"""The code in the README and the manual runs, in float32, and so does the demo."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S):
        exec(compile(block, str(page), "exec"), namespace)
    assert "jk" in namespace


def test_links_resolve():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link in re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]+)?\)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_the_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs" / "build_api.py"))["build"]()
    assert built == (ROOT / "docs" / "api.md").read_text("utf-8"), "Run `python docs/build_api.py`."


def test_demo(float32, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo", str(tmp_path / "demo.png")])
    runpy.run_module("jaxkern.demo", run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    best = {
        name: min(float(row[2]) for row in rows if row[0] == name) for name in ("square", "Huber")
    }
    assert best["Huber"] < best["square"] / 2
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
