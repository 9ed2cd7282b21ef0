"""One problem as the solvers see it: a Gram's operator, and a loss applied row by row."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._core.arrays import Columns, positive_or_one, ratio, totals
from jaxkern.convex._base import ConvexFunction
from jaxkern.grams._operator import Operator, Quadratic
from jaxkern.losses._base import Loss, Pieces
from jaxkern.solvers._grain import RoundingModel, with_compensated_product

Intercept = Float[Array, " m"]


def evaluated(gram: Operator, coef: Columns) -> tuple[Columns, Float[Array, ""]]:
    return gram.evaluate(coef)


class Problem(eqx.Module):
    """What a `Solver` is given: checked arrays of one dtype, with a column for each output.

    The dual variable α has the shape of `target`. It maximises

        Σ mass · (α · target − loss*(α)) − lam · Q(coef),    coef = mass · α / lam,

    where Q is half the Gram's quadratic form, or its like for another regularizer. The gradient of
    Q is `fitted`. With an intercept, the columns of `coef` must sum to zero.

    A term of the loss is an entry if the loss is `elementwise`, and otherwise a row.

    Attributes:
        target: The residual is this less the prediction.
        weights: Of the rows. They sum to one.
        mass: The row's weight times the column's measure, and zero where `y` is unobserved.
        mask: Where `y` is observed, or None if everywhere.
        lam: The weight of the regularizer.
        intercept: Whether there is one.
        elementwise: Whether the loss is a sum over entries.
        smooth: Whether its gradient is Lipschitz.
    """

    _gram: Operator
    _loss: Loss
    _labels: Columns
    target: Columns
    weights: Float[Array, " n"]
    mass: Columns
    mask: Bool[Array, "n m"] | None
    lam: Float[Array, ""]
    intercept: bool = eqx.field(static=True)
    elementwise: bool = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    _polyhedral: bool = eqx.field(static=True)
    _grain: RoundingModel | None = None  # None where plain products are always precise enough.

    @property
    def ridge(self) -> bool:
        """Whether the penalty is ½‖h‖², which makes `fitted` linear."""
        return self._gram.is_quadratic

    @property
    def smoothness(self) -> Any:
        """A Lipschitz constant of `gradient`, or None."""
        return self._loss.term(self._split(self._labels)[0]).smoothness

    def coef(self, dual: Columns) -> Columns:
        """The coefficients that belong to a dual point."""
        return self.mass * dual / self.lam

    def dual(self, coef: Columns) -> Columns:
        """The inverse of `coef`, and zero where there is no mass."""
        return ratio(self.lam * coef, self.mass)

    def fitted(self, coef: Columns) -> Columns:
        """The predictions, without the intercept. It costs one product with the Gram."""
        return self._gram.apply(coef)

    def observed(self, x: Columns) -> Columns:
        """`x`, with zeros where `y` is unobserved."""
        return x if self.mask is None else jnp.where(self.mask, x, 0)

    def residual(self, fitted: Columns, intercept: Intercept | int = 0) -> Columns:
        """`target` less the prediction, and zero where unobserved."""
        return self.observed(self.target - intercept - fitted)

    def risk(self, residual: Columns) -> Float[Array, ""]:
        """The weighted mean of the loss."""
        return self._total(self._losses(residual))

    def gradient(self, residual: Columns) -> Columns:
        """The gradient of each term, or a subgradient."""
        return self._join(self._each_term(lambda f, r: f.gradient(r), residual))

    def prox(self, residual: Columns, step: Array) -> Columns:
        """The prox of each term. `step` broadcasts, and is constant along a term."""
        return self._join(self._each_term(lambda f, r, t: f.prox(r, t[0]), residual, step))

    def dual_prox(self, x: Columns, step: Array) -> Columns:
        """The prox of each term's conjugate."""
        return self._join(self._each_term(lambda f, x, t: f.conjugate().prox(x, t[0]), x, step))

    def steps(self, norm: Array) -> Array:
        """Proximal steps for α that amount to the step 1 / `norm` for the coefficients."""
        # The weights sum to one, so this floor is far below the largest.
        weights = jnp.maximum(self.weights, 1e-12 / len(self.weights))
        measure = self._gram.quadrature
        weights = weights if measure is None else weights / len(measure)
        return self.lam / (weights[:, None] * positive_or_one(norm))

    # The rest is for the library's own solvers, and may change.

    @property
    def _quadratic(self) -> Quadratic:
        assert isinstance(self._gram, Quadratic)
        return self._gram

    def _evaluate(self, coef: Columns) -> tuple[Columns, Float[Array, ""]]:
        """The fitted values and the penalty, by precise products if plain ones would spoil them."""
        if self._grain is None:
            return self._gram.evaluate(coef)
        return with_compensated_product(evaluated, self._gram, self._grain, coef)

    @property
    def _square(self) -> bool:
        return self._loss._is_square

    @property
    def _pieces(self) -> Pieces:
        """Of each term of a piecewise-linear loss."""
        pieces = jax.vmap(self._loss._pieces)(self._split(self._labels))
        assert pieces is not None
        return pieces

    @property
    def _present(self) -> Bool[Array, " m"]:
        """Which classes have a row. Columns that are not classes all count."""
        if not self._loss._has_classes:
            return jnp.ones(self.target.shape[1], bool)
        return totals(self.mass * self._labels, axis=0)[0] > 0

    @property
    def _term_weights(self) -> Float[Array, " terms"]:
        if self.elementwise:
            return self.mass.ravel()
        return self.weights if self.mask is None else self.weights * jnp.any(self.mask, 1)

    def _split(self, x: Columns) -> Float[Array, "terms k"]:
        return x.reshape(-1, 1) if self.elementwise else x

    def _join(self, x: Float[Array, "terms k"]) -> Columns:
        return x.reshape(self.target.shape)

    def _function(self, label: Array) -> ConvexFunction:
        """One term of the loss, as a function of its residual."""
        function = self._loss.term(label)
        measure = self._gram.quadrature
        return function if self.elementwise or measure is None else function.under(measure)

    def _each_term(self, fn: Callable[..., Any], *arrays: Columns) -> Any:
        """`fn(function, *parts)` for every term of the loss, stacked."""
        shape = self.target.shape
        parts = [self._split(jnp.broadcast_to(x, shape)) for x in (self._labels, *arrays)]
        return jax.vmap(lambda label, *rest: fn(self._function(label), *rest))(*parts)

    def _losses(self, residual: Columns) -> Float[Array, " terms"]:
        return self._each_term(lambda f, r: f(r), residual)

    def _integrals(self, x: Columns) -> Float[Array, " terms"]:
        """The sum of `x` over each term, under the measure."""
        measure = self._gram.quadrature
        return x.ravel() if self.elementwise else jnp.sum(x if measure is None else x * measure, 1)

    def _weighted(self, values: Float[Array, " terms"]) -> Float[Array, " terms"]:
        weights = self._term_weights
        return weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)

    def _total(self, values: Float[Array, " terms"]) -> Float[Array, ""]:
        return jnp.sum(self._weighted(values))

    def _totals(self, *values: Float[Array, " terms"]) -> list[Array]:
        """Several of `_total` in one pass, with no derivative."""
        return totals(*map(self._weighted, values))


def make_problem(
    gram: Operator,
    loss: Loss,
    labels: Columns,
    weights: Array,
    mask: Any,
    lam: Array,
    intercept: bool,
) -> Problem:
    elementwise = labels.shape[1] == 1 or loss.term(labels[0]).elementwise
    label = labels[0, :1] if elementwise else labels[0]
    mass = weights[:, None] * (1 if gram.quadrature is None else gram.quadrature)
    mass = jnp.broadcast_to(mass, labels.shape) if mask is None else jnp.where(mask, mass, 0)
    kind = elementwise, loss.term(label).smoothness is not None, loss._pieces(label) is not None
    return Problem(
        gram, loss, labels, loss.target(labels), weights, mass, mask, lam, intercept, *kind
    )
