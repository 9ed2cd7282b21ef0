"""The intercept where the optimum does not determine it.

If no residual is on a kink or in a curved piece, the risk is linear in the intercept, and at the
optimum flat: the median of an even number of points is the simplest case. Each solver would stop at
a different point of that flat stretch, often at an end, where the derivative is one-sided. So we
return the middle, whichever solver ran.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._linear.span import Intercept
from jaxkern._numerics.arrays import Columns, eps, positive_or_one, ratio
from jaxkern._numerics.reductions import all_finite, totals
from jaxkern._problem.problem import Problem
from jaxkern._runtime.attach import differentiate_as
from jaxkern._runtime.loops import scan
from jaxkern._runtime.trees import stop_gradient


def middle_intercept(
    problem: Problem, dual: Columns, fitted: Columns, intercept: Intercept
) -> Intercept:
    """The middle of the optimal intercepts where there are many, and elsewhere `intercept`.

    It depends on the solver only through the pieces of the loss that `dual` points to, and its
    derivatives are those of the returned point. With covariates the optimal ones form a polytope in
    many dimensions, and the solver's point stands.
    """
    if problem.has_covariates:
        return intercept
    residual = problem.target - fitted
    dual = stop_gradient(dual)
    if problem.elementwise:
        piece = problem.terms.map(lambda f, slope: f.linear_piece(slope), dual)
        if piece is not None:
            return _of_interval(problem, residual, intercept, *map(problem.terms.join, piece))
    elif problem.piecewise_linear:
        scores = problem.terms.pieces.offsets - residual
        on_top = (problem.mass > 0) & (problem.labels - dual > eps(dual) ** 0.5)
        intercept = _of_light(problem, scores, intercept, on_top)
        intercept = _of_polytope(problem, residual, scores, intercept, on_top)
        return _of_absent(problem, fitted, intercept)
    return intercept


def _of_interval(
    problem: Problem, residual: Columns, intercept: Intercept, slope: Array, low: Array, high: Array
) -> Intercept:
    """Each term has that `slope` while its residual less the intercept is from `low` to `high`.

    So all do for intercepts from max(residual − high) to min(residual − low). If their slopes sum
    to zero, the risk is flat on that interval.
    """
    live = problem.mass > 0
    weighted = problem.mass * slope
    ends = [jnp.where(live, x, -jnp.inf) for x in (residual - high, low - residual)]
    excess, size, least, most = totals(weighted, jnp.abs(weighted), maxima=ends, axis=0)
    # The weights and the slopes may have been rounded to the user's dtype, as 0.1 is in float32.
    flat = (jnp.abs(excess) <= problem.data_rounding * size) & (least < -most)
    least, most = differentiate_as([least, most], lambda ends: [jnp.max(x, 0) for x in ends], ends)
    # With one class, only one end is.
    below = jnp.isfinite(least)
    above = jnp.isfinite(most)
    middle = ratio(jnp.where(below, least, 0) - jnp.where(above, most, 0), 1.0 * below + above)
    return jnp.where(flat & (below | above), middle.astype(intercept.dtype), intercept)


def _of_absent(problem: Problem, fitted: Columns, intercept: Intercept) -> Intercept:
    """A solver may lower a class with no row without end. Its target keeps it low enough."""
    present = problem.terms.present_classes
    top = jnp.max(jnp.where(present, fitted + intercept, -jnp.inf), 1, keepdims=True)
    return jnp.where(present, intercept, jnp.min(top - fitted, 0))


def _of_light(problem: Problem, scores: Columns, intercept: Intercept, on_top: Array) -> Intercept:
    """A class whose rows weigh too little for the gap to show may be left with no top score.

    The risk then falls as its intercept rises, up to the first tie.
    """
    scores = scores + intercept
    below = jnp.max(scores, 1, keepdims=True) - scores
    room = jnp.min(jnp.where(problem.mass > 0, below, jnp.inf), 0)
    return intercept + jnp.where(problem.terms.present_classes & ~jnp.any(on_top, 0), room, 0)


def _of_polytope(
    problem: Problem, residual: Columns, scores: Columns, intercept: Intercept, on_top: Array
) -> Intercept:
    """A class with a share in a row's dual, which `on_top` marks, must have that row's top score.

    This bounds each difference of two intercepts. The result is the mean of the points at which one
    intercept is as high, or as low, as it can be beside the others.
    """
    live = problem.mass > 0
    m = len(intercept)
    margins = jnp.where(on_top[:, None], scores[:, None] - scores[:, :, None], jnp.inf)

    def through(bounds: Array, k: Array) -> tuple[Array, None]:
        """Floyd and Warshall's step: bounds on i − k and on k − j add up to one on i − j."""
        detour = bounds[:, k, None] + bounds[k]
        return jnp.where(detour < bounds - noise, detour, bounds), None

    present = problem.terms.present_classes
    pairs = present[:, None] & present
    bounds = jnp.where(pairs, jnp.min(margins, 0), jnp.inf)  # On intercept j less k.
    # The solver's own intercept breaks them by its error, and so may any cycle.
    error = jnp.maximum(jnp.max(intercept[:, None] - intercept - bounds), 0)
    noise = stop_gradient(
        4 * error + 8 * eps(error) * (1 + jnp.max(jnp.where(live, jnp.abs(scores), 0)))
    )
    bounds = scan(through, bounds, jnp.arange(m))[0]
    bounds = jnp.where(pairs, bounds, 0)
    known = all_finite(bounds)
    bounds = jnp.where(known, bounds, 0)
    middle = jnp.mean(bounds - bounds.T, 1, where=present) / 2 + jnp.mean(intercept, where=present)
    middle = jnp.where(present, middle, intercept)
    before, after = (problem.risk(problem.observed(residual - b)) for b in (intercept, middle))
    flat = known & (jnp.max(bounds + bounds.T) > 4 * noise) & (after <= before + 2 * noise)
    return jnp.where(flat, middle, intercept)


