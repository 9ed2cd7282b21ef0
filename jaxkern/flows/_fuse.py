"""Compilation of a whole loop into one CPU kernel.

XLA dispatches each operation of a loop's body apart, which on short vectors costs several times
the arithmetic. It avoids that for loops over a few scalars by marking them with two attributes,
and here we set the same marks. XLA aborts on a marked loop that it cannot emit, so they are set
only for the release series, sizes and operations that `tests/flows/test_fuse.py` covers.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib.version
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from jaxkern._batching import lockstep

T = TypeVar("T")

_SERIES = ("0.10.",)
LARGEST = 2048  # On longer vectors XLA calls libraries and threads, which one kernel cannot.


def fused_while(going: Callable[[T], Array], advance: Callable[[T], T], state: T, size: int) -> T:
    """`lax.while_loop`, as one kernel if it runs on one CPU and its vectors' `size` is small.

    The loop may hold only elementwise operations, slices, gathers, reductions, inner loops and
    matrix-vector products. It must not be vmapped or differentiated.
    """
    supported = jaxlib.version.__version__.startswith(_SERIES)
    if not supported or lockstep() or jax.device_count() > 1 or size > LARGEST:
        return jax.lax.while_loop(going, advance, state)

    def loop(state: T, enabled: Array) -> T:
        return jax.lax.while_loop(lambda s: enabled & going(s), advance, state)

    closure = eqx.filter_closure_convert(loop, state, jnp.array(True))
    arrays, rest = eqx.partition((closure, state), eqx.is_array)

    @jax.jit
    def kernel(arrays: Any) -> T:
        # An unused argument is among the things that XLA cannot emit. So a test that always
        # passes reads each one, and the barrier below keeps constants from being folded in.
        flags = [(a.ravel()[0] != 0).astype(jnp.int32) for a in jax.tree.leaves(arrays)]
        closure, state = eqx.combine(arrays, rest)
        return closure(state, jnp.asarray(sum(flags) <= len(flags)))

    result = kernel(jax.lax.optimization_barrier(arrays))
    return cast(T, set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false"))
