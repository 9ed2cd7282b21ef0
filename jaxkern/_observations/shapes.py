"""Constraints that hold on a whole region, by an exchange of knots.

A shape is held at a fixed number of knots. After each solve a search finds where it is broken
between them, and those places replace the knots that have the most slack. A knot is a point of the
unit cube. Its first coordinates give its place in the region, and any others a direction.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkern._inputs.checks import Points, as_float, length
from jaxkern._inputs.frames import Names
from jaxkern._numerics.arrays import ratio, safe_sqrt
from jaxkern._numerics.products import mm
from jaxkern._observations.blocks import AnyBlock, Block, Reader, bounded, read_bounds
from jaxkern._observations.model import ObservationModel, values_of
from jaxkern._observations.stencil import Stencil
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.loops import scan
from jaxkern._runtime.trees import stop_gradient

Knots = Float[Array, "knots dims"]
NEGLIGIBLE = 1e-4  # A violation, over the size of the function.
_PLAIN = 0.02  # One that would show in a plot, and is a failure.
_PROBES = 16  # For each start of the search.
_CLIMBS = 10


class Region(NamedTuple):
    low: Array  # Shaped like a point.
    width: Array
    is_label: np.ndarray | None  # Flags for the columns that have only whole values.

    def points(self, knots: Knots) -> Points:
        x = self.low + self.width * knots[:, : self.low.size].reshape(-1, *self.low.shape)
        return x if self.is_label is None else jnp.where(self.is_label, jnp.round(x), x)


class Shape(AnyBlock):
    """A subclass writes `_weights`, and `_directions` if it has any."""

    _: dataclasses.KW_ONLY
    region: Any = None
    knots: int = eqx.field(static=True, default=128, converter=lambda k: length(k, "knots", 2))
    _labels: tuple[int, ...] = eqx.field(static=True, default=(), repr=False)

    @property
    def _bounds(self) -> tuple[Any, Any]:
        return 0.0, None

    def _directions(self, size: int) -> int:
        """The coordinates that a knot has beyond the `size` of a point."""
        return 0

    @abc.abstractmethod
    def _weights(self, directions: Array, width: Float[Array, " d"]) -> tuple[int, Array]:
        """The order of the derivative, and its weights at each knot."""

    def _by_position(self, names: Names | None, size: int) -> "Shape":
        return self

    def _prepared(self, reader: Reader, sites: Points, counts: Array) -> tuple["Shape", Region]:
        if reader.outputs or reader.kernel._tree is not None:
            raise ValueError(
                "A shape needs one output, and points that are arrays. Use `Constraint`."
            )
        if self.region is None:
            is_used = (counts > 0).reshape(-1, *[1] * (sites.ndim - 1))
            ends = [
                f(stop_gradient(sites), 0, where=is_used, initial=x)
                for f, x in ((jnp.min, np.inf), (jnp.max, -np.inf))
            ]
        else:
            ends = [jnp.broadcast_to(as_float(x, "region"), sites.shape[1:]) for x in self.region]
        labels = [*reader.kernel._levels(), *self._labels]
        size = ends[0].size
        is_label = np.isin(np.arange(size), labels) if labels else None
        shape = self._by_position(reader.layout and reader.layout.columns, size)
        return dataclasses.replace(shape, region=None), Region(ends[0], ends[1] - ends[0], is_label)

    def _stencil(self, region: Region, knots: Knots) -> Stencil:
        order, weights = self._weights(knots[:, region.low.size :], region.width.ravel())
        weights = weights.reshape(len(knots), 1, 1, 1, -1)
        return Stencil(region.points(knots)[:, None], (*[None] * order, weights))

    def _block(self, region: Region, knots: Knots) -> Block:
        bounds = read_bounds(*self._bounds, (len(knots),))
        return bounded(self._stencil(region, knots), *bounds, True, ())


class Bounded(Shape):
    """h lies between the numbers `lower` and `upper`, of which one may be left out.

    Attributes:
        region: The least and the largest corner of the box on which it holds. The default is the
            one around the observations.
        knots: At how many points it is held. Outside `jit` they grow, up to eightfold, until the
            violation between them is negligible. One above 2% of the function's size is a failure.
    """

    lower: Any = None
    upper: Any = None

    @property
    def _bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _weights(self, directions: Array, width: Array) -> tuple[int, Array]:
        return 0, jnp.ones_like(width, shape=len(directions))


def _as_signs(signs: Any) -> tuple[Any, ...]:
    pairs = signs.items() if isinstance(signs, dict) else np.ravel(np.array(signs, object))
    found = tuple(pairs)
    if not any(values := [x[1] if isinstance(x, tuple) else x for x in found]) or set(values) - {
        -1,
        0,
        1,
    }:
        raise ValueError(f"The signs of a shape must be 1, −1 or 0, and not all 0; got {signs}.")
    return found


class _Signed(Shape):
    signs: tuple[Any, ...] = eqx.field(
        static=True, default=1, converter=lambda x: x if _is_read(x) else _as_signs(x)
    )

    def _by_position(self, names: Names | None, size: int) -> Shape:
        signs: Any = self.signs
        if isinstance(signs[0], tuple):
            known = {k: k for k in range(size)} | {name: k for k, name in enumerate(names or ())}
            if unknown := [name for name, _ in signs if name not in known]:
                raise ValueError(f"`x` lacks the columns {unknown}: it has {names or size}.")
            given = {known[name]: sign for name, sign in signs}
            signs = [given.get(k, 0) for k in range(size)]
        if len(signs) not in (1, size):
            raise ValueError(f"A shape needs one sign, or one for each of the {size} columns.")
        return dataclasses.replace(self, signs=np.broadcast_to(signs, size).tolist())


def _is_read(signs: Any) -> bool:
    return isinstance(signs, tuple) and bool(signs) and isinstance(signs[0], tuple)


class Monotone(_Signed):
    """h rises in each column whose sign is 1, and falls in each whose sign is −1.

    Attributes:
        signs: One for all the columns; one for each, with 0 for a free one; or a dict from the
            names or positions of some.
        region: As in `Bounded`, like `knots`.

    Examples:
        >>> blocks = [jk.Observations([0, 1, 2], [0.0, 2.0, 1.0]), jk.Monotone()]
        >>> print(jk.fit_observations(jk.kernels.Matern52(), blocks, 1e-4)([1, 2]).round(1))
        [1.5 1.5]
    """

    def _directions(self, size: int) -> int:
        return int(np.count_nonzero(self.signs) > 1)

    def _weights(self, directions: Array, width: Array) -> tuple[int, Array]:
        axes = jnp.asarray(np.diag(self.signs)[np.flatnonzero(self.signs)], width.dtype) * width
        which = (jnp.sum(directions, 1) * len(axes)).astype(jnp.int32)
        return 1, axes[jnp.minimum(which, len(axes) - 1)]


class Convex(_Signed):
    """h is convex in the columns whose sign is 1, taken together; or concave if their sign is −1.

    The arguments are those of `Monotone`. For both kinds at once, give two blocks.
    """

    def __check_init__(self) -> None:
        if {1, -1} <= {x[1] if isinstance(x, tuple) else x for x in self.signs}:
            raise ValueError("One `Convex` takes the sign 1 or −1, and not both. Give two blocks.")

    def _directions(self, size: int) -> int:
        count = int(np.count_nonzero(self.signs))
        return count if count > 1 else 0

    def _weights(self, directions: Array, width: Array) -> tuple[int, Array]:
        axes = jnp.asarray(np.eye(len(width))[np.flatnonzero(self.signs)], width.dtype) * width
        along = (
            2 * directions - 1
            if directions.shape[1]
            else jnp.ones_like(width, shape=(len(directions), 1))
        )
        along = mm(ratio(along, safe_sqrt(jnp.sum(along**2, 1, keepdims=True))), axes)
        return 2, int(np.sign(sum(self.signs))) * along[:, :, None] * along[:, None]


def spread_knots(shape: Shape, region: Region, count: int, start: Any = 0) -> Knots:
    """Roberts's evenly spread sequence, stretched a little so that some lie on the faces."""
    dims = region.low.size + shape._directions(region.low.size)
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dims + 1))
    steps = jnp.asarray(root ** -np.arange(1, dims + 1), region.width.dtype)
    points = (jnp.arange(count, dtype=steps.dtype)[:, None] * steps + start * steps % 1) % 1
    margin = 0.5 / count ** (1 / dims) if dims > 1 else 1 / count
    return jnp.clip(points * (1 + 2 * margin) - margin, 0, 1)


