"""Solvers. `solver=None` picks the fastest that fits, from types and shapes alone."""

from jaxkern._problem.accuracy import Goal
from jaxkern._problem.certificate import Candidate, propose
from jaxkern._problem.problem import Problem
from jaxkern.solvers._apgd import APGD
from jaxkern.solvers._base import Iterate, Solver
from jaxkern.solvers._coordinate import BlockCoordinate
from jaxkern.solvers._douglas_rachford import DouglasRachford
from jaxkern.solvers._dual_gradient import DualGradient
from jaxkern.solvers._interior import InteriorPoint
from jaxkern.solvers._newton import Newton
from jaxkern.solvers._proximal_newton import ProximalNewton
from jaxkern.solvers._working_set import WorkingSet

__all__ = [
    "APGD",
    "BlockCoordinate",
    "Candidate",
    "DouglasRachford",
    "DualGradient",
    "Goal",
    "InteriorPoint",
    "Iterate",
    "Newton",
    "Problem",
    "ProximalNewton",
    "Solver",
    "WorkingSet",
    "propose",
]
