"""Tensor kernels: power series in the sum of the entrywise product of q points."""

import abc
import functools
import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern._inputs.checks import Points, as_pair, float_points, parameter
from jaxkern._inputs.entry import answered, dtype_of_data
from jaxkern._numerics.arrays import Columns, exp
from jaxkern._numerics.products import einsum
from jaxkern._runtime.compilation import numpy_rules
from jaxkern._runtime.overrides import drop_outdated
from jaxkern._runtime.precision import Precision
from jaxkern.grams._base import AnyGram
from jaxkern.grams._tensor import Tensor, tensor_predict
from jaxkern.kernels._base import AnyKernel, makes_gram
from jaxkern.kernels._standard import check_degree
from jaxkern.kernels._storage import Storage


def _order(q: int) -> int:
    if q != int(q) or q < 2 or q % 2:
        raise ValueError(
            f"`q` must be an even integer, at least 2; got {q}. For any other exponent use "
            "`jk.regularizers.Lp` on `jk.grams.Features`."
        )
    return int(q)


def _offset(offset: float) -> float:
    if not 0 <= offset < math.inf:
        raise ValueError(f"`offset` must be finite and not negative; got {offset}.")
    return float(offset)


class TensorKernel(AnyKernel):
    """K(x₁, …, x_q) = g(Σⱼ x₁ⱼ ⋯ x_qⱼ), which implies the penalty `Lp(q / (q − 1))`.

    A subclass writes `series`, and has the even order `q` as a static field.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        drop_outdated(cls, TensorKernel, ["monomial_degree"], formulas=["series"])

    if TYPE_CHECKING:  # A field or a property of each subclass.

        @property
        def q(self) -> int: ...

    @abc.abstractmethod
    def series(self, t: Array) -> Array:
        """g at each entry. Its power series must have no negative coefficient."""

    def __call__(self, *points: ArrayLike) -> Float[Array, "..."]:
        """The full Gram tensor of q sets of points. `fit` never builds it."""
        if len(points) != self.q:
            raise ValueError(
                f"This kernel takes q = {self.q} sets of points; got {len(points)}. For `solve`, "
                "pass `jk.grams.Tensor(kernel, x)`."
            )

        @numpy_rules()
        def tensor() -> Array:
            *sets, last = map(float_points, points)
            product = functools.reduce(lambda a, b: a[..., None, :] * b, sets)
            return self.series(einsum("...d,nd->...n", product, last))

        return answered(tensor, "float64", dtype_of_data(*points))

    @property
    def monomial_degree(self) -> int | None:
        """s if g(t) = tˢ, which opens the routes of `jk.grams.Tensor` that store no tensor."""
        return None

    def _homogeneous(self, x: Any) -> tuple[Any, Any]:
        """A kernel and points that give the same values, with a `monomial_degree` if any can."""
        return self, x

    @makes_gram
    def make_gram(
        self,
        x: ArrayLike,
        gram: Storage = "dense",
        centres: Any = None,
        *,
        precision: Precision = "float64",
    ) -> AnyGram:
        """The `jk.grams.Tensor` on which `fit` solves."""
        if gram not in ("dense", "auto"):
            raise ValueError("A tensor kernel has its own Gram: leave `gram` out.")
        return Tensor(self, x)

    def _at_points(self, new: Points, points: Points | None, coef: Array) -> Columns:
        new, points = as_pair(new, points)
        return tensor_predict(self, points, coef, new)


class LinearTensor(TensorKernel):
    """g(t) = t: the features are the inputs."""

    q: int = eqx.field(static=True, converter=_order, default=4)

    def series(self, t: Array) -> Array:
        return t

    @property
    def monomial_degree(self) -> int:
        return 1


class PolynomialTensor(TensorKernel):
    """g(t) = (offset + t)^degree.

    The features are the monomials of that degree, and under a positive `offset` the lower ones too.

    Examples:
        >>> print(jk.kernels.PolynomialTensor(2)([1.0], [1.0], [2.0], [3.0]).ravel())
        [36.]
    """

    degree: int = eqx.field(static=True, converter=check_degree)
    q: int = eqx.field(static=True, converter=_order, default=4)
    offset: float = eqx.field(static=True, converter=_offset, default=0.0)

    def series(self, t: Array) -> Array:
        return (self.offset + t) ** self.degree

    @property
    def monomial_degree(self) -> int | None:
        return None if self.offset else self.degree

    def _homogeneous(self, x: Any) -> tuple[Any, Any]:
        if not self.offset or type(self) is not PolynomialTensor:
            return self, x
        column = jnp.full_like(x[:, :1], self.offset ** (1 / self.q))
        return PolynomialTensor(self.degree, self.q), jnp.hstack([x, column])


class ExponentialTensor(TensorKernel):
    """g(t) = exp(t): the features are all monomials. Scale the inputs to about [−1, 1]."""

    q: int = eqx.field(static=True, converter=_order, default=4)

    def series(self, t: Array) -> Array:
        return exp(t)


class PowerSeriesTensor(TensorKernel):
    """g(t) = Σ coefficients[k] · tᵏ, with non-negative coefficients."""

    coefficients: Float[Array, " terms"] = eqx.field(converter=parameter)
    q: int = eqx.field(static=True, converter=_order, default=4)

    def series(self, t: Array) -> Array:
        return functools.reduce(lambda total, c: total * t + c, self.coefficients[::-1], 0 * t)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.all((self.coefficients >= 0) & jnp.isfinite(self.coefficients))
