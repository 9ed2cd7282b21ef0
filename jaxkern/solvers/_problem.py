"""One problem as the solvers see it: a Gram's operator, and a loss applied row by row.

The dual variable α has the shape of y. The coefficients are coef = mass · α / lam, where mass is
the row's weight times the column's measure, and zero where y is unobserved.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._arrays import dot, ratio
from jaxkern._linear.curvature import Curvature, Diagonal, Products
from jaxkern.convex import ConvexFunction
from jaxkern.grams._base import Columns
from jaxkern.grams._operator import Operator, Quadratic
from jaxkern.losses._base import Loss, Pieces

Intercept = Float[Array, " m"]


class Problem(eqx.Module):
    gram: Operator
    loss: Loss
    labels: Columns
    target: Columns  # The residual is target − prediction.
    weights: Float[Array, " n"]  # They sum to one.
    mask: Bool[Array, "n m"] | None
    lam: Float[Array, ""]
    intercept: bool = eqx.field(static=True)

    @property
    def quadratic(self) -> Quadratic:
        assert isinstance(self.gram, Quadratic)
        return self.gram

    @property
    def elementwise(self) -> bool:
        """Whether entries can be treated as rows of their own, which decouples the columns."""
        return self.target.shape[1] == 1 or self.loss._row(self.labels[0]).elementwise

    @property
    def smoothness(self) -> Any:
        return self.loss._row(self.split(self.labels)[0]).smoothness

    @property
    def smooth(self) -> bool:
        return self.smoothness is not None

    @property
    def polyhedral(self) -> bool:
        return self.loss._pieces(self.split(self.labels)[0]) is not None

    @property
    def mass(self) -> Columns:
        mass = jnp.broadcast_to(self.weights[:, None], self.target.shape)
        return self.observed(mass if self.gram.quadrature is None else mass * self.gram.quadrature)

    @property
    def term_weights(self) -> Float[Array, " terms"]:
        """The weight of each term of the loss: of each entry if elementwise, else of each row."""
        if self.elementwise:
            return self.mass.ravel()
        return self.weights if self.mask is None else self.weights * jnp.any(self.mask, 1)

    def split(self, x: Columns) -> Float[Array, "terms k"]:
        return x.reshape(-1, 1) if self.elementwise else x

    def join(self, x: Float[Array, "terms k"]) -> Columns:
        return x.reshape(self.target.shape)

    def observed(self, x: Columns) -> Columns:
        return x if self.mask is None else jnp.where(self.mask, x, 0)

    def coef(self, dual: Columns) -> Columns:
        return self.mass * dual / self.lam

    def dual(self, coef: Columns) -> Columns:
        return ratio(self.lam * coef, self.mass)

    def residual(self, fitted: Columns, intercept: Intercept | int = 0) -> Columns:
        return self.observed(self.target - intercept - fitted)

    def column_mean(self, x: Columns) -> Intercept:
        return ratio(jnp.sum(self.mass * x, 0), jnp.sum(self.mass, 0))

    def function(self, label: Array) -> ConvexFunction:
        """One term of the loss, as a function of its residual."""
        function, measure = self.loss._row(label), self.gram.quadrature
        return function if self.elementwise or measure is None else function.under(measure)

    def each_term(self, fn: Callable[..., Any], *arrays: Columns) -> Any:
        """`fn(function, *parts)` for every term of the loss, stacked."""
        parts = [self.split(jnp.broadcast_to(x, self.target.shape)) for x in (self.labels, *arrays)]
        return jax.vmap(lambda label, *rest: fn(self.function(label), *rest))(*parts)

    def total(self, values: Float[Array, " terms"]) -> Float[Array, ""]:
        weights = self.term_weights
        return dot(weights, jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values))

    def pieces(self) -> Pieces:
        pieces = jax.vmap(self.loss._pieces)(self.split(self.labels))
        assert pieces is not None
        return pieces

    def risk(self, residual: Columns) -> Float[Array, ""]:
        return self.total(self.each_term(lambda f, r: f(r), residual))

    def gradient(self, residual: Columns) -> Columns:
        return self.join(self.each_term(lambda f, r: f.gradient(r), residual))

    def prox(self, residual: Columns, step: Array) -> Columns:
        """`step` is constant along each term."""
        return self.join(self.each_term(lambda f, r, t: f.prox(r, t[0]), residual, step))

    def dual_prox(self, x: Columns, step: Array) -> Columns:
        return self.join(self.each_term(lambda f, x, t: f.conjugate().prox(x, t[0]), x, step))

    def row_prox(self, i: Array, x: Float[Array, " m"], step: Array) -> Float[Array, " m"]:
        """`dual_prox` for row i alone."""
        labels, parts = self.split(self.labels[i][None]), self.split(x[None])
        if len(parts) == 1:
            return self.function(labels[0]).conjugate().prox(parts[0], step)
        return jax.vmap(lambda y, x: self.function(y).conjugate().prox(x, step))(labels, parts)[
            :, 0
        ]

    def conjugates(self, dual: Columns, witness: Columns) -> Float[Array, " terms"]:
        """The loss's conjugate at `dual`, which is a subgradient of the loss at `witness`.

        That makes Fenchel-Young an equality, which serves a function with no conjugate written.
        """
        measure = None if self.elementwise else self.gram.quadrature

        def one(function: ConvexFunction, dual: Array, witness: Array) -> Array:
            try:
                return function.conjugate()(dual)
            except NotImplementedError:
                pairing = dual * witness
                return jnp.sum(pairing if measure is None else measure * pairing) - function(
                    witness
                )

        return self.each_term(one, dual, witness)

    def pairings(self, dual: Columns, residual: Columns) -> Float[Array, " terms"]:
        product, measure = dual * residual, self.gram.quadrature
        return jnp.sum(
            self.split(product if self.elementwise or measure is None else product * measure), 1
        )

    def steps(self, norm: Array) -> Array:
        """Proximal steps for α that amount to the step 1 / `norm` for the coefficients."""
        weights = self.weights[:, None]
        weights = jnp.maximum(weights, 1e-12 * jnp.max(weights))
        measure = self.gram.quadrature
        weights = weights if measure is None else weights / len(measure)
        return self.lam / (weights * jnp.where(norm > 0, norm, 1))

    def linearize(self, residual: Columns) -> tuple[Columns, Callable[[Columns], Columns]]:
        """The gradient of a smooth loss, and the product with its Hessian."""
        if self.elementwise:
            gradient, slopes = jax.jvp(self.gradient, (residual,), (jnp.ones_like(residual),))
            return gradient, lambda u: slopes * u
        gradient, hessian = jax.linearize(self.gradient, residual)
        return gradient, lambda u: hessian(self.observed(u))

    def curvature(self, hessian: Callable[[Columns], Columns]) -> Curvature:
        """A Hessian of the loss, as the derivative of the coefficients."""
        if self.elementwise:
            return Diagonal(self.coef(hessian(jnp.ones_like(self.target))))
        scale = self.mass / self.lam
        return Products(lambda u: scale * hessian(u))
