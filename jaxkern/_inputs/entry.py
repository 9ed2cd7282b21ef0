"""What every entry point does around its own work: compute in float64, answer in the user's dtype.

The answer is float32 unless JAX has float64 enabled and some of the data is float64. An entry point
that another one calls, or a user's kernel within it, just joins that call and narrows nothing.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, get_args

import jax
import numpy as np

from jaxkern._inputs.checks import one_of
from jaxkern._inputs.missing import split_missing
from jaxkern._inputs.outside import noted, require_same_kernel
from jaxkern._results.exact import exact, narrowed
from jaxkern._runtime.float64 import in_float64
from jaxkern._runtime.precision import (
    CALL,
    Call,
    Precision,
    has_float64,
    present_call,
    widest_dtype,
)

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def dtype_of_data(*data: Any) -> np.dtype:
    """That of the answer, for arrays, lists, frames, Grams and results."""
    if not jax.enable_x64.value:
        return np.dtype(np.float32)

    def arrays(given: Any) -> Any:
        if isinstance(given, list | tuple) and given and hasattr(given[0], "_values_of_dtype"):
            return [arrays(part) for block in given for part in block._values_of_dtype]
        given = getattr(given, "_values_of_dtype", given)
        if isinstance(given, list) and any(type(x) is float for x in jax.tree.leaves(given)):
            return np.zeros(0)
        return jax.tree.map(lambda x: _sample_of(x) if hasattr(x, "to_numpy") else x, given)

    return widest_dtype([arrays(given) for given in data])


def _sample_of(frame: Any) -> np.ndarray:
    """An empty array of the dtype in which a data frame or a series will be read."""
    dtype = np.asarray(split_missing(frame)[0]).dtype
    return np.zeros(0, float if dtype.kind in "OU" else dtype)


def computed(fn: Callable[[], T], precision: Precision, result: np.dtype) -> T:
    """`fn()` as a call of the library, or as part of the present one."""
    one_of(precision, "precision", get_args(Precision))
    if present_call() is not None:
        return fn()
    working = np.dtype(precision)
    with CALL(Call(working, min(working, result), jax.enable_x64.value)):
        return in_float64(fn) if precision == "float64" else fn()


def answered(fn: Callable[[], T], precision: Precision, result: np.dtype) -> T:
    """`computed`, with what it returns in the dtype `result`."""
    if present_call() is not None:
        return computed(fn, precision, result)
    if precision == "float64" and result == np.float64:
        return noted(computed(fn, precision, result))
    integer = jax.dtypes.canonicalize_dtype(int)
    return noted(computed(lambda: narrowed(fn(), integer), precision, result))


def _with_data(fn: Any, names: tuple[str, ...], run: Callable[..., Any]) -> Any:
    """`fn`, called through `run(call, the arguments of those names, keywords)`."""
    positions = [list(inspect.signature(fn).parameters).index(name) for name in names]

    @functools.wraps(fn)
    def wrapped(*args: Any, **keywords: Any) -> Any:
        pairs = zip(positions, names, strict=True)
        data = [args[k] if k < len(args) else keywords.get(name) for k, name in pairs]
        return run(functools.partial(fn, *args, **keywords), data, keywords)

    return wrapped


def entry_point(*names: str) -> Callable[[F], F]:
    """For a public function whose data are the arguments `names`. It acts on its `precision`."""

    def run(call: Callable[[], Any], data: list[Any], keywords: dict[str, Any]) -> Any:
        return answered(call, keywords.get("precision", "float64"), dtype_of_data(*data))

    return lambda fn: _with_data(fn, names, run)


def prediction(*names: str) -> Callable[[F], F]:
    """For a result's method whose data are the arguments `names`. It sees the `exact` result.

    It computes in float32 only if the fit did, and its answer is to be float32.
    """

    def run(call: Any, data: list[Any], _: Any) -> Any:
        self, *args = call.args
        require_same_kernel(self)
        dtype = dtype_of_data(self, *data)
        precision = "float64" if has_float64(self) or dtype == np.float64 else "float32"
        return answered(lambda: call.func(exact(self), *args, **call.keywords), precision, dtype)

    return lambda fn: _with_data(fn, names, run)


def as_caller(fn: Callable[[], T]) -> T:
    """`fn()` of the user's, under the settings that it would have had outside the present call."""
    call = present_call()
    assert call is not None
    with CALL(None), jax.enable_x64(call.caller_has_float64):
        return fn()
