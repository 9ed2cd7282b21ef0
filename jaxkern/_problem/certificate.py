"""From a solver's iterate to a feasible dual point, and its duality gap.

Any feasible dual point α bounds the optimum from below, however it was found. With the predictions
that belong to α, the terms of the regularizer cancel in the primal value less the dual one:

    gap = Σ mass · (loss(r) + loss*(α) − α · r) − Σ intercept · (Σ mass · α),

where r is the residual. Each part of the first sum is at least zero, by the Fenchel-Young
inequality, so adding them loses no digits. The second sum is zero if α is *balanced*, that is, if
its weighted columns sum to zero, which is what an intercept asks of a feasible point. With
covariates, those sums are weighted by each of them in turn: see `_linear/span.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.span import Intercept, by_column, pseudo_inverses
from jaxkern._numerics.arrays import Columns, eps, ratio
from jaxkern._numerics.reductions import constant_dot, totals
from jaxkern._numerics.roots import Probe, find_root
from jaxkern._problem.problem import Problem
from jaxkern._results.rounding import noise_of_product
from jaxkern._runtime.loops import Count, cond, while_loop
from jaxkern._runtime.meshes import varying_like
from jaxkern.grams._regularized import PowerPenalty

_SEARCH_STEPS = 30  # The most in `_balance_jointly`, and in each of its line searches.
_FLAT_SLOPE = 0.01  # Those end at this share of their first slope, which keeps steps conjugate.
_LEAST_SLOPE = 1e-4  # Given to the prox of a term that is at a bound, so that a step stays finite.


class DualPoint(NamedTuple):
    """A feasible dual point, before the product with the Gram that makes it a `Candidate`."""

    dual: Columns
    witness: Columns  # A residual at which `dual` is a subgradient of the loss.
    shift: Intercept  # What was taken from the residual to balance the dual.


class Candidate(NamedTuple):
    """A feasible point that a solver offers after a step. `propose` makes one.

    Attributes:
        dual: In the domain of the loss's conjugate, and balanced if there is an intercept.
        witness: A residual at which `dual` is a subgradient of the loss.
        intercept: One for each column.
        fitted: The predictions that belong to `dual`, without the intercept.
        penalty: The regularizer's value there.
        merit: What the solver lowers, by which the driver sees progress. None stands for minus
            the dual value.
        estimate: Of the relative gap, from a solver that does not pay for `fitted` at each step.
        primal: The weights of explicit features, from a solver that holds them apart from the
            dual. `fitted` and `penalty` then belong to these.
        penalty_gap: Each column's part of the gap that comes from those. `certify` fills it in.
    """

    dual: Columns
    witness: Columns
    intercept: Intercept
    fitted: Columns
    penalty: Float[Array, ""]
    merit: Float[Array, ""] | None = None
    estimate: Float[Array, ""] | None = None
    primal: Float[Array, "d m"] | None = None
    penalty_gap: Float[Array, " m"] | None = None


class Certified(NamedTuple):
    """A candidate with its primal value and its duality gap."""

    point: Candidate
    objective: Float[Array, ""]
    gap: Float[Array, ""]


def propose(
    problem: Problem, dual: Columns, residual: Columns, step: Array, intercept: Intercept
) -> Candidate:
    """The candidate after one proximal gradient step on the dual, which makes any point feasible.

    Args:
        problem: The problem.
        dual: Where the step starts.
        residual: The residual there, which is the direction of ascent.
        step: Its length: a number, or one for each row.
        intercept: The one in `residual`. The step corrects it.

    Examples:
        >>> class Ascent(jk.solvers.Solver):
        ...     def init(self, problem, prepared, start):
        ...         return 0 * problem.target
        ...
        ...     def step(self, problem, prepared, dual, goal):
        ...         residual = problem.residual(problem.fitted(problem.coef(dual)))
        ...         found = jk.solvers.propose(problem, dual, residual, 0.5, jnp.zeros(1))
        ...         return found.dual, found
        >>> print(jk.solve([[1.0]], [2.0], jk.losses.Square(), 1, solver=Ascent()).fitted.round(2))
        [1.]
    """
    point = proximal_step(problem, dual, residual, step)
    return make_candidate(problem, point, intercept + point.shift)


def proximal_step(problem: Problem, dual: Columns, residual: Columns, step: Array) -> DualPoint:
    """The prox of the loss's conjugate at dual + step · residual.

    An intercept constrains the weighted dual to sum to zero. Its multiplier shifts the residual.
    """
    span = problem.span
    shift = problem.zero_intercept

    is_solved = problem._first_term._is_solved

    def searched(moved: Columns) -> list[Columns]:
        """The prox, and the witness with which the search has found it."""

        def of_term(f: Any, old: Array, t: Array, guess: Array) -> tuple[Array, Array]:
            if f._is_solved:
                return tuple(f._graph_point(old + t * guess, t[0], guess))
            new = f.conjugate().prox(old + t * guess, t[0])
            return new, guess + (old - new) / t

        found = problem.terms.map(of_term, dual, step, moved)
        return [problem.terms.join(each) for each in found]

    def shifted(shift: Intercept) -> Columns:
        return residual - problem.observed(jnp.broadcast_to(span.at_rows(shift), dual.shape))

    def at(shift: Intercept) -> Columns:
        moved = shifted(shift)
        return searched(moved)[0] if is_solved else problem.dual_prox(dual + step * moved, step)

    if problem.intercept and problem.loss.is_square:
        shift = span.balancing(problem.mass * at(shift), problem.mass * step / (1 + step))
    elif problem.intercept and problem.elementwise and not problem.has_covariates:
        shift = _balance_columns(problem, at, step)
    elif problem.intercept:
        shift = _balance_jointly(problem, at, step, dual + step * residual)
    if is_solved:
        new, witness = searched(shifted(shift))
        return DualPoint(new, witness, shift)
    new = at(shift)
    witness = problem.observed(residual - span.at_rows(shift)) + (dual - new) / step
    return DualPoint(new, witness, shift)


def feasible_point(problem: Problem, dual: Columns, residual: Columns) -> DualPoint:
    """`dual`, made feasible by a step so short that it magnifies no rounding of the residual."""
    trace = jnp.maximum(problem.quadratic.sizes(dual.shape[1])[0], problem.lam)
    return proximal_step(problem, dual, residual, problem.steps(trace))


def balanced(problem: Problem, coef: Columns) -> Columns:
    """`coef`, moved in proportion to the mass until it meets the intercept's constraint."""
    if not problem.intercept:
        return coef
    return coef - problem.mass * problem.span.at_rows(problem.span.balancing(coef, problem.mass))


