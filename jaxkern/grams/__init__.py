"""Grams: what `solve` knows of the kernel. A plain (n, n) array is the dense one."""

from jaxkern.grams._base import Gram, LowRank
from jaxkern.grams._features import Features
from jaxkern.grams._matrix_free import MatrixFree
from jaxkern.grams._nystrom import Nystrom
from jaxkern.grams._separable import Separable, trapezoid
from jaxkern.grams._tensor import Tensor

__all__ = [
    "Features",
    "Gram",
    "LowRank",
    "MatrixFree",
    "Nystrom",
    "Separable",
    "Tensor",
    "trapezoid",
]