class Exchange(NamedTuple):
    knots: Knots
    violation: Float[Array, ""]
    is_negligible: Bool[Array, ""]
    is_plain: Bool[Array, ""]


@compiled
def exchanged(
    shape: Shape,
    region: Region,
    knots: Knots,
    model: ObservationModel,
    position: int,
    size: Array,
    turn: Array,
) -> Exchange:
    """For the block at that `position`, where `size` is that of the targets."""
    lower, upper = read_bounds(*shape._bounds, ())

    def excess_of(values: Array) -> Array:
        return jnp.maximum(lower - values, values - upper)

    def values_at(knots: Knots) -> Array:
        given = model.kernel, model._expansion, model.solution.intercept
        return values_of(*given, shape._stencil(region, knots))[:, 0]

    def climb(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        """Along the signs of the gradient, by a step that halves unless it gains."""
        tried, best, highest, signs, step = state
        excess, pull = jax.vjp(lambda knots: excess_of(values_at(knots)), tried)
        gains = (excess > highest)[:, None]
        best = jnp.where(gains, tried, best)
        signs = jnp.where(gains, jnp.sign(pull(jnp.ones_like(excess))[0]), signs)
        step = jnp.where(gains, step, step / 3)
        return (
            jnp.clip(best + step * signs, 0, 1),
            best,
            jnp.fmax(excess, highest),
            signs,
            step,
        ), None

    count = len(knots) // 2
    probes = spread_knots(shape, region, count * _PROBES, (turn + 1) * count * _PROBES)
    probes = probes[jnp.argsort(probes[:, 0])]  # Each start has a slab of the region to itself.
    values = values_at(probes)
    worst = jnp.argmax(excess_of(values).reshape(count, -1), 1) + _PROBES * jnp.arange(count)
    starts = probes[worst]
    step = jnp.full_like(starts[:, :1], len(probes) ** (-1 / knots.shape[1]) / 2)
    first = starts, starts, jnp.full_like(starts[:, 0], -jnp.inf), 0 * starts, step
    _, found, excess, *_ = scan(climb, first, None, _CLIMBS)[0]

    order = jnp.argsort(-excess)
    slack = jnp.where(
        model.multipliers[position] != 0, -jnp.inf, -excess_of(model.fitted[position])
    )
    idle = jnp.argsort(-slack)[:count]
    is_swapped = (excess[order] > 0) & (slack[idle] > -jnp.inf)
    knots = knots.at[idle].set(jnp.where(is_swapped[:, None], found[order], knots[idle]))
    violation = jnp.maximum(jnp.max(excess), jnp.asarray(model.violations[position]))
    size = jnp.maximum(size, jnp.mean(jnp.abs(values - jnp.mean(values))))
    return Exchange(knots, violation, ~(violation > NEGLIGIBLE * size), violation > _PLAIN * size)
