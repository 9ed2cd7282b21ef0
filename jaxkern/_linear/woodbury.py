"""An approximate Gram: a low-rank factor, plus part of the remainder.

For Ĝ = LLᵀ + D with D diagonal, put R = (I + DH)⁻¹, the `resolvent` of H. Woodbury's formula gives

    (I + ĜH)⁻¹ = R − R · L(I + LᵀHRL)⁻¹Lᵀ · HR.

The middle factor is the *core*. It needs one Cholesky factorisation of the size of L's rank.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkern._linear.cholesky import Cholesky, each_column, factors_by_column
from jaxkern._linear.curvature import Curvature, Diagonal, block_product, compress
from jaxkern._linear.eigenbasis import output_spectrum
from jaxkern._linear.neighbours import Neighbours
from jaxkern._numerics.arrays import Columns
from jaxkern._numerics.products import einsum, mm
from jaxkern._numerics.rows import take_rows
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.loops import cond, zeros_as
from jaxkern.grams._base import LowRank
from jaxkern.grams._features import Features
from jaxkern.grams._operator import Quadratic
from jaxkern.grams._pivoted import pivoted_cholesky
from jaxkern.grams._regularized import column_moment

Inverse = Callable[[Columns], Columns]

# Where H is huge, the two terms of Woodbury's formula cancel by the factor by which HR exceeds
# 1 / diag(G). A floor on D, as this share of diag(G), bounds that factor. The pairs are for float64
# and float32. The higher floor is for a core whose own products lose digits.
_FLOOR = 1e-10, 1e-5
_HIGH_FLOOR = 1e-6, 1e-3


class Woodbury(eqx.Module):
    """Ĝ = LLᵀ ⊗ (TTᵀ + D), with D diagonal, plus the diagonal of what that leaves out.

    If `block` is positive, the remainder is kept whole on that many rows of largest curvature.
    Near the end of an interior-point solve these are the free support vectors, whose Gram no
    low-rank factor captures. With `neighbours`, it is kept between each row and those.
    """

    factor: LowRank | None  # L; None if the Gram is itself of low rank.
    output_factor: Float[Array, "m q"] | None  # T; None if the columns are independent.
    output_remainder: Float[Array, " m"] | None  # D; only for curves under an elementwise loss.
    remainder: Float[Array, "n #m"]
    block: int = eqx.field(static=True, default=0)
    neighbours: Neighbours | None = None

    @property
    def is_truncated(self) -> bool:
        """Whether it stands for a Gram of higher rank, under which the columns are independent."""
        return self.factor is not None and self.output_factor is None

    def inverse(self, gram: Quadratic, curvature: Curvature) -> Inverse:
        """That of I + ĜH."""
        factor = gram.inputs.as_low_rank() if self.factor is None else self.factor
        assert factor is not None
        plain = self.output_remainder is None and not factor.magnifies_rounding
        floor = gram.by_precision(self.remainder, *(_FLOOR if plain else _HIGH_FLOOR))
        floor = floor * gram.diagonal()
        extra = self.remainder + floor
        if self.block:
            assert isinstance(factor, Features) and isinstance(curvature, Diagonal)
            return self._with_block(gram, factor, curvature.entries[:, 0], extra[:, 0])
        if self.neighbours is not None:
            assert isinstance(factor, Features) and isinstance(curvature, Diagonal)
            sparse = self.neighbours.regressions(curvature.entries[:, 0], floor[:, 0])
            whitened = Features(sparse.innovations(factor.phi))
            inner = self._inverse(whitened, sparse.variances[:, None], curvature)
            return lambda v: sparse.adjoint(inner(sparse.innovations(v)))
        return self._inverse(factor, extra, curvature)

    def _inverse(self, factor: LowRank, extra: Array, curvature: Curvature) -> Inverse:
        """Woodbury's formula, for the diagonal `extra`."""
        resolvent = curvature.resolvent(extra)
        if self.output_factor is None:
            assert isinstance(curvature, Diagonal)
            core = _independent_core(factor, resolvent(curvature.entries))
        elif self.output_remainder is not None:
            assert isinstance(curvature, Diagonal)
            core = _curve_core(
                factor, resolvent(curvature.entries), self.output_factor, self.output_remainder
            )
        else:
            core = _joint_core(factor, lambda u: curvature(resolvent(u)), self.output_factor)
        return lambda v: resolvent(v - core(curvature(resolvent(v))))

    def _with_block(
        self, gram: Quadratic, factor: Features, entries: Array, extra: Array
    ) -> Inverse:
        """The same formula, with D holding the whole remainder on the rows of largest DH."""
        sizes = entries * extra
        matrix = gram.inputs.stored()
        assert matrix is not None
        shrink = 1 / (1 + sizes)

        def whole() -> tuple[Array, Cholesky, Array]:
            rows = jax.lax.top_k(sizes.astype(jnp.float32), self.block)[1]
            part = take_rows(factor.phi, rows)
            floor = jnp.diag(extra[rows] - self.remainder[rows, 0])
            solve = Cholesky.of(
                matrix[rows[:, None], rows] - mm(part, part.T) + floor, entries[rows]
            )
            half = solve.half(part)
            return rows, solve, mm(half.T, half) - mm(part.T * (entries * shrink)[rows], part)

        # A few such rows cost only a few more iterations.
        needed = jnp.sum(sizes > 1) > self.block // 8
        rows, solve, correction = cond(needed, whole, lambda: zeros_as(whole))

        def resolvent(v: Columns) -> Columns:
            plain = shrink[:, None] * v
            return cond(needed, lambda: plain.at[rows].set(solve(v[rows])), lambda: plain)

        moment = factor.moment(entries * shrink) + correction
        core = Cholesky.of(moment)
        return lambda v: resolvent(
            v - factor.expand(core(factor.project(entries[:, None] * resolvent(v))))
        )


