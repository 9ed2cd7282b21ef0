"""A grid over `lam` and the loss's parameters, and the warm-started walk through it."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxkern._arrays import constant, select
from jaxkern._inputs import Inputs, convert, pose
from jaxkern._solution import Solution
from jaxkern._solve import Shared, share, solve_inputs
from jaxkern._status import Cause, checked
from jaxkern.losses._base import Loss, VectorLoss, _OfResidual
from jaxkern.solvers._choose import choose
from jaxkern.solvers._driver import Iterate, Solver, origin

T = TypeVar("T")


def _is_axis(loss: Loss) -> Callable[[Any], bool]:
    """Only a built-in loss has parameters that are known to be numbers."""
    built_in = isinstance(loss, VectorLoss) and not isinstance(loss, _OfResidual)
    return lambda leaf: built_in and eqx.is_array(leaf) and leaf.ndim > 0


def grid_shape(inputs: Inputs) -> tuple[int, ...]:
    """An axis for `lam` if it is a vector, then one for each such parameter of the loss."""
    axes = [inputs.lam] * (inputs.lam.ndim > 0)
    axes += filter(_is_axis(inputs.loss), jax.tree.leaves(inputs.loss))
    if any(axis.ndim > 1 or axis.size == 0 for axis in axes):
        raise ValueError(
            "`lam` and the loss's parameters must be numbers or non-empty vectors; the grid is "
            "their product."
        )
    return tuple(len(axis) for axis in axes)


def cell(inputs: Inputs, index: Any) -> Inputs:
    """`inputs` at one point of the grid."""
    indices, is_axis = iter(index), _is_axis(inputs.loss)
    lam = jnp.asarray(inputs.lam)[next(indices)] if inputs.lam.ndim else inputs.lam
    loss = jax.tree.map(lambda x: x[next(indices)] if is_axis(x) else x, inputs.loss)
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


def cold_start(inputs: Inputs, solver: Solver | None, shared: Shared) -> Iterate:
    """The start from zero, in the form in which this solver leaves its iterates."""
    problem = pose(constant(inputs), shared.cause)[0]
    chosen = choose(problem, solver)
    shapes = jax.eval_shape(
        lambda: chosen._iterate(problem, chosen._init(problem, shared.factor, origin(problem)))
    )
    return jax.tree.map(jnp.zeros_like, shapes)


def next_start(solution: Solution, start: Iterate) -> Iterate:
    """The solution if it converged, so that one bad cell spoils no other."""
    return select(solution.converged, constant(solution._resume), start)


def walk(
    inputs: Inputs, solver: Solver | None, shared: Shared, keep: Callable[[Solution, Inputs], T]
) -> T:
    """`keep` of the solution and inputs at every cell, with the grid's axes in front."""
    shape = grid_shape(inputs)
    order = _snake(shape)
    # Start from the largest `lam`, where the solution is nearest zero.
    flip = inputs.lam.ndim and inputs.lam[0] < inputs.lam[-1]

    def visit(start: Iterate, index: Array) -> tuple[Iterate, T]:
        if inputs.lam.ndim:
            index = index.at[0].set(jnp.where(flip, shape[0] - 1 - index[0], index[0]))
        at = cell(inputs, index)
        solution = solve_inputs(at, solver, start, 0, shared)
        return next_start(solution, start), keep(solution, at)

    _, kept = jax.lax.scan(
        visit, cold_start(first_cell(inputs), solver, shared), jnp.asarray(order)
    )
    position = np.zeros(shape, np.int32)
    position[tuple(order.T)] = np.arange(len(order)) if shape else 0

    def arrange(x: Array) -> Array:
        x = x[position]
        return jnp.where(flip, x[::-1], x) if inputs.lam.ndim else x

    return jax.tree.map(arrange, kept)


def path(
    gram: Any,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike,
    *,
    solver: Solver | None = None,
    throw: bool = True,
    **options: Any,
) -> Solution:
    """Solutions over a grid, each started from its neighbour and sharing one factorisation.

    `lam` and each parameter of a built-in loss may be a vector, and the grid is their product.
    Every array of the result has the grid's axes in front, `lam` first. `options` are those of
    `solve`: `weights`, `mask`, `intercept`, `regularizer`, `tol` and `max_steps`.
    """
    solutions, cause = _path(convert(gram, y, loss, lam, **options), solver)
    return checked(solutions, cause, throw)


@eqx.filter_jit
def _path(inputs: Inputs, solver: Solver | None) -> tuple[Solution, Array]:
    grid_shape(inputs)
    solutions = walk(
        inputs, solver, share(first_cell(inputs), solver), lambda solution, _: solution
    )
    return solutions, jnp.max(solutions._cause, initial=Cause.CONVERGED)
