"""Refusal of arrays that cannot fit, before they are allocated."""

import os
from pathlib import Path

import jax
import numpy as np
from jax.typing import DTypeLike


def capacity() -> float:
    """Bytes of memory on the devices in use, or infinity if the system does not say."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] * jax.device_count()
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return float("inf")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # A container's own limit.
        try:
            total = min(total, int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return total * jax.process_count()


def require_room(entries: int, dtype: DTypeLike, what: str, alternatives: str) -> None:
    """Raise unless the array fits twice, since building it takes a second one."""
    size, limit = entries * np.dtype(dtype).itemsize, capacity()
    if 2 * size > limit:
        raise MemoryError(
            f"{what} takes {size / 1e9:,.1f} GB, and twice that to build, but memory holds "
            f"{limit / 1e9:,.1f} GB. {alternatives}"
        )
