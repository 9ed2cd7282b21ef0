"""A choice made by ridge fits, improved by the loss's own leave-one-out error.

Ridge fits see only the mean. A quantile may follow the spread where the mean is flat, and a margin
may want less of a penalty than a square does. So the loss is fitted on the same sample, on a
lattice around the ridge fits' choice, which is walked along while the held-out loss falls.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkern._inputs.given import Given
from jaxkern._numerics.arrays import Columns, columns
from jaxkern._runtime.compilation import compiled
from jaxkern._selection.one_step import held_out_predictions
from jaxkern._solve.by_column import is_by_entry
from jaxkern._solve.fit import Design, build_gram, fit, read_design
from jaxkern._solve.solution import Solution
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import Inputs, as_inputs, with_gram
from jaxkern.kernels._base import Kernel, Precomputed
from jaxkern.losses._base import as_loss
from jaxkern.sklearn._defaults import Choice, Subsample, Task
from jaxkern.sklearn._padding import padded_arguments
from jaxkern.sklearn._rows import spreads, typical


class Point(NamedTuple):
    """Steps from one of the `_bases` of the lengthscales, and from the ridge fits' `lam`."""

    base: int
    lengthscale: int
    lam: Any  # The result of a walk has one for each column.


_FIRST = Point(0, 0, 0)
_LENGTHSCALE_STEP = 1.5
_LAM_STEP = 10**0.5
# A longer lengthscale wants a smaller `lam`, so the valley of the score runs along that diagonal.
_MOVES = (0, -1), (0, 1), (1, 0), (-1, 0), (1, -1), (-1, 1)
_MOST_FITS = 24
_USUAL_LENGTHSCALE = 0.5**0.5  # Over that of `spreads`.
_WEAK = 3  # Steps below the usual `lam` at which a second start lies.
_DOUBT = 0.5  # Standard errors by which a point must beat the ridge fits' choice.
_TIE = 1e-4  # A smaller share of the loss may be the error of the fits.


@compiled
def _losses(design: Design, inputs: Inputs, solution: Solution) -> Columns:
    """Of each entry, as predicted without its row."""
    lam = jnp.max(inputs.lam)
    inputs_at = with_gram(dataclasses.replace(inputs, lam=lam), build_gram(design)[0])
    problem = build_problem(inputs_at).problem
    predictions = columns(held_out_predictions(problem, solution, inputs.lam / lam)[0])
    residual = problem.loss.target(problem.labels) - predictions
    return problem.terms.join(problem.terms.losses(residual))


def _held_out(kernel: Any, lam: Any, task: Task, y: np.ndarray, sample: Subsample) -> np.ndarray:
    """For each row, the loss of each column that has a `lam`; or NaN if the fit fails."""
    rows = sample.rows
    x = task.x[np.ix_(rows, rows)] if isinstance(kernel, Precomputed) else task.x[rows]
    terms = jax.tree.map(lambda a: a[rows], dict(offset=task.offset, covariates=task.covariates))
    given = padded_arguments(kernel, x, y[rows], dict(weights=sample.weights, **terms))
    # On few rows this is the very program of the final fit, which is then compiled only once.
    model = fit(loss=task.loss, lam=lam, intercept=task.intercept, throw=False, **given)
    kernel, x, y, weights = (given[name] for name in ("kernel", "x", "y", "weights"))
    terms = given["offset"], given["covariates"]
    design, data, _ = read_design(kernel, x, Given(y, weights, None, task.intercept, *terms))
    losses: Array = _losses(design, as_inputs(data, task.loss, lam), model.solution)
    found = np.where(model.converged, np.asarray(losses, float)[: len(rows)], np.nan)
    return found if np.ndim(lam) else found.sum(1, keepdims=True)


