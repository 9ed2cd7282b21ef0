"""The curve paper's data sets and kernels."""

import jax
import numpy as np

import jaxkern as jk
from benchmarks._common import read


def interpolate(curves):
    grid = np.arange(curves.shape[1])
    return np.stack([np.interp(grid, grid[~np.isnan(c)], c[~np.isnan(c)]) for c in curves])


def dti(folder):
    """The inputs with gaps filled, the outputs with NaN in theirs, and the output Gram."""
    table = read(folder, "dti.csv")
    return interpolate(table[:, :93]), table[:, 93:], jk.kernels.Laplace(0.1)(np.linspace(0, 1, 55))


DTI_KERNEL = jk.kernels.Gaussian((2 * 1.25) ** -0.5)


def dti_training(folder):
    """The first 70 patients, interpolated and centred."""
    x, y, outputs = dti(folder)
    y = interpolate(y[:70])
    return jk.grams.Separable(DTI_KERNEL(x[:70]), outputs), jax.numpy.asarray(y - y.mean(0))


def synthetic(key, n, m):
    """The input Gram, curves and output Gram; rho is 0.01 at m = 100, and 100 for outputs."""
    x, y, theta = jk.datasets.curves(key, n, m)
    return jk.kernels.Gaussian((m / 2) ** 0.5)(x), y, jk.kernels.Gaussian(200**-0.5)(theta)
