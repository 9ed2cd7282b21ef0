"""Two forms, between which `lam` decides when the program runs.

A preconditioner of rank r leaves eigenvalues of about ρ · n / r, where ρ is the mean of the
diagonal that it has not captured. Under the curvature h / (n · lam), conjugate gradients then see
the condition number 1 + h · ρ / (r · lam), and take its square root in iterations. A factorisation
costs the same at every `lam`. So there is a `lam` below which it wins.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkern._linear.curvature import Curvature
from jaxkern._linear.span import Span
from jaxkern._linear.system import Form, System
from jaxkern._numerics.lapack import cholesky
from jaxkern._runtime.batching import cond_by_lane
from jaxkern.grams._operator import Quadratic

T = TypeVar("T")

_PROBES = 32  # Rows on which the remainder is measured.
_FLOOR = 1e-10, 1e-5  # The share of the diagonal that no factor captures, in float64 and float32.


class Either(Form):
    """It makes no system itself. `by_form` takes the one that suits."""

    iterative: Form
    direct: Form
    least_lam: Float[Array, ""]  # For `iterative`.

    def system(self, gram: Quadratic, curvature: Curvature, span: Span | None) -> System:
        raise NotImplementedError("Use `by_form`.")


def by_form(form: Form, lam: Float[Array, ""], use: Callable[[Form], T]) -> T:
    """`use` of the `form`, or of that half of an `Either` which suits `lam`."""
    if not isinstance(form, Either):
        return use(form)
    return cond_by_lane(
        lam >= form.least_lam, lambda: use(form.iterative), lambda: use(form.direct)
    )


def mean_remainder(gram: Quadratic, rank: int) -> Float[Array, ""]:
    """ρ, from a sample: a pivot is what the rows before it leave of its diagonal entry.

    It errs on the high side, since the preconditioner chooses its rows better than chance does.
    """
    size = min(rank + _PROBES, gram.inputs.size)
    rows = np.random.default_rng(0).choice(gram.inputs.size, size, replace=False)
    sample = gram.inputs.submatrix(jnp.asarray(rows, jnp.int32))
    floor = gram.by_precision(sample, *_FLOOR) * gram.sizes()[1]
    factor = cholesky(sample + floor * jnp.eye(size, dtype=sample.dtype))
    return jnp.mean(jnp.diagonal(factor)[-_PROBES:] ** 2)
