"""What `learn` descends: a criterion of a ridge fit to the working targets, on a sample of rows."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkern._inputs.checks import Points
from jaxkern._numerics.arrays import Columns, eps, positive_or_one, ratio
from jaxkern._numerics.averages import mean
from jaxkern._numerics.products import einsum, mm
from jaxkern._runtime.trees import stop_gradient
from jaxkern._selection.coordinates import moved, penalty
from jaxkern._selection.descent import Objective, State
from jaxkern._selection.gaussian import Contrasts, evidence, least_squares, separable_solve
from jaxkern._selection.working import Working
from jaxkern._solve.fit import Design, build_gram
from jaxkern.grams._operator import Quadratic, as_operator
from jaxkern.kernels._base import AnyKernel, Precomputed

_FIRST_NOISE = 0.1  # Its variance, over the kernel's.
_LEAST_NOISE = 1e-11, 1e-3  # Likewise, for a float64 Gram and a rounded one.
# Likewise for whole curves, whose Gram is the product of two nearly singular ones, and for curves
# with gaps, which conjugate gradients solve. A fit to exact curves may stall far below these.
_LEAST_NOISE_OF_CURVES = 1e-8, 1e-5
_NOISE_PACE = 3.0  # Its logarithm has further to go than any other.
_OWN_NOISE = 8  # Targets up to which each has its own noise, and so its own factorisation.
_FOLDS = 4


class Rows(NamedTuple):
    """What a criterion reads. The weights are zero on rows that do not count."""

    x: Points
    weights: Float[Array, " n"]
    seen: Bool[Array, "n m"] | None
    basis: Float[Array, "n q"] | None
    chance: Float[Array, " n"]  # Relative, of being in a sample.


def sample_of(rows: Rows, size: int, key: Array) -> Int[Array, " size"]:
    """The rows that count come first."""
    if size == len(rows.x):
        return jnp.arange(size)
    draws = jax.random.uniform(key, rows.chance.shape, jnp.float32, 1e-9)
    priority = jnp.where(rows.weights > 0, rows.chance.astype(jnp.float32) / draws, 0)
    return jax.lax.top_k(priority, size)[1]


def points_at(kernel: AnyKernel, x: Points, index: Array) -> Points:
    is_given = isinstance(getattr(kernel, "input_kernel", kernel), Precomputed)
    return x[index[:, None], index] if is_given else x[index]


class Carry(NamedTuple):
    count: Int[Array, ""]
    held_out: Columns  # Each row's last prediction from other rows.
    ridge: Float[Array, " #m"]  # The last n · lam.
    variance: Float[Array, " #m"]  # The noise's. Over `ridge` it is the factor on the kernel.


class Criterion(Objective):
    """Its `free` are the kernel's moves, and the logarithm of the noise."""

    start: AnyKernel
    rows: Rows
    working: Working
    ridge: Float[Array, " #m"] | None  # If the user has fixed it.
    size: int = eqx.field(static=True)
    is_pooled: bool = eqx.field(static=True)  # Whether the columns have one unit and one noise.
    is_rounded: bool = eqx.field(static=True)
    is_sampled: ClassVar[bool] = True

    def first(self, is_free: Any) -> State:
        y = self.working.y
        moves = jax.tree.map(jnp.zeros_like, eqx.filter(self.start, is_free))
        has_own = not self.is_pooled and y.shape[1] <= _OWN_NOISE
        noise = jnp.zeros_like(y[0] if has_own else y[0, :1])
        carry = Carry(jnp.int32(0), jnp.zeros_like(y), noise, noise)
        return State.first(self, (moves, noise), carry, jnp.ones((), y.dtype))

    def evaluate(self, free: Any, carry: Carry) -> tuple[Array, tuple[Carry, Array]]:
        moves, noise = free
        key = jax.random.fold_in(jax.random.key(0), carry.count)
        index = sample_of(self.rows, self.size, key)
        kernel = moved(self.start, moves)
        rows = jax.tree.map(lambda a: a[index], self.rows)
        given, cause = build_gram(
            Design(kernel, points_at(kernel, self.rows.x, index), "dense", None)
        )
        gram = as_operator(given)
        if not isinstance(gram, Quadratic):
            raise ValueError("`learn` needs an ordinary kernel, not a tensor kernel. Use `search`.")
        count = jnp.sum(rows.weights > 0, dtype=noise.dtype)
        weights = rows.weights * ratio(count, jnp.sum(rows.weights))
        last = carry.held_out[index]
        mass = weights[:, None] * (jnp.ones_like(last) if rows.seen is None else rows.seen)
        residual = jnp.where(mass > 0, self.working.residual(index, last), 0)
        y = last + self.working.pseudo(residual, mass, self.is_pooled)
        ridge = self._ridge(gram, weights, noise)
        if gram.outputs is None:
            value, variance, left = _likelihood(
                gram.inputs.dense(), y, mass, rows, ridge, self.is_pooled
            )
        else:
            value, left = _held_out_error(gram, y, weights, mass, rows.basis, ridge[0], key)
            variance = ratio(jnp.sum(mass * left**2), jnp.sum(mass))[None]
        held_out = stop_gradient(jnp.where(jnp.isfinite(left), y - left, last))
        carry = Carry(
            carry.count + 1,
            carry.held_out.at[index].set(held_out),
            *stop_gradient((ridge, variance)),
        )
        is_loose = self.working.is_of_labels or gram.outputs is not None
        return (value + penalty(moves, count if is_loose else None)) / count, (carry, cause)

    def _ridge(self, gram: Quadratic, weights: Array, noise: Array) -> Array:
        if self.ridge is not None:
            return jnp.broadcast_to(self.ridge, noise.shape)
        size = positive_or_one(mean(jnp.mean(gram.diagonal(), 1), weights))
        size *= 1 if gram.measure is None else jnp.mean(gram.measure)
        least = _LEAST_NOISE[self.is_rounded]
        if gram.outputs is not None:
            least = max(least, _LEAST_NOISE_OF_CURVES[self.rows.seen is not None])
        return size * (_FIRST_NOISE * jnp.exp(_NOISE_PACE * noise) + least)


