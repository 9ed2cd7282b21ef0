"""How results print: the few numbers that say whether to trust them, in place of their arrays."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxkern._results.status import Cause, Status
from jaxkern._runtime.trees import is_traced


def figure(x: Any, digits: int = 4) -> str:
    """A number, or a few of them."""
    formatter: Any = {"float_kind": lambda value: f"{value:.{digits}g}"}
    text = np.array2string(
        np.asarray(x), separator=", ", threshold=8, edgeitems=2, formatter=formatter
    )
    return text.replace("\n", "")


def summary(result: Any, fields: Callable[[], dict[str, str]], read_cause: Any = None) -> str:
    """`fields` are read only if the result is made of concrete arrays."""
    concrete = np.ndarray | np.generic | jax.Array
    leaves = jax.tree.leaves(result)
    if not all(isinstance(x, concrete) and not is_traced(x) for x in leaves):
        return eqx.tree_pformat(result)
    cause = np.asarray(result._cause if read_cause is None else read_cause())
    name = type(result).__name__
    if cause.ndim:
        return f"{name}(a batch of shape {cause.shape}, of which {np.sum(cause == 0)} converged)"
    shown = {"status": Status(int(cause) // 100).name, **fields()}
    if cause:
        shown["message"] = repr(Cause(int(cause)).message)
    return f"{name}({', '.join(f'{key}={value}' for key, value in shown.items())})"
