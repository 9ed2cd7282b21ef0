"""From a solution to its leverages, influences and standard errors.

A force g on the rows moves the fit by the δ and b of the linear system. Anything that we read off a
fit is linear in those: a *reading* is cᵀδ + tᵀb. So it moves by uᵀg, where u solves the transposed
system for c and t. Under a Gaussian process of covariance G and noise H⁻¹, the data also explain
cᵀHu + tᵀb of its variance.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._diagnostics.sandwich import Sandwich
from jaxkern._inputs.checks import Points
from jaxkern._linear.curvature import Curvature, Diagonal
from jaxkern._linear.system import PROBES, STATISTICS, Form, RightHandSide, System
from jaxkern._numerics.arrays import Columns, columns, ratio, safe_sqrt
from jaxkern._numerics.products import mm
from jaxkern._problem.expected import bandwidth, expected_hessian
from jaxkern._problem.hessian import curvature_of
from jaxkern._problem.problem import Problem
from jaxkern._results.status import has_point
from jaxkern._runtime.groups import map_in_groups
from jaxkern._runtime.trees import replace_unless
from jaxkern._solve.choose import form_for_statistics
from jaxkern._solve.fit import Design
from jaxkern._solve.solution import Solution
from jaxkern._solve.transform import TransformedProblem, build_problem
from jaxkern._solve.validate import Inputs
from jaxkern.grams._base import AnyGram
from jaxkern.grams._nystrom import Nystrom
from jaxkern.solvers._base import make_system

PRECISION = 0.02  # The relative error beyond which a result is refused.
_READINGS = 512  # That are solved for together.
_NEAR_ZERO = 1e-3  # In bandwidths. Over a shorter way, a change of slope is mostly rounding.


class NewRows(NamedTuple):
    x: Points
    covariates: Float[Array, "new d"] | None


class Fit(NamedTuple):
    """What it takes to turn a problem's unknowns into predictions."""

    design: Design
    gram: AnyGram
    transformed: TransformedProblem
    row_shape: tuple[int, ...]

    def unpenalised(self, primal: Array | None, b: Float[Array, "q m"]) -> Float[Array, "d+1 m"]:
        """The intercept and then the covariates' coefficients, as `differentiate.py` makes them."""
        problem = self.transformed.problem
        whitening = self.transformed.whitening
        if problem.loss.shift_invariant:
            b = b - jnp.mean(b, 1, keepdims=True)
        if whitening is None:
            found = b * problem.intercept
        else:
            found = jnp.vstack(whitening.coefficients(b))
        if self.transformed.feature_centre is None or primal is None:
            return found
        return found.at[0].add(-mm(self.transformed.feature_centre, primal))

    def predictions(self, new: NewRows, coef: Columns, primal: Array | None, b: Array) -> Columns:
        """Without the offset, so they are linear."""
        shape = self.row_shape if coef.shape[1] > 1 or len(self.row_shape) > 1 else (1,)
        free = self.unpenalised(primal, b)
        expansion = self.gram._expansion(self.design.x, coef, primal)
        values = columns(
            self.design.kernel._predict(new.x, *expansion, free[0].reshape(shape), None)
        )
        return values if new.covariates is None else values + mm(new.covariates, free[1:])

    def prior_variance(self, point: Array) -> Float[Array, " #m"]:
        outputs = self.transformed.problem.quadratic.outputs
        kernel: Any = self.design.kernel
        of_input = kernel(point[None], point[None])[0]
        return of_input if outputs is None else of_input * jnp.diagonal(outputs)


class Analysis(NamedTuple):
    """Every array has the columns of `y` as its last axis."""

    leverage: Columns
    unpenalised_std: Float[Array, "d+1 m"]
    std: Float[Array, "new m"] | None
    variance_left: Float[Array, "new m"] | None  # Of a Gaussian process whose covariance is G.
    influence: Float[Array, "new n m"] | None
    is_precise: Bool[Array, " #m"]


