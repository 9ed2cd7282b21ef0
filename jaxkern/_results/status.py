"""How a computation ended, and the message that goes with it."""

import enum
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, Int

from jaxkern._results.exact import Exact
from jaxkern._runtime.deferred import deferred

T = TypeVar("T")
_ROUNDED_GRAM = (
    "The Gram is in {}, and at this `lam` its rounding may spoil the predictions. Give the kernel "
    "to `fit`, or pass `kernel.make_gram(x)` or a float64 array. A kernel of your own must "
    "return the dtype that it computes in. Or raise `lam`."
)


class Status(enum.IntEnum):
    """Values of a result's `status`, an integer array that compares equal to these."""

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    NON_FINITE_INPUT = 3
    INVALID_PARAMETER = 4
    INDEFINITE_GRAM = 5
    UNBOUNDED = 6
    DIVERGED = 7
    INFEASIBLE = 8


class SolveError(RuntimeError):
    """Raised by `throw=True` outside JAX's transformations.

    Inside them JAX raises its own `RuntimeError` with the same message.
    """


class Cause(enum.IntEnum):
    """A status in more detail, with its message. The hundreds digit is the `Status`.

    Saved files hold these numbers: add, and never renumber.
    """

    message: str

    def __new__(cls, number: int, message: str = "") -> "Cause":
        cause = int.__new__(cls, number)
        cause._value_ = number
        cause.message = message
        return cause

    # fmt: off
    CONVERGED = 0, "Converged."
    STEP_LIMIT = 100, (
        "The step limit was reached before convergence. Raise `max_steps` or `tol`, or pass "
        "`throw=False` and resume with `init`."
    )
    BROKEN_SHAPE = 101, (
        "A shape holds at its knots, but is plainly broken between them: see `violations`. Give it "
        "more `knots`, a smaller `region`, or a smoother kernel."
    )
    FINAL_STEP_LIMIT = 140, "The step limit was reached before optimality. Raise `max_steps`."
    STALLED = 200, (
        "The solve stalled at the limit of its precision. Standardise the inputs and `y`, or raise "
        "`lam` or `tol`. If you passed `precision`, leave it out."
    )
    IMPRECISE = 201, (
        "Rounding error in the predictions may exceed 1% of the spread of `y`, because `lam` is "
        "tiny beside the Gram's diagonal. Standardise the inputs, or raise `lam`."
    )
    IMPRECISE_ERRORS = 202, (
        "The fit converged, but rounding would spoil its leverages and standard errors. Raise "
        "`lam`, or drop columns that nearly depend on others. If you passed `precision`, leave it "
        "out."
    )
    FLOAT32_GRAM = 203, _ROUNDED_GRAM.format("float32")
    BFLOAT16_GRAM = 204, _ROUNDED_GRAM.format("bfloat16")
    FLOAT16_GRAM = 205, _ROUNDED_GRAM.format("float16")
    FLOAT32_PRECISION = 206, (
        "float32 has too few digits for this problem. Leave out `precision='float32'`."
    )
    FAR_STEP = 207, (
        "At this `lam`, one Newton step is far from a refit without the row. Raise `lam`, or use "
        "`cross_validate`."
    )
    LIKELIHOOD = 208, (
        "The marginal likelihood is lost to rounding, or an intercept has no curvature. Raise "
        "`lam`, and pass a Gram from `kernel.make_gram(x)`."
    )
    PENALIZED_STALLED = 240, (
        "The duality gap stalled at the limit of its precision. Pass a larger `ridge`, `lam` or "
        "`tol`. If you passed `precision`, leave it out."
    )
    TOO_LONG = 241, (
        "At this `t` the flow depends on eigenvalues of `gram` that are lost to rounding. Lower "
        "`t`. If you passed `precision`, leave it out."
    )
    Y = 300, (
        "`y` has non-finite values (NaN or infinity). Pass a `mask` that is True where `y` is "
        "observed."
    )
    GRAM = 301, "`gram` has non-finite values (NaN or infinity). Check the inputs and their scale."
    X = 302, "`x` has non-finite values (NaN or infinity). Drop or impute them."
    INIT = 303, "`init` has non-finite values. Pass a solution that did not fail, or None."
    TENSOR_OVERFLOW = 304, "The tensor kernel overflows on these inputs. Scale `x` down to [-1, 1]."
    PREDICTIONS = 305, "`predictions` has non-finite values (NaN or infinity)."
    TIMES = 306, "`times` has non-finite values (NaN or infinity)."
    OFFSET = 307, (
        "`offset` has non-finite values (NaN or infinity). Give a row of no exposure the weight 0."
    )
    COVARIATES = 308, "`covariates` has non-finite values (NaN or infinity). Drop or impute them."
    OPERATOR = 309, "An `operator` or its `arguments` have non-finite values (NaN or infinity)."
    SAVED_Y = 340, "`y` has non-finite values (NaN or infinity)."  # Only in files of a060cad.
    VALIDATION = 341, "`validation` has non-finite values (NaN or infinity)."
    CROSS_GRAM = 342, "`cross_gram` has non-finite values (NaN or infinity)."
    VALUES = 360, "The values are non-finite (NaN or infinity). Leave those out with `mask`."
    LAM = 400, "`lam` must be positive and finite."
    WEIGHTS = 401, "`weights` must be finite, non-negative and not all zero."
    LOSS = 402, (
        "A parameter of `loss` is invalid: need kappa > 0, scale > 0, epsilon >= 0, 0 < tau < 1 "
        "and 1 <= power <= 2, all finite."
    )
    BINARY_LABELS = 403, (
        "The labels in `y` must be -1 or +1. For 0/1 labels pass `2 * y - 1`, and for shares use "
        "`Binomial`."
    )
    CLASS_LABELS = 404, (
        "The labels in `y` must be one-hot rows, observed or masked as a whole. Use "
        "`jax.nn.one_hot(labels, classes)`."
    )
    KERNEL = 405, (
        "A parameter of `kernel` is invalid: lengthscales and scales must be positive and finite."
    )
    MEASURE = 406, "`measure` must be positive and finite. Leave points out with `mask`."
    REGULARIZER = 407, "A parameter of `regularizer` is invalid: need 1 < p < ∞ and rho >= 0."
    TOL = 408, "`tol` and `max_steps` must not be negative."
    PARAMS = 409, "`params` must be positive and finite, except where `positive` is False."
    METRIC = 410, "`metric` is NaN or infinite on the held-out rows, so there is no best score."
    SUPPORT = 411, "More rows have a coefficient than `size` keeps. Raise `size`."
    IDS = 412, "`ids` must be positions of rows of `x`, from 0 to len(x) − 1."
    COVERAGE = 413, "`coverage` must lie between 0 and 1, and `scale` be positive and finite."
    FEW_ROWS = 414, (
        "Too few rows for this `coverage`: it takes coverage / (1 − coverage), so 9 for 0.9. Hold "
        "out more, or lower it."
    )
    LEVELS = 415, "`levels` must lie between 0 and 1."
    NO_GRADIENT = 416, (
        "The score has no finite gradient in `params`. Check that `metric` and `build` are "
        "differentiable there."
    )
    LABELS = 417, "`y` has values that `loss` does not take."
    PIECES = 418, (
        "The slopes and kinks of `loss` must be finite and in increasing order, and the slopes "
        "must run from at most zero to at least zero."
    )
    DEPENDENT = 419, (
        "The `covariates`, with the intercept if there is one, are linearly dependent on the rows "
        "that are fitted. Drop a column, such as one level of a factor. If you passed "
        "`precision`, leave it out."
    )
    NEGATIVE = 420, "`y` must not be negative under this loss, nor zero under `Tweedie(2)`."
    FORMULA = 421, (
        "For some entry of `y`, the formula of `loss` or its derivative is NaN or infinite at "
        "every prediction that was tried. Check `y` and the parameters, and write 0 · log(0) by "
        "`xlogy`."
    )
    NOT_CONVEX = 422, "The formula of `loss` is not convex in the prediction, so no gap bounds it."
    DOMAIN = 423, (
        "The predictions could not be kept where the formula of `loss` is finite. Add an "
        "intercept, lower `lam`, or use a link such as `exp(prediction)`."
    )
    COARSE_X = 424, (
        "In float32, `x` is too coarse for the scale of `kernel`, as dates are. Centre it, or "
        "leave out `precision='float32'`."
    )
    NOISE = 425, "`noise` must be positive."
    NOT_LINEAR = 426, (
        "An `operator` is not linear in the function. Move any term without the function to `y`, "
        "and linearise the rest about your last fit."
    )
    BLOCK_WEIGHT = 427, "The `weight` of a block must be finite and not negative."
    FREE_INTERCEPT = 428, "No block depends on the intercept. Pass `intercept=False`."
    BOUNDS = 429, "A bound is NaN, or infinite on the side that it is to hold."
    STEP_SIZE = 440, "`step_size` must be positive and finite."
    MOMENTUM = 441, "`momentum` must be at least 0 and below 1."
    COUNTS = 442, "`max_steps` must not be negative, and `patience` at least 1."
    TIME = 443, "`t` must be finite and not negative."
    RADIUS = 444, "`radius` must be finite and not negative."
    RIDGE = 445, "`ridge` must be finite and not negative."
    LENGTHSCALES = 446, "`lengthscales` must be positive and finite."
    EMPTY_FOLD = 447, "`mask` or `weights` leave a fold with no row. Use fewer `folds`."
    ROBUST_FUNCTION = 460, (
        "A parameter of `rho` or `chi` is invalid: need a finite c > 0, and `beta` between 0 and "
        "the limit of `chi.rise`."
    )
    ROBUST_NUMBER = 461, (
        "`scale` must be positive and finite, `pivot` and `init` finite, and the `init` of a "
        "scale positive."
    )
    EMPTY_MASK = 462, "Nothing is observed: `mask` must keep a value of positive weight."
    INDEFINITE = 500, (
        "`gram` is indefinite. Use a positive semi-definite kernel, and at a small `lam` a Gram "
        "that has never been rounded to float32."
    )
    ASYMMETRIC = 501, "`gram` is not symmetric. Pass `kernel(x, x)`."
    NOT_SMOOTH = 502, (
        "The kernel is not smooth enough for an `operator`. `Matern32` has one derivative, "
        "`Matern52` two, and `Gaussian` all. A formula of your own must have them where its two "
        "points coincide."
    )
    NO_MINIMUM = 600, (
        "No minimum exists: the loss goes on falling as an unpenalised coefficient grows. That is "
        "so if a covariate separates the classes, or picks out counts that are all zero. Drop it, "
        "or move it into `x`."
    )
    UNBOUNDED = 640, (
        "The problem is unbounded, or so nearly that the dtype cannot tell. Pass a positive "
        "`ridge`, such as 1e-3 times the diagonal of `gram`, or raise `lam`."
    )
    OVERFLOW = 700, (
        "The objective overflowed. Rescale `y` or the inputs. If you passed `precision`, leave it "
        "out."
    )
    DIVERGED = 740, (
        "The descent diverged. Lower `step_size`, or the rate of an Optax rule: gradient steps "
        "need less than 2 / (largest eigenvalue of the Gram), and a positive semi-definite Gram."
    )
    ESTIMATE_OVERFLOW = 760, "The estimate overflowed. Rescale the values."
    INFEASIBLE = 800, (
        "The constraints contradict each other, or no function of this kernel meets them. Loosen "
        "them, shorten the lengthscale, or add an intercept."
    )
    # fmt: on


