"""Write api.md from the docstrings: `python docs/build_api.py`."""

import dataclasses
import enum
import importlib
import inspect
import re
from pathlib import Path
from typing import Any

MODULES = [
    "",
    ".losses",
    ".kernels",
    ".grams",
    ".regularizers",
    ".solvers",
    ".convex",
    ".flows",
    ".robust",
    ".grids",
    ".datasets",
    ".sklearn",
    ".plot",
]


def signature(obj: Any) -> str:
    """The parameters and their defaults, without annotations or private ones."""
    found = inspect.signature(obj.__init__ if inspect.isclass(obj) else obj).parameters.values()
    kept = [p.replace(annotation=p.empty) for p in found if p.name != "self" and p.name[0] != "_"]
    return str(inspect.Signature(kept))


def text(obj: Any) -> str:
    """The docstring, with its lists of arguments and attributes as Markdown."""
    doc = inspect.cleandoc(obj.__doc__ or "")
    doc = re.sub(r"^(Args|Attributes):\n", r"\1:\n\n", doc, flags=re.M)
    return re.sub(r"^    (\w+): ", r"- `\1`: ", doc, flags=re.M).replace("\n        ", "\n  ")


def is_result(cls: type) -> bool:
    return "Attributes:" in (cls.__doc__ or "") and dataclasses.is_dataclass(cls)


def members(cls: type) -> list[str]:
    """Documented public methods and properties, inherited ones too for results and estimators."""
    inherits = is_result(cls) or cls.__module__.startswith("jaxkern.sklearn")
    owners = [c for c in cls.__mro__ if c.__module__.startswith("jaxkern")] if inherits else [cls]
    lines = {}
    for owner in reversed(owners):
        for name, member in vars(owner).items():
            member = (
                member.fget if isinstance(member, property) else getattr(member, "method", member)
            )
            if (
                inspect.isfunction(member)
                and member.__doc__
                and (name[0] != "_" or name == "__call__")
            ):
                if name.startswith("set_"):
                    continue
                call = "" if isinstance(vars(owner)[name], property) else signature(member)
                lines[name] = f"- `.{name}{call}`: {' '.join(member.__doc__.split())}"
    return list(lines.values())


def build() -> str:
    parts = ["# API reference", "Built from the docstrings by `python docs/build_api.py`."]
    for suffix in MODULES:
        module = importlib.import_module("jaxkern" + suffix)
        parts += [f"## jaxkern{suffix}", text(module)]
        for name in module.__all__:
            obj = getattr(module, name)
            if inspect.ismodule(obj):
                continue
            is_class = inspect.isclass(obj)
            bare = is_class and (
                not inspect.isfunction(obj.__init__)
                or is_result(obj)
                or inspect.isabstract(obj)
                or issubclass(obj, int)
            )
            parts += [f"### {name}", f"`{name}{signature(obj)}`"] if not bare else [f"### {name}"]
            if is_class and issubclass(obj, enum.Enum):
                parts += [", ".join(f"`{member.name}`" for member in obj)]
            parts += [text(obj), "\n".join(members(obj)) if is_class else ""]
    return "\n\n".join(part for part in parts if part) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(build(), "utf-8")
