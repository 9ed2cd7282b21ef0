"""From the Gram and regularizer that a user passes to the operator that solvers use."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxkern._arrays import mm
from jaxkern._status import Cause, first_failure
from jaxkern.convex import ConvexFunction, Power
from jaxkern.grams._base import Dense, Features, Gram, as_gram
from jaxkern.grams._operator import Operator, Quadratic, Regularized
from jaxkern.grams._separable import Separable
from jaxkern.grams._tensor import Bilinear, Packed, Tensor

AnyGram = Gram | Separable | Tensor


def as_any_gram(gram: Any) -> AnyGram:
    return gram if isinstance(gram, Separable | Tensor) else as_gram(gram)


def gram_failure(gram: AnyGram) -> Int[Array, ""]:
    if not isinstance(gram, Separable):
        return gram._failure()
    inputs, outputs = gram.inputs._failure(), Dense(gram.outputs)._failure()
    positive = (
        True if gram.measure is None else jnp.all((gram.measure > 0) & jnp.isfinite(gram.measure))
    )
    return first_failure((inputs == 0, inputs), (outputs == 0, outputs), (positive, Cause.MEASURE))


def lower(gram: AnyGram, regularizer: ConvexFunction | None) -> Operator:
    if regularizer is not None:
        if not isinstance(regularizer, ConvexFunction):
            raise TypeError(
                f"`regularizer` must be an instance from `jk.regularizers`; got {regularizer!r}."
            )
        if not isinstance(gram, Features):
            raise ValueError(
                "`regularizer` penalises explicit weights, so `gram` must be "
                "`jk.grams.Features(phi)`. "
                "In `fit` use `Linear()`; a tensor kernel implies its own penalty."
            )
        if not regularizer.elementwise:
            raise ValueError(
                "`regularizer` must be a sum over the weights, with scalar parameters."
            )
        return Regularized(gram, regularizer)
    if isinstance(gram, Separable):
        truncation = gram._truncation()
        outputs = gram.outputs if truncation is None else mm(truncation, gram.outputs)
        return Quadratic(gram.inputs._prepare(), outputs, gram._probability())
    if isinstance(gram, Tensor):
        return _lower_tensor(gram)
    return Quadratic(gram._prepare())


def _lower_tensor(gram: Tensor) -> Operator:
    q, values = gram.kernel.q, gram._values
    if values is None:
        return Quadratic(Dense(mm(gram.x, gram.x.T) ** 2)) if q == 2 else Bilinear(gram.x, q)
    if gram.route == "tensor":
        return Quadratic(Dense(values)) if q == 2 else Packed(values, q)
    penalty = Power(jnp.asarray(q / (q - 1), values.dtype))
    return Quadratic(Features(values)) if q == 2 else Regularized(Features(values), penalty)
