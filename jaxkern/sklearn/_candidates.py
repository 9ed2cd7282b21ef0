"""The kernels that an estimator knows by name, and the lengthscales that it tries for them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.metrics.pairwise import euclidean_distances

from jaxkern import kernels
from jaxkern._core.parameters import widened
from jaxkern.grams._kernel_protocols import as_pair_kernel
from jaxkern.kernels._base import AnyKernel, Precomputed
from jaxkern.sklearn._padding import padded_rows
from jaxkern.sklearn._rows import spreads, varying

_FACTORS = 2.0 ** np.arange(2.5, -5, -1)
_PROFILES = {
    kernels.Gaussian: lambda d: np.exp(-(d**2) / 2),
    kernels.Laplace: lambda d: np.exp(-d),
    kernels.Matern32: lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
    kernels.Matern52: lambda d: (1 + 5**0.5 * d + 5 * d**2 / 3) * np.exp(-(5**0.5) * d),
    kernels.Cauchy: lambda d: 1 / (1 + d**2),
}
NAMES = {cls.__name__.lower(): cls for cls in _PROFILES} | {"rbf": kernels.Gaussian}


def as_kernel(kernel: Any) -> Any:
    """A kernel, or the class of one whose lengthscales are to be chosen."""
    if not isinstance(kernel, str):
        if isinstance(kernel, type) or not isinstance(kernel, AnyKernel | None):
            as_pair_kernel(kernel)
        return kernels.Gaussian if kernel is None else widened(kernel)
    known = NAMES | {"linear": kernels.Linear(), "precomputed": Precomputed()}
    if kernel not in known:
        raise ValueError(
            f"`kernel` must be one of {', '.join(map(repr, known))}, or an object such as "
            f"`jk.kernels.Polynomial(3)`; got {kernel!r}."
        )
    return known[kernel]


def _centred(points: np.ndarray) -> np.ndarray:
    """Distances by a product lose digits far from zero, where one far row would put the mean."""
    return points - np.median(points, 0)


def candidates(kernel: Any, x: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> Iterator[Any]:
    """Kernels, their octaves from the usual lengthscale, and their Grams: the smoothest first."""
    if isinstance(kernel, Precomputed):
        yield kernel, 0, x[np.ix_(rows, rows)].astype(float)
        return
    points = x[rows].astype(float)
    if type(kernel) is kernels.Linear:
        yield kernel, 0, points @ points.T
        return
    if not isinstance(kernel, type):
        padded = np.resize(points, (padded_rows(len(rows)), *points.shape[1:]))
        yield kernel, 0, np.asarray(kernel(padded))[: len(rows), : len(rows)]
        return
    each, alike = spreads(x[rows], shares)
    alike = [a for a in alike if not any(np.allclose(b, a, rtol=0.25, atol=0) for b in each)]
    for scales in each + alike:
        distances = euclidean_distances(_centred(points) / scales)
        for factor in _FACTORS:
            gram = _PROFILES[kernel](distances / factor)
            yield kernel((factor * scales).astype(x.dtype)), abs(np.log2(factor) + 0.5), gram
            if np.median(gram.sum(1)) < 1.5:  # Most rows have no neighbour left.
                break


def by_relevance(
    kernel: Any, points: np.ndarray, shares: np.ndarray, coef: np.ndarray
) -> Iterator[Any]:
    """`candidates` whose lengthscales are longer where the fit with `kernel` is flatter."""
    used = varying(points)
    scales = np.asarray(kernel.lengthscale, float)
    profile = _PROFILES[type(kernel)]
    z = _centred(points) / scales
    d = euclidean_distances(z)
    pull = (profile(d + 1e-6) - profile(d)) / (1e-6 * np.where(d > 1e-6, d, np.inf)) * coef[:, 0]
    slopes = np.sqrt(shares @ (pull.sum(1)[:, None] * z - pull @ z) ** 2)
    if used.sum() < 2 or not slopes[used].any():
        return
    relative = np.where(used, slopes / np.sqrt(np.mean(slopes[used] ** 2)), 1)
    for factor in 2.8, 2, 1.45, 1.05:
        stretch = factor / np.clip(relative, 0.2, 5)
        lengthscale = (stretch * scales).astype(points.dtype)
        yield type(kernel)(lengthscale), 0, profile(euclidean_distances(z / stretch))
