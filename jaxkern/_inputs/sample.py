"""The targets with their weights and mask, and the one rule for what those leave out.

A row that is masked or has weight zero has no effect, whatever it holds. If nothing is left, that
is an error.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkern._inputs.checks import Points
from jaxkern._numerics.arrays import Columns, columns, positive_or_one
from jaxkern._numerics.reductions import all_finite, totals
from jaxkern._numerics.rows import finite_rows, with_stand_ins
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.trees import is_traced, stop_gradient

T = TypeVar("T")


class Sample(eqx.Module):
    """The targets, and what every method may be told about them.

    Attributes:
        input_cause: Not zero if a row that counts has unusable inputs. See `with_usable_rows`.
        gram_dtype: The one to which the Gram's entries were rounded before they reached us.
    """

    y: Float[Array, "n ..."]
    weights: Float[Array, " n"] | None
    mask: Bool[Array, "n ..."] | None
    intercept: bool = eqx.field(static=True)
    input_cause: Int[Array, ""] | int
    offset: Float[Array, "n ..."] | None = eqx.field(default=None, kw_only=True)
    covariates: Float[Array, "n d"] | None = eqx.field(default=None, kw_only=True)
    gram_dtype: np.dtype = eqx.field(default=np.dtype(float), kw_only=True, static=True)

    @property
    def observed(self) -> Columns:
        """`y` in columns, with zeros where it is masked."""
        return columns(self.y if self.mask is None else jnp.where(self.mask, self.y, 0))

    @property
    def row_weights(self) -> Float[Array, " n"]:
        return jnp.ones(len(self.y), self.y.dtype) if self.weights is None else self.weights

    @property
    def live_weights(self) -> Float[Array, " n"]:
        """`row_weights`, with zero for a row that has nothing observed: it is no part of a mean."""
        if self.mask is None:
            return self.row_weights
        return jnp.where(jnp.any(columns(self.mask), 1), self.row_weights, 0)

    @property
    def counts(self) -> Columns | None:
        """How many times each entry counts, or None if all count once. Zeros have no derivative."""
        if self.weights is None and self.mask is None:
            return None
        weights = jnp.where(self.row_weights == 0, 0, self.row_weights)
        counts = jnp.broadcast_to(weights[:, None], columns(self.y).shape)
        return counts if self.mask is None else jnp.where(columns(self.mask), counts, 0)

    @property
    def row_counts(self) -> Float[Array, " n"] | None:
        """The largest of each row's `counts`, relative to the largest of all."""
        if self.counts is None:
            return None
        counts = jnp.max(self.counts, 1)
        return counts / positive_or_one(stop_gradient(jnp.max(counts)))

    def rows_cause(self) -> Int[Array, ""] | int:
        """Why the weights, the mask or the inputs of the rows that count are invalid, or zero."""
        checks: list[Any] = []
        if self.weights is not None:
            largest, negative = totals(maxima=(self.weights, -self.weights))
            checks.append(((negative <= 0) & (largest > 0) & (largest < jnp.inf), Cause.WEIGHTS))
        if self.mask is not None:
            checks.append((jnp.any(self.live_weights != 0), Cause.EMPTY_MASK))
        if not isinstance(self.input_cause, int):
            checks.append(self.input_cause)
        return first_failure(*checks) if checks else 0

    @property
    def leaves_out(self) -> bool:
        """Whether some rows may not count."""
        return self.weights is not None or self.mask is not None

    def cause(self) -> Int[Array, ""]:
        return first_failure((all_finite(self.observed), Cause.Y), self.rows_cause())


def with_usable_rows(
    inputs: T,
    sample: Sample,
    find: Callable[[T], Bool[Array, " n"] | None],
    replace: Callable[[T, Bool[Array, " n"]], T],
    cause: Cause,
) -> tuple[T, Sample]:
    """`inputs` with stand-ins for its non-finite rows, and a sample that fails if one counts.

    `find` says which rows are finite, and `replace` replaces the others. They are replaced whether
    or not they count. So the Gram does not depend on the weights or the mask, and the lanes of a
    `vmap` over those still share it.
    """
    finite = find(inputs) if sample.leaves_out else None
    if finite is None or (not is_traced(finite) and finite.all()):
        return inputs, sample
    input_cause = _cause_if_counted(sample, finite, cause)
    return replace(inputs, finite), dataclasses.replace(sample, input_cause=input_cause)


@compiled
def _cause_if_counted(sample: Sample, finite: Array, cause: Cause) -> Array:
    assert sample.counts is not None
    return first_failure(
        (jnp.all(finite | jnp.all(sample.counts == 0, 1)), cause), sample.input_cause
    )


def with_usable_points(x: Points, sample: Sample) -> tuple[Points, Sample]:
    return with_usable_rows(x, sample, _finite_rows, _with_stand_ins, Cause.X)


_finite_rows = compiled(finite_rows)
_with_stand_ins = compiled(with_stand_ins)
