"""The estimating equations of location and scale: their roots and implicit derivatives."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._numerics.arrays import by_precision, eps, exp, huge, ratio
from jaxkern._numerics.averages import Counts, counted, mean, median
from jaxkern._numerics.roots import Probe, Root, find_root
from jaxkern._runtime.attach import attach, with_zeros
from jaxkern._runtime.loops import while_loop
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.trees import stop_gradient
from jaxkern.robust._chi import Chi, Sign
from jaxkern.robust._rho import Absolute, Rho


class RootFinder(eqx.Module):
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
    search: RootFinder,
) -> Root:
    """The root of a decreasing function, with steps measured in `unit`.

    `equation` gives its value and minus its slope per unit, and `update` turns the value into
    the paper's fixed-point step.
    """
    tol, max_steps = search.limits(start)

    def probe(x: Array) -> Probe:
        value, slope = equation(x)
        return Probe(-value, slope / unit, slope * (tol + eps(x) * jnp.abs(x) / unit))

    def advance(last: Root) -> Root:
        x = last.value + unit * update(equation(last.value)[0])
        return Root(x, last.steps + 1, jnp.abs(x - last.value) <= tol * unit)

    start = varying_like(start, unit)
    if search.fixed_point:
        first = Root(start, jnp.int32(0), jnp.array(False))
        return while_loop(lambda last: ~last.done & (last.steps < max_steps), advance, first)
    reach = 2 * unit + 4 * eps(start) * jnp.abs(start)
    return find_root(probe, start, reach=reach, newton=True, max_steps=max_steps)


def standardise(deviations: Array, scale: Array) -> Array:
    """`deviations / scale`, finite, with derivatives that never form 1/scale²."""
    fixed = jax.lax.stop_gradient(scale)
    bound = huge(deviations) ** 0.5 / 4
    return jnp.clip(deviations / fixed, -bound, bound) / _relative(scale, fixed)


def _relative(scale: Array, fixed: Array) -> Array:
    """`scale / fixed` for two equal numbers, of which only the first has a derivative."""
    return 1 + (scale - fixed) / fixed


def _location_tangent(args: tuple, root: Array, tangents: tuple) -> Array:
    values, scale, rho, counts = args
    d_values, d_scale, d_rho, d_counts = with_zeros(args, tangents)
    u = standardise(values - root, scale)
    slopes = counted(rho.curvature(u), counts)
    # Where ψ is flat at every value, keep this finite. `location` then returns the median instead.
    flat = jnp.sum(slopes) < eps(u) ** 2
    slopes = jnp.where(flat, counted(rho.weight(u), counts), slopes)
    d_psi = jax.jvp(lambda f, c: jnp.sum(counted(f.psi(u), c)), (rho, counts), (d_rho, d_counts))[1]
    total = jnp.sum(slopes)
    shares = slopes / total
    return jnp.sum(shares * d_values) - jnp.sum(shares * u) * d_scale + scale / total * d_psi


def locate(
    values: Array,
    scale: Array,
    rho: Rho,
    counts: Counts,
    start: Array,
    search: RootFinder = RootFinder(),
) -> Root:
    """The θ with Σ ψ((values − θ)/scale) = 0, for a positive `scale`."""
    if isinstance(rho, Absolute):
        return Root(median(values, counts), jnp.zeros((), jnp.int32), jnp.array(True))
    fixed_values, unit, fixed_rho, fixed = stop_gradient((values, scale, rho, counts))

    def equation(theta: Array) -> tuple[Array, Array]:
        u = (fixed_values - theta) / unit
        return mean(fixed_rho.psi(u), fixed), mean(fixed_rho._newton_slope(u), fixed)

    root = _find(equation, lambda value: value, stop_gradient(start), unit, stop_gradient(search))
    return root._replace(value=attach(root.value, (values, scale, rho, counts), _location_tangent))


def _scale_tangent(args: tuple, root: Array, tangents: tuple) -> Array:
    deviations, chi, counts = args
    d_deviations, d_chi, d_counts = with_zeros(args, tangents)
    u = standardise(deviations, root)
    slopes = jax.jvp(chi.rise, (u,), (jnp.ones_like(u),))[1]
    d_value = jax.jvp(lambda f, c: mean(f(u), c), (chi, counts), (d_chi, d_counts))[1]
    inverse = ratio(1.0, mean(slopes * u, counts))
    return inverse * (mean(slopes * d_deviations, counts) + root * d_value)


def disperse(
    deviations: Array,
    chi: Chi,
    counts: Counts,
    start: Array | None = None,
    search: RootFinder = RootFinder(),
) -> Root:
    """The s with Σ χ(deviations/s) = 0, or zero if too few deviations differ from zero."""
    if isinstance(chi, Sign):
        return Root(median(jnp.abs(deviations), counts), jnp.zeros((), jnp.int32), jnp.array(True))
    moving = deviations, chi, counts
    sizes, fixed_chi, counts, start, search = stop_gradient(
        (jnp.abs(deviations), chi, counts, start, search)
    )
    beta = fixed_chi.beta.astype(sizes.dtype)
    exists = mean((sizes > 0).astype(sizes.dtype), counts) * fixed_chi._limit() > beta
    guess = median(sizes, counts) if start is None else start
    guess = jnp.where(exists, jnp.where(guess > 0, guess, mean(sizes, counts)), 1)

    def equation(logarithm: Array) -> tuple[Array, Array]:
        u = standardise(sizes, guess * exp(logarithm))
        rise, slope = jax.jvp(fixed_chi.rise, (u,), (u,))
        return jnp.where(exists, mean(rise, counts) - beta, 0), jnp.abs(mean(slope, counts))

    root = _find(equation, lambda value: jnp.log1p(value / beta) / 2, 0 * guess, 1.0, search)
    value = attach(guess * exp(root.value), moving, _scale_tangent)
    return root._replace(value=jnp.where(exists, value, 0))
