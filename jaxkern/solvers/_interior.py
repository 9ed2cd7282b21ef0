"""A predictor-corrector interior-point method for piecewise-linear losses.

A term of the loss is the largest of its pieces, so its dual is a mixture of their slopes. Each
piece has a share in that mixture and a slack below the largest; their product is driven to zero.
The conditions of optimality are, for each term and piece k,

    slackₖ + valueₖ(residual) is the same for all k,   Σ shareₖ = 1,   shareₖ · slackₖ = 0,

with shares and slacks at least zero. Eliminating the slacks from Newton's equations leaves the
system of `_linear`. Its H is the covariance of the slopes under the weights d = share / slack.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.curvature import Diagonal, Laplacians
from jaxkern._linear.span import Intercept
from jaxkern._linear.system import Form, LinearTolerance, RightHandSide
from jaxkern._numerics.arrays import Columns, ratio
from jaxkern._numerics.reductions import totals
from jaxkern._problem.accuracy import Goal
from jaxkern._problem.certificate import Candidate, DualPoint, make_candidate_if, proximal_step
from jaxkern._problem.hessian import largest_curvature
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import cond, scan
from jaxkern.solvers._base import Iterate, LinearSolver, make_system, origin

PerPiece = Float[Array, "terms k"]

# Added to each slope's size in the first shares, so that a flat piece gets only about four times
# the share of a unit slope.
_GENTLE = 0.3
_LEAST_WEIGHT = 1e-12  # Of the mean weight: it keeps `_path_weights` finite.
_TO_BOUNDARY = 0.99  # A step goes this share of the way to the nearest zero share or slack.
_LEAST_RATE = 1e-3  # Keeps `_longest` finite when nothing falls.
_SOLVE_ERROR = 0.01  # A linear solve may leave this share of the complementarity as its error.
# A candidate is certified once the complementarity is within this factor of the wanted gap, or has
# fallen to this share of the last certified one.
_NEAR = 30
_FALL = 1e-4
# A step counts as progress if it takes the complementarity below this share of itself. The first
# steps count anyway, and more of them while it is above this share of the objective. None counts
# once it is this far below the wanted gap, where only rounding can be what is left.
_PROGRESS = 0.95
_FAR = 1e-3
_EXHAUSTED = 1e-3


class _State(NamedTuple):
    shares: PerPiece
    slacks: PerPiece
    intercept: Intercept
    fitted: Columns  # Without the intercept.
    estimate: Iterate  # Of the solution.
    useful_steps: Float[Array, ""]  # Steps that went somewhere, which the early gaps do not show.


class _Direction(NamedTuple):
    shares: PerPiece
    slacks: PerPiece
    fitted: Columns
    intercept: Intercept


class InteriorPoint(LinearSolver):
    """Mehrotra's method: for piecewise-linear losses.

    The number of steps hardly depends on `lam`. Each step's affine prediction is projected on the
    dual's domain, which gives exact zeros. A warm start saves steps only if it is already optimal,
    or resumes a solve that reached its step limit.

    Args:
        rank: As for `Newton`.
        direct: As for `Newton`.
    """

    rank: int | None = eqx.field(static=True, default=None)
    direct: bool = eqx.field(static=True, default=False)
    max_steps: ClassVar[int] = 100
    patience: ClassVar[int] = 4

    def objection(self, problem: Problem) -> str | None:
        if not problem.ridge:
            return "needs the ridge penalty"
        return None if problem.piecewise_linear else "needs a piecewise-linear loss"

    def init(self, problem: Problem, prepared: Form, start: Iterate | None) -> _State:
        slopes = problem.terms.pieces.slopes
        values = _values(problem, problem.residual(jnp.zeros_like(problem.target)))
        below = jnp.max(values, 1, keepdims=True) - values
        spread = ratio(*problem.terms.totals(jnp.max(below, 1), jnp.ones_like(below[:, 0])))
        slacks = below + jnp.where(spread > 0, spread, 1) / 2 * _path_weights(problem)
        # Favour gentle slopes, so that the dual starts near zero.
        shares = 1 / (jnp.sqrt(jnp.sum(slopes**2, 2)) + _GENTLE)
        shares = shares / _across(shares)
        start = origin(problem) if start is None else start
        intercept = jnp.zeros_like(start.intercept)
        if start.extra is not None and start.extra.shape == (2, *shares.shape):
            resumed = jnp.all(start.extra > 0)
            shares, slacks = jnp.where(resumed, start.extra, jnp.stack([shares, slacks]))
            intercept = jnp.where(resumed, start.intercept, intercept)
        estimate = Iterate(start.dual, problem.coef(start.dual), start.intercept)
        return _State(
            shares, slacks, intercept, 0 * start.dual, estimate, jnp.zeros_like(problem.lam)
        )

    def step(
        self, problem: Problem, prepared: Form, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        first = goal.count == 0
        # Far from the optimum, the last step's prediction of the fitted values saves a product.
        stale = (
            (goal.count > 1) & ~_near(problem, state, goal) & (state.fitted.dtype == jnp.float64)
        )
        coef = jnp.where(first, state.estimate.coef, problem.coef(_mix(problem, state.shares)))
        fitted = cond(stale, lambda: state.fitted, lambda: problem.fitted(coef))
        state, fitted = cond(
            first,
            lambda: (state, fitted),
            lambda: _mehrotra(problem, prepared, state, fitted, goal),
        )
        dual = state.estimate.dual
        intercept = state.estimate.intercept

        def point() -> DualPoint:
            step = problem.steps(problem.quadratic.sizes()[1])
            # Move the residuals of free terms onto their kinks, so that only bound terms change.
            residual = problem.prox(problem.residual(fitted, intercept) + dual / step, 1 / step)
            return proximal_step(problem, dual, problem.observed(residual), step)

        promising = goal.must_certify | _near(problem, state, goal)
        return state, make_candidate_if(promising, problem, point, intercept, -state.useful_steps)

    def iterate(self, problem: Problem, state: _State) -> Iterate:
        extra = jnp.stack([state.shares, state.slacks])
        return Iterate(state.estimate.dual, state.estimate.coef, state.intercept, extra)

    def _blank_extra(self, problem: Problem) -> Array:
        return jnp.zeros((2, *problem.terms.pieces.offsets.shape), problem.lam.dtype)


def _complementarity(problem: Problem, shares: PerPiece, slacks: PerPiece) -> Float[Array, ""]:
    """The products of shares and slacks, which add up to the gap."""
    return problem.terms.totals(_across(shares * slacks)[:, 0])[0]


def _path_weights(problem: Problem) -> Float[Array, "terms 1"]:
    """Each term's product of share and slack on the central path, relative to the others'.

    Were they equal, a light term would be driven to its bounds as early as a heavy one, while the
    heavy ones still move its residual. It would then block every step.
    """
    weights = problem.terms.weights[:, None]
    return jax.lax.rsqrt(
        jnp.where(weights > 0, jnp.maximum(len(weights) * weights, _LEAST_WEIGHT), 1)
    )


def _across(x: Array, axis: int = 1) -> Array:
    """The sum over the pieces, keeping the axis. A few slices fuse where a reduction would not."""
    if x.shape[axis] > 3:
        return jnp.sum(x, axis, keepdims=True)
    return functools.reduce(jnp.add, jnp.split(x, x.shape[axis], axis))


def _near(problem: Problem, state: _State, goal: Goal) -> Array:
    return _complementarity(problem, state.shares, state.slacks) < jnp.maximum(
        _NEAR * goal.wanted, _FALL * goal.gap
    )


def _mix(problem: Problem, shares: PerPiece) -> Columns:
    return problem.terms.join(_across(shares[:, :, None] * problem.terms.pieces.slopes))


def _linear(problem: Problem, residual: Columns) -> PerPiece:
    """The pieces' linear parts, less a term that they share and that would only add rounding."""
    if problem.elementwise:
        return problem.terms.pieces.slopes[:, :, 0] * problem.terms.split(residual)
    return -residual


