"""From a solver's iterate to a feasible dual point, and its duality gap."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._arrays import dot, eps, ratio
from jaxkern._roots import find_root
from jaxkern.grams._base import Columns
from jaxkern.solvers._problem import Intercept, Problem


class Feasible(NamedTuple):
    dual: Columns
    witness: Columns  # A residual at which `dual` is a subgradient of the loss.
    shift: Intercept  # What was taken from the residual to balance the dual.


def proximal_step(problem: Problem, dual: Columns, residual: Columns, step: Array) -> Feasible:
    """The prox of the loss's conjugate at dual + step · residual.

    An intercept constrains the weighted dual to sum to zero. Its multiplier shifts the residual.
    """
    shift = jnp.zeros_like(dual[0])

    def at(shift: Intercept) -> Columns:
        return problem.dual_prox(
            dual + step * (residual - problem.observed(shift + 0 * dual)), step
        )

    if problem.intercept:
        shift = _balance(problem, at, step)
    new = at(shift)
    return Feasible(new, problem.observed(residual - shift) + (dual - new) / step, shift)


def _balance(problem: Problem, at: Callable[[Intercept], Columns], step: Array) -> Intercept:
    """Minimise the convex function of the shift whose gradient is minus the weighted sum.

    Nonlinear conjugate gradients. Independent columns search each their own line, and finish in
    one round.
    """
    mass = problem.mass
    precision = 4 * eps(mass)
    inverse_slope = ratio(1, jnp.sum(mass * step, 0))

    # The dual of a multiclass loss is a label less a probability, and is rounded like them.
    origin = (
        0
        if problem.elementwise
        else jnp.sum(mass * jnp.abs(problem.labels), 0) * problem.loss._shift_invariant
    )

    def inner(a: Array, b: Array) -> Array:
        return a * b if problem.elementwise else jnp.sum(a * b, keepdims=True)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, shift, direction, last, _ = carry
        weighted = mass * at(shift)
        excess, size = jnp.sum(weighted, 0), jnp.sum(jnp.abs(weighted), 0)
        # The last term is the change that rounding the shift makes.
        noise = precision * (size + jnp.mean(size) + origin + jnp.abs(ratio(shift, inverse_slope)))
        excess = jnp.where(jnp.abs(excess) > noise, excess, 0)
        scaled = inverse_slope * excess
        weight = ratio(inner(scaled, excess - last), inner(inverse_slope * last, last))
        direction = scaled + (0 if problem.elementwise else jnp.maximum(weight, 0) * direction)
        direction = jnp.where(inner(direction, excess) > 0, direction, scaled)
        unit = ratio(direction, inner(direction, jnp.sign(direction)))
        unit = ratio(unit, jnp.sqrt(inner(unit, unit)))
        value = -inner(unit, excess)
        length = find_root(
            lambda t: -inner(unit, jnp.sum(mass * at(shift + t * unit), 0)),
            jnp.zeros_like(value),
            value,
            inner(unit, scaled),
            inner(jnp.abs(unit), noise) / 2 - (0 if problem.elementwise else 0.01 * value),
            100 if problem.elementwise else 30,
        )
        new = shift + length * unit
        return count + 1, new, direction, excess, jnp.any(new != shift)

    zero = jnp.zeros_like(mass[0])
    rounds = 1 if problem.elementwise else 30
    start = jnp.zeros((), jnp.int32), zero, zero, zero, jnp.array(True)
    return jax.lax.while_loop(lambda c: (c[0] < rounds) & c[4], advance, start)[1]


class Candidate(NamedTuple):
    """What a solver offers after a step."""

    point: Feasible
    intercept: Intercept
    fitted: Columns  # Without the intercept.
    penalty: Float[Array, ""]
    merit: Float[Array, ""] | None = None  # What the solver lowers; minus the dual value if None.


def offer(
    problem: Problem, point: Feasible, intercept: Intercept, merit: Array | None = None
) -> Candidate:
    return Candidate(point, intercept, *problem.gram.evaluate(problem.coef(point.dual)), merit)


def offer_if(
    promising: Array,
    problem: Problem,
    point: Callable[[], Feasible],
    intercept: Intercept,
    merit: Array,
) -> Candidate:
    """`offer`, or a candidate of infinite gap that costs no product with the Gram."""
    zero = jnp.zeros_like(problem.target)
    blank = Candidate(
        Feasible(zero, zero, zero[0]), intercept, zero, jnp.full_like(merit, jnp.inf), merit
    )
    return jax.lax.cond(promising, lambda: offer(problem, point(), intercept, merit), lambda: blank)


def certify(problem: Problem, candidate: Candidate) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The primal value, and the gap as a sum of the terms' Fenchel-Young gaps."""
    dual, witness, _ = candidate.point
    residual = problem.residual(candidate.fitted, candidate.intercept)
    losses = problem.each_term(lambda f, r: f(r), residual)
    gaps = losses + problem.conjugates(dual, witness) - problem.pairings(dual, residual)
    gap = problem.total(gaps)
    if problem.intercept:
        # What imbalance rounding left could hide an error of the intercept's order of size.
        size = problem.column_mean(jnp.abs(residual) + jnp.abs(candidate.fitted))
        gap = gap + dot(jnp.abs(jnp.sum(problem.mass * dual, 0)), size)
    objective = problem.total(losses) + problem.lam * candidate.penalty
    return objective, jnp.where(jnp.isfinite(objective), jnp.maximum(gap, 0), jnp.inf)
