"""Kernels that take the features one by one, as the columns of a table want."""

import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkern._inputs.checks import Points, parameter
from jaxkern._inputs.frames import Levels, frame_column, levels_of
from jaxkern._numerics.arrays import columns, exp, positive_or_one
from jaxkern._numerics.blocks import recomputed
from jaxkern._numerics.products import mm
from jaxkern._runtime.loops import scan
from jaxkern.kernels._base import Matrix, MatrixKernel, with_fields
from jaxkern.kernels._spread import spreads, usual_lengthscale
from jaxkern.kernels._standard import ALWAYS, Radial, check_features, difference

# Features in one pass over the pairs: for a plain term, and for one with a parameter of its own,
# whose gradient is several times slower with more.
_TOGETHER = 5, 2
Term = Callable[..., Matrix]


@jax.custom_jvp
def _size(change: Array) -> Array:
    """`abs`, whose derivative at zero is zero."""
    return jnp.abs(change)


_size.defjvps(lambda tangent, _, change: jnp.sign(change) * tangent)


def _sum_over_features(term: Term, x: Points, z: Points, factor: Array, *more: Array) -> Matrix:
    """Σ factor · term(difference, *more), in memory that does not grow with the features."""
    x, z = columns(x), columns(z)
    d = x.shape[1]
    # XLA would fuse a single pass with the transposes, and then read with a stride.
    size = -(-d // max(-(-d // _TOGETHER[bool(more)]), 2))

    def chunks(a: Array) -> Array:
        return jnp.pad(a, ((0, -d % size), (0, 0))).reshape(-1, size, a.shape[1])

    @recomputed
    def of_chunk(a: Array, b: Array, factor: Array, *more: Array) -> Matrix:
        terms = (factor[k] * term(a[k, :, None] - b[k], *(p[k] for p in more)) for k in range(size))
        return functools.reduce(jnp.add, terms)

    parameters = (jnp.broadcast_to(p.ravel(), d)[:, None] for p in (factor, *more))
    items = tuple(map(chunks, (x.T, z.T, *parameters)))
    zero = jnp.zeros((x.shape[0], z.shape[0]), x.dtype)
    return scan(lambda total, item: (total + of_chunk(*item), None), zero, items)[0]


class _ByFeature(MatrixKernel):
    lengthscale: Array = eqx.field(converter=parameter, default=1.0)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return super().has_valid_parameters() & jnp.all(self.lengthscale > 0)


class Manhattan(_ByFeature):
    """exp(−Σ |x − z| / lengthscale): the ℓ1 Laplace kernel. It follows steps along an axis.

    Examples:
        >>> print(jk.kernels.Manhattan([1.0, 2.0])([[0, 0]], [[1, 2]]).round(2))
        [[0.14]]
    """

    known_definite = ALWAYS
    _needs_floats = ALWAYS

    def gram_block(self, x: Points, z: Points) -> Matrix:
        check_features(self.lengthscale, "lengthscale", x)
        return exp(-_sum_over_features(_size, x, z, 1 / self.lengthscale))

    def _pair(self, x: Array, z: Array) -> Array:
        return exp(-jnp.sum(_size(difference(x, z)) / self.lengthscale))

    def _started(self, x: Points, weights: Float[Array, " n"]) -> Self:
        lengthscale = usual_lengthscale(self.lengthscale, 2 * spreads(x, weights), 1)
        return with_fields(self, {"lengthscale": lengthscale})


class Categorical(_ByFeature):
    """exp(−Σ [x ≠ z] / lengthscale), for columns of labels: text, categories or numbers.

    A level that is new at prediction gets what all the levels have in common. In text and in
    categories, a gap is a level of its own.

    Attributes:
        lengthscale: A number, or one for each column.
        ordered: Whether levels are the less alike the further apart they are in their order: that
            of an ordered category, or else of their values.

    Examples:
        >>> print(jk.kernels.Categorical()(["a", "c"], ["a", "b"]).round(2))
        [[1.   0.37]
         [0.37 0.37]]
    """

    ordered: bool = eqx.field(static=True, default=False)
    _known: tuple[Levels | None, ...] | None = eqx.field(static=True, default=None, repr=False)

    known_definite = ALWAYS
    _needs_floats = ALWAYS

    def gram_block(self, x: Points, z: Points) -> Matrix:
        check_features(self.lengthscale, "lengthscale", x)
        return exp(-_sum_over_features(self._distance, x, z, 1 / self.lengthscale))

    def _pair(self, x: Array, z: Array) -> Array:
        return exp(-jnp.sum(self._distance(difference(x, z)) / self.lengthscale))

    def _distance(self, change: Array) -> Array:
        return jnp.abs(change) if self.ordered else (change != 0).astype(change.dtype)

    def _started(self, x: Points, weights: Float[Array, " n"]) -> Self:
        sizes = spreads(x, weights)
        sizes = 2 * (sizes if self.ordered else jnp.sign(sizes))
        return with_fields(self, {"lengthscale": usual_lengthscale(self.lengthscale, sizes, 1)})

    def _for_frame(self, x: Any) -> Self:
        x = np.array(x, object) if isinstance(x, list | tuple) else x
        if self._known is not None or isinstance(x, jax.Array):
            return self
        each = [x] if len(x.shape) == 1 else [frame_column(x, k) for k in range(x.shape[1])]
        known = tuple(map(levels_of, each))
        return with_fields(self, {"_known": known}) if any(known) else self

    def _levels(self) -> dict[int, Levels]:
        return {k: levels for k, levels in enumerate(self._known or ()) if levels}


class Additive(MatrixKernel):
    """Σ scale · kernel(xⱼ, zⱼ), with a term for each column j.

    Args:
        kernel: One of a distance, or `Categorical`. Its `lengthscale` is a number or has one entry
            a column.
        scale: Likewise.

    Examples:
        >>> print(jk.kernels.Additive(jk.kernels.Laplace())([[0, 0]], [[0, 1]]).round(2))
        [[1.37]]
    """

    kernel: Radial | Categorical
    scale: Array = eqx.field(converter=parameter, default=1.0)

    _needs_floats = ALWAYS

    def __check_init__(self) -> None:
        if not isinstance(self.kernel, Radial | Categorical):
            raise TypeError(f"`kernel` must be radial or `Categorical`; got {self.kernel!r}.")

    def gram_block(self, x: Points, z: Points) -> Matrix:
        check_features(self.scale, "scale", x)
        check_features(self.kernel.lengthscale, "lengthscale", x)
        return _sum_over_features(self._term, x, z, self.scale, 1 / self.kernel.lengthscale)

    def _pair(self, x: Array, z: Array) -> Array:
        return jnp.sum(self.scale * self._term(difference(x, z), 1 / self.kernel.lengthscale))

    def _term(self, change: Array, inverse: Array) -> Array:
        if not isinstance(self.kernel, Categorical):
            return self.kernel.radial_profile((change * inverse) ** 2)
        if self.kernel.ordered:
            return exp(-inverse * jnp.abs(change))
        return jnp.where(change == 0, 1, exp(-inverse))

    @property
    def known_definite(self) -> bool:
        return self.kernel.known_definite

    def has_valid_parameters(self) -> Bool[Array, ""]:
        is_valid = jnp.all((self.scale >= 0) & jnp.isfinite(self.scale))
        return is_valid & self.kernel.has_valid_parameters()

    def _started(self, x: Points, weights: Float[Array, " n"]) -> Self:
        sizes = spreads(x, weights)
        count = positive_or_one(jnp.sum(sizes > 0, dtype=sizes.dtype))
        sizes = sizes if getattr(self.kernel, "ordered", True) else jnp.sign(sizes)
        lengthscale = usual_lengthscale(self.kernel.lengthscale, sizes, 2) / jnp.sqrt(count)
        kernel = with_fields(self.kernel, {"lengthscale": lengthscale})
        return with_fields(self, {"kernel": kernel, "scale": self.scale / count})


class Tasks(MatrixKernel):
    """The matrix factor · factorᵀ + diag(variances), between tasks that are numbered from zero.

    As the output side of a `Separable` on `theta=range(m)`, it lets several targets share a fit.

    Examples:
        >>> print(jk.kernels.Tasks([[1.0], [-1.0]], [0.5, 0.5])([0, 1]))
        [[ 1.5 -1. ]
         [-1.   1.5]]
    """

    factor: Float[Array, "m rank"] = eqx.field(converter=parameter)
    variances: Float[Array, " m"] = eqx.field(converter=parameter)

    known_definite = ALWAYS
    _needs_floats = ALWAYS

    def __check_init__(self) -> None:
        if self.factor.ndim != 2 or self.variances.shape != self.factor.shape[:1]:
            raise ValueError("`factor` must have a row, and `variances` an entry, for each task.")

    def gram_block(self, x: Points, z: Points) -> Matrix:
        matrix = mm(self.factor, self.factor.T) + jnp.diag(self.variances)
        tasks = jnp.arange(len(matrix), dtype=x.dtype)
        left, right = (a[:, :1] == tasks for a in (x, z))
        values = mm(mm(left.astype(x.dtype), matrix), right.T.astype(x.dtype))
        return jnp.where(jnp.any(left, 1)[:, None] & jnp.any(right, 1), values, jnp.nan)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return super().has_valid_parameters() & jnp.all(self.variances >= 0)
