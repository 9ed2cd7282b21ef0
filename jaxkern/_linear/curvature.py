"""H: symmetric, positive semi-definite, and block diagonal over rows."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkern._linear.span import Intercept
from jaxkern._numerics.arrays import (
    Columns,
    by_precision,
    eps,
    ratio,
    safe_sqrt,
)
from jaxkern._numerics.lapack import eigh, inverse
from jaxkern._numerics.products import mm
from jaxkern.grams._operator import Quadratic

# How far a general block may exceed 1 / G, in float64 and float32. See `largest_curvature`.
BLOCK_RANGE = 1e9, 1e4


def _pseudo_inverse(matrix: Array, roundings: float) -> Array:
    """Of a semi-definite matrix whose diagonal may vary widely."""
    scale = ratio(1, safe_sqrt(jnp.diagonal(matrix)))
    scale = scale[:, None] * scale
    values, vectors = eigh(scale * (matrix + matrix.T) / 2)
    is_kept = jnp.abs(values) > roundings * eps(matrix) * jnp.max(jnp.abs(values))
    return scale * mm(vectors * ratio(1, is_kept * values), vectors.T)


class Curvature(eqx.Module):
    @abc.abstractmethod
    def __call__(self, u: Columns) -> Columns: ...

    @abc.abstractmethod
    def zeros(self) -> Columns:
        """In the shape of the columns that differ in curvature."""

    def null_component(self, intercept: Intercept) -> Array | int:
        """The part of an intercept that changes no loss. Solving for it diverges."""
        return 0

    def invert_total(self, matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
        """The pseudo-inverse of a sum of H's products, whose rounding hides its null space."""
        return _pseudo_inverse(matrix, 400)

    def resolvent(self, extra: Float[Array, "n #m"]) -> Callable[[Columns], Columns]:
        """The map (I + diag(extra) H)⁻¹, or the identity if H is known only by its products."""
        return lambda u: u

    def preimage(self, g: Columns, scale: Array) -> Columns:
        """A c for which Hc is close to g wherever H is large beside 1 / `scale`."""
        image = self(g)
        size = jnp.sum(image**2 + (g / scale) ** 2, 1, keepdims=True)
        return g * ratio(jnp.sum(g * image, 1, keepdims=True), size)


class Diagonal(Curvature):
    entries: Float[Array, "n #m"]  # A single column serves all those of a right-hand side.

    def zeros(self) -> Columns:
        return jnp.zeros_like(self.entries)

    def __call__(self, u: Columns) -> Columns:
        return self.entries * u

    def resolvent(self, extra: Array) -> Callable[[Columns], Columns]:
        shrink = 1 / (1 + extra * self.entries)
        return lambda u: shrink * u

    def preimage(self, g: Columns, scale: Array) -> Columns:
        return g * ratio(self.entries, self.entries**2 + scale**-2)


def block_product(blocks: Float[Array, "n m k"], u: Float[Array, "n k"]) -> Columns:
    return jnp.sum(blocks * u[:, None], 2)


class Blocks(Curvature):
    blocks: Float[Array, "n m m"]

    def zeros(self) -> Columns:
        return jnp.zeros_like(self.blocks[:, 0])

    def __call__(self, u: Columns) -> Columns:
        return block_product(self.blocks, u)

    def invert_total(self, matrix: Array) -> Array:
        return _pseudo_inverse(matrix, 4 * by_precision(matrix, *BLOCK_RANGE))

    def resolvent(self, extra: Array) -> Callable[[Columns], Columns]:
        identity = jnp.eye(self.blocks.shape[1], dtype=extra.dtype)
        blocks = jax.vmap(inverse)(identity + extra[:, :, None] * self.blocks)
        return lambda u: block_product(blocks, u)


