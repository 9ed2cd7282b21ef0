"""The inverse of I + matrix · diag(entries), for a matrix that is semi-definite up to rounding.

With R = diag(√entries), that inverse is R⁻¹(I + R · matrix · R)⁻¹R, whose middle is symmetric.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxkern._core.arrays import eps, tiny
from jaxkern._core.compilation import varying_like
from jaxkern._core.loops import while_loop

# Each failed attempt raises the diagonal by this many times more, up to that multiple of itself.
_JITTER_GROWTH = 100
_MOST_JITTER = 1e4


class Cholesky(NamedTuple):
    upper: Float[Array, "n n"]  # Lᵀ, whose layout is the one that LAPACK wants for L.
    root: Float[Array, "n 1"]

    @staticmethod
    def of(matrix: Array, entries: Array | None = None) -> "Cholesky":
        """The diagonal is raised until the factorisation exists. It reads the upper triangle."""
        root = jnp.ones_like(matrix[:, :1])
        if entries is not None:  # The floor lets R be inverted, and its square does not underflow.
            root = jnp.maximum(jnp.sqrt(entries), tiny(entries) ** 0.25)[:, None]
        identity = jnp.eye(len(matrix), dtype=bool)

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            jitter = carry[0]
            scaled = root * matrix * root.T
            raised = jnp.where(identity, 1 + (1 + jitter) * scaled, scaled)
            return _JITTER_GROWTH * jitter, jax.lax.linalg.cholesky(
                raised.T, symmetrize_input=False
            ).T

        def failed(carry: tuple[Array, Array]) -> Array:
            return ~(carry[1][-1, -1] > 0) & (carry[0] < _MOST_JITTER)

        first = jnp.asarray(4 * eps(matrix), matrix.dtype), jnp.zeros_like(matrix)
        return Cholesky(while_loop(failed, attempt, varying_like(first, matrix, root))[1], root)

    def half(self, v: Array) -> Array:
        """L⁻¹ root v."""
        return solve_triangular(self.upper.T, self.root * v, lower=True)

    def __call__(self, v: Array) -> Array:
        return solve_triangular(self.upper.T, self.half(v), lower=True, trans=1) / self.root
