"""The fields of `Diagnostics`, for a fit on rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._diagnostics.analysis import NewRows, analyse
from jaxkern._diagnostics.sandwich import Sandwich
from jaxkern._diagnostics.setting import Solved
from jaxkern._numerics.arrays import ratio, safe_sqrt
from jaxkern._numerics.rows import nan_rows, without_nan_rows
from jaxkern._results.status import Cause, first_failure, has_point
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.trees import replace_unless
from jaxkern.kernels._base import Precomputed


@compiled
def statistics(
    solved: Solved, sandwich: Sandwich, new: NewRows | None, influence: bool
) -> tuple[dict[str, Any], Array]:
    """With the cause."""
    design, _, inputs, solution = solved
    at = solved.linearised()
    problem, coef = at.fit.transformed.problem, at.coef
    row_shape = inputs.y.shape[1:]
    posterior = problem.loss.is_square and not isinstance(design.kernel, Precomputed)
    is_nan: Any = False
    if new is not None:  # Such a row must not spoil the others.
        x, is_nan = without_nan_rows(new.x)
        slopes, more = (None, False) if new.covariates is None else without_nan_rows(new.covariates)
        new, is_nan = NewRows(x, slopes), is_nan | more
    found = analyse(at, sandwich, new, influence, posterior)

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
        loss_weights=shaped(at.loss_weights),
        intercept_std=shaped(found.unpenalised_std[0]),
        covariate_std=shaped(found.unpenalised_std[1:]) if problem.has_covariates else None,
        std=shaped(found.std),
        posterior_std=shaped(posterior_std),
        amplitude=amplitude if amplitude is None or not amplitude.ndim else shaped(amplitude),
        influence=shaped(found.influence),
    )
    cause = first_failure(solution._cause, (jnp.all(found.is_precise), Cause.IMPRECISE_ERRORS))
    return replace_unless(has_point(cause), fields, jnp.nan), cause