def loss_weights(problem: Problem, residual: Columns, dual: Columns, hessian: Any) -> Columns:
    """The slope of the loss's gradient from a residual of zero to this one."""
    rise = problem.gradient(residual) - problem.gradient(0 * residual)
    if not problem.elementwise:
        sums = (problem.terms.integrals(x)[:, None] for x in (rise * residual, residual**2))
        return problem.observed(jnp.broadcast_to(ratio(*sums), residual.shape))
    if not (problem.smooth or problem._may_be_smooth):
        width = bandwidth(problem, residual)
        return problem.observed(jnp.abs(dual) / jnp.maximum(jnp.abs(residual), width))
    is_far = jnp.abs(residual) > _NEAR_ZERO * bandwidth(problem, residual)
    return problem.observed(jnp.where(is_far, ratio(rise, residual), hessian(jnp.ones_like(dual))))


class Linearised(NamedTuple):
    """A fit with the curvature of its loss. It holds functions, so it lasts only for one trace."""

    fit: Fit
    curvature: Curvature
    coef: Columns
    loss_weights: Columns

    @staticmethod
    def at(design: Design, gram: AnyGram, inputs: Inputs, solution: Solution) -> "Linearised":
        lam = jnp.where(has_point(solution._cause), inputs.lam, 1)
        transformed = build_problem(dataclasses.replace(inputs, lam=jnp.max(lam)))
        problem = transformed.problem
        if not problem.ridge:
            raise ValueError(
                "`diagnose` needs the ridge penalty and an ordinary kernel, not a tensor kernel."
            )
        arrays = solution.fitted, solution.coef, solution.dual
        fitted, coef, dual = map(columns, replace_unless(has_point(solution._cause), arrays, 0))
        residual = problem.observed(problem.loss.target(problem.labels) - fitted)
        hessian = expected_hessian(problem, residual, dual, of_new_rows=True)
        curvature = curvature_of(problem, hessian)
        if lam.ndim:
            curvature = Diagonal(curvature(problem.lam / lam))
        fit = Fit(design, gram, transformed, inputs.y.shape[1:])
        return Linearised(fit, curvature, coef, loss_weights(problem, residual, dual, hessian))

    def by_system(self, fn: Callable[["Local", Array], Any]) -> Any:
        """`fn` of each system and the positions of its columns, stacked.

        Columns that nothing couples have a system each.
        """
        fit, curvature, coef, _ = self
        index = jnp.arange(coef.shape[1])
        is_coupled = fit.transformed.problem.quadratic.outputs is not None
        if not isinstance(curvature, Diagonal) or is_coupled or len(index) == 1:
            return jax.tree.map(lambda x: x[None], fn(Local.of(fit, curvature, coef), index))
        entries = jnp.broadcast_to(curvature.entries, coef.shape)
        return jax.lax.map(
            lambda j: fn(Local.of(fit, Diagonal(entries[:, j]), coef[:, j]), j), index[:, None]
        )


class Local(NamedTuple):
    """One system of a fit. Its *unknown* is the coefficients, or in some forms the weights."""

    fit: Fit
    form: Form
    system: System
    coef: Columns

    @staticmethod
    def of(fit: Fit, curvature: Curvature, coef: Columns) -> "Local":
        problem = fit.transformed.problem
        form = form_for_statistics(problem, curvature)
        return Local(fit, form, make_system(problem, form, curvature), coef)

    def parts(self, unknown: Array) -> tuple[Columns, Array | None]:
        """The coefficients and the weights."""
        if self.form.in_weights:
            return 0 * self.coef, unknown
        return unknown, self.fit.transformed.problem.operator.primal(unknown)

    def readings(self, fn: Callable[[Columns, Array | None, Array], Array]) -> "Readings":
        """Of the entries of `fn`, which is linear in the `parts` and b."""
        problem = self.fit.transformed.problem
        unknown = problem.operator.primal(self.coef) if self.form.in_weights else self.coef
        b = problem.span.zeros(self.coef).reshape(-1, self.coef.shape[1])
        return Readings(*jax.jacrev(lambda v, b: fn(*self.parts(v), b).ravel(), (0, 1))(unknown, b))

    def respond(self, readings: "Readings") -> "Responses":
        return _respond(self.system, self.form.in_weights, readings)


def analyse(
    at: Linearised, sandwich: Sandwich, new: NewRows | None, influence: bool, posterior: bool
) -> Analysis:
    each = at.by_system(lambda local, _: _of_system(local, sandwich, new, influence, posterior))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), each)


class Readings(NamedTuple):
    c: Float[Array, "k rows m"]  # On the coefficients, or on the weights if the form is in those.
    t: Float[Array, "k q m"]


