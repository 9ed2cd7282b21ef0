"""The inverse of I + matrix · diag(entries), for a matrix that is semi-definite up to rounding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxkern._arrays import eps, mm, tiny
from jaxkern.grams._base import product, transposed_product

_LEAF, _PANEL = 31, 124


def inverse_factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L⁻¹ for the Cholesky factor L of the lower triangle, or NaN if there is none.

    On a CPU, LAPACK's threads and XLA's get in each other's way inside a loop, which made a
    factorisation several times slower. So LAPACK gets only blocks too small for its threads.
    """
    n = len(matrix)
    if n <= _LEAF or jax.default_backend() != "cpu":
        lower = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(lower, jnp.eye(n, dtype=matrix.dtype), lower=True)
    count = -(-n // (_LEAF if n <= 2 * _PANEL else _PANEL))
    size = -(-n // count)
    index = jnp.arange(count * size)
    padded = jnp.pad(jnp.where(jnp.tri(n, dtype=bool), matrix, matrix.T), (0, len(index) - n))

    def eliminate(k: Array, work: Array) -> Array:
        # Row operations on [matrix | I], in one array: finished columns hold those of the right.
        start = k * size
        rows = jax.lax.dynamic_slice_in_dim(work, start, size)
        pivot = inverse_factor(jax.lax.dynamic_slice_in_dim(rows, start, size, 1))
        rows = jax.lax.dynamic_update_slice_in_dim(mm(pivot, rows), pivot, start, 1)
        later = index >= start + size
        work = jnp.where(later | (index < start), work, 0) - mm((rows * later).T, rows)
        return jax.lax.dynamic_update_slice_in_dim(work, rows * ~later, start, 0)

    return jax.lax.fori_loop(0, count, eliminate, padded + jnp.diag(index >= n))[:n, :n]


class Cholesky(NamedTuple):
    inverse: Float[Array, "n n"]
    root: Float[Array, "n 1"]

    @staticmethod
    def of(matrix: Array, entries: Array | None = None) -> "Cholesky":
        """The diagonal is raised until the factorisation exists."""
        root = jnp.ones_like(matrix[:, :1])
        if entries is not None:
            root = jnp.maximum(jnp.sqrt(entries), tiny(entries) ** 0.25)[:, None]
        identity = jnp.eye(len(matrix), dtype=bool)

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            scaled = root * matrix * root.T
            return 100 * carry[0], inverse_factor(
                jnp.where(identity, 1 + (1 + carry[0]) * scaled, scaled)
            )

        _, inverse = jax.lax.while_loop(
            lambda carry: ~jnp.isfinite(carry[1][-1, -1]) & (carry[0] < 1),
            attempt,
            (jnp.asarray(4 * eps(matrix), matrix.dtype), jnp.full_like(matrix, jnp.nan)),
        )
        return Cholesky(inverse, root)

    def __call__(self, v: Array) -> Array:
        return transposed_product(self.inverse, product(self.inverse, self.root * v)) / self.root
