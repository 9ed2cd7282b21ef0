"""A kernel with one stencil applied to each of its arguments."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._numerics.blocks import map_blocks
from jaxkern._numerics.products import einsum
from jaxkern._observations.stencil import Stencil
from jaxkern._runtime.precision import float_dtype
from jaxkern._runtime.trees import stop_gradient
from jaxkern.kernels._base import Kernel, OnDescriptor
from jaxkern.kernels._distance import squared_distances

Entries = Float[Array, "n entries k other_entries"]
_ARRAYS = 2  # With a block of this share of the usual size, those of a product stay in the cache.
_UNROLLED = 8  # Sites up to which one fused sum is twice as fast as thin matrix products.


def between(kernel: Kernel, left: Stencil, right: Stencil) -> Entries:
    form = kernel._on_descriptor()
    is_first_order = form is not None and max(left.order, right.order) == 1
    width = math.prod(right.sites.shape[:2]) * right.shape[1] * left.sites.shape[1]
    size = math.prod(left.sites.shape[2:])
    if not is_first_order:

        def of_rows(rows: Stencil) -> Entries:
            of_row = jax.vmap(lambda a, b: _by_derivatives(kernel, a, b), (None, 0), 1)
            return jax.vmap(of_row, (0, None))(rows, right)

        width *= size ** max(left.order + right.order - 1, 1)
    else:
        assert form is not None
        pushed = _Pushed.of(right, form.right)
        width *= pushed.sites.shape[1] // right.sites.shape[1] * _ARRAYS

        def of_rows(rows: Stencil) -> Entries:
            return _on_descriptor(form, _Pushed.of(rows, form.left), pushed)

    index = jnp.arange(left.sites.shape[0], dtype=jnp.int32)
    return map_blocks(lambda rows: of_rows(left.rows(rows)), index, width, least=4)


def _applied(row: Stencil, function: Callable[[Array], Array]) -> Float[Array, "entries k"]:
    """One row of a stencil, on each of the k columns of a `function` of shape (outputs, k)."""

    def at(site: Array, weights: tuple[Array | None, ...]) -> Array:
        derivative, total = function, 0
        for order, weight in enumerate(weights):
            if order:
                is_narrow = order == 1 and jax.eval_shape(function, site).size < site.size
                derivative = (jax.jacrev if is_narrow else jax.jacfwd)(derivative)
            if weight is not None:
                values = derivative(site).reshape(weight.shape[1], -1, weight.shape[2])
                total += jnp.sum(weight[:, :, None] * values, (1, 3))
        return jnp.asarray(total)

    return jnp.sum(jax.vmap(at)(row.sites, row.weights), 0)


def _by_derivatives(kernel: Kernel, a: Stencil, b: Stencil) -> Float[Array, "entries others"]:
    def block(p: Array, z: Array) -> Array:
        return jnp.atleast_2d(kernel._pair(p, z)).astype(float_dtype(a))

    return _applied(a, lambda p: _applied(b, lambda z: block(p, z).T).T)


class _Pushed(NamedTuple):
    """A stencil of first order in the descriptor's space, with a site for each copy."""

    sites: Float[Array, "n sites d"]
    values: Float[Array, "n sites entries"] | None
    slopes: Float[Array, "n sites entries d"] | None

    @staticmethod
    def of(stencil: Stencil, descriptor: Callable[[Array], Array]) -> "_Pushed":
        def at(site: Array, values: Array | None, slopes: Array | None = None) -> "_Pushed":
            copies, push = jax.linearize(descriptor, site.astype(float_dtype(stencil)))
            count = len(copies)
            if values is not None:
                values = jnp.tile(values[:, 0, 0], (count, 1)) / count
            if slopes is not None:
                slopes = jax.vmap(push, out_axes=1)(slopes.reshape(-1, *site.shape)) / count
            return _Pushed(copies, values, slopes)

        found = jax.vmap(jax.vmap(at))(stencil.sites, *stencil.weights)
        return jax.tree.map(lambda x: jax.lax.collapse(x, 1, 3), found)


def _on_descriptor(form: OnDescriptor, left: _Pushed, right: _Pushed) -> Entries:
    """With Δ = u − v and the profile φ of ‖Δ‖², the right stencil makes of the kernel

        g(u) = Σ value · φ − 2 φ′ · (slope · Δ).

    Its gradient is a combination of the Δ and the slopes, so no pair needs a Hessian.
    """
    centre = stop_gradient(right.sites[0, 0])
    u, v = jax.lax.collapse(left.sites, 0, 2) - centre, right.sites - centre

    def with_slope(fn: Callable[[Array], Any]) -> Callable[[Array], Any]:
        return lambda s: jax.jvp(fn, (s,), (jnp.ones_like(s),))

    squared = squared_distances(u, jax.lax.collapse(v, 0, 2), False).reshape(-1, *v.shape[:2])
    (value, first), (_, second) = with_slope(with_slope(form.profile))(squared)
    terms, rises = 0, 0  # Of g, and of its derivative in ‖Δ‖².
    if right.values is not None:
        terms, rises = value[..., None] * right.values, first[..., None] * right.values
    if right.slopes is not None:
        along = einsum("ad,kted->akte", u, right.slopes) - jnp.sum(v[:, :, None] * right.slopes, 3)
        terms -= 2 * first[..., None] * along
        rises -= 2 * second[..., None] * along
    n, sites = left.sites.shape[:2]
    total: Any = 0
    if left.values is not None:
        at_sites = jnp.sum(terms, 2).reshape(n, sites, len(v), -1)
        total = einsum("nsf,nske->nfke", left.values, at_sites)
    if left.slopes is not None:
        gradient = _combination(u, v, jnp.asarray(rises), first, right.slopes)
        gradient = gradient.reshape(n, sites, *gradient.shape[1:])
        total += einsum("nsfd,nsked->nfke", 2 * left.slopes, gradient)
    return total


def _combination(
    u: Float[Array, "a d"],
    v: Float[Array, "k sites d"],
    rises: Float[Array, "a k sites e"],
    first: Float[Array, "a k sites"],
    slopes: Float[Array, "k sites e d"] | None,
) -> Float[Array, "a k e d"]:
    """The sum over the sites of rise · Δ − φ′ · slope."""

    def of_site(t: int) -> Array:
        term = rises[:, :, t, :, None] * (u[:, None] - v[:, t])[:, :, None]
        return term if slopes is None else term - first[:, :, t, None, None] * slopes[:, t]

    if v.shape[1] <= _UNROLLED:
        return functools.reduce(jnp.add, map(of_site, range(v.shape[1])))
    sums = einsum("akte,ktd->aked", rises, jnp.pad(v, ((0, 0), (0, 0), (0, 1)), constant_values=1))
    total = sums[..., -1:] * u[:, None, None] - sums[..., :-1]
    return total if slopes is None else total - einsum("akt,kted->aked", first, slopes)