def fill_unobserved(problem: Problem, intercept: Intercept) -> Intercept:
    """For curves, interpolate where a grid point has no observation.

    The grid is known by its Gram. Minus the logarithm of a Gaussian or Laplace correlation gives
    linear interpolation between the nearest observed points on either side.
    """
    if problem.mask is None or problem.operator.quadrature is None:
        return intercept
    outputs = problem.quadratic.outputs
    channels = problem.quadratic.channels
    assert outputs is not None
    of_grid = outputs[::channels, ::channels]
    seen = jnp.any(problem.mass > 0, 0).reshape(-1, channels)

    def of_row(row: Array) -> Array:
        return jax.vmap(_filled, (None, 1, 1), 1)(of_grid, seen, row.reshape(-1, channels)).ravel()

    return jax.vmap(of_row)(intercept) if problem.has_covariates else of_row(intercept)


def _filled(outputs: Array, seen: Array, intercept: Intercept) -> Intercept:
    root = jnp.sqrt(positive_or_one(jnp.diagonal(outputs)))
    index = jnp.arange(len(seen))
    apart = -jnp.log(jnp.clip(outputs / root / root[:, None], eps(root), 1))
    apart += 4 * eps(root) * (1 + apart) * jnp.abs(index - index[:, None])  # Order breaks ties.
    to_seen = jnp.where(seen, apart, jnp.inf)
    near = jnp.argmin(to_seen, 1)
    opposite = jnp.where(apart[near] > apart, to_seen, jnp.inf)
    far = jnp.where(jnp.any(opposite < jnp.inf, 1), jnp.argmin(opposite, 1), near)
    between = apart[near, far]
    share = jnp.clip(ratio(apart[index, near] - apart[index, far] + between, 2 * between), 0, 1)
    return jnp.where(seen, intercept, intercept[near] + share * (intercept[far] - intercept[near]))
