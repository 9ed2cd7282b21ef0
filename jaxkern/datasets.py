"""The synthetic curves and outliers of Lambert et al.

See "Functional Output Regression with Infimal Convolution: Exploring the Huber and ε-insensitive
Losses". Every function takes a JAX random key.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxkern._inputs.checks import as_float
from jaxkern._numerics.products import mm

__all__ = [
    "Corrupted",
    "Curves",
    "add_process_outliers",
    "add_spike_outliers",
    "add_swap_outliers",
    "curves",
]

_FREQUENCIES = 512


class Curves(NamedTuple):
    """Input curves `x` and output curves `y`, both observed on the grid `theta`."""

    x: Float[Array, "n m"]
    y: Float[Array, "n m"]
    theta: Float[Array, " m"]


class Corrupted(NamedTuple):
    """Curves `y`, and which rows of them are `outliers`."""

    y: Float[Array, "n m"]
    outliers: Bool[Array, " n"]


def _processes(key: PRNGKeyArray, scales: Sequence[float], theta: Array) -> Float[Array, "r m"]:
    """For each scale σ, a Gaussian process with covariance exp(−d²/2σ²), by random frequencies."""
    frequency, cosine, sine = jax.random.normal(key, (3, len(scales), _FREQUENCIES, 1), theta.dtype)
    phase = frequency * theta / jnp.asarray(scales, theta.dtype)[:, None, None]
    return jnp.sum(cosine * jnp.cos(phase) + sine * jnp.sin(phase), 1) / _FREQUENCIES**0.5


def curves(
    key: PRNGKeyArray,
    n: int = 100,
    m: int = 100,
    *,
    scales: Sequence[float] = (0.05, 0.1, 0.5, 0.7),
    amplitude: float = 0.75,
) -> Curves:
    """n pairs of curves on m points of [0, 1], which mix fixed processes with shared coefficients.

    The coefficients are uniform on ±`amplitude`. The key also fixes the processes, so draw
    training and test rows in one call.

    Examples:
        >>> x, y, theta = jk.datasets.curves(jax.random.key(0), n=10, m=5)
        >>> print(x.shape, y.shape, theta)
        (10, 5) (10, 5) [0.   0.25 0.5  0.75 1.  ]
    """
    inputs, outputs, mixing = jax.random.split(key, 3)
    theta = jnp.linspace(0, 1, m)
    coefficients = jax.random.uniform(mixing, (n, len(scales)), theta.dtype, -amplitude, amplitude)
    x, y = (mm(coefficients, _processes(k, scales, theta)) for k in (inputs, outputs))
    return Curves(x, y, theta)


def _share(fraction: float, total: int, name: str) -> int:
    if not 0 <= fraction <= 1:
        raise ValueError(f"`{name}` must be between 0 and 1; got {fraction}.")
    return int(fraction * total + 1e-9)


def _choose(key: PRNGKeyArray, y: ArrayLike, fraction: float) -> tuple[Array, Array]:
    y = as_float(y, "y")
    if y.ndim != 2:
        raise ValueError(f"`y` must have shape (n, m); got {y.shape}.")
    return y, jax.random.permutation(key, len(y))[: _share(fraction, len(y), "fraction")]


def _replace(y: Array, rows: Array, values: Array) -> Corrupted:
    return Corrupted(y.at[rows].set(values), jnp.zeros(len(y), bool).at[rows].set(True))


def add_swap_outliers(key: PRNGKeyArray, y: ArrayLike, fraction: float = 0.1) -> Corrupted:
    """Type 1: each of a `fraction` of the curves becomes the negative of another of them.

    Examples:
        >>> y = jk.datasets.curves(jax.random.key(0), n=10, m=5).y
        >>> print(jk.datasets.add_swap_outliers(jax.random.key(1), y, 0.3).outliers.sum())
        3
    """
    y, rows = _choose(key, y, fraction)
    return _replace(y, rows, -y[jnp.roll(rows, -1)])


def add_process_outliers(
    key: PRNGKeyArray,
    y: ArrayLike,
    fraction: float = 0.1,
    *,
    intensity: float = 2.0,
    scales: Sequence[float] = (0.01, 0.05, 1.0, 4.0),
) -> Corrupted:
    """Type 2: mixtures of other processes, with coefficients in ±`intensity`/2, are added.

    Examples:
        >>> y = jk.datasets.curves(jax.random.key(0), n=10, m=5).y
        >>> print(jk.datasets.add_process_outliers(jax.random.key(1), y, 0.3).outliers.sum())
        3
    """
    choice, processes, mixing = jax.random.split(key, 3)
    y, rows = _choose(choice, y, fraction)
    coefficients = intensity * (jax.random.uniform(mixing, (len(rows), len(scales)), y.dtype) - 0.5)
    theta = jnp.linspace(0, 1, y.shape[1], dtype=y.dtype)
    return _replace(y, rows, y[rows] + mm(coefficients, _processes(processes, scales, theta)))


def add_spike_outliers(
    key: PRNGKeyArray, y: ArrayLike, fraction: float = 0.1, *, points: float = 0.1
) -> Corrupted:
    """Type 3: a share `points` of each chosen curve becomes uniform noise on ±max|y|.

    Examples:
        >>> y = jk.datasets.curves(jax.random.key(0), n=10, m=5).y
        >>> print(jk.datasets.add_spike_outliers(jax.random.key(1), y, 0.3).outliers.sum())
        3
    """
    choice, places, noise = jax.random.split(key, 3)
    y, rows = _choose(choice, y, fraction)
    shape = len(rows), y.shape[1]
    ranks = jax.random.permutation(places, jnp.broadcast_to(jnp.arange(shape[1]), shape), 1, True)
    spikes = jnp.nanmax(jnp.abs(y)) * jax.random.uniform(noise, shape, y.dtype, -1, 1)
    return _replace(y, rows, jnp.where(ranks < _share(points, shape[1], "points"), spikes, y[rows]))
