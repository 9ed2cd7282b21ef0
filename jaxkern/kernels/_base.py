"""The kernel interface, and sums, products and multiples of kernels."""

import abc
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern import grams
from jaxkern._inputs.checks import (
    Points,
    as_float,
    as_pair,
    as_points,
    float_points,
    held,
    parameter,
    read_points,
    require_number,
)
from jaxkern._inputs.entry import computed, dtype_of_data
from jaxkern._inputs.frames import Levels, Names, column_names, with_codes, with_columns
from jaxkern._inputs.layout import Layout, new_points
from jaxkern._inputs.missing import missing_as_nan
from jaxkern._inputs.pytrees import is_tree, packed, unpacked, without_rows
from jaxkern._numerics.arrays import Columns, columns, eps, positive_or_one
from jaxkern._numerics.averages import mean
from jaxkern._numerics.blocks import map_blocks
from jaxkern._numerics.products import mm, product
from jaxkern._numerics.reductions import all_finite
from jaxkern._numerics.rows import without_nan_rows
from jaxkern._results.parameters import DATA, Parametrised
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.memory import require_room, with_room_for_lanes
from jaxkern._runtime.overrides import drop_outdated, is_outdated
from jaxkern._runtime.precision import Precision, coarsest, float_dtype, present_call
from jaxkern._runtime.trees import cast, map_floats, weakly_typed
from jaxkern.grams._base import AnyGram, Gram
from jaxkern.grams._centres import EligibleCentres
from jaxkern.grams._dense import Definite, Dense, as_gram
from jaxkern.kernels._storage import Storage, check_storage, default_centres, storage_by_size

Matrix = Float[Array, "n k"]
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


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
    def _needs_floats(self) -> bool:
        """A formula of the user's may compare labels, so it is given integers as integers."""
        return True

    def _held(self, x: Any, name: str = "x") -> Points:
        """Points for a Gram of this kernel to keep."""
        return held(read_points(x, name), name, integers=not self._needs_floats)

    def _points(self, x: Any, name: str = "x") -> Points:
        """Points to compute with."""
        return float_points(x, name) if self._needs_floats else as_points(x, name)

    def _dtype_of_values(self, x: Any) -> np.dtype:
        """To which the Gram's entries are rounded, whatever dtype is computed in."""
        return np.dtype(float)

    def _for_frame(self, x: Any) -> Self:
        """With what it must know of the training frame `x`: its columns' positions and levels."""
        parts = {k: v._for_frame(x) for k, v in vars(self).items() if isinstance(v, AnyKernel)}
        is_same = all(part is vars(self)[name] for name, part in parts.items())
        return self if is_same else with_fields(self, parts)

    def _levels(self) -> dict[int, Levels]:
        """For each column of labels, by position, those that its codes stand for."""
        parts = (v for v in vars(self).values() if isinstance(v, AnyKernel))
        return {k: levels for part in parts for k, levels in part._levels().items()}

    def _numbers(self, x: Any) -> Any:
        """`x` with codes for labels, and with the gaps filled that the kernel can fill."""
        if is_tree(x):
            return packed(x, without_rows(x) if self._tree is None else self._tree)
        x = with_codes(x, self._levels())
        return self._without_gaps(float_points(missing_as_nan(x))) if self._fills_gaps else x

    @property
    def _tree(self) -> Any:
        """If its points are pytrees, those of the training inputs `without_rows`."""
        trees = (v._tree for v in vars(self).values() if isinstance(v, AnyKernel))
        return next((tree for tree in trees if tree is not None), None)

    def _outputs(self, x: Any) -> int | None:
        """The side of the block that it gives for two points, or None if that is a number."""
        return None

    @property
    def _fills_gaps(self) -> bool:
        return any(v._fills_gaps for v in vars(self).values() if isinstance(v, AnyKernel))

    def _resolves(self, x: Points) -> Bool[Array, ""] | bool:
        """Whether the dtype of `x` has digits to spare on the scale at which the kernel varies."""
        return True

    def _forms_pairs(self, x: Points) -> bool:
        """Whether its Gram is made of pairs of rows, and so can be held in several ways."""
        return False

    def _parts(self, x: Points) -> dict[str, Points]:
        """The fields that hold kernels, and the points that each is given."""
        return {}

    def _started(self, x: Points, weights: Float[Array, " n"]) -> Self:
        """With parameters that suit the scale of `x`, for `learn` to start from."""
        parts = self._parts(x).items()
        return with_fields(self, {k: getattr(self, k)._started(z, weights) for k, z in parts})

    def _without_gaps(self, x: Points) -> Points:
        """`x`, with the NaN filled in that this kernel can do without."""
        for name, points in self._parts(x).items():
            x = getattr(self, name)._without_gaps(x) if points is x else x
        return x

    def _named_columns(self, names: Names) -> Names:
        """Of the training frame's columns, those that new points must have."""
        return names

    def _read_new(self, layout: Layout | None, x: Any, theta: Any) -> tuple[Points, Points | None]:
        """The arguments of a model's call, read as its training inputs were."""
        x = self._numbers(with_columns(x, layout and layout.columns))
        return new_points(None, x), None if theta is None else new_points(None, theta, "theta")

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


