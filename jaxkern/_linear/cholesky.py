"""The inverse of I + matrix · diag(entries), for a matrix that is semi-definite up to rounding.

With R = diag(√entries), that inverse is R⁻¹(I + R · matrix · R)⁻¹R, whose middle is symmetric.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxkern._numerics.arrays import Columns, eps, tiny
from jaxkern._numerics.lapack import Square, cholesky, cholesky_solve
from jaxkern._numerics.reductions import every
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.loops import while_loop
from jaxkern._runtime.meshes import varying_like
from jaxkern.grams._dense import Dense

T = TypeVar("T")

# Each failed attempt raises the diagonal by this many times more, up to that multiple of itself.
_JITTER_GROWTH = 100
_MOST_JITTER = 1e4
_ROUNDINGS = 32  # Times √n: by this share of its diagonal, rounding may leave a Gram indefinite.
_STRIP = 500  # Columns of the inverse factor that are made at once.


class Cholesky(NamedTuple):
    lower: Square
    root: Float[Array, "n 1"]
    is_exact: Bool[Array, ""]  # False if the diagonal had to be raised by more than its rounding.

    @staticmethod
    def of(matrix: Array, entries: Array | None = None, retries: bool = True) -> "Cholesky":
        """It reads the upper triangle, and raises the diagonal if the identity is lost to rounding.

        If it `retries`, it does so until the factorisation exists. Otherwise it allows for the
        rounding of its own dtype alone, which spares XLA two transpositions.
        """
        root = jnp.ones_like(matrix[:, :1])
        if entries is not None:  # The floor lets R be inverted, and its square does not underflow.
            root = jnp.maximum(jnp.sqrt(entries), tiny(entries) ** 0.25)[:, None]
        identity = jnp.eye(len(matrix), dtype=bool)
        if not retries:
            scaled = root * matrix * root.T
            share = _ROUNDINGS * eps(matrix) * len(matrix) ** 0.5
            lower = cholesky(scaled + jnp.where(identity, jnp.fmax(share * scaled, 1), 0))
            is_exact = every([share * root[:, 0] ** 2 * Dense(matrix).diagonal() <= 1])
            return Cholesky(lower, root, is_exact)

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            jitter = carry[0]
            # The jitter comes first, or XLA would store the rest in a pass before the loop.
            raised = root * (jnp.where(identity, 1 + jitter, 1) * matrix) * root.T
            return _JITTER_GROWTH * jitter, cholesky(jnp.where(identity, 1 + raised, raised))

        def failed(carry: tuple[Array, Array]) -> Array:
            return ~(carry[1][-1, -1] > 0) & (carry[0] < _MOST_JITTER)

        first = jnp.asarray(4 * eps(matrix), matrix.dtype), jnp.zeros_like(matrix)
        jitter, lower = while_loop(failed, attempt, varying_like(first, matrix, root))
        return Cholesky(lower, root, jitter < 2 * _JITTER_GROWTH * first[0])

    @property
    def pivots(self) -> Float[Array, " n"]:
        """None is below the least eigenvalue of what was factorised."""
        return Dense(self.lower).diagonal() ** 2

    def half(self, v: Array) -> Array:
        """L⁻¹ root v."""
        return cholesky_solve(self.lower, self.root * v, half=True)

    def __call__(self, v: Array) -> Array:
        return cholesky_solve(self.lower, self.root * v) / self.root

    def transposed(self, v: Array) -> Array:
        """The inverse of I + diag(entries) · matrix."""
        return self.root * cholesky_solve(self.lower, v / self.root)

    def inverse_diagonal(self) -> tuple[Float[Array, " n"], Float[Array, ""]]:
        """That of the inverse, and the relative error that rounding gives it."""
        return lane_by_lane(_inverse_diagonal, self.lower)

    def log_determinant(self) -> Float[Array, ""]:
        return jnp.sum(jnp.log(self.pivots))


def _inverse_diagonal(lower: Square) -> tuple[Array, Array]:
    """A column of L⁻¹ is zero above the diagonal, which saves most of the work."""
    size = len(lower)
    strip = max(_STRIP, -(-size // 8))

    def of_strip(start: int) -> Array:
        unit = jnp.eye(size - start, min(strip, size - start), dtype=lower.dtype)
        return jnp.sum(solve_triangular(lower[start:, start:], unit, lower=True) ** 2, 0)

    found = jnp.concatenate([of_strip(start) for start in range(0, size, strip)])
    # Rounding the entries of a matrix of unit diagonal moves it by about eps · √size.
    return found, eps(found) * size**0.5 * jnp.max(jnp.sum(jnp.tril(lower) ** 2, 1) * found)


def factors_by_column(build: Callable[[Any], T], m: int) -> T:
    """Stacked, for each column's index. A single factor has no such axis, and serves them all."""
    return build(0) if m == 1 else jax.lax.map(build, jnp.arange(m))


def each_column(fn: Callable[..., Any], factors: Cholesky, *arrays: Columns) -> Any:
    """`fn(factor, *arrays)`, with each column's own of the `factors_by_column`."""
    if factors.root.ndim == 2:
        return fn(factors, *arrays)

    def of_column(factor: Cholesky, *parts: Array) -> Any:
        return jax.tree.map(lambda x: x[..., 0], fn(factor, *(x[:, None] for x in parts)))

    return jax.vmap(of_column, (0, *[1] * len(arrays)), -1)(factors, *arrays)
