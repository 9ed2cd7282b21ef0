"""Where pickles of earlier releases look for classes that have since moved.

A pickle names each class by its module. `install` puts every class of the table back under its old
name, so a module can move or split without leaving a stub behind. Rows are never removed.
"""

import importlib
import importlib.util
import sys
from types import ModuleType

# The old module, the class, and the module that holds it today.
MOVED = (
    ("_bands", "Bands", "_applications.bands"),
    ("_core.layout", "Layout", "_inputs.layout"),
    ("_core.status", "Cause", "_results.status"),
    ("_core.status", "SolveError", "_results.status"),
    ("_core.status", "Status", "_results.status"),
    ("_fit", "Model", "_solve.model"),
    ("_quantiles", "Quantiles", "_applications.quantiles"),
    ("_solution", "Solution", "_solve.solution"),
    ("_status", "SolveError", "_results.status"),
    ("_status", "Status", "_results.status"),
    ("grams._base", "Dense", "grams._dense"),
    ("grams._base", "Features", "grams._features"),
    ("solvers._driver", "Iterate", "solvers._base"),
)


def install() -> None:
    """Make every old name importable."""
    for old, name, new in MOVED:
        setattr(_module(f"jaxkern.{old}"), name, getattr(_module(f"jaxkern.{new}"), name))


def _module(name: str) -> ModuleType:
    """That module, or if it is gone an empty one in its place."""
    if name not in sys.modules:
        parent = _module(name.rpartition(".")[0])
        if not hasattr(parent, "__path__") or importlib.util.find_spec(name) is None:
            sys.modules[name] = ModuleType(name, "The old home of classes that pickles name.")
    return importlib.import_module(name)
