"""A fit again, on other rows or with other options."""

from typing import Any

import jax
import numpy as np

from jaxkern._inputs.by_row import map_rows, row_values
from jaxkern._inputs.calls import BY_ROW, call_of
from jaxkern._observations.fit import are_blocks
from jaxkern._runtime.trees import is_traced


def _taken(data: Any, rows: np.ndarray) -> Any:
    if isinstance(data, list | tuple):
        return [data[k] for k in rows]
    return jax.tree.map(lambda leaf: getattr(leaf, "iloc", leaf)[rows], data)


def _has_rows(data: Any) -> bool:
    return data is not None and not isinstance(data, str) and np.ndim(data) > 0


def refit(fitted: Any, x: Any = None, y: Any = None, *, rows: Any = None, **changes: Any) -> Any:
    """Repeat the call that made `fitted`, with all its options.

    The result of `learn` or `search` chooses again. Its `model` keeps what was chosen.

    Args:
        fitted: As `jk.diagnose` takes it.
        x: Other inputs, or other blocks. Whatever else had a value for each row must come too.
        y: Other targets.
        rows: In their place, positions or flags among the rows of its `y`.
        changes: Any other argument of that call.

    Examples:
        >>> x = jnp.arange(4.0)
        >>> model = jk.fit(jk.kernels.Linear(), x, x**2, jk.losses.Square(), 1e-8, intercept=True)
        >>> print(jk.refit(model, rows=[1, 2])([3.0]).round(2))
        [7.]
    """
    if hasattr(fitted, "get_params"):
        if x is None or rows is not None:
            raise TypeError("An estimator is refitted on an `x` and a `y`, and not on `rows`.")
        return type(fitted)(**fitted.get_params(deep=False)).fit(x, y, **changes)
    call = call_of(fitted, needs_data=x is None or y is None)
    arguments = dict(call.arguments)
    inputs = "blocks" if "blocks" in arguments else "x"
    labelled = [name for name in (*BY_ROW, "folds") if _has_rows(arguments.get(name))]
    changes |= {name: data for name, data in ((inputs, x), ("y", y)) if data is not None}
    if x is not None and "ids" not in arguments:
        labelled += ["loss"] * bool(row_values(arguments.get("loss")))
        if missing := [name for name in labelled if name not in changes]:
            raise TypeError(f"The fit had {missing} for its own rows. Pass those of the new ones.")
    arguments |= changes
    if rows is not None:
        if is_traced(rows) or are_blocks(arguments[inputs]):
            raise TypeError("`rows` cannot be traced, nor choose from blocks. Use `weights`.")
        index = np.arange(len(arguments["y"]))[np.asarray(rows)]
        names = [name for name in (*BY_ROW, "folds") if _has_rows(arguments.get(name))]
        names += ["x"] * ("ids" not in arguments)
        arguments |= {name: _taken(arguments[name], index) for name in names}
        if "loss" in arguments:
            arguments["loss"] = map_rows(lambda values: values[index], arguments["loss"])
    return call.function(**arguments)
