"""Coordinates in which a design matrix of any rank and units has orthonormal columns."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxkern._numerics.arrays import eps
from jaxkern._numerics.lapack import definite_solve
from jaxkern._numerics.products import mm
from jaxkern._runtime.attach import differentiate_as
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.loops import cond, largest_in_batch
from jaxkern._runtime.trees import select, stop_gradient


class Basis(NamedTuple):
    """`x @ whiten` has orthonormal columns where `live`, and zero columns elsewhere.

    `rows` is an orthonormal basis of the row space of `x`, with the same zero columns. It holds
    the columns of `whiten`, so coefficients made from those have the least norm.
    """

    whiten: Float[Array, "d k"]
    rows: Float[Array, "d k"]
    live: Bool[Array, " k"]


def _by_svd(scaled: Array, sizes: Array) -> Basis:
    n, d = scaled.shape
    _, singular, right = jnp.linalg.svd(jnp.linalg.qr(scaled, mode="r"), full_matrices=False)
    # Rounding in the data, whose entries were at most 1, and in the factorisation.
    live = singular > eps(scaled) * (2 * math.sqrt(n) + math.sqrt(n + d) * singular[0])
    whiten = right.T / sizes[:, None] * jnp.where(live, 1 / singular, 0)
    rows = jnp.linalg.qr(right.T * (sizes / jnp.max(sizes))[:, None])[0] * live
    least = mm(rows, mm(rows.T, whiten))
    return Basis(jnp.where(jnp.sum(live) == d, whiten, least), rows, live)


def _find(x: Array, sizes: Array) -> Basis:
    n, d = x.shape
    sizes = jnp.where(sizes > 0, sizes, jnp.where(jnp.any(sizes > 0), jnp.max(sizes), 1))
    scaled = x / sizes
    if n < d:
        return _by_svd(scaled, sizes)
    gram = mm(scaled.T, scaled)
    identity = jnp.eye(d, dtype=x.dtype)
    whiten = solve_triangular(jnp.linalg.cholesky(gram), identity, lower=True).T
    # Cholesky is several times faster, and enough when the columns are far from dependent.
    apart = jnp.sum(jnp.diag(gram)[:, None] * whiten**2) < d * eps(x) ** -0.4
    above_rounding = n * jnp.sum(whiten**2) * (4 * eps(x)) ** 2 < 1
    full = Basis(whiten / sizes[:, None], identity, jnp.ones(d, bool))
    enough = apart & above_rounding
    return cond(
        largest_in_batch((~enough).astype(jnp.int32)) > 0,
        lambda: select(enough, full, _by_svd(scaled, sizes)),
        lambda: full,
    )


def find_basis(x: Float[Array, "n d"], sizes: Float[Array, " d"]) -> Basis:
    """A basis with no derivative. `sizes` are the columns' largest entries before any centring."""
    return lane_by_lane(_find, *stop_gradient((x, sizes)))


def _rotation(x: Array, basis: Basis) -> Array:
    """The projection of `basis.rows` on the row space of `x`."""
    left = mm(stop_gradient(x), mm(basis.whiten, mm(basis.whiten.T, basis.rows)))
    span = mm(left.T, x)
    normal = mm(span, span.T) + jnp.diag(~basis.live)
    return mm(span.T, definite_solve(normal, mm(span, basis.rows)))


def row_space_drift(x: Float[Array, "n d"], basis: Basis) -> Float[Array, "d k"]:
    """Zero, with the derivatives of `basis.rows` as the row space of a deficient `x` turns."""
    deficient = jnp.sum(basis.live) < x.shape[1]
    basis = Basis(*(part * deficient for part in basis))
    return differentiate_as(jnp.zeros_like(basis.rows), _rotation, x, basis)
