"""The factorisation that suits a problem, from its types and shapes."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkern._linear.curvature import Curvature
from jaxkern._linear.joint import Joint
from jaxkern._linear.neighbours import Neighbours
from jaxkern._linear.spectral import has_eigenbasis, output_spectrum, spectral
from jaxkern._linear.system import Factorization, Solve
from jaxkern._linear.woodbury import Active, Direct, Woodbury
from jaxkern._numerics.arrays import Columns
from jaxkern._problem.problem import Problem
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.loops import cond, largest_in_batch
from jaxkern.grams._base import can_be_stored
from jaxkern.grams._features import Features
from jaxkern.grams._operator import Quadratic
from jaxkern.grams._pivoted import pivoted_cholesky
from jaxkern.solvers import _tuning as tuning

T = TypeVar("T")


def suits_joint(problem: Problem) -> bool:
    """Whether there are kinks, the columns are coupled, and one factor can hold every entry."""
    gram = problem.quadratic
    if problem.smooth or (problem.elementwise and gram.outputs is None):
        return False
    is_stored = gram.inputs.as_low_rank() is None and can_be_stored(gram.inputs)
    return is_stored and problem.target.size <= tuning.JOINT_CORE


def affords_eigenbasis(problem: Problem) -> bool:
    """Whether the Gram has one that this platform makes in reasonable time."""
    inputs = problem.quadratic.inputs
    features = inputs.as_low_rank()
    side = inputs.size if features is None else features.width
    is_small = features is not None or side <= tuning.EIGENBASIS_ROWS
    return is_small and tuning.can_diagonalise(side) and has_eigenbasis(problem.quadratic)


def wants_eigenbasis(problem: Problem) -> bool:
    """Whether the Gram has one, and this problem repays it."""
    gram = problem.quadratic
    n, m = problem.target.shape
    features = gram.inputs.as_low_rank()
    if not affords_eigenbasis(problem):
        return False
    if features is not None:
        return m > 1 or n * features.width**2 > tuning.COSTLY_MOMENT
    few = m == 1 or (m <= tuning.FEW_COLUMNS and n > tuning.DIRECT_ROWS_SEVERAL)
    independent = problem.elementwise and gram.outputs is None
    return not (independent and few)


def factorize(problem: Problem, rank: int | None = None) -> Factorization:
    """`rank` forces a low-rank preconditioner of that rank on a Gram that has no factor."""
    gram = problem.quadratic
    like = problem.target
    elementwise = problem.elementwise
    n, m = like.shape
    features = gram.inputs.as_low_rank()
    if problem.smooth and (rank is None or features is not None) and wants_eigenbasis(problem):
        return spectral(gram, problem._unpenalised, like.dtype)
    if features is not None:
        return _woodbury(gram, like, elementwise, features.width)
    matrix = gram.inputs.stored()
    independent = elementwise and gram.outputs is None
    is_small = n <= _direct_rows(problem) if independent else suits_joint(problem)
    if matrix is not None and rank is None and is_small:
        return (Direct if independent else Joint)(
            None if matrix is gram.inputs.stored() else matrix
        )
    if rank is None and independent:
        rank = tuning.preconditioner_rank(n, matrix is not None)
    elif rank is None:
        rank = tuning.coupled_rank(m, gram.outputs is not None, elementwise)
    is_one_column = m == 1 and independent
    is_stored = matrix is not None
    block = tuning.exact_block(n) if is_one_column and is_stored and not problem.smooth else 0
    count = tuning.neighbour_count(n) if is_one_column and not is_stored and problem.smooth else 0
    return _woodbury(gram, like, elementwise, min(max(rank, 1), n), block, count)


def _direct_rows(problem: Problem) -> int:
    if problem.target.shape[1] > 1:
        return tuning.DIRECT_ROWS_SEVERAL
    if problem.loss.is_square:
        return tuning.direct_ridge_rows(1)
    return tuning.DIRECT_ROWS_SMOOTH if problem.smooth else tuning.direct_rows_on_kinks()


@compiled
def _woodbury(
    gram: Quadratic,
    like: Columns,
    elementwise: bool,
    rank: int,
    block: int = 0,
    neighbours: int = 0,
) -> Woodbury:
    m = like.shape[1]
    dtype = gram.by_precision(like, np.float64, np.float32)
    exact = gram.inputs.as_low_rank() is not None
    factor = None if exact else Features(pivoted_cholesky(gram.inputs, rank, dtype=dtype)[0])
    captured = (gram.inputs if factor is None else factor).diagonal()[:, None]
    basis = None if elementwise else jnp.eye(m, dtype=like.dtype)
    rough: Array | None = None
    if gram.outputs is not None:
        basis = output_spectrum(gram)[0][:, -max(tuning.JOINT_CORE // rank, 2) :]
        kept = jnp.sum(basis**2, 1)
        if elementwise and basis.shape[1] < m:
            rough = jnp.maximum(jnp.diagonal(gram.outputs) - kept, 0)
        captured = captured * (kept if rough is None else kept + rough)
    near = Neighbours.of(gram.inputs, factor.phi, neighbours) if neighbours and factor else None
    return Woodbury(factor, basis, rough, jnp.maximum(gram.diagonal() - captured, 0), block, near)


def with_system(
    problem: Problem, factor: Factorization | None, curvature: Curvature, use: Callable[[Solve], T]
) -> T:
    """`use` of one system's solver. Without a `factor`, few rows with curvature save making one."""
    gram = problem.quadratic
    n, m = problem.target.shape

    def by(factor: Factorization) -> T:
        return use(factor.system(gram, curvature, problem._unpenalised))

    if factor is not None:
        return by(factor)
    plain = m == 1 and gram.outputs is None and gram.inputs.as_low_rank() is None
    if problem.smooth or not plain or n <= tuning.DIRECT_ROWS:
        return by(factorize(problem))
    size = tuning.free_rows(n)
    free = jnp.sum(curvature(jnp.ones_like(problem.target)) > 0)
    few = largest_in_batch(free) <= size
    return cond(few, lambda: by(Active(size)), lambda: by(factorize(problem)))