def with_fields(module: T, fields: dict[str, Any]) -> T:
    """A copy, made with no constructor, since a user's subclass may have any."""
    new = object.__new__(type(module))
    vars(new).update(vars(module) | fields)
    return new


def resolved_storage(kernel: AnyKernel, x: Any, gram: Any, centres: Any) -> tuple[Any, Any]:
    """`gram` and `centres`, with what the user has left open filled in."""
    check_storage(gram, centres)
    if gram == "auto" and centres is None:
        gram = storage_by_size(x) if kernel._forms_pairs(x) else "dense"
    if gram in ("auto", "nystrom"):
        return "nystrom", default_centres(len(x)) if centres is None else centres
    return gram, None


def as_centres(kernel: AnyKernel, centres: Any, x: Any) -> Any:
    """Points in the columns of `x`. A count stays as it is."""
    if isinstance(centres, EligibleCentres) or not (is_tree(centres) or np.ndim(centres)):
        return centres
    return kernel._points(
        kernel._numbers(with_columns(centres, column_names(x), "centres")), "centres"
    )


def makes_gram(method: F) -> F:
    """For a `make_gram`, whose result keeps its float64 arrays even for a user of float32."""

    @functools.wraps(method)
    def wrapped(self: AnyKernel, x: Any, *args: Any, **keywords: Any) -> AnyGram:
        dtype = dtype_of_data(x)
        is_widened = present_call() is None and jax.enable_x64.value and dtype == np.float32

        def make() -> AnyGram:
            kernel = cast(self, float_dtype())._for_frame(x)
            gram = method(kernel, kernel._numbers(x), *args, **keywords)
            return map_floats(weakly_typed, gram) if is_widened else gram

        return computed(make, keywords.get("precision", "float64"), dtype)

    return wrapped  # pyright: ignore[reportReturnType]


def _one_row(x: Any) -> jax.ShapeDtypeStruct:
    dtype = x.dtype if x.dtype.kind in "iu" else float_dtype()
    return jax.ShapeDtypeStruct((1, *np.shape(x)[1:]), dtype)


def _pair_by_pair(pair: Callable[..., Array]) -> Callable[..., Matrix]:
    def gram_block(self: "Kernel", x: Points, z: Points) -> Matrix:
        return jax.vmap(lambda a: jax.vmap(lambda b: pair(self, a, b))(z))(x)

    return gram_block


def _single_entry(gram_block: Callable[..., Matrix]) -> Callable[..., Array]:
    def pair(self: "Kernel", x: Array, z: Array) -> Float[Array, ""]:
        return gram_block(self, jnp.atleast_1d(x)[None], jnp.atleast_1d(z)[None])[0, 0]

    return pair


@compiled
def _dense(kernel: "Kernel", x: Points) -> Dense:
    matrix = kernel._block(x, x)
    if not kernel.known_definite:
        return Dense(matrix)
    return Definite(matrix, kernel.has_valid_parameters() & all_finite(x))


