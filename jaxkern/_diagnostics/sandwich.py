"""The middle of the sandwich: which rows err together, and how large their errors are.

Each row pulls on the fit with a force, which is its coefficient. The variance of a reading is the
sum over the clusters of the square of the move that their forces cause.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkern._inputs.checks import one_of
from jaxkern._inputs.factors import numbered
from jaxkern._inputs.missing import as_labels
from jaxkern._linear.system import STATISTICS, RightHandSide, System, random_signs
from jaxkern._numerics.arrays import Columns, eps, ratio
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.groups import map_in_groups
from jaxkern._runtime.memory import require_room
from jaxkern._runtime.trees import is_traced

_HELD_OUT_ENTRIES = 5000  # Up to which clusters get HC3 unasked. It costs their cube.


class Sandwich(NamedTuple):
    counts: Float[Array, " n"]  # How many observations each row stands for.
    clusters: Int[Array, " n"] | None  # Numbered below n.
    is_hc3: bool
    factor: Any = 1  # On every force.
    is_adjusted: bool = True  # Whether clusters get the usual allowance for being few.

    @staticmethod
    def of(counts: Array, clusters: Any, correction: Any) -> "Sandwich":
        if correction is not None:
            one_of(correction, "correction", ("HC0", "HC3"))
        if clusters is not None:
            if np.shape(clusters) != counts.shape:
                raise ValueError(f"`clusters` needs a label for each of the {len(counts)} rows.")
            labels, clusters = clusters, numbered(clusters, "clusters")
            if not is_traced(labels) and len(np.unique(as_labels(labels, "clusters"))) < 2:
                raise ValueError("`clusters` must have at least two labels.")
        return Sandwich(counts, clusters, correction == "HC3")

    def with_hc3(self, entries: int) -> "Sandwich":
        """If that is affordable."""
        return self._replace(is_hc3=self.clusters is None or entries <= _HELD_OUT_ENTRIES)

    @property
    def groups(self) -> Float[Array, ""]:
        """How many are independent."""
        if self.clusters is None:
            return jnp.sum(self.counts)
        return jnp.sum(self.summed(self.counts[None]) > 0, dtype=self.counts.dtype)

    def forces(self, system: System, coef: Columns, leverage: Columns) -> Columns:
        """A fit follows its own rows, so their residuals are smaller than their errors."""
        coef = self.factor * coef
        counts = self.counts[:, None]
        if self.clusters is None:
            left = jnp.maximum(1 - self.is_hc3 * ratio(leverage, counts), eps(coef) ** 0.5)
            return ratio(coef / left, jnp.sqrt(counts))
        if self.is_hc3:
            return _held_out(system, coef, self.clusters[:, None] == self.clusters)
        if not self.is_adjusted:
            return coef
        rows = jnp.sum(counts)
        left = jnp.maximum(rows - jnp.sum(leverage) / coef.shape[1], 1)
        return coef * jnp.sqrt(self.groups / (self.groups - 1) * (rows - 1) / left)

    def summed(self, moves: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Over each cluster."""
        if self.clusters is None:
            return moves
        return jax.ops.segment_sum(moves.T, self.clusters, len(self.clusters)).T

    def moves(self, u: Float[Array, "k n m"], forces: Columns) -> Float[Array, "k n"]:
        """Of the readings whose responses are `u`, by each cluster."""
        return self.summed(jnp.sum(u * forces, 2))

    def signs(self) -> Float[Array, "probes n 1"]:
        signs = random_signs((len(self.counts), 1), self.counts.dtype)
        return signs if self.clusters is None else signs[:, self.clusters]


def _held_out(system: System, coef: Columns, is_together: Bool[Array, "n n"]) -> Columns:
    """The forces that each cluster would have on a fit without it, to first order: CR3."""
    size, m = coef.size, coef.shape[1]
    remedy = "Leave out `correction`."
    require_room(3 * size**2, coef.dtype, f"HC3 for clusters of {size:,} entries", remedy)

    def followed(k: Array) -> Array:
        force = (jnp.arange(size) == k).astype(coef.dtype).reshape(coef.shape)
        fitted = system.solve_any_size(RightHandSide(force), STATISTICS).fitted
        return system.curvature(fitted * is_together[k // m, :, None]).ravel()

    # A cluster that has a covariate to itself is followed wholly, and has no force along that.
    kept = (1 + eps(coef) ** 0.5) * jnp.eye(size, dtype=coef.dtype)
    kept -= map_in_groups(followed, jnp.arange(size)).T
    return lane_by_lane(jnp.linalg.solve, kept, coef.ravel()).reshape(coef.shape)
