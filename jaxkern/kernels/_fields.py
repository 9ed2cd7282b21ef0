"""Kernels with the structure of physics: vector fields, and functions with symmetries."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._inputs.checks import Points, held
from jaxkern._numerics.products import mm
from jaxkern._results.parameters import DATA
from jaxkern._runtime.precision import float_dtype
from jaxkern.grams._kernel_protocols import as_pair_kernel
from jaxkern.kernels._base import Kernel, OnDescriptor
from jaxkern.kernels._standard import Radial


class _OfKernel(Kernel):
    kernel: Kernel

    def __check_init__(self) -> None:
        as_pair_kernel(self.kernel)

    def _parts(self, x: Points) -> dict[str, Points]:
        return {"kernel": x}

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.kernel.has_valid_parameters()


def _of_gradients(kernel: Kernel, x: Array, z: Array) -> Float[Array, "d d"]:
    x, z = (point.astype(float_dtype(kernel, point)) for point in (x, z))
    return jax.jacfwd(jax.grad(kernel._pair), 1)(x, z).reshape(x.size, z.size)


class CurlFree(_OfKernel):
    """For vector fields that are the gradient of a function under `kernel`, which must be smooth.

    Examples:
        >>> print(jk.kernels.CurlFree(jk.kernels.Gaussian(0.5))([[0.0, 0.0]])[0, :, 0] + 0)
        [[4. 0.]
         [0. 4.]]
    """

    def pair(self, x: Array, z: Array) -> Float[Array, "d d"]:
        block = _of_gradients(self.kernel, x, z)
        return block if x.size > 1 else block[0, 0]


class DivergenceFree(_OfKernel):
    """For vector fields with no sources, from a smooth `kernel` of the difference of two points.

    Examples:
        >>> print(jk.kernels.DivergenceFree(jk.kernels.Gaussian())([[0.0, 0.0]]).shape)
        (1, 2, 1, 2)
    """

    def pair(self, x: Array, z: Array) -> Float[Array, "d d"]:
        if x.size < 2:
            raise ValueError("`DivergenceFree` needs points in two or more dimensions.")
        block = _of_gradients(self.kernel, x, z)
        return jnp.trace(block) * jnp.eye(len(block), dtype=block.dtype) - block.T


class Invariant(_OfKernel):
    """`kernel`, averaged over a finite group, for functions that its elements leave unchanged.

    A radial kernel with one lengthscale is averaged in one argument alone, and so is `OnFeatures`
    of one. The group must then keep their distances, which is tested.

    Attributes:
        group: Every element, the identity included. Either permutations of the first axis of a
            point, such as its atoms, shaped (elements, length); or matrices that multiply the
            flattened point, shaped (elements, d, d).

    Examples:
        >>> even = jk.kernels.Invariant(jk.kernels.Gaussian(), [[[1.0]], [[-1.0]]])
        >>> print(even([1.0], [2.0, -2.0]).round(2))
        [[0.31 0.31]]
    """

    group: Array = eqx.field(metadata=DATA, converter=lambda x: held(x, "group", integers=True))

    def _copies(self, point: Array) -> Array:
        group = jnp.asarray(self.group)
        if group.shape[1:] == point.shape[:1] and group.dtype.kind in "iu":
            return point[group]
        if group.shape[1:] != (point.size,) * 2:
            raise ValueError(
                f"For points of shape {point.shape}, `group` must hold permutations of "
                f"{len(point)} integers, or matrices of side {point.size}; got {group.shape}."
            )
        return mm(group, point.ravel()).reshape(-1, *point.shape)

    @property
    def _is_one_sided(self) -> bool:
        is_radial = isinstance(self.kernel, Radial) or self.kernel._on_descriptor() is not None
        return is_radial and all(jnp.ndim(leaf) == 0 for leaf in jax.tree.leaves(self.kernel))

    def pair(self, x: Array, z: Array) -> Array:
        left = x[None] if self._is_one_sided else self._copies(x)
        each = jax.vmap(jax.vmap(self.kernel._pair, (None, 0)), (0, None))(left, self._copies(z))
        return jnp.mean(each, (0, 1))

    def _on_descriptor(self) -> OnDescriptor | None:
        form = self.kernel._on_descriptor()
        if form is None or not self._is_one_sided:
            return None
        return form._replace(
            right=lambda point: jax.lax.collapse(jax.vmap(form.right)(self._copies(point)), 0, 2)
        )