@compiled
def _evaluate(kernel: "Kernel", x: Points, z: Points, dtype: np.dtype) -> Matrix:
    if isinstance(entries := x.shape[0] * z.shape[0], int):  # An exported shape may be symbolic.
        what = f"The kernel between {len(x):,} and {len(z):,} points"
        require_room(entries, dtype, what, "Take fewer, or use `jk.grams.MatrixFree`.", x)
    x, bad_rows = without_nan_rows(x)
    z, bad_columns = without_nan_rows(z)
    kernel = cast(kernel, float_dtype(x))
    is_bad = bad_rows[:, None] | bad_columns
    if kernel._outputs(x) is None:
        return jnp.where(is_bad, jnp.nan, kernel._block(x, z).astype(dtype))
    blocks = _pair_by_pair(type(kernel)._pair)(kernel, *kernel._arguments(x, z)).astype(dtype)
    return jnp.where(is_bad[..., None, None], jnp.nan, blocks).swapaxes(1, 2)


class OnDescriptor(NamedTuple):
    """A kernel as the mean of `profile` at the squared distances from `left` to each of `right`."""

    profile: Callable[[Array], Array]
    left: Callable[[Array], Float[Array, "1 d"]]
    right: Callable[[Array], Float[Array, "copies d"]]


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
        private = "_needs_floats", "_pair", "_on_descriptor"
        drop_outdated(cls, Kernel, private, ["pair", "gram_block"])

    @abc.abstractmethod
    def pair(self, x: Float[Array, "..."], z: Float[Array, "..."]) -> Float[Array, ""]:
        """The kernel between two single points: a number, or a square block for a vector field."""

    def _pair(self, x: Any, z: Any) -> Array:
        """`pair`, in a form that is cheap to differentiate several times."""
        return self.pair(x, z)

    def _on_descriptor(self) -> OnDescriptor | None:
        return None

    def _outputs(self, x: Any) -> int | None:
        if self._needs_floats:  # It is made of built-in kernels of numbers.
            return None
        row = _one_row(x)
        kernel = cast(self, float_dtype())
        shape = jax.eval_shape(lambda x: kernel._pair(*kernel._arguments(x[0], x[0])), row).shape
        if math.prod(shape) > 1 and shape != shape[:1] * 2:
            raise ValueError(f"A kernel must give a number or a square block; got shape {shape}.")
        return shape[0] if math.prod(shape) > 1 else None

    def _for_frame(self, x: Any) -> Any:
        if is_tree(x) and self._tree is None:
            return OnTrees(self, without_rows(x))
        return super()._for_frame(x)

    def __call__(
        self, x: ArrayLike, z: ArrayLike | None = None, *, precision: Precision = "float64"
    ) -> Matrix:
        """The Gram matrix between the rows of `x` and those of `z`, which defaults to `x`.

        It is rounded to the dtype of the answer. To solve at a small `lam`, use `make_gram`. A
        kernel that gives blocks has the shape (n, outputs, k, outputs).
        """
        call = present_call()
        dtype = dtype_of_data(x, z) if call is None else call.working

        def matrix() -> Matrix:
            kernel = self._for_frame(x if z is None else z)
            rows = self._points(kernel._numbers(with_columns(x, column_names(z))))
            pair = as_pair(rows, None if z is None else self._points(kernel._numbers(z), "z"))
            return _evaluate(kernel, *pair, min(dtype, float_dtype()))

        return computed(matrix, precision, dtype)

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

    @makes_gram
    def make_gram(
        self,
        x: ArrayLike,
        gram: Storage = "dense",
        centres: Any = None,
        *,
        precision: Precision = "float64",
    ) -> Gram:
        """The Gram on which `fit` solves, for `solve`, `cross_validate` and `tune`.

        Unlike `kernel(x)` it keeps float64 entries. The other arguments are as in `fit`. A subclass
        may return a `jk.grams.Gram` of its own.
        """
        check_storage(gram, centres)
        centres = as_centres(self, centres, x)
        x = self._points(x)
        if self._outputs(x) is not None:
            raise ValueError(
                "This kernel gives a block for two points. Pass it to `fit`, `learn`, `search` or "
                "`fit_observations`."
            )
        gram, centres = resolved_storage(self, x, gram, centres)
        if gram == "nystrom":
            return grams.Nystrom(self, x, centres).prepare()
        if (features := self._features(x)) is not None:
            return grams.Features(features)
        if gram == "matrix_free":
            return grams.MatrixFree(self, x)
        what = f"The dense Gram of {len(x):,} rows"
        remedy = "Pass `gram='auto'`, or `gram='matrix_free'` for the exact problem."
        require_room(len(x) ** 2, float_dtype(), what, remedy, x)
        return _dense(self, with_room_for_lanes(x, self, len(x) ** 2, what))

    @property
    def _needs_floats(self) -> bool:
        return False

    def _arguments(self, *sets: Points) -> list[Points]:
        """As the formula takes them: floats, or integers too wide for a difference to wrap."""
        are_integers = not self._needs_floats and all(x.dtype.kind in "iu" for x in sets)
        dtype = jax.dtypes.canonicalize_dtype(int) if are_integers else float_dtype(self, sets)
        return [x.astype(dtype) if x.dtype.kind in "iu" else x for x in sets]

    def _block(self, x: Points, z: Points) -> Matrix:
        """`gram_block` in the dtype to compute in, like `_diagonal` and `_features`."""
        return self.gram_block(*self._arguments(x, z)).astype(float_dtype(self, x, z))

    def _diagonal(self, x: Points) -> Float[Array, " n"]:
        return self.gram_diagonal(*self._arguments(x)).astype(float_dtype(self, x))

    def _features(self, x: Points) -> Float[Array, "n d"] | None:
        features = self.explicit_features(*self._arguments(x))
        return None if features is None else features.astype(float_dtype(self, x))

    def _dtype_of_values(self, x: Any) -> np.dtype:
        """A formula of the user's may round its value, as `jnp.mean` of flags does to float32."""
        if self._needs_floats:
            return np.dtype(float)
        kernel = cast(self, float_dtype())
        found = jax.eval_shape(lambda x: kernel.gram_block(*kernel._arguments(x, x)), _one_row(x))
        return coarsest(found.dtype)

    def _resolves(self, x: Points) -> Bool[Array, ""] | bool:
        """A point must still resemble itself after a shift of a thousand roundings."""
        if x.dtype.kind in "iu":
            return True
        pairs = jnp.stack([x, x * (1 + 1000 * eps(x))], 1)
        blocks = jax.vmap(lambda pair: self._block(pair, pair))(pairs)
        return ~jnp.any(blocks[:, 0, 1] < 0.9 * jnp.sqrt(blocks[:, 0, 0] * blocks[:, 1, 1]))

    def _forms_pairs(self, x: Points) -> bool:
        return jax.eval_shape(lambda x: self._features(x), x) is None

    def _at_points(self, new: Points, points: Points | None, coef: Array) -> Columns:
        kernel, coef = cast((self, columns(coef)), float_dtype(new, coef))
        if points is None:  # The model keeps the weights of explicit features.
            return mm(as_pair(kernel._features(new), coef.T)[0], coef)
        new, z = as_pair(new, points)
        return map_blocks(lambda block: product(kernel._block(block, z), coef), new, len(z))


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
        value = jnp.asarray(self.function(x, z, *self.parameters))
        return value.reshape(()) if value.size == 1 else value


