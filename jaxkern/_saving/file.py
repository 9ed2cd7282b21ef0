"""One file for a fitted model: a zip of a JSON description and NumPy arrays, with no code.

The description is a tree. A node is a JSON number, string, boolean or null, or an object with one
of the keys "array", "float", "tuple", "list", "dict" and "class". See docs/saving.md.
"""

import dataclasses
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxkern._saving.format import VERSION, Saved, classes, migrate

_DESCRIPTION = "model.json"


def _custom_name(obj: Any) -> str:
    return f"custom:{obj.__qualname__}"


def _layout(cls: type) -> Saved:
    for saved in classes():
        if saved.cls is cls:
            return saved
    if cls.__module__.split(".")[0] == "jaxkern":
        raise TypeError(f"Cannot save `{cls.__name__}`, which lasts only as long as a solve.")
    return Saved(_custom_name(cls), cls, [field.name for field in dataclasses.fields(cls)])


def _encode(node: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(node, Tracer):
        raise TypeError("`save` writes a file, so call it outside `jit`, `vmap` and `grad`.")
    if eqx.is_array(node):
        arrays.append(np.asarray(node))
        return {"array": len(arrays) - 1}
    if isinstance(node, float) and not math.isfinite(node):
        return {"float": repr(node)}
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if isinstance(node, eqx.Module):
        name, _, fields = _layout(type(node))
        return {"class": name, "fields": {f: _encode(getattr(node, f), arrays) for f in fields}}
    if type(node) in (tuple, list):
        return {type(node).__name__: [_encode(item, arrays) for item in node]}
    if type(node) is dict and all(isinstance(key, str) for key in node):
        return {"dict": {key: _encode(item, arrays) for key, item in node.items()}}
    if callable(node) and "<lambda>" not in getattr(node, "__qualname__", "<lambda>"):
        return {"function": _custom_name(node)}
    raise TypeError(
        f"Cannot save {node!r}. A model may hold arrays, numbers, strings, Equinox modules and "
        "named functions. For a scikit-learn estimator, save its `model_`."
    )


def save(path: str | os.PathLike[str], model: Any) -> None:
    """Write a model, solution or other result to one file, which is replaced whole or not at all.

    Classes and functions of your own are recorded by name, and `load` needs them as `custom`.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The order is `save(path, model)`; got {type(path).__name__} as `path`.")
    path, arrays = Path(path), []
    description = {"format": "jaxkern", "version": VERSION, "model": _encode(model, arrays)}
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder of `path` does not exist: {path.parent}")
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_DESCRIPTION, json.dumps(description))
                for index, array in enumerate(arrays):
                    with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


class _Refusal(ValueError):
    """A sound file that cannot be loaded as asked."""


@dataclasses.dataclass
class _Reader:
    archive: zipfile.ZipFile
    known: dict[str, Any]
    narrow: bool
    version: int

    def array(self, index: int) -> jax.Array:
        with self.archive.open(f"{index}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # The checksum is tested at the end.
        if array.dtype == np.float64 and not (jax.config.read("jax_enable_x64") or self.narrow):
            raise _Refusal(
                "The file holds float64, which JAX would narrow. Call "
                "`jax.config.update('jax_enable_x64', True)`, or pass `narrow=True`."
            )
        return jnp.asarray(array)

    def lookup(self, name: str) -> Any:
        if name in self.known:
            return self.known[name]
        if name.startswith("custom:"):
            raise _Refusal(f"The file needs your own `{name[7:]}`: pass `custom=[{name[7:]}]`.")
        raise _Refusal(f"The file holds `{name}`, which this jaxkern lacks. Upgrade jaxkern.")

    def decode(self, node: Any) -> Any:
        match node:
            case {"array": int(index)}:
                return self.array(index)
            case {"float": text}:
                return float(text)
            case {"tuple": items}:
                return tuple(map(self.decode, items))
            case {"list": items}:
                return list(map(self.decode, items))
            case {"dict": items}:
                return {key: self.decode(item) for key, item in items.items()}
            case {"function": name}:
                return self.lookup(name)
            case {"class": name, "fields": fields}:
                _, cls, expected = _layout(self.lookup(name))
                fields = migrate(name, fields, self.version)
                if set(fields) != set(expected):
                    raise _Refusal(
                        f"`{name}` has the fields {expected}; the file has {list(fields)}."
                    )
                module = object.__new__(cls)  # As JAX rebuilds a pytree: no constructor runs.
                for field in expected:
                    object.__setattr__(module, field, self.decode(fields[field]))
                return module
            case dict() | list():
                raise KeyError("an unknown node")
        return node


def load(path: str | os.PathLike[str], *, custom: Iterable[Any] = (), narrow: bool = False) -> Any:
    """Read what `save` wrote. Nothing in the file is imported or run.

    Args:
        path: The file.
        custom: The classes and functions of your own that the model uses.
        narrow: Allow float64 to become float32 when JAX has no float64 enabled.
    """
    known = {name: cls for name, cls, _ in classes()} | {_custom_name(obj): obj for obj in custom}
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                description = json.loads(archive.read(_DESCRIPTION))
                if description["format"] != "jaxkern":
                    raise KeyError("format")
                if description["version"] > VERSION:
                    raise _Refusal(
                        f"The file has the newer format version {description['version']}, and "
                        f"this jaxkern reads up to {VERSION}. Upgrade jaxkern."
                    )
                reader = _Reader(archive, known, narrow, description["version"])
                return reader.decode(description["model"])
        except _Refusal as refusal:
            raise ValueError(f"Cannot load {path}. {refusal}") from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            AttributeError,
            EOFError,
            KeyError,
            NotImplementedError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise ValueError(
                f"Cannot load {path}: it is truncated, damaged or not a jaxkern file."
            ) from error
