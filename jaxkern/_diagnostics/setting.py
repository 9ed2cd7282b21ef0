"""From the call that made a fit to its problem and its solution, with what things are called."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._applications.long_table import read_table
from jaxkern._diagnostics.analysis import Linearised
from jaxkern._diagnostics.sandwich import Sandwich
from jaxkern._inputs.calls import Call
from jaxkern._inputs.checks import as_array
from jaxkern._inputs.frames import Levels, Names, require_same_order
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import Layout, with_layout
from jaxkern._numerics.arrays import columns
from jaxkern._results.status import first_failure
from jaxkern._runtime.compilation import compiled, staged
from jaxkern._runtime.trees import cast, stop_gradient
from jaxkern._selection.mean_curve import about, with_level
from jaxkern._solve.fit import Design, assemble, build_gram, read_design
from jaxkern._solve.model import Model
from jaxkern._solve.pipeline import solve_whole_or_by_column
from jaxkern._solve.solution import Solution
from jaxkern._solve.validate import Inputs, as_inputs, as_start, with_gram
from jaxkern.grams._base import AnyGram
from jaxkern.losses._regression import Square
from jaxkern.robust._rule import Reweighting


class Notes(NamedTuple):
    """What is known of a fit beside the arguments of its call.

    Attributes:
        clusters: As in `diagnose`, like `correction` and `repeats`.
        discounts: The weights that `robust.fit` has found.
        names: An estimator's for the first columns of `x`, like `levels` and `covariates`.
        read: An estimator's way from new rows and their covariates to arrays.
    """

    clusters: Any = None
    correction: Any = None
    repeats: bool = False
    discounts: Any = None
    names: Names | None = None
    levels: dict[int, Levels] | None = None
    covariates: Names | None = None
    read: Any = None


class Solved(NamedTuple):
    design: Design
    gram: AnyGram
    inputs: Inputs
    solution: Solution

    def linearised(self) -> Linearised:
        return Linearised.at(*self)


class Setting(NamedTuple):
    solved: Solved
    sandwich: Sandwich
    model: Model
    layout: Layout | None


@staged
def _solved(design: Design, inputs: Inputs, solver: Any, start: Any) -> tuple[Solved, Model]:
    gram, cause = build_gram(design)
    inputs = with_gram(inputs, gram, cause)
    solution = solve_whole_or_by_column(inputs, solver, start, 0)
    return stop_gradient(Solved(design, gram, inputs, solution)), assemble(design, gram, solution)


@compiled
def _feedback(rule: Reweighting, inputs: Inputs, fitted: Array, counts: Any, found: Array) -> Array:
    """The weights follow the residuals, which makes a fit less stiff than they say, by this factor.

    A row pulls with weight · residual, so its stiffness is the derivative of that.
    """
    squares = (
        columns(jnp.where(True if inputs.mask is None else inputs.mask, inputs.y - fitted, 0)) ** 2
    )
    measure = inputs.operator.quadrature
    losses = jnp.sum(squares if measure is None else squares * measure, 1)
    spread = rule.spread(losses, counts)
    weights, slopes = jax.jvp(lambda x: rule.weights(x, spread, counts), (losses,), (2 * losses,))
    counts = jnp.ones_like(losses) if counts is None else counts
    share = 1 + jnp.sum(counts * slopes) / (squares.shape[1] * jnp.sum(counts * weights))
    return jnp.where(jnp.any((found < 1) & (counts > 0)), 1 / jnp.clip(share, 0.1, 1), 1)


def read_setting(call: Call, init: Any) -> Setting:
    """Of `fit`, `fit_about`, `fit_curves` or `robust.fit`. It solves again, from `init`."""
    notes: Notes = call.notes
    get: Any = call.arguments.get
    kernel, x, y, level = map(get, ("kernel", "x", "y", "level"))
    require_same_order(y=y, clusters=notes.clusters)
    others = map(get, ("weights", "mask", "intercept", "offset", "covariates"))
    given = Given(y if level is None else about(level, y), *others)
    clusters, table = notes.clusters, None
    if "ids" in call.arguments:
        table = read_table(kernel, x, get("ids"), get("times"), given)
        kernel, x, rows = table.kernel, table.points, table.sample
        given = Given(rows.y, table.shares, rows.mask, rows.intercept, rows.offset, rows.covariates)
        clusters = get("ids") if clusters is None else clusters
    design, sample, layout = read_design(kernel, x, given, get("gram"), get("centres"))
    counts = (sample if table is None else table.sample).live_weights
    counts = stop_gradient(counts if notes.repeats else (counts > 0).astype(counts.dtype))
    sandwich = Sandwich.of(counts, clusters, notes.correction)
    start = as_start(
        init, dataclasses.replace(sample, intercept=sample.intercept or level is not None)
    )
    if notes.discounts is None:
        options = map(get, ("loss", "lam", "regularizer", "tol", "max_steps"))
        solved, model = _solved(design, as_inputs(sample, *options), get("solver"), start)
    else:
        found = as_array(notes.discounts, "weights", sample.y.dtype)
        discounted = dataclasses.replace(sample, weights=sample.row_weights * found)
        solved, model = _solved(design, as_inputs(discounted, Square(), get("lam")), None, start)
        rule = cast(Reweighting(*map(get, ("rho", "chi", "pivot"))), found.dtype)
        parts = rule, solved.inputs, solved.solution.fitted, sample.row_counts, found
        sandwich = sandwich._replace(factor=_feedback(*stop_gradient(parts)))
    if notes.correction is None and clusters is not None and model.x is not None:
        # A kernel can give each cluster a level of its own, which leaves no trace in the residuals.
        sandwich = sandwich.with_hc3(sample.y.size)
    if table is not None:
        cause = first_failure(table.cause, model._cause)
        solved = solved._replace(solution=dataclasses.replace(solved.solution, _cause=cause))
        model, layout = table.finished(model), table.layout
    return Setting(solved, sandwich, with_layout(with_level(model, level), layout), layout)
