"""Hypergradient descent on a cross-validation score."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from jaxkern._inputs.checks import count, length, number
from jaxkern._inputs.entry import as_caller, entry_point
from jaxkern._inputs.given import Given
from jaxkern._inputs.sample import Sample
from jaxkern._numerics.reductions import all_finite
from jaxkern._results.parameters import tunable
from jaxkern._results.status import Cause, Outcome, first_failure, raise_if_failed
from jaxkern._runtime.compilation import compiled, numpy_rules
from jaxkern._runtime.precision import Precision, float_dtype, result_dtype
from jaxkern._runtime.trees import cast, stop_gradient
from jaxkern._runtime.warning import warn
from jaxkern._selection.copies import copies_in_gram
from jaxkern._selection.descent import Objective, State, descend
from jaxkern._selection.folds import Folds, as_given, folds_or_rows, without
from jaxkern._selection.grid import first_start, next_start
from jaxkern._selection.leave_one_out import row_scores
from jaxkern._selection.scores import Metric, check_scoring, combine, score
from jaxkern._solve.choose import make_plan
from jaxkern._solve.pipeline import solve_inputs
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import Inputs, as_inputs, read_gram, with_gram
from jaxkern.convex._base import ConvexFunction
from jaxkern.solvers._base import Iterate, Solver


class Tuned(Outcome):
    """The result of `tune`. It has converged if at least one step had a score and a gradient.

    Attributes:
        params: The best hyperparameters seen.
        score: Their score.
        history: The score at each step, and infinity where a solve failed.
    """

    params: Any
    score: Float[Array, ""]
    history: Float[Array, " steps"]


def _built(build: Callable[[Any], Any], params: Any) -> Any:
    """`build` may hold a network or random draws, so it runs in its author's dtypes."""
    free, fixed = eqx.partition(params, tunable(params))
    params = eqx.combine(cast(free, result_dtype()), fixed)
    return as_caller(lambda: build(params))


class _Task(Objective):
    build: Callable[[Any], tuple[Any, Any, Any]]
    fixed: Any
    positive: Any
    sample: Sample
    folds: Folds
    metric: Metric | None
    aggregate: str
    solver: Solver | None
    regularizer: ConvexFunction | None
    limits: tuple[Any, Any]

    def transform(self, fn: Callable[[Array], Array], tree: Any) -> Any:
        """`fn` of the positive leaves."""
        return jax.tree.map(
            lambda flag, part: jax.tree.map(fn, part) if flag else part, self.positive, tree
        )

    def params(self, free: Any) -> Any:
        return eqx.combine(self.transform(jnp.exp, free), self.fixed)

    def inputs(self, free: Any) -> Inputs:
        gram, loss, lam = _built(self.build, self.params(free))
        s = self.sample
        gram, sample = read_gram(
            gram, Given(s.y, s.weights, s.mask, s.intercept, s.offset, s.covariates)
        )
        if not isinstance(s.input_cause, int):  # They have had their stand-ins already.
            cause = first_failure(s.input_cause, sample.input_cause)
            sample = dataclasses.replace(sample, input_cause=cause)
        return with_gram(as_inputs(sample, loss, lam, self.regularizer, *self.limits), gram)

    def evaluate(self, free: Any, carry: Iterate) -> tuple[Array, tuple[Iterate, Array]]:
        inputs = self.inputs(free)
        if self.folds.by_row:
            scores, causes, _ = row_scores(inputs, self.metric)
            value, causes = combine(
                inputs, self.folds.members, scores, causes, self.aggregate, True
            )
            return value, (carry, jnp.max(causes))
        plan = make_plan(build_problem(inputs).problem, self.solver)

        def one(members: Array, start: Iterate) -> tuple[Array, Iterate, Array]:
            solution = solve_inputs(without(inputs, members), plan, start)
            value = score(inputs, self.folds, members, solution.fitted[members], self.metric)
            return value, next_start(solution, start), solution._cause

        scores, starts, causes = jax.lax.map(lambda a: one(*a), (self.folds.members, carry))
        value, causes = combine(inputs, self.folds.members, scores, causes, self.aggregate)
        return value, (starts, jnp.max(causes))


@compiled
def _start(task: _Task, params: Any) -> State:
    free = task.transform(jnp.log, params)
    inputs = task.inputs(free)
    start = first_start(inputs, make_plan(build_problem(inputs).problem, task.solver))
    starts = jax.tree.map(lambda x: jnp.stack([x] * len(task.folds.sizes)), start)
    return State.first(task, free, starts, jnp.zeros((), inputs.y.dtype))


