"""The kernels that an estimator knows by name, and the lengthscales that it tries for them."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.metrics.pairwise import euclidean_distances

from jaxkern import kernels
from jaxkern.grams._kernel_protocols import as_pair_kernel
from jaxkern.kernels._base import AnyKernel, Precomputed
from jaxkern.sklearn._padding import padded_rows
from jaxkern.sklearn._rows import spreads, varying

_FACTORS = 2.0 ** np.arange(2.5, -5, -1)  # On the usual lengthscale, an octave apart.
_LONELY = 1.5  # A row of the Gram that sums to less has next to no neighbour beside itself.
# Relevance multiplies the lengthscales by each of these, over a slope held within that factor of
# the features' mean.
_STRETCHES = 2.8, 2, 1.45, 1.05
_MOST_RELEVANCE = 5
_SAME_POINT = 1e-12  # A smaller squared distance is rounding, and gives a cusp no direction.
_CHUNK = 2**14  # Distances that a kernel is given at once, whatever the number of rows.
_RADIAL = kernels.Gaussian, kernels.Laplace, kernels.Matern32, kernels.Matern52, kernels.Cauchy
NAMES = {cls.__name__.lower(): cls for cls in _RADIAL} | {"rbf": kernels.Gaussian}


def as_kernel(kernel: Any) -> Any:
    """A kernel, or the class of one whose lengthscales are to be chosen."""
    if not isinstance(kernel, str):
        if isinstance(kernel, type) or not isinstance(kernel, AnyKernel | None):
            as_pair_kernel(kernel)
        return kernels.Gaussian if kernel is None else kernel
    known = NAMES | {"linear": kernels.Linear(), "precomputed": Precomputed()}
    if kernel not in known:
        raise ValueError(
            f"`kernel` must be one of {', '.join(map(repr, known))}, or an object such as "
            f"`jk.kernels.Polynomial(3)`; got {kernel!r}."
        )
    return known[kernel]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _chunk_of_profile(kind: type[kernels.Radial], slope: bool, squared: jax.Array) -> jax.Array:
    return jax.jvp(kind().radial_profile, (squared,), (jnp.ones_like(squared),))[slope]


def _profile(kind: type[kernels.Radial], squared: np.ndarray, slope: bool = False) -> np.ndarray:
    """The kernel at `squared` distances, or its slope in them. All sizes share one program."""
    chunks = np.pad(squared.ravel(), (0, -squared.size % _CHUNK)).reshape(-1, _CHUNK)
    values = np.concatenate([_chunk_of_profile(kind, slope, chunk) for chunk in chunks])
    return values[: squared.size].reshape(squared.shape)


def _centred(points: np.ndarray) -> np.ndarray:
    """Distances by a product lose digits far from zero, where one far row would put the mean."""
    return points - np.median(points, 0)


def candidates(kernel: Any, x: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> Iterator[Any]:
    """Kernels, their octaves from the usual lengthscale, and their Grams: the smoothest first."""
    if isinstance(kernel, tuple):
        for family in kernel:
            yield from candidates(family, x, rows, shares)
        return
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
        squared = euclidean_distances(_centred(points) / scales, squared=True)
        for factor in _FACTORS:
            gram = _profile(kernel, squared / factor**2)
            yield kernel((factor * scales).astype(x.dtype)), abs(np.log2(factor) + 0.5), gram
            if np.median(gram.sum(1)) < _LONELY:
                break


def by_relevance(
    kernel: Any, points: np.ndarray, shares: np.ndarray, coef: np.ndarray
) -> Iterator[Any]:
    """`candidates` whose lengthscales are longer where the fit with `kernel` is flatter."""
    used = varying(points)
    scales = np.asarray(kernel.lengthscale, float)
    kind = type(kernel)
    z = _centred(points) / scales
    # The fit's gradient at zᵢ is 2 Σⱼ profile′(‖zᵢ − zⱼ‖²) · coefⱼ · (zᵢ − zⱼ).
    squared = euclidean_distances(z, squared=True)
    pull = np.where(squared > _SAME_POINT, _profile(kind, squared, slope=True), 0) * coef[:, 0]
    slopes = np.sqrt(shares @ (pull.sum(1)[:, None] * z - pull @ z) ** 2)
    if used.sum() < 2 or not slopes[used].any():
        return
    relative = np.where(used, slopes / np.sqrt(np.mean(slopes[used] ** 2)), 1)
    for factor in _STRETCHES:
        stretch = factor / np.clip(relative, 1 / _MOST_RELEVANCE, _MOST_RELEVANCE)
        lengthscale = (stretch * scales).astype(points.dtype)
        yield kind(lengthscale), 0, _profile(kind, euclidean_distances(z / stretch, squared=True))


def variation_between_neighbours(kernel: Any, points: np.ndarray) -> float:
    """One less the kernel between a typical point and its nearest neighbour."""
    z = _centred(points.astype(float)) / np.asarray(kernel.lengthscale, float)
    squared = euclidean_distances(z, squared=True)
    np.fill_diagonal(squared, np.inf)
    return 1 - float(_profile(type(kernel), np.median(squared.min(1), keepdims=True))[0])