def _scores(losses: np.ndarray, first: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each column, the cautious gain over the first fit as a share of its loss. Less is better.

    Outliers add alike to both fits' losses, so they cancel in the rows' differences.
    """
    change = losses - first
    mean = shares @ change
    error = np.sqrt(shares**2 @ (change - mean) ** 2)
    sizes = [typical(each, shares) for each in first.T]
    scores = (mean + _DOUBT * error) / sizes + _TIE * np.any(change, 0)
    return np.where(np.isfinite(scores), scores, np.inf)


def _best(scores: dict[Point, np.ndarray]) -> Point:
    """The lengthscale under which the columns do best together, and then each one's `lam`."""
    found = []
    for kernel in dict.fromkeys(point[:2] for point in scores):
        steps = np.array([point.lam for point in scores if point[:2] == kernel])
        table = np.stack([scores[Point(*kernel, j)] for j in steps])
        found.append((table.min(0).sum(), Point(*kernel, steps[table.argmin(0)])))
    return min(found, key=lambda each: each[0])[1]


def _walk(
    score: Callable[[Point], np.ndarray], starts: list[Point], moves: list[tuple[int, int]]
) -> Point:
    scores = {point: score(point) for point in dict.fromkeys(starts)}
    while len(scores) < _MOST_FITS:
        base, i, steps = _best(scores)
        near = (Point(base, i + di, int(j) + dj) for di, dj in moves for j in np.unique(steps))
        point = next((each for each in near if each not in scores), None)
        if point is None:
            break
        scores[point] = score(point)
    return _best(scores)


def _bases(kernel: Any, x: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """The ridge fits' lengthscales, and the usual ones for standardised features."""
    return [np.asarray(kernel.lengthscale), _USUAL_LENGTHSCALE * spreads(x, weights)[0][-1]]


def _starts(choice: Choice, bases: list[np.ndarray], free_lam: bool) -> list[Point]:
    """Where the ridge fits saw no signal, their choice is on a plateau that no walk would leave."""
    kernel = 0, 0
    if bases:  # Lengthscales that are in proportion share a lattice, so that no fit is repeated.
        steps = np.log(bases[1] / bases[0]) / np.log(_LENGTHSCALE_STEP)
        kernel = (0, round(steps.mean())) if np.ptp(steps) < 1 else (1, 0)
    steps = np.log(np.atleast_1d(choice.usual / choice.lam)) / np.log(_LAM_STEP)
    usual_lams = sorted({round(steps.min()), round(steps.max())})
    lams = [j - less for j in usual_lams for less in (0, _WEAK)] if free_lam else [0]
    return [_FIRST, *(Point(*kernel, j) for j in lams)]


def refined(choice: Choice, task: Task, y: np.ndarray, free_kernel: bool, free_lam: bool) -> Choice:
    """`y` is `task.y` as the loss takes it. Only what is free may change.

    A loss that couples the columns keeps the choice: its Newton step is dense in all the entries.
    So do classes that are already told apart, where the loss would only reward confidence.
    """
    sample = choice.sample
    loss = as_loss(task.loss)
    if sample is None or loss.is_square or choice.is_safe or len(sample.rows) < 3:
        return choice
    is_by_column = y.size == len(y) or is_by_entry(loss, y)
    if not is_by_column or not isinstance(choice.kernel, Kernel | Precomputed):
        return choice
    shares = sample.weights / sample.weights.sum()
    bases = _bases(choice.kernel, task.x[sample.rows], sample.weights) if free_kernel else []

    def at(base: int, i: int, j: Any) -> Choice:
        kernel = choice.kernel
        if base or i:
            kernel = type(kernel)((bases[base] * _LENGTHSCALE_STEP**i).astype(bases[0].dtype))
        if not free_lam:
            return choice._replace(kernel=kernel)
        lam = np.maximum(choice.lam * _LAM_STEP**j, choice.least)
        return choice._replace(kernel=kernel, lam=lam if np.ndim(choice.lam) else lam.item())

    def losses(point: Point) -> np.ndarray:
        cell = at(*point)
        return _held_out(cell.kernel, np.asarray(cell.lam) / sample.share, task, y, sample)

    first = losses(_FIRST)
    if not np.isfinite(first).all():  # The final fit will say why.
        return choice

    def score(point: Point) -> np.ndarray:
        return _scores(first if point == _FIRST else losses(point), first, shares)

    moves = [(i, j) for i, j in _MOVES if (free_kernel or not i) and (free_lam or not j)]
    return at(*_walk(score, _starts(choice, bases, free_lam), moves))