def _imbalance(problem: Problem, dual: Columns, step: Array, shift: Intercept) -> Probe:
    """Minus the weighted sum of each column, a bound on its slope, and its rounding error."""
    weighted = problem.mass * dual
    origin = 0
    if problem.loss.dual_is_a_difference:
        origin = problem.mass * jnp.abs(problem.labels)
    excess, size, slope = problem.span.totals(
        weighted, jnp.abs(weighted) + origin, problem.mass * step
    )
    # The last term is the change that rounding the shift makes.
    return Probe(-excess, slope, 4 * eps(size) * (size + jnp.mean(size) + jnp.abs(shift * slope)))


def _balance_columns(problem: Problem, at: Callable[[Array], Columns], step: Array) -> Intercept:
    start = varying_like(jnp.zeros_like(problem.target[0]), step)
    return find_root(lambda shift: _imbalance(problem, at(shift), step, shift), start).value


class _Search(NamedTuple):
    count: Count
    shift: Intercept
    direction: Intercept
    excess: Intercept
    moving: Any


def _balance_jointly(
    problem: Problem, at: Callable[[Array], Columns], step: Array, x: Columns
) -> Intercept:
    """Nonlinear conjugate gradients on the convex function whose gradient is the imbalance.

    `x` is the prox's argument at a shift of zero. For a loss of entries its slope there is cheap,
    and gives Newton's steps. Those are needed where only a few terms are free to move.
    """
    span = problem.span

    def newton(shift: Intercept, excess: Intercept) -> Intercept:
        moved = x - step * span.at_rows(shift)
        slopes = jax.jvp(lambda x: problem.dual_prox(x, step), (moved,), (jnp.ones_like(x),))[1]
        moments = span.moments(problem.mass * step * jnp.fmax(slopes, _LEAST_SLOPE))
        return by_column(pseudo_inverses(moments), excess)

    def advance(s: _Search) -> _Search:
        value, slope, noise = _imbalance(problem, at(s.shift), step, s.shift)
        is_off = jnp.abs(value) > noise
        if problem.has_covariates:  # A step along one would unbalance the others.
            is_off = jnp.any(is_off, 0)
        excess = jnp.where(is_off, -value, 0)
        scaled = newton(s.shift, excess) if problem.elementwise else ratio(excess, slope)
        new, old, along = totals(
            scaled * (excess - s.excess), ratio(s.excess, slope) * s.excess, s.direction * excess
        )
        # Polak and Ribière's weight on the last direction, which is dropped if it would go uphill.
        weight = 0 * new if problem.elementwise else jnp.maximum(ratio(new, old), 0)
        direction = (
            scaled
            + jnp.where(along > -constant_dot(scaled, excess) / weight, weight, 0) * s.direction
        )
        unit = ratio(direction, jnp.max(jnp.abs(direction)))
        fall, bend, tolerance = totals(unit * excess, unit**2 * slope, jnp.abs(unit) * noise)

        def probe(t: Array) -> Probe:
            rise = -jnp.sum(problem.mass * at(s.shift + t * unit) * span.at_rows(unit))
            return Probe(rise, (rise + fall) / t, tolerance / 2 + _FLAT_SLOPE * fall)

        guess = jnp.max(jnp.abs(direction)) if problem.elementwise else ratio(fall, bend)
        length = find_root(
            probe, guess, low=0, reach=9 * guess, max_steps=_SEARCH_STEPS * (fall > 0)
        ).value
        shift = s.shift + length * unit
        return _Search(s.count + 1, shift, direction, excess, jnp.any(shift != s.shift))

    zero = varying_like(problem.zero_intercept, step)
    first = _Search(0, zero, zero, zero, True)
    return while_loop(lambda s: (s.count < _SEARCH_STEPS) & s.moving, advance, first).shift


