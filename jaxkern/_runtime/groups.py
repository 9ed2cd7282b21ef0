"""`vmap` in groups of lanes that fit in memory, which is how an accelerator takes a grid.

Lanes that share a Gram and hold only vectors all go together, and their products with it become
one product of matrices. Lanes that each make a factor, or a Gram, go a few at a time. Which kind a
function is can be read from its program, so no solver has to say.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from jaxkern._runtime.memory import capacity
from jaxkern._runtime.platforms import lockstep, on_accelerator

T = TypeVar("T")

# What a group may take. Grids nest, each level forms groups of its own, and the user's program
# needs room too.
_SHARE_OF_MEMORY = 1 / 8
# Arrays of the largest size that are alive at once: a matrix, its factor, and a loop's last factor
# with the choice between the two.
_COPIES = 4


def _types_made(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield from (result.aval for result in equation.outvars if hasattr(result.aval, "shape"))
        for inner in jaxprs_in_params(equation.params):
            yield from _types_made(inner)


def _group_size(program: Any, lanes: int) -> int:
    """`program` runs all the lanes together. An array with an axis of that length is theirs."""
    theirs = (kind for kind in _types_made(program.jaxpr) if lanes in kind.shape)
    held = _COPIES * max((kind.size * kind.dtype.itemsize for kind in theirs), default=0)
    room = _SHARE_OF_MEMORY * capacity()
    return lanes if held <= room else max(int(lanes * room / held), 1)


def map_in_groups(fn: Callable[[Any], T], items: Any) -> T:
    """`vmap(fn)(items)`."""

    @jax.jit  # Traced once.
    def of_lane(item: Any) -> T:
        with lockstep():
            return fn(item)

    items = jax.tree.map(jnp.asarray, items)
    lanes = len(jax.tree.leaves(items)[0])
    together = jax.jit(jax.vmap(of_lane))
    size = _group_size(jax.make_jaxpr(together)(items), lanes)
    if size == lanes:
        return together(items)
    # The last group repeats a lane. A smaller one would put a second copy of `fn` in the program.
    groups = -(-lanes // size)
    size = -(-lanes // groups)
    index = jnp.minimum(jnp.arange(groups * size), lanes - 1).reshape(groups, size)
    found = jax.lax.map(lambda rows: together(jax.tree.map(lambda x: x[rows], items)), index)
    return jax.tree.map(lambda x: x.reshape(groups * size, *x.shape[2:])[:lanes], found)


def map_lanes(fn: Callable[[Any], T], items: Any) -> T:
    """`fn` of each item: in turn on a CPU, and in groups on an accelerator."""
    return (map_in_groups if on_accelerator() else jax.lax.map)(fn, items)
