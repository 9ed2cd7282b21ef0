"""Showing the progress of a long compiled solve, and stopping it on Ctrl-C.

A compiled program does not return to Python until it ends, so Python cannot run a signal's handler
meanwhile. Under `watched`, the library's loops are therefore traced with a callback that asks the
host whether to go on. Once the answer is no, they all end within an iteration, and what they have
computed is thrown away.

The callback runs on one of XLA's threads, where Python runs no handler either. It learns of a
signal from the socket to which Python's C-level handler writes at once: see `signal.set_wakeup_fd`.
"""

import contextlib
import math
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxkern._runtime.progress import is_tracing, tqdm

T = TypeVar("T")

# None, "quiet" or "shown". It is part of the key of JAX's caches, so other calls get no callbacks.
_MODE = jax.make_user_context(default_value=None)
_ONE_AT_A_TIME = threading.Lock()  # The callbacks cannot tell the solves of two threads apart.


class _Watch:
    current: "_Watch | None" = None

    def __init__(self) -> None:
        self.bar: Any = None
        self.signals: socket.socket | None = None
        self.received = b""  # A byte for each signal.

    @property
    def is_interrupted(self) -> bool:
        if self.signals is not None:
            with contextlib.suppress(OSError):  # Nothing has come.
                self.received += self.signals.recv(256)
        return signal.SIGINT in self.received

    def show(self, steps: int, gap: float) -> None:
        if math.isfinite(gap):
            self.bar.set_postfix_str(f"relative gap {gap:.1e}", refresh=False)
        self.bar.update(max(steps - self.bar.n, 0))


def _poll(_: Any, steps: Any, gap: Any) -> np.bool_:
    watch = _Watch.current
    if watch is None:  # On an accelerator a program may outlive the call that was interrupted.
        return np.True_
    if watch.bar is not None:
        watch.show(int(np.asarray(steps)), float(np.asarray(gap)))
    return np.bool_(watch.is_interrupted)


def is_watched() -> bool:
    return _MODE.value is not None


def is_shown() -> bool:
    return _MODE.value == "shown"


def goes_on(count: Any, steps: Any = 0, gap: Any = math.nan) -> Bool[Array, ""] | bool:
    """False once the user has interrupted a watched call. It also shows the `steps` and `gap`.

    `count` is the loop's counter, without which XLA could move the question out of the loop.
    """
    if not is_watched():
        return True
    flag = jax.ShapeDtypeStruct((), bool)
    return ~jax.pure_callback(_poll, flag, count, steps, gap, vmap_method="sequential")


def _on_interrupt(number: int, frame: FrameType | None) -> None:
    """Raise as usual, but not inside a callback, where JAX would report it as an error of ours."""
    while frame is not None:
        if frame.f_code.co_name in ("_wrapped_callback", _poll.__name__):
            return
        frame = frame.f_back
    raise KeyboardInterrupt


@contextlib.contextmanager
def _listening(watch: _Watch) -> Iterator[None]:
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        watch.signals = reader
        previous = signal.set_wakeup_fd(writer.fileno())
        try:
            signal.signal(signal.SIGINT, _on_interrupt)
            yield
        finally:
            signal.set_wakeup_fd(previous)
            signal.signal(signal.SIGINT, signal.default_int_handler)
            is_interrupted = watch.is_interrupted
            if previous >= 0 and watch.received:  # An event loop was waiting for these.
                with contextlib.suppress(OSError):
                    os.write(previous, watch.received)
    if is_interrupted:
        raise KeyboardInterrupt


def watched(call: Callable[[], T], arrays: Any, is_long: bool, progress: bool) -> T:
    """`call()`, with a bar if `progress`. Ctrl-C stops it if it `is_long` or has a bar.

    Neither holds under a trace, nor where the program has a handler of its own for Ctrl-C.
    """
    if not (is_long or progress) or is_tracing(arrays):
        return call()
    can_listen = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    # A callback makes all the devices wait for one.
    on_devices = [x for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array)]
    is_sharded = any(x.sharding.num_devices > 1 for x in on_devices)
    if is_sharded or not (can_listen or progress) or not _ONE_AT_A_TIME.acquire(blocking=False):
        return call()
    try:
        watch = _Watch.current = _Watch()
        with contextlib.ExitStack() as stack:
            if progress:
                watch.bar = stack.enter_context(tqdm(unit=" steps", miniters=0))
            if can_listen:
                stack.enter_context(_listening(watch))
            stack.enter_context(_MODE("shown" if progress else "quiet"))
            return jax.block_until_ready(call())
    finally:
        _Watch.current = None
        _ONE_AT_A_TIME.release()
