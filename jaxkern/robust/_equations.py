"""The estimating equations of location and scale: their roots and implicit derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkern._arrays import by_precision, constant, eps, ratio
from jaxkern._attach import attach, with_zeros
from jaxkern.robust._chi import Chi, Sign
from jaxkern.robust._rho import Rho
from jaxkern.robust._sample import Keep, kept, mean, median


class Root(NamedTuple):
    value: Float[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]


class Search(eqx.Module):
    """How to look for a root. None stands for the default of the method and dtype."""

    fixed_point: bool = eqx.field(static=True, default=False)
    tol: Array | None = None
    max_steps: Array | None = None

    def limits(self, x: Array) -> tuple[Array | float, Array | int]:
        # The error after a Newton step is about the square of that step.
        tol = by_precision(x, 1e-13, 1e-6) if self.fixed_point else by_precision(x, 1e-7, 3e-4)
        max_steps = 10_000 if self.fixed_point else 200
        return (
            tol if self.tol is None else self.tol,
            max_steps if self.max_steps is None else self.max_steps,
        )


def _find(
    equation: Callable[[Array], tuple[Array, Array]],
    update: Callable[[Array], Array],
    start: Array,
    unit: Array | float,
    search: Search,
) -> Root:
    """The root of a decreasing function, with steps measured in `unit`.

    `equation` gives its value and minus its slope per unit, and `update` turns the value into
    the paper's fixed-point step. Newton's steps are held within a reach that grows until the root
    is bracketed, and give way to bisection if they leave the bracket or fail to shrink.
    """
    tol, max_steps = search.limits(start)

    def advance(carry: tuple[Root, Array, Array, Array]) -> tuple[Root, Array, Array, Array]:
        (x, steps, _), low, high, reach = carry
        value, slope = equation(x)
        if search.fixed_point:
            new = x + unit * update(value)
            done = jnp.abs(new - x) <= tol * unit
            return Root(new, steps + 1, done), low, high, reach
        low, high = jnp.where(value > 0, x, low), jnp.where(value > 0, high, x)
        step = jnp.where(value == 0, 0, unit * (value / slope))
        done = jnp.abs(step) <= tol * unit + eps(x) * jnp.abs(x)
        bracketed = jnp.isfinite(high - low)
        trusted = done | ((jnp.abs(step) <= reach) & (x + step > low) & (x + step < high))
        fallback = jnp.where(bracketed, low + (high - low) / 2, x + jnp.sign(value) * reach)
        new = jnp.where(trusted, x + step, fallback)
        done |= high - low <= 2 * eps(x) * (unit + jnp.abs(x))
        reach = jnp.where(bracketed, jnp.where(trusted, reach, high - low) / 2, 4 * reach)
        return Root(new, steps + 1, done), low, high, reach

    infinity = jnp.full_like(start, jnp.inf)
    first = Root(start, jnp.zeros((), jnp.int32), jnp.array(False))
    carry = first, -infinity, infinity, 2 * unit + 4 * eps(start) * jnp.abs(start)
    return jax.lax.while_loop(lambda c: ~c[0].done & (c[0].steps < max_steps), advance, carry)[0]


def standardise(deviations: Array, scale: Array) -> Array:
    """`deviations / scale`, finite, with derivatives that never form 1/scale²."""
    fixed = jax.lax.stop_gradient(scale)
    bound = float(jnp.finfo(deviations.dtype).max) ** 0.5 / 4
    return jnp.clip(deviations / fixed, -bound, bound) / _relative(scale, fixed)


def _relative(scale: Array, fixed: Array) -> Array:
    """`scale / fixed` for two equal numbers, of which only the first has a derivative."""
    return 1 + (scale - fixed) / fixed


def _location_tangent(args: tuple, root: Array, tangents: tuple) -> Array:
    values, scale, rho, keep = args
    d_values, d_scale, d_rho, _ = with_zeros(args, tangents)
    u = standardise(values - root, scale)
    slopes = kept(rho.curvature(u), keep)
    # Where ψ is flat at every value, the roots fill an interval: follow the weighted mean.
    flat = jnp.sum(slopes) < eps(u) ** 2
    slopes = jnp.where(flat, kept(rho.weight(u), keep), slopes)
    d_psi = jax.jvp(lambda rho: jnp.sum(kept(rho.psi(u), keep)), (rho,), (d_rho,))[1]
    total = jnp.sum(slopes)
    shares = slopes / total
    return jnp.sum(shares * d_values) - jnp.sum(shares * u) * d_scale + scale / total * d_psi


def locate(
    values: Array, scale: Array, rho: Rho, keep: Keep, start: Array, search: Search = Search()
) -> Root:
    """The θ with Σ ψ((values − θ)/scale) = 0, for a positive `scale`."""
    fixed_values, unit, fixed_rho, start, search = constant((values, scale, rho, start, search))

    def equation(theta: Array) -> tuple[Array, Array]:
        u = (fixed_values - theta) / unit
        return mean(fixed_rho.psi(u), keep), mean(fixed_rho._newton_slope(u), keep)

    root = _find(equation, lambda value: value, start, unit, search)
    return root._replace(value=attach(root.value, (values, scale, rho, keep), _location_tangent))


def _scale_tangent(args: tuple, root: Array, tangents: tuple) -> Array:
    deviations, chi, keep = args
    d_deviations, d_chi, _ = with_zeros(args, tangents)
    u = standardise(deviations, root)
    slopes = jax.jvp(chi.rise, (u,), (jnp.ones_like(u),))[1]
    d_value = jax.jvp(lambda chi: mean(chi(u), keep), (chi,), (d_chi,))[1]
    inverse = ratio(1.0, mean(slopes * u, keep))
    return inverse * (mean(slopes * d_deviations, keep) + root * d_value)


def disperse(
    deviations: Array, chi: Chi, keep: Keep, start: Array | None = None, search: Search = Search()
) -> Root:
    """The s with Σ χ(deviations/s) = 0, or zero if too few deviations differ from zero."""
    if isinstance(chi, Sign):
        return Root(median(jnp.abs(deviations), keep), jnp.zeros((), jnp.int32), jnp.array(True))
    sizes, fixed_chi, start, search = constant((jnp.abs(deviations), chi, start, search))
    beta = fixed_chi.beta.astype(sizes.dtype)
    exists = mean((sizes > 0).astype(sizes.dtype), keep) * fixed_chi._limit() > beta
    guess = median(sizes, keep) if start is None else start
    guess = jnp.where(exists, jnp.where(guess > 0, guess, mean(sizes, keep)), 1)

    def equation(logarithm: Array) -> tuple[Array, Array]:
        u = standardise(sizes, guess * jnp.exp(logarithm))
        rise, slope = jax.jvp(fixed_chi.rise, (u,), (u,))
        return jnp.where(exists, mean(rise, keep) - beta, 0), jnp.abs(mean(slope, keep))

    root = _find(equation, lambda value: jnp.log1p(value / beta) / 2, 0 * beta, 1.0, search)
    value = attach(guess * jnp.exp(root.value), (deviations, chi, keep), _scale_tangent)
    return root._replace(value=jnp.where(exists, value, 0))