def _logarithm(energy: Array, count: Array) -> Array:
    """Targets that are fitted exactly have no logarithm, and only rounding to show a gradient."""
    return jnp.log(energy / positive_or_one(count) + eps(energy) ** 1.5)


def _likelihood(
    matrix: Array, y: Columns, mass: Columns, rows: Rows, ridge: Array, is_pooled: bool
) -> tuple[Array, Array, Columns]:
    """Minus the restricted log-likelihood, the noise's variance, and the held-out residuals."""

    def of(y: Columns, weights: Array, ridge: Array) -> tuple[Array, Array, Columns]:
        contrasts = Contrasts.of(matrix, y, weights, rows.basis)
        found = evidence(contrasts, ridge)
        count = jnp.sum(weights > 0, dtype=y.dtype) - jnp.sum(contrasts.leverage)
        energy = jnp.mean(found.energy) if is_pooled else found.energy
        value = jnp.mean(count * _logarithm(energy, count) + found.log_determinant) / 2
        return value, ratio(jnp.mean(energy), count), found.held_out

    if rows.seen is None and len(ridge) == 1:
        value, variance, left = of(y, mass[:, 0], ridge[0])
        columns = max(y.shape[1] - is_pooled, 1)  # The labels of a row sum to one.
        return columns * value, variance[None], left
    each = y.T[..., None], mass.T, jnp.broadcast_to(ridge, y.shape[1])
    values, variances, left = jax.lax.map(lambda a: of(*a), each)
    variances = variances if len(ridge) > 1 else jnp.mean(variances, keepdims=True)
    return jnp.sum(values), variances, left[..., 0].T


def _held_out_error(
    gram: Quadratic,
    y: Columns,
    weights: Array,
    mass: Columns,
    basis: Array | None,
    ridge: Array,
    key: Array,
) -> tuple[Array, Columns]:
    """Of whole curves, over folds that each step draws anew; and the residuals.

    The noise along a curve is far from independent, and a likelihood would take it for signal.
    """
    assert gram.outputs is not None and gram.measure is not None
    n, m = len(y), len(gram.measure)
    root = jnp.sqrt(gram.measure)
    outputs = root[:, None] * gram.outputs * root / ridge
    matrix = gram.inputs.dense()
    scaled = (y.reshape(n, m, -1) * root[:, None]).reshape(n, -1)
    # Rows that count are dealt first, so that each fold has its share of them.
    order = jnp.argsort(jax.random.uniform(jax.random.fold_in(key, 1), (n,)) - (weights > 0))
    folds = jnp.argsort(order) % _FOLDS

    def of_fold(fold: Array) -> Columns:
        trained = weights * (folds != fold)
        contrasts = Contrasts.of(matrix, scaled, trained, basis)
        solved = separable_solve(contrasts.matrix, outputs, contrasts.y.reshape(n, m, -1))
        coef = contrasts.root * einsum("jk,ikc->ijc", outputs, solved).reshape(n, -1)
        left = scaled - mm(matrix, coef)
        if basis is not None:
            left -= mm(basis, mm(least_squares(basis * contrasts.root).T, contrasts.root * left))
        return jnp.where((folds == fold)[:, None], left, 0)

    left = jnp.sum(jax.lax.map(of_fold, jnp.arange(_FOLDS)), 0)
    count = jnp.sum(weights)  # Beside the prior, a whole curve counts as one number.
    return count * _logarithm(jnp.sum(mass * left**2), count) / 2, (
        left.reshape(n, m, -1) / root[:, None]
    ).reshape(n, -1)
