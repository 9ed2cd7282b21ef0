"""Summaries of weighted rows, for which a repeated row and a larger weight are the same."""

import numpy as np

_FAR = 50  # Typical deviations beyond which a value may be a stray.


def varying(x: np.ndarray) -> np.ndarray:
    """The columns that are not constant up to rounding: of their own values, or around zero."""
    sizes = np.abs(x).max(0).astype(float)
    rounding = max(8 * float(np.finfo(x.dtype).eps), 1e-12) * sizes + 1e-14 * min(sizes.max(), 1)
    return np.ptp(x, 0) > rounding


def distinct(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """One of each set of equal rows of positive weight, its total weight, and each row's set.

    They are sorted, so the order of the rows has no say. A row of weight zero is in set −1.
    """
    live = np.flatnonzero(weights)
    sets = np.full(len(x), -1)
    table = np.column_stack([x[live][:, varying(x[live])], y[live]])
    _, first, inverse = np.unique(table, return_index=True, return_inverse=True, axis=0)
    sets[live] = inverse.ravel()
    return live[first], np.bincount(sets[live], weights[live]), sets


def weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each column, under a weight for each row or for each entry."""
    order = np.argsort(values, 0)
    below = np.cumsum(np.take_along_axis(np.broadcast_to(weights.T, values.T.shape).T, order, 0), 0)
    middle = np.stack([np.sum(below < half * below[-1], 0) for half in (0.5 - 1e-9, 0.5 + 1e-9)])
    return np.take_along_axis(values, np.take_along_axis(order, middle, 0), 0).mean(0)


def typical(residuals: np.ndarray, weights: np.ndarray) -> float:
    """The median size of those that are not zero, or 1."""
    size = np.abs(residuals.reshape(len(weights), -1))
    weights = np.broadcast_to(weights[:, None], size.shape)
    return float(weighted_median(size[size > 0], weights[size > 0])) if size.any() else 1.0


def _without_strays(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A weight for each entry: zero for a column's far values, if they are few."""
    sizes = np.abs(x - weighted_median(x, weights))
    weights = weights[:, None]
    near = weights * (sizes <= _FAR * weighted_median(sizes, weights * (sizes > 0)))
    return np.where(near.sum(0) >= 0.9 * weights.sum(), near, weights)


def spreads(x: np.ndarray, weights: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Lengthscales that make a typical squared distance 2: for each column, and one for all.

    A few far values may be the signal, or strays beside which the other rows look alike. If they
    stretch a lengthscale much, a second set leaves them out.
    """
    used = varying(x)
    x = x.astype(float)
    idle = 1e6 * np.maximum(np.abs(x).max(0), 1)
    variances = [
        np.average((x - np.average(x, 0, w)) ** 2, 0, w)
        for w in (weights, _without_strays(x, weights))
    ]

    def sets(squares: list[np.ndarray]) -> list[np.ndarray]:
        whole, near = (np.where(used, np.sqrt(each), idle) for each in squares)
        return [whole, near] if np.any(whole > 4 * near) else [whole]

    return sets([v * used.sum() for v in variances]), sets([v[used].sum() for v in variances])
