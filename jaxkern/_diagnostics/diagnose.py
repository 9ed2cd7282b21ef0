"""`diagnose`, and its result."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxkern._diagnostics.analysis import Fit, NewRows, analyse, loss_weights
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.frames import require_same_order
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import named_covariates, with_layout
from jaxkern._inputs.linear_terms import new_covariates as read_new_covariates
from jaxkern._linear.curvature import Diagonal
from jaxkern._numerics.arrays import columns, ratio, safe_sqrt
from jaxkern._numerics.rows import nan_rows, without_nan_rows
from jaxkern._problem.expected import expected_hessian
from jaxkern._problem.hessian import curvature_of
from jaxkern._results.printing import figure, summary
from jaxkern._results.status import Cause, Outcome, first_failure, has_point, raise_if_failed
from jaxkern._runtime.compilation import compiled, staged
from jaxkern._runtime.memory import require_room
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import cast, replace_unless, stop_gradient
from jaxkern._solve.fit import Design, assemble, build_gram, read_design
from jaxkern._solve.model import Model
from jaxkern._solve.pipeline import solve_whole_or_by_column
from jaxkern._solve.solution import Solution
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import Inputs, as_inputs, as_start, with_gram
from jaxkern.grams._base import AnyGram
from jaxkern.kernels._base import AnyKernel, Precomputed
from jaxkern.kernels._storage import Storage
from jaxkern.solvers._base import Iterate, Solver


class Diagnostics(Outcome):
    """The result of `diagnose`. Only its `model` has derivatives; those of the rest are zero.

    The standard errors are of the sandwich form, which holds for independent rows with any noise.
    They leave out the bias of smoothing, the choice of `lam`, and the noise of a new observation.

    Attributes:
        model: The fit.
        leverage: Shaped like `y`: how much of a small change of a target its own fit follows.
        degrees_of_freedom: The sum of the leverages.
        loss_weights: Shaped like `y`: the weight under which least squares would pull as the loss
            does. It is one for `Square`, and for `Huber` falls from one as kappa / |residual|.
        intercept_std: The standard error of the intercept.
        covariate_std: Those of `covariate_coef`, or None.
        std: Those of the predictions at `new`, or None without it.
        posterior_std: For `Square`, the standard deviation at `new` of the Gaussian process whose
            mean the fit is. Its covariance is `amplitude` times the kernel. Otherwise None.
        amplitude: The most likely one for this kernel and `lam`, or None.
        influence: If asked for, shaped (new, n, ...): the derivative of each prediction in the
            logarithm of each row's weight. Dropping the row moves it by about minus that.
    """

    model: Model
    leverage: Float[Array, "n ..."]
    degrees_of_freedom: Float[Array, ""]
    loss_weights: Float[Array, "n ..."]
    intercept_std: Float[Array, "..."]
    covariate_std: Float[Array, "covariates ..."] | None
    std: Float[Array, "new ..."] | None
    posterior_std: Float[Array, "new ..."] | None
    amplitude: Float[Array, "..."] | None
    influence: Float[Array, "new n ..."] | None

    def __repr__(self) -> str:
        return summary(
            self,
            lambda: {
                "degrees_of_freedom": figure(self.degrees_of_freedom),
                "largest leverage": figure(self.leverage.max(), 2),
                "model": repr(self.model),
            },
        )


@compiled
def _statistics(
    design: Design,
    gram: AnyGram,
    inputs: Inputs,
    solution: Solution,
    new: NewRows | None,
    influence: bool,
) -> tuple[dict[str, Any], Array]:
    lam = jnp.where(has_point(solution._cause), inputs.lam, 1)
    transformed = build_problem(dataclasses.replace(inputs, lam=jnp.max(lam)))
    problem = transformed.problem
    if not problem.ridge:
        raise ValueError("`diagnose` needs an ordinary kernel, not a tensor kernel.")
    arrays = solution.fitted, solution.coef, solution.dual
    fitted, coef, dual = map(columns, replace_unless(has_point(solution._cause), arrays, 0))
    residual = problem.observed(problem.loss.target(problem.labels) - fitted)
    hessian = expected_hessian(problem, residual, dual, of_new_rows=True)
    curvature = curvature_of(problem, hessian)
    if lam.ndim:
        curvature = Diagonal(curvature(problem.lam / lam))
    row_shape = inputs.y.shape[1:]
    posterior = problem.loss.is_square and not isinstance(design.kernel, Precomputed)
    is_nan: Any = False
    if new is not None:  # Such a row must not spoil the others.
        x, is_nan = without_nan_rows(new.x)
        slopes, more = (None, False) if new.covariates is None else without_nan_rows(new.covariates)
        new, is_nan = NewRows(x, slopes), is_nan | more
    found = analyse(
        Fit(design, gram, transformed, row_shape), curvature, coef, new, influence, posterior
    )

    of_new = {name: getattr(found, name) for name in ("std", "influence")}
    found = found._replace(**jax.tree.map(lambda x: nan_rows(x, is_nan), of_new))

    def shaped(x: Array | None) -> Any:
        return None if x is None else x.reshape((*x.shape[:-1], *row_shape))

    amplitude = None
    posterior_std = None
    if found.variance_left is not None:
        # The restricted likelihood's: yᵀ(G + H⁻¹)⁻¹y over the count of what the intercept leaves.
        free = problem.intercept * problem.zero_intercept.size // coef.shape[1]
        counts = jnp.maximum(jnp.sum(problem.mass > 0, 0) - free, 0).astype(coef.dtype)
        energies = jnp.sum(coef * problem.target, 0)
        is_shared = problem.quadratic.outputs is not None
        amplitude = (
            ratio(jnp.sum(energies), jnp.sum(counts)) if is_shared else ratio(energies, counts)
        )
        posterior_std = nan_rows(safe_sqrt(amplitude * found.variance_left), is_nan)
    fields = dict(
        leverage=shaped(jnp.clip(found.leverage, 0, 1) if problem.elementwise else found.leverage),
        degrees_of_freedom=jnp.sum(found.leverage),
        loss_weights=shaped(loss_weights(problem, residual, dual, hessian)),
        intercept_std=shaped(found.unpenalised_std[0]),
        covariate_std=shaped(found.unpenalised_std[1:]) if problem.has_covariates else None,
        std=shaped(found.std),
        posterior_std=shaped(posterior_std),
        amplitude=amplitude if amplitude is None or not amplitude.ndim else shaped(amplitude),
        influence=shaped(found.influence),
    )
    cause = first_failure(solution._cause, (jnp.all(found.is_precise), Cause.IMPRECISE_ERRORS))
    return replace_unless(has_point(cause), fields, jnp.nan), cause


@staged
def _diagnose(
    design: Design,
    inputs: Inputs,
    solver: Solver | None,
    start: Iterate | None,
    new: NewRows | None,
    influence: bool,
) -> Diagnostics:
    gram, cause = build_gram(design)
    inputs = with_gram(inputs, gram, cause)
    solution = solve_whole_or_by_column(inputs, solver, start, 0)
    fields, cause = _statistics(*stop_gradient((design, gram, inputs, solution, new)), influence)
    return Diagnostics(cause, assemble(design, gram, solution), **fields)


@entry_point("x", "y")
def diagnose(
    kernel: AnyKernel,
    x: ArrayLike,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike,
    *,
    new: ArrayLike | None = None,
    new_covariates: ArrayLike | None = None,
    influence: bool = False,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    intercept: bool = False,
    solver: Solver | None = None,
    init: Solution | Model | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    gram: Storage = "dense",
    centres: Any = None,
    precision: Precision = "float64",
) -> Diagnostics:
    """`fit`, with its leverages, the weights that the loss gave, influences and standard errors.

    For a model that you have, pass its arguments again, and itself as `init`.

    All is exact on a dense Gram of up to 12,000 rows, or entries if the loss or the kernel couples
    the columns, and on a few features. Beyond that the leverages are randomised estimates. So are
    the standard errors at over 128 entries of `new`, unless `influence` is asked for.

    Args:
        new: Points at which to give standard errors. Curves have them on the training grid.
        new_covariates: The covariates of those points.
        influence: Whether to keep each training row's influence on each of them.
        weights: As in `fit`, like the other keywords. Each row counts as one observation.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> kernel, y = jk.kernels.Gaussian(0.2), jnp.sin(6 * x).at[5].set(9)
        >>> found = jk.diagnose(kernel, x, y, jk.losses.Huber(0.1), 0.001, new=[0.3, 0.7])
        >>> print(found.loss_weights.argmin(), found.std.shape)
        5 (2,)
    """
    given = Given(y, weights, mask, intercept, offset, covariates)
    design, sample, layout = read_design(kernel, x, given, gram, centres)
    inputs = as_inputs(sample, loss, lam, None, tol, max_steps)
    rows = None
    if new is not None:
        require_same_order(new=new, new_covariates=new_covariates)
        points = design.kernel._read_new(layout, new, None)[0]
        slopes = None if sample.covariates is None else sample.covariates[0]
        named = named_covariates(layout, new_covariates)
        rows = cast(
            NewRows(points, read_new_covariates(named, slopes, len(points))), sample.y.dtype
        )
        entries = influence * len(points) * sample.y.size
        require_room(
            entries, sample.y.dtype, "The `influence`", "Pass fewer rows of `new` at a time."
        )
    elif influence or new_covariates is not None:
        raise ValueError("`influence` and `new_covariates` belong to points. Pass those as `new`.")
    found = _diagnose(design, inputs, solver, as_start(init, sample), rows, bool(influence))
    return raise_if_failed(
        dataclasses.replace(found, model=with_layout(found.model, layout)), throw
    )