class OnTrees(Kernel):
    """`kernel` on pytrees that are shaped as the rows of `like`, and have been `packed`."""

    kernel: Kernel
    like: Any = eqx.field(metadata=DATA, repr=False)

    def pair(self, x: Array, z: Array) -> Array:
        return self.kernel._pair(unpacked(x, self.like), unpacked(z, self.like))

    @property
    def _tree(self) -> Any:
        return self.like

    def _for_frame(self, x: Any) -> Self:
        return self

    def _parts(self, x: Points) -> dict[str, Points]:
        return {"kernel": unpacked(x, self.like)}

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.kernel.has_valid_parameters()

    @property
    def known_definite(self) -> bool:
        return self.kernel.known_definite


class _Binary(MatrixKernel):
    left: Kernel
    right: Kernel

    def _parts(self, x: Points) -> dict[str, Points]:
        return {"left": x, "right": x}

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.left.has_valid_parameters() & self.right.has_valid_parameters()

    @property
    def known_definite(self) -> bool:
        return self.left.known_definite and self.right.known_definite

    @property
    def _needs_floats(self) -> bool:
        return self.left._needs_floats and self.right._needs_floats

    def _dtype_of_values(self, x: Any) -> np.dtype:
        return coarsest(self.left._dtype_of_values(x), self.right._dtype_of_values(x))


