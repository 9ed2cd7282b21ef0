"""Kernels for curves as inputs and as outputs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern import grams
from jaxkern._core.arrays import Columns, all_finite, mm, safe_sqrt
from jaxkern._core.checks import Points, as_float, as_pair, as_points, optional_parameter
from jaxkern._core.loops import scan
from jaxkern.grams._base import AnyGram
from jaxkern.grams._matrix_free import input_kernel
from jaxkern.kernels._base import AnyKernel, Kernel, Matrix, MatrixKernel, Storage
from jaxkern.kernels._distance import squared_distances


class Integral(MatrixKernel):
    """The mean over time of `kernel` between the channels of two curves.

    Inputs have shape (n, time, channels), or (n, time) for one channel. With `Gaussian` this is
    the kernel that Lambert et al. use for speech.
    """

    kernel: Kernel

    def _matrix(self, x: Points, z: Points) -> Matrix:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return total + self.kernel._matrix(*pair), None

        x, z = (jnp.moveaxis(jnp.atleast_3d(a), 1, 0) for a in (x, z))
        total = jnp.zeros((x.shape[1], z.shape[1]), x.dtype)
        return scan(add, total, (x, z))[0] / len(x)

    def _valid(self) -> Bool[Array, ""]:
        return self.kernel._valid()

    @property
    def _definite(self) -> bool:
        return self.kernel._definite


class Separable(AnyKernel):
    """The kernel for output curves observed on the grid `theta`, of shape (m,) or (m, dims).

    `measure` and `rank` are those of `jk.grams.Separable`.
    """

    input_kernel: Kernel
    output_kernel: Kernel
    theta: Float[Array, "m ..."] = eqx.field(converter=lambda theta: as_float(theta, "theta"))
    measure: Float[Array, " m"] | None = eqx.field(converter=optional_parameter, default=None)
    rank: int | None = eqx.field(static=True, default=None)

    def __call__(self, x: ArrayLike, z: ArrayLike | None = None) -> Matrix:
        """The Gram matrix of the inputs, which is the cross Gram that `predict` takes."""
        return self.input_kernel(x, z)

    def _valid(self) -> Bool[Array, ""]:
        valid = input_kernel(self.input_kernel)._valid() & input_kernel(self.output_kernel)._valid()
        return valid & all_finite(self.theta)

    @property
    def _definite(self) -> bool:
        return self.input_kernel._definite and self.output_kernel._definite

    def _gram(self, x: Points, storage: Storage, centres: Any) -> AnyGram:
        inputs = self.input_kernel._gram(x, storage, centres)
        return grams.Separable(inputs, self.output_kernel(self.theta), self.measure, self.rank)

    def _expand(self, new: Points, points: Points | None, coef: Array) -> Columns:
        return self.input_kernel._expand(new, points, coef)

    def _predict(
        self, new: Points, points: Points | None, coef: Array, intercept: Array, theta: Any
    ) -> Array:
        grid = as_points(self.theta)
        if theta is not None:
            grid, theta = as_pair(grid, theta)
            intercept = _interpolate(grid, intercept, theta)
        return self._expand(new, points, mm(coef, self.output_kernel(grid, theta))) + intercept


def _interpolate(grid: Points, values: Array, new: Points) -> Array:
    """Linear interpolation, or in several dimensions its extension: the spline of the distance."""
    if grid.shape[1] == 1:
        order = jnp.argsort(grid[:, 0])
        return jnp.interp(new[:, 0], grid[order, 0], values[order])

    def basis(points: Points) -> Array:
        distances = safe_sqrt(squared_distances(points, grid, True))
        return jnp.pad(distances, ((0, 0), (0, 1)), constant_values=1)

    system = jnp.concatenate([basis(grid), jnp.ones_like(basis(grid)[:1]).at[0, -1].set(0)])
    ridge = -jnp.finfo(grid.dtype).eps * jnp.max(system) * jnp.eye(len(system), dtype=grid.dtype)
    return mm(basis(new), jnp.linalg.solve(system + ridge, jnp.pad(values, (0, 1))))
