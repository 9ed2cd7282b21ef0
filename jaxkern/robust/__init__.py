"""Robust regression with nothing to tune, by M-estimates of the losses.

After Holland and Ikeda, "Robust regression using biased objectives".
"""

from jaxkern.robust._chi import Chi, Geman, LogPsi, Quadratic, Sign, SquaredPsi, Tukey
from jaxkern.robust._estimates import Estimate, location, objective, scale
from jaxkern.robust._fit import KernelFit, fit
from jaxkern.robust._frlm import LinearFit, frlm
from jaxkern.robust._rho import (
    Absolute,
    Algebraic,
    Gudermannian,
    Huber,
    LogCosh,
    ModifiedHuber,
    Rho,
    Square,
)

__all__ = [
    "Absolute",
    "Algebraic",
    "Chi",
    "Estimate",
    "Geman",
    "Gudermannian",
    "Huber",
    "KernelFit",
    "LinearFit",
    "LogCosh",
    "LogPsi",
    "ModifiedHuber",
    "Quadratic",
    "Rho",
    "Sign",
    "Square",
    "SquaredPsi",
    "Tukey",
    "fit",
    "frlm",
    "location",
    "objective",
    "scale",
]
