"""Choice of the lengthscale and the stopping time by cross-validation."""

import dataclasses
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxkern._inputs.checks import as_array, one_of
from jaxkern._inputs.entry import entry_point, prediction
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import Layout, new_points, upgrade_centred_points, with_layout
from jaxkern._inputs.missing import split_missing
from jaxkern._inputs.sample import Sample
from jaxkern._numerics.arrays import Scalar, columns, ratio
from jaxkern._numerics.averages import mean
from jaxkern._numerics.lapack import eigh
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import all_finite
from jaxkern._results.printing import figure, summary
from jaxkern._results.status import Cause, Outcome, first_failure, raise_if_failed, require_single
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.groups import map_lanes
from jaxkern._runtime.memory import require_room
from jaxkern._runtime.platforms import on_accelerator
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import replace_unless, stop_gradient, stop_gradient_if_failed
from jaxkern._selection.copies import copies_in_points
from jaxkern._selection.folds import as_given, keeps_copies, make_folds
from jaxkern._solve.fit import read_design
from jaxkern._solve.model import predict
from jaxkern.flows._descend import Descent, RuleName, descent
from jaxkern.flows._loop import Settings, run, settings
from jaxkern.flows._penalized import Penalized
from jaxkern.flows._rules import DescentTask, Matrix, Spectrum
from jaxkern.flows._select_penalty import Penalties
from jaxkern.flows._shared import Centred, centred, level
from jaxkern.grams._dense import Dense
from jaxkern.grams._kernel_protocols import as_pair_kernel
from jaxkern.kernels._base import Kernel

# Up to this size a fold's eigenbasis costs less than a few thousand gradient steps.
_DIAGONALISED = 512
_DEFAULT_FOLDS = 10


class Selection(Outcome):
    """The result of `select`: a fitted model, which predicts when called on new points.

    Attributes:
        kernel: The kernel with the chosen lengthscale.
        x: The training points.
        solution: The descent on all the data, or the `Penalized` fit.
        index: The position of the choice in `lengthscales`.
        scores: The least validation error, (lengthscales, folds); infinite after divergence, and
            NaN for a fold with no row that counts, which has no say.
        best_steps: The number of steps at which each score was reached. Under `penalized`, the
            position of each lengthscale's best `lam`, to which its scores belong.
        lam: The chosen penalty, or None for a descent.
    """

    kernel: Kernel
    x: Float[Array, "n ..."]
    solution: Descent | Penalized
    index: Int[Array, ""]
    scores: Float[Array, "lengthscales folds"]
    best_steps: Int[Array, "lengthscales folds"]
    _layout: Layout | None = eqx.field(repr=False, default=None)
    _exact: dict[str, Any] | None = eqx.field(repr=False, default=None)
    lam: Float[Array, ""] | None = None

    _predicts_from = "kernel", "x"
    _upgrade = upgrade_centred_points

    @property
    def _values_of_dtype(self) -> Any:
        return self.scores

    def __repr__(self) -> str:
        name = "steps" if self.lam is None else "lam"
        return summary(
            self, lambda: {"kernel": repr(self.kernel), name: figure(getattr(self, name))}
        )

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

    @prediction("x_new")
    def __call__(self, x_new: ArrayLike) -> Array:
        """The predictions at the rows of `x_new`."""
        require_single(self)
        intercept = jnp.broadcast_to(self.solution.intercept, self.coef.shape[1:])
        new = new_points(self._layout, x_new)
        return predict(self.kernel, new, self.x, self.coef, intercept, None)


