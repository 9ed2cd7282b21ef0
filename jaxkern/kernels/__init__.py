"""Kernels. `kernel(x, z)` is the Gram matrix between the rows of `x` and of `z`."""

from jaxkern.kernels._base import FromFunction, Kernel
from jaxkern.kernels._curves import Integral, Longitudinal, Separable
from jaxkern.kernels._mapped import Metric, OnColumns, OnCurves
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
from jaxkern.kernels._tables import Additive, Categorical, Manhattan, Tasks
from jaxkern.kernels._tensor import (
    ExponentialTensor,
    LinearTensor,
    PolynomialTensor,
    PowerSeriesTensor,
    TensorKernel,
)

__all__ = [
    "Additive",
    "Categorical",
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
    "Manhattan",
    "Matern32",
    "Matern52",
    "Metric",
    "OnColumns",
    "OnCurves",
    "Periodic",
    "Polynomial",
    "PolynomialTensor",
    "PowerSeriesTensor",
    "Radial",
    "Separable",
    "Tasks",
    "TensorKernel",
]
