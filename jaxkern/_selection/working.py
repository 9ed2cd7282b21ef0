"""Targets on which a ridge fit stands in for a fit under any loss, while a kernel is learned.

They are on the scale of the predictions: labels for classes, and for a formula the point at which
each loss is least, such as log y. Under a loss of bounded slope they are the pseudo-observations of
Oh, Nychka and Lee, "The role of pseudo data for robust smoothing with application to wavelet
regression": the last held-out prediction, plus the residual clipped and tilted as the loss would.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern import grams
from jaxkern._numerics.arrays import Columns, positive_or_one, ratio
from jaxkern._problem.hessian import local_smoothness
from jaxkern._problem.problem import Problem
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import Inputs, with_gram
from jaxkern.grams._base import AnyGram
from jaxkern.grams._features import Features
from jaxkern.kernels._base import AnyKernel
from jaxkern.kernels._curves import Separable
from jaxkern.kernels._spread import typical
from jaxkern.losses._base import Loss
from jaxkern.losses._classification import FenchelYoung, MarginLoss

_CLIP = 3.0  # Median residuals, which is two standard deviations of normal noise.
_GROSS = 3.0  # Times that, beyond which a row may be left out.
_FAR = 1e6  # Typical targets, at which a loss has its final slope if it has any.


def bare_problem(kernel: AnyKernel, inputs: Inputs) -> tuple[Problem, Array]:
    """On a Gram of zeros, for the sake of its targets, weights and loss; and the cause."""
    gram: AnyGram = Features(jnp.zeros_like(inputs.y, shape=(len(inputs.y), 1)))
    if isinstance(kernel, Separable):
        identity = jnp.eye(len(kernel.theta), dtype=inputs.y.dtype)
        gram = grams.Separable(gram, identity, kernel.measure)
    inputs = dataclasses.replace(inputs, lam=jnp.ones_like(inputs.y, shape=()))
    transformed = build_problem(with_gram(inputs, gram))
    return transformed.problem, transformed.cause


def has_labels(loss: Loss) -> bool:
    return loss.has_classes or isinstance(loss, MarginLoss | FenchelYoung)


class Working(NamedTuple):
    y: Columns  # In units of its typical size.
    unit: Float[Array, " #m"]
    is_robust: Bool[Array, ""]
    tilt: Float[Array, ""]  # The share of the slopes that is on the positive side.
    is_of_labels: bool

    @staticmethod
    def of(problem: Problem, is_of_labels: bool, is_pooled: bool) -> "Working":
        one = jnp.ones_like(problem.lam)
        if is_of_labels:
            labels = problem.labels / (1 if problem.loss.has_classes else 2)
            return Working(problem.observed(labels), one[None], jnp.array(False), one / 2, True)
        unit = positive_or_one(_typical(problem.target, problem.mass, is_pooled))

        def slope(factor: float) -> Array:
            residual = jnp.broadcast_to(factor * _FAR * unit, problem.target.shape)
            return jnp.sum(problem.mass * jnp.abs(problem.gradient(problem.observed(residual))))

        up, down, further = slope(1), slope(-1), slope(4) + slope(-4)
        is_robust = (further <= 2 * (up + down)) & (not problem.loss._is_of_counts)
        # A formula's far slopes may be those of an exponential or of a domain's edge.
        is_tilted = (up * down > 0) & (is_robust | (not problem.loss._is_a_formula))
        tilt = jnp.clip(jnp.where(is_tilted, ratio(up, up + down), 0.5), 0.01, 0.99)
        return Working(problem.target / unit, unit, is_robust, tilt, False)

    def residual(self, index: Array, predictions: Columns) -> Columns:
        """Of those rows. A score beyond its label is no error."""
        y = self.y[index]
        is_beyond = self.is_of_labels and (y > 0) == (predictions > y)
        return jnp.where(is_beyond, 0, y - predictions)

    def limit(self, residual: Columns, mass: Columns, is_pooled: bool) -> Float[Array, " #m"]:
        return jnp.where(self.is_robust, _CLIP * _typical(residual, mass, is_pooled), jnp.inf)

    def pseudo(self, residual: Columns, mass: Columns, is_pooled: bool) -> Columns:
        """What a step of Newton's method with the mean curvature makes of the residuals."""
        limit = self.limit(residual, mass, is_pooled)
        side = jnp.where(residual > 0, self.tilt, 1 - self.tilt)
        # No lower than a tenth of the slopes' mean, so that a first step from afar stays finite.
        curvature = jnp.sum(mass * side * jnp.maximum(jnp.abs(residual) <= limit, 0.1), 0)
        return side * jnp.clip(residual, -limit, limit) * ratio(jnp.sum(mass, 0), curvature)

    def is_gross(self, residual: Columns, mass: Columns, is_pooled: bool) -> Bool[Array, " n"]:
        """The rows that are mostly far from the fit, on the scale of the targets too.

        Of a row's many pooled entries, it is enough that most are off by a typical target.
        """
        least = 1 if is_pooled else _CLIP
        limit = jnp.maximum(_GROSS * self.limit(residual, mass, is_pooled), least)
        return 2 * jnp.sum(mass * (jnp.abs(residual) > limit), 1) > jnp.sum(mass, 1)


def _typical(values: Columns, mass: Columns, is_pooled: bool) -> Float[Array, " #m"]:
    if is_pooled:
        return typical(values.ravel(), mass.ravel())[None]
    return jax.vmap(typical, 1)(values, mass)


def relative_lam(problem: Problem, working: Working, residual: Columns) -> Float[Array, " m"]:
    """The loss's best `lam` over that of the ridge fit: Var ψ / Cov(ψ, r), for its gradient ψ.

    The loss acts as the square loss times the mean of ψ′, on noise of variance Var ψ over that mean
    squared. A ridge fit's best `lam` is in proportion to the variance of its noise.
    """
    mass = problem.mass
    limit = working.limit(residual, mass, False)
    residual = working.unit * jnp.clip(residual, -limit, limit)
    if problem.smoothness is None and (problem.smooth or problem._may_be_smooth):
        curvature = jnp.sum(mass * local_smoothness(problem, residual), 0)
        return positive_or_one(ratio(curvature, jnp.sum(mass, 0)))  # Counts may all be zero.

    def at(stretch: Array) -> tuple[Array, Array]:
        """A tube may hold every residual."""
        r = stretch * residual
        psi = problem.gradient(r)
        is_enough = jnp.sum(mass * (psi != 0), 0) >= jnp.sum(mass, 0) / 5
        psi -= ratio(jnp.sum(mass * psi, 0), jnp.sum(mass, 0))
        return ratio(jnp.sum(mass * psi**2, 0), jnp.sum(mass * psi * r, 0)), is_enough

    found, is_enough = jax.lax.map(at, 4 ** jnp.arange(12, dtype=mass.dtype))
    return positive_or_one(jnp.take_along_axis(found, jnp.argmax(is_enough, 0)[None], 0)[0])
