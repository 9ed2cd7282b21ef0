"""Keeping a subclass's own formula from being bypassed by a shortcut that it inherits.

A class states its formula in one method, such as a kernel's `pair`, and may add shortcuts that
solvers prefer, such as a faster way to a whole matrix. A subclass that overrides the formula would
inherit shortcuts that still describe its parent's, and be fitted as the parent without a word.
"""

from collections.abc import Iterable


def is_outdated(cls: type, shortcut: str, formulas: Iterable[str]) -> bool:
    """Whether any of `formulas` was overridden below the class that wrote `shortcut`."""
    for ancestor in cls.__mro__:
        if shortcut in vars(ancestor):
            return False
        if any(name in vars(ancestor) for name in formulas):
            return True
    return False


def drop_outdated(cls: type, base: type, shortcuts: Iterable[str], formulas: Iterable[str]) -> None:
    """Give `cls` the general default of `base` in place of each shortcut that is outdated."""
    for name in shortcuts:
        default = next(vars(each)[name] for each in base.__mro__ if name in vars(each))
        inherited = next(vars(each)[name] for each in cls.__mro__ if name in vars(each))
        if inherited is not default and is_outdated(cls, name, formulas):
            setattr(cls, name, default)
