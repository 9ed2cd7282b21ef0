"""Kernels that apply another to a function of the inputs."""

import abc
import operator
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkern._inputs.checks import Points, length, optional_parameter, parameter
from jaxkern._inputs.frames import Levels, Names, column_names
from jaxkern._inputs.pytrees import is_tree
from jaxkern._numerics.arrays import columns, ratio
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import all_finite
from jaxkern._results.parameters import DATA
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import float_dtype
from jaxkern._runtime.trees import is_traced
from jaxkern.grams._kernel_protocols import as_pair_kernel
from jaxkern.kernels._base import Kernel, Matrix, MatrixKernel, OnDescriptor, with_fields
from jaxkern.kernels._standard import Radial


class _Mapped(MatrixKernel):
    """A subclass writes `_of`."""

    kernel: Kernel

    def __check_init__(self) -> None:
        as_pair_kernel(self.kernel)

    @abc.abstractmethod
    def _of(self, x: Points) -> Points: ...

    def gram_block(self, x: Points, z: Points) -> Matrix:
        return self.kernel._block(self._of(x), self._of(z))

    def _pair(self, x: Any, z: Any) -> Array:
        return self.kernel._pair(self._of_point(x), self._of_point(z))

    def _of_point(self, x: Any) -> Array:
        return self._of(jax.tree.map(lambda leaf: leaf[None], x))[0]

    def explicit_features(self, x: Points) -> Float[Array, "n d"] | None:
        return self.kernel._features(self._of(x))

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return all_finite(self) & self.kernel.has_valid_parameters()

    @property
    def known_definite(self) -> bool:
        return self.kernel.known_definite

    @property
    def _needs_floats(self) -> bool:
        return self.kernel._needs_floats

    def _parts(self, x: Points) -> dict[str, Points]:
        return {"kernel": self._of(x)}


def _as_columns(columns: Any) -> tuple[int | str, ...]:
    each = np.ravel(np.array(columns, object))
    return tuple(c if isinstance(c, str) else operator.index(c) for c in each)


class OnColumns(_Mapped):
    """`kernel` on some of the columns, by position or by their names in a data frame.

    A fitted model's kernel has their positions.

    Examples:
        >>> K = jk.kernels
        >>> kernel = K.OnColumns(K.Linear(), [0, 1]) * K.OnColumns(K.Categorical(), 2)
        >>> print(kernel([[1.0, 2.0, "a"]]))
        [[5.]]
    """

    columns: tuple[int | str, ...] = eqx.field(static=True, converter=_as_columns)

    def _of(self, x: Points) -> Points:
        return x[:, np.array(self._positions(None, x.shape[1]))]

    def _positions(self, names: Names | None, count: int) -> tuple[int, ...]:
        known: dict[Any, int] = {k: k % count for k in range(-count, count)}
        known |= {name: k for k, name in enumerate(names or ())}
        if missing := [c for c in self.columns if c not in known]:
            raise ValueError(f"`x` lacks the columns {missing}: it has {names or count}.")
        return tuple(known[c] for c in self.columns)

    def _for_frame(self, x: Any) -> Self:
        if isinstance(x, list | tuple):
            x = jnp.asarray(x) if is_traced(x) else np.array(x, object)
        if len(x.shape) < 2:
            return self
        positions = self._positions(column_names(x), x.shape[1])
        kernel = self.kernel
        if not isinstance(x, jax.Array):
            kernel = kernel._for_frame(getattr(x, "iloc", x)[:, list(positions)])
        return with_fields(self, {"kernel": kernel, "columns": positions})

    def _levels(self) -> dict[int, Levels]:
        return {int(self.columns[k]): levels for k, levels in self.kernel._levels().items()}

    def _without_gaps(self, x: Points) -> Points:
        positions = np.array(self._positions(None, x.shape[1]))
        return x.at[:, positions].set(self.kernel._without_gaps(self._of(x)))


class Metric(_Mapped):
    """`kernel` on x · matrix, so that a distance is measured by matrix · matrixᵀ.

    `matrix` has a row for each feature. With few columns, `learn` finds the directions that matter.

    Examples:
        >>> print(jk.kernels.Metric(jk.kernels.Laplace(), [[1.0], [-1.0]])([[0, 0]], [[3, 3]]))
        [[1.]]
    """

    matrix: Float[Array, "d k"] = eqx.field(converter=parameter)

    def _of(self, x: Points) -> Points:
        x = columns(x).astype(float_dtype(self, x))
        if self.matrix.ndim != 2 or len(self.matrix) != x.shape[1]:
            raise ValueError(
                f"`matrix` must have a row for each of the {x.shape[1]} features; got shape "
                f"{self.matrix.shape}."
            )
        return mm(x, self.matrix)


