"""What a model remembers of how its training inputs were given, to read new ones alike."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from jaxkern._inputs.checks import Points, as_points
from jaxkern._inputs.factors import Factors, with_dummies
from jaxkern._inputs.frames import Names, with_columns


class Layout(eqx.Module):
    """A model has None in its place if there is nothing to remember.

    Attributes:
        columns: The names of a data frame's columns.
        covariates: The names of the columns of a data frame of covariates.
        factors: Which of the covariates have levels.
        outside: A digest of each outside variable that the kernel read. See `outside.py`.
    """

    columns: Names | None = eqx.field(static=True)
    covariates: Names | None = eqx.field(static=True, default=None)
    factors: Factors | None = eqx.field(static=True, default=None)
    outside: tuple[tuple[str, str], ...] | None = eqx.field(static=True, default=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An old `origin` and `points` stay until `upgrade_centred_points` takes them."""
        is_centred = state.get("points") is not None
        names = [field.name for field in dataclasses.fields(self)]
        names += ["origin", "points"] if is_centred else []
        vars(self).update({name: state.get(name) for name in names})


def named_covariates(layout: Layout | None, covariates: Any) -> Any:
    """Those of new rows, with their columns in the order of the fit."""
    if layout is None:
        return covariates
    ordered = with_columns(covariates, layout.covariates, "covariates")
    return with_dummies(ordered, layout.factors or ())


def with_layout(model: Any, layout: Layout | None) -> Any:
    return dataclasses.replace(model, _layout=layout)


def new_points(layout: Layout | None, x: Any, name: str = "x", extra: int = 0) -> Points:
    """`x` in the columns of the training inputs."""
    return as_points(with_columns(x, layout and layout.columns, name, extra), name)


def upgrade_centred_points(model: Any, /) -> None:
    """Up to format version 4, a float32 layout could hold the model's `x` as `origin` + `points`.

    Their sum in float64 has the digits that `x` itself has lost.
    """
    old = {} if model._layout is None else vars(model._layout)
    origin = old.pop("origin", None)
    points = old.pop("points", None)
    if points is None:
        return
    # The axis of the rows follows those of any batch of models.
    rows = next(k for k in range(points.ndim) if origin.shape == _without(points.shape, k))
    x = np.asarray(points, float) + np.expand_dims(np.asarray(origin, float), rows)
    vars(model)["_exact"] = {"kernel": model.kernel, "x": x}


def _without(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return shape[:axis] + shape[axis + 1 :]
