"""The rows on which defaults are chosen: a random sample that misses no class and no region."""

import numpy as np
from sklearn.metrics import pairwise_distances_argmin_min

from jaxkern.sklearn._rows import spreads, weighted_median

_OF_A_CLASS = 20  # The fewest rows that a class keeps. Leave-one-out needs several to learn it.
_REMOTE = 40  # The most rows that are added for being far from the sample.
# A row is remote if it is this many times further from the sample than this share of the rows are.
# A region with more than the remaining share is all but sure to be in the sample already.
_FURTHER = 1.5
_NEAR_SHARE = 0.99


def sample_rows(
    x: np.ndarray | None, labels: np.ndarray | None, weights: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of about `size` rows, and weights with which they stand for all the rows.

    `x` is None if there are no distances to measure, and `labels` if there are no classes.
    """
    n = len(weights)
    if n <= size:
        return np.arange(n), weights
    order = np.random.default_rng(0).permutation(n)
    chosen = np.isin(np.arange(n), order[:size])
    chance = np.full(n, size / n)
    names = () if labels is None else np.unique(labels)
    least = min(_OF_A_CLASS, size // (2 * len(names)) + 1) if len(names) else 0
    for name in names:
        members = order[np.asarray(labels)[order] == name]
        if chosen[members].sum() < least:
            chosen[members[:least]] = True
            chance[members] = min(least / len(members), 1)
    if x is not None and not chosen.all():
        remote = _remote(x, weights, chosen)
        chosen[remote] = True
        chance[remote] = 1
    # Each row stands for the inverse of its chance to be chosen.
    return np.flatnonzero(chosen), (weights * (size / n / chance))[chosen]


def _remote(x: np.ndarray, weights: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    sample = x[chosen].astype(float)
    centre = weighted_median(sample, weights[chosen])
    scales = spreads(x[chosen], weights[chosen])[0][-1]
    distances = pairwise_distances_argmin_min((x - centre) / scales, (sample - centre) / scales)[1]
    furthest = np.argsort(-distances, kind="stable")[:_REMOTE]
    return furthest[distances[furthest] > _FURTHER * np.quantile(distances[~chosen], _NEAR_SHARE)]
