"""What users state: blocks of observations and of constraints. Each is read into a `Block`."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkern._inputs.checks import Points, as_array, number
from jaxkern._inputs.frames import column_names, with_columns
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import Layout
from jaxkern._inputs.linear_terms import as_offset
from jaxkern._inputs.sample import with_usable_points
from jaxkern._numerics.arrays import Columns, columns, huge
from jaxkern._observations.stencil import Stencil, stencil_of
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import float_dtype
from jaxkern._runtime.trees import cast, replace_unless, stop_gradient
from jaxkern._solve.validate import Inputs, as_inputs, validate_loss
from jaxkern.grams._kernel_protocols import as_pair_kernel
from jaxkern.kernels._base import Kernel
from jaxkern.kernels._curves import SeparableSum
from jaxkern.losses._mixed import Bounds, Part
from jaxkern.losses._regression import Square


class Block(eqx.Module):
    """Checked arrays of one dtype, with a column for each entry of a row."""

    stencil: Stencil
    part: Part
    target: Columns
    weights: Float[Array, " n"]  # Zero for a row with nothing observed.
    weight: Float[Array, ""]
    mask: Bool[Array, "n m"] | None
    offset: Columns | None
    cause: Int[Array, ""]
    shape: tuple[int, ...] = eqx.field(static=True)  # Of a row, as the user is to see it.


class Reader(NamedTuple):
    """How every block of one call has its points read."""

    kernel: Kernel
    layout: Layout | None
    outputs: int | None

    @staticmethod
    def of(kernel: Any, x: Any) -> "Reader":
        kernel = as_pair_kernel(kernel)._for_frame(x)
        names = column_names(x)
        outputs = kernel._outputs(Given(None, 1).points(kernel._numbers(x)))
        return Reader(cast(kernel, float_dtype()), Layout(names) if names else None, outputs)

    def points(self, x: Any, given: Given) -> Points:
        x = with_columns(x, self.layout and self.layout.columns)
        return self.kernel._points(given.points(self.kernel._numbers(x)))

    def stencil(self, x: Points, operator: Any, arguments: Any) -> tuple[Stencil, Any, Any]:
        arguments = tuple(as_array(each, "arguments") for each in _as_tuple(arguments))
        if any(each.shape[:1] != x.shape[:1] for each in arguments) or (arguments and not operator):
            raise ValueError(
                "Each of `arguments` goes to `operator`, and needs a row for each point."
            )
        operator, arguments = cast((as_operator_tree(operator), arguments), float_dtype())
        return stencil_of(operator, x, arguments, self.kernel._tree, self.outputs)


def _as_tuple(arguments: Any) -> tuple[Any, ...]:
    return arguments if isinstance(arguments, tuple) else (arguments,)


def as_operator_tree(operator: Any) -> Any:
    """So that a block can pass through `jax.jit`, which takes no function as a leaf."""
    if operator is not None and not callable(operator):
        raise TypeError(f"`operator` must be a function, such as `jax.grad`; got {operator!r}.")
    is_leaf = operator is not None and jax.tree_util.all_leaves([operator])
    return jax.tree_util.Partial(operator) if is_leaf else operator


class AnyBlock(eqx.Module):
    """Base of what `fit_observations` takes."""

    @property
    def _values_of_dtype(self) -> Any:
        return getattr(self, "x", None), getattr(self, "y", None)


class Observations(AnyBlock):
    """Targets `y` for `operator(h)` at the rows of `x`, under a `loss`.

    Attributes:
        x: As in `fit`, like `y`, `loss`, `weights`, `mask` and `offset`.
        operator: A linear map from a function of one point to another, written in JAX, such as
            `jax.grad`. None is h itself. If it gives an array, that is a row of `y`.
        weight: The factor on this block's mean loss.
        arguments: A tuple of arrays with a row for each point, which the operator's function takes
            after that point: the normals of a boundary, or known coefficients.

    Examples:
        >>> x = jnp.linspace(0, 1, 9)
        >>> blocks = [jk.Observations([0.0], [1.0]), jk.Observations(x, 2 * x, operator=jax.grad)]
        >>> print(jk.fit_observations(jk.kernels.Gaussian(), blocks, 1e-10)([0.5]).round(2))
        [1.25]
    """

    x: Any
    y: Any
    loss: Any = Square()
    operator: Any = eqx.field(default=None, converter=as_operator_tree)
    _: dataclasses.KW_ONLY
    weight: Any = 1.0
    weights: Any = None
    mask: Any = None
    offset: Any = None
    arguments: Any = ()

    def _read(self, reader: Reader) -> Block:
        given = Given(self.y, self.weights, self.mask, False, self.offset)
        x = reader.points(self.x, given)
        x, sample = with_usable_points(x, given.sample(len(x), x=self.x))
        stencil, is_linear, shape = reader.stencil(x, self.operator, self.arguments)
        if sample.y.size != math.prod(stencil.shape):
            raise ValueError(
                f"`y` must have the shape {(len(x), *shape)} of the operator's values; got "
                f"{sample.y.shape}. For several outputs take a kernel that gives a block."
            )
        inputs = as_inputs(sample, self.loss, 1.0)
        measure = (
            reader.kernel._measure
            if self.operator is None and isinstance(reader.kernel, SeparableSum)
            else None
        )
        inputs.loss.check_shape(sample.y.shape, measure is not None)
        weight = number(self.weight, "weight", sample.y.dtype)
        return _observed(
            stencil, is_linear, *validate_loss(inputs), weight, measure, sample.y.shape[1:]
        )


@compiled
def _observed(
    stencil: Stencil,
    is_linear: Array,
    inputs: Inputs,
    cause: Array,
    weight: Array,
    measure: Array | None,
    shape: tuple[int, ...],
) -> Block:
    cause = first_failure(
        cause,
        inputs.rows_cause(),
        ((weight >= 0) & jnp.isfinite(weight), Cause.BLOCK_WEIGHT),
        (is_linear, Cause.NOT_LINEAR),
    )
    part = Part(inputs.loss, inputs.y, measure, jnp.ones_like(weight))
    mask, offset = jax.tree.map(columns, (inputs.mask, inputs.offset))
    weights, weight = replace_unless(cause == 0, (inputs.live_weights, weight), 1.0)
    return Block(
        stencil, part, inputs.loss.target(inputs.y), weights, weight, mask, offset, cause, shape
    )


class Constraint(AnyBlock):
    """`operator(h)` must lie between `lower` and `upper` at the rows of `x`, or `equal` a value.

    Attributes:
        x: As in `Observations`, like `operator` and `arguments`.
        lower: A number, one for each row, or one for each entry; like `upper` and `equal`. An
            infinite bound is none.

    Examples:
        >>> blocks = [jk.Observations([0.0], [5.0]), jk.Constraint([0.0], upper=2)]
        >>> model = jk.fit_observations(jk.kernels.Gaussian(), blocks, 0.5)
        >>> print(model([0.0]).round(2), model.multipliers[1].round(2))
        [2.] [-2.]
    """

    x: Any
    operator: Any = eqx.field(default=None, converter=as_operator_tree)
    _: dataclasses.KW_ONLY
    lower: Any = None
    upper: Any = None
    equal: Any = None
    arguments: Any = ()

    def __check_init__(self) -> None:
        if (self.equal is None) == (self.lower is None and self.upper is None):
            raise TypeError("Give a `Constraint` either `equal`, or `lower`, `upper` or both.")

    def _read(self, reader: Reader) -> Block:
        x = reader.points(self.x, Given(None))
        stencil, is_linear, shape = reader.stencil(x, self.operator, self.arguments)
        bounds = (self.lower, self.upper) if self.equal is None else (self.equal,) * 2
        lower, upper = read_bounds(bounds[0], bounds[1], (len(x), *shape))
        return bounded(stencil, lower, upper, is_linear, shape)


def read_bounds(lower: Any, upper: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    pairs = ("lower", lower, -np.inf), ("upper", upper, np.inf)
    low, high = (
        as_offset(none if x is None else x, shape, float_dtype(), name) for name, x, none in pairs
    )
    return low, high


@compiled
def bounded(
    stencil: Stencil, lower: Array, upper: Array, is_linear: Any, shape: tuple[int, ...]
) -> Block:
    lower, upper = columns(lower), columns(upper)
    cause = first_failure(
        (is_linear, Cause.NOT_LINEAR),
        (jnp.all((lower < jnp.inf) & (upper > -jnp.inf)), Cause.BOUNDS),
        (jnp.all(lower <= upper), Cause.INFEASIBLE),
    )
    lower, upper = replace_unless(cause == 0, (lower, upper), 0.0)
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    target = stop_gradient(jnp.where(has_lower, lower, jnp.where(has_upper, upper, 0)))
    far = huge(target) ** 0.5  # Its product with a step must not overflow.
    low, high = (
        jnp.where(has_upper, target - upper, -far),
        jnp.where(has_lower, target - lower, far),
    )
    one = jnp.ones_like(target, shape=())
    part = Part(Bounds(low.ravel(), high.ravel()), target, None, one)
    return Block(stencil, part, target, jnp.ones_like(target[:, 0]), one, None, None, cause, shape)
