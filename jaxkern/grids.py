"""Default grids of hyperparameters, from the data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern._inputs.checks import as_float, float_points
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.missing import missing_as_nan
from jaxkern._numerics.arrays import eps, safe_sqrt
from jaxkern._runtime.compilation import numpy_rules
from jaxkern._runtime.precision import coarsest, float_dtype
from jaxkern._runtime.trees import cast
from jaxkern.convex._projections import dual_exponent, norm
from jaxkern.grams._dense import as_any_gram, checked_part
from jaxkern.grams._features import Features
from jaxkern.grams._operator import Quadratic, as_operator
from jaxkern.kernels._distance import squared_distances

__all__ = ["epsilons", "kappas", "lams", "lengthscales", "median_distance"]

# How far below the Gram's diagonal `lams` goes, for a float64 Gram and a rounded one: about as far
# as rounding lets a solve be trusted.
_LEAST_LAM = 1e-7, 1e-5
_UNSHRUNK = 1e-2  # A `lam` of this share of a feature's mean square shrinks its weight by as much.


@entry_point("x")
def median_distance(x: ArrayLike) -> Float[Array, ""]:
    """The median distance between distinct points, or 1 if there are none.

    Beyond 1,024 rows it is that of about 500, evenly spaced.

    Examples:
        >>> print(jk.grids.median_distance([0.0, 1.0, 3.0]))
        2.0
    """
    points = float_points(x)
    points = points[checked_part(len(points))]
    points = points.reshape(len(points), -1)
    distances = safe_sqrt(squared_distances(points, points, False))[jnp.triu_indices(len(points))]
    return jnp.nan_to_num(jnp.nanmedian(jnp.where(distances > 0, distances, jnp.nan)), nan=1)


@entry_point("x")
def lengthscales(x: ArrayLike, size: int = 7) -> Float[Array, " size"]:
    """A geometric grid from 1/16 of the median distance to 4 times it.

    Examples:
        >>> print(jk.grids.lengthscales([0.0, 1.0, 3.0], 3).round(3))
        [0.125 1.    8.   ]
    """
    median = median_distance(x)
    return median * jnp.geomspace(1 / 16, 4, size, dtype=median.dtype)


@entry_point("gram")
def lams(gram: Any, size: int = 10) -> Float[Array, " size"]:
    """A decreasing geometric grid, from nearly a constant fit to nearly interpolation.

    It runs from the mean diagonal of the Gram down by a factor of 1e7, or 1e5 if it is float32. For
    a loss that is not quadratic near zero, it assumes residuals of order one. On explicit features
    of very different sizes it goes on until the smallest of them is no longer shrunk.

    Examples:
        >>> print(*(f"{lam:g}" for lam in jk.grids.lams(jnp.eye(4), 2)))
        1 1e-05
    """
    gram = as_any_gram(gram)
    operator = as_operator(cast(gram, float_dtype()))
    if not isinstance(operator, Quadratic):
        raise ValueError("`lams` needs the Gram of an ordinary kernel, not of a tensor kernel.")
    return numpy_rules()(lams_of)(operator, None, gram._dtype_of_entries, size)


def lams_of(
    operator: Quadratic, counted: Bool[Array, " n"] | None, dtype: np.dtype, size: int = 10
) -> Array:
    """`lams` from the rows that are `counted`."""
    diagonal = operator.diagonal()
    top = jnp.mean(diagonal, where=None if counted is None else counted[:, None])
    top = jnp.where(top > 0, top, 1)
    bottom = _LEAST_LAM[coarsest(dtype, diagonal.dtype) != np.float64]
    if isinstance(operator.inputs, Features) and operator.outputs is None:
        squares = operator.inputs.phi**2
        squares = jnp.mean(squares, 0, where=None if counted is None else counted[:, None])
        smallest = jnp.min(jnp.where(squares > eps(top) ** 2 * top, squares, top))
        bottom = jnp.minimum(bottom, _UNSHRUNK * smallest / top)
    return top * jnp.geomspace(1, bottom, size, dtype=diagonal.dtype)


def _quantiles(residuals: ArrayLike, p: float, levels: Array, measure: ArrayLike | None) -> Array:
    """Of the rows' p-norms; or at p = ∞, where the losses act entry by entry, of the entries."""
    values = jnp.abs(as_float(missing_as_nan(residuals), "residuals"))
    if values.ndim == 2 and p != jnp.inf:
        weights = None if measure is None else as_float(measure) / jnp.sum(as_float(measure))
        sizes = jax.vmap(lambda row: norm(row, p, weights))(jnp.nan_to_num(values))
        values = jnp.where(jnp.all(jnp.isnan(values), 1), jnp.nan, sizes)
    found = jnp.nanquantile(jnp.where(values > 0, values, jnp.nan), levels.astype(values.dtype))
    return jnp.nan_to_num(found, nan=1)


@entry_point("residuals")
def kappas(
    residuals: ArrayLike, size: int = 5, p: float = 2, measure: ArrayLike | None = None
) -> Float[Array, " size"]:
    """Thresholds for `Huber(kappa, p)` that treat from 80% down to 2% of the residuals as outliers.

    `residuals` come from a pilot fit, best a held-out one, with NaN where unobserved. For curves,
    pass the `measure` of the grid.

    Examples:
        >>> residuals = jnp.arange(1.0, 102)
        >>> print(jk.grids.kappas(residuals, 2).round())
        [21. 99.]
    """
    return _quantiles(residuals, dual_exponent(p), jnp.linspace(0.2, 0.98, size), measure)


@entry_point("residuals")
def epsilons(
    residuals: ArrayLike, size: int = 5, p: float = 2, measure: ArrayLike | None = None
) -> Float[Array, " size"]:
    """Widths of an ε-insensitive tube that hold from 10% to 90% of the residuals, as in `kappas`.

    For `EpsilonInsensitive` on several columns, pass p = ∞.

    Examples:
        >>> residuals = jnp.arange(1.0, 102)
        >>> print(jk.grids.epsilons(residuals, 2).round())
        [11. 91.]
    """
    return _quantiles(residuals, p, jnp.linspace(0.1, 0.9, size), measure)
