"""Refusal of arrays that cannot fit, before they are allocated."""

import contextlib
import functools
import math
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxkern._runtime.platforms import device_memory, in_lockstep
from jaxkern._runtime.precision import float_dtype
from jaxkern._runtime.trees import is_traced, stop_gradient

_LEAST_COUNTED = 2**20  # Bytes. Counting the lanes of smaller arrays would only slow tracing.


@functools.cache
def _container_limit(root: Path = Path("/")) -> float:
    """The least limit of this process's control group and of those that hold it, on Linux."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return math.inf
    limit = math.inf
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # Versions 1 and 2.
        folder = Path(group.lstrip("/"))
        for level in folder, *folder.parents:
            with contextlib.suppress(OSError, ValueError):
                file = root / "sys/fs/cgroup" / controllers / level / name
                limit = min(limit, int(file.read_text()))
    return limit


@functools.cache
def _physical_memory() -> int:
    return psutil.virtual_memory().total


def capacity(devices: int = 1) -> float:
    """Bytes of memory on that many devices."""
    if (memory := device_memory()) is not None:
        return memory * devices
    return min(_physical_memory(), _container_limit()) * -(-devices // jax.local_device_count())


def device_count(rows: Array | None) -> int:
    """The devices of the mesh that `rows` are on. Inside `shard_map` they are on one."""
    if not isinstance(rows, jax.Array):
        return 1
    mesh = jax.typeof(rows).sharding.mesh
    return math.prod(size for axis, size in mesh.shape.items() if axis not in mesh.manual_axes)


def require_room(
    entries: int, dtype: DTypeLike, what: str, alternatives: str, rows: Array | None = None
) -> None:
    """Raise unless the array fits twice, since building it takes a second one.

    It goes on one device, or on the mesh of the `rows` that it is made from.
    """
    size = entries * np.dtype(dtype).itemsize
    limit = capacity(device_count(rows))
    if 2 * size > limit:
        raise MemoryError(
            f"{what} takes {size / 1e9:,.1f} GB, and twice that to build, but memory holds "
            f"{limit / 1e9:,.1f} GB. {alternatives}"
        )


def with_room_for_lanes(x: Array, kernel: Any, entries: int, what: str) -> Array:
    """`x`, unless a `vmap` over it or the `kernel` would make more Grams than fit.

    The check rides on `x`, since a derivative drops operations that nothing reads.
    """
    size = entries * float_dtype(x).itemsize
    traced = list(filter(is_traced, jax.tree.leaves((x, kernel))))
    # Lanes in lockstep are counted by `map_in_groups`, which then takes fewer at a time.
    if size <= _LEAST_COUNTED or not traced or in_lockstep():
        return x
    limit = capacity(jax.device_count())  # A `vmap` does not say whether its lanes are sharded.

    def fits(arrays: list[Array], lanes: int) -> Array:
        if lanes > 1 and lanes * size > limit:
            raise MemoryError(
                f"{what} takes {size / 1e9:,.2f} GB in each of the {lanes:,} lanes of a `vmap`, "
                f"but memory holds {limit / 1e9:,.1f} GB. Use `jax.lax.map`, with a `batch_size`."
            )
        probe = jax.custom_batching.custom_vmap(lambda arrays: jnp.array(True))

        @probe.def_vmap
        def _(more: int, batched: Any, arrays: list[Array]) -> tuple[Array, bool]:
            return fits(arrays, lanes * (more if any(batched[0]) else 1)), False

        return probe(arrays)

    return jnp.where(fits(stop_gradient(traced), 1), x, 0)