def make_candidate(
    problem: Problem, point: DualPoint, intercept: Intercept, merit: Array | None = None
) -> Candidate:
    values = problem.evaluate(problem.coef(point.dual))
    return Candidate(point.dual, point.witness, intercept, *values, merit)


def make_candidate_if(
    promising: Array,
    problem: Problem,
    point: Callable[[], DualPoint],
    intercept: Intercept,
    merit: Array,
) -> Candidate:
    """`make_candidate`, or a candidate of infinite gap that costs no product with the Gram."""
    zero = jnp.zeros_like(problem.target)
    blank = Candidate(zero, zero, intercept, zero, jnp.full_like(merit, jnp.inf))
    found = cond(promising, lambda: make_candidate(problem, point(), intercept), lambda: blank)
    return found._replace(intercept=intercept, merit=merit)


def _written(function: Any, dual: Array) -> Float[Array, ""]:
    if function._is_solved:  # It would take a second search.
        raise NotImplementedError
    return function.conjugate()(dual)


def has_conjugate(problem: Problem) -> bool:
    try:
        jax.eval_shape(lambda: problem.terms.map(_written, problem.target))
    except NotImplementedError:
        return False
    return True


def conjugates(problem: Problem, dual: Columns, witness: Columns) -> Float[Array, " terms"]:
    """The loss's conjugate at `dual`, which is a subgradient of the loss at `witness`."""

    def of_term(function: Any, dual: Array, witness: Array) -> Array:
        try:
            return _written(function, dual)
        except NotImplementedError:  # Fenchel-Young is an equality here.
            return problem.terms.integral(dual * witness) - function(witness)

    return problem.terms.map(of_term, dual, witness)


