"""An optional progress bar over the independent parts of a long selection."""

from collections.abc import Iterable
from typing import Any

import jax
from jax.core import Tracer


def is_tracing(tree: Any) -> bool:
    """Whether a JAX transformation is tracing, so that there is no progress to show."""
    leaves = jax.tree.leaves((tree, jax.numpy.zeros(())))
    return any(isinstance(leaf, Tracer) for leaf in leaves)


def bar(count: int, unit: str) -> Iterable[int]:
    try:
        from tqdm.auto import trange
    except ImportError as error:
        raise ImportError(
            "`progress=True` needs tqdm: install jaxkern's `progress` extra."
        ) from error
    return trange(count, unit=unit)
