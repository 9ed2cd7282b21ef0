"""The columns whose coefficients carry no penalty: the constant, and any covariates.

Solvers call those coefficients the *intercept*. With Z for the columns, it adds Z · intercept to
the predictions, and asks of the dual that Zᵀ · coef be zero. Without covariates Z is a column of
ones, and the intercept has no axis for it.

Covariates are *whitened*: Z is an orthogonal basis of their span, in which each column has a mean
square of one, as the constant has. So their units and their correlations never reach a solver.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxkern._numerics.arrays import Columns, eps, ratio, safe_sqrt
from jaxkern._numerics.lapack import eigh, has_cholesky
from jaxkern._numerics.products import einsum, mm
from jaxkern._numerics.reductions import totals
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.trees import stop_gradient

Intercept = Float[Array, "*q m"]
Moments = Float[Array, "m q q"]

# A covariate depends on those before it if they leave less than this many of its roundings.
_DEPENDENT = 32


class Span(eqx.Module):
    basis: Float[Array, "n q"] | None = None  # None for the constant alone.

    def zeros(self, like: Columns) -> Intercept:
        if self.basis is None:
            return jnp.zeros_like(like[0])
        return jnp.zeros_like(like, shape=(self.basis.shape[1], like.shape[1]))

    def of_constant(self, level: Float[Array, " m"]) -> Intercept:
        """The intercept that adds `level` to each row. The constant must be the first column."""
        return level if self.basis is None else self.zeros(level[None]).at[0].set(level)

    def at_rows(self, intercept: Intercept | int) -> Array:
        """Z · intercept, in a shape that broadcasts against the predictions."""
        if self.basis is None or isinstance(intercept, int):
            return intercept  # pyright: ignore[reportReturnType]
        return mm(self.basis, intercept)

    def matrix(self, like: Columns) -> Float[Array, "n q"]:
        return jnp.ones_like(like[:, :1]) if self.basis is None else self.basis

    def sums(self, x: Columns) -> Intercept:
        """Zᵀx."""
        return jnp.sum(x, 0) if self.basis is None else mm(self.basis.T, x)

    def means(self, x: Columns) -> Intercept:
        """The intercept that is nearest to `x` in least squares."""
        return jnp.mean(x, 0) if self.basis is None else self.sums(x) / len(x)

    def projection(self, x: Columns) -> Array:
        return self.at_rows(self.means(x))

    def totals(self, signed: Columns, *sizes: Columns) -> list[Intercept]:
        """Zᵀ · signed, then |Z|ᵀ times each of `sizes`, with no derivative."""
        if self.basis is None:
            return totals(signed, *sizes, axis=0)
        basis, signed, *others = stop_gradient((self.basis, *jnp.broadcast_arrays(signed, *sizes)))
        return [mm(basis.T, signed), *(mm(jnp.abs(basis.T), size) for size in others)]

    def moments(self, weights: Columns) -> Moments:
        """Zᵀ diag(w) Z for each column w of `weights`."""
        assert self.basis is not None
        return einsum("ia,ib,ij->jab", self.basis, self.basis, weights)

    def balancing(self, x: Columns, weights: Columns) -> Intercept:
        """The b for which x − weights · Zb is orthogonal to Z."""
        if self.basis is None:
            return ratio(*totals(x, weights, axis=0))
        return by_column(pseudo_inverses(self.moments(weights)), self.sums(x))

    def determined_by(self, counted: Bool[Array, "n m"]) -> Moments:
        """For each column, the projection that drops what changes none of the rows that count."""
        assert self.basis is not None
        moments = self.moments(counted.astype(self.basis.dtype) / len(counted))
        values, vectors = jax.vmap(eigh)(moments)
        lost = vectors * (values < _DEPENDENT * moments.shape[1] * eps(values))[:, None]
        return jnp.eye(moments.shape[1], dtype=values.dtype) - mm(lost, lost.mT)

    def is_determined_by(self, counted: Bool[Array, "n #m"]) -> Bool[Array, ""]:
        """Whether Z has full rank on the rows that count, in each column that has any."""
        assert self.basis is not None
        moments = stop_gradient(self).moments(counted.astype(self.basis.dtype) / len(counted))
        least = _DEPENDENT * eps(moments) * jnp.eye(moments.shape[1], dtype=moments.dtype)
        return jnp.all(jax.vmap(has_cholesky)(moments - least) | ~jnp.any(counted, 0))


def _pseudo_inverse(matrix: Float[Array, "q q"]) -> Float[Array, "q q"]:
    scale = ratio(1, safe_sqrt(jnp.diagonal(matrix)))
    scale = scale[:, None] * scale
    return scale * jnp.linalg.pinv(scale * matrix, rtol=2 * len(matrix) * eps(matrix))


def pseudo_inverses(moments: Moments) -> Moments:
    """With these, an intercept stays where it is in any direction that has no curvature."""
    if moments.shape[1] == 1:
        return ratio(1, moments)
    return jax.vmap(lambda matrix: lane_by_lane(_pseudo_inverse, matrix))(moments)


def by_column(matrices: Moments, intercept: Intercept) -> Intercept:
    """Each matrix times its own column. A single matrix serves them all."""
    return jnp.sum(matrices * intercept.T[:, None], 2).T


class Whitening(NamedTuple):
    """The basis of a `Span` is (covariates − `centre`) · `matrix`, after any constant column.

    Any invertible map gives the same span, so these two are constants, and derivatives in the
    covariates pass through that product alone.
    """

    centre: Float[Array, " d"]
    matrix: Float[Array, "d d"]

    def coefficients(self, intercept: Intercept) -> tuple[Float[Array, " m"], Float[Array, "d m"]]:
        """Those of the constant and of the covariates, as the user gave them."""
        d = len(self.centre)
        slopes = mm(self.matrix, intercept[-d:])
        return jnp.sum(intercept[:-d], 0) - mm(self.centre, slopes), slopes


def _triangle(columns: Float[Array, "n d"]) -> Float[Array, "d d"]:
    n, d = columns.shape
    return jnp.linalg.qr(jnp.pad(columns, ((0, max(d - n, 0)), (0, 0))), mode="r") / n**0.5


def _inverse(triangle: Float[Array, "d d"]) -> Float[Array, "d d"]:
    return solve_triangular(triangle, jnp.eye(len(triangle), dtype=triangle.dtype))


def whitened(covariates: Float[Array, "n d"], constant: bool) -> tuple[Span, Whitening, Array]:
    """The span, its map, and whether the columns are independent. If not, it is a stand-in."""
    fixed = stop_gradient(covariates)
    centre = jnp.mean(fixed, 0) * constant
    sizes = jnp.max(jnp.abs(fixed), 0)
    scaled = ratio(fixed - centre, sizes)
    triangle = lane_by_lane(_triangle, scaled - jnp.mean(scaled, 0) * constant)
    roundings = eps(fixed) * jnp.sqrt(jnp.mean(ratio(fixed, sizes) ** 2, 0))
    # A column of the inverse combines the covariates into one of unit size, and their roundings
    # too.
    is_regular = jnp.all(jnp.abs(jnp.diagonal(triangle)) > _DEPENDENT * roundings)
    inverse = lane_by_lane(
        _inverse, jnp.where(is_regular, triangle, jnp.eye(len(triangle), dtype=triangle.dtype))
    )
    is_independent = is_regular & jnp.all(_DEPENDENT * mm(roundings, jnp.abs(inverse)) < 1)
    matrix = jnp.where(is_independent, ratio(inverse, sizes[:, None]), 0)
    basis = mm(covariates - centre, matrix)
    basis = jnp.hstack([jnp.ones_like(basis[:, :1]), basis]) if constant else basis
    return Span(basis), Whitening(centre, matrix), is_independent