def term_gaps(
    problem: Problem, candidate: Candidate, residual: Columns
) -> tuple[Float[Array, " terms"], Float[Array, " terms"]]:
    """Each term's loss at `residual`, and its Fenchel-Young gap."""
    dual = candidate.dual
    losses = problem.terms.losses(residual)
    if problem.loss.is_square:  # r²/2 + α²/2 − α · r, in a form that does not cancel.
        return losses, problem.terms.integrals((residual - dual) ** 2) / 2
    products = problem.terms.integrals(dual * residual)
    return losses, losses + conjugates(problem, dual, candidate.witness) - products


def fitted_noise(problem: Problem, coef: Columns, fitted: Columns) -> Columns:
    """About the largest error that rounding gives each residual."""
    noise = noise_of_product(problem.quadratic.diagonal(), coef)
    return 8 * noise + 4 * eps(coef) * (jnp.abs(problem.target) + jnp.abs(fitted))


def relative_violation(problem: Problem, violations: Columns, fitted: Columns) -> Float[Array, ""]:
    """The worst, over the largest target or prediction."""
    sizes = jnp.where(problem.mass > 0, jnp.abs(problem.target) + jnp.abs(fitted), 0)
    return ratio(*totals(maxima=(violations, sizes)))


def _cost_of_violations(
    problem: Problem, candidate: Candidate, violations: Columns, objective: Array
) -> Float[Array, ""]:
    """The objective leaves the constraints out, and the dual value still bounds its optimum.

    So their difference bounds the excess of any point, but may be small because the point cheats.
    This makes each constraint's part of the gap positive. It also keeps the relative gap above the
    relative violation, even at an objective of zero, unless that is only rounding.
    """
    noise = fitted_noise(problem, problem.coef(candidate.dual), candidate.fitted)
    beyond = jnp.maximum(violations - noise, 0)
    saved, worst = totals(problem.mass * jnp.abs(candidate.dual) * violations, maxima=[beyond])
    share = relative_violation(problem, beyond, candidate.fitted)
    return 2 * saved + jnp.abs(objective) * share + problem.lam * worst**2


def _penalty_gap(problem: Problem, dual: Columns, primal: Array) -> Float[Array, " m"]:
    if isinstance(problem.operator, PowerPenalty):
        return problem.lam * problem.operator.gap(problem.coef(dual), primal)
    of_dual = problem.operator.primal(problem.mass * dual)
    assert of_dual is not None
    return jnp.sum((of_dual - problem.lam * primal) ** 2, 0) / (2 * problem.lam)


def certify(problem: Problem, candidate: Candidate) -> Certified:
    """The candidate with its primal value, and its gap as a sum of Fenchel-Young gaps."""
    dual = candidate.dual
    residual = problem.residual(candidate.fitted, candidate.intercept)
    risk, gap = problem.terms.totals(*term_gaps(problem, candidate, residual))
    if problem.intercept:
        # Rounding leaves α slightly unbalanced, which overstates the dual value by the imbalance
        # times the error of the intercept. We bound that error by the mean size of what it shifts.
        mass = problem.mass
        sizes = jnp.abs(residual) + jnp.abs(candidate.fitted)
        excess, size, total = problem.span.totals(mass * dual, mass * sizes, mass)
        gap = gap + jnp.sum(jnp.abs(excess) * ratio(size, total))
    if candidate.primal is not None:  # The penalty then has a Fenchel-Young gap of its own.
        own = _penalty_gap(problem, dual, candidate.primal)
        candidate = candidate._replace(penalty_gap=own)
        gap = gap + jnp.sum(own)
    objective = risk + problem.lam * candidate.penalty
    if (violations := problem.terms.violations(residual)) is not None:
        gap = gap + _cost_of_violations(problem, candidate, violations, objective)
    gap = jnp.where(jnp.isfinite(objective), jnp.maximum(gap, 0), jnp.inf)
    return Certified(candidate, objective, gap)
