"""Kernels. `kernel(x, z)` is the Gram matrix between the rows of `x` and of `z`."""

from jaxkern.kernels._base import FromFunction, Kernel
from jaxkern.kernels._curves import Integral, Longitudinal, Separable
from jaxkern.kernels._standard import (
    Cauchy,
    Gaussian,
    Laplace,
    Linear,
    Matern32,
    Matern52,
    Periodic,
    Polynomial,
    Radial,
)
from jaxkern.kernels._tensor import (
    ExponentialTensor,
    LinearTensor,
    PolynomialTensor,
    PowerSeriesTensor,
    TensorKernel,
)

__all__ = [
    "Cauchy",
    "ExponentialTensor",
    "FromFunction",
    "Gaussian",
    "Integral",
    "Kernel",
    "Laplace",
    "Linear",
    "LinearTensor",
    "Longitudinal",
    "Matern32",
    "Matern52",
    "Periodic",
    "Polynomial",
    "PolynomialTensor",
    "PowerSeriesTensor",
    "Radial",
    "Separable",
    "TensorKernel",
]
