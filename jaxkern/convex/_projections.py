"""Projections on the simplex and on norm balls, in the inner product of a measure."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._numerics.arrays import Scalar, eps, exp, ratio, safe_sqrt, tiny
from jaxkern._numerics.roots import Probe, find_root, implicit_root
from jaxkern._runtime.trees import stop_gradient
from jaxkern.convex._base import Value, Vector, integral
from jaxkern.convex._elementwise import abs_power, clip, log_abs, power_shrinkage

_PAIRWISE = 32  # Up to this length, comparing all pairs is faster than XLA's sort.


def dual_exponent(p: float) -> float:
    return math.inf if p == 1 else 1.0 if p == math.inf else p / (p - 1)


def norm(x: Vector, p: float, measure: Array | None) -> Value:
    if p == 1:
        return integral(jnp.sign(x) * x, measure)
    if p == 2:
        return safe_sqrt(integral(x**2, measure))
    largest = jnp.max(jnp.sign(x) * x)
    if p == math.inf:
        return largest
    unit = stop_gradient(largest)
    return unit * abs_power(integral(abs_power(ratio(x, unit), p), measure), 1 / p)


def threshold(x: Vector, total: Scalar, measure: Array | None = None) -> Value:
    """The t at which the integral of max(x − t, 0) is `total`."""
    x = x.ravel()
    mass = jnp.ones_like(x) if measure is None else measure
    values, weights, target = stop_gradient((x, mass, total))
    # XLA may round two copies of one value differently, so comparisons allow for that.
    top = jnp.max(values)
    allowance = 4 * eps(x) * (jnp.abs(values) + target / jnp.sum(weights))
    # t is the largest, over all k, of the level that the k largest entries alone would need.
    if x.size <= _PAIRWISE:
        upper = (values + allowance >= values[:, None]) | jnp.eye(x.size, dtype=bool)
        upper = jnp.where(upper, weights, 0)
        levels = (jnp.sum(upper * values, 1) - target) / jnp.sum(upper, 1)
    else:
        negated, weights = jax.lax.sort((-values, weights), num_keys=1)
        levels = (jnp.cumsum(-negated * weights) - target) / jnp.cumsum(weights)
    kept = jnp.where((values > jnp.max(levels)) | (values + allowance >= top), mass, 0)
    return (jnp.sum(kept * x) - total) / jnp.sum(kept)


def project_simplex(x: Vector) -> Vector:
    x = x - stop_gradient(jnp.max(x))
    level = threshold(x, 1.0)
    return jnp.where(x > level, x - level, 0)


def project_ball(x: Vector, p: float, radius: Scalar, measure: Array | None) -> Vector:
    if p == math.inf:
        return clip(x, -radius, radius)
    size = norm(x, p, measure)
    inside = size <= radius
    if p == 2:
        return x * jnp.where(inside, 1, ratio(radius, size))
    if p == 1:
        level = threshold(jnp.abs(x), radius, measure)
        outer = x - clip(x, -level, level)
    else:
        # Points inside are swapped for one outside, so that the unused root exists.
        scaled = jnp.where(inside | (radius == 0), 2, ratio(x, jnp.asarray(radius)))
        outer = radius * _project_unit_ball(scaled, p, measure)
    # Rescaling removes the rounding error that a point far outside leaves.
    outer = outer * stop_gradient(ratio(radius, norm(outer, p, measure)))
    return jnp.where(inside, x, outer)


@functools.partial(jax.jit, static_argnums=1)  # A solver holds many copies: trace only one.
def _project_unit_ball(x: Vector, p: float, measure: Array | None) -> Vector:
    """Solve u + t|u|^(p − 1) = |x| entry by entry, with the multiplier t that gives ‖u‖ = 1."""

    def shrinkage(log_t: Array) -> Array:
        if p == 3:  # The dual of 1.5, for which the equation is quadratic.
            return 2 / (1 + jnp.sqrt(1 + 4 * exp(log_t) * jnp.abs(x)))
        return exp(power_shrinkage(log_abs(x), log_t, p))

    def minus_log_norm(log_t: Array) -> Array:
        if p == 3:
            return -jnp.log(integral(abs_power(x * shrinkage(log_t), p), measure)) / p
        log_u = log_abs(x) + power_shrinkage(log_abs(x), log_t, p)
        return -jax.nn.logsumexp(p * log_u + (0 if measure is None else jnp.log(measure))) / p

    # t = ‖x − u‖ in the dual norm. Shrinking x along its ray gives an estimate of that.
    excess = jnp.maximum(1 - 1 / norm(x, p, measure), eps(x))
    start = stop_gradient(jnp.log(excess * norm(x, dual_exponent(p), measure) + tiny(x)))

    def solve(fn: Callable[[Array], Array], start: Array) -> Array:
        def probe(log_t: Array) -> Probe:
            value, slope = jax.jvp(fn, (log_t,), (jnp.ones_like(log_t),))
            # Newton's last step squares the error, unless rounding is what is left.
            return Probe(value, slope, jnp.maximum(0.1 * eps(x) ** 0.5 * slope, 4 * eps(x)))

        return find_root(probe, start, reach=2.0, newton=True).value

    return x * shrinkage(implicit_root(minus_log_norm, start, solve))
