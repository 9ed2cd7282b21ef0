"""How a fit responds to a force on its rows, by three ways to one linear system.

With G the Gram, H the curvature and Z the unpenalised columns, a force g moves the coefficients and
the intercept by the δ and b for which

    δ + H(Gδ + Zb) = g,    Zᵀδ = 0.

Anything that we read off a fit is linear in those: it is cᵀδ + tᵀb. So it moves by uᵀg, where

    u + GHu + Zβ = c,    ZᵀHu = t.

Under a Gaussian process of covariance G and noise H⁻¹, the data also explain cᵀHu + tᵀβ of its
variance. The *leverage* is the diagonal of the map from the targets to the fitted values.

| Class         | Serves                                    | Leverage   |
|---------------|-------------------------------------------|------------|
| `InWeights`   | One column on explicit features           | Exact      |
| `Factorised`  | Any problem that one dense matrix holds   | Exact      |
| `Iterative`   | The rest, in memory that is linear in n   | Randomised |
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxkern._linear.choose import factorize
from jaxkern._linear.curvature import Curvature, Diagonal, as_blocks
from jaxkern._linear.span import pseudo_inverses
from jaxkern._linear.system import LinearSolution, LinearTolerance, RightHandSide
from jaxkern._numerics.arrays import Columns, eps, positive_or_one, pseudorandom, ratio, safe_sqrt
from jaxkern._numerics.lapack import Packed, eigh, packed_cholesky, packed_solve
from jaxkern._numerics.products import einsum, mm
from jaxkern._problem.problem import Problem
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.groups import map_in_groups
from jaxkern.grams._base import LowRank
from jaxkern.grams._operator import Quadratic

PROBES = 128  # A randomised standard error is off by about 1 / √(2 · PROBES), which is 6%.
PRECISION = 0.02  # The relative error beyond which a result is refused.
_STRIP = 500  # Columns of the inverse factor that are made at once.
_SOLVE_ERROR = 1e-4


class Readings(NamedTuple):
    """k linear functions of a fit. `InWeights` has c on the features' weights, not on δ."""

    c: Float[Array, "k rows m"]
    t: Float[Array, "k q m"]


class Response(NamedTuple):
    u: Float[Array, "k n m"]
    explained: Float[Array, " k"]  # For `InWeights`, minus the variance that is left.
    is_precise: Bool[Array, ""] | bool = True


def _flat(x: Array) -> Array:
    """With a column for each reading."""
    return x.reshape(len(x), -1).T


