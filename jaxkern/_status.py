"""Pickles of release a060cad look for these classes here."""

from jaxkern._core.status import SolveError, Status

__all__ = ["SolveError", "Status"]
