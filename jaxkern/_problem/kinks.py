"""The optimality condition of a loss with kinks, linearised.

Such a loss has no gradient at the optimum, so the condition is that a proximal step leaves the dual
α where it is: F = mass · (α − prox(α + step · residual)) / lam is zero. Let the coefficients move
by δ and the predictions by f. With J the Jacobian of that prox and S = mass · step / lam, F then
changes by ξ = (I − J)δ + JSf. Put H = (I − J)⁻¹JS. Then

    δ = ξ + H(S⁻¹ξ − f),

which is the system of `_linear`. The derivative solves it, and so does each step of `ActiveSet`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._linear.curvature import Blocks, Curvature, Diagonal, Laplacians, Rotated
from jaxkern._linear.system import LinearSolution, LinearTolerance, RightHandSide, System
from jaxkern._numerics.arrays import Columns, by_precision, eps, ratio
from jaxkern._numerics.lapack import eigh
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import totals
from jaxkern._problem.hessian import largest_curvature
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import Count, while_loop
from jaxkern._runtime.meshes import varying_like

# Pairs of constants are for float64 and float32.
_ON_KINK = 1e-12, 1e-5  # An eigenvalue of J that is this close to one is one, but for rounding.
# Limits on `without_jitter`. Duplicate rows that move apart on a kink would use any number.
_ROUNDS = 12, 50
_ROUND_TOLERANCE = 1e-3  # Of each later round, which only corrects a small remainder.
_NEGLIGIBLE_ROUND = 1e-4  # The share of the coefficients' change at which the rounds stop.


def kink_curvature(problem: Problem, x: Columns, step: Array) -> Curvature:
    """H = (I − J)⁻¹JS, for the Jacobian J of the prox at `x`.

    Off a kink the dual is at a bound, so J and H are zero. On a kink the dual is free, so J is one
    and H is infinite: the prediction must follow the target exactly. We add a small jitter to H⁻¹
    to keep H finite. That also picks the dual of least norm where duplicate rows leave it
    undetermined. `without_jitter` then removes the bias.
    """
    jitter = 1 / largest_curvature(problem)
    jacobian = jax.linearize(lambda x: problem.dual_prox(x, step), x)[1]
    scale = problem.mass * step / problem.lam
    if shapes := problem.terms.coupled_shapes:
        root = jnp.sqrt(scale)  # As for the rows below.
        found = Rotated.of(lambda u: root * jacobian(ratio(u, root)), shapes, x)
        values = jnp.clip(found.entries, 0, 1)
        inner = dataclasses.replace(found, entries=values / (1 - values + jitter * values))
        return Rotated.of(lambda u: root * inner(root * u), shapes, x)
    if problem.elementwise:
        slopes = jnp.clip(jacobian(jnp.ones_like(x)), 0, 1)
        return Diagonal(scale * slopes / (1 - slopes + jitter * slopes))
    units = jnp.eye(x.shape[1], dtype=x.dtype)
    blocks = jax.vmap(lambda unit: jacobian(jnp.broadcast_to(unit, x.shape)), out_axes=2)(units)
    if problem.piecewise_linear:  # J projects on a face of the simplex.
        return Laplacians(scale[:, :, None] * blocks / jitter)
    root = jnp.sqrt(scale)  # J is symmetric in the inner product of the measure, which S holds.
    values, vectors = jax.vmap(eigh)(root[:, :, None] * blocks * ratio(1, root)[:, None])
    values = jnp.where(values > 1 - by_precision(x, *_ON_KINK), 1, jnp.maximum(values, 0))
    vectors = root[:, :, None] * vectors
    return Blocks(mm(vectors * (values / (1 - values + jitter * values))[:, None], vectors.mT))


class _Refinement(NamedTuple):
    count: Count
    total: LinearSolution
    right: RightHandSide
    going: Any


def without_jitter(
    problem: Problem,
    system: System,
    right: RightHandSide,
    tolerance: LinearTolerance,
    inverse_step: Array,
) -> LinearSolution:
    """The solution for the true H, by iterative refinement with the finite one.

    With the jitter in H⁻¹, a row on a kink misses its target by jitter · (δ − g). Each round solves
    for what the last one missed, which shrinks the error along an eigenvalue σ of those rows' Gram
    by jitter / (jitter + σ). Where σ is zero the dual is not determined, but the fitted values
    still converge.
    """
    assert right.c is not None
    jitter = inverse_step / largest_curvature(problem)
    zero = jnp.zeros_like(right.c)
    span = problem.span
    wanted = span.zeros(zero) if right.total is None else right.total

    def advance(s: _Refinement) -> _Refinement:
        assert s.right.c is not None
        relative = jnp.where(s.count == 0, tolerance.relative, _ROUND_TOLERANCE)
        found = system.solve_any_size(s.right, tolerance._replace(relative=relative))
        g = None if right.g is None else zero
        moved = found.coef if s.right.g is None else found.coef - s.right.g
        found = found._replace(misfit=found.misfit - jitter * moved)
        leftover = s.right.c - found.fitted - found.misfit
        total = jax.tree.map(jnp.add, s.total, found)._replace(
            leftover=leftover, error=found.error * jnp.where(s.count == 0, 1, s.total.error)
        )
        sizes = moved, total.coef, jitter * moved, total.fitted
        change, coef, absorbed, fitted = totals(maxima=[jnp.abs(x) for x in sizes])
        going = (change > _NEGLIGIBLE_ROUND * coef) & (absorbed > eps(zero) / 4 * fitted)
        # So large a curvature also magnifies rounding in the sum that the intercept holds fixed.
        imbalance = wanted - span.sums(total.coef)
        return _Refinement(s.count + 1, total, RightHandSide(g, leftover, imbalance), going)

    def unfinished(s: _Refinement) -> Array:
        return (s.count < problem.quadratic.by_precision(zero, *_ROUNDS)) & s.going

    nothing = jnp.zeros((), zero.dtype)
    blank = LinearSolution(zero, zero, zero, zero, span.zeros(zero), nothing)
    first = _Refinement(0, blank, right._replace(total=wanted), True)
    return while_loop(unfinished, advance, varying_like(first, jitter)).total
