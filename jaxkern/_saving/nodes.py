"""Between objects and the JSON tree that describes them. docs/saving.md lists the nodes."""

import dataclasses
import importlib
import inspect
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxkern._inputs.layout import Layout
from jaxkern._results.exact import Exact
from jaxkern._saving.format import ESTIMATORS, RETIRED, Saved, classes, migrate


class Refusal(ValueError):
    """A sound file that cannot be loaded as asked."""


def identity(x: Any) -> Any:  # An Equinox MLP ends in a lambda that does this.
    return x


def custom_name(obj: Any) -> str:
    return f"custom:{obj.__qualname__}"


def _layout(cls: type) -> Saved:
    for saved in classes():
        if saved.cls is cls:
            return saved
    if cls.__module__.split(".")[0] == "jaxkern":
        raise TypeError(f"Cannot save `{cls.__name__}`, which lasts only as long as a solve.")
    return Saved(custom_name(cls), cls, [field.name for field in dataclasses.fields(cls)])


def _is_array_like(node: Any) -> bool:
    return isinstance(node, range) or hasattr(node, "to_numpy")


def _survives(dtype: np.dtype) -> bool:
    """Whether NumPy reads this structured dtype back. It refuses a header of 10,000 characters."""
    written = np.lib.format.dtype_to_descr(dtype)
    same = np.lib.format.descr_to_dtype(written) == dtype
    return same and not dtype.hasobject and len(ascii(written)) < 9_000


@dataclasses.dataclass(frozen=True)
class Encoder:
    """It returns the description of an object, and collects its arrays."""

    arrays: list[np.ndarray] = dataclasses.field(default_factory=list)
    names: dict[str, Any] = dataclasses.field(default_factory=dict)

    def named(self, name: str, obj: Any) -> str:
        if self.names.setdefault(name, obj) is not obj:
            raise TypeError(
                f"Cannot save two different objects named `{name[7:]}`, since a file holds only "
                "the name. Give each its own `__qualname__`."
            )
        return name

    def array(self, node: Any) -> Any:
        if jnp.issubdtype(node.dtype, jax.dtypes.prng_key):
            raise TypeError("Cannot save a random key. Save `jax.random.key_data(key)`.")
        if np.ma.isMaskedArray(node):
            raise TypeError("Cannot save a masked array. Save its `data` and its `mask`.")
        array = np.asarray(node)
        extra = {}
        if array.dtype.kind in "OT":
            return {"objects": [self(x) for x in array.flat], "shape": array.shape}
        if array.dtype.type.__module__.startswith("ml_dtypes"):  # NumPy's files know no bfloat16.
            array, extra = array.view(f"u{array.itemsize}"), {"dtype": array.dtype.name}
        elif array.dtype.names is not None and not _survives(array.dtype):
            raise TypeError(f"Cannot save an array of dtype {array.dtype}. Save its fields apart.")
        self.arrays.append(array)
        return {"array": len(self.arrays) - 1} | extra

    def __call__(self, node: Any) -> Any:
        if isinstance(node, Tracer):
            raise TypeError("`save` writes a file, so call it outside `jit`, `vmap` and `grad`.")
        if isinstance(node, str):
            return node
        if eqx.is_array(node):
            return self.array(node)
        if isinstance(node, float) and not math.isfinite(node):
            return {"float": repr(node)}
        if node is None or isinstance(node, bool | int | float):
            return node
        cls = type(node)
        if isinstance(node, eqx.Module):
            name, _, fields = _layout(cls)
            return {
                "class": self.named(name, cls),
                "fields": {f: self(getattr(node, f)) for f in fields},
            }
        if cls in (tuple, list):
            return {cls.__name__: [self(item) for item in node]}
        if cls is dict and all(isinstance(key, str) for key in node):
            return {"dict": {key: self(item) for key, item in node.items()}}
        if cls is dict:
            return {"items": [self(pair) for pair in node.items()]}
        if cls.__module__.startswith("jaxkern.sklearn") and cls.__name__ in ESTIMATORS:
            state: Any = node.__getstate__()
            # An estimator reads such arguments as arrays, and by position.
            state |= {k: np.asarray(v) for k, v in state.items() if _is_array_like(v)}
            return {"estimator": cls.__name__, "state": self(state)}
        named = "<lambda>" not in getattr(node, "__qualname__", "<lambda>")
        if callable(node) and named and node is not identity and not inspect.ismethod(node):
            return {"function": self.named(custom_name(node), node)}
        if inspect.isfunction(node) and node.__code__.co_code == identity.__code__.co_code:
            return {"function": "identity"}
        if inspect.isfunction(node):
            raise TypeError(
                "Cannot save a lambda, since a file holds no code. Write the formula with `def`. "
                "Its name is then saved, and you pass it to `jk.load(path, custom=[formula])`."
            )
        raise TypeError(
            f"Cannot save {node!r}. A file holds arrays, numbers, strings, Equinox modules, "
            "jaxkern's estimators and named functions, in tuples, lists and dicts."
        )


