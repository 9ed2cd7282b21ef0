"""Preconditioned conjugate gradients for Ax = r, where A is symmetric in the product ⟨u, Yv⟩.

The iteration needs Y only along its directions, and carries that product along with them. So a
preconditioner that yields Yz beside z saves every other product with Y.

| Form             | A         | Y |
|------------------|-----------|---|
| `Preconditioned` | I + GH    | H |
| `Eigenbasis`     | I + HG    | G |
| `Weights`        | I + ΦᵀHΦ  | I |
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._numerics.arrays import ratio
from jaxkern._numerics.reductions import constant_dot, totals
from jaxkern._runtime.loops import Count, while_loop
from jaxkern._runtime.meshes import varying_like


class Scaled(NamedTuple):
    """What a preconditioner makes of a residual."""

    z: Array
    weighted: Array  # Yz
    residual: Array  # Less any part that the unpenalised columns account for.
    intercept: Any = 0  # The coefficients of that part.


class Iteration(NamedTuple):
    count: Count
    x: Array
    image: Array  # The linear function of x that `apply` yields on its way.
    intercept: Array
    residual: Array
    direction: Array
    weighted: Array  # Y times `direction`.
    energy: Array  # The residual before the last step, squared under the preconditioner.
    first_energy: Array


def conjugate_gradients(
    apply: Callable[[Array, Array], tuple[Array, Array]],
    precondition: Callable[[Array], Scaled],
    start: tuple[Array, Array, Array],
    residual: Array,
    is_unfinished: Callable[[Iteration], Any],
    max_steps: int,
    by_column: bool,
    *arrays: Any,
) -> Iteration:
    """At least one step, and more while the iteration `is_unfinished`.

    Args:
        apply: From p and Yp, to Ap and the image of p.
        precondition: An approximate inverse of A.
        start: The first x, its image and its intercept.
        residual: That of the start.
        is_unfinished: The test of the error.
        max_steps: The limit.
        by_column: Whether the columns are separate systems, each with steps of its own.
        arrays: Those that the functions close over, for `shard_map`.
    """

    def dot(a: Array, b: Array) -> Array:
        return totals(a * b, axis=0)[0] if by_column and a.shape[1] > 1 else constant_dot(a, b)

    def advance(s: Iteration) -> Iteration:
        scaled = precondition(s.residual)
        energy = dot(scaled.residual, scaled.weighted)
        share = ratio(energy, s.energy)
        direction = scaled.z + share * s.direction
        weighted = scaled.weighted + share * s.weighted
        change, image = apply(direction, weighted)
        step = ratio(energy, dot(change, weighted))
        step = jnp.where(step > 0, step, 0)
        return Iteration(
            count=s.count + 1,
            x=s.x + step * direction,
            image=s.image + step * image,
            intercept=s.intercept + scaled.intercept,
            residual=scaled.residual - step * change,
            direction=direction,
            weighted=weighted,
            energy=energy,
            first_energy=jnp.where(s.count == 0, energy, s.first_energy),
        )

    def goes_on(s: Iteration) -> Array:
        is_moving = (s.count < max_steps) & jnp.any(s.energy > 0)
        return (s.count == 0) | (is_moving & is_unfinished(s))

    zero = jnp.zeros_like(residual)
    nothing = zero[0] if by_column and zero.shape[1] > 1 else zero[0, 0]
    first = Iteration(0, *start, residual, zero, zero, nothing, nothing)
    return while_loop(goes_on, advance, varying_like(first, arrays))
