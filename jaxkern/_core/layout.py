"""What a model remembers of how its training inputs were given, to read new ones alike."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._core.checks import Points, place, read_points
from jaxkern._core.frames import Names, column_names, with_columns
from jaxkern._core.narrowing import less_origin

T = TypeVar("T")


class Layout(eqx.Module):
    """A model has None in its place if there is nothing to remember.

    Attributes:
        columns: The names of a data frame's columns.
        origin: What was subtracted from float64 inputs before they were narrowed.
        points: The model's `x` less `origin`, with the digits that `x` itself has lost.
        covariates: The names of the columns of a data frame of covariates.
    """

    columns: Names | None = eqx.field(static=True)
    origin: Float[Array, "..."] | None = None
    points: Points | None = None
    covariates: Names | None = eqx.field(static=True, default=None)


def make_layout(columns: Names | None, origin: Any = None) -> Layout | None:
    if columns is None and origin is None:
        return None
    return Layout(columns, None if origin is None else place(origin))


def with_covariate_names(layout: Layout | None, covariates: Any) -> Layout | None:
    names = column_names(covariates)
    return (
        layout if names is None else dataclasses.replace(layout or Layout(None), covariates=names)
    )


def named_covariates(layout: Layout | None, covariates: Any) -> Any:
    """Those of new rows, with their columns in the order of the fit."""
    return with_columns(covariates, layout and layout.covariates, "covariates")


def with_layout(model: T, layout: Layout | None) -> T:
    """A `model` that was fitted on inputs less the origin, as one of the inputs that were given."""
    fitted: Any = model
    if layout is None or layout.origin is None or fitted.x is None:
        return dataclasses.replace(fitted, _layout=layout)
    given = fitted.x + jnp.asarray(layout.origin)[None]
    return dataclasses.replace(
        fitted, x=given, _layout=dataclasses.replace(layout, points=fitted.x)
    )


def new_points(layout: Layout | None, x: Any, name: str = "x", extra: int = 0) -> Points:
    """`x` in the columns and from the origin of the training inputs."""
    if layout is None:
        return place(read_points(x, name))
    x = read_points(with_columns(x, layout.columns, name, extra), name)
    return place(less_origin(x, layout.origin))


def expansion_points(layout: Layout | None, x: Points | None) -> Points | None:
    """The points with which `new_points` are to be compared."""
    return x if layout is None or layout.points is None else layout.points
