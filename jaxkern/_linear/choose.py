"""The factorisation that suits a problem, from its types and shapes."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._linear.spectral import output_spectrum, spectral
from jaxkern._linear.system import Factorization
from jaxkern._linear.woodbury import Direct, Woodbury
from jaxkern.grams._base import Columns, Features
from jaxkern.grams._operator import Quadratic
from jaxkern.grams._pivoted import pivoted_cholesky

# Rows up to which a Cholesky factorisation at every step is fastest, for smooth losses and others.
_DIRECT_SMOOTH, _DIRECT = 256, 512
_EIGH = 4096  # Rows up to which several outputs repay an eigendecomposition.
_JOINT = 1280  # The size of the core when outputs are coupled.


def factorize(
    gram: Quadratic,
    like: Columns,
    *,
    intercept: bool,
    elementwise: bool,
    smooth: bool,
    rank: int | None = None,
) -> Factorization:
    """`rank` forces a low-rank preconditioner of that rank on a Gram that has no factor."""
    n, m = like.shape
    features = gram.inputs._low_rank()
    independent = elementwise and gram.outputs is None
    if features is not None:
        costly = m > 1 or n * features._width**2 > 1e9
        if smooth and costly and features._shared:
            return spectral(gram, intercept, like.dtype)
        return _woodbury(gram, like, elementwise, features._width)
    matrix = gram.inputs._stored()
    if matrix is not None and rank is None:
        few_columns = independent and (m == 1 or (m <= 4 and n > _DIRECT))
        if smooth and n <= _EIGH and not few_columns:
            return spectral(gram, intercept, like.dtype)
        if independent and n <= (_DIRECT_SMOOTH if smooth else _DIRECT):
            return Direct(matrix)
    if rank is None:
        if independent:
            rank = min(128 + n // 16 if matrix is not None else 256 + n // 32, 1536)
        elif gram.outputs is None:
            rank = _JOINT // m
        else:
            rank = max(_JOINT // m, 256 if elementwise else 40)
    block = (
        min(max(n // 6, 480), n // 2, 2048)
        if matrix is not None and m == 1 and independent and not smooth
        else 0
    )
    return _woodbury(gram, like, elementwise, min(max(rank, 1), n), block)


def _woodbury(
    gram: Quadratic, like: Columns, elementwise: bool, rank: int, block: int = 0
) -> Woodbury:
    m, exact = like.shape[1], gram.inputs._low_rank() is not None
    factor = None if exact else Features(pivoted_cholesky(gram.inputs, rank)[0])
    captured = (gram.inputs if factor is None else factor).diagonal()[:, None]
    basis = None if elementwise else jnp.eye(m, dtype=like.dtype)
    rough: Array | None = None
    if gram.outputs is not None:
        basis = output_spectrum(gram)[0][:, -max(_JOINT // rank, 2) :]
        kept = jnp.sum(basis**2, 1)
        if elementwise:
            rough = jnp.maximum(jnp.diagonal(gram.outputs) - kept, 0)
        captured = captured * (kept if rough is None else kept + rough)
    return Woodbury(factor, basis, rough, jnp.maximum(gram.diagonal() - captured, 0), block)