@dataclasses.dataclass(frozen=True)
class Decoder:
    read: Callable[[int], np.ndarray]
    known: dict[str, list[Any]]
    version: int
    # Estimators keep NumPy arrays, and a static field needs values that can be hashed.
    place: str = "device"

    def array(self, array: np.ndarray) -> Any:
        if array.dtype.kind in "mM":  # NumPy counts a time span as an integer.
            return array if array.ndim else array[()]
        if self.place == "static" and array.ndim == 0:
            return array.item()
        numeric = array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.number)
        if self.place != "device" or not numeric or array.dtype in (np.longdouble, np.clongdouble):
            return array if array.ndim else array[()]
        array = (
            array.astype(array.dtype.newbyteorder("=")) if array.dtype.byteorder in "<>" else array
        )
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        if dtype.kind in "iu" and not np.array_equal(array.astype(dtype), array):
            return array  # JAX would wrap these integers around.
        if dtype.kind in "fc" and dtype != array.dtype:
            return array  # JAX would narrow it.
        return jnp.asarray(array)

    def lookup(self, name: str) -> Any:
        if len(self.known.get(name, ())) > 1:
            raise Refusal(f"`custom` has several objects named `{name[7:]}`. Pass one.")
        if name in self.known:
            return self.known[name][0]
        if name.startswith("custom:"):
            raise Refusal(f"The file needs your own `{name[7:]}`: pass `custom=[{name[7:]}]`.")
        raise Refusal(f"The file holds `{name}`, which this jaxkern lacks. Upgrade jaxkern.")

    def module(self, name: str, fields: dict[str, Any]) -> Any:
        _, cls, expected = _layout(self.lookup(name))
        fields = migrate(name, fields, self.version)
        if set(fields) - RETIRED.get(name, set()) != set(expected):
            raise Refusal(f"`{name}` has the fields {expected}; the file has {list(fields)}.")
        static = {field.name for field in dataclasses.fields(cls) if field.metadata.get("static")}
        of_static = dataclasses.replace(self, place="static")
        state = {key: (of_static if key in static else self)(node) for key, node in fields.items()}
        module = object.__new__(cls)  # As JAX rebuilds a pytree: no constructor runs.
        # It is our own method that runs, even for a class of the user's.
        if base := next((base for base in (Exact, Layout) if isinstance(module, base)), None):
            base.__setstate__(module, state)  # pyright: ignore[reportArgumentType]
        else:
            vars(module).update(state)
        return module

    def estimator(self, name: str, state: Any) -> Any:
        if name not in ESTIMATORS:
            self.lookup(f"sklearn.{name}")
        estimator = object.__new__(getattr(importlib.import_module("jaxkern.sklearn"), name))
        estimator.__setstate__(dataclasses.replace(self, place="host")(state))
        return estimator

    def __call__(self, node: Any) -> Any:
        match node:
            case {"array": int(index), "dtype": str(name)}:
                return self.array(self.read(index).view(name))
            case {"array": int(index)}:
                return self.array(self.read(index))
            case {"objects": items, "shape": shape}:
                return np.fromiter(map(self, items), object, len(items)).reshape(shape)
            case {"float": text}:
                return float(text)
            case {"tuple": items}:
                return tuple(map(self, items))
            case {"list": items}:
                return list(map(self, items))
            case {"dict": items}:
                return {key: self(item) for key, item in items.items()}
            case {"items": pairs}:
                keys = dataclasses.replace(self, place="static")
                return {keys(pair["tuple"][0]): self(pair["tuple"][1]) for pair in pairs}
            case {"function": "identity"}:
                return identity
            case {"function": name}:
                return self.lookup(name)
            case {"class": name, "fields": fields}:
                return self.module(name, fields)
            case {"estimator": name, "state": state}:
                return self.estimator(name, state)
            case dict() | list():
                raise KeyError("an unknown node")
        return node
