"""H: symmetric, positive semi-definite, and block diagonal over rows."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkern._linear.span import Intercept
from jaxkern._numerics.arrays import (
    Columns,
    by_precision,
    eps,
    positive_or_one,
    pseudorandom,
    ratio,
    safe_sqrt,
)
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import totals
from jaxkern._problem.problem import Problem

# How far H may exceed 1 / G on a kink, in float64 and float32. A solve loses that factor in
# precision, and must keep a few digits. The product with a general block cancels too, and that with
# a Laplacian less so, which leaves them a smaller range.
_DIAGONAL_RANGE = 1e11, 1e6
_LAPLACIAN_RANGE = 1e11, 1e5
_BLOCK_RANGE = 1e9, 1e4
_FLAT_SHARE = 0.1  # Of the mean `local_smoothness`, for a term that is linear all the way to zero.


def _pseudo_inverse(matrix: Array, roundings: float) -> Array:
    """Of a semi-definite matrix whose diagonal may vary widely."""
    scale = ratio(1, safe_sqrt(jnp.diagonal(matrix)))
    scale = scale[:, None] * scale
    return scale * jnp.linalg.pinv(scale * matrix, rtol=roundings * eps(matrix), hermitian=True)


class Curvature(eqx.Module):
    @abc.abstractmethod
    def __call__(self, u: Columns) -> Columns: ...

    def null_component(self, intercept: Intercept) -> Array | int:
        """The part of an intercept that changes no loss. Solving for it diverges."""
        return 0

    def invert_total(self, matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
        """The pseudo-inverse of a sum of H's products, whose rounding hides its null space."""
        return _pseudo_inverse(matrix, 400)

    def resolvent(self, extra: Float[Array, "n #m"]) -> Callable[[Columns], Columns]:
        """The map (I + diag(extra) H)⁻¹, or the identity if H is known only by its products."""
        return lambda u: u

    def preimage(self, g: Columns, scale: Array) -> Columns:
        """A c for which Hc is close to g wherever H is large beside 1 / `scale`."""
        image = self(g)
        size = jnp.sum(image**2 + (g / scale) ** 2, 1, keepdims=True)
        return g * ratio(jnp.sum(g * image, 1, keepdims=True), size)


class Diagonal(Curvature):
    entries: Columns

    def __call__(self, u: Columns) -> Columns:
        return self.entries * u

    def resolvent(self, extra: Array) -> Callable[[Columns], Columns]:
        shrink = 1 / (1 + extra * self.entries)
        return lambda u: shrink * u

    def preimage(self, g: Columns, scale: Array) -> Columns:
        return g * ratio(self.entries, self.entries**2 + scale**-2)


def largest_curvature(problem: Problem) -> float:
    """How far H may exceed 1 / G on a kink."""
    of_rows = _LAPLACIAN_RANGE if problem.piecewise_linear else _BLOCK_RANGE
    ranges = _DIAGONAL_RANGE if problem.elementwise else of_rows
    return problem.quadratic.by_precision(problem.lam, *ranges)


def block_product(blocks: Float[Array, "n m k"], u: Float[Array, "n k"]) -> Columns:
    return jnp.sum(blocks * u[:, None], 2)


class Blocks(Curvature):
    blocks: Float[Array, "n m m"]

    def __call__(self, u: Columns) -> Columns:
        return block_product(self.blocks, u)

    def invert_total(self, matrix: Array) -> Array:
        return _pseudo_inverse(matrix, 4 * by_precision(matrix, *_BLOCK_RANGE))

    def resolvent(self, extra: Array) -> Callable[[Columns], Columns]:
        identity = jnp.eye(self.blocks.shape[1], dtype=extra.dtype)
        inverse = jnp.linalg.inv(identity + extra[:, :, None] * self.blocks)
        return lambda u: block_product(inverse, u)


