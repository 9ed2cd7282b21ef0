"""M-estimates of location and scale, and the robust objective."""

from typing import Any, Literal, get_args

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._inputs.checks import count, number, one_of, read
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.given import Given
from jaxkern._inputs.missing import split_missing
from jaxkern._inputs.sample import Sample
from jaxkern._numerics.arrays import Scalar, eps
from jaxkern._numerics.averages import Counts, counted, median
from jaxkern._numerics.reductions import all_finite
from jaxkern._numerics.roots import Root
from jaxkern._results.status import Cause, Outcome, first_failure, raise_if_failed
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import cast, replace_unless, stop_gradient
from jaxkern.robust._chi import Chi, Sign
from jaxkern.robust._equations import RootFinder, disperse, locate, standardise
from jaxkern.robust._rho import Gudermannian, Rho
from jaxkern.robust._rule import Pivot, Reweighting, centre, require_functions

Method = Literal["newton", "fixed_point"]


class Estimate(Outcome):
    """What `location` and `scale` return with `full_output=True`.

    Attributes:
        value: The estimate; the last iterate at the step limit, and NaN for invalid input.
        steps: The number of updates.
    """

    value: Float[Array, ""]
    steps: Int[Array, ""]


def _sample(values: Any, weights: Any, mask: Any, name: str) -> Sample:
    shape = read(split_missing(values)[0], name).shape
    if not shape or not shape[0] or shape[1:] not in ((), (1,)):
        raise ValueError(
            f"`{name}` must be a vector with at least one entry; got shape {shape}. "
            "Flatten it, or use `jax.vmap` for one estimate a row."
        )
    return Given(values, weights, mask).sample(name=name)


def _search(method: str, tol: Any, max_steps: Any, dtype: Any) -> RootFinder:
    one_of(method, "method", get_args(Method))
    return RootFinder(
        method == "fixed_point", number(tol, "tol", dtype), count(max_steps, "max_steps")
    )


def _validate(
    sample: Sample, valid: Any, search: RootFinder, finite: Any, positive: Array | None
) -> tuple[Array, Counts, Int[Array, ""]]:
    values = sample.observed[:, 0]
    counts = sample.row_counts
    tol, max_steps = search.limits(values)
    cause = first_failure(
        (all_finite(values), Cause.VALUES),
        sample.rows_cause(),
        (valid, Cause.ROBUST_FUNCTION),
        (all_finite((finite, positive)) & (positive is None or positive > 0), Cause.ROBUST_NUMBER),
        ((tol >= 0) & (max_steps >= 0), Cause.TOL),
    )
    return *replace_unless(cause == 0, (values, counts), 1.0), cause


def _conclude(cause: Array, root: Root) -> Estimate:
    value = jnp.where(cause == 0, root.value, jnp.nan)
    cause = first_failure(
        cause, (jnp.isfinite(value), Cause.ESTIMATE_OVERFLOW), (root.done, Cause.STEP_LIMIT)
    )
    return Estimate(cause, value, root.steps)


def _deliver(estimate: Estimate, throw: bool, full_output: bool) -> Array | Estimate:
    estimate = raise_if_failed(estimate, throw)
    if full_output:
        return estimate
    return estimate.value if throw else jnp.where(estimate.converged, estimate.value, jnp.nan)


@compiled
def _location(
    sample: Sample,
    scale: Array | None,
    rule: Reweighting,
    init: Array | None,
    search: RootFinder,
    hold_scale: bool,
) -> Estimate:
    rule = cast(rule, sample.y.dtype)
    values, counts, cause = _validate(sample, rule.valid(), search, init, scale)
    scale, rule, init = replace_unless(cause == 0, (scale, rule, init), 1.0)
    if scale is not None:
        # Newton's method starts at the median, which is near the root at any scale.
        middle = median(values, counts)
        start = centre(values, rule.pivot, counts) if search.fixed_point else middle
        root = locate(values, scale, rule.rho, counts, start if init is None else init, search)
        # If ψ is flat at every value, the roots fill the gap that has the median at its middle.
        slopes = rule.rho.curvature(stop_gradient(standardise(values - middle, scale)))
        flat = root.done & (jnp.sum(counted(slopes, counts)) < eps(values) ** 2)
        return _conclude(cause, root._replace(value=jnp.where(flat, middle, root.value)))
    spread = rule.spread(values, counts)
    if hold_scale:
        spread = spread._replace(scale=stop_gradient(spread.scale))
    return _conclude(cause, rule.objective(values, spread, counts, init, search))


@compiled
def _scale(
    sample: Sample, chi: Chi, pivot: Pivot | Array, init: Array | None, search: RootFinder
) -> Estimate:
    chi = cast(chi, sample.y.dtype)
    values, counts, cause = _validate(sample, chi.has_valid_parameters(), search, pivot, init)
    chi, pivot, init = replace_unless(cause == 0, (chi, pivot, init), 1.0)
    deviations = values - (centre(values, pivot, counts) if isinstance(pivot, str) else pivot)
    return _conclude(cause, disperse(deviations, chi, counts, init, search))


