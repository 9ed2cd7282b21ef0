"""Kernels. `kernel(x, z)` is the Gram matrix between the rows of `x` and of `z`."""

from jaxkern.kernels._base import FromFunction, Kernel
from jaxkern.kernels._curves import Integral, Longitudinal, Separable
from jaxkern.kernels._fields import CurlFree, DivergenceFree, Invariant
from jaxkern.kernels._mapped import Metric, OnColumns, OnCurves, OnFeatures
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
    "CurlFree",
    "DivergenceFree",
    "ExponentialTensor",
    "FromFunction",
    "Gaussian",
    "Integral",
    "Invariant",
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
    "OnFeatures",
    "Periodic",
    "Polynomial",
    "PolynomialTensor",
    "PowerSeriesTensor",
    "Radial",
    "Separable",
    "Tasks",
    "TensorKernel",
]
