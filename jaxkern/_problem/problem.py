"""One problem as the solvers see it: a Gram's operator, and a loss applied row by row."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._linear.span import Intercept, Span
from jaxkern._numerics.arrays import Columns, eps, positive_or_one, ratio
from jaxkern._numerics.reductions import constant_dot
from jaxkern._problem.block_terms import BlockTerms
from jaxkern._problem.terms import Terms, is_piecewise_linear
from jaxkern._runtime.precision import result_dtype
from jaxkern.convex import ConvexFunction
from jaxkern.grams._operator import Operator, Quadratic
from jaxkern.losses._base import Loss
from jaxkern.losses._mixed import Mixed
from jaxkern.losses._stacked import Stacked

# A row's step is inversely proportional to its weight. This share of the mean weight keeps the step
# finite on a row of weight zero, and is too small to shorten the step of any row that matters.
_LEAST_WEIGHT = 1e-12


def evaluated(gram: Operator, coef: Columns) -> tuple[Columns, Float[Array, ""]]:
    return gram.evaluate(coef)


class Problem(eqx.Module):
    """What a `Solver` is given: checked arrays of one dtype, with a column for each output.

    The dual variable α has the shape of `target`. It maximises

        Σ mass · (α · target − loss*(α)) − lam · Q(coef),    coef = mass · α / lam,

    where Q is half the Gram's quadratic form, or its like for another regularizer. The gradient of
    Q is `fitted`. With an intercept, the columns of `coef` must sum to zero. With covariates
    they must be orthogonal to those too, and the intercept has a row for each.

    A term of the loss is an entry if the loss is `elementwise`, and otherwise a row.

    Attributes:
        target: The residual is this less the prediction.
        weights: Of the rows. They sum to one.
        mass: The row's weight times the column's measure, and zero where `y` is unobserved.
        mask: Where `y` is observed, or None if everywhere.
        lam: The weight of the regularizer.
        intercept: Whether there is one, or there are covariates.
        elementwise: Whether the loss is a sum over entries.
        smooth: Whether its gradient is known to be continuous.
        piecewise_linear: Whether the loss says that it is so.
        loss: The `canonical_form` of the loss.
        labels: `y` in columns, with the loss's `placeholder` where it is unobserved.

    Any member that is not shown here is the library's own, and may change between releases.
    """

    operator: Operator  # Q, and its gradient.
    loss: Loss
    labels: Columns
    target: Columns
    weights: Float[Array, " n"]
    mass: Columns
    mask: Bool[Array, "n m"] | None
    lam: Float[Array, ""]
    intercept: bool = eqx.field(static=True)
    elementwise: bool = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    piecewise_linear: bool = eqx.field(static=True)
    # Of each column's targets, whatever its outliers. None for a smooth loss.
    ordinary_size: Float[Array, " m"] | None = None
    span: Span = Span()  # The columns that the intercept multiplies.
    # The relative error that a sum over the weights may have.
    data_rounding: float = eqx.field(static=True, default=0.0)

    @property
    def has_covariates(self) -> bool:
        """Whether the intercept has a row for each of several unpenalised columns."""
        return self.span.basis is not None

    @property
    def zero_intercept(self) -> Intercept:
        """Zeros in the shape of an intercept."""
        return self.span.zeros(self.target)

    @property
    def _unpenalised(self) -> Span | None:
        return self.span if self.intercept else None

    @property
    def ridge(self) -> bool:
        """Whether the penalty is ½‖h‖², which makes `fitted` linear."""
        return self.operator.is_quadratic

    @property
    def smoothness(self) -> Any:
        """A Lipschitz constant of `gradient`, or None."""
        first = self._first_term.smoothness
        if isinstance(first, float | None) or not isinstance(self.loss, Stacked):
            return first
        return jnp.max(self.terms.map(lambda f: f.smoothness))

    @property
    def _is_mixed(self) -> bool:
        """Whether it is made of blocks of observations."""
        return isinstance(self.loss, Mixed)

    @property
    def _first_term(self) -> ConvexFunction:
        """For what all the terms have in common."""
        return self.loss.term(self.terms.split(self.labels)[0])

    @property
    def _may_be_smooth(self) -> bool:
        """A formula's program does not show whether its pieces join without a kink."""
        return self.loss._is_a_formula and not self.smooth

    def coef(self, dual: Columns) -> Columns:
        """The coefficients that belong to a dual point."""
        return self.mass * dual / self.lam

    def dual(self, coef: Columns) -> Columns:
        """The inverse of `coef`, and zero where there is no mass."""
        return ratio(self.lam * coef, self.mass)

    def fitted(self, coef: Columns) -> Columns:
        """The predictions, without the intercept. It costs one product with the Gram."""
        return self.operator.apply(coef)

    def observed(self, x: Columns) -> Columns:
        """`x`, with zeros where `y` is unobserved."""
        return x if self.mask is None else jnp.where(self.mask, x, 0)

    def residual(self, fitted: Columns, intercept: Intercept | int = 0) -> Columns:
        """`target` less the prediction, and zero where unobserved."""
        return self.observed(self.target - self.span.at_rows(intercept) - fitted)

    def risk(self, residual: Columns) -> Float[Array, ""]:
        """The weighted mean of the loss."""
        return self.terms.total(self.terms.losses(residual))

    def gradient(self, residual: Columns) -> Columns:
        """The gradient of each term, or a subgradient."""
        return self.terms.join(self.terms.map(lambda f, r: f.gradient(r), residual))

    def prox(self, residual: Columns, step: Array) -> Columns:
        """The prox of each term. `step` broadcasts, and is constant along a term."""
        return self.terms.join(self.terms.map(lambda f, r, t: f.prox(r, t[0]), residual, step))

    def dual_prox(self, x: Columns, step: Array) -> Columns:
        """The prox of each term's conjugate."""
        return self.terms.join(self.terms.map(lambda f, x, t: f.conjugate().prox(x, t[0]), x, step))

    def steps(self, norm: Array) -> Array:
        """Proximal steps for α that amount to the step 1 / `norm` for the coefficients."""
        weights = jnp.maximum(self.weights, _LEAST_WEIGHT / len(self.weights))
        measure = self.operator.quadrature
        weights = weights if measure is None else weights / len(measure)
        return self.terms.levelled(self.lam / (weights[:, None] * positive_or_one(norm)))

    @property
    def terms(self) -> Terms:
        measure = self.operator.quadrature
        kind: Any = BlockTerms if self._is_mixed else Terms
        return kind(
            self.loss, self.labels, self.weights, self.mass, self.mask, measure, self.elementwise
        )

    @property
    def quadratic(self) -> Quadratic:
        """Q under the ridge penalty. Its `inputs` are the `jk.grams.Gram` of the rows."""
        assert isinstance(self.operator, Quadratic)
        return self.operator

    def evaluate(self, coef: Columns) -> tuple[Columns, Float[Array, ""]]:
        """The fitted values and the penalty."""
        if not self.ridge:
            return self.operator.evaluate(coef)
        fitted = self.fitted(coef)
        return fitted, constant_dot(coef, fitted) / 2


def make_problem(
    operator: Operator,
    loss: Loss,
    labels: Columns,
    weights: Array,
    mask: Any,
    lam: Array,
    intercept: bool,
    span: Span = Span(),
) -> Problem:
    elementwise = labels.shape[1] == 1 or loss.term(labels[0]).elementwise
    label = labels[0, :1] if elementwise else labels[0]
    mass = weights[:, None] * (1 if operator.quadrature is None else operator.quadrature)
    mass = jnp.broadcast_to(mass, labels.shape) if mask is None else jnp.where(mask, mass, 0)
    return Problem(
        operator=operator,
        loss=loss,
        labels=labels,
        target=loss.target(labels),
        weights=weights,
        mass=mass,
        mask=mask,
        lam=lam,
        intercept=intercept or span.basis is not None,
        span=span,
        data_rounding=max(8 * eps(lam), float(jnp.finfo(result_dtype(lam)).eps)),
        elementwise=elementwise,
        smooth=loss.term(label)._is_smooth,
        piecewise_linear=is_piecewise_linear(loss, label, elementwise),
    )
