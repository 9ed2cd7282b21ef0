"""Optional progress bars."""

from collections.abc import Iterable
from typing import Any

import jax
from jax.core import Tracer


def is_tracing(tree: Any) -> bool:
    """Whether a JAX transformation is tracing, so that there is no progress to show."""
    leaves = jax.tree.leaves((tree, jax.numpy.zeros(())))
    return any(isinstance(leaf, Tracer) for leaf in leaves)


def tqdm(*items: Any, **options: Any) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            "`progress=True` needs tqdm: install jaxkern's `progress` extra."
        ) from error
    return tqdm(*items, **options)


def bar(count: int, unit: str) -> Iterable[int]:
    return tqdm(range(count), unit=unit)
