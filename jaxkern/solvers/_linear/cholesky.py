"""The inverse of I + matrix · diag(entries), for a matrix that is semi-definite up to rounding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxkern._core.arrays import eps, tiny
from jaxkern._core.compilation import varying_like
from jaxkern._core.loops import while_loop


class Cholesky(NamedTuple):
    upper: Float[Array, "n n"]  # Lᵀ, whose layout is the one that LAPACK wants for L.
    root: Float[Array, "n 1"]

    @staticmethod
    def of(matrix: Array, entries: Array | None = None) -> "Cholesky":
        """The diagonal is raised until the factorisation exists. It reads the upper triangle."""
        root = jnp.ones_like(matrix[:, :1])
        if entries is not None:
            root = jnp.maximum(jnp.sqrt(entries), tiny(entries) ** 0.25)[:, None]
        identity = jnp.eye(len(matrix), dtype=bool)

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            jitter = carry[0]
            scaled = root * matrix * root.T
            raised = jnp.where(identity, 1 + (1 + jitter) * scaled, scaled)
            return 100 * jitter, jax.lax.linalg.cholesky(raised.T, symmetrize_input=False).T

        def failed(carry: tuple[Array, Array]) -> Array:
            return ~(carry[1][-1, -1] > 0) & (carry[0] < 1e4)

        first = jnp.asarray(4 * eps(matrix), matrix.dtype), jnp.zeros_like(matrix)
        return Cholesky(while_loop(failed, attempt, varying_like(first, matrix, root))[1], root)

    def half(self, v: Array) -> Array:
        """L⁻¹ root v."""
        return solve_triangular(self.upper.T, self.root * v, lower=True)

    def __call__(self, v: Array) -> Array:
        return solve_triangular(self.upper.T, self.half(v), lower=True, trans=1) / self.root
