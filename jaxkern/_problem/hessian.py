"""The second derivative of a problem's loss, and the `Curvature` that it gives a system."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.curvature import BLOCK_RANGE, Curvature, Diagonal, Products, Rotated
from jaxkern._numerics.arrays import Columns, eps, positive_or_one, pseudorandom, ratio
from jaxkern._numerics.reductions import totals
from jaxkern._problem.problem import Problem

# How far H may exceed 1 / G on a kink, in float64 and float32. A solve loses that factor in
# precision, and must keep a few digits. The product with a general block cancels too, and that with
# a Laplacian less so, which leaves them a smaller range.
_DIAGONAL_RANGE = 1e11, 1e6
_LAPLACIAN_RANGE = 1e11, 1e5
_FLAT_SHARE = 0.1  # Of the mean `local_smoothness`, for a term that is linear all the way to zero.


def largest_curvature(problem: Problem) -> float:
    """How far H may exceed 1 / G on a kink."""
    of_rows = _LAPLACIAN_RANGE if problem.piecewise_linear else BLOCK_RANGE
    ranges = _DIAGONAL_RANGE if problem.elementwise else of_rows
    return problem.quadratic.by_precision(problem.lam, *ranges)


def linearize(problem: Problem, residual: Columns) -> tuple[Columns, Callable[[Columns], Columns]]:
    """The gradient of a smooth loss, and the product with its Hessian."""
    if problem.elementwise and problem.terms.coupled_shapes is None:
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


def mean_secant(problem: Problem) -> Float[Array, ""]:
    """The loss's mean curvature between a residual of zero and the prediction of zero."""
    residual = problem.residual(jnp.zeros_like(problem.target))
    return ratio(
        *totals(*(problem.mass * jnp.abs(x) for x in (problem.gradient(residual), residual)))
    )


def has_one_curvature(problem: Problem) -> bool:
    """Whether all columns have the same, so that one factor serves them all."""
    is_alike = problem.loss.is_square and problem.mask is None
    return problem.operator.quadrature is None and (is_alike or problem.target.shape[1] == 1)


def curvature_at(problem: Problem, residual: Columns) -> Curvature:
    """That of a smooth loss."""
    return curvature_of(problem, linearize(problem, residual)[1])


def curvature_of(problem: Problem, hessian: Callable[[Columns], Columns]) -> Curvature:
    """A Hessian of the loss, as the derivative of the coefficients."""
    if shapes := problem.terms.coupled_shapes:
        return Rotated.of(lambda u: problem.coef(hessian(u)), shapes, problem.target)
    if problem.elementwise:
        entries = problem.coef(hessian(jnp.ones_like(problem.target)))
        return Diagonal(entries[:, :1] if has_one_curvature(problem) else entries)
    scale = problem.mass / problem.lam
    present = problem.terms.present_classes if problem.loss.shift_invariant else None
    return Products(lambda u: scale * hessian(u), present, problem.target)
