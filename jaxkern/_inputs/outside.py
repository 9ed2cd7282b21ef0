"""A model's coefficients belong to its kernel as that was at the fit.

A user's kernel may read a variable from outside itself. If that has changed since, the model would
predict with another kernel, so it refuses. Its layout holds a digest of each such variable, which
goes with it through `jit` and into a file. Only variables that are read both then and now are
compared, so that the function may be rewritten in between.
"""

import dataclasses
from typing import Any, TypeVar

from jaxkern._inputs.layout import Layout
from jaxkern._results.exact import Exact
from jaxkern._runtime.closures import outside_digests

T = TypeVar("T")


def noted(result: T) -> T:
    """A new `result`, in which each model now has a note of what its kernel reads."""
    fields = vars(result) if isinstance(result, Exact) else {}
    for field in fields.values():
        noted(field)
    if {"kernel", "_layout"} <= set(fields) and (digests := outside_digests(fields["kernel"])):
        layout = fields["_layout"] or Layout(None)
        fields["_layout"] = dataclasses.replace(layout, outside=tuple(digests.items()))
    return result


def require_same_kernel(model: Any) -> None:
    layout = getattr(model, "_layout", None)
    if layout is None or layout.outside is None:
        return
    now = outside_digests(model.kernel)
    for name, digest in layout.outside:
        if now.get(name, digest) != digest:
            raise ValueError(
                f"The kernel reads the outside variable `{name.split(':')[1]}`, which has changed "
                "since this model was fitted. Restore it, or make it a parameter, as in "
                "`FromFunction(function, value)`, and fit again."
            )
