"""A Gaussian process on the *contrasts*: what the unpenalised columns Z leave of the targets.

With R the root of the rows' weights, and C the projection that takes out RZ, the contrasts CRy have
the covariance noise · (I + A / lam), where A = CRGRC. Their density is the restricted likelihood.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import Columns, eps, positive_or_one, ratio, safe_sqrt
from jaxkern._numerics.eigenbasis import refined
from jaxkern._numerics.lapack import definite_inverse, eigh
from jaxkern._numerics.products import einsum, mm
from jaxkern._runtime.attach import attach, differentiate_as, with_zeros
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.trees import stop_gradient

Square = Float[Array, "n n"]
_RIDGE = 16  # Roundings that keep a projection defined where a sample of rows lacks a level.


def least_squares(z: Float[Array, "n q"]) -> Float[Array, "n q"]:
    """Its transpose maps targets to the coefficients of `z`."""
    moments = mm(z.T, z)
    ridge = _RIDGE * eps(z) * positive_or_one(jnp.trace(moments))
    return mm(z, definite_inverse(moments + ridge * jnp.eye(len(moments), dtype=z.dtype))[0])


class Contrasts(NamedTuple):
    matrix: Square  # A
    y: Columns
    root: Float[Array, "n 1"]
    leverage: Float[Array, " n"]  # Under Z alone.

    @staticmethod
    def of(gram: Square, y: Columns, weights: Array, basis: Array | None) -> "Contrasts":
        root = safe_sqrt(weights)[:, None]
        matrix, y = root * gram * root.T, root * y
        if basis is None:
            return Contrasts(matrix, y, root, jnp.zeros_like(weights))
        z = root * basis
        dual = least_squares(z)
        half = mm(matrix, dual)
        half -= mm(z, mm(dual.T, half)) / 2
        matrix -= mm(jnp.hstack([half, z]), jnp.hstack([z, half]).T)
        return Contrasts(matrix, y - mm(z, mm(dual.T, y)), root, jnp.sum(z * dual, 1))


class Evidence(NamedTuple):
    energy: Float[Array, " m"]  # yᵀ(I + A / lam)⁻¹y
    log_determinant: Float[Array, ""]
    held_out: Columns  # Each row's residual under the fit to the others, with no derivative.


def evidence(contrasts: Contrasts, lam: Array) -> Evidence:
    matrix, y, root, leverage = contrasts
    system = matrix / lam + jnp.eye(len(y), dtype=y.dtype)
    inverse, log_determinant = definite_inverse(system)
    fixed = stop_gradient(inverse)
    # By way of a solve, the derivative is one of thin matrices.
    solution = jax.lax.custom_linear_solve(
        functools.partial(mm, system),
        varying_like(y, system),
        refined(functools.partial(mm, fixed), 1),
        symmetric=True,
    )
    left = (jnp.diagonal(fixed) - leverage)[:, None]
    is_alone = leverage[:, None] > 1 - eps(y) ** 0.5
    held_out = stop_gradient(ratio(solution, root * jnp.where(is_alone, 0, left)))
    return Evidence(jnp.sum(y * solution, 0), log_determinant, held_out)


def separable_solve(matrix: Square, outputs: Square, y: Float[Array, "n m c"]) -> Array:
    """(I + matrix ⊗ outputs)⁻¹y for each channel, in the two eigenbases."""
    (a, left), (b, right) = map(eigh, stop_gradient((matrix, outputs)))
    shrink = 1 / (1 + jnp.maximum(a, 0)[:, None] * jnp.maximum(b, 0))

    def product(first: Square, v: Array, second: Square) -> Array:
        return einsum("ik,kjc,lj->ilc", first, v, second)

    return jax.lax.custom_linear_solve(
        lambda v: v + product(matrix, v, outputs),
        varying_like(y, matrix, outputs),
        lambda _, v: product(left, shrink[..., None] * product(left.T, v, right.T), right),
        symmetric=True,
    )


def separable_log_determinant(matrix: Square, outputs: Square) -> Float[Array, ""]:
    """Of I + matrix ⊗ outputs. Only a second derivative forms that matrix."""

    def whole(matrix: Square, outputs: Square) -> Array:
        product = jnp.kron(matrix, outputs)
        return definite_inverse(product + jnp.eye(len(product), dtype=product.dtype))[1]

    def tangent(args: tuple[Square, Square], _: Array, changes: Any) -> Array:
        (a, left), (b, right) = map(eigh, stop_gradient(args))
        shrink = 1 / (1 + a[:, None] * b)
        slopes = mm(left * mm(shrink, b), left.T), mm(right * mm(a, shrink), right.T)
        slopes = differentiate_as(slopes, jax.grad(whole, (0, 1)), *args)
        pairs = zip(slopes, with_zeros(args, changes), strict=True)
        return jnp.sum(jnp.stack([jnp.sum(slope * change) for slope, change in pairs]))

    a, b = (jnp.maximum(eigh(each)[0], 0) for each in stop_gradient((matrix, outputs)))
    return attach(jnp.sum(jnp.log1p(a[:, None] * b)), (matrix, outputs), tangent)
