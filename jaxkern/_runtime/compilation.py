"""How the library's functions are compiled, whatever the user's settings, mesh and platform."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from jaxkern._runtime.closures import outside_values
from jaxkern._runtime.meshes import explicit_shardings, on_automatic_axes, varying_like
from jaxkern._runtime.programs import PROGRAMS
from jaxkern._runtime.trees import fresh

P = ParamSpec("P")
T = TypeVar("T")


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """NumPy's broadcasting and promotion for our own code, inside a program that forbids them."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@dataclasses.dataclass(frozen=True)
class _Key:
    """One static leaf."""

    values: tuple[Any, ...]


def compiled(fn: Callable[P, T]) -> Callable[P, T]:
    """`jit` with arrays traced and all else static. Arguments go by position."""

    def traced(_: _Key, *args: Any) -> T:
        PROGRAMS.new += 1  # This body runs only while it is traced.
        with numpy_rules():
            return on_automatic_axes(fn, *varying_like(args))

    traced.__name__ = traced.__qualname__ = fn.__name__
    jitted = eqx.filter_jit(traced)

    @functools.wraps(fn)
    def wrapped(*args: Any) -> T:
        PROGRAMS.make_room()
        return jitted(_Key(outside_values(args)), *fresh(args))

    return wrapped  # pyright: ignore[reportReturnType]


def staged(fn: Callable[P, T]) -> Callable[P, T]:
    """For a function that only chains `compiled` ones, so that other calls can share its stages.

    On a mesh with explicit axes it is compiled whole, which leaves XLA free between the stages.
    """
    whole = compiled(fn)

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with numpy_rules():
            return (whole if explicit_shardings(args) else fn)(*args, **kwargs)

    return wrapped
