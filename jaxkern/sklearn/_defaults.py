"""Default hyperparameters by generalised cross-validation of a ridge fit.

It runs in NumPy on a sample of rows, so it compiles nothing, and weight 2 equals a repeated row.
"""

from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics.pairwise import rbf_kernel

from jaxkern.kernels import Gaussian

_SAMPLE = 800


class Ridge(NamedTuple):
    score: float
    lam: float


def sample(weights: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(weights)
    return rows if len(rows) <= _SAMPLE else np.random.default_rng(0).choice(rows, _SAMPLE, False)


def spread(x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """For each column, the lengthscale that makes a typical squared distance 2."""
    x = x.astype(float)
    deviation = np.sqrt(np.average((x - np.average(x, 0, weights)) ** 2, 0, weights))
    varying = deviation > 1e-12 * np.abs(x).max(0)
    return np.where(varying, deviation * np.sqrt(varying.sum()), 1)


def best_ridge(
    gram: np.ndarray, y: np.ndarray, weights: np.ndarray, gains: Any = 1.0, single: bool = False
) -> Ridge:
    """`gains` scales the Gram for each column of `y`. `single` keeps to what float32 can solve."""
    total, share = weights.sum(), weights / weights.sum()
    centring = np.sqrt(share)[:, None] * (np.eye(len(share)) - share)
    values, vectors = np.linalg.eigh(centring @ gram @ centring.T)
    values = np.maximum(values, 0)[:, None] * gains
    energy = (vectors.T @ centring @ y.reshape(len(y), -1)) ** 2
    unit = (share @ np.diagonal(gram)) * np.max(gains) or 1.0
    count = max(total, len(weights))
    best = Ridge(np.inf, unit)
    for lam in unit * np.logspace(0, -5 if single else -7, 22):
        left = lam / (values + lam)
        # Counting each degree of freedom 1.4 times guards against interpolating small samples.
        free = 1 - (1 + 1.4 * np.mean(np.sum(1 - left, 0))) / count
        score = np.sum(left**2 * energy) / free**2 if free > 0 else np.inf
        best = Ridge(score, lam) if score < best.score * (1 - 1e-6) else best
    return best


def choose(
    kernel: Any,
    lam: float | None,
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    gains: Any = 1.0,
) -> tuple[Any, float]:
    """`kernel` and `lam`, each chosen if it is None."""
    if kernel is not None and lam is not None:
        return kernel, lam
    scale, rows = spread(x, weights), sample(weights)
    rest = y[rows].astype(float), weights[rows], gains, x.dtype == np.float32
    if kernel is not None:
        return kernel, best_ridge(np.asarray(kernel(x[rows]), float), *rest).lam
    points = (x[rows] - x[rows].mean(0)) / scale
    fits = {
        f: best_ridge(rbf_kernel(points, gamma=0.5 / f**2), *rest)
        for f in 2.0 ** np.arange(2, -5, -1)
    }
    least = min(fit.score for fit in fits.values())
    factor = next(f for f, fit in fits.items() if fit.score <= least * (1 + 1e-6))
    return Gaussian((factor * scale).astype(x.dtype)), fits[factor].lam if lam is None else lam
