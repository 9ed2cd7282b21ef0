"""The device that a program is traced for, which the defaults and the limits of memory follow.

A traced array does not say where it will be computed, so that is taken to be JAX's default device.
JAX's caches know `jax.default_device`, and so a change of it traces anew. What needs no change in
the program's structure is left until lowering, by `by_platform`, and is right for an export too.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax

from jaxkern._runtime.precision import CALL

T = TypeVar("T")


class _Target(NamedTuple):
    platform: str
    memory: float | None


_TARGET: Any = jax.make_user_context(None)  # It is part of the key of JAX's caches.
_IN_LOCKSTEP: Any = jax.make_user_context(False)


def default_device() -> Any:
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()[0]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def platform() -> str:
    """Such as "cpu", "gpu" or "tpu"."""
    return default_device().platform if _TARGET.value is None else _TARGET.value.platform


def on_accelerator() -> bool:
    return platform() != "cpu"


def on_tpu() -> bool:
    return platform() == "tpu"


def device_memory() -> float | None:
    """In bytes, or None if the device uses the host's."""
    if _TARGET.value is not None:
        return _TARGET.value.memory
    return (default_device().memory_stats() or {}).get("bytes_limit")


def traced_for(platform: str, memory: float | None = None) -> Any:
    """A context that makes the programs of another platform, to compile for it or run on a CPU."""
    return _TARGET(_Target(platform, memory))


def by_platform(cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """The branch for the platform that the program is compiled for. Both may be traced."""
    if _TARGET.value is not None:
        return accelerator() if on_accelerator() else cpu()
    return jax.lax.platform_dependent(cpu=cpu, default=accelerator)


def lockstep() -> Any:
    """A context for tracing a function whose lanes a `vmap` will run together. See `cond`."""
    return _IN_LOCKSTEP(True)


def in_lockstep() -> bool:
    return _IN_LOCKSTEP.value


def present_settings() -> Callable[[], Any]:
    """A context that restores those of now, for what is traced after the user's have ended."""
    has_float64 = jax.enable_x64.value
    device = jax.default_device.value
    products = jax.default_matmul_precision.value
    call = CALL.value
    target = _TARGET.value
    is_in_lockstep = in_lockstep()

    @contextlib.contextmanager
    def restored() -> Iterator[None]:
        with (
            jax.enable_x64(has_float64),
            jax.default_device(device),
            jax.default_matmul_precision(products),
            CALL(call),
            _TARGET(target),
            _IN_LOCKSTEP(is_in_lockstep),
        ):
            yield

    return restored
