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
    ("_fit", "Model", "_solve.model"),
    ("_quantiles", "Quantiles", "_applications.quantiles"),
    ("_solution", "Solution", "_solve.solution"),
    ("_status", "SolveError", "_core.status"),
    ("_status", "Status", "_core.status"),
    ("grams._base", "Dense", "grams._dense"),
    ("grams._base", "Features", "grams._features"),
    ("solvers._driver", "Iterate", "solvers._base"),
)


def install() -> None:
    """Make every old name importable."""
    for old, name, new in MOVED:
        old = f"jaxkern.{old}"
        if old not in sys.modules and importlib.util.find_spec(old) is None:
            sys.modules[old] = ModuleType(old, "The old home of classes that pickles name.")
        moved = getattr(importlib.import_module(f"jaxkern.{new}"), name)
        setattr(importlib.import_module(old), name, moved)