class OnFeatures(_Mapped):
    """`kernel` on `function(x, *parameters)` of each point: a descriptor, or a network.

    The parameters are traced, so they can be learned and differentiated. So are the arrays of a
    `function` that is an Equinox module.

    Examples:
        >>> print(jk.kernels.OnFeatures(jk.kernels.Linear(), jnp.square)([3.0]))
        [[81.]]
    """

    function: Callable[..., Array] | None = eqx.field(static=True)  # Or it is the first parameter.
    parameters: tuple[Any, ...]

    def __init__(self, kernel: Kernel, function: Callable[..., Array], *parameters: Any) -> None:
        self.kernel = kernel
        is_module = isinstance(function, eqx.Module)
        self.function = None if is_module else function
        parameters = (function, *parameters) if is_module else parameters
        self.parameters = jax.tree.map(
            lambda p: parameter(p) if isinstance(p, float) else p, parameters
        )

    def _of(self, x: Points) -> Points:
        function, *rest = (
            self.parameters if self.function is None else (self.function, *self.parameters)
        )
        features = jax.vmap(lambda point: jnp.atleast_1d(function(point, *rest)))(x)
        return features.astype(float_dtype(self, x))

    def _on_descriptor(self) -> OnDescriptor | None:
        radial = self.kernel
        if not (isinstance(radial, Radial) and radial._needs_floats):  # Or it has its own `pair`.
            return None

        def descriptor(point: Array) -> Array:
            return (self._of_point(point) / radial.lengthscale).reshape(1, -1)

        return OnDescriptor(radial.radial_profile, descriptor, descriptor)

    def _for_frame(self, x: Any) -> Any:
        return super()._for_frame(x) if is_tree(x) else self

    @property
    def _needs_floats(self) -> bool:
        return False


class OnCurves(_Mapped):
    """`kernel` on input curves, or on a derivative of them. NaN marks a gap in a curve.

    A gap is filled linearly, or at an end by the nearest value.

    Args:
        kernel: Between two curves, which are rows of `x`.
        derivative: Its order. It is taken by divided differences, so each order loses a point.
        theta: The curves' grid, in increasing order. The default is 0, 1, 2 and so on.

    Examples:
        >>> kernel = jk.kernels.OnCurves(jk.kernels.Linear(), derivative=1)
        >>> print(kernel([[5.0, jnp.nan, 7.0]]))
        [[2.]]
    """

    derivative: int = eqx.field(static=True, default=0, converter=lambda k: length(k, "derivative"))
    theta: Float[Array, " time"] | None = eqx.field(
        metadata=DATA, converter=optional_parameter, default=None
    )

    @property
    def _fills_gaps(self) -> bool:
        return True

    def _times(self, x: Points) -> Array:
        """In a shape that broadcasts against `x`."""
        count = x.shape[1]
        if count <= self.derivative or (self.theta is not None and self.theta.shape != (count,)):
            raise ValueError(
                f"The curves have {count} points, which must be those of `theta`, and more than "
                "`derivative`."
            )
        times = jnp.arange(count) if self.theta is None else self.theta
        return jnp.asarray(times, float_dtype(x)).reshape(1, count, *[1] * (x.ndim - 2))

    def _of(self, x: Points) -> Points:
        times = self._times(x)
        for order in range(1, self.derivative + 1):
            x = order * jnp.diff(x, axis=1) / (times[:, order:] - times[:, :-order])
        return x

    def _without_gaps(self, x: Points) -> Points:
        return _interpolated(x, self._times(x))

    def has_valid_parameters(self) -> Bool[Array, ""]:
        is_increasing = self.theta is None or jnp.all(jnp.diff(self.theta) > 0)
        return super().has_valid_parameters() & is_increasing


@compiled
def _interpolated(x: Points, times: Array) -> Points:
    """A curve with nothing observed stays NaN."""
    count = x.shape[1]
    is_seen = ~jnp.isnan(x)
    index = jax.lax.broadcasted_iota(jnp.int32, x.shape, 1)
    before = jax.lax.cummax(jnp.where(is_seen, index, -1), 1)
    after = jax.lax.cummin(jnp.where(is_seen, index, count), 1, reverse=True)
    ends = jnp.where(before < 0, after, before), jnp.where(after == count, before, after)
    (low, high), (start, end) = (
        [jnp.take_along_axis(a, k, 1, mode="clip") for k in ends]
        for a in (jnp.where(is_seen, x, 0), jnp.broadcast_to(times, x.shape))
    )
    filled = low + (high - low) * ratio(times - start, end - start)
    return jnp.where(jnp.any(is_seen, 1, keepdims=True), filled, jnp.nan)


class Compressed(_Mapped):
    """`kernel` on asinh((x − centre) / spread), which draws in long tails as a logarithm does."""

    centre: Float[Array, " d"] = eqx.field(metadata=DATA, converter=parameter)
    spread: Float[Array, " d"] = eqx.field(metadata=DATA, converter=parameter)

    def _of(self, x: Points) -> Points:
        return jnp.arcsinh((x - self.centre) / self.spread)


class Warped(_Mapped):
    """`kernel` on knee · asinh(x / knee), which is x itself within the knee and a logarithm beyond.

    Unlike the spread of `Compressed`, the knee is a parameter to learn.
    """

    knee: Float[Array, " d"] = eqx.field(converter=parameter)

    def _of(self, x: Points) -> Points:
        return self.knee * jnp.arcsinh(x / self.knee)
