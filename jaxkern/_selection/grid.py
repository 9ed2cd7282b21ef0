"""A grid over `lam` and the loss's parameters, and the solves at its cells."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.given import Given
from jaxkern._results.grid_leaves import GridLeaf, at_grid_point, grid_leaves
from jaxkern._results.status import raise_if_failed
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.groups import map_in_groups
from jaxkern._runtime.loops import scan, zeros_as
from jaxkern._runtime.memory import require_room
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.platforms import on_accelerator
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import select, stop_gradient
from jaxkern._solve.choose import Plan, make_plan, prepare
from jaxkern._solve.pipeline import solve_inputs
from jaxkern._solve.solution import Solution
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import Inputs, as_inputs, read_gram, with_gram
from jaxkern.convex._base import ConvexFunction
from jaxkern.grams._base import AnyGram
from jaxkern.losses._base import Loss
from jaxkern.solvers._base import Iterate, Solver, origin

T = TypeVar("T")

_PER_CELL = 64  # Words that its index and its scores take.
_FEWER = "The grid is the product of its vectors. Take fewer values, or use `tune`."


def loss_axes(loss: Loss) -> list[GridLeaf]:
    return [leaf for leaf in grid_leaves(loss) if np.ndim(leaf.value)]


def grid_shape(inputs: Inputs) -> tuple[int, ...]:
    """An axis for `lam` if it is a vector, then one for each such parameter of the loss."""
    axes = [inputs.lam] * (inputs.lam.ndim > 0)
    axes += [leaf.value for leaf in loss_axes(inputs.loss)]
    if any(axis.ndim > 1 or axis.size == 0 for axis in axes):
        raise ValueError(
            "`lam` and the loss's parameters must be numbers or non-empty vectors; the grid is "
            "their product."
        )
    shape = tuple(len(axis) for axis in axes)
    require_room(_PER_CELL * math.prod(shape), np.float64, f"A grid of shape {shape}", _FEWER)
    return shape


def loss_has_grid(inputs: Inputs) -> bool:
    return len(grid_shape(inputs)) > inputs.lam.ndim


def cell(inputs: Inputs, index: Any) -> Inputs:
    """`inputs` at one point of the grid."""
    indices = iter(index)
    lam = jnp.asarray(inputs.lam)[next(indices)] if inputs.lam.ndim else inputs.lam
    loss = at_grid_point(inputs.loss, loss_axes(inputs.loss), indices)
    return dataclasses.replace(inputs, lam=lam, loss=loss)


def first_cell(inputs: Inputs) -> Inputs:
    return cell(inputs, itertools.repeat(0))


def _snake(shape: tuple[int, ...]) -> np.ndarray:
    """All indices, each a neighbour of the one before."""
    order = [()]
    for size in shape:
        order = [
            (*prefix, j)
            for k, prefix in enumerate(order)
            for j in range(size)[:: -1 if k % 2 else 1]
        ]
    return np.array(order, np.int32).reshape(math.prod(shape), len(shape))


def grid_plan(inputs: Inputs, solver: Solver | None, folds: int = 1) -> Plan:
    solves = folds * math.prod(grid_shape(inputs))
    return make_plan(build_problem(first_cell(inputs)).problem, solver, solves)


def first_start(inputs: Inputs, plan: Plan) -> Iterate:
    """The start from zero, in the form in which this solver leaves its iterates."""
    problem, centre, *_ = build_problem(stop_gradient(inputs))
    solver = plan.last_solver
    last = zeros_as(
        lambda: solver.iterate(problem, solver.init(problem, prepare(solver, problem), None))
    )
    start = origin(problem) if last is None else last
    return varying_like(
        dataclasses.replace(start, intercept=problem.span.of_constant(centre)), inputs
    )


def next_start(solution: Solution, start: Iterate) -> Iterate:
    """The solution if it converged, so that one bad cell spoils no other."""
    return select(solution.converged, stop_gradient(solution._resume), start)


def all_cells(shape: tuple[int, ...]) -> np.ndarray:
    """The indices of a grid, one a row, in the order of `reshape`."""
    return np.array(list(np.ndindex(shape)), np.int32).reshape(math.prod(shape), len(shape))


def walk(inputs: Inputs, plan: Plan, keep: Callable[[Solution, Inputs], T]) -> T:
    """`keep` of the solution and inputs at every cell, with the grid's axes in front."""
    return (_side_by_side if on_accelerator() else _from_neighbours)(inputs, plan, keep)


def _side_by_side(inputs: Inputs, plan: Plan, keep: Callable[[Solution, Inputs], T]) -> T:
    """A warm start saves about half of a cell's steps. Here all the cells share each step."""
    shape = grid_shape(inputs)

    def visit(index: Array) -> T:
        at = cell(inputs, index)
        return keep(solve_inputs(at, plan, None), at)

    if not shape:
        return visit(jnp.zeros(0, jnp.int32))
    kept = map_in_groups(visit, all_cells(shape))
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), kept)


def _from_neighbours(inputs: Inputs, plan: Plan, keep: Callable[[Solution, Inputs], T]) -> T:
    shape = grid_shape(inputs)
    order = _snake(shape)
    # Start from the largest `lam`, where the solution is nearest zero.
    flip = inputs.lam.ndim and inputs.lam[0] < inputs.lam[-1]

    def visit(start: Iterate, index: Array) -> tuple[Iterate, T]:
        if inputs.lam.ndim:
            index = index.at[0].set(jnp.where(flip, shape[0] - 1 - index[0], index[0]))
        at = cell(inputs, index)
        solution = solve_inputs(at, plan, start)
        return next_start(solution, start), keep(solution, at)

    _, kept = scan(visit, first_start(first_cell(inputs), plan), jnp.asarray(order))
    position = np.zeros(shape, np.int32)
    position[tuple(order.T)] = np.arange(len(order)) if shape else 0

    def arrange(x: Array) -> Array:
        x = x[position]
        return jnp.where(flip, x[::-1], x) if inputs.lam.ndim else x

    return jax.tree.map(arrange, kept)


@entry_point("gram", "y")
def path(
    gram: Any,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike,
    *,
    solver: Solver | None = None,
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
) -> Solution:
    """Solutions over a grid, which share one factorisation.

    On a CPU each starts from its neighbour. On an accelerator they are solved side by side.

    `lam` and each of the loss's `grid_parameters` may be a vector, and the grid is their product.
    For a built-in loss those are all its traced parameters. Every array of the result has the
    grid's axes in front, `lam` first. The keywords are those of `solve`.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> solutions = jk.path(gram, y, jk.losses.Square(), [0.1, 0.01, 0.001])
        >>> print(solutions.fitted.shape)
        (3, 20)
    """
    gram, sample = read_gram(gram, Given(y, weights, mask, intercept, offset, covariates))
    inputs = as_inputs(sample, loss, lam, regularizer, tol, max_steps)
    solutions, cause = _path(gram, inputs, solver)
    return raise_if_failed(solutions, throw, cause)


@compiled
def _path(gram: AnyGram, inputs: Inputs, solver: Solver | None) -> tuple[Solution, Array]:
    shape = grid_shape(inputs)
    entries = 5 * math.prod(shape) * inputs.y.size  # A solution has that many arrays like `y`.
    require_room(entries, inputs.y.dtype, f"A path of shape {shape}", _FEWER)
    inputs = with_gram(inputs, gram)
    solutions = walk(inputs, grid_plan(inputs, solver), lambda solution, _: solution)
    return solutions, jnp.max(solutions._cause)