@entry_point("values")
def location(
    values: ArrayLike,
    scale: Scalar | None = None,
    *,
    rho: Rho = Gudermannian(),
    pivot: Pivot = "mean",
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    method: Method = "newton",
    init: Scalar | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
    throw: bool = True,
    full_output: bool = False,
    precision: Precision = "float64",
) -> Any:
    """The M-estimate of location: the θ with Σ ψ((values − θ)/scale) = 0.

    It moves from the median to the mean as `scale` grows. Where the roots fill an interval, it is
    the median. Derivatives are implicit.

    Args:
        values: A vector.
        scale: A positive number. By default, the one that `objective` chooses.
        rho: The function whose derivative is ψ.
        pivot: The centre of the default scale, and where fixed-point updates start.
        weights: Weight 2 repeats a value, and weight 0 drops it.
        mask: The values that count. The others may be NaN.
        method: Safeguarded Newton steps, or the paper's update (3), θ ← θ + scale · mean ψ.
        init: The first iterate.
        tol: Stop after a step below `tol · scale`. The default follows the method and dtype.
        max_steps: By default 200 Newton steps or 10,000 fixed-point updates.
        throw: Raise on failure. Otherwise a failure gives NaN.
        full_output: Return an `Estimate`, with the status and the number of steps.

    Returns:
        A scalar array, or an `Estimate`.

    Examples:
        >>> print(f"{jk.robust.location([1.0, 2.0, 3.0, 4.0, 100.0], 1.0):.1f}")
        3.1
    """
    sample = _sample(values, weights, mask, "values")
    dtype = sample.y.dtype
    given = number(scale, "scale", dtype)
    start = number(init, "init", dtype)
    search = _search(method, tol, max_steps, dtype)
    estimate = _location(sample, given, Reweighting(rho, Sign(), pivot), start, search, False)
    return _deliver(estimate, throw, full_output)


@entry_point("values")
def scale(
    values: ArrayLike,
    *,
    chi: Chi = Sign(),
    pivot: Pivot | Scalar = "mean",
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    method: Method = "newton",
    init: Scalar | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
    throw: bool = True,
    full_output: bool = False,
    precision: Precision = "float64",
) -> Any:
    """The M-estimate of scale: the s with Σ χ((values − pivot)/s) = 0.

    It is zero if so many values equal the pivot that no root exists. Derivatives are implicit.

    Args:
        values: A vector.
        chi: The function χ. The default gives the median distance from the pivot, in no steps.
        pivot: "mean", "median" or a number. One gross error moves the mean, and so the scale:
            pass "median" for the usual robust estimate.
        weights: Weight 2 repeats a value, and weight 0 drops it.
        mask: The values that count. The others may be NaN.
        method: Safeguarded Newton steps in log s, or the paper's update (4),
            s ← s √(1 − mean χ / χ(0)), which needs a continuous χ.
        init: The first iterate; by default the median distance from the pivot.
        tol: Stop after a relative step below this. The default follows the method and dtype.
        max_steps: By default 200 Newton steps or 10,000 fixed-point updates.
        throw: Raise on failure. Otherwise a failure gives NaN.
        full_output: Return an `Estimate`, with the status and the number of steps.

    Returns:
        A scalar array, or an `Estimate`.

    Examples:
        >>> print(jk.robust.scale([1.0, 2.0, 3.0, 4.0, 100.0], pivot="median"))
        1.0
    """
    sample = _sample(values, weights, mask, "values")
    dtype = sample.y.dtype
    require_functions(chi=chi)
    search = _search(method, tol, max_steps, dtype)
    if search.fixed_point and isinstance(chi, Sign):
        raise ValueError(
            '`method="fixed_point"` cannot converge on the jump of `Sign()`. Pass a continuous '
            "`chi` such as `Geman()`, or leave `method` out."
        )
    for name, given in {"init": init, "tol": tol, "max_steps": max_steps}.items():
        if given is not None and isinstance(chi, Sign):
            raise ValueError(f"`{name}` has no effect with `Sign()`, whose scale is a median.")
    if pivot is None or (isinstance(pivot, str) and pivot not in ("mean", "median")):
        raise ValueError(f'`pivot` must be "mean", "median" or a number; got {pivot!r}.')
    about: Any = pivot if isinstance(pivot, str) else number(pivot, "pivot", dtype)
    estimate = _scale(sample, chi, about, number(init, "init", dtype), search)
    return _deliver(estimate, throw, full_output)


@entry_point("losses")
def objective(
    losses: ArrayLike,
    *,
    rho: Rho = Gudermannian(),
    chi: Chi = Sign(),
    pivot: Pivot = "mean",
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    hold_scale: bool = False,
    throw: bool = True,
    precision: Precision = "float64",
) -> Float[Array, ""]:
    """A stand-in for `losses.mean()` that errant losses move far less.

    It is the `location` of the losses at the scale
    `scale(losses, chi=chi, pivot=pivot) / 0.8263717 / rho.knee`, or the pivot if that is zero.
    It follows any shift and any positive factor of the losses.

    Args:
        losses: One loss for each example.
        rho: The function that defines the location.
        chi: The function that defines the scale.
        pivot: The centre of the scale. The mean is the paper's; the median resists gross errors.
        weights: Weight 2 repeats a loss, and weight 0 drops it.
        mask: The losses that count. The others may be NaN.
        hold_scale: Treat the scale as a constant in derivatives. The gradient is then a weighted
            mean of the examples' gradients, in which errant ones have almost no weight.
        throw: Raise on failure. Otherwise a failure gives NaN.

    Examples:
        >>> losses = jnp.array([1.0, 2.0, 3.0, 4.0, 100.0])
        >>> print(losses.mean().round(), jk.robust.objective(losses, pivot="median").round())
        22.0 3.0
    """
    sample = _sample(losses, weights, mask, "losses")
    estimate = _location(sample, None, Reweighting(rho, chi, pivot), None, RootFinder(), hold_scale)
    result: Any = _deliver(estimate, throw, False)
    return result
