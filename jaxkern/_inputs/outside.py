"""A model's coefficients belong to its kernel as that was at the fit.

A user's kernel may read a variable from outside itself. If that has changed since, the model would
predict with another kernel, so it refuses. The values are kept beside the model, since they have
no meaning in another process.
"""

import weakref
from typing import Any, TypeVar

from jaxkern._runtime.closures import outside_values

T = TypeVar("T")

_AT_THE_FIT: dict[int, Any] = {}


def noted(result: T) -> T:
    """`result`, with a note of what the kernel of it or of its `model` reads now."""
    fields = getattr(result, "__dict__", {})
    if "model" in fields:
        noted(fields["model"])
    if "kernel" in fields and (values := outside_values(fields["kernel"])):
        weakref.finalize(result, _AT_THE_FIT.pop, id(result), None)
        _AT_THE_FIT[id(result)] = values
    return result


def require_same_kernel(model: Any) -> None:
    values = _AT_THE_FIT.get(id(model))
    if values is not None and values != outside_values(model.kernel):
        raise ValueError(
            "The kernel reads an outside variable that has changed since this model was fitted. "
            "Restore it, or make it a parameter, as in `FromFunction(function, value)`, and fit "
            "again."
        )
