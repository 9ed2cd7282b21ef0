"""What `vmap` does to an iterative solve."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

T = TypeVar("T")


def lockstep() -> bool:
    """Whether batched loops advance together, as accelerators want."""
    return jax.default_backend() != "cpu"


def lane_by_lane(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, which `vmap` turns into `lax.map` on a CPU.

    In a vmapped `while_loop` every lane waits for the slowest. `fn` must take all its arrays
    through `args`, and is not differentiable: pass constants, and attach a rule to the result.
    """
    if lockstep():
        return fn(*args)
    arrays, rest = eqx.partition(args, eqx.is_array)
    return jax.custom_batching.sequential_vmap(lambda a: fn(*eqx.combine(a, rest)))(arrays)
