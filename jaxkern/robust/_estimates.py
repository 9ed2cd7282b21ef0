"""M-estimates of location and scale, and the robust objective."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._arrays import (
    Scalar,
    all_finite,
    as_array,
    as_float,
    cast,
    constant,
    gate,
    replace_unless,
)
from jaxkern._status import Cause, Outcome, Status, checked, declare, first_failure
from jaxkern.robust._chi import Chi, Sign
from jaxkern.robust._equations import Root, Search, disperse, locate
from jaxkern.robust._rho import Gudermannian, Rho
from jaxkern.robust._rule import BAD_FUNCTION, Pivot, Rule, centre, require_functions
from jaxkern.robust._sample import Keep, kept, median

Method = Literal["newton", "fixed_point"]

_BAD_VALUES = declare(
    Status.NON_FINITE_INPUT,
    60,
    "The values or losses are non-finite (NaN or infinity). Leave those out with `mask`.",
)
_BAD_NUMBER = declare(
    Status.INVALID_PARAMETER,
    61,
    "`scale` must be positive and finite, `pivot` and `init` finite, and the `init` of a scale "
    "positive.",
)
_EMPTY_MASK = declare(Status.INVALID_PARAMETER, 62, "`mask` must keep at least one value.")
_OVERFLOW = declare(Status.DIVERGED, 60, "The estimate overflowed. Rescale the values.")


class Estimate(Outcome):
    """What `location` and `scale` return with `full_output=True`.

    Attributes:
        value: The estimate; the last iterate at the step limit, and NaN for invalid input.
        steps: The number of updates.
    """

    value: Float[Array, ""]
    steps: Int[Array, ""]


def _optional(x: Any, name: str, dtype: Any) -> Array | None:
    return None if x is None else number(x, name, dtype)


def number(x: Any, name: str, dtype: Any) -> Array:
    """A scalar argument as a traced leaf."""
    x = as_array(x, name)
    if x.ndim:
        raise ValueError(
            f"`{name}` must be a scalar; got shape {x.shape}. Use `jax.vmap` for many."
        )
    return x.astype(dtype)


def _sample(values: Any, mask: Any, name: str) -> tuple[Array, Keep]:
    values = as_float(values, name)
    if not values.size or values.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"`{name}` must be a vector with at least one entry; got shape {values.shape}. "
            "Flatten it, or use `jax.vmap` for one estimate a row."
        )
    if mask is None:
        return values.ravel(), None
    mask = as_array(mask, "mask")
    if mask.shape != values.shape:
        raise ValueError(f"`mask` must be shaped like `{name}`, {values.shape}; got {mask.shape}.")
    return values.ravel(), mask.ravel().astype(bool)


def _search(method: str, tol: Any, max_steps: Any, dtype: Any) -> Search:
    if method not in ("newton", "fixed_point"):
        raise ValueError(f'`method` must be "newton" or "fixed_point"; got {method!r}.')
    limits = _optional(tol, "tol", dtype), _optional(max_steps, "max_steps", jnp.int32)
    return Search(method == "fixed_point", *limits)


def _screen(
    values: Array, keep: Keep, valid: Any, search: Search, finite: Any, positive: Array | None
) -> Int[Array, ""]:
    tol, max_steps = search.limits(values)
    return first_failure(
        (all_finite(kept(values, keep)), _BAD_VALUES),
        (keep is None or jnp.any(keep), _EMPTY_MASK),
        (valid, BAD_FUNCTION),
        (all_finite((finite, positive)) & (positive is None or positive > 0), _BAD_NUMBER),
        ((tol >= 0) & (max_steps >= 0), Cause.TOL),
    )


def _conclude(cause: Array, root: Root) -> Estimate:
    value = jnp.where(cause == 0, root.value, jnp.nan)
    cause = first_failure(
        (cause == 0, cause), (jnp.isfinite(value), _OVERFLOW), (root.done, Cause.STEP_LIMIT)
    )
    return Estimate(cause, value, root.steps)


def _deliver(estimate: Estimate, throw: bool, full_output: bool) -> Array | Estimate:
    estimate = checked(estimate, estimate._cause, throw)
    if full_output:
        return estimate
    return estimate.value if throw else jnp.where(estimate.converged, estimate.value, jnp.nan)


@eqx.filter_jit
def _location(
    values: Array,
    keep: Keep,
    scale: Array | None,
    rule: Rule,
    init: Array | None,
    search: Search,
    hold_scale: bool,
) -> Estimate:
    rule = cast(rule, values.dtype)
    cause = _screen(values, keep, rule.valid(), search, init, scale)
    inputs = gate(cause == 0, (kept(values, keep), scale, rule, init))
    values, scale, rule, init = replace_unless(cause == 0, inputs, 1.0)
    if scale is not None:
        # Newton's method starts at the median, which is near the root at any scale.
        start = centre(values, rule.pivot, keep) if search.fixed_point else median(values, keep)
        root = locate(values, scale, rule.rho, keep, start if init is None else init, search)
        return _conclude(cause, root)
    spread = rule.spread(values, keep)
    if hold_scale:
        spread = spread._replace(scale=constant(spread.scale))
    return _conclude(cause, rule.objective(values, spread, keep, init, search))


@eqx.filter_jit
def _scale(
    values: Array, keep: Keep, chi: Chi, pivot: Pivot | Array, init: Array | None, search: Search
) -> Estimate:
    chi = cast(chi, values.dtype)
    cause = _screen(values, keep, chi._valid(), search, pivot, init)
    inputs = gate(cause == 0, (kept(values, keep), chi, pivot, init))
    values, chi, pivot, init = replace_unless(cause == 0, inputs, 1.0)
    deviations = values - (centre(values, pivot, keep) if isinstance(pivot, str) else pivot)
    return _conclude(cause, disperse(deviations, chi, keep, init, search))


def location(
    values: ArrayLike,
    scale: Scalar | None = None,
    *,
    rho: Rho = Gudermannian(),
    pivot: Pivot = "mean",
    mask: ArrayLike | None = None,
    method: Method = "newton",
    init: Scalar | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
    throw: bool = True,
    full_output: bool = False,
) -> Any:
    """The M-estimate of location: the θ with Σ ψ((values − θ)/scale) = 0.

    It moves from the median to the mean as `scale` grows. Derivatives are implicit.

    Args:
        values: A vector.
        scale: A positive number. By default, the one that `objective` chooses.
        rho: The function whose derivative is ψ.
        pivot: The centre of the default scale, and where fixed-point updates start.
        mask: The values that count. The others may be NaN.
        method: Safeguarded Newton steps, or the paper's update (3), θ ← θ + scale · mean ψ.
        init: The first iterate.
        tol: Stop after a step below `tol · scale`. The default follows the method and dtype.
        max_steps: By default 200 Newton steps or 10,000 fixed-point updates.
        throw: Raise on failure. Otherwise a failure gives NaN.
        full_output: Return an `Estimate`, with the status and the number of steps.

    Returns:
        A scalar array, or an `Estimate`.
    """
    values, keep = _sample(values, mask, "values")
    scale, init = _optional(scale, "scale", values.dtype), _optional(init, "init", values.dtype)
    search = _search(method, tol, max_steps, values.dtype)
    estimate = _location(values, keep, scale, Rule(rho, Sign(), pivot), init, search, False)
    return _deliver(estimate, throw, full_output)


def scale(
    values: ArrayLike,
    *,
    chi: Chi = Sign(),
    pivot: Pivot | Scalar = "mean",
    mask: ArrayLike | None = None,
    method: Method = "newton",
    init: Scalar | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
    throw: bool = True,
    full_output: bool = False,
) -> Any:
    """The M-estimate of scale: the s with Σ χ((values − pivot)/s) = 0.

    It is zero if so many values equal the pivot that no root exists. Derivatives are implicit.

    Args:
        values: A vector.
        chi: The function χ. The default gives the median absolute deviation, in no steps.
        pivot: "mean", "median" or a number.
        mask: The values that count. The others may be NaN.
        method: Safeguarded Newton steps in log s, or the paper's update (4),
            s ← s √(1 − mean χ / χ(0)), which needs a continuous χ.
        init: The first iterate; by default the median absolute deviation.
        tol: Stop after a relative step below this. The default follows the method and dtype.
        max_steps: By default 200 Newton steps or 10,000 fixed-point updates.
        throw: Raise on failure. Otherwise a failure gives NaN.
        full_output: Return an `Estimate`, with the status and the number of steps.

    Returns:
        A scalar array, or an `Estimate`.
    """
    values, keep = _sample(values, mask, "values")
    require_functions(chi=chi)
    search = _search(method, tol, max_steps, values.dtype)
    if search.fixed_point and isinstance(chi, Sign):
        raise ValueError(
            '`method="fixed_point"` cannot converge on the jump of `Sign()`. Pass a continuous '
            "`chi` such as `Geman()`, or leave `method` out."
        )
    if pivot is None or (isinstance(pivot, str) and pivot not in ("mean", "median")):
        raise ValueError(f'`pivot` must be "mean", "median" or a number; got {pivot!r}.')
    about: Any = pivot if isinstance(pivot, str) else number(pivot, "pivot", values.dtype)
    estimate = _scale(values, keep, chi, about, _optional(init, "init", values.dtype), search)
    return _deliver(estimate, throw, full_output)


def objective(
    losses: ArrayLike,
    *,
    rho: Rho = Gudermannian(),
    chi: Chi = Sign(),
    pivot: Pivot = "mean",
    mask: ArrayLike | None = None,
    hold_scale: bool = False,
    throw: bool = True,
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
        mask: The losses that count. The others may be NaN.
        hold_scale: Treat the scale as a constant in derivatives. The gradient is then a weighted
            mean of the examples' gradients, in which errant ones have almost no weight.
        throw: Raise on failure. Otherwise a failure gives NaN.
    """
    losses, keep = _sample(losses, mask, "losses")
    estimate = _location(losses, keep, None, Rule(rho, chi, pivot), None, Search(), hold_scale)
    result: Any = _deliver(estimate, throw, False)
    return result
