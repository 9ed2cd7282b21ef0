"""The kernel interface, and sums, products and multiples of kernels."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern import grams
from jaxkern._core.arrays import Columns, cast, columns, float_dtype, mm, product, without_nan_rows
from jaxkern._core.blocks import map_blocks
from jaxkern._core.checks import (
    Points,
    as_float,
    as_pair,
    as_points,
    parameter,
    read_points,
    require_number,
)
from jaxkern._core.compilation import compiled
from jaxkern._core.frames import Names, column_names, with_columns
from jaxkern._core.layout import Layout, new_points
from jaxkern._core.memory import require_room, with_room_for_lanes
from jaxkern._core.narrowing import less_origin, origin_of
from jaxkern._core.overrides import drop_outdated, is_outdated
from jaxkern._core.parameters import Parametrised
from jaxkern.grams._base import AnyGram, Gram
from jaxkern.grams._centres import EligibleCentres
from jaxkern.grams._dense import Dense, as_gram
from jaxkern.kernels._storage import Storage, check_storage, default_centres, storage_by_size

Matrix = Float[Array, "n k"]


class AnyKernel(Parametrised):
    """What `fit` takes: a `Kernel`, or a separable or tensor one.

    Users subclass kernels and choose their fields' names, so the members here avoid plain nouns
    such as `gram`, `matrix` and `diagonal`.
    """

    @abc.abstractmethod
    def make_gram(self, x: ArrayLike, gram: Storage = "dense", centres: Any = None) -> AnyGram:
        """The Gram on which `fit` solves, for `solve`, `cross_validate` and `tune`.

        `gram` and `centres` are as in `fit`.
        """

    @property
    def grid_parameters(self) -> tuple[str, ...]:
        """The fields in which `search` reads the first axis as a grid of candidates.

        A subclass may simply write `grid_parameters = ("power",)`. Each must hold an array.
        """
        return "lengthscale", "period", "offset", "scale"

    @property
    def known_definite(self) -> bool:
        """Whether valid parameters make it positive semi-definite, which then needs no test."""
        return False

    @property
    def depends_on_differences(self) -> bool:
        """Whether moving all points alike changes nothing.

        float64 inputs far from zero are then centred before float32 can merge them.
        """
        return False

    def _forms_pairs(self, x: Points) -> bool:
        """Whether its Gram is made of pairs of rows, and so can be held in several ways."""
        return False

    def _named_columns(self, names: Names) -> Names:
        """Of the training frame's columns, those that new points must have."""
        return names

    def _read_new(self, layout: Layout | None, x: Any, theta: Any) -> tuple[Points, Points | None]:
        """The arguments of a model's call, read as its training inputs were."""
        return new_points(layout, x), None if theta is None else new_points(None, theta, "theta")

    @abc.abstractmethod
    def _at_points(self, new: Points, points: Points | None, coef: Array) -> Columns:
        """At the rows of `new`, the function that the Gram's `_expansion` describes."""

    def _predict(
        self, new: Points, points: Points | None, coef: Array, intercept: Array, theta: Any
    ) -> Array:
        if theta is not None:
            raise ValueError("`theta` is for curves: fit with `jk.kernels.Separable`.")
        values = self._at_points(new, points, coef)
        return values.reshape(new.shape[0], *intercept.shape) + intercept


def resolved_storage(kernel: AnyKernel, x: Any, gram: Any, centres: Any) -> tuple[Any, Any]:
    """`gram` and `centres`, with what the user has left open filled in."""
    check_storage(gram, centres)
    if gram == "auto" and centres is None:
        gram = storage_by_size(x) if kernel._forms_pairs(x) else "dense"
    if gram in ("auto", "nystrom"):
        return "nystrom", default_centres(len(x)) if centres is None else centres
    return gram, None


def points_and_centres(kernel: AnyKernel, x: Any, centres: Any) -> tuple[Points, Any, Any]:
    """The training points and any Nyström centres, as `centred_for` the kernel, and the origin."""
    if isinstance(centres, EligibleCentres) or not np.ndim(centres):
        (points,), origin = centred_for(kernel, read_points(x))
        return as_points(points), centres, origin
    centres = read_points(with_columns(centres, column_names(x), "centres"), "centres")
    (points, centres), origin = centred_for(kernel, read_points(x), centres)
    return as_points(points), as_points(centres, "centres"), origin


def _pair_by_pair(pair: Callable[..., Array]) -> Callable[..., Matrix]:
    def gram_block(self: "Kernel", x: Points, z: Points) -> Matrix:
        return jax.vmap(lambda a: jax.vmap(lambda b: pair(self, a, b))(z))(x)

    return gram_block


