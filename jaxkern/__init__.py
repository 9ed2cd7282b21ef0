"""Certified, differentiable solvers for robust and sparse kernel learning."""

import importlib
from types import ModuleType

from jaxkern import (
    _moved,
    convex,
    datasets,
    flows,
    grams,
    grids,
    kernels,
    losses,
    regularizers,
    robust,
    solvers,
)
from jaxkern._applications.bands import Bands, conformal, conformal_quantiles
from jaxkern._applications.cv_plus import CrossBands, cv_plus
from jaxkern._applications.long_table import fit_curves, search_curves
from jaxkern._applications.quantiles import Quantiles, fit_quantiles, search_quantiles
from jaxkern._applications.ranking import rank_features
from jaxkern._applications.refit import refit
from jaxkern._diagnostics.diagnose import diagnose
from jaxkern._diagnostics.effect import Effect
from jaxkern._diagnostics.result import Diagnostics
from jaxkern._diagnostics.summary import Summary
from jaxkern._observations.blocks import Constraint, Observations
from jaxkern._observations.fit import fit_observations
from jaxkern._observations.model import ObservationModel
from jaxkern._observations.shapes import Bounded, Convex, Monotone
from jaxkern._results.status import SolveError, Status
from jaxkern._saving.file import load, save
from jaxkern._selection.cross_validation import CrossValidation, cross_validate
from jaxkern._selection.grid import path
from jaxkern._selection.learn import learn
from jaxkern._selection.leave_one_out import leave_one_out
from jaxkern._selection.likelihood import marginal_likelihood
from jaxkern._selection.search import Search, search
from jaxkern._selection.tune import Tuned, tune
from jaxkern._solve.cold_start import cold_start
from jaxkern._solve.fit import fit
from jaxkern._solve.model import Model
from jaxkern._solve.pipeline import solve
from jaxkern._solve.solution import Solution

__all__ = [
    "Bands",
    "Bounded",
    "Constraint",
    "Convex",
    "CrossBands",
    "CrossValidation",
    "Diagnostics",
    "Effect",
    "Model",
    "Monotone",
    "ObservationModel",
    "Observations",
    "Quantiles",
    "Search",
    "Solution",
    "SolveError",
    "Status",
    "Summary",
    "Tuned",
    "cold_start",
    "conformal",
    "conformal_quantiles",
    "convex",
    "cross_validate",
    "cv_plus",
    "datasets",
    "diagnose",
    "fit",
    "fit_curves",
    "fit_observations",
    "fit_quantiles",
    "flows",
    "grams",
    "grids",
    "kernels",
    "learn",
    "leave_one_out",
    "load",
    "losses",
    "marginal_likelihood",
    "path",
    "rank_features",
    "refit",
    "regularizers",
    "robust",
    "save",
    "search",
    "search_curves",
    "search_quantiles",
    "solve",
    "solvers",
    "tune",
]

_moved.install()


def __getattr__(name: str) -> ModuleType:
    """`plot` and `sklearn` need extras, so they are imported on first use."""
    if name in ("plot", "sklearn"):
        return importlib.import_module(f"jaxkern.{name}")
    raise AttributeError(f"module 'jaxkern' has no attribute {name!r}")
