"""The ways in which a call in this subpackage can fail."""

from jaxkern._status import Status, declare

STEP_LIMIT = declare(
    Status.STEP_LIMIT, 40, "The step limit was reached before optimality. Raise `max_steps`."
)
STALLED = declare(
    Status.STALLED,
    40,
    "The duality gap stalled at the precision of the dtype. Pass a larger `ridge`, `lam` or "
    "`tol`, or use float64.",
)
TOO_LONG = declare(
    Status.STALLED,
    41,
    "At this `t` the flow depends on eigenvalues of `gram` that are lost to rounding. Lower `t` "
    "or use float64.",
)
Y = declare(
    Status.NON_FINITE_INPUT, 40, "`y` has non-finite values (NaN or infinity). Drop those rows."
)
VALIDATION = declare(
    Status.NON_FINITE_INPUT, 41, "`validation` has non-finite values (NaN or infinity)."
)
CROSS_GRAM = declare(
    Status.NON_FINITE_INPUT, 42, "`cross_gram` has non-finite values (NaN or infinity)."
)
STEP_SIZE = declare(Status.INVALID_PARAMETER, 40, "`step_size` must be positive and finite.")
MOMENTUM = declare(Status.INVALID_PARAMETER, 41, "`momentum` must be at least 0 and below 1.")
COUNTS = declare(
    Status.INVALID_PARAMETER, 42, "`max_steps` must not be negative, and `patience` at least 1."
)
TIME = declare(Status.INVALID_PARAMETER, 43, "`t` must be finite and not negative.")
RADIUS = declare(Status.INVALID_PARAMETER, 44, "`radius` must be finite and not negative.")
RIDGE = declare(Status.INVALID_PARAMETER, 45, "`ridge` must be finite and not negative.")
LENGTHSCALES = declare(Status.INVALID_PARAMETER, 46, "`lengthscales` must be positive and finite.")
EMPTY_FOLD = declare(
    Status.INVALID_PARAMETER, 47, "`mask` leaves a fold with no observed row. Use fewer `folds`."
)
UNBOUNDED = declare(
    Status.UNBOUNDED,
    40,
    "The problem is unbounded, or so nearly that the dtype cannot tell. Pass a positive `ridge`, "
    "such as 1e-3 times the diagonal of `gram`, or raise `lam`.",
)
DIVERGED = declare(
    Status.DIVERGED,
    40,
    "The descent diverged. Lower `step_size`, or the rate of an Optax rule: gradient steps need "
    "less than 2 / (largest eigenvalue of the Gram), and a positive semi-definite Gram.",
)
