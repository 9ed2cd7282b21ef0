"""The kernels that an estimator knows by name, and the one that it takes for a table."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxkern import kernels
from jaxkern.grams._kernel_protocols import as_pair_kernel
from jaxkern.kernels import Additive, Categorical, Linear, Manhattan, Matern32, Matern52, OnColumns
from jaxkern.kernels._base import AnyKernel, Kernel, Precomputed
from jaxkern.kernels._mapped import Warped

_RADIAL = kernels.Gaussian, kernels.Laplace, Matern32, Matern52, kernels.Cauchy
NAMES = {cls.__name__.lower(): cls for cls in _RADIAL} | {"rbf": kernels.Gaussian}
_KNEE = 0.3  # Where a warp starts, in the units of `Compressed`: about a typical deviation.
_ADDITIVE_ROWS = 10_000  # Beyond, its term for each column would be most of a fit's time.


def as_kernel(kernel: Any) -> Any:
    """A kernel, or the class of one whose lengthscales are to be chosen."""
    if not isinstance(kernel, str):
        if isinstance(kernel, type) or not isinstance(kernel, AnyKernel | None):
            as_pair_kernel(kernel)
        return kernels.Gaussian if kernel is None else kernel
    known = NAMES | {"linear": Linear(), "precomputed": Precomputed()}
    if kernel not in known:
        raise ValueError(
            f"`kernel` must be one of {', '.join(map(repr, known))}, or an object such as "
            f"`jk.kernels.Polynomial(3)`; got {kernel!r}."
        )
    return known[kernel]


def table_kernel(groups: list[np.ndarray], rows: int, for_curves: bool, is_smooth: bool) -> Kernel:
    """For the positions of numbers and of labels: a rough term, a smooth one and an additive one.

    The first follows steps along an axis, as trees do. Like theirs, its steps may crowd where a
    skewed column is dense, by a warp of each column that is learned too. Curves have few rows, and
    get a linear term in its place. A fit whose slopes are constrained must be smooth, and goes
    without.
    """
    numbers, labels = groups

    def on(positions: Any, make: Callable[[np.ndarray], Kernel]) -> list[Kernel]:
        return [OnColumns(make(np.ones(len(positions))), positions)] if len(positions) else []

    def of_all(kind: Any) -> Kernel:
        return 1.0 * functools.reduce(operator.mul, on(numbers, kind) + on(labels, Categorical))

    if for_curves:
        terms = [of_all(Matern52), *on(numbers, lambda _: 1.0 * Linear())]
    else:
        rough = of_all(lambda ones: Warped(Manhattan(ones), _KNEE * ones))
        terms = [rough] * (not is_smooth) + [of_all(Matern52)]
    if rows <= _ADDITIVE_ROWS and not for_curves:
        terms += on(numbers, lambda ones: Additive(kernels.Cauchy(ones), ones))
        terms += on(labels, lambda ones: Additive(Categorical(), ones))
    return functools.reduce(operator.add, terms)


def output_kernel(theta: np.ndarray) -> Kernel:
    """A smooth term, and a rough one whose lengthscale `ROUGH` is to stay as it is.

    That spans a few steps of the grid, so that between its points a curve is nearly linear.
    """
    points = theta.reshape(len(theta), -1)
    distances = np.sort(np.linalg.norm(points[:, None] - points, axis=2))
    step = distances[:, 1 : 1 + 2 * points.shape[1]].max(initial=0)
    return Matern52() + 0.1 * kernels.Laplace(2.0 * step or 1.0)


ROUGH = "output_kernel.right.kernel.lengthscale"
