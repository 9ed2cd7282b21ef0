"""Choice of the lengthscale and the stopping time by cross-validation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxkern._arrays import (
    Scalar,
    all_finite,
    as_array,
    as_float,
    cast,
    constant,
    float_dtype,
    gate,
    mm,
    replace_unless,
)
from jaxkern._batching import lane_by_lane, lockstep
from jaxkern._memory import require_room
from jaxkern._selection.folds import make_folds
from jaxkern._status import Cause, Outcome, checked, first_failure
from jaxkern.flows import _causes
from jaxkern.flows._descend import Descent, RuleName, fit
from jaxkern.flows._inputs import columns, targets
from jaxkern.flows._loop import Settings, run, settings
from jaxkern.flows._rules import Matrix, Problem, Spectrum
from jaxkern.grams._base import Dense
from jaxkern.grams._matrix_free import input_kernel, kernel_product
from jaxkern.kernels._base import Kernel, as_pair, as_points

# Up to this size a fold's eigenbasis costs less than a few thousand gradient steps.
_DIAGONALISED = 512


class Selection(Outcome):
    """The result of `select`: a fitted model, which predicts when called on new points.

    Attributes:
        kernel: The kernel with the chosen lengthscale.
        x: The training points.
        solution: The descent on all the data.
        index: The position of the choice in `lengthscales`.
        scores: The least validation error, (lengthscales, folds); infinite after divergence.
        best_steps: The number of steps at which each score was reached.
    """

    kernel: Kernel
    x: Float[Array, "n ..."]
    solution: Descent
    index: Int[Array, ""]
    scores: Float[Array, "lengthscales folds"]
    best_steps: Int[Array, "lengthscales folds"]

    @property
    def lengthscale(self) -> Array:
        """The chosen lengthscale."""
        return _lengthscale(self.kernel)

    @property
    def steps(self) -> Int[Array, ""]:
        """The chosen stopping time."""
        return self.solution.steps

    @property
    def coef(self) -> Float[Array, "n ..."]:
        """The coefficients, shaped like `y`."""
        return self.solution.coef

    def predict(self, cross_gram: ArrayLike) -> Array:
        """The predictions from `model.kernel(x_new, x)`. Calling the model takes `x_new` itself."""
        return self.solution.predict(cross_gram)

    def __call__(self, x_new: ArrayLike) -> Array:
        """The predictions at the rows of `x_new`."""
        return _evaluate(self.kernel, *as_pair(x_new, self.x), self.coef)


@eqx.filter_jit
def _evaluate(kernel: Kernel, x_new: Array, x: Array, coef: Array) -> Array:
    product = kernel_product(kernel, x_new, x, columns(coef).astype(x.dtype))
    return product.reshape(len(x_new), *coef.shape[1:])


def select(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    rule: RuleName | optax.GradientTransformation = "gradient",
    *,
    lengthscales: ArrayLike,
    folds: int | ArrayLike = 10,
    key: PRNGKeyArray | None = None,
    mask: ArrayLike | None = None,
    step_size: Scalar = 0.01,
    max_steps: int | Array = 100_000,
    patience: int | Array = 100,
    momentum: Scalar | None = None,
    nesterov: bool = False,
    throw: bool = True,
) -> Selection:
    """Choose the lengthscale and stopping time of `descend` by cross-validation, and refit.

    Each fold descends with early stopping on its own rows. The lengthscale with the least mean
    error wins, and the refit on all rows runs its folds' mean number of steps. It is all one
    compiled call. Derivatives are those of the refit, with the choice held fixed.

    Args:
        kernel: A kernel with a `lengthscale`, whose own value is not used.
        x: The points, one a row.
        y: Targets, (n,) or (n, m).
        rule: As in `descend`.
        lengthscales: The candidates, (k,) or (k, features).
        folds: The number of folds, or each row's fold label, which cannot be traced.
        key: Shuffles the rows among the folds. Without it row i is in fold i mod `folds`.
        mask: Booleans of shape (n,), true for the rows to use. Padding with it lets data sets of
            several sizes share one compilation.
        step_size: As in `descend`. If any candidate diverges, that is reported; with
            `throw=False` the model is the best of the others.
        max_steps: As in `descend`.
        patience: As in `descend`.
        momentum: As in `descend`.
        nesterov: As in `descend`.
        throw: Whether a failure raises. If not, read `status`.
    """
    if not hasattr(input_kernel(kernel), "lengthscale"):
        raise TypeError(
            f"`kernel` must have a `lengthscale` to choose; got {type(kernel).__name__}. For a "
            "fixed kernel, pass `validation` to `descend`."
        )
    x, lengthscales = as_points(x), as_float(lengthscales, "lengthscales")
    y = targets(y, len(x))
    if lengthscales.ndim == 0 or lengthscales.size == 0:
        raise ValueError("`lengthscales` must be a list of at least one candidate.")
    mask = np.ones(len(x), bool) if mask is None else as_array(mask, "mask")
    if mask.shape != (len(x),):
        raise ValueError(f"`mask` must have shape ({len(x)},), one flag a row; got {mask.shape}.")
    options = settings(rule, step_size, max_steps, patience, momentum, nesterov)
    result = _select(kernel, x, y, mask, lengthscales, _members(folds, len(x)), key, options)
    return checked(result, result._cause, throw)


def _members(folds: Any, n: int) -> Int[Array, "folds size"]:
    """The rows of each fold, padded with n. A count deals them out, which suits padded data."""
    if isinstance(folds, int | np.integer) and 2 <= folds <= n:
        folds = np.arange(n) % folds
    return make_folds(folds, n).members


def _lengthscale(kernel: Any) -> Array:
    return kernel.lengthscale


def _fold(
    matrix: Array, y: Array, mask: Array, rows: Array, options: Settings
) -> tuple[Array, Array]:
    """The least validation error and its step, with `rows` held out."""
    n, target = len(y), columns(y)
    train = (jnp.ones_like(target) * mask[:, None]).at[rows].set(0, mode="drop")
    held = jnp.broadcast_to(rows[:, None] < n, (len(rows), target.shape[1])).astype(y.dtype)
    held, rows = held / held.sum(), jnp.minimum(rows, n - 1)
    rates = options.step_size, options.momentum
    if options.rule == "gradient" and n <= _DIAGONALISED and not lockstep():
        # Gradient steps commute with rotations, so only the held-out rows need a product.
        values, vectors = jnp.linalg.eigh(train[:, :1] * matrix * train[:, 0])
        vectors = train[:, :1] * vectors
        grams = Spectrum(values), Matrix(mm(matrix[rows], vectors), transposed=True)
        problem = Problem(grams, (mm(vectors.T, target), target[rows]), None, held, *rates)
    else:
        problem = Problem((Matrix(matrix),), (target,), train, held, *rates, rows)
    rule = options.build(problem, y, in_memory=True)
    end = run(rule, problem, options.max_steps, options.patience, options.small(y, in_memory=True))
    return jnp.where(end.diverged, jnp.inf, end.best_error), end.best_steps


def _search(
    kernel: Kernel,
    x: Array,
    y: Array,
    mask: Array,
    lengthscales: Array,
    members: Array,
    options: Settings,
) -> tuple[Array, Array]:
    def candidate(lengthscale: Array) -> tuple[Array, Array]:
        matrix = eqx.tree_at(_lengthscale, kernel, lengthscale)._matrix(x, x)
        batch = len(members) if lockstep() else None
        return jax.lax.map(
            lambda rows: _fold(matrix, y, mask, rows, options), members, batch_size=batch
        )

    return jax.lax.map(candidate, lengthscales)


@eqx.filter_jit
def _select(
    kernel: Kernel,
    x: Array,
    y: Array,
    mask: Any,
    lengthscales: Array,
    members: Any,
    key: Array | None,
    options: Settings,
) -> Selection:
    dtype, n = float_dtype(x, y), len(x)
    require_room(n * n, dtype, "The Gram", "Use `descend` with `jk.grams.MatrixFree`.")
    mask = mask != 0
    x, y = (jnp.where(mask, a.T.astype(dtype), 0).T for a in (x, y))
    kernel, lengthscales, options = cast((kernel, lengthscales, options), dtype)
    if key is not None:
        members = jnp.append(jax.random.permutation(key, n), n)[members]
    members = jnp.where(jnp.append(mask, False)[members], members, n)
    cause = first_failure(
        (options.cause == 0, options.cause),
        (jnp.all(jnp.any(members < n, 1)), _causes.EMPTY_FOLD),
        (all_finite(x), Cause.X),
        (all_finite(y), _causes.Y),
        (all_finite(lengthscales) & jnp.all(lengthscales > 0), _causes.LENGTHSCALES),
        (eqx.tree_at(_lengthscale, kernel, lengthscales[0])._valid(), Cause.KERNEL),
    )
    valid = cause == 0
    kernel, x, y, lengthscales = gate(valid, (kernel, x, y, lengthscales))

    def limited(steps: Array) -> Settings:
        return eqx.tree_at(lambda o: o.max_steps, options, jnp.where(valid, steps, 0))

    search = constant((kernel, x, y, mask, lengthscales, members, limited(options.max_steps)))
    scores, best_steps = lane_by_lane(_search, *search)
    index = jnp.argmin(jnp.mean(scores, 1))
    kernel = eqx.tree_at(_lengthscale, kernel, lengthscales[index])
    refit = limited(best_steps[index].sum() // len(members))
    solution = fit(Dense(kernel._matrix(x, x)), y, refit, mask=mask)
    cause = first_failure(
        (valid, cause),
        (solution.converged, solution._cause),
        (all_finite(scores), _causes.DIVERGED),
    )
    solution, scores = replace_unless(valid, (solution, scores), jnp.nan)
    return Selection(cause, kernel, x, solution, index, scores, best_steps)
