"""Compilation of a whole loop into one CPU kernel."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxkern._batching import lockstep

T = TypeVar("T")

# Beyond this many entries XLA hands operations to libraries, which one kernel cannot call.
_LARGEST = 2048


def fused(loop: Callable[[T], T], state: T, entries: int) -> T:
    """`loop(state)`, as one kernel if its vectors have few `entries` and it runs on one CPU.

    XLA dispatches each operation of a loop's body apart, which on short vectors costs several
    times the arithmetic. It fuses loops over a few scalars by marking them with these
    attributes. `loop` may hold only elementwise operations, slices, gathers, reductions and
    matrix-vector products.
    """
    if lockstep() or jax.device_count() > 1 or entries > _LARGEST:
        return loop(state)
    return set_xla_metadata(jax.jit(loop)(state), xla_cpu_small_call="true", inlineable="false")
