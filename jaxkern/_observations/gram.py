"""The Gram of all the entries of several stencils, each in a unit in which it is near one."""

import functools
import itertools
import math
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkern._inputs.checks import one_of
from jaxkern._numerics.arrays import Columns, eps, positive_or_one, pseudorandom
from jaxkern._numerics.reductions import all_finite, every
from jaxkern._observations.pairs import between
from jaxkern._observations.stencil import Stencil, picked
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.memory import require_room
from jaxkern._runtime.precision import float_dtype
from jaxkern._runtime.trees import replace_unless, stop_gradient
from jaxkern.grams._base import Gram
from jaxkern.grams._dense import Definite, Dense
from jaxkern.kernels._base import Kernel

Holding = Literal["auto", "dense", "matrix_free"]
_DENSE_ENTRIES = 16_000  # Up to which "auto" stores it. With its factor that takes about 8 GB.
_TESTED_ROWS = 8  # Of each stencil, for smoothness.
_TESTED_ENTRIES = 256  # Of a Gram that is not stored, for definiteness.
_JUMP = 0.01  # The share of the diagonal by which it may change within next to no distance.


class Functionals(Gram):
    """Its entries are recomputed in every product."""

    kernel: Kernel
    stencils: tuple[Stencil, ...]
    entries: Float[Array, " n"]  # The diagonal.

    @property
    def size(self) -> int:
        return len(self.entries)

    def diagonal(self) -> Float[Array, " n"]:
        return self.entries

    def _against(self, right: Stencil) -> Columns:
        each = [between(self.kernel, left, right) for left in self.stencils]
        return jnp.concatenate([x.reshape(-1, math.prod(right.shape)) for x in each])

    def matmul(self, v: Columns) -> Columns:
        return functools.reduce(jnp.add, map(self._against, combined(self.stencils, v)))

    def rows(self, indices: Int[Array, " k"]) -> Float[Array, "k n"]:
        return self._against(picked(self.stencils, indices)).T

    def submatrix(self, indices: Int[Array, " k"]) -> Float[Array, "k k"]:
        some = picked(self.stencils, indices)
        return between(self.kernel, some, some)[:, 0, :, 0]

    def dense(self) -> Float[Array, "n n"]:
        found: dict[tuple[int, int], Array] = {}
        for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(self.stencils), 2):
            block = between(self.kernel, a, b).reshape(math.prod(a.shape), -1)
            found |= {(j, i): block.T} | {(i, j): block}
        count = range(len(self.stencils))
        return jnp.block([[found[i, j] for j in count] for i in count])


def combined(stencils: tuple[Stencil, ...], coef: Columns) -> tuple[Stencil, ...]:
    """`Stencil.combined`, with each one's rows of `coef`."""
    ends = np.cumsum([math.prod(stencil.shape) for stencil in stencils])[:-1]
    pairs = zip(stencils, jnp.split(coef, ends), strict=True)
    return tuple(stencil.combined(part.reshape(*stencil.shape, -1)) for stencil, part in pairs)


def _nudged(stencil: Stencil) -> Stencil:
    """With its sites moved a little, in the coordinates in which it takes a derivative."""
    sites = stencil.sites
    n, count, *point = sites.shape
    sizes = [
        jnp.abs(w).reshape(n, count, -1, math.prod(point)).sum(2)
        for w in jax.tree.leaves(stencil.weights[1:])
    ]
    is_moved = functools.reduce(jnp.add, sizes).reshape(sites.shape) > 0
    reach = positive_or_one(jnp.max(jnp.abs(sites), (0, 1)))
    shift = (
        eps(sites) ** 0.7 * reach * (1 + pseudorandom(math.prod(point), sites.dtype).reshape(point))
    )
    return Stencil(sites + is_moved * shift, stencil.weights)


def diagonal_of(kernel: Kernel, stencil: Stencil) -> tuple[Columns, Bool[Array, ""] | bool]:
    """With whether the kernel is smooth enough. If not, it jumps where two points part."""
    n = stencil.shape[0]
    left = right = stencil
    if stencil.order:
        some = np.arange(0, n, -(-n // _TESTED_ROWS))
        ends = stencil.rows(some), _nudged(stencil).rows(some)
        left, right = (jax.tree.map(lambda *x: jnp.concatenate(x), stencil, end) for end in ends)

    def of_row(*rows: Stencil) -> Array:
        return jnp.diagonal(between(kernel, *jax.tree.map(lambda x: x[None], rows))[0, :, 0])

    found = jax.vmap(of_row)(left, right)
    if not stencil.order:
        return found, True
    jump = jnp.max(jnp.abs(found[n:] - found[: n : -(-n // _TESTED_ROWS)]))
    return found[:n], jump <= _JUMP * jnp.max(found[:n])


@compiled
def build(
    kernel: Kernel, stencils: tuple[Stencil, ...], is_dense: bool, dtype: np.dtype
) -> tuple[Gram, Float[Array, " blocks"], Int[Array, ""]]:
    """The Gram, each stencil's unit, and why it is unusable or zero. Its entries have `dtype`."""
    sites = [stencil.sites for stencil in stencils]
    cause = first_failure(
        (kernel.has_valid_parameters(), Cause.KERNEL),
        (all_finite(sites), Cause.X),
        (all_finite(stencils), Cause.OPERATOR),
    )
    kernel, stencils = replace_unless(cause == 0, (kernel, stencils), 1.0)
    diagonals, are_smooth = zip(*(diagonal_of(kernel, each) for each in stencils), strict=True)
    # A power of two divides without rounding.
    sizes = positive_or_one(stop_gradient(jnp.stack([jnp.mean(x) for x in diagonals])))
    units = 2 ** jnp.round(jnp.log2(sizes) / 2)
    entries = jnp.concatenate([(x / units[k] ** 2).ravel() for k, x in enumerate(diagonals)])
    gram: Gram = Functionals(kernel, in_units(stencils, units), entries)
    cause = first_failure(cause, (every(are_smooth), Cause.NOT_SMOOTH))
    if is_dense:
        matrix = gram.dense()
        gram = tested = (
            Definite(matrix, jnp.array(True)) if kernel.known_definite else Dense(matrix)
        )
    elif kernel.known_definite:
        return gram, units, first_failure(cause, (all_finite(entries), Cause.GRAM))
    else:
        tested = Dense(gram.submatrix(jnp.arange(0, gram.size, -(-gram.size // _TESTED_ENTRIES))))
    return gram, units, first_failure(cause, stop_gradient(tested)._validate(dtype))


def in_units(stencils: tuple[Stencil, ...], units: Array) -> tuple[Stencil, ...]:
    return tuple(each.map_weights(lambda w, k=k: w / units[k]) for k, each in enumerate(stencils))


def is_stored(holding: Any, size: int, must_factorise: bool) -> bool:
    one_of(holding, "gram", get_args(Holding))
    if holding == "matrix_free" or (
        holding == "auto" and size > _DENSE_ENTRIES and not must_factorise
    ):
        return False
    remedy = "Take fewer, or a loss of single entries with `gram='matrix_free'`."
    require_room(3 * size**2, float_dtype(), f"The dense Gram of {size:,} entries", remedy)
    return True
