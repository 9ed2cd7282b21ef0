"""The Gram of a tensor kernel, stored by its symmetries or replaced by something cheaper."""

import functools
import itertools
import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._inputs.checks import held, read_points, require_alike
from jaxkern._inputs.entry import computed
from jaxkern._numerics.arrays import Columns, columns, pseudorandom
from jaxkern._numerics.blocks import map_blocks
from jaxkern._numerics.products import dot, mm, product
from jaxkern._numerics.reductions import all_finite
from jaxkern._results.rounding import noise_of_product
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.memory import require_room, with_room_for_lanes
from jaxkern._runtime.precision import coarsest, dtypes_in, float_dtype
from jaxkern._runtime.trees import cast
from jaxkern.convex import Power
from jaxkern.grams._dense import Dense
from jaxkern.grams._features import Features
from jaxkern.grams._kernel_protocols import SeriesKernel
from jaxkern.grams._operator import Operator, Quadratic, WithOperator
from jaxkern.grams._regularized import PerColumn, Regularized

Vectors = Float[Array, "n d"]


def count_multisets(n: int, size: int) -> int:
    return math.comb(n + size - 1, size)


@functools.lru_cache(maxsize=8)
def multisets(n: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted index tuples of that size, and the number of orderings of each."""
    tuples = itertools.combinations_with_replacement(range(n), size)
    flat = np.fromiter(itertools.chain.from_iterable(tuples), np.int32)
    indices = flat.reshape(count_multisets(n, size), size)
    orderings = np.ones(len(indices))
    run = np.ones(len(indices))
    for k in range(1, size):
        run = np.where(indices[:, k] == indices[:, k - 1], run + 1, 1)
        orderings = orderings * (k + 1) / run
    return indices, orderings


def products(rows: Array, size: int) -> Array:
    """The entrywise product of the rows in each multiset."""
    indices = multisets(len(rows), size)[0]
    one = jnp.ones((len(indices), *rows.shape[1:]), rows.dtype)
    return functools.reduce(lambda total, k: total * rows[indices[:, k]], range(size), one)


def _powers(coef: Columns, size: int) -> Array:
    """The symmetric tensor power of each column, packed."""
    return products(coef, size) * multisets(len(coef), size)[1].astype(coef.dtype)[:, None]


def monomial_features(kernel: SeriesKernel, x: Vectors) -> Float[Array, "n features"]:
    """The feature map of a linear or polynomial tensor kernel."""
    assert kernel.monomial_degree is not None
    scale = multisets(x.shape[1], kernel.monomial_degree)[1] ** (1 / kernel.q)
    return (
        x
        if kernel.monomial_degree == 1
        else products(x.T, kernel.monomial_degree).T * scale.astype(x.dtype)
    )


def _quadratic_form(x: Vectors, coef: Float[Array, " n"], q: int) -> Float[Array, "d d"]:
    """The matrix W of the degree-two model xᵀWx."""
    return mm(x.T * coef, x) ** (q - 1)


@compiled
def tensor_predict(kernel: SeriesKernel, x: Vectors, coef: Columns, new: Vectors) -> Columns:
    """The model at `new`, a block of points at a time."""
    new = kernel._homogeneous(new)[1]
    kernel, x = kernel._homogeneous(x)
    half = kernel.q // 2
    n, d = x.shape
    coef = columns(coef)
    left_size = count_multisets(n, half)
    right_size = count_multisets(n, half - 1)
    if kernel.monomial_degree == 2 and d <= left_size * right_size:
        forms = [_quadratic_form(x, column, kernel.q) for column in coef.T]
        width = d

        def one(point: Array) -> Array:
            return jnp.stack([dot(mm(point, form), point) for form in forms])
    elif (
        kernel.monomial_degree
        and count_multisets(d, kernel.monomial_degree) <= left_size * right_size
    ):
        weights = mm(monomial_features(kernel, x).T, coef) ** (kernel.q - 1)
        width = len(weights)

        def one(point: Array) -> Array:
            return mm(monomial_features(kernel, point[None])[0], weights)
    else:
        left = products(x, half)
        right = products(x, half - 1)
        left_powers = _powers(coef, half)
        right_powers = _powers(coef, half - 1)
        width = left_size * right_size

        def one(point: Array) -> Array:
            values = kernel.series(mm(right * point, left.T))
            return jnp.sum(right_powers * mm(values, left_powers), 0)

    return map_blocks(jax.vmap(one), new, width, 1)


def _with_penalty(q: int, coef: Columns, fitted: Columns) -> tuple[Columns, Array]:
    """Q is a form of degree q, so the penalty is (1 − 1/q) ⟨coef, fitted⟩."""
    return fitted, (1 - 1 / q) * dot(coef, fitted)


class Packed(Operator):
    """The tensor as a symmetric matrix between multisets of q/2 rows."""

    matrix: Float[Array, "multisets multisets"]
    q: int = eqx.field(static=True)

    def evaluate(self, coef: Columns) -> tuple[Columns, Array]:
        half = self.q // 2
        powers, pull_back = jax.vjp(lambda c: _powers(c, half), coef)
        return _with_penalty(self.q, coef, pull_back(product(self.matrix, powers))[0] / half)

    def rounding(self, coef: Columns, fitted: Columns) -> tuple[Array, Array]:
        """That of the product with `matrix`, carried to the rows. It grows as coef^(q − 1)."""
        half = self.q // 2
        powers, pull_back = jax.vjp(lambda c: _powers(c, half), coef)
        noise = noise_of_product(Dense(self.matrix).diagonal()[:, None], powers)
        signs = jnp.sign(pseudorandom(len(noise), noise.dtype) - 0.5)[:, None]
        largest = jnp.max(jnp.abs(pull_back(signs * noise)[0]), 0) / half
        # The solver fits these errors too, and the cube of `coef` magnifies what that changes.
        return 8 * largest, 4 * largest

    def local(self, coef: Columns) -> Quadratic:
        half = self.q // 2
        partial = product(self.matrix, _powers(coef, half))

        def hessian(column: Array, fixed: Array) -> Array:
            if half == 2:
                i, j = multisets(len(coef), 2)[0].T
                empty = jnp.zeros((len(coef), len(coef)), coef.dtype)
                return empty.at[i, j].set(fixed).at[j, i].set(fixed)
            form = jax.hessian(lambda c: dot(_powers(c[:, None], half)[:, 0], fixed))
            return form(column) / (half * (half - 1))

        return Quadratic(PerColumn.of_matrices((self.q - 1) * jax.vmap(hessian, 1)(coef, partial)))


class Bilinear(Operator):
    """The polynomial kernel of degree two, whose weights form a d × d matrix."""

    x: Vectors
    q: int = eqx.field(static=True)

    def _column(self, coef: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.sum(mm(self.x, _quadratic_form(self.x, coef, self.q)) * self.x, 1)

    def evaluate(self, coef: Columns) -> tuple[Columns, Array]:
        return _with_penalty(self.q, coef, jnp.stack([self._column(c) for c in coef.T], 1))

    def local(self, coef: Columns) -> Quadratic:
        def hessian(column: Array) -> Array:
            slopes = (self.q - 1) * mm(self.x.T * column, self.x) ** (self.q - 2)
            return jax.lax.map(lambda a: jnp.sum(mm(self.x * a, slopes) * self.x * a, 1), self.x)

        return Quadratic(PerColumn.of_matrices(jnp.stack([hessian(c) for c in coef.T])))

    @property
    def hessian_cost(self) -> float:
        return 1.0 if self.x.size * self.x.shape[1] < 2**18 else len(self.x) / 2


class TensorCross(eqx.Module):
    """New points, as `sol.predict` takes them for a `Tensor` Gram."""

    kernel: SeriesKernel
    x: Vectors
    new: Vectors

    @property
    def _values_of_dtype(self) -> Any:
        return self.new


class Tensor(WithOperator):
    """The Gram of a tensor kernel, which implies the penalty `Lp(q / (q − 1))`.

    It is built once, here, so a grid of `lam` reuses it.

    Args:
        kernel: A tensor kernel of order q.
        x: The inputs, one row each.
        route: "tensor" stores the Gram tensor by its symmetries, for q = 4 as a square of side
            n(n + 1)/2. A linear or polynomial kernel also has "features", the explicit monomials,
            and one of degree two has "matrix", which keeps its weights as a d × d matrix. The
            default is the cheapest.

    Examples:
        >>> print(jk.grams.Tensor(jk.kernels.ExponentialTensor(), jnp.eye(3)).route)
        tensor
    """

    kernel: SeriesKernel
    x: Vectors
    _values: Array | None
    route: str = eqx.field(static=True)

    def __init__(
        self,
        kernel: SeriesKernel,
        x: ArrayLike,
        route: Literal["tensor", "features", "matrix"] | None = None,
    ) -> None:
        if not hasattr(kernel, "series"):
            raise TypeError(f"`kernel` must be a tensor kernel; got {type(kernel).__name__}.")
        self.x = held(read_points(x), "x")
        if self.x.ndim != 2:
            raise ValueError(f"`x` must have shape (n, d); got {self.x.shape}.")
        self.kernel = kernel
        plain, points = eqx.filter_eval_shape(kernel._homogeneous, self.x)
        costs = _costs(plain, *points.shape)
        self.route = min(costs, key=lambda name: costs[name][0]) if route is None else route
        if self.route not in costs:
            raise ValueError(
                f"`route` must be one of {list(costs)} for this kernel; got {route!r}."
            )
        entries = costs[self.route][1]
        what = (
            f"The Gram tensor of {len(self.x):,} rows at q = {kernel.q}, by the {self.route} route,"
        )
        remedy = "Use fewer rows, a smaller q, or `jk.regularizers.Lp` on `jk.grams.Features`."

        def values(x: Vectors, route: str) -> Array | None:
            own, x = cast((kernel, x), float_dtype())
            own, x = own._homogeneous(jnp.asarray(x))
            require_room(entries, x.dtype, what, remedy)
            x = with_room_for_lanes(x, own, entries, what)
            return None if route == "matrix" else _build(own, x, route)

        build = functools.partial(values, self.x, self.route)
        self._values = computed(build, "float64", np.dtype(float))

    @property
    def size(self) -> int:
        """The number of rows, n."""
        return len(self.x)

    def cross(self, x: ArrayLike) -> TensorCross:
        """What `sol.predict` takes to predict at the points `x`."""
        new = held(read_points(x), "x")
        require_alike(self.x, new)
        return TensorCross(self.kernel, self.x, new)

    @property
    def _values_of_dtype(self) -> Any:
        return self.x

    @property
    def _dtype_of_entries(self) -> np.dtype:
        return coarsest(*dtypes_in(self._values))

    def _operator(self) -> Operator:
        q = self.kernel.q
        values = self._values
        if values is None:
            x = self.kernel._homogeneous(self.x)[1]
            return Quadratic(Dense(mm(x, x.T) ** 2)) if q == 2 else Bilinear(x, q)
        if self.route == "tensor":
            return Quadratic(Dense(values)) if q == 2 else Packed(values, q)
        penalty = Power(np.asarray(q / (q - 1), values.dtype))
        return Quadratic(Features(values)) if q == 2 else Regularized(Features(values), penalty)

    def _validate(self, dtype: np.dtype, definite: bool = False) -> Int[Array, ""]:
        # The tensor is semi-definite, so its largest entry is among those of one repeated row.
        largest = self.kernel.series(jnp.sum(self.x**self.kernel.q, 1))
        return first_failure(
            (self.kernel.has_valid_parameters(), Cause.KERNEL),
            (all_finite(self.x), Cause.X),
            (all_finite(largest), Cause.TENSOR_OVERFLOW),
        )


def _costs(kernel: SeriesKernel, n: int, d: int) -> dict[str, tuple[int, int]]:
    """For each route, the time of a typical solve in matrix-product flops, and the entries held."""
    side = count_multisets(n, kernel.q // 2)
    read = 25  # Reading a number costs about 25 flops.
    costs = {"tensor": (side**2 * (2 * d + 20 * read), side**2 + side * d)}
    if kernel.monomial_degree is not None:
        entries = n * count_multisets(d, kernel.monomial_degree)
        costs["features"] = (entries * (60 * read + 4 * n), entries)
    if kernel.monomial_degree == 2:
        costs["matrix"] = (d * d * 120 * (n + read), d * d)
    return costs


@compiled
def _build(kernel: SeriesKernel, x: Vectors, route: str) -> Array:
    if route == "features":
        return monomial_features(kernel, x)
    rows = products(x, kernel.q // 2)
    return kernel.series(mm(rows, rows.T))
