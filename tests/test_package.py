"""The public names, which are kept for good, and the direction of imports."""

import ast
import graphlib
import importlib
import inspect
import re
from pathlib import Path

import jaxkern
from jaxkern._results.status import Reporter


def descendants(cls):
    return [each for child in cls.__subclasses__() for each in (child, *descendants(child))]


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
# The library makes these, so their constructors are no part of the manual.
RESULTS = tuple(f"{cls.__name__}." for cls in (*descendants(Reporter), jaxkern.solvers.Problem))
LAYERS = [
    {"_runtime", "_moved"},
    {"_numerics"},
    {"_results"},
    {"_inputs"},
    {"convex", "datasets"},
    {"losses", "regularizers", "grams"},
    {"kernels"},
    {"_linear"},
    {"_problem"},
    {"solvers"},
    {"_solve", "_observations"},
    {"flows", "robust", "_selection", "_saving", "grids"},
    {"_applications", "_diagnostics"},
    {"sklearn", "plot"},
    {"demo", "__init__"},
]


def shown_members(cls):
    """Those that the reference shows: its own documented members, and those in its docstring."""
    described = re.findall(r"(?m)^\s+(\w+): ", cls.__doc__.partition("Attributes:")[2])
    documented = (
        name for name, x in vars(cls).items() if inspect.getdoc(x) != inspect.getdoc(type(x))
    )
    return {name for name in (*described, *documented) if not name.startswith(("_", "set_"))}


def public_names():
    """Every public name, and after a dot or in brackets each member and argument that is shown."""
    for suffix in MODULES:
        module = importlib.import_module("jaxkern" + suffix)
        for name in module.__all__:
            obj, full = getattr(module, name), f"jaxkern{suffix}.{name}"
            yield full
            if inspect.isclass(obj):
                yield from (f"{full}.{member}" for member in shown_members(obj))
                obj = obj.__init__
            if inspect.isfunction(obj) and not obj.__qualname__.startswith(RESULTS):
                arguments = inspect.signature(obj).parameters
                yield from (f"{full}({a})" for a in arguments if a != "self" and a[0] != "_")


def test_public_names_are_recorded():
    """Add new names to the file. Removing one needs a step in CHANGELOG.md."""
    recorded = set(Path(__file__).with_name("public_names.txt").read_text().split())
    assert set(public_names()) == recorded


def imports():
    """For each module, the library's modules that it imports, for the type checker too."""
    root = Path(jaxkern.__file__).parent
    files = {
        ".".join(file.relative_to(root.parent).with_suffix("").parts): file
        for file in root.rglob("*.py")
    }
    found = {name: set() for name in files}
    for name, file in files.items():
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                wanted = [[alias.name] for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                wanted = [[f"{node.module}.{alias.name}", node.module] for alias in node.names]
            else:
                continue
            for choices in wanted:
                modules = [m for c in choices for m in (c, f"{c}.__init__") if m in files]
                found[name].update(modules[:1])
    return found


def test_imports_point_one_way():
    level = {name: k for k, names in enumerate(LAYERS) for name in names}
    for name, imported in imports().items():
        above = [m for m in imported if level[m.split(".")[1]] > level[name.split(".")[1]]]
        assert not above, f"{name} imports {above}"


def test_no_imports_form_a_circle():
    """Inside a folder too, which the layers do not see. The error names the circle."""
    graph = imports()
    assert "jaxkern.solvers._base" in graph["jaxkern.solvers._driver"]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)
