"""The default solver, and the refusal of one that does not fit."""

from jaxkern.solvers._apgd import APGD
from jaxkern.solvers._base import Solver
from jaxkern.solvers._coordinate import BlockCoordinate
from jaxkern.solvers._dual_gradient import DualGradient
from jaxkern.solvers._interior import InteriorPoint
from jaxkern.solvers._newton import Newton
from jaxkern.solvers._problem import Problem
from jaxkern.solvers._proximal_newton import ProximalNewton, ridge_solver

_SOLVERS = (Newton, InteriorPoint, ProximalNewton, APGD, BlockCoordinate, DualGradient)


def choose(problem: Problem, solver: Solver | None) -> Solver:
    if solver is None:
        return ridge_solver(problem) if problem.ridge else ProximalNewton()
    if not isinstance(solver, Solver):
        raise TypeError(
            f"`solver` must be an instance such as `jk.solvers.Newton()`, or None; got {solver!r}."
        )
    objection = solver.objection(problem)
    if objection is not None:
        fitting = [f"`{each.__name__}()`" for each in _SOLVERS if each().objection(problem) is None]
        raise ValueError(
            f"`{type(solver).__name__}` {objection}. For this problem pass `solver=None`, or "
            f"one of {', '.join(fitting)}."
        )
    return solver