@entry_point("x", "y")
def select(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    rule: RuleName | optax.GradientTransformation = "gradient",
    *,
    lengthscales: ArrayLike,
    penalized: bool | ArrayLike = False,
    ridge: Scalar = 1e-3,
    folds: Any = None,
    metric: Literal["squared", "absolute"] = "squared",
    key: PRNGKeyArray | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    intercept: bool = False,
    step_size: Scalar = 0.01,
    max_steps: int | Array = 100_000,
    patience: int | Array = 100,
    momentum: Scalar | None = None,
    nesterov: bool = False,
    throw: bool = True,
    precision: Precision = "float64",
) -> Selection:
    """Choose the lengthscale and stopping time of `descend` by cross-validation, and refit.

    Each fold descends with early stopping on its own rows. The lengthscale with the least mean
    error over the rows wins, and the refit runs its folds' mean number of steps. It is all one
    compiled call. Derivatives are those of the refit, with the choice held fixed.

    Args:
        kernel: A kernel with a `lengthscale`, whose own value is not used.
        x: The points, one a row.
        y: Targets, (n,) or (n, m).
        rule: As in `descend`.
        lengthscales: The candidates, (k,) or (k, features).
        penalized: Candidates for `lam`, or True for a default grid. It then selects the exact fit
            that the rule tracks: `penalized` under ℓ1 for "coordinate", and under ℓ∞ for "sign".
        ridge: That of `penalized`, as a share of the Gram's diagonal.
        folds: The number of folds, or anything else that `jk.cross_validate` takes. The default is
            ten, which keep the copies of a row together unless there is a `key`.
        metric: The validation error. With gross outliers in `y`, use "absolute", which also takes
            medians over the folds.
        key: Shuffles the rows among a number of folds. Without it row i is in fold i mod `folds`.
        weights: As in `descend`, like `intercept`. They also weight the validation error.
        mask: As in `descend`. Padding with masked rows lets data sets of several sizes share one
            compilation.
        step_size: As in `descend`: for "sign" and "coordinate" it is in the units of `y`, and one
            too large leaves the model at zero steps. If any candidate diverges, that is reported;
            with `throw=False` the model is the best of the others.
        max_steps: As in `descend`, like `patience`, `momentum` and `nesterov`.
        throw: Whether a failure raises. If not, read `status`.
        precision: As in `solve`.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> kernel, y = jk.kernels.Gaussian(0.2), jnp.sin(6 * x)
        >>> model = jk.flows.select(kernel, x, y, "sign", lengthscales=[0.001, 0.2], folds=5)
        >>> print(model.kernel)
        Gaussian(lengthscale=0.2)
    """
    if not hasattr(as_pair_kernel(kernel), "lengthscale"):
        raise TypeError(
            f"`kernel` must have a `lengthscale` to choose; got {type(kernel).__name__}. For a "
            "fixed kernel, pass `validation` to `descend`."
        )
    design, sample, layout = read_design(
        kernel, x, Given(y, weights, mask, intercept), channels=False
    )
    dtype = sample.y.dtype
    n = len(sample.y)
    lengthscales = as_array(lengthscales, "lengthscales", dtype)
    if lengthscales.ndim == 0 or lengthscales.size == 0:
        raise ValueError("`lengthscales` must be a list of at least one candidate.")
    require_room(n * n, dtype, "The Gram", "Use `descend` with `jk.grams.MatrixFree`.")
    options = settings(rule, step_size, max_steps, patience, momentum, nesterov, dtype)
    one_of(metric, "metric", ("squared", "absolute"))
    options = dataclasses.replace(options, absolute=metric == "absolute")
    # Dealing the rows out keeps the folds of padded data equal.
    copies = copies_in_points(x, y, weights, mask) if keeps_copies(folds) and key is None else None
    folds = _DEFAULT_FOLDS if folds is None else folds
    members = make_folds(folds, as_given(y, sample), dealt=True, copies=copies).members
    alike = (mask is None or np.ndim(mask) < 2) and split_missing(y)[1] is None
    if key is not None and not (
        isinstance(folds, int | float) or getattr(folds, "shape", None) == ()
    ):
        raise ValueError("`key` has no effect when `folds` says which rows go together.")
    penalties = None if penalized is False else Penalties.of(rule, penalized, ridge, dtype)
    given = design.kernel, design.x, sample, lengthscales, members, key, options
    found = _select(*given, alike, penalties)
    return raise_if_failed(with_layout(found, layout), throw)


def _lengthscale(kernel: Any) -> Array:
    return kernel.lengthscale


def _fold(
    matrix: Array, sample: Sample, data: Centred, rows: Array, options: Settings, rotate: bool
) -> tuple[Array, Array]:
    """The least validation error and its step, with `rows` held out."""
    target = data.y
    counts = jnp.ones_like(data.y) if data.counts is None else data.counts
    train = counts.at[rows].set(0, mode="drop")
    held = counts.at[rows].get(mode="fill", fill_value=0)
    held = jnp.where(rows[:, None] >= 0, held, 0)
    y = sample.y
    if sample.intercept:  # The held-out rows must have no say in it.
        target = target - level(target, train, robust=options.rule == "sign")
    held = ratio(held, held.sum())
    rows = jnp.clip(rows, 0, len(y) - 1)
    rates = options.step_size, options.momentum
    if rotate:  # Gradient steps commute with rotations, so only the held-out rows need a product.
        root = jnp.sqrt(train[:, :1])
        values, vectors = eigh(root * matrix * root.T)
        vectors = root * vectors
        grams = Spectrum(values), Matrix(mm(matrix[rows], vectors), transposed=True)
        task = DescentTask(grams, (mm(vectors.T, target), target[rows]), None, held, *rates)
    else:
        task = DescentTask((Matrix(matrix),), (target,), train, held, *rates, rows)
    task = task._replace(absolute=options.absolute)
    end = run(options.build(task, y), task, options.max_steps, options.patience)
    return jnp.where(end.diverged & jnp.any(held > 0), jnp.inf, end.best_error), end.best_steps


def _search(
    kernels: Kernel,
    x: Array,
    sample: Sample,
    data: Centred,
    members: Array,
    options: Settings,
    alike: bool,
) -> tuple[Array, Array]:
    """Every fold of every kernel. `alike` says that all columns have the same mask."""
    rotate = alike and options.rule == "gradient" and len(x) <= _DIAGONALISED
    rotate &= not on_accelerator()  # There the folds share each product with the Gram.

    def candidate(lengthscale: Array) -> tuple[Array, Array]:
        matrix = eqx.tree_at(_lengthscale, kernels, lengthscale)._block(x, x)
        return map_lanes(lambda rows: _fold(matrix, sample, data, rows, options, rotate), members)

    return map_lanes(candidate, _lengthscale(kernels))


