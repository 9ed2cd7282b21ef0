"""The call that made a result, so that `diagnose` and `refit` need no argument twice.

It is kept beside the result and not in it: a model that is saved, or passed through `jit`, must not
carry its training data. The data are not copied either, and a fingerprint tells if they change.
"""

import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jaxkern._inputs.outside import require_same_kernel
from jaxkern._runtime.closures import fingerprint
from jaxkern._runtime.precision import present_call

F = TypeVar("F", bound=Callable[..., Any])
BY_ROW = "y", "weights", "mask", "offset", "covariates", "ids", "times"
# A start would keep every earlier model of a loop alive.
_PASSING = "init", "throw", "progress"


def _data(arguments: dict[str, Any]) -> Any:
    return fingerprint([arguments.get(name) for name in ("x", "blocks", "centres", *BY_ROW)])


@functools.cache
def _parameters(function: Any) -> Any:
    return inspect.signature(function).parameters


def _taken_by(function: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Those of the `given` arguments that the function takes, and its defaults for the rest."""
    parameters = _parameters(function).items()
    return {k: given.get(k, p.default) for k, p in parameters if k not in _PASSING}


class Call(NamedTuple):
    function: Any
    arguments: dict[str, Any]  # With the defaults filled in.
    key: Any
    notes: Any = None  # What `diagnose` has added.

    @staticmethod
    def of(function: Any, given: dict[str, Any]) -> "Call":
        arguments = _taken_by(function, given)
        return Call(function, arguments, _data(arguments))

    def turned(self, function: Any, **changes: Any) -> "Call":
        """On the same data."""
        arguments = _taken_by(function, self.arguments | changes)
        return self._replace(function=function, arguments=arguments)


_CALLS: dict[int, Call] = {}


def remember(result: Any, call: Call) -> None:
    if id(result) not in _CALLS:
        weakref.finalize(result, _CALLS.pop, id(result), None)
    _CALLS[id(result)] = call


def call_of(result: Any, needs_data: bool = True) -> Call:
    if (call := _CALLS.get(id(result))) is None:
        raise TypeError(
            f"This {type(result).__name__} does not know the arguments of its fit. Only the object "
            "that a call returns does: not one that was loaded, or has passed through `jit`. Pass "
            "the arguments themselves, as in `diagnose(model.kernel, x, y, loss, lam)`."
        )
    require_same_kernel(result)
    if needs_data and _data(call.arguments) != call.key:
        raise ValueError("The data of this fit have been changed in place since. Fit again.")
    return call


def remembered(of_model: Callable[[Any, Call], Call] | None = None) -> Callable[[F], F]:
    """For an entry point. `of_model` gives the call that would make its result's `model`."""

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def wrapped(*args: Any, **keywords: Any) -> Any:
            result = function(*args, **keywords)
            if present_call() is None:
                given = dict(zip(_parameters(function), args, strict=False)) | keywords
                remember(result, call := Call.of(wrapped, given))
                if of_model is not None:
                    remember(result.model, of_model(result, call))
            return result

        return wrapped

    return decorate
