"""One step of each descent rule, on arrays with a column for each output.

A rule moves `total`, which is the coefficients divided by the step size. Plain sign and
coordinate steps add whole numbers to it, so that a step undone leaves an exact zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import Columns, ratio, safe_sqrt
from jaxkern._numerics.averages import kept
from jaxkern._numerics.products import dot, product, transposed_product
from jaxkern._runtime.loops import fori_loop, while_loop

_SPARSE_ROWS = 200  # From here on, a product with the Gram costs more than a loop over some rows.


class Matrix(eqx.Module):
    """Kernel values in memory, with a row for each training point, or a column if `transposed`."""

    values: Float[Array, "_ _"]
    transposed: bool = eqx.field(static=True, default=False)

    def matmul(self, v: Columns) -> Array:
        return (product if self.transposed else transposed_product)(self.values, v)

    def rows(self, indices: Array) -> Array:
        values = self.values.T if self.transposed else self.values
        if indices.size > 1:
            return values[indices]
        return jax.lax.dynamic_slice_in_dim(values, indices[0], 1, allow_negative_indices=False)


class Spectrum(eqx.Module):
    """A Gram in its own eigenbasis."""

    values: Float[Array, " n"]

    def matmul(self, v: Columns) -> Columns:
        return self.values[:, None] * v


class DescentTask(NamedTuple):
    """The training set, then optionally a validation set, as Grams and targets."""

    grams: tuple[Any, ...]
    targets: tuple[Array, ...]
    counts: Columns | None  # How many times each training entry counts.
    held: Array | None  # Weights of the last set's squared residuals in the validation error.
    step_size: Array
    momentum: Array | None
    held_rows: Array | None = None  # The rows that `held` refers to, if not all.
    absolute: bool = False  # Whether `held` weights absolute residuals instead.

    def products(self, v: Columns) -> tuple[Array, ...]:
        return tuple(gram.matmul(v) for gram in self.grams)

    def residuals(self, total: Columns) -> tuple[Array, ...]:
        return _add(self.targets, -self.step_size, self.products(total))

    def counted(self, v: Columns) -> Columns:
        return v if self.counts is None else self.counts * v


class DescentPoint(NamedTuple):
    total: Columns
    residuals: tuple[Array, ...]
    velocity: Columns | None = None
    previous: tuple[Array, ...] | None = None  # The residuals one step ago, for momentum.
    memory: Any = None  # The rule's own state.


def _sign(x: Array) -> Array:
    """`jnp.sign` without its care for NaN and −0, which costs as much as the rest of a step."""
    return jnp.where(x > 0, 1, jnp.where(x < 0, -1, jnp.zeros_like(x)))


def _add(a: tuple[Array, ...], scale: Array | int, b: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(x + scale * y for x, y in zip(a, b, strict=True))


class Rule(eqx.Module):
    """Steps along a function of the residual, with optional momentum."""

    nesterov: bool = eqx.field(static=True, default=False)

    incremental = False  # Whether residuals are updated, and so gather rounding error.
    smooth = False  # Whether the path moves with the data.

    @property
    def reversible(self) -> bool:
        return True

    def direction(self, task: DescentTask, residual: Columns, memory: Any) -> tuple:
        """The direction, its products with the Grams if they come cheaply, and the memory."""
        raise NotImplementedError

    def on_cpu(self, task: DescentTask) -> "Rule":
        """The same steps in the form that is fastest on a CPU."""
        return self

    def growth(self, task: DescentTask) -> Array | float | None:
        """The most that a stable run can multiply the residual's norm by, if it can diverge."""
        return None

    def start(self, task: DescentTask) -> DescentPoint:
        zero = jnp.zeros_like(task.targets[0])
        if task.momentum is None:
            return DescentPoint(zero, task.targets)
        return DescentPoint(zero, task.targets, zero, task.targets)

    def refresh(self, task: DescentTask, point: DescentPoint) -> DescentPoint:
        """`point` without the rounding error that updates have gathered."""
        point = point._replace(residuals=task.residuals(point.total))
        if point.velocity is None:
            return point
        back = task.products(point.velocity)
        return point._replace(previous=_add(point.residuals, task.step_size, back))

    def step(self, task: DescentTask, point: DescentPoint) -> DescentPoint:
        coasted = point.residuals
        carried = None
        if task.momentum is not None:
            assert point.previous is not None and point.velocity is not None
            coasted = _add(coasted, task.momentum, _add(coasted, -1, point.previous))
            carried = task.momentum * point.velocity
        seen = coasted if self.nesterov else point.residuals
        move, products, memory = self.direction(task, seen[0], point.memory)
        move = move if carried is None else move + carried
        total = point.total + move
        if products is None:
            residuals = task.residuals(total)
        else:
            residuals = _add(coasted, -task.step_size, products)
        if carried is None:
            return DescentPoint(total, residuals, memory=memory)
        return DescentPoint(total, residuals, move, point.residuals, memory)


