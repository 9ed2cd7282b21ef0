"""Each column's part of the gap, beside a size that no outlier and no other column inflates.

The objective is a poor yardstick if one outlier, or one column in large units, makes up nearly all
of it. A relative gap of 1e-14 may then leave the rest quite wrong, and the gap's own rounding error
would hide that. So each column is measured by itself, in a way that such a term does not disturb:

    size = Σ mass · pull · (|fitted| + reach),

where a term's *pull* is the size of its loss's slope, which a robust loss bounds. Its *reach* is
the residual that an ordinary term with that pull would have. Columns that the Gram couples are
pooled.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import Columns, eps, ratio
from jaxkern._problem.certificate import Candidate, term_gaps
from jaxkern._problem.problem import Problem

# A term's gap is a difference of numbers as large as its loss. So many of their roundings are no
# gap.
_ROUNDINGS = 64


class ColumnGaps(NamedTuple):
    gap: Float[Array, " groups"]
    size: Float[Array, " groups"]
    pull: Float[Array, " groups"]

    @property
    def errors(self) -> Float[Array, " groups"]:
        """What the gap implies for the predictions: their size times the root of its share."""
        return ratio(jnp.sqrt(self.gap) * jnp.sqrt(self.size), self.pull)


def can_hide_errors(problem: Problem) -> bool:
    """Labels have no outliers, and under the square loss a column's whole fit follows them."""
    loss = problem.loss
    is_ridge = loss.is_square and problem.target.shape[1] == 1
    return not (is_ridge or loss.has_classes or loss.never_stops_falling)


def column_gaps(problem: Problem, point: Candidate) -> ColumnGaps:
    residual = problem.residual(point.fitted, point.intercept)
    gradient = problem.gradient(residual)
    pull = jnp.maximum(jnp.abs(point.dual), jnp.abs(gradient))
    if problem.smoothness is None:
        gaps = _beyond_rounding(problem, point, residual, pull)
        reach = 1 if problem.ordinary_size is None else problem.ordinary_size
    else:  # This is the Fenchel-Young gap where the loss is quadratic, and it does not cancel.
        gaps = (gradient - point.dual) ** 2 / (2 * problem.smoothness)
        reach = pull / problem.smoothness
    parts = gaps, pull * (jnp.abs(point.fitted) + reach), pull
    weighted = (jnp.where(problem.mass > 0, problem.mass * x, 0) for x in parts)
    sums = problem.terms.column_totals(*weighted)
    if point.penalty_gap is not None:
        sums[0] += point.penalty_gap
    is_by_entry = problem.elementwise or problem.smoothness is not None
    if is_by_entry and problem.operator.quadrature is None and not problem.loss.has_classes:
        return ColumnGaps(*sums)
    channels = problem.quadratic.channels if is_by_entry and problem.ridge else 1
    return ColumnGaps(*(jnp.sum(x.reshape(-1, channels), 0) for x in sums))


def _beyond_rounding(
    problem: Problem, point: Candidate, residual: Columns, pull: Columns
) -> Float[Array, "n #m"]:
    """The terms' gaps, less what rounding explains. A row's is shared out among its entries."""
    losses, gaps = term_gaps(problem, point, residual)
    products = problem.terms.integrals(pull * (jnp.abs(residual) + jnp.abs(problem.target)))
    gaps = jnp.fmax(gaps - _ROUNDINGS * eps(gaps) * (jnp.abs(losses) + products), 0)
    if problem.elementwise:
        return problem.terms.join(gaps)
    return (gaps / problem.terms.integrals(jnp.ones_like(residual)))[:, None]
