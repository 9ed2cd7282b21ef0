"""The one test of whether the rounding of a Gram's entries matters.

A prediction is the sum Σⱼ Kᵢⱼ cⱼ. With a small `lam` the coefficients are huge and the sum cancels,
so its error follows the size of its terms, and not its own. Since |Kᵢⱼ| ≤ √(Kᵢᵢ Kⱼⱼ), and each term
is rounded by up to eps / 2 of itself independently of the others, the typical error is

    noiseᵢ = eps / 2 · √Kᵢᵢ · ‖(√Kⱼⱼ cⱼ)ⱼ‖.

The test compares that with the *spread* of the targets. It is the same whether float64 has rounded
the entries, or the user has before handing them over, or `precision="float32"`. It also serves a
cross Gram, and coefficients that were narrowed after the fit.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkern._numerics.arrays import Columns, eps, positive_or_one, ratio
from jaxkern._numerics.reductions import totals
from jaxkern._results.status import Cause, Status, first_failure, has_point
from jaxkern._runtime.precision import coarsest
from jaxkern._runtime.trees import is_traced, stop_gradient

# The noise that is allowed, as a share of the spread. On the random problems of `benchmarks.sweep`
# the worst error at new points is up to ten times the noise, so this refuses an error of 1%.
_LIMIT = 1e-3
_LIMIT_OF_ROUNDED = 2e-4
# In float32 arithmetic the solver and the derivative add errors of their own.
_LIMIT_IN_FLOAT32 = 4e-5
# In roundings of the targets' mean. It keeps the allowed noise above that of the targets
# themselves.
_LEAST_SPREAD = 2000
_STD_OVER_GEOMETRIC = 1.89  # For a normal variable, the geometric mean being that of its size.
_CLASS_SPREAD = 0.5  # That of labels 0 and 1, for scores of classes, whose targets are all zero.
_CAUSES = {
    "float64": Cause.IMPRECISE,
    "float32": Cause.FLOAT32_GRAM,
    "bfloat16": Cause.BFLOAT16_GRAM,
    "float16": Cause.FLOAT16_GRAM,
}


def noise_of_product(diagonal: Float[Array, "n #m"], coef: Columns) -> Float[Array, "n m"]:
    """A Gram with a `diagonal` for each column mixes the columns, as a separable one does."""
    root = jnp.sqrt(jnp.abs(diagonal))
    terms = eps(coef) / 2 * root * coef
    (squares,) = totals(terms**2, axis=0 if diagonal.shape[1] == 1 else None)
    return root * jnp.sqrt(squares)


def spread_of(
    target: Columns, prediction: Columns, mass: Columns, dtype: np.dtype
) -> Float[Array, " m"]:
    """For each column, the standard deviation of the targets. A constant's own size stands in.

    Below float64 the test has little to spare, and an outlier must not excuse errors in the other
    rows. There the spread is no more than a robust estimate, or than that of the predictions.
    """
    extremes = [jnp.where(mass > 0, x, -jnp.inf) for x in (target, -target)]
    total, first, high, low = totals(mass, mass * target, maxima=extremes, axis=0)
    mean = ratio(first, total)
    spread = jnp.sqrt(ratio(totals(mass * (target - mean) ** 2, axis=0)[0], total))
    if dtype != np.float64:
        mean = ratio(totals(mass * prediction, axis=0)[0], total)
        deviation = jnp.abs(target - mean)
        logs = mass * jnp.log(positive_or_one(deviation))
        parts = logs, mass * (deviation > 0), mass * (prediction - mean) ** 2
        logs, counted, squares = totals(*parts, axis=0)
        robust = _STD_OVER_GEOMETRIC * jnp.exp(ratio(logs, counted))
        spread = jnp.minimum(spread, jnp.maximum(robust, jnp.sqrt(ratio(squares, total))))
    varies = high > -low
    least = jnp.where(
        varies, _LEAST_SPREAD * float(jnp.finfo(dtype).eps) * jnp.abs(mean), abs(high)
    )
    least = jnp.where(varies | ((high != 0) & (total > 0)), least, _CLASS_SPREAD)
    return jnp.maximum(spread, least)


class Rounding(eqx.Module):
    """How much the predictions of one fit magnify rounding.

    Attributes:
        gain: Their noise over the spread, over the eps of whichever dtype rounds the entries.
        dtype: The name of the coarsest one that the fit has been tested for.
    """

    gain: Float[Array, ""]
    dtype: str = eqx.field(static=True)

    @staticmethod
    def of(noise: Array, spread: Array, gram_dtype: np.dtype) -> "Rounding":
        """`noise` is that of the dtype in which it was computed."""
        gain = totals(maxima=[ratio(noise, spread)])[0] / eps(noise)
        return Rounding(gain, coarsest(gram_dtype, noise.dtype).name)

    @staticmethod
    def of_coef(
        diagonal: Array,
        coef: Columns,
        target: Columns,
        fitted: Columns,
        mass: Array,
        dtype: np.dtype,
    ) -> "Rounding":
        """For a closed form or a descent, on a Gram with that `diagonal` and entries of `dtype`."""
        diagonal, coef, target, fitted, mass = stop_gradient((diagonal, coef, target, fitted, mass))
        spread = spread_of(target, fitted, mass, coarsest(dtype, coef.dtype))
        spread = spread if diagonal.shape[1] == 1 else jnp.max(spread)
        return Rounding.of(jnp.where(mass > 0, noise_of_product(diagonal, coef), 0), spread, dtype)

    def _allows(self, dtype: str) -> Bool[Array, ""]:
        limit = _LIMIT if dtype == "float64" else _LIMIT_OF_ROUNDED
        limit = _LIMIT_IN_FLOAT32 if self.gain.dtype == np.float32 else limit
        return self.gain * float(jnp.finfo(dtype).eps) <= limit

    def verdict(self, cause: Array, blames_stall: Array | bool = True) -> Int[Array, ""]:
        """The final cause of a fit that ended with `cause`.

        A rounded Gram may be slightly indefinite, on which a solver stalls or runs off before it
        has a point that would fail the test. So below float64 a stall is put down to rounding too.
        """
        is_lean = self.gain.dtype == np.float32 and self.dtype == "float32"
        own = Cause.FLOAT32_PRECISION if is_lean else _CAUSES[self.dtype]
        if self.dtype == "float64":
            return first_failure(cause, (self._allows(self.dtype), own))
        is_stalled = (cause // 100 == Status.STALLED) & blames_stall
        is_blamed = has_point(cause) & (is_stalled | ~self._allows(self.dtype))
        return first_failure((~is_blamed, own), cause)

    def checked(self, predictions: Array, dtype: np.dtype, remedy: str) -> Array:
        """`predictions` from entries of `dtype`. If that matters: an error, or under `jit` NaN."""
        is_precise = self._allows(dtype.name) | jnp.isnan(self.gain)
        if not is_traced(is_precise) and not jnp.all(is_precise):
            raise ValueError(
                f"At this `lam`, rounding to {dtype.name} may spoil the predictions. {remedy}"
            )
        if not is_traced(is_precise):
            return predictions
        is_precise = jnp.expand_dims(is_precise, tuple(range(is_precise.ndim, predictions.ndim)))
        return predictions * jnp.where(is_precise, 1, jnp.nan).astype(predictions.dtype)

    def is_untested(self, dtype: np.dtype) -> bool:
        return coarsest(jnp.dtype(self.dtype), dtype).name != self.dtype
