"""`solve`, and the stages that it goes through. docs/internals.md follows one fit along them.

1. `validate.py`: arrays of one dtype, and the cause if a value is invalid.
2. `transform.py`: the `Problem` that solvers see, with its targets centred and clipped.
3. `run.py`: a solver under the driver's loop, and a second one if the first falls short.
4. `accept.py`: the rounding errors of the result, and the verdict of `Accuracy`.
5. `differentiate.py`: the `Solution`, with derivatives from the optimality condition.

The stages are compiled apart, so that outside `jit` a call that differs in one shares the others.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxkern._inputs.checks import length
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.given import Given
from jaxkern._linear.system import Form
from jaxkern._problem.accuracy import Accuracy
from jaxkern._results.status import raise_if_failed
from jaxkern._runtime.compilation import compiled, staged
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import stop_gradient
from jaxkern._solve.accept import accept
from jaxkern._solve.by_column import has_a_lam_for_each, solve_columns
from jaxkern._solve.choose import Plan, form_for_derivative, make_plan
from jaxkern._solve.derivative import Reusable
from jaxkern._solve.differentiate import differentiable_solution
from jaxkern._solve.run import Answer, Task, run_plan
from jaxkern._solve.solution import Solution
from jaxkern._solve.transform import TransformedProblem, build_problem
from jaxkern._solve.validate import Inputs, as_inputs, as_start, read_gram, with_gram
from jaxkern.convex import ConvexFunction
from jaxkern.grams._base import AnyGram
from jaxkern.grams._dense import negative_share
from jaxkern.solvers._base import Iterate, Solver


@entry_point("gram", "y")
def solve(
    gram: Any,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    intercept: bool = False,
    regularizer: ConvexFunction | None = None,
    solver: Solver | None = None,
    init: Solution | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    history: int = 0,
    progress: bool = False,
    precision: Precision = "float64",
) -> Solution:
    """Minimise Σᵢ wᵢ loss(yᵢ, h(xᵢ)) / Σᵢ wᵢ + lam · Ω(h), where Ω = ½‖h‖² by default.

    Args:
        gram: An (n, n) array or a Gram from `jk.grams`.
        y: Targets of shape (n,) or (n, m). Binary labels are ±1, and multiclass ones one-hot.
        loss: From `jk.losses`, or any `jk.convex.ConvexFunction` of the residual.
        lam: The positive weight of the regularizer. If neither the loss nor the Gram couples the
            columns of `y`, it may be a vector with one for each.
        weights: One for each row. Weight 2 repeats a row, and weight 0 drops it.
        mask: True where `y` is observed. Other entries have no effect, even if NaN. A row with
            none observed is as if deleted, like one of weight zero.
        offset: A known term that is added to the prediction, such as the logarithm of an exposure:
            a number, one for each row, or one for each entry of `y`.
        covariates: Columns, shaped (n, d), that enter the prediction linearly and unpenalised. With
            the intercept they must be linearly independent on the rows that count.
        intercept: Whether to add an unpenalised intercept, one for each column of `y`.
        regularizer: From `jk.regularizers`, on a `Features` Gram.
        solver: From `jk.solvers`. The default is the fastest that fits.
        init: An earlier solution to start from.
        tol: The largest gap to accept, relative to the objective. The default aims at 1e-12 for a
            float32 answer and 1e-14 for a float64 one. It accepts up to 1e-6 if rounding stops
            progress first, or more if the gap is only rounding.
        max_steps: The step limit. The default depends on the solver.
        throw: Whether a failure raises. If not, read `status`; invalid input gives NaN.
        history: Record the gap of this many steps in `history`, counting the start.
        progress: Show the gap as it falls, by tqdm, unless under a JAX transformation.
        precision: The dtype to compute in, whatever JAX's setting. "float32" is faster, and refuses
            a problem for which it has too few digits.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> solution = jk.solve(gram, y, jk.losses.Square(), 0.01)
        >>> print(f"{solution.objective:.3f}", solution.gap < 1e-6)
        0.011 True
    """
    gram, sample = read_gram(gram, Given(y, weights, mask, intercept, offset, covariates))
    inputs = as_inputs(sample, loss, lam, regularizer, tol, max_steps)
    given = inputs, solver, as_start(init, sample), length(history, "history"), bool(progress)
    return raise_if_failed(_solve(gram, *given), throw)


@staged
def _solve(gram: AnyGram, inputs: Inputs, *options: Any) -> Solution:
    return solve_whole_or_by_column(with_gram(inputs, gram), *options)


def solve_whole_or_by_column(
    inputs: Inputs,
    solver: Solver | None,
    start: Iterate | None,
    history: int = 0,
    progress: bool = False,
) -> Solution:
    if has_a_lam_for_each(inputs):
        return solve_columns(solve_inputs, inputs, solver, start, history)
    return solve_inputs(inputs, solver, start, history, progress)


def solve_inputs(
    inputs: Inputs,
    plan: Plan | Solver | None,
    start: Iterate | None = None,
    history: int = 0,
    progress: bool = False,
) -> Solution:
    """Every solve of the library passes through here. A grid passes one `plan` to all its cells."""
    transformed = build_problem(inputs)
    if not isinstance(plan, Plan):
        plan = make_plan(transformed.problem, plan, is_warm=start is not None)
    form = form_for_derivative(transformed.problem, plan)
    accuracy = Accuracy.asked(stop_gradient(inputs.tol), inputs.max_steps, inputs.y)
    share = negative_share(inputs.gram_dtype)
    task = Task(*stop_gradient((transformed, start)), accuracy, share, history, progress)
    answer = run_plan(task, plan, form)
    accuracy = dataclasses.replace(accuracy, max_steps=None)  # Or giving one would compile anew.
    static = inputs.gram_dtype, inputs.y.shape[1:]
    return _accept_and_differentiate(transformed, answer, form, accuracy, *static)


@compiled
def _accept_and_differentiate(
    transformed: TransformedProblem,
    answer: Answer,
    form: Form | None,
    accuracy: Accuracy,
    gram_dtype: np.dtype,
    row_shape: tuple[int, ...],
) -> Solution:
    verdict = accept(stop_gradient(transformed), answer.run, form, accuracy, gram_dtype)
    linear = Reusable(form, answer.run.system, answer.has_system, accuracy.tol)
    return differentiable_solution(transformed, answer, linear, verdict, row_shape)
