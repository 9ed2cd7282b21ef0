"""Choosing Nyström centres among the rows.

Randomly pivoted Cholesky draws rows in proportion to what the centres so far leave unexplained.
That is best for the mean error, but to it a small group far from the rest is a small loss, and a
model with no centre there can predict nothing for it. So the last draws favour uncovered rows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxkern._inputs.checks import Points
from jaxkern._numerics.arrays import pseudorandom, ratio, safe_sqrt
from jaxkern._numerics.blocks import map_blocks
from jaxkern._numerics.rows import finite_rows, with_stand_ins
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.trees import stop_gradient
from jaxkern.grams._kernel_protocols import PairKernel
from jaxkern.grams._matrix_free import MatrixFree
from jaxkern.grams._pivoted import BLOCK, pivoted_cholesky

_CANDIDATES = 8  # Centres are chosen among this many rows for each,
_LEAST_CANDIDATES = 4096  # or this many in all.
_ROUNDS = 15  # The fewest in which they are chosen.
_LAST_ROUNDS = 2  # Those that favour uncovered rows.
_UNCOVERED = 0.5  # The share of a row's diagonal that the centres must leave unexplained for that.
_REMOTE = 256  # Rows that join the candidates for being the least like them.
_LANDMARKS = 256  # The most candidates with which each row is compared to find those.
_PRIORITY = 1e12  # A factor on a row's chance that outweighs any luck of the draw.


class EligibleCentres(NamedTuple):
    """As `centres`: how many to choose, the rows that may serve, and some that must."""

    size: int
    eligible: Any  # A flag for each row, or None for all.
    required: Any = None  # Positions of rows.


@compiled
def choose_centres(kernel: PairKernel, x: Points, wanted: EligibleCentres) -> Points:
    count, eligible, required = wanted
    finite = finite_rows(x)
    if count >= len(x):
        return with_stand_ins(x, finite)
    points = x  # The centres move with these, but the choice does not.

    def usable(x: Points, rows: Array) -> Points:
        return with_stand_ins(x[rows], finite[rows])  # Of all the rows, that would be a copy.

    x = stop_gradient(points)
    eligible = finite if eligible is None else eligible & finite
    rows, is_candidate = _spread_out(eligible, max(_CANDIDATES * count, _LEAST_CANDIDATES))
    extra = []  # Remote rows, which are drawn only while uncovered, and then the required ones.
    if len(rows) < len(x):
        landmarks = rows[:: -(-len(rows) // min(count, _LANDMARKS))]
        extra.append(_remote(kernel, x, eligible, usable(x, landmarks)))
    ordinary = len(rows)
    remote = ordinary + sum(map(len, extra))
    extra += [] if required is None else [required]
    is_candidate = jnp.concatenate([is_candidate, *(eligible[each] for each in extra)])
    rows = jnp.concatenate([rows, *extra])
    position = np.arange(len(rows))

    def favour(rounds_left: Array, unexplained: Array) -> Array:
        usual = np.select([position < ordinary, position < remote], [1, 1 / _PRIORITY], _PRIORITY)
        is_urgent = (rounds_left <= _LAST_ROUNDS) & (unexplained > _UNCOVERED)
        return jnp.where(is_urgent, _PRIORITY, usual.astype(np.float32))

    # The pivots of one block do not see each other, so a few centres want small blocks.
    block = min(max(count // _ROUNDS, 1), BLOCK)
    gram = MatrixFree(kernel, usable(x, rows))
    pivots = pivoted_cholesky(gram, count, is_candidate, block, favour)[1]
    # The rounds may draw a few too many. Those are dropped from the middle, where none is favoured.
    first = count // 2
    kept = jnp.concatenate([pivots[:first], pivots[len(pivots) - (count - first) :]])
    return usable(points, rows[kept])


def _spread_out(eligible: Bool[Array, " n"], pool: int) -> tuple[Array, Array]:
    """One row from each of `pool` equal stretches of the eligible, and which are no repeats."""
    n = len(eligible)
    if n <= pool:
        return jnp.arange(n, dtype=jnp.int32), eligible
    starts = (np.arange(pool, dtype=np.int64) * n // pool).astype(np.int32)
    rows = starts + ((1 - pseudorandom(pool, jnp.float32)) * (n // pool)).astype(jnp.int32)
    ranks = jnp.cumsum(eligible, dtype=jnp.int32)
    places = (rows * (ranks[-1] / n)).astype(jnp.int32)
    rows = jnp.minimum(jnp.searchsorted(ranks, places + 1), n - 1).astype(jnp.int32)
    return rows, jnp.diff(places, prepend=-1) > 0


def _remote(kernel: PairKernel, x: Points, eligible: Array, landmarks: Points) -> Array:
    """The eligible rows whose largest correlation with a landmark is least."""
    roots = safe_sqrt(kernel._diagonal(landmarks))

    def likeness(block: Points) -> Array:
        largest = jnp.max(ratio(jnp.abs(kernel._block(block, landmarks)), roots), 1)
        return ratio(largest, safe_sqrt(kernel._diagonal(block)))

    nearest = jnp.where(eligible, map_blocks(likeness, x, len(landmarks)), jnp.inf)
    return jax.lax.top_k(-jnp.log(nearest).astype(jnp.float32), _REMOTE)[1]
