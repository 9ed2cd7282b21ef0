"""The public names, which are kept for good, and the direction of imports."""

import ast
import importlib
import inspect
from pathlib import Path

import jaxkern

MODULES = [
    "",
    ".convex",
    ".datasets",
    ".flows",
    ".grams",
    ".grids",
    ".kernels",
    ".losses",
    ".plot",
    ".regularizers",
    ".robust",
    ".sklearn",
    ".solvers",
]
LAYERS = [
    {"_core", "_status"},
    {"convex", "datasets"},
    {"losses", "regularizers", "grams"},
    {"kernels"},
    {"solvers"},
    {"_solution", "_conclusion", "_inputs", "_solve", "_fit"},
    {"flows", "robust", "_selection", "_saving", "_ranking", "grids"},
    {"_bands", "_long_table", "_quantiles"},
    {"sklearn", "plot"},
    {"demo", "__init__"},
]


def public_names():
    """Every public name, and after a dot or in brackets each member and argument that it has."""
    for suffix in MODULES:
        module = importlib.import_module("jaxkern" + suffix)
        for name in module.__all__:
            obj, full = getattr(module, name), f"jaxkern{suffix}.{name}"
            yield full
            if inspect.isclass(obj):
                ours = [c for c in obj.__mro__ if c.__module__.startswith("jaxkern")]
                members = {m for c in ours for m in (*vars(c), *vars(c).get("__annotations__", ()))}
                yield from (f"{full}.{m}" for m in members if not m.startswith(("_", "set_")))
                obj = obj.__init__
            if inspect.isfunction(obj):
                arguments = inspect.signature(obj).parameters
                yield from (f"{full}({a})" for a in arguments if a != "self" and a[0] != "_")


def test_public_names_are_recorded():
    """Add new names to the file. Never remove one."""
    recorded = set(Path(__file__).with_name("public_names.txt").read_text().split())
    assert set(public_names()) == recorded


def test_imports_point_one_way():
    level = {name: k for k, names in enumerate(LAYERS) for name in names}
    root = Path(jaxkern.__file__).parent
    for file in root.rglob("*.py"):
        own = file.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.parse(file.read_text("utf-8")).body:  # Not those for the type checker.
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("jaxkern"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert level[name] <= level[own], f"{file} imports {name}"