class Gradient(Rule):
    smooth = True

    def direction(self, task: DescentTask, residual: Columns, memory: Any) -> tuple:
        return task.counted(residual), None, None

    def growth(self, task: DescentTask) -> Array | float:
        # The amplitude at the edge of stability, and a margin for rounding.
        momentum = 0 if task.momentum is None else task.momentum
        return 1.01 * (1 + momentum) / (1 - momentum)


class SignDescent(Rule):
    def direction(self, task: DescentTask, residual: Columns, memory: Any) -> tuple:
        return task.counted(_sign(residual)), None, None

    def on_cpu(self, task: DescentTask) -> Rule:
        n, m = task.targets[0].shape
        sparse = m == 1 and n >= _SPARSE_ROWS and isinstance(task.grams[0], Matrix)
        return SparseSign(self.nesterov) if sparse else self


def _first(flags: Array) -> Array:
    """The first true row of each column, or the number of rows. Faster than XLA's argmax."""
    return jnp.min(jnp.where(flags, _index(flags), len(flags)), 0)


def _index(v: Array) -> Array:
    return jnp.arange(len(v), dtype=jnp.int32)[:, None]


def _entry(v: Array, row: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(v, row, keepdims=False, allow_negative_indices=False)


def _for_each(flags: Array, visit: Callable[[Array, Any], Any], state: Any) -> Any:
    """`visit(row, state)` for each true row. Flags are packed in words, to skip 32 at a time."""
    bits = jnp.uint32(2**31) >> jnp.arange(32, dtype=jnp.uint32)
    packed = jnp.pad(flags, (0, -len(flags) % 32)).reshape(-1, 32)
    words = jnp.sum(jnp.where(packed, bits, 0), 1, dtype=jnp.uint32)

    def word(index: Array, state: Any) -> Any:
        def bit(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            left, state = carry
            place = jax.lax.clz(left)
            row = 32 * index + place.astype(jnp.int32)
            return left ^ (jnp.uint32(2**31) >> place), visit(row, state)

        return while_loop(lambda c: c[0] != 0, bit, (_entry(words, index), state))[1]

    return fori_loop(len(words), word, state)


class SparseSign(Rule):
    """Sign steps for one output, reading only the Gram's rows whose sign has changed.

    A residual near zero flips at every step, so the comparison is with two steps ago.
    """

    incremental = True

    def start(self, task: DescentTask) -> DescentPoint:
        point = super().start(task)
        nothing = (point.total, jax.tree.map(jnp.zeros_like, task.targets))
        return point._replace(memory=(nothing, nothing))

    def refresh(self, task: DescentTask, point: DescentPoint) -> DescentPoint:
        memory = tuple((signs, task.products(signs)) for signs, _ in point.memory)
        return super().refresh(task, point)._replace(memory=memory)

    def direction(self, task: DescentTask, residual: Columns, memory: Any) -> tuple:
        last, (older, products) = memory
        signs = task.counted(_sign(residual))
        change = signs - older

        def add_row(row: Array, products: tuple) -> tuple:
            rows = tuple(gram.rows(row[None]).T for gram in task.grams)
            return _add(products, _entry(change, row), rows)

        products = _for_each(change[:, 0] != 0, add_row, products)
        return signs, products, ((signs, products), last)


class Coordinate(Rule):
    """Moves the coefficient with the largest residual, the first of equals, in each column."""

    incremental = True

    def direction(self, task: DescentTask, residual: Columns, memory: Any) -> tuple:
        residual = kept(residual, task.counts)
        size = jnp.abs(residual)
        row = jnp.minimum(_first(size == jnp.max(size, 0)), len(size) - 1)
        if row.size == 1:
            picked = _entry(residual, row[0])
        else:
            picked = jnp.take_along_axis(residual, row[None], 0)
        sign = _sign(picked)
        products = tuple(sign * gram.rows(row).T for gram in task.grams)
        return jnp.where(_index(size) == row, sign, 0), products, None


class Transformed(Rule):
    """An Optax transformation, with the arrays that it closes over as leaves."""

    state: Any = None
    update: Any = None
    loops: bool = eqx.field(static=True, default=False)

    smooth = True

    @property
    def reversible(self) -> bool:
        return not self.loops

    def start(self, task: DescentTask) -> DescentPoint:
        return super().start(task)._replace(memory=self.state)

    def growth(self, task: DescentTask) -> float:
        return 1e3

    def step(self, task: DescentTask, point: DescentPoint) -> DescentPoint:
        data = task.grams[0], task.targets[0], task.counts
        move, state = self.update(point.memory, point.total, point.residuals[0], *data)
        total = point.total + move
        return DescentPoint(total, task.residuals(total), memory=state)


def _transformed(
    rule: optax.GradientTransformation, task: DescentTask, shape: tuple[int, ...]
) -> Transformed:
    """Optax sees coefficients of `shape`, and the objective that line searches ask for."""
    rule = optax.with_extra_args_support(rule)
    y = task.targets[0]
    zero = jnp.zeros_like(y)
    start = jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x)), rule.init(zero.reshape(shape)))

    def update(
        state: Any, coef: Array, residual: Array, gram: Any, y: Array, counts: Array | None
    ) -> tuple[Array, Any]:
        # In these units a gradient step moves a coefficient by its count times its residual.
        root = jnp.ones_like(y) if counts is None else safe_sqrt(counts)

        def objective(coef: Array) -> Array:
            coef = coef.reshape(y.shape) * root
            return dot(coef, gram.matmul(coef) / 2 - y)

        # A rule such as Adam has no derivative at a gradient of zero, so cut out what is dropped.
        grad = -kept(root * residual, counts).reshape(shape)
        value = -dot(coef, y + residual) / 2
        move, new = rule.update(
            grad,
            state,
            ratio(coef, root).reshape(shape),
            value=value,
            grad=grad,
            value_fn=objective,
        )
        move = kept(jnp.asarray(move, y.dtype).reshape(y.shape), counts) * root
        return move, jax.tree.map(lambda a, b: jnp.array(a, b.dtype), new, state)

    example = (start, zero, zero, task.grams[0], y, task.counts)
    closure = eqx.filter_closure_convert(update, *example)
    loops = "while[" in str(eqx.filter_make_jaxpr(closure)(*example)[0])
    return Transformed(state=start, update=closure, loops=loops)


def make_rule(
    rule: str | optax.GradientTransformation,
    nesterov: bool,
    task: DescentTask,
    shape: tuple[int, ...],
) -> Rule:
    if not isinstance(rule, str):
        return _transformed(rule, task, shape)
    return {"gradient": Gradient, "sign": SignDescent, "coordinate": Coordinate}[rule](nesterov)
