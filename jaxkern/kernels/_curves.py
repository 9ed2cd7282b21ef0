"""Kernels for curves as inputs and as outputs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern import grams
from jaxkern._core.arrays import Columns, all_finite, columns, mm, safe_sqrt
from jaxkern._core.checks import Points, as_float, as_pair, as_points, optional_parameter, parameter
from jaxkern._core.loops import scan
from jaxkern.grams._base import AnyGram
from jaxkern.grams._kernel_protocols import as_pair_kernel
from jaxkern.kernels._base import AnyKernel, Kernel, Matrix, MatrixKernel, Storage
from jaxkern.kernels._distance import squared_distances


class Integral(MatrixKernel):
    """The mean over time of `kernel` between the channels of two curves.

    Inputs have shape (n, time, channels), or (n, time) for one channel. With `Gaussian` this is
    the kernel that Lambert et al. use for speech.

    Examples:
        >>> kernel = jk.kernels.Integral(jk.kernels.Linear())
        >>> print(kernel([[1.0, 3.0]]))  # One curve, at two times.
        [[5.]]
    """

    kernel: Kernel

    def gram_block(self, x: Points, z: Points) -> Matrix:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return total + self.kernel.gram_block(*pair), None

        x, z = (jnp.moveaxis(jnp.atleast_3d(a), 1, 0) for a in (x, z))
        total = jnp.zeros((x.shape[1], z.shape[1]), x.dtype)
        return scan(add, total, (x, z))[0] / len(x)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.kernel.has_valid_parameters()

    @property
    def known_definite(self) -> bool:
        return self.kernel.known_definite


class Separable(AnyKernel):
    """The kernel for output curves observed on the grid `theta`, of shape (m,) or (m, dims).

    `measure` and `rank` are those of `jk.grams.Separable`.

    Examples:
        >>> kernel = jk.kernels.Separable(jk.kernels.Gaussian(), jk.kernels.Laplace(), [0, 1])
        >>> model = jk.fit(kernel, jnp.arange(4), jnp.ones((4, 2)), jk.losses.Square(), 0.125)
        >>> print(model([1.5], theta=[0, 0.5, 1]).shape)
        (1, 3)
    """

    input_kernel: Kernel
    output_kernel: Kernel
    theta: Float[Array, "m ..."] = eqx.field(converter=lambda theta: as_float(theta, "theta"))
    measure: Float[Array, " m"] | None = eqx.field(converter=optional_parameter, default=None)
    rank: int | None = eqx.field(static=True, default=None)

    def __call__(self, x: ArrayLike, z: ArrayLike | None = None) -> Matrix:
        """The Gram matrix of the inputs, which is the cross Gram that `predict` takes."""
        return self.input_kernel(x, z)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        valid = (
            as_pair_kernel(self.input_kernel).has_valid_parameters()
            & as_pair_kernel(self.output_kernel).has_valid_parameters()
        )
        return valid & all_finite(self.theta)

    @property
    def known_definite(self) -> bool:
        return self.input_kernel.known_definite and self.output_kernel.known_definite

    def make_gram(self, x: ArrayLike, gram: Storage = "dense", centres: Any = None) -> AnyGram:
        """The `jk.grams.Separable` on which `fit` solves, with the output kernel in it."""
        inputs = self.input_kernel.make_gram(x, gram, centres)
        return grams.Separable(inputs, self.output_kernel(self.theta), self.measure, self.rank)

    def _at_points(self, new: Points, points: Points | None, coef: Array) -> Columns:
        return self.input_kernel._at_points(new, points, coef)

    def _predict(
        self, new: Points, points: Points | None, coef: Array, intercept: Array, theta: Any
    ) -> Array:
        grid = as_points(self.theta)
        if theta is not None:
            grid, theta = as_pair(grid, theta)
            intercept = _interpolate(grid, intercept, theta)
        return self._at_points(new, points, mm(coef, self.output_kernel(grid, theta))) + intercept


class Longitudinal(MatrixKernel):
    """(input_kernel + offset) · output_kernel, for curves observed at their own times.

    A point is one observation: its curve's inputs, and then its time in the last column. A model
    predicts at such rows, or whole curves by `model(x, theta)`. `jk.fit_curves` builds the rows.

    Args:
        input_kernel: Between the inputs of two curves.
        output_kernel: Between two times.
        offset: The weight of a mean curve that all share. Zero leaves it out.

    Examples:
        >>> kernel = jk.kernels.Longitudinal(jk.kernels.Linear(), jk.kernels.Gaussian(), 1.0)
        >>> print(kernel([[2.0, 0.5]]))  # The input 2, at time 0.5.
        [[5.]]
    """

    input_kernel: Kernel
    output_kernel: Kernel
    offset: Array = eqx.field(converter=parameter, default=10.0)

    def __check_init__(self) -> None:
        as_pair_kernel(self.input_kernel)
        as_pair_kernel(self.output_kernel, "output_kernel")

    def gram_block(self, x: Points, z: Points) -> Matrix:
        times = self.output_kernel.gram_block(x[:, -1:], z[:, -1:])
        return (self.input_kernel + self.offset).gram_block(x[:, :-1], z[:, :-1]) * times

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return (
            self.input_kernel + self.offset
        ).has_valid_parameters() & self.output_kernel.has_valid_parameters()

    @property
    def known_definite(self) -> bool:
        return self.input_kernel.known_definite and self.output_kernel.known_definite

    def _predict(
        self, new: Points, points: Points | None, coef: Array, intercept: Array, theta: Any
    ) -> Array:
        assert points is not None
        if theta is None:
            if new.shape[1:] != points.shape[1:]:
                raise ValueError(
                    "Pass the times as `theta`, or each row's as the last column of `x`."
                )
            return super()._predict(new, points, coef, intercept, None)
        if theta.shape[1:] != (1,):
            raise ValueError(f"`theta` must be a vector of times; got shape {theta.shape}.")
        weights = self.output_kernel(points[:, -1:], theta)[:, :, None] * columns(coef)[:, None]
        curves = (self.input_kernel + self.offset)._at_points(new, points[:, :-1], weights)
        return curves.reshape(new.shape[0], theta.shape[0], *intercept.shape) + intercept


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
