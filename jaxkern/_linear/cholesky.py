"""The inverse of I + matrix · diag(entries), for a matrix that is semi-definite up to rounding.

With R = diag(√entries), that inverse is R⁻¹(I + R · matrix · R)⁻¹R, whose middle is symmetric.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._numerics.arrays import eps, tiny
from jaxkern._numerics.lapack import Packed, packed_cholesky, packed_solve
from jaxkern._runtime.loops import while_loop
from jaxkern._runtime.meshes import varying_like

# Each failed attempt raises the diagonal by this many times more, up to that multiple of itself.
_JITTER_GROWTH = 100
_MOST_JITTER = 1e4


class Cholesky(NamedTuple):
    columns: Packed
    root: Float[Array, "n 1"]
    is_exact: Bool[Array, ""]  # False if the diagonal had to be raised by more than its rounding.

    @staticmethod
    def of(matrix: Array, entries: Array | None = None) -> "Cholesky":
        """The diagonal is raised until the factorisation exists. It reads the upper triangle."""
        root = jnp.ones_like(matrix[:, :1])
        if entries is not None:  # The floor lets R be inverted, and its square does not underflow.
            root = jnp.maximum(jnp.sqrt(entries), tiny(entries) ** 0.25)[:, None]
        identity = jnp.eye(len(matrix), dtype=bool)

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            jitter = carry[0]
            # The jitter comes first, or XLA would store the rest in a pass before the loop.
            raised = root * (jnp.where(identity, 1 + jitter, 1) * matrix) * root.T
            raised = jnp.where(identity, 1 + raised, raised)
            return _JITTER_GROWTH * jitter, packed_cholesky(raised)

        def failed(carry: tuple[Array, Array]) -> Array:
            return ~(carry[1][-1] > 0) & (carry[0] < _MOST_JITTER)

        first = jnp.asarray(4 * eps(matrix), matrix.dtype), jnp.zeros(matrix.size, matrix.dtype)
        jitter, columns = while_loop(failed, attempt, varying_like(first, matrix, root))
        return Cholesky(columns, root, jitter < 2 * _JITTER_GROWTH * first[0])

    def half(self, v: Array) -> Array:
        """L⁻¹ root v."""
        return packed_solve(self.columns, self.root * v, half=True)

    def __call__(self, v: Array) -> Array:
        return packed_solve(self.columns, self.root * v) / self.root

    def transposed(self, v: Array) -> Array:
        """The inverse of I + diag(entries) · matrix."""
        return self.root * packed_solve(self.columns, v / self.root)
