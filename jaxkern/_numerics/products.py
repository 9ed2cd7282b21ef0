"""Matrix products at full precision."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def mm(a: Array, b: Array) -> Array:
    """Matrix product that GPUs and TPUs may not round."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def einsum(spec: str, *operands: Array) -> Array:
    return jnp.einsum(spec, *operands, precision=jax.lax.Precision.HIGHEST)


def dot(a: Array, b: Array) -> Float[Array, ""]:
    return mm(a.ravel(), b.ravel())


def product(matrix: Array, v: Array) -> Array:
    """`matrix @ v`. A single column goes through XLA's faster matrix-vector product."""
    return mm(matrix, v[:, 0])[:, None] if v.shape[1] == 1 else mm(matrix, v)


def transposed_product(matrix: Array, v: Array) -> Array:
    return mm(v[:, 0], matrix)[:, None] if v.shape[1] == 1 else mm(v.T, matrix).T


def strip_width(rows: int) -> int:
    return max(-(-rows // 4), 200)  # Thinner strips save less arithmetic than their calls cost.


def triangular_product(lower: Float[Array, "r r"], a: Float[Array, "r n"]) -> Float[Array, "r n"]:
    """`lower @ a`, in strips that leave out most of the zeros above the diagonal."""
    strip = strip_width(len(a))
    ends = range(strip, len(a) + strip, strip)
    return jnp.concatenate([mm(lower[end - strip : end, :end], a[:end]) for end in ends])


def half_product(a: Float[Array, "r n"], weights: Float[Array, " n"]) -> Float[Array, "r r"]:
    """A matrix whose `mirrored` is a diag(weights) aᵀ. It is made in strips of one triangle."""
    r = len(a)
    strip = strip_width(r)
    if strip >= r:
        return mm(a * weights, a.T)

    def of_strip(start: int) -> Array:
        values = mm(a[start : start + strip] * weights, a[: start + strip].T)
        shares = np.where(np.arange(values.shape[1]) < start, 1, 0.5).astype(values.dtype)
        return jnp.pad(shares * values, ((0, 0), (0, r - values.shape[1])))

    return jnp.concatenate([of_strip(start) for start in range(0, r, strip)])


def mirrored(half: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """The symmetric matrix of a `half_product`, or of a sum of them.

    It adds, and does not select by a triangular mask. In JAX 0.10 the CPU kernel for such a select
    overflows its thread's stack at 1,000 rows.
    """
    return half if strip_width(len(half)) >= len(half) else half + half.T
