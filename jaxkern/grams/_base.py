"""The interface of a Gram matrix of the inputs."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkern._inputs.checks import Points
from jaxkern._inputs.entry import answered
from jaxkern._numerics.arrays import Columns
from jaxkern._numerics.reductions import all_finite
from jaxkern._results.exact import Exact
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.precision import coarsest, dtypes_in, has_float64
from jaxkern._runtime.trees import cast

_ARRAY_METHODS = "matmul", "diagonal", "rows", "stored", "submatrix", "project", "expand", "moment"


class AnyGram(Exact):
    """What `solve` takes: a `Gram`, or a separable or tensor one."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of rows, n."""

    def _validate(self, dtype: np.dtype, definite: bool = False) -> Int[Array, ""]:
        """Why this Gram is unusable, or zero.

        Its entries were rounded to `dtype`. `definite` says that it is so by construction.
        """
        return first_failure((all_finite(self), Cause.GRAM))

    def _finite_rows(self) -> Bool[Array, " n"] | None:
        """Which rows have finite inputs, if `_with_stand_ins` can replace the others."""
        return None

    def _with_stand_ins(self, finite: Bool[Array, " n"]) -> Self:
        return self

    def _for_solving(self, takes_few_products: bool) -> Self:
        """Without anything that it keeps for faster products, if a solve would not gain from it."""
        return self

    def _expansion(
        self, x: Points, coef: Array, primal: Array | None
    ) -> tuple[Points | None, Array]:
        """What a model keeps: points and their coefficients, or None and the features' weights."""
        return x, coef

    @property
    def _values_of_dtype(self) -> Any:
        """The arrays that have a say in the dtype of the answer."""
        return self

    @property
    def _dtype_of_entries(self) -> np.dtype:
        """To which they have been rounded. It is float64 if they are computed from points."""
        return coarsest(*dtypes_in(self))

    def _is_shown(self, field: str) -> bool:
        return False


def _for_any_caller(method: Callable[..., Any]) -> Callable[..., Any]:
    """A Gram may hold float64 although JAX has none enabled, and must still answer in float32."""

    @functools.wraps(method)
    def wrapped(self: Any, *args: Any, **keywords: Any) -> Any:
        if jax.enable_x64.value or not has_float64(self):
            return method(self, *args, **keywords)

        def widened() -> Any:
            given, named = cast(((self, *args), keywords), np.float64)
            return method(*given, **named)

        return answered(widened, "float64", np.dtype(np.float32))

    return wrapped


class Gram(AnyGram):
    """A symmetric positive semi-definite n × n matrix, known by its products.

    A subclass writes `size`, `matmul` and `diagonal`, and then serves wherever a Gram does. Its
    arrays are fields, in which solutions are differentiable. Definiteness is not tested.
    """

    _couples_columns: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in _ARRAY_METHODS:
            if name in vars(cls):
                setattr(cls, name, _for_any_caller(vars(cls)[name]))

    @abc.abstractmethod
    def matmul(self, v: Columns) -> Columns:
        """The product with the columns of `v`, of shape (n, m)."""

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, " n"]:
        """The diagonal, or a bound on it."""

    @_for_any_caller
    def rows(self, indices: Int[Array, " k"]) -> Float[Array, "k n"]:
        """Some rows. The default takes products, so write this if you have a cheaper way."""
        units = jnp.arange(self.size)[:, None] == indices[None]
        return self.matmul(units.astype(self.diagonal().dtype)).T

    def stored(self) -> Float[Array, "n n"] | None:
        """The matrix if it is in memory or cheap to make, which lets solvers factorise it."""
        return None

    def dense(self) -> Float[Array, "n n"]:
        """The matrix, whatever it costs."""
        stored = self.stored()
        return self.rows(jnp.arange(self.size)) if stored is None else stored

    def prepare(self) -> "Gram":
        """This Gram after any set-up that its products need. A solve calls it once."""
        return self

    def submatrix(self, indices: Int[Array, " k"]) -> Float[Array, "k k"]:
        """The Gram of some rows with each other. The default cuts it out of `rows`."""
        return self.rows(indices)[:, indices]

    @property
    def is_in_memory(self) -> bool:
        """Whether `stored` and `rows` only read memory, so that solvers need not ration them."""
        return False

    def as_low_rank(self) -> "LowRank | None":
        """This Gram as a `LowRank`, if it has a factor with no more columns than rows."""
        return None

    def feature_weights(self, coef: Columns) -> Array | None:
        """The weights of the features, if they are explicit. They become `solution.primal`."""
        return None

    def _nearest_earlier(self, count: int) -> Int[Array, "n count"] | None:
        """Each row's neighbours, as in `nearest_earlier`, if they cost about one product."""
        return None


class LowRank(Gram):
    """The Gram ΦΦᵀ, known by products with an n × r factor Φ.

    A subclass writes `size`, `width`, `diagonal`, `project` and `expand`. Solvers then factorise
    r × r matrices only, and `solution.primal` holds the r weights.
    """

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The number of columns of Φ, r."""

    @abc.abstractmethod
    def project(self, v: Columns) -> Float[Array, "r m"]:
        """Φᵀv."""

    @abc.abstractmethod
    def expand(self, w: Float[Array, "r m"]) -> Columns:
        """Φw."""

    def moment(self, weights: Float[Array, " n"]) -> Float[Array, "r r"]:
        """Φᵀ diag(weights) Φ. The default forms Φ, so write this if you have a cheaper way."""
        phi = self.expand(jnp.eye(self.width, dtype=weights.dtype))
        return self.project(weights[:, None] * phi)

    def _moments(self, weights: Float[Array, " n"], v: Columns) -> tuple[Array, Array]:
        """`moment`, and Φᵀv for a `v` that may have no column."""
        return self.moment(weights), self.project(v) if v.size else v[: self.width]

    @property
    def magnifies_rounding(self) -> bool:
        """Whether a product with Φ loses digits, as one that includes a triangular solve does."""
        return False

    @property
    def _dtype_of_entries(self) -> np.dtype:
        return np.dtype(float)  # Rounded features are only other features.

    def _bias(self, weights: Float[Array, "r m"]) -> Float[Array, " m"]:
        """The error of these weights' predictions that comes from making Φ in this dtype."""
        return jnp.zeros_like(weights[0])

    def matmul(self, v: Columns) -> Columns:
        return self.expand(self.project(v))

    def as_low_rank(self) -> "LowRank | None":
        return self

    def feature_weights(self, coef: Columns) -> Array:
        return self.project(coef)


def can_be_stored(gram: Gram) -> bool:
    """Whether `stored` gives a matrix. Asking for its shape alone adds nothing to the program."""
    return gram.is_in_memory or jax.eval_shape(lambda: gram.stored()) is not None


def has_cheap_rows(gram: Gram) -> bool:
    """Whether `rows` is the Gram's own, and not the default that takes whole products."""
    return type(gram).rows is not Gram.rows


def has_feature_weights(gram: Gram) -> bool:
    return type(gram).feature_weights is not Gram.feature_weights