class Responses(NamedTuple):
    u: Float[Array, "k n m"]
    explained: Float[Array, " k"]  # In the weights, minus the variance that is left.
    is_precise: Bool[Array, ""]


def _respond(system: System, in_weights: bool, readings: Readings) -> Responses:
    def of_reading(reading: Readings) -> Responses:
        c, t = reading
        total = t[0] if system.span is None or system.span.basis is None else t
        right = RightHandSide(total=total, r=-c) if in_weights else RightHandSide(None, c, total)
        found = system.solve_transposed(right, STATISTICS)
        moved = found.coef if found.weights is None else found.weights
        explained = jnp.sum(c * moved) + jnp.sum(total * found.intercept)
        return Responses(found.misfit, explained, found.error < PRECISION)

    found = map_in_groups(of_reading, readings)
    return found._replace(is_precise=jnp.all(found.is_precise))


def _of_system(
    local: Local, sandwich: Sandwich, new: NewRows | None, influence: bool, posterior: bool
) -> Analysis:
    fit, form, system, coef = local
    problem = fit.transformed.problem
    n, m = coef.shape
    leverage = system.leverage()
    forces = sandwich.forces(system, coef, leverage.values)
    in_weights = form.in_weights
    primal = problem.operator.primal(coef)

    def std_of(u: Array) -> Float[Array, "k m"]:
        return jnp.linalg.norm(sandwich.moves(u, forces), axis=1).reshape(-1, m)

    found = local.respond(local.readings(lambda _, primal, b: fit.unpenalised(primal, b)))
    unpenalised_std = std_of(found.u)
    is_precise = (leverage.error < PRECISION) & found.is_precise
    if new is None:
        return Analysis(leverage.values, unpenalised_std, None, None, None, is_precise[None])
    if not form.is_factorised and not influence and len(new.x) * m > PROBES:
        # The moves under each row's own force with a random sign. Their variance is the sandwich.
        moves = map_in_groups(
            lambda sign: system.solve_any_size(RightHandSide(sign * forces), STATISTICS),
            sandwich.signs(),
        )
        values = jax.vmap(lambda d, b: fit.predictions(new, *local.parts(d), b.reshape(-1, m)))(
            moves.coef, moves.intercept
        )
        is_precise &= jnp.all(moves.error < PRECISION)
        std = safe_sqrt(jnp.mean(values**2, 0))
        return Analysis(leverage.values, unpenalised_std, std, None, None, is_precise[None])

    def of_rows(rows: NewRows) -> tuple[Any, ...]:
        def of_row(row: NewRows) -> Readings:
            return local.readings(
                functools.partial(fit.predictions, jax.tree.map(lambda x: x[None], row))
            )

        readings = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), jax.vmap(of_row)(rows))
        found = local.respond(readings)
        each = jnp.sum(found.u * coef, 2).reshape(-1, m, n).mT
        left = None
        # A product with features would leave this as a difference of huge numbers.
        if posterior and (in_weights or primal is None):
            prior = 0 if in_weights else jax.vmap(fit.prior_variance)(rows.x)
            if in_weights and isinstance(fit.gram, Nystrom):  # What its features leave out.
                captured = jnp.sum(readings.c**2, (1, 2)).reshape(-1, m)
                prior = jnp.maximum(jax.vmap(fit.prior_variance)(rows.x) - captured, 0)
            left = jnp.maximum(prior - found.explained.reshape(-1, m), 0)
        flags = jnp.broadcast_to(found.is_precise, len(each))
        # The weights sum to one, so raising one lowers all the others.
        moves = each - problem.weights[:, None] * jnp.sum(each, 1, keepdims=True)
        return std_of(found.u), left, moves if influence else None, flags

    std, left, each, flags = _in_groups(of_rows, new, max(_READINGS // m, 1))
    is_precise &= jnp.all(flags)
    return Analysis(leverage.values, unpenalised_std, std, left, each, is_precise[None])


def _in_groups(fn: Callable[[NewRows], Any], rows: NewRows, most: int) -> Any:
    """`fn` of at most so many rows at a time. The last group repeats a row."""
    count = len(rows.x)
    groups = -(-count // most)
    if groups == 1:
        return fn(rows)
    index = jnp.minimum(jnp.arange(groups * -(-count // groups)), count - 1).reshape(groups, -1)
    found = jax.lax.map(fn, jax.tree.map(lambda x: x[index], rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)
