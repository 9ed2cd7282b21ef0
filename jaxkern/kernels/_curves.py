"""Kernels for curves as inputs and as outputs."""

import functools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern import grams
from jaxkern._inputs.checks import (
    Points,
    as_pair,
    float_points,
    held,
    length,
    optional_parameter,
    parameter,
)
from jaxkern._inputs.frames import Names
from jaxkern._inputs.layout import Layout, new_points
from jaxkern._numerics.arrays import Columns, columns, safe_sqrt
from jaxkern._numerics.lapack import inverse
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import all_finite, every
from jaxkern._results.parameters import DATA
from jaxkern._runtime.loops import scan
from jaxkern._runtime.precision import Precision, float_dtype
from jaxkern._runtime.trees import is_traced
from jaxkern.grams._base import AnyGram
from jaxkern.grams._kernel_protocols import as_pair_kernel
from jaxkern.grams._operator import with_channels
from jaxkern.kernels._base import AnyKernel, Kernel, Matrix, MatrixKernel, makes_gram, with_fields
from jaxkern.kernels._distance import squared_distances
from jaxkern.kernels._storage import Storage


class Integral(MatrixKernel):
    """The mean over time of `kernel` between the channels of two curves.

    Inputs have shape (n, time, channels), or (n, time) for one channel. With `Gaussian` this is
    the kernel that Lambert et al. use for speech.

    Args:
        kernel: Between the channels of two curves at one time.
        measure: Quadrature weights of the times, which are normalised to sum to one. The default is
            an even grid. `jk.grams.trapezoid` gives them for an uneven one.

    Examples:
        >>> kernel = jk.kernels.Integral(jk.kernels.Linear())
        >>> print(kernel([[1.0, 3.0]]))  # One curve, at two times.
        [[5.]]
    """

    kernel: Kernel
    measure: Float[Array, " time"] | None = eqx.field(
        metadata=DATA, converter=optional_parameter, default=None
    )

    def gram_block(self, x: Points, z: Points) -> Matrix:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def add(total: Array, at_time: tuple[Array, Array, Array | None]) -> tuple[Array, None]:
            a, b, weight = at_time
            block = self.kernel._block(a, b)
            return total + (block if weight is None else weight * block), None

        x, z = (jnp.moveaxis(jnp.atleast_3d(a), 1, 0) for a in (x, z))
        total = jnp.zeros((x.shape[1], z.shape[1]), float_dtype(self, x))
        if self.measure is None:
            return scan(add, total, (x, z, None))[0] / len(x)
        if self.measure.shape != (len(x),):
            raise ValueError(
                f"`measure` must have an entry for each of the {len(x)} times; got shape "
                f"{self.measure.shape}."
            )
        return scan(add, total, (x, z, self.measure.astype(total.dtype)))[0] / jnp.sum(self.measure)

    def _started(self, x: Points, weights: Float[Array, " n"]) -> Self:
        points = jax.lax.collapse(jnp.atleast_3d(x), 0, 2)
        kernel = self.kernel._started(points, jnp.repeat(weights, x.shape[1]))
        return with_fields(self, {"kernel": kernel})

    def has_valid_parameters(self) -> Bool[Array, ""]:
        valid = self.kernel.has_valid_parameters()
        if self.measure is None:
            return valid
        return valid & all_finite(self.measure) & jnp.all(self.measure > 0)

    @property
    def _needs_floats(self) -> bool:
        return self.kernel._needs_floats

    @property
    def known_definite(self) -> bool:
        return self.kernel.known_definite


