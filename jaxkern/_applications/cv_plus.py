"""Bands from cross-validation, for data too few to spare a calibration set."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._applications.bands import Level, like_predictions, worst_of_rows
from jaxkern._inputs.checks import require_number, traced
from jaxkern._inputs.entry import entry_point, prediction
from jaxkern._inputs.frames import column_names, require_same_order, with_columns
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import with_layout
from jaxkern._numerics.arrays import columns
from jaxkern._numerics.order import kth_largest_sum
from jaxkern._results.status import Outcome, first_failure, raise_if_failed, require_single
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.groups import map_lanes
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import cast, replace_unless
from jaxkern._selection.copies import copies_in_points
from jaxkern._selection.folds import Folds, as_given, keeps_copies, make_folds, without
from jaxkern._selection.grid import grid_plan
from jaxkern._selection.scores import scored
from jaxkern._solve.fit import Design, assemble_many, build_gram, read_design
from jaxkern._solve.model import Model, call_many
from jaxkern._solve.pipeline import solve_inputs
from jaxkern._solve.validate import Inputs, as_inputs, with_gram
from jaxkern.kernels._base import AnyKernel
from jaxkern.kernels._storage import Storage
from jaxkern.losses._base import Loss, require_no_grid
from jaxkern.solvers._base import Solver

_FOLDS = 10
_SORTED = 2**22  # Entries that are sorted at once.


class CrossBands(Outcome):
    """The result of `cv_plus`. Call it on new points for the lower and upper edges.

    Attributes:
        models: A `Model` whose solutions are stacked over the folds.
        errors: The held-out error of each row of each fold, over `scale`; or infinity for padding.
        scale: As given, or None if there was one for each row.
        coverage: As given.
    """

    models: Model
    errors: Float[Array, "folds longest"]
    scale: Float[Array, "..."] | None
    coverage: Float[Array, ""]
    _position: Int[Array, ""] = eqx.field(repr=False)
    _link: Loss | None = eqx.field(repr=False)  # The loss, if it has a link.

    @property
    def _values_of_dtype(self) -> Any:
        return self.errors

    @prediction("x")
    def __call__(
        self,
        x: ArrayLike,
        *,
        scale: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
    ) -> tuple[Array, Array]:
        """The edges at the rows of `x`, on the scale of `y`; for curves, on the training grid.

        `scale` is that of the new rows, if `cv_plus` had one for each row.
        """
        require_single(self)
        if (scale is None) == (self.scale is None):
            verb = "need" if scale is None else "take no"
            raise ValueError(f"These bands were calibrated so that they {verb} `scale`.")
        values = call_many(self.models, x, offset=offset, covariates=covariates)
        values = values if self._link is None else self._link.inverse_link(values)
        widths: Any = self.scale if scale is None else like_predictions(scale, "scale", values[0])
        return _edges(values, *cast((self.errors, widths), values.dtype), self._position)


@compiled
def _edges(values: Array, errors: Array, scale: Array, position: Array) -> tuple[Array, Array]:
    """Each row proposes its own fold's prediction, plus or less its own error."""

    count = jnp.sum(errors != jnp.inf, dtype=jnp.int32)
    padded = jnp.pad(errors, ((0, 0), (0, 1)), constant_values=jnp.inf)
    falling = -jnp.sort(jnp.where(padded == jnp.inf, jnp.inf, -padded))

    def upper(of_folds: Array) -> Array:
        select = functools.partial(kth_largest_sum, falling, count - position)
        edge = jax.vmap(select, 1)(columns(of_folds)).reshape(of_folds.shape[1:])
        return jnp.where(jnp.isnan(errors[0, 0]), jnp.nan, edge)

    def both(of_folds: Array) -> tuple[Array, Array]:
        return -upper(-of_folds), upper(of_folds)

    scale = jnp.where(scale > 0, scale, jnp.nan)
    by_point = jnp.moveaxis(values / scale, 1, 0)
    size = min(errors.size, len(errors) ** 2) * columns(by_point[:, 0]).shape[1]
    if not isinstance(by_point.shape[0], int) or len(by_point) * size <= _SORTED:
        low, high = jax.vmap(both)(by_point)
    else:
        low, high = jax.lax.map(both, by_point, batch_size=max(_SORTED // size, 1))
    return scale * low, scale * high


@compiled
def _fit(
    design: Design, inputs: Inputs, folds: Folds, solver: Solver | None, level: Level, scale: Array
) -> CrossBands:
    gram, cause = build_gram(design)
    inputs = with_gram(inputs, gram, cause)
    plan = grid_plan(inputs, solver, len(folds.sizes))
    solutions = map_lanes(
        lambda members: solve_inputs(without(inputs, members), plan), folds.members
    )
    y = inputs.observed.reshape(inputs.y.shape)

    def errors_of(members: Array, fitted: Array) -> Array:
        errors = worst_of_rows(jnp.abs(y - inputs.loss.inverse_link(fitted)) / scale, inputs.mask)
        errors = jnp.where(inputs.row_weights > 0, errors, jnp.inf)
        return jnp.where(scored(members, len(y)), errors[members], jnp.inf)

    errors = jax.vmap(errors_of)(folds.members, solutions.fitted)
    position, cause = level.rank(jnp.sum(errors != jnp.inf), scale)
    cause = first_failure(jnp.max(solutions._cause), cause)
    link = inputs.loss if inputs.loss._has_link else None
    models = assemble_many(design, gram, solutions)
    errors = replace_unless(cause == 0, errors, jnp.nan)
    shared = None if scale.ndim == y.ndim else scale
    return CrossBands(cause, models, errors, shared, level.coverage, position, link)


@entry_point("x", "y")
def cv_plus(
    kernel: AnyKernel,
    x: ArrayLike,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike,
    coverage: ArrayLike = 0.9,
    *,
    folds: Any = None,
    scale: ArrayLike = 1.0,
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
) -> CrossBands:
    """Bands that use every row both to fit and to calibrate. The folds share one factorisation.

    This is CV+, of Barber, Candès, Ramdas and Tibshirani, "Predictive inference with the
    jackknife+". It is proved to miss at most about twice as often as `coverage` allows, and mostly
    misses no more than that allows. A band for curves holds the whole curve.

    Args:
        coverage: Between 0 and 1.
        folds: As in `cross_validate`. The default deals the rows into ten.
        scale: The relative width: for each column, or with as many axes as `y` for each row. It
            must not have been fitted to these targets.
        weights: As in `fit`, like the other keywords. Each row that counts calibrates once.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> kernel, y = jk.kernels.Gaussian(0.2), jnp.sin(6 * x)
        >>> lower, upper = jk.cv_plus(kernel, x, y, jk.losses.Square(), 0.001)([0.5])
        >>> print(lower < jnp.sin(3.0), jnp.sin(3.0) < upper)
        [ True] [ True]
    """
    given = Given(y, weights, mask, intercept, offset, covariates)
    design, sample, layout = read_design(kernel, x, given, gram, centres)
    inputs = as_inputs(sample, loss, lam, None, tol, max_steps)
    require_number(inputs.lam, "lam")
    require_no_grid(inputs.loss, "`jax.vmap`")
    widths = traced(with_columns(scale, column_names(y), "scale"), "scale", sample.y.dtype)
    shape = sample.y.shape
    if widths.shape not in ((), shape[1:], shape, shape[:1] + (1,) * (len(shape) - 1)):
        raise ValueError(
            f"`scale` must be a number, or one for each column, row or entry; got {widths.shape}."
        )
    require_same_order(y=y, scale=scale)
    copies = copies_in_points(x, y, weights, mask) if keeps_copies(folds) else None
    count = min(_FOLDS, len(sample.y)) if folds is None else folds
    splits = make_folds(count, as_given(y, sample), folds is None, copies)
    found = _fit(design, inputs, splits, solver, Level.of(coverage, sample.y), widths)
    models = with_layout(found.models, layout)
    return raise_if_failed(dataclasses.replace(found, models=models), throw)
