"""What a file calls each class, and how the fields of older files become today's."""

import functools
import importlib
from importlib import resources
from typing import Any, NamedTuple

VERSION = 5
ESTIMATORS = (
    "CurveRegressor",
    "DescentRegressor",
    "FRLMRegressor",
    "KernelClassifier",
    "KernelRegressor",
    "LpRegressor",
)


class Saved(NamedTuple):
    name: str
    cls: type
    fields: list[str]


@functools.cache
def classes() -> list[Saved]:
    text = resources.files("jaxkern._saving").joinpath("classes.txt").read_text("utf-8")
    rows = [line.replace(":", " ").split() for line in text.splitlines() if line[0] != "#"]
    return [
        Saved(name, getattr(importlib.import_module(f"jaxkern.{module}"), cls), fields)
        for name, module, cls, *fields in rows
    ]


_EXPANSIONS = "flows.Descent", "flows.Flow", "flows.Penalized", "flows.PenalizedPredictions"
# For each version, the fields that it added and their values in older files.
_ADDED: dict[int, dict[str, dict[str, Any]]] = {
    2: {name: {"intercept": 0.0} for name in _EXPANSIONS},
    3: {
        "Model": {"_layout": None},
        "flows.Selection": {"_layout": None},
        "kernels.Integral": {"measure": None},
        "kernels.Longitudinal": {"dims": 1},
        "robust.LinearFit": {"_layout": None},
    },
    4: {
        "Bands": {"_needs": None},
        "Layout": {"covariates": None},
        "Search": {"_column_lams": None},
        "Solution": {"covariate_coef": None},
    },
    5: {
        **{name: {"_exact": None} for name in ("Model", "robust.LinearFit")},
        "flows.Selection": {"_exact": None, "lam": None},
        "kernels.PolynomialTensor": {"offset": 0.0},
        "solvers.DualGradient": {"delta": None},
        **{name: {"_rounding": None, "_exact": None} for name in _EXPANSIONS},
        "Search": {"outliers": None},
        "Layout": {"factors": None, "outside": None},
        "losses.FromFunction": {"_link": None},
        "Solution": {"prediction_error": None, "_rounding": None, "_exact": None, "_method": None},
        **{f"solvers.{name}": {"direct": False} for name in ("InteriorPoint", "Newton")},
    },
}
# The fields that older files may hold beside today's. The class's `__setstate__` converts them.
RETIRED = {"Layout": {"origin", "points"}}


def migrate(name: str, fields: dict[str, Any], version: int) -> dict[str, Any]:
    """The fields of the class `name`, from a file of `version`, as today's version has them."""
    for later in range(version + 1, VERSION + 1):
        fields = fields | _ADDED[later].get(name, {})
    return fields
