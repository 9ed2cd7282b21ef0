"""The curvature that a loss has on average, for statistics that the exact one would spoil.

On a kink the exact curvature is infinite, and elsewhere it may be zero. That describes changes so
small that no row leaves its piece. But dropping a row, or drawing new noise, moves many rows across
kinks. A linear quantile fit, for one, has the exact derivative zero in every row's weight.

So each kink is spread over a *bandwidth*, as in Powell's estimate of the covariance of a quantile
regression. The second difference of the loss does that with a triangular window, and needs no
knowledge of where the kinks are.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import Columns, eps, positive_or_one, pseudorandom, ratio, safe_sqrt
from jaxkern._numerics.averages import median
from jaxkern._problem.hessian import linearize
from jaxkern._problem.problem import Problem
from jaxkern._runtime.trees import stop_gradient

_WIDTH = 2.5  # In median residuals, times the fifth root of the count that suits a density.
# A formula is on a kink if, within this share of the bandwidth, its slope makes this share of the
# change that it makes within all of it.
_BESIDE = 1e-3
_JUMP = 0.1
# A loss of rows is rounded off over this share of the bandwidth, and averaged over the rest at so
# many pairs of opposite points.
_ROUNDED = 0.25
_PAIRS = 16


def bandwidth(problem: Problem, residual: Columns) -> Float[Array, " #m"]:
    """For each column of a loss of entries, or for whole rows."""
    mass = stop_gradient(problem.mass)
    sizes = jnp.abs(residual)
    targets = jnp.abs(stop_gradient(problem.target))
    if not problem.elementwise:
        sizes, targets = (safe_sqrt(jnp.mean(x**2, 1, keepdims=True)) for x in (sizes, targets))
        mass = jnp.max(mass, 1, keepdims=True)
    counts = ratio(mass, jnp.max(mass, 0))
    rows = positive_or_one(ratio(jnp.sum(counts, 0) ** 2, jnp.sum(counts**2, 0)))
    # A fit that interpolates has no residuals, and gets nearly the exact curvature.
    logs = ratio(
        jnp.sum(counts * jnp.log(positive_or_one(targets)), 0), jnp.sum(counts * (targets > 0), 0)
    )
    least = eps(residual) ** (1 / 3) * jnp.exp(logs)
    counts = jnp.where(jnp.any(counts > 0, 0), counts, 1)
    # For a quantile in a tail, the median residual reaches far into denser ground. So the share of
    # rows that sets the width is the tail's own, beyond those that the fit passes through. Counts
    # at a size of zero make the median that quantile.
    tail = _share_in_tail(problem)
    lowering = (1 - 2 * tail) * jnp.sum(jnp.where(sizes > least, counts, -counts), 0)
    given = jnp.pad(sizes, ((0, 1), (0, 0))), jnp.vstack([counts, jnp.maximum(lowering, 0)])
    typical = jax.vmap(median, 1)(*given)
    return jnp.maximum(_WIDTH * typical * jnp.maximum(2 * tail * rows, 1) ** -0.2, least)


def _share_in_tail(problem: Problem) -> Float[Array, ""] | float:
    """Of the rows, those that a tilted loss leaves on its steeper side; otherwise a half."""
    if not (problem.piecewise_linear and problem.elementwise):
        return 0.5
    slopes = stop_gradient(problem.terms.piecewise_linear.slopes)
    down, up = -jnp.mean(slopes[0]), jnp.mean(slopes[-1])
    is_tilted = jnp.all(slopes[0] * slopes[-1] < 0)  # A hinge is flat on one side.
    return jnp.where(is_tilted, ratio(jnp.minimum(down, up), down + up), 0.5)


def _of_rows(
    problem: Problem, residual: Columns, dual: Columns, width: Array
) -> Callable[[Columns], Columns]:
    """The Hessian of the Moreau envelope, averaged over points around each row's residual.

    The envelope rounds a kink off over its step times the jump of the slope, but on one side only.
    Alone it would therefore miss the rows on the other side.
    """
    step = _ROUNDED * width / positive_or_one(stop_gradient(jnp.max(jnp.abs(dual))))
    draws = pseudorandom(_PAIRS * residual.shape[1], residual.dtype).reshape(_PAIRS, 1, -1)
    moves = (1 - _ROUNDED) * width * jnp.concatenate([2 * draws - 1, 1 - 2 * draws])

    def gradient(r: Columns) -> Columns:
        return jnp.mean(jax.vmap(lambda z: problem.dual_prox((r + z) / step, 1 / step))(moves), 0)

    hessian = jax.linearize(gradient, residual)[1]
    return lambda u: hessian(problem.observed(u))


def expected_hessian(
    problem: Problem, residual: Columns, dual: Columns, of_new_rows: bool = False
) -> Callable[[Columns], Columns]:
    """The product with it. For a smooth loss that is the exact one.

    The rows that a fit passes through are on the kink because it chose them, and new rows would not
    be. In a tail they are a large part of the few that are near, so `of_new_rows` discounts them.
    """
    if problem.smooth:
        return linearize(problem, residual)[1]
    width = bandwidth(problem, residual)
    if not problem.elementwise:
        return _of_rows(problem, residual, dual, width)

    def losses(move: Array | int) -> Columns:
        return problem.terms.join(problem.terms.losses(residual + move))

    def change_of_slope(reach: Array) -> Columns:
        return stop_gradient(
            problem.gradient(residual + reach) - problem.gradient(residual - reach)
        )

    change = change_of_slope(width)
    difference = (losses(width) - 2 * losses(0) + losses(-width)) / width**2
    # On a linear piece the difference is only the rounding of the values.
    entries = jnp.where((change > 0) & (difference > 0), difference, 0)
    if of_new_rows:
        is_passed = change_of_slope(_BESIDE * width) > 0
        entries *= jnp.where(is_passed, 2 * _share_in_tail(problem), 1)
    if problem._may_be_smooth:
        on_kink = (change_of_slope(_BESIDE * width) > _JUMP * change) & (problem.mass > 0)
        exact = linearize(problem, residual)[1](jnp.ones_like(residual))
        entries = jnp.where(jnp.any(on_kink), entries, exact)
    return lambda u: entries * u
