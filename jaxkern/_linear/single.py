"""Products in float32, for a solve whose caller measures and corrects its result in float64."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import Columns
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.loops import cond
from jaxkern._runtime.precision import in_float32
from jaxkern._runtime.trees import cast
from jaxkern.grams._base import Gram
from jaxkern.grams._operator import Quadratic

_PROBES = 32  # Rows on which the error is measured.
_ALLOWED = 1e-2  # The relative error that the products may give a solve.


class SingleGram(NamedTuple):
    inputs: Gram
    error: Float[Array, ""]  # About the norm of the difference between the two Grams.

    def apply(self, gram: Quadratic, curvature: Float[Array, ""], coef: Columns) -> Columns:
        """The product with `gram`, for a system whose largest `curvature` magnifies its error."""

        def in_single() -> Columns:
            with in_float32():
                return self.inputs.matmul(coef.astype(jnp.float32)).astype(coef.dtype)

        return cond(curvature * self.error < _ALLOWED, in_single, lambda: gram.apply(coef))


@compiled
def single_gram(gram: Gram) -> SingleGram:
    """A matrix of independent errors has about twice the norm of one of its rows."""
    single = cast(gram, jnp.float32)
    rows = jnp.arange(_PROBES, dtype=jnp.int32) * (gram.size // _PROBES)
    with in_float32():
        rounded = single.rows(rows)
    return SingleGram(single, 2 * jnp.max(jnp.linalg.norm(rounded - gram.rows(rows), axis=1)))