class Laplacians(Blocks):
    """Blocks whose rows sum to zero. A product by differences does not cancel."""

    def __call__(self, u: Columns) -> Columns:
        return jnp.sum(self.blocks * (u[:, None] - u[:, :, None]), 2)

    def invert_total(self, matrix: Array) -> Array:
        """Such a sum has rows that sum to zero too, which gives its null space exactly.

        So any other eigenvalue that rounding hides is raised, not dropped: it may belong to classes
        that are tied to each other far more stiffly than to the rest.
        """
        matrix = (matrix + matrix.T) / 2
        covariate = np.arange(len(matrix)) // self.blocks.shape[1]  # Each has its own null vector.
        same = covariate[:, None] == covariate
        matrix *= 1 - jnp.eye(len(matrix), dtype=matrix.dtype)
        matrix -= jnp.diag(jnp.sum(same * matrix, 1))
        root = safe_sqrt(jnp.diagonal(matrix))
        scale = ratio(1, root)[:, None]
        null = ratio(root, jnp.linalg.norm(same * root, axis=1))
        projection = same * jnp.outer(null, null)
        values, vectors = jnp.linalg.eigh(scale * matrix * scale.T + projection)
        vectors = scale * vectors
        return mm(vectors / jnp.maximum(values, 16 * eps(matrix)), vectors.T)


class Products(Curvature):
    """Rows too long for explicit blocks."""

    product: Callable[[Columns], Columns]
    present: Bool[Array, " m"] | None  # The classes that have a row, if only differences matter.

    def null_component(self, intercept: Intercept) -> Array | int:
        if self.present is None:
            return 0
        mean = jnp.mean(intercept, -1, where=self.present, keepdims=True)
        return jnp.where(self.present, mean, intercept)

    def __call__(self, u: Columns) -> Columns:
        return self.product(u)


def linearize(problem: Problem, residual: Columns) -> tuple[Columns, Callable[[Columns], Columns]]:
    """The gradient of a smooth loss, and the product with its Hessian."""
    if problem.elementwise:
        gradient, slopes = jax.jvp(problem.gradient, (residual,), (jnp.ones_like(residual),))
        if problem.smoothness is None:  # That of |r|^1.5 is infinite at zero.
            slopes = jnp.where((slopes > 0) & (slopes < jnp.inf), slopes, 0)
        return gradient, lambda u: slopes * u
    gradient, hessian = jax.linearize(problem.gradient, residual)
    return gradient, lambda u: hessian(problem.observed(u))


def local_smoothness(problem: Problem, residual: Columns) -> Any:
    """`problem.smoothness`, or if there is none, what stands for it in each term at `residual`.

    That is the larger of the curvature there and the secant's to a residual of zero. Under it a
    step does not overshoot zero, as one from a mean of 1 to a count of a million otherwise would.
    """
    if problem.smoothness is not None:
        return problem.smoothness

    def size(x: Columns) -> Array:
        return jnp.abs(x) if problem.elementwise else jnp.linalg.norm(x, axis=1, keepdims=True)

    gradient, hessian = linearize(problem, residual)
    probe = jnp.sign(pseudorandom(residual.size, residual.dtype) - 0.5).reshape(residual.shape)
    curvature = ratio(size(hessian(probe)), size(probe))
    # Over a shorter way, the change of the gradient may be mostly rounding.
    way = size(residual) + eps(residual) ** 0.5 * size(problem.target)
    found = jnp.maximum(curvature, ratio(size(gradient - problem.gradient(0 * residual)), way))
    least = _FLAT_SHARE * ratio(*totals(problem.mass * found, problem.mass))
    return jnp.where(found > 0, found, positive_or_one(least))


def curvature_of(problem: Problem, hessian: Callable[[Columns], Columns]) -> Curvature:
    """A Hessian of the loss, as the derivative of the coefficients."""
    if problem.elementwise:
        return Diagonal(problem.coef(hessian(jnp.ones_like(problem.target))))
    scale = problem.mass / problem.lam
    present = problem.terms.present_classes if problem.loss.shift_invariant else None
    return Products(lambda u: scale * hessian(u), present)


def as_blocks(curvature: Curvature, like: Columns) -> Float[Array, "n m m"]:
    identity = jnp.eye(like.shape[1], dtype=like.dtype)
    return jax.vmap(lambda unit: curvature(jnp.broadcast_to(unit, like.shape)), out_axes=2)(
        identity
    )


def compress(product: Callable[[Columns], Columns], basis: Float[Array, "m q"], n: int) -> Array:
    """basisᵀ Hᵢ basis for each row i, with shape (q, n, q)."""
    return jax.lax.map(
        lambda column: mm(product(jnp.broadcast_to(column, (n, len(column)))), basis), basis.T
    )