class Separable(AnyKernel):
    """The kernel for output curves observed on the grid `theta`, of shape (m,) or (m, dims).

    `measure` and `rank` are those of `jk.grams.Separable`. For several curves a subject, `y` has
    shape (n, m, channels).

    Examples:
        >>> kernel = jk.kernels.Separable(jk.kernels.Gaussian(), jk.kernels.Laplace(), [0, 1])
        >>> model = jk.fit(kernel, jnp.arange(4), jnp.ones((4, 2)), jk.losses.Square(), 0.125)
        >>> print(model([1.5], theta=[0, 0.5, 1]).shape)
        (1, 3)
    """

    input_kernel: Kernel
    output_kernel: Kernel
    theta: Float[Array, "m ..."] = eqx.field(metadata=DATA, converter=lambda x: held(x, "theta"))
    measure: Float[Array, " m"] | None = eqx.field(
        metadata=DATA, converter=optional_parameter, default=None
    )
    rank: int | None = eqx.field(static=True, default=None)

    def __call__(
        self, x: ArrayLike, z: ArrayLike | None = None, *, precision: Precision = "float64"
    ) -> Matrix:
        """The Gram matrix of the inputs alone, which is the cross Gram that `predict` takes.

        To solve on, `make_gram` has the output kernel too.
        """
        if z is None:
            raise TypeError(
                "A separable `kernel(x)` would be the Gram of the inputs alone, without the output "
                "kernel. To solve or select, pass `kernel.make_gram(x)`. If you do want the "
                "inputs' Gram, write `kernel.input_kernel(x)`."
            )
        return self.input_kernel(x, z, precision=precision)

    def __add__(self, other: "Separable | SeparableSum | int") -> "Separable | SeparableSum":
        """Two on one grid make a kernel of blocks, which is fitted as by `jk.fit_observations`."""
        return self if type(other) is int and other == 0 else SeparableSum((self,)) + other

    __radd__ = __add__

    def has_valid_parameters(self) -> Bool[Array, ""]:
        valid = (
            as_pair_kernel(self.input_kernel).has_valid_parameters()
            & as_pair_kernel(self.output_kernel).has_valid_parameters()
        )
        return valid & all_finite(self.theta)

    @property
    def known_definite(self) -> bool:
        return self.input_kernel.known_definite and self.output_kernel.known_definite

    @property
    def _needs_floats(self) -> bool:
        return as_pair_kernel(self.input_kernel)._needs_floats

    def _dtype_of_values(self, x: Any) -> np.dtype:
        return self.input_kernel._dtype_of_values(x)

    def _resolves(self, x: Points) -> Array | bool:
        return self.input_kernel._resolves(x)

    def _parts(self, x: Points) -> dict[str, Points]:
        return {"input_kernel": x}

    def _for_frame(self, x: Any) -> Self:
        return with_fields(self, {"input_kernel": as_pair_kernel(self.input_kernel)._for_frame(x)})

    def _started(self, x: Points, weights: Float[Array, " n"]) -> Self:
        grid = float_points(self.theta)
        outputs = self.output_kernel._started(grid, jnp.ones_like(weights, shape=len(grid)))
        return with_fields(super()._started(x, weights), {"output_kernel": outputs})

    @makes_gram
    def make_gram(
        self,
        x: ArrayLike,
        gram: Storage = "dense",
        centres: Any = None,
        *,
        precision: Precision = "float64",
    ) -> AnyGram:
        """The `jk.grams.Separable` on which `fit` solves, with the output kernel in it."""
        inputs = self.input_kernel.make_gram(x, gram, centres)
        return grams.Separable(inputs, self.output_kernel(self.theta), self.measure, self.rank)

    def _forms_pairs(self, x: Points) -> bool:
        return self.input_kernel._forms_pairs(x)

    def _at_points(self, new: Points, points: Points | None, coef: Array) -> Columns:
        return self.input_kernel._at_points(new, points, coef)

    def _predict(
        self, new: Points, points: Points | None, coef: Array, intercept: Array, theta: Any
    ) -> Array:
        grid = float_points(self.theta)
        if theta is not None:
            grid, theta = as_pair(grid, theta)
            along_grid = jax.vmap(lambda values: _interpolate(grid, values, theta), 1, 1)
            intercept = along_grid(columns(intercept)).reshape(theta.shape[0], *intercept.shape[1:])
        outputs = with_channels(self.output_kernel(grid, theta), math.prod(intercept.shape[1:]))
        values = self._at_points(new, points, mm(coef, outputs))
        return values.reshape(new.shape[0], *intercept.shape) + intercept