def _values(problem: Problem, residual: Columns) -> PerPiece:
    return _linear(problem, residual) + problem.terms.pieces.offsets


def _newton_system(
    problem: Problem, prepared: Form, state: _State, residual: Columns
) -> Callable[[PerPiece, LinearTolerance], _Direction]:
    """The map from the wanted change in share · slack to the Newton direction."""
    shares = state.shares
    slacks = state.slacks
    gram = problem.quadratic
    live = (problem.terms.weights > 0)[:, None]
    # A proximal term keeps the system within the dtype's range as slacks vanish.
    limit = largest_curvature(problem)
    proximal = 1 / (limit * problem.steps(gram.row_sizes()))
    proximal = problem.terms.split(jnp.broadcast_to(proximal, residual.shape))[:, :1]
    d = shares / (slacks + proximal * shares)
    pairs = d[:, :, None] * (d / _across(d))[:, None]

    def centre(v: PerPiece) -> PerPiece:
        return v - _across(d * v) / _across(d)

    def spread(v: PerPiece) -> PerPiece:
        """d · (v − its d-weighted mean), by pairs, since one d dwarfs the others."""
        return _across(pairs * (v[:, :, None] - v[:, None]), 2)[..., 0]

    if problem.elementwise:
        hessian = _mix(problem, spread(problem.terms.pieces.slopes[:, :, 0]))
        curvature = Diagonal(problem.coef(hessian))

        def residual_for(v: PerPiece) -> Columns:
            """The change of the residual that moves the dual as much as v does."""
            return ratio(_mix(problem, spread(v)), hessian)
    else:
        pairs = pairs * (1 - jnp.eye(d.shape[1], dtype=d.dtype))
        laplacian = jax.vmap(jnp.diag)(jnp.sum(pairs, 2)) - pairs
        curvature = Laplacians(laplacian * (problem.mass / problem.lam)[:, :, None])

        def residual_for(v: PerPiece) -> Columns:
            return -centre(v)

    solve = make_system(problem, prepared, curvature).solve
    infeasibility = slacks + _values(problem, residual)
    imbalance = problem.span.sums(problem.coef(_mix(problem, shares)))

    def direction(wanted: PerPiece, tolerance: LinearTolerance) -> _Direction:
        v = wanted / shares + infeasibility
        c = residual_for(v)
        step = solve(RightHandSide(None, c, -imbalance), tolerance)
        # The shares move by d times what is left of v. On a kink d is huge and what is left is
        # tiny, so take out the part of v that c accounts for before multiplying. A second pass
        # takes out the rounding error of the first.
        v = centre(v - _linear(problem, c))
        v = centre(v - _linear(problem, residual_for(v)))
        if problem.elementwise:
            d_shares = spread(v) + spread(_linear(problem, step.misfit))
        else:  # The dual is the label less the shares. Differences of the misfit would cancel.
            d_shares = spread(v) - problem.dual(step.coef)
        d_slacks = wanted / shares - d_shares / d + proximal * d_shares
        return _Direction(
            jnp.where(live, d_shares, 0), jnp.where(live, d_slacks, 0), step.fitted, step.intercept
        )

    return direction


