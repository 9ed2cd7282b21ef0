"""Half the deviances of counts and amounts under the log link, and of shares under the logit."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxkern._inputs.checks import as_float, parameter
from jaxkern._numerics.arrays import Columns, Scalar, exp, positive_or_one, ratio
from jaxkern._results.status import Cause, first_failure
from jaxkern.losses._formula import Formula

_FAR = 80.0  # Beyond, a softplus is linear, and exp would soon overflow in float32.


def _growth(rate: Scalar, x: Array) -> Array:
    """(exp(rate · x) − 1) / rate. At a rate of zero, its series to the second derivative."""
    series = x + rate * x**2 / 2 + rate**2 * x**3 / 6
    return jnp.where(rate == 0, series, ratio(jnp.expm1(rate * x), jnp.asarray(rate, x.dtype)))


class _LogLink(Formula):
    @property
    def _is_vetted(self) -> bool:
        return True

    @property
    def _is_of_counts(self) -> bool:
        return True

    def _anchors(self, y: Columns) -> Columns:
        least = jnp.min(jnp.where(y > 0, y, jnp.inf))
        return jnp.log(jnp.where(y > 0, y, jnp.where(least < jnp.inf, least / 2, 1)))

    def inverse_link(self, prediction: Array) -> Array:
        return exp(as_float(prediction, "prediction"))

    def has_valid_labels(self, y: Columns) -> Bool[Array, ""]:
        return jnp.all(y >= 0)

    def _label_cause(self, y: Columns, mask: Array | None) -> Int[Array, ""]:
        return first_failure((self.has_valid_labels(y), Cause.NEGATIVE))


class Poisson(_LogLink):
    """y · log(y / mean) − y + mean, for counts y ≥ 0 whose mean is exp(prediction).

    Pass the logarithm of an exposure as `offset`.

    Examples:
        >>> print(f"{jk.losses.Poisson()(prediction=0.0, y=2.0):.3f}")
        0.386
    """

    def _formula(self, y: Array, prediction: Array) -> Array:
        # In the log-ratio nothing cancels, however large the count.
        excess = prediction - jnp.log(positive_or_one(y))
        return jnp.where(y > 0, y * (jnp.expm1(excess) - excess), exp(excess) - y * excess)


class Tweedie(_LogLink):
    """Half the deviance of amounts y ≥ 0 whose variance grows as exp(prediction) to the `power`.

    The `power` runs from 1, which is `Poisson`, to 2, which is the gamma distribution and needs
    y > 0. For any other the loss would not be convex.

    Examples:
        >>> print(f"{jk.losses.Tweedie(1.5)(prediction=0.0, y=4.0):.3f}")
        2.000
    """

    power: Array = eqx.field(converter=parameter)
    grid_parameters = ("power",)  # pyright: ignore[reportAssignmentType]

    def _formula(self, y: Array, prediction: Array) -> Array:
        size = positive_or_one(y)
        excess = prediction - jnp.log(size)
        rate = 2 - self.power
        falling = _growth(1 - self.power, excess)
        at_zero = ratio(exp(rate * excess), rate) - y * falling
        return jnp.where(y > 0, size**rate * (_growth(rate, excess) - falling), at_zero)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.all((self.power >= 1) & (self.power <= 2))

    def has_valid_labels(self, y: Columns) -> Bool[Array, ""]:
        return jnp.all((y > 0) | ((y == 0) & jnp.all(self.power < 2)))


class NegativeBinomial(_LogLink):
    """Half the deviance of counts y ≥ 0 of mean exp(prediction), and variance mean + mean² / size.

    Examples:
        >>> print(f"{jk.losses.NegativeBinomial(2.0)(prediction=0.0, y=2.0):.3f}")
        0.236
    """

    size: Array = eqx.field(converter=parameter)
    grid_parameters = ("size",)  # pyright: ignore[reportAssignmentType]

    def _formula(self, y: Array, prediction: Array) -> Array:
        excess = prediction - jnp.log(positive_or_one(y))
        # It is symmetric in the count and the size. Written from the smaller, nothing cancels.
        smaller = jnp.where(y < self.size, y, self.size)
        x = jnp.where(y < self.size, excess, -excess)
        bounded = jnp.where(x < _FAR, x, _FAR)
        total = y + self.size
        value = (
            total * (jnp.log1p(smaller / total * jnp.expm1(bounded)) + (x - bounded)) - smaller * x
        )
        at_zero = total * jax.nn.softplus(prediction - jnp.log(self.size)) - y * prediction
        return jnp.where(y > 0, value, at_zero)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.all((self.size > 0) & jnp.isfinite(self.size))


class Binomial(Formula):
    """`Logistic` for shares y from 0 to 1, less its least value. The prediction is their logit.

    Pass each row's number of trials as `weights`.

    Examples:
        >>> print(f"{jk.losses.Binomial()(prediction=0.0, y=0.25):.3f}")
        0.131
    """

    @property
    def _is_vetted(self) -> bool:
        return True

    def _formula(self, y: Array, prediction: Array) -> Array:
        sides = (y, -prediction), (1 - y, prediction)
        a, b = (p * (jax.nn.softplus(x) + jnp.log(positive_or_one(p))) for p, x in sides)
        return a + b

    def _anchors(self, y: Columns) -> Columns:
        nearest = jnp.minimum(y, 1 - y)
        edge = jnp.min(jnp.where(nearest > 0, nearest, 0.25)) / 2
        return jax.scipy.special.logit(jnp.clip(y, edge, 1 - edge))

    def inverse_link(self, prediction: Array) -> Array:
        return jax.nn.sigmoid(as_float(prediction, "prediction"))

    def has_valid_labels(self, y: Columns) -> Bool[Array, ""]:
        return jnp.all((y >= 0) & (y <= 1))