def _single_entry(gram_block: Callable[..., Matrix]) -> Callable[..., Array]:
    def pair(self: "Kernel", x: Array, z: Array) -> Float[Array, ""]:
        return gram_block(self, jnp.atleast_1d(x)[None], jnp.atleast_1d(z)[None])[0, 0]

    return pair


@compiled
def _dense(kernel: "Kernel", x: Points) -> Matrix:
    return cast(kernel, x.dtype).gram_block(x, x)


@compiled
def _evaluate(kernel: "Kernel", x: Points, z: Points) -> Matrix:
    x, bad_rows = without_nan_rows(x)
    z, bad_columns = without_nan_rows(z)
    matrix = cast(kernel, x.dtype).gram_block(x, z)
    return jnp.where(bad_rows[:, None] | bad_columns, jnp.nan, matrix)


def centred_for(kernel: AnyKernel, *sets: Any) -> tuple[list[Any], Any]:
    """Sets of points less a common origin, and that origin, which is None if there is no need."""
    origin = origin_of(*sets) if kernel.depends_on_differences else None
    return [less_origin(x, origin) for x in sets], origin


class Kernel(AnyKernel):
    """A positive semi-definite kernel. A subclass writes `pair`.

    The other members have defaults that are always right, and are there to be faster. A subclass
    of a built-in kernel that overrides `pair` gets those defaults back.

    Kernels combine with `+`, `*` and `sum`, with each other and with numbers that are not negative.

    Examples:
        >>> kernel = 2 * jk.kernels.Gaussian() + jk.kernels.Linear() + 1
        >>> print(kernel([3.0]))
        [[12.]]
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        formulas = "pair", "gram_block", "radial_profile"
        shortcuts = "gram_diagonal", "explicit_features", "known_definite", "make_gram", "_predict"
        # `pair` and `gram_block` state one formula, so the later of the two defines the other. The
        # derived method is bound to that very function: had it called `self`, an override that
        # goes through `super()` would call itself without end.
        if is_outdated(cls, "gram_block", ["pair"]):
            cls.gram_block = _pair_by_pair(cls.pair)
        elif is_outdated(cls, "pair", ["gram_block"]):
            cls.pair = _single_entry(cls.gram_block)
        drop_outdated(cls, Kernel, shortcuts, formulas)
        drop_outdated(cls, Kernel, ["depends_on_differences"], ["pair", "gram_block"])

    @abc.abstractmethod
    def pair(self, x: Float[Array, "..."], z: Float[Array, "..."]) -> Float[Array, ""]:
        """The kernel between two single points."""

    def __call__(self, x: ArrayLike, z: ArrayLike | None = None) -> Matrix:
        """The Gram matrix between the rows of `x` and those of `z`, which defaults to `x`."""
        sets = [read_points(with_columns(x, column_names(z)))]
        sets += [] if z is None else [read_points(z, "z")]
        sets = centred_for(self, *sets)[0]
        return _evaluate(self, *as_pair(sets[0], None if z is None else sets[1]))

    def __add__(self, other: "Kernel | ArrayLike") -> "Kernel":
        if isinstance(other, Kernel):
            return _Sum(self, other)
        if not (isinstance(other, int | float) or (eqx.is_array(other) and jnp.ndim(other) <= 1)):
            return NotImplemented
        return self if type(other) is int and other == 0 else _Sum(self, _Constant(other))

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        return _Product(self, other) if isinstance(other, Kernel) else _Scaled(self, other)

    __radd__ = __add__
    __rmul__ = __mul__
    __array_ufunc__ = None  # NumPy numbers then defer to `__rmul__`.

    def gram_block(self, x: Points, z: Points) -> Matrix:
        """`pair` between each row of `x` and each of `z`, which are arrays of one dtype."""
        return _pair_by_pair(type(self).pair)(self, x, z)

    def explicit_features(self, x: Points) -> Float[Array, "n d"] | None:
        """Features whose inner products are the kernel, if it has few.

        `fit` then solves on `jk.grams.Features`, takes a `regularizer`, and keeps only weights.
        """
        return None

    def gram_diagonal(self, x: Points) -> Float[Array, " n"]:
        """`pair` of each row of `x` with itself."""
        return jax.vmap(lambda a: self.pair(a, a))(x)

    def make_gram(self, x: ArrayLike, gram: Storage = "dense", centres: Any = None) -> Gram:
        """The Gram on which `fit` solves, for `solve`, `cross_validate` and `tune`.

        `gram` and `centres` are as in `fit`. A subclass may return a `jk.grams.Gram` of its own.
        """
        check_storage(gram, centres)
        x, centres, _ = points_and_centres(self, x, centres)
        x = as_float(x)
        gram, centres = resolved_storage(self, x, gram, centres)
        if gram == "nystrom":
            return grams.Nystrom(self, x, centres).prepare()
        if (features := cast(self, x.dtype).explicit_features(x)) is not None:
            return grams.Features(features)
        if gram == "matrix_free":
            return grams.MatrixFree(self, x)
        what = f"The dense Gram of {len(x):,} rows"
        remedy = "Pass `gram='auto'`, or `gram='matrix_free'` for the exact problem."
        require_room(len(x) ** 2, x.dtype, what, remedy, x)
        return Dense(_dense(self, with_room_for_lanes(x, self, len(x) ** 2, what)))

    def _forms_pairs(self, x: Points) -> bool:
        return jax.eval_shape(lambda x: self.explicit_features(x), x) is None

    def _at_points(self, new: Points, points: Points | None, coef: Array) -> Columns:
        if points is None:  # The model keeps the weights of explicit features.
            dtype = float_dtype(new, coef)
            features = cast(self, dtype).explicit_features(new.astype(dtype))
            return mm(as_pair(features, columns(coef).T)[0], columns(coef))
        new, z = as_pair(new, points)
        kernel = cast(self, z.dtype)
        coef = columns(coef)
        return map_blocks(lambda block: product(kernel.gram_block(block, z), coef), new, len(z))


class MatrixKernel(Kernel):
    """A kernel that writes `gram_block`, from which `Kernel.__init_subclass__` derives `pair`."""

    if TYPE_CHECKING:

        def pair(self, x: Array, z: Array) -> Float[Array, ""]: ...


class FromFunction(Kernel):
    """The kernel `function(x, z, *parameters)` of two single points.

    The parameters are traced, so they can be vmapped and differentiated.

    Examples:
        >>> brownian = jk.kernels.FromFunction(lambda a, b: jnp.minimum(a, b))
        >>> print(brownian([2.0], [1.0, 3.0]))
        [[1. 2.]]
    """

    function: Callable[..., Array]
    parameters: tuple[Any, ...]

    def __init__(self, function: Callable[..., Array], *parameters: Any) -> None:
        self.function = function
        self.parameters = jax.tree.map(
            lambda p: parameter(p) if isinstance(p, float) else p, parameters
        )

    def pair(self, x: Array, z: Array) -> Float[Array, ""]:
        return jnp.reshape(self.function(x, z, *self.parameters), ())


class _Binary(MatrixKernel):
    left: Kernel
    right: Kernel

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.left.has_valid_parameters() & self.right.has_valid_parameters()

    @property
    def known_definite(self) -> bool:
        return self.left.known_definite and self.right.known_definite

    @property
    def depends_on_differences(self) -> bool:
        return self.left.depends_on_differences and self.right.depends_on_differences


class _Sum(_Binary):
    known_definite = _Binary.known_definite
    depends_on_differences = _Binary.depends_on_differences

    def gram_block(self, x: Points, z: Points) -> Matrix:
        return self.left.gram_block(x, z) + self.right.gram_block(x, z)


class _Product(_Binary):
    known_definite = _Binary.known_definite
    depends_on_differences = _Binary.depends_on_differences

    def gram_block(self, x: Points, z: Points) -> Matrix:
        return self.left.gram_block(x, z) * self.right.gram_block(x, z)


class _Scaled(MatrixKernel):
    kernel: Kernel
    scale: Array = eqx.field(converter=parameter)

    def gram_block(self, x: Points, z: Points) -> Matrix:
        return self.scale * self.kernel.gram_block(x, z)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.kernel.has_valid_parameters() & jnp.all(
            (self.scale >= 0) & jnp.isfinite(self.scale)
        )

    @property
    def known_definite(self) -> bool:
        return self.kernel.known_definite

    @property
    def depends_on_differences(self) -> bool:
        return self.kernel.depends_on_differences


class _Constant(MatrixKernel):
    offset: Array = eqx.field(converter=parameter)

    def gram_block(self, x: Points, z: Points) -> Matrix:
        require_number(self.offset, "kernel + constant", "`jk.search`")
        return jnp.broadcast_to(self.offset, (x.shape[0], z.shape[0]))

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.all((self.offset >= 0) & jnp.isfinite(self.offset))

    @property
    def known_definite(self) -> bool:
        return True

    @property
    def depends_on_differences(self) -> bool:
        return True


class Precomputed(Kernel):
    """For the estimators: a point is its row of the Gram with the training points."""

    def pair(self, x: Array, z: Array) -> Float[Array, ""]:
        raise ValueError("`kernel='precomputed'` gives the Gram itself, so `gram` must be 'dense'.")

    def make_gram(self, x: ArrayLike, gram: Storage = "dense", centres: Any = None) -> Gram:
        return as_gram(x, "X") if gram == "dense" else super().make_gram(x, gram, centres)

    def _forms_pairs(self, x: Points) -> bool:
        return False

    def _at_points(self, new: Points, points: Points | None, coef: Array) -> Columns:
        return product(as_float(new), columns(coef))
