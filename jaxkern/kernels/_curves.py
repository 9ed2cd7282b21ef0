"""Kernels for curves as inputs and as outputs."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern._arrays import all_finite, as_float, optional_parameter
from jaxkern.kernels._base import Kernel, Matrix, MatrixKernel, Points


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
        return jax.lax.scan(add, total, (x, z))[0] / len(x)

    def _valid(self) -> Bool[Array, ""]:
        return self.kernel._valid()


class Separable(eqx.Module):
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
        return self.input_kernel._valid() & self.output_kernel._valid() & all_finite(self.theta)