class _Sum(_Binary):
    known_definite = _Binary.known_definite
    _needs_floats = _Binary._needs_floats

    def gram_block(self, x: Points, z: Points) -> Matrix:
        return self.left._block(x, z) + self.right._block(x, z)

    def _pair(self, x: Any, z: Any) -> Array:
        return self.left._pair(x, z) + self.right._pair(x, z)


class _Product(_Binary):
    known_definite = _Binary.known_definite
    _needs_floats = _Binary._needs_floats

    def gram_block(self, x: Points, z: Points) -> Matrix:
        return self.left._block(x, z) * self.right._block(x, z)

    def _pair(self, x: Any, z: Any) -> Array:
        return self.left._pair(x, z) * self.right._pair(x, z)


class _Scaled(MatrixKernel):
    kernel: Kernel
    scale: Array = eqx.field(converter=parameter)

    def gram_block(self, x: Points, z: Points) -> Matrix:
        return self.scale * self.kernel._block(x, z)

    def _pair(self, x: Any, z: Any) -> Array:
        return self.scale * self.kernel._pair(x, z)

    def _on_descriptor(self) -> OnDescriptor | None:
        form = self.kernel._on_descriptor()
        return form and form._replace(profile=lambda squared: self.scale * form.profile(squared))

    def _parts(self, x: Points) -> dict[str, Points]:
        return {"kernel": x}

    def _started(self, x: Points, weights: Float[Array, " n"]) -> Self:
        kernel = self.kernel._started(x, weights)
        diagonal = jax.vmap(lambda a: jnp.max(kernel._pair(a, a)))(x).astype(weights.dtype)
        size = positive_or_one(mean(diagonal, weights))
        return with_fields(self, {"kernel": kernel, "scale": self.scale / size})

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.kernel.has_valid_parameters() & jnp.all(
            (self.scale >= 0) & jnp.isfinite(self.scale)
        )

    @property
    def known_definite(self) -> bool:
        return self.kernel.known_definite

    @property
    def _needs_floats(self) -> bool:
        return self.kernel._needs_floats

    def _dtype_of_values(self, x: Any) -> np.dtype:
        return self.kernel._dtype_of_values(x)


class _Constant(MatrixKernel):
    offset: Array = eqx.field(converter=parameter)

    def gram_block(self, x: Points, z: Points) -> Matrix:
        require_number(self.offset, "kernel + constant", "`jk.search`")
        return jnp.broadcast_to(self.offset, (x.shape[0], z.shape[0]))

    def _pair(self, x: Any, z: Any) -> Array:
        return self.offset

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.all((self.offset >= 0) & jnp.isfinite(self.offset))

    @property
    def known_definite(self) -> bool:
        return True

    @property
    def _needs_floats(self) -> bool:
        return True


class Precomputed(Kernel):
    """For the estimators: a point is its row of the Gram with the training points."""

    def pair(self, x: Array, z: Array) -> Float[Array, ""]:
        raise ValueError("`kernel='precomputed'` gives the Gram itself, so `gram` must be 'dense'.")

    def make_gram(self, x: Any, gram: Storage = "dense", centres: Any = None, **_: Any) -> Gram:
        return as_gram(x, "X") if gram == "dense" else super().make_gram(x, gram, centres)

    @property
    def _needs_floats(self) -> bool:
        return True

    def _dtype_of_values(self, x: Any) -> np.dtype:
        return coarsest(x.dtype)

    def _resolves(self, x: Points) -> bool:
        return True

    def _forms_pairs(self, x: Points) -> bool:
        return False

    def _at_points(self, new: Points, points: Points | None, coef: Array) -> Columns:
        return product(as_float(new), columns(coef))