class Laplacians(Blocks):
    """Blocks whose rows sum to zero. A product by differences does not cancel."""

    def __call__(self, u: Columns) -> Columns:
        return jnp.sum(self.blocks * (u[:, None] - u[:, :, None]), 2)

    def invert_total(self, matrix: Array) -> Array:
        """Such a sum has rows that sum to zero too, which gives its null space exactly.

        So any other eigenvalue that rounding hides is raised, not dropped: it may belong to classes
        that are tied to each other far more stiffly than to the rest.
        """
        matrix = (matrix + matrix.T) / 2
        covariate = np.arange(len(matrix)) // self.blocks.shape[1]  # Each has its own null vector.
        same = covariate[:, None] == covariate
        matrix *= 1 - jnp.eye(len(matrix), dtype=matrix.dtype)
        matrix -= jnp.diag(jnp.sum(same * matrix, 1))
        root = safe_sqrt(jnp.diagonal(matrix))
        scale = ratio(1, root)[:, None]
        null = ratio(root, jnp.linalg.norm(same * root, axis=1))
        projection = same * jnp.outer(null, null)
        values, vectors = eigh(scale * matrix * scale.T + projection)
        vectors = scale * vectors
        return mm(vectors / jnp.maximum(values, 16 * eps(matrix)), vectors.T)


class Rotated(Curvature):
    """Q diag(entries) Qᵀ on one column, whose entries come in groups that Q rotates one by one."""

    bases: tuple[Float[Array, "groups k k"], ...]
    entries: Float[Array, "n 1"]

    @staticmethod
    def of(
        product: Callable[[Columns], Columns], shapes: tuple[tuple[int, int], ...], like: Columns
    ) -> "Rotated":
        """From the symmetric `product`, for so many groups of each size."""
        position = np.concatenate([np.tile(np.arange(k), n) for n, k in shapes])
        units = jnp.asarray(position == np.arange(position.max() + 1)[:, None], like.dtype)
        images = jax.vmap(product)(units[..., None])[..., 0].T
        bases, values = [], []
        for (n, k), rows in zip(shapes, _runs(images, shapes), strict=True):
            blocks = rows[:, :k].reshape(n, k, k)
            found = jax.vmap(eigh)(blocks) if k > 1 else (blocks, jnp.ones_like(blocks))
            values.append(jnp.maximum(found[0], 0).reshape(-1, 1))
            bases.append(found[1])
        return Rotated(tuple(bases), jnp.concatenate(values))

    def rotated(self, u: Columns, back: bool = False) -> Columns:
        """Qᵀu, or Qu."""
        runs = _runs(u, tuple(basis.shape[:2] for basis in self.bases))
        each = (
            run if q.shape[1] == 1 else mm(q if back else q.mT, run.reshape(*q.shape[:2], -1))
            for q, run in zip(self.bases, runs, strict=True)
        )
        return jnp.concatenate([run.reshape(-1, u.shape[1]) for run in each])

    def zeros(self) -> Columns:
        return jnp.zeros_like(self.entries)

    def __call__(self, u: Columns) -> Columns:
        return self.rotated(self.entries * self.rotated(u), back=True)


def _runs(x: Array, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
    return jnp.split(x, np.cumsum([n * k for n, k in shapes])[:-1])


class Products(Curvature):
    """Rows too long for explicit blocks."""

    product: Callable[[Columns], Columns]
    present: Bool[Array, " m"] | None  # The classes that have a row, if only differences matter.
    like: Columns

    def zeros(self) -> Columns:
        return jnp.zeros_like(self.like)

    def null_component(self, intercept: Intercept) -> Array | int:
        if self.present is None:
            return 0
        mean = jnp.mean(intercept, -1, where=self.present, keepdims=True)
        return jnp.where(self.present, mean, intercept)

    def __call__(self, u: Columns) -> Columns:
        return self.product(u)


def with_entries(curvature: Curvature) -> Diagonal | Blocks | Rotated:
    """`curvature`, in blocks if it was known only by its products."""
    if isinstance(curvature, Diagonal | Blocks | Rotated):
        return curvature
    assert isinstance(curvature, Products)
    like = curvature.like
    units = jnp.eye(like.shape[1], dtype=like.dtype)
    blocks = jax.vmap(lambda unit: curvature(jnp.broadcast_to(unit, like.shape)), out_axes=2)(units)
    return Blocks(blocks) if curvature.present is None else Laplacians(blocks)


def couples_columns(gram: Quadratic, curvature: Curvature) -> bool:
    is_mixed = gram.outputs is not None or gram.inputs._couples_columns
    return is_mixed or not isinstance(curvature, Diagonal)


def compress(product: Callable[[Columns], Columns], basis: Float[Array, "m q"], n: int) -> Array:
    """basisᵀ Hᵢ basis for each row i, with shape (q, n, q)."""
    return jax.lax.map(
        lambda column: mm(product(jnp.broadcast_to(column, (n, len(column)))), basis), basis.T
    )
