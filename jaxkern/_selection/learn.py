"""From a kernel of any parameters to a fitted model, by gradient."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxkern._inputs.by_row import map_rows, row_values, with_row_values
from jaxkern._inputs.calls import Call, remembered
from jaxkern._inputs.checks import length, read
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import with_layout
from jaxkern._numerics.arrays import positive_or_one, ratio
from jaxkern._observations.fit import as_blocks, read_blocks
from jaxkern._results.exact import exact
from jaxkern._results.status import first_failure, raise_if_failed
from jaxkern._runtime.compilation import compiled, numpy_rules
from jaxkern._runtime.precision import Precision, coarsest
from jaxkern._runtime.trees import is_traced, stop_gradient
from jaxkern._selection.coordinates import free_leaves
from jaxkern._selection.copies import copies_in_points
from jaxkern._selection.criteria import Criterion, Rows, points_at, sample_of
from jaxkern._selection.cross_validation import CrossValidation, summarize
from jaxkern._selection.folds import as_given, folds_or_rows
from jaxkern._selection.learn_blocks import learn_blocks
from jaxkern._selection.learn_kernel import (
    ALL_FOLDS,
    DECADES,
    SAMPLE,
    Descended,
    adam,
    chances,
    learned_ridge,
    rows_of,
)
from jaxkern._selection.mean_curve import fit_about, has_smooth_mean, with_level, with_smooth_mean
from jaxkern._selection.search import Scoring, Search, Selection, at_best, of_design
from jaxkern._selection.working import Working, bare_problem, has_labels, relative_lam
from jaxkern._solve.by_column import is_by_entry, map_columns
from jaxkern._solve.fit import Design, fit, fit_inputs, read_design
from jaxkern._solve.validate import Inputs, as_inputs
from jaxkern.kernels._base import AnyKernel
from jaxkern.kernels._curves import Separable
from jaxkern.kernels._storage import Storage
from jaxkern.losses._base import Loss, require_no_grid
from jaxkern.losses._regression import Square
from jaxkern.losses._thresholds import open_threshold, with_any_threshold, with_threshold
from jaxkern.solvers._base import Solver

_SAMPLE_OF_CURVES = 256  # Each fold of theirs takes an eigendecomposition.
_POOL = 2500  # Rows from which those are drawn, and on which `lam` is chosen.
# A rough kernel can take all the noise for signal. That suits the square loss, but under a robust
# one it would fit the outliers. So there this share of the held-out variance counts as noise at
# least.
_LEAST_NOISE = 0.1
_LEAST_RESIDUAL = 1e-2  # The held-out variance over the noise's, which on noisy data is above one.
# For classes, the decades count from the `lam` under which a score would vary as much as a label.
# It varies from 3 to 60 times as much.
_DECADES_OF_LABELS = np.arange(-1, -4, -0.5)


@compiled
def _pool(design: Design, inputs: Inputs) -> tuple[Design, Inputs, Array]:
    """At most `_POOL` rows, under weights with which they stand for all; and their share."""
    weights = inputs.live_weights
    chance = chances(inputs, _POOL)
    index = sample_of(Rows(design.x, weights, None, None, chance), _POOL, jax.random.key(1))
    share = jnp.minimum(_POOL / jnp.sum(weights > 0, dtype=weights.dtype), 1)
    names = "y", "mask", "offset", "covariates"
    parts = jax.tree.map(lambda a: a[index], {name: getattr(inputs, name) for name in names})
    parts["weights"] = (weights / jnp.minimum(chance * share, 1))[index]
    parts["loss"] = map_rows(lambda values: values[index], inputs.loss)
    design = design._replace(x=points_at(design.kernel, design.x, index))
    return design, dataclasses.replace(inputs, **parts), share


@compiled
def _loss_and_lams(
    found: Descended, working: Working, inputs: Inputs, loss: Loss, is_separate: bool
) -> tuple[Loss, Array]:
    """With its threshold filled in, and the `lam` that suits it on these rows."""
    problem = bare_problem(found.kernel, inputs)[0]
    count = jnp.sum(problem.weights > 0, dtype=problem.lam.dtype)
    lams = found.ridge / count
    if has_labels(loss):
        lams /= positive_or_one(found.variance)
    elif not loss.is_square:
        residual = problem.observed(found.residual)
        limit = working.limit(residual, problem.mass, False)
        squares = jnp.sum(problem.mass * jnp.clip(residual, -limit, limit) ** 2, 0)
        over_noise = ratio(squares, jnp.sum(problem.mass, 0) * found.variance)
        lams *= jnp.maximum(_LEAST_NOISE * over_noise, 1)
        # On exact targets the residuals are only the ridge's own bias, and far below its noise.
        # Beside those a kink would seem so sharp that it needed a large `lam`.
        residual *= jnp.sqrt(jnp.maximum(ratio(_LEAST_RESIDUAL, over_noise), 1))
        measure = problem.operator.quadrature
        loss = with_threshold(loss, working.unit * residual, problem.mass, measure)
        problem = bare_problem(found.kernel, dataclasses.replace(inputs, loss=loss))[0]
        lams *= relative_lam(problem, working, residual)
    if is_separate:
        return loss, jnp.broadcast_to(lams, inputs.y.shape[1:])
    return loss, jnp.exp(jnp.mean(jnp.log(lams)))


def _without(inputs: Inputs, outliers: Array | None) -> Inputs:
    if outliers is None:
        return inputs
    return dataclasses.replace(inputs, weights=jnp.where(outliers, 0, inputs.row_weights))


def _scoring(design: Design, inputs: Inputs) -> Scoring:
    """Leave-one-out, unless its step would be dense in all the entries of `y`."""
    n = len(inputs.y)
    is_coupled = isinstance(design.kernel, Separable) or not (
        inputs.y.size == n or is_by_entry(inputs.loss, inputs.y)
    )
    has_closed_form = inputs.loss.is_square and inputs.mask is None and inputs.covariates is None
    folds: Any = "leave_one_out"
    if (is_coupled or n > ALL_FOLDS) and not has_closed_form:
        folds = np.random.default_rng(0).permutation(n) % min(4, n)
        folds = folds if n <= ALL_FOLDS else np.where(folds == 0, 0, -1)
    metric = None if inputs.loss.is_square else "loss"
    return Scoring(folds_or_rows(folds, inputs.y, lambda: None), None, metric, "mean", False)


@numpy_rules()
def choose_by_gradient(
    design: Design,
    inputs: Inputs,
    is_free: Any,
    has_lam: bool = False,
    steps: int = 60,
    progress: bool = False,
    is_scored: bool = True,
) -> Selection:
    """All of `learn` but its final fit.

    `is_free` has a flag for each leaf of the kernel. Unless it `is_scored`, a `lam` that needs no
    validation gets none.
    """
    design, inputs = stop_gradient((design, inputs))
    given, share = inputs, 1.0
    pool = design._replace(storage="dense", centres=None)
    if len(inputs.y) > _POOL:
        pool, inputs, share = _pool(pool, inputs)
    loss = inputs.loss
    inputs = dataclasses.replace(inputs, loss=with_any_threshold(loss), tol=None, max_steps=None)
    is_curves = isinstance(design.kernel, Separable)
    is_separate = not (is_curves or has_labels(loss)) and is_by_entry(inputs.loss, inputs.y)
    is_pooled = inputs.y.size > len(inputs.y) and not is_separate
    rows, working, cause = rows_of(pool, inputs, is_pooled)
    ridge = None
    if has_lam and loss.is_square:
        ridge = jnp.sum(given.live_weights > 0, dtype=inputs.lam.dtype) * jnp.atleast_1d(inputs.lam)
    size = min(len(inputs.y), _SAMPLE_OF_CURVES if is_curves else SAMPLE)
    is_rounded = coarsest(inputs.gram_dtype, inputs.y.dtype) != np.float64
    static = size, is_pooled, is_rounded
    criterion = Criterion(adam(steps), design.kernel, rows, working, ridge, *static)
    may_be_robust = not (loss.is_square or has_labels(loss))
    found = learned_ridge(criterion, is_free, may_be_robust, steps, progress)
    outliers = None
    # A convex loss only bounds a curve's pull. At the small `lam` of precise curves, that is still
    # enough for the fit to follow a gross one, and to spoil its neighbours.
    if is_curves and open_threshold(loss) and len(given.y) <= _POOL:
        outliers = found.is_gross
        inputs = _without(inputs, outliers)
    loss, lam = _loss_and_lams(found, working, inputs, loss, is_separate)
    inputs = dataclasses.replace(inputs, loss=loss)
    pool = pool._replace(kernel=found.kernel)
    # The likelihood's own `lam` stands where it has seen all the rows.
    is_final = loss.is_square and size == len(given.y) and not is_curves
    is_final &= len(found.ridge) == lam.size
    decades = _DECADES_OF_LABELS if has_labels(loss) else DECADES
    factors = np.ones(1) if has_lam or is_final else 10**decades
    inputs = dataclasses.replace(inputs, lam=given.lam / share if has_lam else lam)
    factors = jnp.asarray(factors, lam.dtype)
    lams = inputs.lam.ravel()[0] * factors
    whole = with_row_values(loss, row_values(given.loss))
    validation: Any = None
    if is_scored or len(factors) > 1:
        validation, lam = (_validated_columns if inputs.lam.ndim else _validated)(
            pool, inputs, factors
        )
        validation = dataclasses.replace(validation, best_loss=whole)
    best = dataclasses.replace(given, loss=whole, lam=given.lam if has_lam else share * lam)
    cause = first_failure(cause, found.cause)
    return Selection(design._replace(kernel=found.kernel), best, validation, lams, cause, outliers)


@compiled
def _validated(design: Design, inputs: Inputs, factors: Array) -> tuple[CrossValidation, Array]:
    """At those multiples of `lam`; and the best, or the middle one if none has a score."""
    scoring = _scoring(design, inputs)
    grid = dataclasses.replace(inputs, lam=inputs.lam * factors)
    found = of_design(design, grid, *scoring[:3])
    validation = summarize(grid, scoring.folds.members, *found, scoring.aggregate)[0]
    middle = grid.lam[len(factors) // 2]
    return validation, jnp.where(jnp.isfinite(validation.best_score), validation.best_lam, middle)


@compiled
def _validated_columns(
    design: Design, inputs: Inputs, factors: Array
) -> tuple[CrossValidation, Array]:
    """Each at multiples of its own `lam`. The scores are summed."""
    (each, lams), shares = map_columns(
        lambda column: _validated(design, column, factors), inputs, inputs.lam, is_stored=True
    )
    score = jnp.sum(each.score, 0)
    index = jnp.argmin(score)
    parts = jnp.max(each._cause, 0), jnp.sum(each.scores, 0), score, (index,), score[index]
    validation = CrossValidation(*parts, inputs.lam[0] * factors[index], inputs.loss)
    return validation, lams * positive_or_one(shares)


def _merged_copies(x: Any, y: Any, inputs: Inputs) -> tuple[Inputs, Any]:
    """A row beside its copy would seem to have no noise. So the first takes all their weight.

    With the index of each row's first.
    """
    first = copies_in_points(x, y, inputs.weights, inputs.mask)
    if first is None or np.array_equal(first, np.arange(len(first))):
        return inputs, slice(None)
    weights = jnp.zeros_like(inputs.row_weights).at[first].add(inputs.row_weights)
    return dataclasses.replace(inputs, weights=weights), first


def _at_best(best: Search, call: Call) -> Call:
    call = at_best(best, call)
    given = call.arguments
    if best.outliers is not None and not is_traced(best.outliers) and best.outliers.any():
        weights = 1.0 if given["weights"] is None else given["weights"]
        is_kept = ~np.asarray(best.outliers)
        call = Call.of(fit, given | {"weights": read(weights, "weights") * is_kept})
    if call.function is fit and has_smooth_mean(
        given["kernel"], given["loss"], given["intercept"], given["covariates"]
    ):
        return call.turned(fit_about, level=exact(best.model.solution).intercept)
    return call


@remembered(_at_best)
@entry_point("x", "y")
def learn(
    kernel: AnyKernel,
    x: ArrayLike,
    y: ArrayLike | None = None,
    loss: Any = None,
    lam: ArrayLike | None = None,
    *,
    fixed: str | Sequence[str] = (),
    steps: int = 60,
    progress: bool = False,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    intercept: bool = True,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    gram: Storage = "dense",
    centres: Any = None,
    precision: Precision = "float64",
) -> Search:
    """Find every parameter of `kernel` by gradient, and `lam`, and fit with them.

    The kernel follows the marginal likelihood, of targets that outliers cannot capture if the loss
    is robust; or for curves their held-out error. `lam` then follows the loss's own held-out error.
    Derivatives of the model are those of the final fit, with the choice held fixed.

    Args:
        kernel: Its shapes say what is learned: `Gaussian()` has one lengthscale, and
            `Gaussian(np.ones(d))` one for each feature. Lengthscales start from the spread of `x`.
            A period, and any parameter of your own, starts from the value that it has.
        x: The inputs. Or a list of blocks as in `fit_observations`, and then no `y` or `loss`.
        loss: The default is `Square()`. A threshold that is left out, as in `Huber()`, is taken
            from the residuals. Curves that are grossly off are then left out, as `outliers`.
        lam: Give it to hold it fixed. Several targets otherwise each get their own, unless the
            loss or the kernel couples them.
        fixed: The kernel's parameters that keep their values, such as "period" or "left.scale".
        steps: The number of gradient steps.
        progress: Show a tqdm bar, unless under a JAX transformation.
        intercept: As in `fit`, like the other keywords. But for curves with no covariates it is one
            number, and a constant is added to the input kernel, so the mean curve is smooth too.

    Examples:
        >>> x = jax.random.normal(jax.random.key(0), (40, 2))
        >>> best = jk.learn(jk.kernels.Gaussian(jnp.ones(2)), x, jnp.sin(2 * x[:, 0]))
        >>> used, unused = best.model.kernel.lengthscale
        >>> print(unused > 10 * used)
        True
    """
    given = Given(y, weights, mask, intercept, offset, covariates)
    names = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    descent = length(steps, "steps", 1), bool(progress)
    if blocks := as_blocks(kernel, x, loss, given, centres=centres):
        options: Any = dict(intercept=intercept, holding=gram, tol=tol, max_steps=max_steps)
        read_with = functools.partial(read_blocks, kernel, **options)
        return raise_if_failed(learn_blocks(read_with, blocks, lam, names, solver, *descent), throw)
    loss = Square() if loss is None else loss
    design, sample, layout = read_design(kernel, x, given, gram, centres)
    inputs = as_inputs(sample, loss, 1.0 if lam is None else lam, None, tol, max_steps, True)
    require_no_grid(inputs.loss, "`jk.search`")
    design, inputs, level = with_smooth_mean(design, inputs)
    distinct, first = _merged_copies(design.x, as_given(y, sample), inputs)
    is_free = free_leaves(design.kernel, names)
    chosen = choose_by_gradient(design, distinct, is_free, lam is not None, *descent)
    # What the user has given keeps its derivatives.
    design = design._replace(
        kernel=eqx.combine(eqx.filter(chosen.design.kernel, is_free), design.kernel)
    )
    if open_threshold(inputs.loss):
        inputs = dataclasses.replace(inputs, loss=chosen.inputs.loss)
    if lam is None:
        inputs = dataclasses.replace(inputs, lam=chosen.inputs.lam)
    outliers = None if chosen.outliers is None else chosen.outliers[first]
    inputs = _without(inputs, outliers)
    model = with_layout(with_level(fit_inputs(design, inputs, solver, None, 0), level), layout)
    cause = first_failure(chosen.cause, model._cause)
    found = Search(cause, model, chosen.validation, chosen.lams, inputs.lam, outliers)
    return raise_if_failed(found, throw)