def _as_callers_integers(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu" else leaf


@functools.cache
def _default_optimizer(steps: int) -> Any:
    """Steps of 0.4 in a logarithm cross a decade in six, and decay to a fiftieth of that.

    The gradient is exact, so Adam needs little memory to average it.
    """
    return optax.adam(optax.cosine_decay_schedule(0.4, steps, 0.02), b1=0.7, b2=0.9)


def _warn_of_idle_parameters(build: Callable[[Any], Any], free: Any, fixed: Any) -> None:
    """Reverse mode shows them while tracing: no cotangent is made for what nothing depends on."""
    leaves, structure = jax.tree.flatten(free)
    names = [f"`params{jax.tree_util.keystr(path)}`" for path, _ in jax.tree.leaves_with_path(free)]
    idle = []

    def backward(_: None, cotangents: list[Any]) -> tuple[list[Any]]:
        pairs = zip(names, cotangents, strict=True)
        idle.extend(name for name, each in pairs if isinstance(each, SymbolicZero))
        return (cotangents,)

    watched = jax.custom_vjp(lambda leaves: leaves)
    watched.defvjp(lambda leaves: ([x.value for x in leaves], None), backward, symbolic_zeros=True)

    def total(leaves: list[Array]) -> Array:
        built = _built(build, eqx.combine(structure.unflatten(watched(leaves)), fixed))
        arrays = filter(eqx.is_inexact_array, jax.tree.leaves(built))
        return sum(
            (jnp.sum(x).astype(leaves[0].dtype) for x in arrays), jnp.zeros((), leaves[0].dtype)
        )

    with warnings.catch_warnings(), numpy_rules():
        warnings.simplefilter("ignore")  # `build` gives its own when it is called in earnest.
        jax.eval_shape(jax.grad(total), leaves)
    if idle:
        warn(
            f"{', '.join(idle)} cannot be tuned: what `build` returns does not depend on it. For "
            "a kernel of curves, return `kernel.make_gram(x)`, which has the output kernel too."
        )


@entry_point("params", "y")
def tune(
    build: Callable[[Any], tuple[Any, Any, Any]],
    params: Any,
    y: ArrayLike,
    *,
    folds: Any = None,
    metric: Metric | None = None,
    aggregate: Literal["mean", "median"] = "mean",
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 50,
    positive: Any = True,
    solver: Solver | None = None,
    progress: bool = False,
    throw: bool = True,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    intercept: bool = False,
    regularizer: ConvexFunction | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    precision: Precision = "float64",
) -> Tuned:
    """Lower the score of `cross_validate` by gradient descent on any hyperparameters.

    Each step solves every fold once, starting from its last solution. After a failed solve or
    gradient the next step retreats towards the best point. The result is not differentiable.

    Args:
        build: The map from `params` to `(gram, loss, lam)`, the Gram being of all rows. For
            that of any kernel, use `kernel.make_gram(x)`. It runs under your own JAX settings.
        params: Any pytree. Its floating leaves are tuned, but for the grids and measures of
            curves and the points of a Gram. Any that `build` does not use is named in a warning.
        y: The targets.
        folds: As in `cross_validate`, like `metric`, `aggregate` and the keywords of `solve`.
            Or "leave_one_out", for the score of that function.
        optimizer: From Optax. The default is Adam with a decaying rate that suits logarithms.
        steps: The number of steps.
        positive: Which leaves are positive, and tuned as logarithms: a flag, or a pytree of flags
            that is a prefix of `params`. A network's weights need False.
        progress: Show a tqdm bar over the steps, unless under a JAX transformation.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> tuned = jk.tune(lambda lam: (gram, jk.losses.Square(), lam), 0.1, y, steps=5)
        >>> print(tuned.score < tuned.history[0])
        True
    """
    check_scoring(metric, aggregate)
    steps = length(steps, "steps", 1)
    sample = Given(y, weights, mask, intercept, offset, covariates).sample()
    params = cast(stop_gradient(params), sample.y.dtype)
    free, fixed = eqx.partition(params, tunable(params))
    if not jax.tree.leaves(free):
        raise ValueError("`params` has no floating leaves to tune. Write 1.0, not 1.")
    fixed = as_caller(lambda: jax.tree.map(_as_callers_integers, fixed))
    _warn_of_idle_parameters(build, free, fixed)
    optimizer = (
        _default_optimizer(steps) if optimizer is None else optax.with_extra_args_support(optimizer)
    )
    limits = number(tol, "tol", float_dtype()), count(max_steps, "max_steps")
    splits = folds_or_rows(
        folds,
        as_given(y, sample),
        lambda: copies_in_gram(lambda: _built(build, params)[0], y, weights, mask),
    )
    scoring = splits, metric, aggregate
    task = _Task(optimizer, build, fixed, positive, sample, *scoring, solver, regularizer, limits)
    first = _start(task, free)
    state, history = descend(task, first, steps, progress)
    return raise_if_failed(_conclude(task, first, state, history), throw)


@compiled
def _conclude(task: _Task, first: State, last: State, history: Array) -> Tuned:
    cause = first_failure((all_finite(first.free), Cause.PARAMS), last.cause)
    return Tuned(cause, task.params(last.best), last.best_score, history)