def first_failure(*checks: tuple[Array | bool, int | Array] | Array | int) -> Int[Array, ""]:
    """The first cause that applies, or zero. A check is `(ok, cause)`, or a cause that may be 0."""
    cause: Any = np.int32(0)
    for check in reversed(checks):
        ok, code = check if isinstance(check, tuple) else (check == 0, check)
        if ok is not True:
            cause = jnp.where(ok, cause, np.int32(code) if isinstance(code, int) else code)
    return jnp.asarray(cause)


def has_point(cause: Array) -> Bool[Array, ""]:
    """Whether there is an iterate to show, if not an optimal one."""
    return cause < 100 * Status.NON_FINITE_INPUT


class Reporter(Exact):
    """Base of every result and model: it says how its computation ended."""

    if TYPE_CHECKING:  # A field or a property of each subclass.

        @property
        def _cause(self) -> Int[Array, ""]: ...

    @property
    def status(self) -> Int[Array, ""]:
        """One of `Status`."""
        return self._cause // 100

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether `status` is `Status.CONVERGED`."""
        return self._cause == 0

    @property
    def message(self) -> str:
        """The status in words, with a remedy; of the first failure in a batch. Not for `jit`."""
        causes = np.ravel(self._cause)
        return Cause(int(causes[np.argmax(causes != 0)])).message


class Outcome(Reporter):
    """A result that holds its own cause."""

    _cause: Int[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]


def require_single(result: Reporter) -> None:
    if jnp.ndim(result._cause):
        raise ValueError(
            f"This is a batch of results, of shape {result._cause.shape}. Use it under `jax.vmap`, "
            "or pick one with `jax.tree.map(lambda a: a[i], result)`."
        )


def _one_unless_failed(cause: Array) -> Float[Array, ""]:
    """It raises at once if it can, as under `jax.grad` without `jit`, or else when it runs."""
    if not isinstance(cause, Tracer):
        if int(cause):
            raise SolveError(Cause(int(cause)).message)
        return np.float32(1)  # pyright: ignore[reportReturnType]
    codes = list(Cause)
    index = jnp.sum(cause > np.array(codes, np.int32))
    messages = [code.message for code in codes]
    return eqx.branched_error_if(jnp.ones((), jnp.float32), cause != 0, index, messages)


@eqx.filter_jit
def _times(result: T, one: Array) -> T:
    """Under `EQX_ON_ERROR=nan` a failure makes `one` NaN, which must leave the status readable."""

    def times(x: Any) -> Any:
        return x * (one if eqx.is_inexact_array(x) else one != 0).astype(x.dtype)

    return jax.tree.map(lambda x: times(x) if eqx.is_array(x) else x, result)


def raise_if_failed(result: T, throw: bool, cause: Any = None) -> T:
    """`result`, after raising the message of a non-zero `cause`, its own by default, if `throw`.

    Under a trace its arrays are multiplied by a one that raises, and so is every derivative.
    """
    if not throw:
        return result
    cause = result._cause if cause is None else cause  # pyright: ignore[reportAttributeAccessIssue]
    one = deferred(_one_unless_failed, np.float32(1), cause)
    return _times(result, one) if isinstance(one, Tracer) else result