def _inverse_diagonal(factor: Packed, size: int) -> Array:
    """Of (LLᵀ)⁻¹. A column of L⁻¹ is zero above the diagonal, which saves most of the work."""
    lower = factor.reshape(size, size).T
    strip = max(_STRIP, -(-size // 8))

    def of_strip(start: int) -> Array:
        unit = jnp.eye(size - start, min(strip, size - start), dtype=factor.dtype)
        return jnp.sum(solve_triangular(lower[start:, start:], unit, lower=True) ** 2, 0)

    return jnp.concatenate([of_strip(start) for start in range(0, size, strip)])


def _is_precise(diagonal: Array, inverse_diagonal: Array) -> Bool[Array, ""]:
    """Rounding the entries of a matrix of unit diagonal moves it by about eps · √size."""
    return eps(diagonal) * len(diagonal) ** 0.5 * jnp.max(diagonal * inverse_diagonal) < PRECISION


class InWeights(NamedTuple):
    """With D = [Φ Z], it factorises DᵀHD plus the penalty, which stays precise as `lam` → 0."""

    design: Float[Array, "n side"]  # Its columns are scaled so that the matrix has a unit diagonal.
    scale: Float[Array, "side 1"]
    factor: Packed
    leverage: Columns
    is_precise: Bool[Array, ""]

    @staticmethod
    def of(features: LowRank, basis: Array, entries: Columns) -> "InWeights":
        design = jnp.hstack([features.expand(jnp.eye(features.width, dtype=basis.dtype)), basis])
        side = design.shape[1]
        matrix = mm(design.T, entries * design)
        is_penalised = (jnp.arange(side) < features.width) | (jnp.diagonal(matrix) == 0)
        matrix += jnp.diag(is_penalised.astype(matrix.dtype))
        scale = jax.lax.rsqrt(jnp.diagonal(matrix))[:, None]
        factor = packed_cholesky(scale * matrix * scale.T)
        design *= scale.T
        leverage = entries * jnp.sum(packed_solve(factor, design.T, half=True) ** 2, 0)[:, None]
        inverse = lane_by_lane(_inverse_diagonal, factor, side)
        return InWeights(
            design, scale, factor, leverage, _is_precise(jnp.ones_like(inverse), inverse)
        )

    def respond(self, readings: Readings) -> Response:
        right = self.scale * jnp.vstack([_flat(readings.c), _flat(readings.t)])
        solved = packed_solve(self.factor, right)
        return Response(mm(self.design, solved).T[..., None], -jnp.sum(right * solved, 0))


def _root_times(root: Array, v: Array) -> Array:
    if root.shape[1] == 1:
        return root[:, 0] * v
    return einsum("iab,ibk->iak", root, v.reshape(*root.shape[:2], -1)).reshape(v.shape)


def _roots(curvature: Curvature, like: Columns) -> Array:
    """The symmetric root R of H, in blocks."""
    if isinstance(curvature, Diagonal):
        return safe_sqrt(curvature.entries).reshape(-1, 1, 1)
    values, vectors = jax.vmap(eigh)(as_blocks(curvature, like))
    values = jnp.where(values > 16 * eps(values) * values[:, -1:], values, 0)
    return mm(vectors * safe_sqrt(values)[:, None], vectors.mT)


class Factorised(NamedTuple):
    """It factorises B = I + RGR, over all the entries, and then has Hu = RB⁻¹R(c − Zβ)."""

    matrix: Float[Array, "size size"]
    root: Array
    levels: Float[Array, "size q"]  # Z
    factor: Packed
    pulled: Float[Array, "size q"]  # B⁻¹RZ
    compliance: Float[Array, "q q"]  # The pseudo-inverse of ZᵀRB⁻¹RZ.
    leverage: Columns
    is_precise: Bool[Array, ""]

    @staticmethod
    def of(gram: Quadratic, basis: Array, curvature: Curvature, like: Columns) -> "Factorised":
        identity = jnp.eye(like.shape[1], dtype=like.dtype)
        matrix = gram.inputs.dense()
        if like.shape[1] > 1 or gram.outputs is not None:
            matrix = jnp.kron(matrix, identity if gram.outputs is None else gram.outputs)
        levels = jnp.kron(basis, identity)
        root = _roots(curvature, like)
        if root.shape[1] == 1:
            system = root[:, 0] * matrix * root[:, 0].T
        else:
            system = _root_times(root, _root_times(root, matrix).T)
        system += jnp.eye(like.size, dtype=like.dtype)
        factor = packed_cholesky(system)
        pulled = packed_solve(factor, _root_times(root, levels))
        compliance = pseudo_inverses(mm(_root_times(root, levels).T, pulled)[None])[0]
        inverse = lane_by_lane(_inverse_diagonal, factor, like.size)
        leverage = 1 - inverse + jnp.sum(mm(pulled, compliance) * pulled, 1)
        if root.shape[1] > 1:  # That shares a row's leverage wrongly among its entries.
            rooted = _root_times(root, matrix)
            shift = mm(compliance, mm(pulled.T, rooted) - levels.T)
            half = packed_solve(factor, rooted) - mm(pulled, shift)
            leverage = jnp.diagonal(_root_times(root, half))
        is_precise = _is_precise(jnp.diagonal(system), inverse)
        parts = matrix, root, levels, factor, pulled, compliance
        return Factorised(*parts, leverage.reshape(like.shape), is_precise)

    def respond(self, readings: Readings) -> Response:
        c = _flat(readings.c)
        t = _flat(readings.t)
        rooted = _root_times(self.root, c)
        shift = mm(self.compliance, mm(self.pulled.T, rooted) - t)
        half = packed_solve(self.factor, rooted) - mm(self.pulled, shift)  # Ru
        force = _root_times(self.root, half)
        u = c - mm(self.levels, shift) - mm(self.matrix, force)
        if self.root.shape[1] == 1:  # That difference cancels where HG is large.
            root = self.root[:, 0]
            u = jnp.where(root**2 * jnp.diagonal(self.matrix)[:, None] > 1, ratio(half, root), u)
        explained = jnp.sum(c * force, 0) + jnp.sum(t * shift, 0)
        return Response(u.T.reshape(readings.c.shape), explained)


class Iterative:
    """By the conjugate gradients that derivatives use. Many solves share each product with G."""

    def __init__(self, problem: Problem, curvature: Curvature, like: Columns) -> None:
        problem = dataclasses.replace(problem, target=like, smooth=True)
        self.problem = problem
        self.curvature = curvature
        self.solver = factorize(problem).system(problem.quadratic, curvature, problem._unpenalised)
        # Hutchinson's estimate of a diagonal.
        signs = self.signs(like.shape)
        found = map_in_groups(lambda c: self.solve(RightHandSide(None, c)), signs)
        leverage = jnp.mean(signs * found.fitted, 0)
        is_flat = curvature.entries == 0 if isinstance(curvature, Diagonal) else problem.mass == 0
        self.leverage = jnp.where(is_flat, 0, leverage)
        self.is_precise = jnp.all(found.error < PRECISION)

    def signs(self, shape: tuple[int, ...]) -> Array:
        like = self.problem.target
        draws = pseudorandom(PROBES * shape[0] * shape[1], like.dtype).reshape(PROBES, *shape)
        return jnp.where(draws > 0.5, 1, -1).astype(like.dtype)

    def solve(self, right: RightHandSide) -> LinearSolution:
        size = positive_or_one(
            jnp.max(jnp.stack([jnp.max(jnp.abs(x)) for x in jax.tree.leaves(right)]))
        )
        found = self.solver(jax.tree.map(lambda x: x / size, right), LinearTolerance(_SOLVE_ERROR))
        return jax.tree.map(lambda x: x * size, found)._replace(error=found.error)

    def respond(self, readings: Readings) -> Response:
        problem = self.problem
        scale = jnp.broadcast_to(
            positive_or_one(problem.quadratic.row_sizes()), problem.target.shape
        )

        def of_reading(reading: Readings) -> Response:
            total = reading.t.reshape(problem.zero_intercept.shape)
            found = self.solve(RightHandSide(None, reading.c, total))
            # The solver's leftover is folded in as it is for a derivative: see `_implicit.py`.
            u = found.misfit + self.curvature.resolvent(scale)(found.leftover)
            explained = jnp.sum(reading.c * found.coef) + jnp.sum(total * found.intercept)
            return Response(u, explained, found.error < PRECISION)

        found = map_in_groups(of_reading, readings)
        return found._replace(is_precise=jnp.all(found.is_precise))

    def resampled(self, coef: Columns) -> LinearSolution:
        """Moves under each row's own force with a random sign. Their variance is the sandwich."""
        signs = self.signs((len(coef), 1))
        return map_in_groups(lambda sign: self.solve(RightHandSide(sign * coef)), signs)
