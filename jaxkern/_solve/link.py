"""The weights of explicit features as unknowns of the derivative, beside the coefficients.

Their condition is the link w = ∇Ω*(Φᵀ coef). Eliminating them leaves the system of `_linear` for
the Gram ΦSΦᵀ, where S is the link's Jacobian. But then they change by S(δΦᵀ coef + Φᵀ δcoef), whose
parts are of the size of 1 / lam and cancel. Iterative refinement of both unknowns mends that.

Where the link is a steep root (see `PowerPenalty`), its condition is written the other way round,
as S · (∇Ω(w) − Φᵀ coef) = 0 with S held constant. The true slopes may be 1e20, far more than
refinement could mend. So S is damped, and the refinement removes that bias as well.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._numerics.arrays import Columns, by_precision, positive_or_one, ratio
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import while_loop
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.trees import replace_unless
from jaxkern.grams._base import has_feature_weights
from jaxkern.grams._operator import Quadratic
from jaxkern.grams._regularized import FeatureWeights, PowerPenalty, Regularized

# Pairs of constants are for float64 and float32.
_DAMPING = 1e-8, 1e-3  # See `PowerPenalty.slopes`.
_CANCELLED = 1e-9, 1e-6  # The share of what cancels that one solve may leave.
_NEGLIGIBLE = 1e-6, 1e-4  # The share of the result at which an error needs no more rounds.
_FAILED = 1e-4, 1e-2  # With a larger one in the end, the derivative is NaN.
_ROUNDS = 30


def _centred(point: Any) -> Any:
    """Where only the differences between classes count, every row of the unknowns sums to zero.

    No curvature holds back the rounding of those sums, which would grow as 1 / lam².
    """
    return jax.tree.map(lambda x: x - jnp.mean(x, -1, keepdims=True), point)


def has_link(problem: Problem) -> bool:
    """Under the ridge penalty a loss with kinks needs none: `without_jitter` refines its solve."""
    if problem.ridge:
        return problem.smooth and has_feature_weights(problem.quadratic.inputs)
    return isinstance(problem.operator, Regularized)


class _Refinement(NamedTuple):
    count: Any
    found: Any
    left: Any  # Of the right side.
    error: Array  # Of the weights, as a share of them.


class Link(NamedTuple):
    gram: Quadratic
    is_steep: Any = False
    slopes: FeatureWeights | None = None
    # Where no row that pulls has the feature, the weight is zero and a root has no slope. It is
    # taken as one.
    is_idle: Bool[Array, "d m"] | None = None

    @staticmethod
    def at(operator: Any, coef: Columns, weights: FeatureWeights) -> "Link":
        if not isinstance(operator, PowerPenalty):
            return Link(operator.local(coef))
        steep = operator.slopes(coef, weights, by_precision(coef, *_DAMPING))
        mild = operator.link_slopes(operator.features.project(coef))
        slopes = jnp.where(operator.is_steep, positive_or_one(steep), mild)
        return Link(operator.with_slopes(slopes), operator.is_steep, slopes, steep == 0)

    def mismatch(self, operator: Any, coef: Columns, weights: FeatureWeights) -> FeatureWeights:
        if self.slopes is None or self.is_idle is None:
            return weights - operator.primal(coef)
        scores = operator.features.project(coef)
        # Each form is given harmless values where the other is taken.
        root = operator.link(jnp.where(self.is_steep, 1, scores))
        power = operator.regularizer.gradient(jnp.where(self.is_steep, weights, 1))
        steep = self.slopes * (jnp.where(self.is_idle, weights, power) - scores)
        return jnp.where(self.is_steep, steep, weights - root)

    def solve(
        self, problem: Problem, without_weights: Callable, apply: Callable, right: Any
    ) -> Any:
        """Solve `apply`(x) = `right`, given a solver for the system without the weights.

        Both may be the transposed ones. All three take a `Point`.
        """
        centred = _centred if problem.ridge and problem.loss.shift_invariant else lambda x: x
        right = centred(right)
        zero = jax.tree.map(jnp.zeros_like, right)
        given = jnp.max(jnp.abs(right.weights))
        least = by_precision(given, *_CANCELLED) * given

        def less(a: Any, b: Any) -> Any:
            return jax.tree.map(jnp.subtract, a, b)

        def eliminated(right: Any) -> Any:
            rest = centred(less(right, apply(zero._replace(weights=right.weights))))
            rest = without_weights(rest._replace(weights=None))._replace(weights=zero.weights)
            return rest._replace(weights=right.weights - apply(rest).weights)

        def advance(s: _Refinement) -> _Refinement:
            correction = centred(eliminated(centred(s.left)))
            found = jax.tree.map(jnp.add, s.found, correction)
            # Undamped, the first round errs only by a share of what has cancelled.
            is_first = (s.count == 0) & ~jnp.asarray(self.is_steep)
            error = jnp.where(is_first, least, jnp.max(jnp.abs(correction.weights)))
            error = ratio(error, jnp.maximum(jnp.max(jnp.abs(found.weights)), least))
            return _Refinement(s.count + 1, found, less(right, apply(found)), error)

        def is_unfinished(s: _Refinement) -> Array:
            return (s.count < _ROUNDS) & (s.error > by_precision(given, *_NEGLIGIBLE))

        first = varying_like(_Refinement(0, zero, right, jnp.ones_like(given)), right, self.gram)
        last = while_loop(is_unfinished, advance, first)
        return replace_unless(~(last.error > by_precision(given, *_FAILED)), last.found, jnp.nan)
