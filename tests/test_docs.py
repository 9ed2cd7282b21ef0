"""The code in the README and the manual runs, in float32, and so does the demo."""

import doctest
import importlib
import inspect
import re
import runpy
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import jaxkern as jk
from tests.test_package import MODULES

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.sweeps) for page in PAGES[1:])],
    ids=lambda page: page.name,
)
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


def public_objects():
    modules = [importlib.import_module("jaxkern" + suffix) for suffix in MODULES]
    return {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}


def test_every_public_function_has_an_example():
    functions = {name: f for name, f in public_objects().items() if inspect.isfunction(f)}
    assert [name for name, f in functions.items() if ">>>" not in f.__doc__] == []


@pytest.mark.sweeps
@pytest.mark.parametrize("suffix", MODULES, ids=lambda suffix: "jaxkern" + suffix)
def test_examples_print_what_they_say(suffix, float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module, runner = importlib.import_module("jaxkern" + suffix), doctest.DocTestRunner()
    for name in module.__all__:
        obj, names = getattr(module, name), dict(jax=jax, jnp=jax.numpy, jk=jk)
        if not inspect.ismodule(obj):
            with np.printoptions(precision=4):
                runner.run(doctest.DocTestParser().get_doctest(obj.__doc__, names, name, None, 0))
    pyplot.close("all")
    assert runner.failures == 0 < runner.tries


@pytest.mark.sweeps
def test_demo(float32, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo", str(tmp_path / "demo.png")])
    runpy.run_module("jaxkern.demo", run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    best = {
        name: np.nanmin([float(row[2]) for row in rows if row[0] == name])
        for name in ("square", "Huber")
    }
    assert best["Huber"] < best["square"] / 2
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
