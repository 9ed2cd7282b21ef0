"""The smooth term of the dual: the map from coefficients to fitted values.

With Ω the regularizer, the term is Q(coef) = Ω*(Φᵀ coef), and the fitted values are its gradient.
For the ridge penalty it is the quadratic form of the Gram.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import Columns, Scalar, by_precision, eps, pseudorandom, safe_sqrt
from jaxkern._numerics.lapack import eigh
from jaxkern._numerics.products import dot, mm
from jaxkern._numerics.reductions import totals
from jaxkern._results.rounding import noise_of_product
from jaxkern.grams._base import AnyGram, Gram, has_feature_weights

T = TypeVar("T")


class LinkedGram(NamedTuple):
    """An operator as a Gram and a link between the two halves of its product."""

    gram: Gram
    link: Callable[[Array], Array]
    slope: Scalar  # A Lipschitz constant of `link`.


# No row's size counts as less than this share of the largest. A row of zeros would otherwise get an
# infinite step.
_LEAST_ROW_SIZE = 1e-3


class Operator(eqx.Module):
    """The smooth term Q of the dual, through its gradient and its Hessian."""

    @abc.abstractmethod
    def evaluate(self, coef: Columns) -> tuple[Columns, Float[Array, ""]]:
        """The fitted values, and the regularizer's value at the function they come from."""

    @abc.abstractmethod
    def local(self, coef: Columns) -> "Quadratic":
        """The Hessian of Q at `coef`."""

    def apply(self, coef: Columns) -> Columns:
        """The fitted values, without the intercept."""
        return self.evaluate(coef)[0]

    def rounding(self, coef: Columns, fitted: Columns) -> tuple[Array, Array]:
        """A bound on the rounding error of `fitted`, and its typical size.

        Without a formula, we measure how far `fitted` moves when each coefficient is moved by up
        to four roundings.
        """
        nudge = 8 * eps(coef) * (pseudorandom(coef.size, coef.dtype).reshape(coef.shape) - 0.5)
        change = jnp.max(jnp.abs(self.apply(coef * (1 + nudge)) - fitted), 0)
        return change, change / 24  # The nudges are several roundings, and this is their worst.

    def as_constant(self) -> "Operator":
        """For a solver, which takes no derivative."""
        return self

    def linked(self) -> LinkedGram | None:
        """The form in which single rows can be updated, if there is one."""
        return None

    def primal(self, coef: Columns) -> Array | None:
        """The weights of the features, if they are explicit."""
        return None

    def expand(self, weights: Array) -> Columns:
        """The fitted values of such weights."""
        raise NotImplementedError

    @property
    def quadrature(self) -> Float[Array, " m"] | None:
        """For curves, the measure of each point of the grid."""
        return None

    @property
    def is_quadratic(self) -> bool:
        return False

    @property
    def hessian_cost(self) -> float:
        """The time of `local`, in calls of `evaluate`."""
        return 1.0


