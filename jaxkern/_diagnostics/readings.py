"""The covariance of weighted sums of a fit's values, and each term's degrees of freedom.

A reading with the response u is, but for noise, the sum of the true function at the rows under the
weights a = Hu. What it misses of its aim is its bias. If the truth is drawn from a Gaussian process
of the kernel, the variance of that is the kernel's norm of the miss, times the amplitude. Added to
the sandwich, that gives the intervals of Wahba, "Bayesian confidence intervals for the
cross-validated smoothing spline", for any loss and any noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._diagnostics.analysis import PRECISION, Local
from jaxkern._diagnostics.sandwich import Sandwich
from jaxkern._diagnostics.setting import Solved
from jaxkern._inputs.checks import Points
from jaxkern._linear.system import PROBES, STATISTICS, RightHandSide, random_signs
from jaxkern._numerics.arrays import Columns, columns, ratio
from jaxkern._numerics.products import einsum, mm
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.groups import map_in_groups
from jaxkern.grams._base import has_feature_weights
from jaxkern.kernels._base import Kernel

_EXACT_TRACES = 3000  # Entries of a system. Each term costs their cube.
# On the variance of the bias. A kernel that is learned from the same rows is too smooth as often as
# not. Without this, 95% bands for a nearly straight term held it whole in 91% of draws.
_LEARNED = 2


class Sums(NamedTuple):
    """k weighted sums of a kernel's values, as far as they depend on the inputs alone."""

    cross: Float[Array, "rows k"]  # Against the model's points, or its features.
    prior: Float[Array, "k k"] | None  # Against themselves, unless the Gram has features.
    total: Float[Array, " k"]  # The factor on the intercept, and on the mean of the covariates.


@compiled
def sums_of(
    solved: Solved, kernel: Kernel, support: Points | None, points: Points, mix: Float[Array, "k s"]
) -> tuple[Array, Array | None]:
    """The first two fields of `Sums`. `support` is the model's `x`."""
    if support is None:
        return mm(mix, jnp.asarray(kernel._features(points))).T, None
    cross = kernel._at_points(support, points, mix.T)
    if has_feature_weights(solved.inputs.operator.inputs):  # pyright: ignore
        return cross, None
    return cross, mm(mix, kernel._at_points(points, points, mix.T))


def amplitude(solved: Solved, local: Local, index: Array, leverage: Columns) -> Float[Array, ""]:
    """The squared norm of the fit over its degrees of freedom, as REML has it at its optimum."""
    problem = local.fit.transformed.problem
    primal = solved.solution.primal
    if primal is None or problem.quadratic.outputs is not None:
        energy = jnp.sum(local.coef * problem.quadratic.apply(local.coef))
    else:
        energy = jnp.sum(columns(primal)[:, index] ** 2)
    free = problem.intercept * problem.span.zeros(local.coef).size
    free *= 1 - problem.loss.shift_invariant / len(index)
    return ratio(energy, jnp.maximum(jnp.sum(leverage) - free, 0))


def _readout(local: Local, weights: Array) -> Array:
    return local.fit.transformed.problem.quadratic.readout(weights)


def _expansion(local: Local, coef: Columns, primal: Array | None) -> tuple[Any, Columns]:
    points, weights = local.fit.gram._expansion(local.fit.design.x, coef, primal)
    return points, _readout(local, columns(weights))


def _misses(local: Local, sums: Sums, which: tuple[Array, Array], a: Array) -> Float[Array, "r r"]:
    """The kernel's inner products between what the readings miss."""
    fit, (k, j) = local.fit, which
    gram = fit.transformed.problem.quadratic
    identity = jnp.eye(a.shape[2], dtype=a.dtype)
    if sums.prior is not None:
        reached = jax.vmap(lambda a: mm(sums.cross.T, gram.readout(a))[k, j])(a)
        aims = sums.prior[k][:, k] * gram.readout(identity)[j][:, j]
        return aims - reached - reached.T + einsum("rij,sij->rs", a, jax.vmap(gram.apply)(a))
    found: Any = jax.vmap(gram.inputs.feature_weights)(a)
    inputs: Any = getattr(fit.gram, "inputs", fit.gram)
    like = jnp.zeros((found.shape[1], len(sums.total)), a.dtype)
    unused = jnp.zeros((a.shape[1], len(sums.total)), a.dtype)
    (features,) = jax.vjp(lambda w: inputs._expansion(None, unused, w)[1], like)[1](sums.cross)
    if fit.transformed.feature_centre is not None:
        features -= fit.transformed.feature_centre[:, None] * sums.total
    miss = features.T[k][:, :, None] * identity[j][:, None] - found
    return einsum("rij,sij->rs", miss, jax.vmap(gram.readout)(miss))


@compiled
def covariances(
    solved: Solved, sandwich: Sandwich, stack: Sums, covariates: Array | None, is_paired: bool
) -> tuple[Float[Array, "systems sets r r"], Bool[Array, "systems sets"]]:
    """For each set of the `stack`, between every sum on every column of a system, in that order.

    If it `is_paired`, sum j is read on column j alone. With whether the solves were precise.
    """

    def of_system(local: Local, index: Array) -> tuple[Array, Array]:
        leverage = local.system.leverage().values
        forces = sandwich.forces(local.system, local.coef, leverage)
        size = amplitude(solved, local, index, leverage)
        m, count = len(index), stack.total.shape[1]
        which: Any = (index, jnp.arange(m)) if is_paired else jnp.divmod(jnp.arange(count * m), m)

        def of_set(sums: Sums) -> tuple[Array, Array]:
            def values(coef: Columns, primal: Array | None, b: Array) -> Array:
                free = local.fit.unpenalised(primal, b)
                level = free[0] if covariates is None else free[0] + mm(covariates, free[1:])
                weights = _expansion(local, coef, primal)[1]
                return (mm(sums.cross.T, weights) + sums.total[:, None] * level)[which]

            found = local.respond(local.readings(values))
            moves = sandwich.moves(found.u, forces)
            misses = _misses(local, sums, which, jax.vmap(local.system.curvature)(found.u))
            return mm(moves, moves.T) + _LEARNED * size * misses, found.is_precise

        return jax.lax.map(of_set, stack)

    return solved.linearised().by_system(of_system)


@compiled
def degrees_of_terms(
    solved: Solved, kernels: tuple[Kernel, ...]
) -> tuple[Float[Array, "systems terms"], Bool[Array, " systems"]]:
    """The trace of the map from the targets to each term's values."""

    def of_system(local: Local, _: Array) -> tuple[Array, Array]:
        n, m = local.coef.shape
        problem = local.fit.transformed.problem
        if n * m <= _EXACT_TRACES and local.form.is_exact:
            probes = jnp.eye(n * m, dtype=local.coef.dtype).reshape(-1, n, m)
        else:
            probes = random_signs((n, m), local.coef.dtype) / PROBES**0.5
        found = map_in_groups(lambda c: local.system.solve(RightHandSide(c=c), STATISTICS), probes)
        unknown = found.weights if local.form.in_weights else found.coef
        points, weights = jax.vmap(
            lambda v: _expansion(local, *local.parts(v)), out_axes=(None, 1)
        )(unknown)

        def trace(kernel: Kernel) -> Array:
            values = kernel._at_points(local.fit.design.x, points, columns(weights))
            # An intercept takes any constant, so this only steadies a random estimate.
            values -= solved.inputs.intercept * mm(problem.weights, values)
            return jnp.sum(values * columns(probes.swapaxes(0, 1)))

        return jnp.stack(list(map(trace, kernels))), jnp.all(found.error < PRECISION)

    return solved.linearised().by_system(of_system)
