"""How a computation ended, and the message that goes with it."""

import enum
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Int

T = TypeVar("T")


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


class SolveError(RuntimeError):
    """Raised by `throw=True` outside JAX's transformations.

    Inside them JAX raises its own `RuntimeError` with the same message.
    """


class Cause(enum.IntEnum):
    """A status in more detail. Saved files hold these numbers: add, and never renumber.

    The hundreds digit is the `Status`.
    """

    CONVERGED = 0
    STEP_LIMIT = 100
    STALLED = 200
    Y = 300
    GRAM = 301
    X = 302
    INIT = 303
    LAM = 400
    WEIGHTS = 401
    LOSS = 402
    BINARY_LABELS = 403
    CLASS_LABELS = 404
    KERNEL = 405
    MEASURE = 406
    REGULARIZER = 407
    TOL = 408
    PARAMS = 409
    INDEFINITE = 500
    ASYMMETRIC = 501
    OVERFLOW = 700
    TENSOR_OVERFLOW = 304


MESSAGES: dict[int, str] = {
    Cause.CONVERGED: "Converged.",
    Cause.STEP_LIMIT: "The step limit was reached before convergence. Raise `max_steps` or `tol`, "
    "or pass `throw=False` and resume with `init`.",
    Cause.STALLED: "The solve stalled at the precision of the dtype. Standardise the "
    "inputs and `y`, raise `lam` or `tol`, or use float64 "
    "(`jax.config.update('jax_enable_x64', True)`).",
    Cause.Y: "`y` has non-finite values (NaN or infinity). Mark unobserved entries with `mask`.",
    Cause.GRAM: "`gram` has non-finite values (NaN or infinity). Check the inputs and their scale.",
    Cause.X: "`x` has non-finite values (NaN or infinity). Drop or impute them.",
    Cause.INIT: "`init` has non-finite values. Pass a solution that did not fail, or None.",
    Cause.TENSOR_OVERFLOW: "The tensor kernel overflows on these inputs. Scale `x` down, for "
    "example to [-1, 1].",
    Cause.LAM: "`lam` must be positive and finite.",
    Cause.WEIGHTS: "`weights` must be finite, non-negative and not all zero.",
    Cause.LOSS: "A parameter of `loss` is invalid: need kappa > 0, epsilon >= 0 and 0 < tau < 1, "
    "all finite.",
    Cause.BINARY_LABELS: "The labels in `y` must be -1 or +1. For 0/1 labels pass `2 * y - 1`.",
    Cause.CLASS_LABELS: "The labels in `y` must be one-hot rows, observed or masked as a whole. "
    "Use `jax.nn.one_hot(labels, classes)`.",
    Cause.KERNEL: "A parameter of `kernel` is invalid: lengthscales and scales must be positive "
    "and finite.",
    Cause.MEASURE: "`measure` must be positive and finite. Leave points out with `mask`.",
    Cause.REGULARIZER: "A parameter of `regularizer` is invalid: need 1 < p <= 2 and rho >= 0.",
    Cause.TOL: "`tol` and `max_steps` must not be negative.",
    Cause.PARAMS: "`params` must be positive and finite, except where `positive` is False.",
    Cause.INDEFINITE: "`gram` is indefinite. Use a positive semi-definite kernel.",
    Cause.ASYMMETRIC: "`gram` is not symmetric. Pass `kernel(x, x)`.",
    Cause.OVERFLOW: "The objective overflowed. Rescale `y` or the inputs, or use float64.",
}


def declare(status: Status, number: int, message: str) -> int:
    """A cause of a subpackage's own: `number` is 40 to 59 in `flows` and 60 to 79 in `robust`."""
    MESSAGES[100 * status + number] = message
    return 100 * status + number


def first_failure(*checks: tuple[Array | bool, int | Array]) -> Int[Array, ""]:
    """The cause beside the first false condition, or zero."""
    cause = jnp.zeros((), jnp.int32)
    for ok, code in reversed(checks):
        cause = jnp.where(ok, cause, jnp.asarray(code, jnp.int32))
    return cause


class Outcome(eqx.Module):
    """Base of results that can fail."""

    _cause: Int[Array, ""]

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
        return MESSAGES[int(causes[np.argmax(causes != 0)])]


@eqx.filter_jit
def _raise_when_run(result: T, cause: Array) -> T:
    codes = [code for code in MESSAGES if code]
    index = jnp.argmax(cause == jnp.array(codes, jnp.int32))
    return eqx.branched_error_if(result, cause != 0, index, [MESSAGES[code] for code in codes])


def checked(result: T, cause: Any, throw: bool) -> T:
    """`result`, after raising the message of a non-zero `cause` if `throw`."""
    if not throw:
        return result
    if isinstance(cause, Tracer):
        return _raise_when_run(result, cause)
    if int(cause):
        raise SolveError(MESSAGES[int(cause)])
    return result