class Quadratic(Operator):
    """Q(coef) = ⟨coef, inputs · coef · outputs⟩ / 2. For curves, `measure` is the grid's."""

    inputs: Gram
    outputs: Float[Array, "m m"] | None = None
    measure: Float[Array, " m"] | None = None
    channels: int = eqx.field(static=True, default=1)  # Column j is channel j mod `channels`.
    # Whether the entries were rounded to float32 or less, which may leave them slightly indefinite.
    is_rounded: bool = eqx.field(static=True, default=False)
    # If `outputs` was cut to a low rank, it is BBᵀ for this B, with Bᵀ diag(measure) B diagonal.
    # It has no derivative, so products use it only once the operator `is_constant`.
    output_factor: Float[Array, "m r"] | None = None
    is_constant: bool = eqx.field(static=True, default=False)

    def for_channels(self, channels: int) -> "Quadratic":
        """For that many curves a row, which share the grid and are independent under the kernel."""
        assert self.outputs is not None and self.measure is not None
        measure = jnp.repeat(self.measure, channels) / channels
        outputs = with_channels(self.outputs, channels)
        factor = self.output_factor
        factor = None if factor is None else with_channels(factor, channels) / channels**0.5
        return dataclasses.replace(
            self, outputs=outputs, measure=measure, channels=channels, output_factor=factor
        )

    def by_precision(self, like: Array, double: T, single: T) -> T:
        """The constant that suits the entries' digits, which may be fewer than those of `like`."""
        return single if self.is_rounded else by_precision(like, double, single)

    def readout(self, coef: Columns) -> Columns:
        """What a Gram of the inputs multiplies to predict."""
        return coef if self.outputs is None else mm(coef, self.outputs)

    def apply(self, coef: Columns) -> Columns:
        if self.output_factor is None or not self.is_constant:
            return self.inputs.matmul(self.readout(coef))
        return mm(self.inputs.matmul(mm(coef, self.output_factor)), self.output_factor.T)

    def as_constant(self) -> "Quadratic":
        return self if self.output_factor is None else dataclasses.replace(self, is_constant=True)

    def evaluate(self, coef: Columns) -> tuple[Columns, Float[Array, ""]]:
        fitted = self.apply(coef)
        return fitted, dot(coef, fitted) / 2

    def local(self, coef: Columns) -> "Quadratic":
        return self

    def primal(self, coef: Columns) -> Array | None:
        return self.inputs.feature_weights(self.readout(coef))

    def expand(self, weights: Array) -> Columns:
        features = self.inputs.as_low_rank()
        assert features is not None
        return features.expand(weights)

    def rounding(self, coef: Columns, fitted: Columns) -> tuple[Array, Array]:
        # At worst the errors of a product's terms add up, with as much again from rounding the sum.
        root = jnp.sqrt(jnp.abs(self.diagonal()))
        (total,) = totals(jnp.abs(root * coef), axis=0 if self.outputs is None else None)
        # A model with explicit weights rounds this sum once, and the solver corrects most of that.
        share = 1 / 8 if has_feature_weights(self.inputs) else 1
        return eps(coef) * root * total, share * noise_of_product(self.diagonal(), coef)

    def linked(self) -> LinkedGram:
        if self.outputs is None or self.measure is None:
            return LinkedGram(self.inputs, self.readout, 1.0)
        slope = jnp.max(jnp.sum(jnp.abs(self.outputs) * self.measure, 1))
        return LinkedGram(self.inputs, self.readout, slope)

    def diagonal(self) -> Float[Array, "n #m"]:
        inputs = self.inputs.diagonal()[:, None]
        return inputs if self.outputs is None else inputs * jnp.diagonal(self.outputs)

    def sizes(self, m: int = 1) -> list[Float[Array, ""]]:
        """The trace for m columns, which bounds the eigenvalues, and the largest entry."""
        diagonal = self.diagonal()
        return totals(diagonal * max(m // diagonal.shape[1], 1), maxima=[diagonal])

    def row_sizes(self) -> Float[Array, "n 1"]:
        """Each row's largest diagonal entry, to which its rounding errors are in proportion."""
        sizes = jnp.max(self.diagonal(), 1, keepdims=True)
        return jnp.maximum(sizes, _LEAST_ROW_SIZE * self.sizes()[1])

    @property
    def quadrature(self) -> Float[Array, " m"] | None:
        return self.measure

    @property
    def is_quadratic(self) -> bool:
        return True


def spectral_factor(
    outputs: Array, measure: Array
) -> tuple[Float[Array, "m m"], Float[Array, " m"]]:
    """B and its ascending values, with BBᵀ = `outputs` and Bᵀ diag(measure) B = diag(values)."""
    root = jnp.sqrt(measure)
    values, vectors = eigh(root[:, None] * outputs * root)
    return vectors * safe_sqrt(values) / root[:, None], jnp.maximum(values, 0)


def with_channels(outputs: Float[Array, "m k"], channels: int) -> Array:
    """The Gram of the grid for that many independent channels.

    The loss is a mean over the channels. The factor makes the penalty a mean too, so that each
    channel is fitted as it would be alone, at the same `lam`.
    """
    if channels == 1:
        return outputs
    return jnp.kron(outputs, channels * jnp.eye(channels, dtype=outputs.dtype))


class WithOperator(AnyGram):
    """A Gram whose operator is not simply the product with it."""

    @abc.abstractmethod
    def _operator(self) -> Operator: ...


def as_operator(gram: AnyGram) -> Operator:
    """The map from coefficients to fitted values, under the penalty that `gram` implies."""
    if isinstance(gram, WithOperator):
        return gram._operator()
    assert isinstance(gram, Gram)
    return Quadratic(gram.prepare())