@compiled
def woodbury(
    gram: Quadratic,
    like: Columns,
    elementwise: bool,
    rank: int,
    eigenfunctions: int,
    block: int = 0,
    neighbours: int = 0,
) -> Woodbury:
    """Of that `rank`, unless the Gram has a factor. Curves keep so many `eigenfunctions`."""
    m = like.shape[1]
    dtype = gram.by_precision(like, np.float64, np.float32)
    exact = gram.inputs.as_low_rank() is not None
    factor = None if exact else Features(pivoted_cholesky(gram.inputs, rank, dtype=dtype)[0])
    captured = (gram.inputs if factor is None else factor).diagonal()[:, None]
    basis = None if elementwise else jnp.eye(m, dtype=like.dtype)
    rough: Array | None = None
    if gram.outputs is not None:
        basis = output_spectrum(gram)[0][:, -eigenfunctions:]
        on_basis = jnp.sum(basis**2, 1)
        if elementwise and basis.shape[1] < m:
            rough = jnp.maximum(jnp.diagonal(gram.outputs) - on_basis, 0)
        captured = captured * (on_basis if rough is None else on_basis + rough)
    near = Neighbours.of(gram.inputs, factor.phi, neighbours) if neighbours and factor else None
    return Woodbury(factor, basis, rough, jnp.maximum(gram.diagonal() - captured, 0), block, near)


def _independent_core(factor: LowRank, entries: Columns) -> Inverse:
    """L(I + LᵀHL)⁻¹Lᵀ for each column's own diagonal H."""
    cores = factors_by_column(
        lambda j: Cholesky.of(column_moment(factor, entries[:, j], j, j)), entries.shape[1]
    )
    return lambda v: factor.expand(each_column(Cholesky.__call__, cores, factor.project(v)))


def _curve_core(factor: LowRank, entries: Columns, basis: Array, diagonal: Array) -> Inverse:
    """As `_joint_core`, for the output Gram basis · basisᵀ + diag(diagonal).

    The rough part of an output kernel is nearly diagonal, so it is eliminated column by column.
    """
    m, q = basis.shape
    r = factor.width

    def column(j: Array) -> tuple[Cholesky, Array]:
        moment = factor.moment(entries[:, j])
        inverse = Cholesky.of(diagonal[j] * moment)
        return inverse, inverse(moment)

    inverses, moments = jax.lax.map(column, jnp.arange(m))
    joint = einsum("jcd,jab->cadb", basis[:, :, None] * basis[:, None], moments)
    solve = Cholesky.of(joint.reshape(q * r, q * r))

    def apply(v: Columns) -> Columns:
        w = jax.vmap(Cholesky.__call__)(inverses, factor.project(v).T[..., None])[..., 0]
        smooth = mm(basis, solve(mm(basis.T, w).reshape(-1, 1)).reshape(q, r))
        return factor.expand((smooth + diagonal[:, None] * (w - block_product(moments, smooth))).T)

    return apply


def _joint_core(factor: LowRank, product: Inverse, basis: Array) -> Inverse:
    """F(I + FᵀHF)⁻¹Fᵀ for F = L ⊗ basis."""
    q = basis.shape[1]
    r = factor.width
    weights = compress(product, basis, factor.size)
    left, right = np.triu_indices(q)
    moments = jax.lax.map(
        lambda pair: column_moment(factor, weights[pair[0], :, pair[1]], *pair), (left, right)
    )
    # Cholesky reads only the upper triangle.
    upper = jnp.zeros((q, q, r, r), basis.dtype).at[left, right].set(moments)
    solve = Cholesky.of(upper.transpose(0, 2, 1, 3).reshape(q * r, q * r))

    def apply(v: Columns) -> Columns:
        w = factor.project(mm(v, basis))
        return mm(factor.expand(solve(w.T.reshape(-1, 1)).reshape(q, r).T), basis.T)

    return apply
