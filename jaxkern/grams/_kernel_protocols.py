"""What a Gram asks of a kernel. Kernels make Grams, so they sit above and cannot be imported."""

from typing import Any, Protocol

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkern._inputs.checks import Points


class PairKernel(Protocol):
    """A `jk.kernels.Kernel`."""

    @property
    def known_definite(self) -> bool: ...

    def has_valid_parameters(self) -> Bool[Array, ""]: ...

    def _block(self, x: Points, z: Points) -> Float[Array, "n k"]: ...

    def _diagonal(self, x: Points) -> Float[Array, " n"]: ...

    def _dtype_of_values(self, x: Points) -> np.dtype: ...

    def _held(self, x: Any, name: str = "x") -> Points: ...


class SeriesKernel(Protocol):
    """A `jk.kernels.TensorKernel`."""

    @property
    def q(self) -> int: ...

    @property
    def monomial_degree(self) -> int | None: ...

    def has_valid_parameters(self) -> Bool[Array, ""]: ...

    def series(self, t: Array) -> Array: ...

    def _homogeneous(self, x: Any) -> tuple[Any, Any]: ...


def as_pair_kernel(kernel: Any, name: str = "kernel") -> Any:
    if isinstance(kernel, type):
        raise TypeError(f"`{name}` must be an instance: write `{kernel.__name__}(...)`.")
    if not hasattr(kernel, "pair"):
        raise TypeError(
            f"`{name}` must be a kernel of two points, such as `jk.kernels.Gaussian(1.0)`; got "
            f"{type(kernel).__name__}. Wrap a function in `jk.kernels.FromFunction`."
        )
    return kernel
