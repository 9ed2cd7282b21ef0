"""How far a closed form may trust an eigendecomposition.

A CPU's and a GPU's are exact for a matrix that differs from the given one by rounding. A TPU's is
good to about six digits, in float64 too. A closed form applies (matrix + shift)⁻¹ in that basis,
so its relative error is about the basis's `error` over the shift. Each round of iterative
refinement multiplies the error by that ratio again.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._numerics.arrays import by_precision, eps, pseudorandom, ratio
from jaxkern._numerics.products import mm
from jaxkern._runtime.loops import fori_loop
from jaxkern._runtime.platforms import on_tpu

_PROBES = 4
_SMALL = 1e-3  # The inverse magnifies the error along values below this share of the largest.
# In roundings of the largest value, for float64 and float32. LAPACK's error stays below this. An
# error that does is left to each closed form's own limit on rounding.
_ROUNDINGS = 100, 4
_TOLERANCE = 1e-6, 1e-2
_ROUNDS = 5


def basis_error(
    matrix: Float[Array, "n n"], values: Float[Array, " n"], vectors: Float[Array, "n n"]
) -> Float[Array, ""]:
    """The typical ‖matrix · v − value · v‖ of a unit vector v whose value is small."""
    n = len(values)
    matrix = jnp.triu(matrix) + jnp.triu(matrix, 1).T  # The triangle that was read.
    signs = jnp.sign(pseudorandom(n * _PROBES, values.dtype) - 0.5).reshape(n, _PROBES)
    sizes = jnp.abs(values)
    probes = signs / (_SMALL + ratio(sizes, jnp.max(sizes)))[:, None]
    probes /= jnp.linalg.norm(probes)
    misfit = mm(matrix, mm(vectors, probes)) - mm(vectors, values[:, None] * probes)
    unit = jnp.max(sizes)  # Its square might overflow.
    return unit * jnp.linalg.norm(ratio(misfit, unit))


def refinements(x: Array) -> int:
    """The rounds that pay in this dtype. In float32 the residual has too few digits for any."""
    return _ROUNDS if on_tpu() and x.dtype == jnp.float64 else 0


def is_accurate(error: Array, largest: Array, shift: Array, rounds: int) -> Bool[Array, "..."]:
    """Whether the basis inverts a matrix whose least value is `shift`, after that many `rounds`."""
    is_rounding = error <= by_precision(error, *_ROUNDINGS) * eps(error) * largest
    return is_rounding | (error <= by_precision(error, *_TOLERANCE) ** (1 / (1 + rounds)) * shift)


def refined(solve: Callable[[Array], Array], rounds: int) -> Callable[[Any, Array], Array]:
    """`solve` with iterative refinement, in the form that `custom_linear_solve` takes."""

    def with_rounds(apply: Callable[[Array], Array], right: Array) -> Array:
        if not rounds:
            return solve(right)
        return fori_loop(1 + rounds, lambda _, x: x + solve(right - apply(x)), 0 * right)

    return with_rounds