def _longest(state: _State, d: _Direction) -> list[Array]:
    """The steps at which the first of the shares, and of the slacks, reaches zero."""
    rates = totals(maxima=(-d.shares / state.shares, -d.slacks / state.slacks))
    return [1 / jnp.maximum(rate, _LEAST_RATE) for rate in rates]


def _mehrotra(
    problem: Problem, prepared: Form, state: _State, fitted: Columns, goal: Goal
) -> tuple[_State, Columns]:
    """One step, and the fitted values of its estimate."""
    shares = state.shares
    slacks = state.slacks
    direction = _newton_system(problem, prepared, state, problem.residual(fitted, state.intercept))
    complementarity = _complementarity(problem, shares, slacks)
    path_weights = _path_weights(problem)
    mu = path_weights * ratio(
        complementarity, shares.shape[1] * problem.terms.totals(path_weights[:, 0])[0]
    )
    tolerance = LinearTolerance(0.0, _SOLVE_ERROR * complementarity / problem.lam, 300)

    def phase(wanted: PerPiece, _: None) -> tuple[PerPiece, _Direction]:
        d = direction(wanted, tolerance)
        t = jnp.minimum(jnp.minimum(*_longest(state, d)), 1)
        reached = _complementarity(problem, shares + t * d.shares, slacks + t * d.slacks)
        # Mehrotra's rule: aim nearer zero the further the predictor got, and undo its second-order
        # term.
        return ratio(reached, complementarity) ** 2 * mu - shares * slacks - d.shares * d.slacks, d

    # Predictor and corrector, as a loop so that the linear solve is compiled once.
    both = scan(phase, -shares * slacks, None, 2)[1]
    affine, full = (_Direction(*(x[k] for x in both)) for k in (0, 1))
    t, t_slacks = (_TO_BOUNDARY * longest for longest in _longest(state, full))
    t = jnp.minimum(t, 1)
    t_slacks = jnp.minimum(t_slacks, t)
    # Mixed apart, since a dual near zero is the difference of shares near a half.
    dual = _mix(problem, shares) + _mix(problem, affine.shares)
    shares = shares + t * full.shares
    slacks = slacks + t_slacks * full.slacks
    # The first steps restore feasibility, which may raise the products.
    early = jnp.where(complementarity > _FAR * jnp.abs(goal.objective), 60, 15)
    is_useful = (goal.count < early) | (
        _complementarity(problem, shares, slacks) < _PROGRESS * complementarity
    )
    new = _State(
        shares / _across(shares),
        slacks,
        state.intercept + t * full.intercept,
        fitted + t * (full.fitted - problem.span.at_rows(full.intercept)),
        Iterate(dual, problem.coef(dual), state.intercept + affine.intercept),
        state.useful_steps + (is_useful & (complementarity > _EXHAUSTED * goal.wanted)),
    )
    return new, fitted + affine.fitted - problem.span.at_rows(affine.intercept)
