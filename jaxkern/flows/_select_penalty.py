"""The part of `select` that cross-validates `penalized`, in place of a descent."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._inputs.checks import as_array, number
from jaxkern._inputs.sample import Sample
from jaxkern._numerics.arrays import columns, positive_or_one, ratio
from jaxkern._runtime.groups import map_lanes
from jaxkern.convex import Ball, Norm
from jaxkern.flows._penalized import Penalized, limits, minimised
from jaxkern.flows._shared import Centred
from jaxkern.grams._dense import Definite
from jaxkern.kernels._spread import typical

_NORMS = {"coordinate": 1.0, "sign": math.inf}


class Penalties(NamedTuple):
    norm: float
    lams: Float[Array, " lams"] | None
    ridge: Float[Array, ""]  # Over the Gram's mean diagonal.
    are_radii: bool = False

    @staticmethod
    def of(rule: Any, penalized: Any, ridge: Any, dtype: Any) -> "Penalties":
        if not isinstance(rule, str) or rule not in _NORMS:
            raise ValueError(
                "`penalized` needs the rule 'coordinate' or 'sign'. The penalised twin of "
                "'gradient' is ridge regression, which `jk.search` selects."
            )
        lams = None if penalized is True else as_array(penalized, "penalized", dtype)
        if lams is not None and (lams.ndim != 1 or not lams.size):
            raise ValueError("`penalized` must be True, or a vector of candidates for `lam`.")
        return Penalties(_NORMS[rule], lams, number(ridge, "ridge", dtype))

    def filled(self, data: Centred) -> "Penalties":
        """Under ℓ1, the default grid falls from the `lam` at which every coefficient is zero.

        Under ℓ∞, `lam` is the sum of the residuals' sizes, which depends on the outliers that a
        fold happens to hold. So there the default is a grid of radii.
        """
        if self.lams is not None:
            return self
        y = jax.lax.stop_gradient(data.y)
        counts = jnp.ones_like(y) if data.counts is None else jax.lax.stop_gradient(data.counts)
        if self.norm == 1:
            size, ends = jnp.max(jnp.abs(y) * (counts > 0)), (0.7, 0.005)
        else:
            size, ends = typical(y.ravel(), counts.ravel()), (0.01, 30)
        grid = positive_or_one(size) * jnp.geomspace(*ends, 10, dtype=y.dtype)
        return self._replace(lams=grid, are_radii=self.norm != 1)

    def fit(self, matrix: Array, sample: Sample, level: Array) -> tuple[Penalized, Array]:
        """With its `lam`. That of a radius is the constraint's multiplier, summed over columns."""
        ridge = self.ridge * jnp.mean(jnp.diagonal(matrix))
        penalty = (Ball if self.are_radii else Norm)(self.norm, level)
        gram = Definite(matrix, jnp.array(True))
        found = minimised(gram, sample, penalty, *limits(ridge, None, 100, sample))
        if not self.are_radii:
            return found, level
        counts = 1 if sample.counts is None else sample.counts
        left = counts * (sample.observed - columns(found.fitted)) - ridge * columns(found.coef)
        return found, jnp.sum(jnp.abs(left))

    def errors(self, matrix: Array, sample: Sample, rows: Array, absolute: bool) -> Array:
        """At each `lam`, with `rows` held out. A fit that fails has an infinite one."""
        n = len(matrix)
        trained = dataclasses.replace(
            sample, weights=sample.row_weights.at[rows].set(0, mode="drop")
        )
        counts = jnp.ones_like(sample.observed) if sample.counts is None else sample.counts
        held = counts * jnp.isin(jnp.arange(n), rows)[:, None]

        def of_lam(lam: Array) -> Array:
            found = self.fit(matrix, trained, lam)[0]
            misses = jnp.abs(found.fitted.reshape(n, -1) - sample.observed) ** (
                1 if absolute else 2
            )
            error = ratio(jnp.sum(jnp.where(held > 0, held * misses, 0)), jnp.sum(held))
            return jnp.where(found.converged, error, jnp.inf)

        return map_lanes(of_lam, self.lams)
