"""The best way to share a vector between two convex functions, from their proxes alone.

    minimise over a and b:    f(a) + g(b) + ‖x − a − b‖² / (2 mu).

At the optimum one slope s is a subgradient of f at a and of g at b, and x − a − b = mu · s. With
mu = 0 this is the infimal convolution of f and g at x. With mu > 0 it is that function's prox and
envelope, and s is the prox of the sum of their conjugates.

If g is the Euclidean norm, b is a multiple of s, and that multiple is the root of one equation.
Otherwise we look for a fixed point of Douglas and Rachford's iteration. Its step is monotone in its
argument, so for a single number that is a root too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._numerics.arrays import eps, positive_or_one, ratio, tiny
from jaxkern._numerics.products import mm
from jaxkern._numerics.roots import Probe, find_root, implicit_root
from jaxkern._runtime.attach import attach, tangent_of
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.loops import Count, fori_loop, while_loop
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.trees import stop_gradient
from jaxkern.convex._base import ConvexFunction, Vector
from jaxkern.convex._norms import Norm
from jaxkern.convex._projections import norm

_ROUND = 6  # Iterations between changes of ρ.
_ROUNDS = 1000
_SETTLE = 30  # Rounds after which ρ moves half as fast. If it never settled, nor might the iterate.
_MOST_CHANGE = 10.0  # Of ρ, in a round.


class Split(NamedTuple):
    first: Vector  # a
    second: Vector  # b
    slope: Vector


def _slope(function: ConvexFunction, x: Vector, step: Array) -> Vector:
    """(x − prox(x)) / step, without its cancellation."""
    return function.conjugate().prox(x / step, 1 / step)


def split(f: ConvexFunction, g: ConvexFunction, x: Vector, mu: Any) -> Split:
    """It is differentiable. If the search fails, a, b and s do not add up to x."""
    mu = jnp.asarray(mu, x.dtype)
    if x.size > 1 and type(g) is Norm and g.p == 2:
        return _with_a_norm(f, g, x, mu)
    if x.size > 1 and type(f) is Norm and f.p == 2:
        second, first, slope = _with_a_norm(g, f, x, mu)
        return Split(first, second, slope)
    return _by_fixed_point(f, g, x, mu)


def _with_a_norm(f: ConvexFunction, g: Norm, x: Vector, mu: Array) -> Split:
    """With b = ν · s, the slope is that of f's envelope of step mu + ν. It shrinks as ν grows.

    Either it is already within the ball of g's slopes at ν = 0, or ν takes it to the surface.
    """
    radius = jnp.maximum(g.scale, tiny(x) ** 0.25).astype(x.dtype)
    unit = stop_gradient(positive_or_one(norm(x, 2, g._measure) / radius))
    least = jnp.where(mu > 0, mu, eps(x) * unit)

    def length(share: Array) -> Array:
        return norm(_slope(f, x, least + share * unit), 2, g._measure)

    is_inside = length(0 * unit) <= radius

    def excess(share: Array) -> Array:  # Reciprocals make it nearly linear.
        return jnp.where(is_inside, share, radius / positive_or_one(length(share)) - 1)

    def solve(excess: Any, start: Array) -> Array:
        return find_root(lambda v: Probe(excess(v), 1 + 0 * v, 4 * eps(x)), start, low=0).value

    step = least + unit * implicit_root(excess, jnp.where(is_inside, 0, 1 + 0 * unit), solve)
    slope = _slope(f, x, step)
    return Split(f.prox(x, step), (step - mu) * slope, slope)


class _Pair(NamedTuple):
    """A point z stands for b = prox(z) and its subgradient s, with z = b + ρ · s."""

    f: ConvexFunction
    g: ConvexFunction
    x: Vector
    mu: Array
    rho: Array

    def parts(self, z: Vector) -> tuple[Split, Vector]:
        """The split with g's slope, and f's slope."""
        second = self.g.prox(z, self.rho)
        slope = _slope(self.g, z, self.rho)
        rest = self.x - second + self.rho * slope
        step = self.rho + self.mu
        return Split(self.f.prox(rest, step), second, slope), _slope(self.f, rest, step)

    def excess(self, z: Vector) -> Vector:
        """Minus the iteration's step."""
        found, of_first = self.parts(z)
        return self.rho * (found.slope - of_first)