class SeparableSum(Kernel):
    """Of separable kernels on one grid. A block has an entry for each two points of that grid."""

    terms: tuple[Separable, ...]

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Separable | SeparableSum):
            return NotImplemented
        terms = self.terms + (other.terms if isinstance(other, SeparableSum) else (other,))
        grids: Any = [(term.theta, term.measure) for term in terms]
        if any(term.rank is not None for term in terms) or not (
            is_traced(grids) or all(map(np.array_equal, grids[0], grids[-1]))
        ):
            raise ValueError(
                "Separable kernels add if they share `theta` and `measure`, and have no `rank`."
            )
        return SeparableSum(terms)

    def pair(self, x: Array, z: Array) -> Float[Array, "m m"]:
        each = (
            term.input_kernel._pair(x, z) * term.output_kernel(term.theta) for term in self.terms
        )
        return functools.reduce(jnp.add, each)

    @property
    def _measure(self) -> Float[Array, " m"]:
        measure, m = self.terms[0].measure, len(self.terms[0].theta)
        return jnp.full(m, 1 / m, float_dtype()) if measure is None else measure / jnp.sum(measure)

    def _started(self, x: Points, weights: Float[Array, " n"]) -> Self:
        """Terms that start alike would stay alike, so each starts at another lengthscale."""
        each = (term._started(x / 3.0**k, weights) for k, term in enumerate(self.terms))
        return with_fields(self, {"terms": tuple(each)})

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return every([*(term.has_valid_parameters() for term in self.terms), self._measure > 0])

    @property
    def known_definite(self) -> bool:
        return all(term.known_definite for term in self.terms)


class Longitudinal(MatrixKernel):
    """(input_kernel + offset) · output_kernel, for curves observed at their own times.

    A point is one observation: its curve's inputs, and then its time in the last column. A model
    predicts at such rows, or whole curves by `model(x, theta)`. `jk.fit_curves` builds the rows.

    Args:
        input_kernel: Between the inputs of two curves.
        output_kernel: Between two times.
        offset: The weight of a mean curve that all share. Zero leaves it out.
        dims: The number of last columns that hold the time, such as 2 for a place on a surface.
            `jk.fit_curves` sets it from its `times`.

    Examples:
        >>> kernel = jk.kernels.Longitudinal(jk.kernels.Linear(), jk.kernels.Gaussian(), 1.0)
        >>> print(kernel([[2.0, 0.5]]))  # The input 2, at time 0.5.
        [[5.]]
    """

    input_kernel: Kernel
    output_kernel: Kernel
    offset: Array = eqx.field(converter=parameter, default=10.0)
    dims: int = eqx.field(static=True, default=1, converter=lambda dims: length(dims, "dims", 1))

    def __check_init__(self) -> None:
        as_pair_kernel(self.input_kernel)
        as_pair_kernel(self.output_kernel, "output_kernel")

    def gram_block(self, x: Points, z: Points) -> Matrix:
        times = self.output_kernel._block(x[:, -self.dims :], z[:, -self.dims :])
        inputs = x[:, : -self.dims], z[:, : -self.dims]
        return (self.input_kernel + self.offset)._block(*inputs) * times

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return (
            self.input_kernel + self.offset
        ).has_valid_parameters() & self.output_kernel.has_valid_parameters()

    @property
    def known_definite(self) -> bool:
        return self.input_kernel.known_definite and self.output_kernel.known_definite

    @property
    def _needs_floats(self) -> bool:
        return self.input_kernel._needs_floats and self.output_kernel._needs_floats

    def _read_new(self, layout: Layout | None, x: Any, theta: Any) -> tuple[Points, Points | None]:
        """A layout of this kernel names the inputs' columns."""
        if theta is None:
            return new_points(layout, x, extra=self.dims), None
        return super()._read_new(layout, x, theta)

    def _parts(self, x: Points) -> dict[str, Points]:
        return {"input_kernel": x[:, : -self.dims], "output_kernel": x[:, -self.dims :]}

    def _named_columns(self, names: Names) -> Names:
        return names[: -self.dims]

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
        if theta.shape[1:] != (self.dims,):
            raise ValueError(
                f"`theta` must have one time a row, in {self.dims} columns; got {theta.shape}."
            )
        times = self.output_kernel(points[:, -self.dims :], theta)
        weights = times[:, :, None] * columns(coef)[:, None]
        curves = (self.input_kernel + self.offset)._at_points(new, points[:, : -self.dims], weights)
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
    return mm(basis(new), mm(inverse(system + ridge), jnp.pad(values, (0, 1))))
