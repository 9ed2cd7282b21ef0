"""The fields of kernels and losses as scikit-learn's nested parameters."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx


def named_parameters(node: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """The public fields of a module and of those within it, named as scikit-learn would."""
    for field in dataclasses.fields(node) if isinstance(node, eqx.Module) else ():
        if not field.name.startswith("_"):
            name = f"{prefix}__{field.name}"
            value = getattr(node, field.name)
            yield name, value
            yield from named_parameters(value, name)


def with_parameter(node: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    inner = getattr(node, path[0])
    new = with_parameter(inner, path[1:], value)
    return node if new is inner else dataclasses.replace(node, **{path[0]: new})