class _Loop(NamedTuple):
    count: Count
    z: Vector
    rho: Array
    is_done: Any


def _iterate(pair: _Pair) -> tuple[Vector, Array]:
    def advance(s: _Loop) -> _Loop:
        at = pair._replace(rho=s.rho)
        z = fori_loop(_ROUND, lambda _, z: z - at.excess(z), s.z)
        move = at.excess(z)
        (_, b, slope), (_, new_b, new_slope) = (at.parts(each)[0] for each in (z, z - move))
        is_done = ~(jnp.max(jnp.abs(move)) > 4 * eps(z) * jnp.max(jnp.abs(z) + jnp.abs(pair.x)))
        # Halfway in logarithms to the ρ at which the point and its slope move alike.
        balance = jnp.linalg.norm(new_b - b) / (s.rho * jnp.linalg.norm(new_slope - slope))
        balance = jnp.where(is_done | jnp.isnan(balance), 1, balance)
        youth = 1 / (1 + (s.count.astype(z.dtype) / _SETTLE) ** 2)
        rho = s.rho * jnp.clip(balance, 1 / _MOST_CHANGE, _MOST_CHANGE) ** (youth / 2)
        rho = jnp.clip(rho, pair.rho / _MOST_CHANGE**3, pair.rho * _MOST_CHANGE)
        return _Loop(s.count + 1, new_b + rho * new_slope, rho, is_done)

    first = varying_like(_Loop(0, pair.x, pair.rho, False), pair)
    found = while_loop(lambda s: (s.count < _ROUNDS) & ~s.is_done, advance, first)
    return found.z, found.rho


def _by_fixed_point(f: ConvexFunction, g: ConvexFunction, x: Vector, mu: Array) -> Split:
    pair = stop_gradient(_Pair(f, g, x, mu, positive_or_one(mu)))
    # The ratio of x to its slope, which is at most what either function has alone.
    slopes = [jnp.max(jnp.abs(_slope(each, pair.x, pair.rho))) for each in pair[:2]]
    rho = jnp.maximum(*(ratio(jnp.max(jnp.abs(pair.x)), slope) for slope in slopes))
    pair = pair._replace(rho=jnp.where((rho > 0) & (rho < jnp.inf), rho, pair.rho))
    if x.size == 1:
        noise = 2 * eps(x) * jnp.abs(pair.x)
        z = find_root(lambda z: Probe(pair.excess(z), jnp.ones_like(z), noise), pair.x).value
        rho = pair.rho
    else:
        z, rho = _iterate(pair)
    pair = _Pair(f, g, x, mu, rho)
    found, of_first = pair.parts(attach(z, pair, _tangent))
    # Each slope is in its own function's range. They differ by rounding, and such ranges mostly
    # hold all that is nearer zero, so the lesser is in both. It also keeps zeros exact.
    return found._replace(
        slope=jnp.where(jnp.abs(of_first) < jnp.abs(found.slope), of_first, found.slope)
    )


def _inverse(matrix: Array) -> Array:
    return jnp.linalg.inv(matrix)


def _tangent(pair: _Pair, z: Vector, tangents: _Pair) -> Vector:
    """The Jacobian is singular where the split is not unique, and any of the splits then serves."""

    def excess(pair: _Pair, z: Vector) -> Vector:
        return pair.excess(z.reshape(pair.x.shape)).ravel()

    flat = z.ravel()
    jacobian = jax.jacfwd(excess, 1)(*stop_gradient((pair, flat)))
    raised = jacobian + eps(z) ** 0.75 * jnp.eye(z.size, dtype=z.dtype)
    inverse = 1 / raised if z.size == 1 else lane_by_lane(_inverse, raised)
    inverse = 2 * inverse - mm(inverse, mm(jacobian, inverse))  # A round of refinement.
    # JAX differentiates a linear solve only if its right side has a derivative.
    right = -tangent_of(lambda pair: excess(pair, flat), pair, tangents) * (1 + 0 * flat)
    return jax.lax.custom_linear_solve(
        lambda v: jax.jvp(lambda z: excess(pair, z), (flat,), (v,))[1],
        right,
        lambda _, v: mm(inverse, v),
        lambda _, v: mm(v, inverse),
    ).reshape(z.shape)