def _search_penalties(
    kernels: Kernel,
    x: Array,
    sample: Sample,
    members: Array,
    held: Array,
    penalties: Penalties,
    absolute: bool,
) -> tuple[Array, Array]:
    """As `_search`, with the position of a `lam` in place of each number of steps."""

    def candidate(lengthscale: Array) -> tuple[Array, Array]:
        matrix = eqx.tree_at(_lengthscale, kernels, lengthscale)._block(x, x)
        errors = jax.lax.map(lambda rows: penalties.errors(matrix, sample, rows, absolute), members)
        best = jnp.argmin(jax.vmap(mean, (1, None))(errors, held))
        return errors[:, best], jnp.full(len(members), best, jnp.int32)

    return jax.lax.map(candidate, _lengthscale(kernels))


def _choice(
    scores: Array, steps: Array, held: Array, lengthscales: Array, robust: bool
) -> tuple[Array, Array]:
    """The position of the best lengthscale, and its steps. `held` is each fold's weight."""
    used = held > 0
    by_mean = jnp.argmin(jax.vmap(mean, (0, None))(scores, held))
    if not robust:
        total = jnp.sum(steps[by_mean], where=used, dtype=jnp.int32)
        return by_mean, total // jnp.maximum(jnp.sum(used, dtype=jnp.int32), 1)
    # Two outliers side by side validate each other, so a few folds may mislead. And each fold's
    # outliers add a constant to its scores.
    regret = jnp.nanmedian(jnp.where(used, scores - jnp.min(scores, 0), jnp.nan), 1)
    by_median = jnp.argmin(jnp.where(jnp.all(jnp.isfinite(scores), 1), regret, jnp.inf))
    # But outliers mislead only towards a short lengthscale, which can fit them. If the mean wants a
    # longer one, those few folds hold rare rows that are right, and that it predicts better.
    lengths = jnp.sum(jnp.log(columns(stop_gradient(lengthscales))), 1)
    index = jnp.where(lengths[by_mean] > lengths[by_median], by_mean, by_median)
    return index, jnp.nanmedian(jnp.where(used, steps[index], jnp.nan)).astype(jnp.int32)


@compiled
def _select(
    kernel: Any,
    x: Array,
    sample: Sample,
    lengthscales: Array,
    members: Array,
    key: Array | None,
    options: Settings,
    alike: bool,
    penalties: Penalties | None,
) -> Selection:
    n = len(x)
    data = centred(sample, robust=options.rule == "sign")
    if key is not None:
        members = jnp.append(jax.random.permutation(key, n), n)[members]
    counts = jnp.ones(n, data.y.dtype) if data.counts is None else jnp.max(data.counts, 1)
    counts = jnp.append(stop_gradient(counts), 0)  # The last is for the padding.
    held = jnp.sum(counts[jnp.where(members < 0, n, members)], 1)
    trains = jnp.sum(counts[jnp.where(members < 0, members + n, members)] > 0, 1) < jnp.sum(
        counts > 0
    )
    cause = first_failure(
        options.cause,
        data.cause,
        (jnp.any(held > 0) & jnp.all(trains), Cause.EMPTY_FOLD),
        (all_finite(x), Cause.X),
        (all_finite(lengthscales) & jnp.all(lengthscales > 0), Cause.LENGTHSCALES),
        (eqx.tree_at(_lengthscale, kernel, lengthscales[0]).has_valid_parameters(), Cause.KERNEL),
    )
    valid = cause == 0
    kernel, x, sample, lengthscales = stop_gradient_if_failed(
        cause, (kernel, x, sample, lengthscales)
    )

    def limited(steps: Array) -> Settings:
        return eqx.tree_at(lambda o: o.max_steps, options, jnp.where(valid, steps, 0))

    kernels = eqx.tree_at(_lengthscale, kernel, lengthscales)
    if penalties is None:
        search = kernels, x, sample, data, members, limited(options.max_steps), alike
        scores, best_steps = lane_by_lane(_search, *stop_gradient(search))
    else:
        penalties = penalties.filled(data)
        search = kernels, x, sample, members, held, penalties, options.absolute
        scores, best_steps = lane_by_lane(_search_penalties, *stop_gradient(search))
    index, steps = _choice(scores, best_steps, held, lengthscales, options.absolute)
    kernel = eqx.tree_at(_lengthscale, kernel, lengthscales[index])
    if penalties is None:
        lam, solution = None, descent(Dense(kernel._block(x, x)), sample, limited(steps))
        cause = first_failure(cause, solution._cause, (all_finite(scores), Cause.DIVERGED))
    else:
        level = jnp.asarray(penalties.lams)[steps]
        solution, lam = penalties.fit(kernel._block(x, x), sample, level)
        cause = first_failure(cause, solution._cause, (all_finite(scores[index]), Cause.UNBOUNDED))
    scores = jnp.where(held > 0, scores, jnp.nan)
    solution, scores = replace_unless(valid, (solution, scores), jnp.nan)
    return Selection(cause, kernel, x, solution, index, scores, best_steps, lam=lam)
