"""The number of loop iterations that a program runs one after another, nested loops counted."""

import contextlib
from unittest import mock

import jax


@contextlib.contextmanager
def _calling_in_each_iteration(tick):
    while_loop, scan, map_ = jax.lax.while_loop, jax.lax.scan, jax.lax.map

    def counted(body):
        def with_tick(*arguments):
            jax.debug.callback(tick)  # With no argument, `vmap` calls it once for all its lanes.
            return body(*arguments)

        return with_tick

    with mock.patch.multiple(
        jax.lax,
        while_loop=lambda going, body, state: while_loop(going, counted(body), state),
        scan=lambda body, *a, **k: scan(body if k.get("unroll") else counted(body), *a, **k),
        map=lambda body, *a, **k: map_(counted(body), *a, **k),
    ):
        jax.clear_caches()
        yield
    jax.clear_caches()


def sequential_iterations(fn, *arguments):
    """The count for `jit(fn)`, and its result. It includes loops whose results are not read."""
    ticks = []
    with _calling_in_each_iteration(lambda: ticks.append(None)):
        result = jax.block_until_ready(jax.jit(fn)(*arguments))
        jax.effects_barrier()
    return len(ticks), result
