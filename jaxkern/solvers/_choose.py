"""The default solver, and the refusal of one that does not fit."""

from typing import Any, NamedTuple

from jaxkern._linear.choose import affords_eigenbasis, wants_eigenbasis
from jaxkern._problem.problem import Problem
from jaxkern._runtime.platforms import on_accelerator
from jaxkern._runtime.trees import stop_gradient
from jaxkern.grams._base import can_be_stored, has_cheap_rows
from jaxkern.solvers import _tuning as tuning
from jaxkern.solvers._active_set import ActiveSet
from jaxkern.solvers._apgd import APGD
from jaxkern.solvers._base import Solver
from jaxkern.solvers._coordinate import BlockCoordinate
from jaxkern.solvers._direct_ridge import DirectRidge
from jaxkern.solvers._douglas_rachford import DouglasRachford
from jaxkern.solvers._dual_gradient import DualGradient
from jaxkern.solvers._interior import InteriorPoint
from jaxkern.solvers._newton import Newton
from jaxkern.solvers._proximal_newton import ProximalNewton, ridge_solver
from jaxkern.solvers._weight_space import WeightSpace
from jaxkern.solvers._working_set import WorkingSet

_SOLVERS = (
    Newton,
    DouglasRachford,
    WorkingSet,
    InteriorPoint,
    ProximalNewton,
    APGD,
    BlockCoordinate,
    DualGradient,
)


class Plan(NamedTuple):
    """A solver with the work that depends on the Gram alone, which a grid and its folds share.

    The cost of a first-order solver depends on values, and that of a second-order one hardly
    does. So the first goes ahead, until it expects to need more than `budget` steps. Then
    `fallback` starts afresh. It is prepared only if that happens.
    """

    solver: Solver
    prepared: Any = None
    fallback: "Plan | None" = None
    budget: int | None = None

    @property
    def last_solver(self) -> Solver:
        return self.solver if self.fallback is None else self.fallback.last_solver


def make_plan(
    problem: Problem, solver: Solver | None, solves: int = 1, is_warm: bool = False
) -> Plan:
    """For that many `solves` on one Gram, or for one that `is_warm`: started from a solution."""
    plan = _default(problem, solves) if solver is None else Plan(_fitting(problem, solver))
    if solver is None and is_warm and ActiveSet().objection(problem) is None:
        plan = Plan(ActiveSet(), fallback=plan)
    return plan._replace(prepared=plan.solver.prepare(stop_gradient(problem)))


def _default(problem: Problem, solves: int) -> Plan:
    if not problem.ridge:
        return Plan(ProximalNewton())
    second_order = Plan(ridge_solver(problem))
    inputs = problem.quadratic.inputs
    m = problem.target.shape[1]
    features = inputs.as_low_rank()
    if _suits_weight_space(problem, solves):
        return Plan(WeightSpace())
    if _suits_direct_ridge(problem, solves):
        return Plan(DirectRidge())
    if problem._may_be_smooth:
        for_kinks = DouglasRachford() if affords_eigenbasis(problem) else APGD()
        return Plan(Newton(), None, Plan(for_kinks))
    if _objection(WorkingSet(), problem) is None:
        # A working set moves two rows at a time, and an accelerator pays for every such step. But
        # on a Gram that is not stored, an interior point's hundreds of products cost still more.
        if on_accelerator() and inputs.is_in_memory:
            # A grid's cells share the products of conjugate gradients, but not a factorisation.
            shares = solves > 1 and features is None and inputs.size > tuning.DIRECT_ROWS
            rank = tuning.preconditioner_rank(inputs.size, stored=True)
            return Plan(InteriorPoint(rank=rank)) if shares else second_order
        if inputs.is_in_memory and tuning.repays_eigenbasis(inputs.size, solves):
            return Plan(DouglasRachford(), None, second_order, tuning.splitting_budget(False, m))
        # With few features an interior point's steps are cheap and exact.
        if features is None and has_cheap_rows(inputs):
            budget = tuning.set_budget(inputs.size, inputs.is_in_memory, solves)
            return Plan(WorkingSet(), None, second_order, budget)
    elif problem.loss.has_cheap_prox and not problem.loss.is_square and wants_eigenbasis(problem):
        is_smooth_on_curves = problem.smooth and problem.quadratic.outputs is not None
        if is_smooth_on_curves and problem.target.size <= tuning.SMALL_CURVES:
            return Plan(DouglasRachford())
        return Plan(
            DouglasRachford(), None, second_order, tuning.splitting_budget(problem.smooth, m)
        )
    return second_order


def _suits_weight_space(problem: Problem, solves: int) -> bool:
    gram = problem.quadratic
    features = gram.inputs.as_low_rank()
    if features is None or gram.outputs is not None or not problem.loss.is_square:
        return False
    if problem.has_covariates:
        return False
    if features.magnifies_rounding:  # The dual would divide that rounding by `lam`.
        return solves == 1  # A grid would rather share the dual's eigenbasis.
    return features.width <= tuning.FEW_FEATURES


def _suits_direct_ridge(problem: Problem, solves: int) -> bool:
    gram = problem.quadratic
    n, m = problem.target.shape
    if not problem.loss.is_square or gram.inputs.as_low_rank() is not None:
        return False
    if gram.outputs is not None or (problem.mask is not None and m > 1):
        return False
    if solves > tuning.SOLVES_PER_EIGENBASIS and wants_eigenbasis(problem):
        return False
    return n <= tuning.direct_ridge_rows(m) and can_be_stored(gram.inputs)


def _objection(solver: Solver, problem: Problem) -> str | None:
    if problem.has_covariates and not solver.takes_covariates:
        return "takes no `covariates`"
    return solver.objection(problem)


def _fitting(problem: Problem, solver: Solver) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(
            f"`solver` must be an instance such as `jk.solvers.Newton()`, or None; got {solver!r}."
        )
    objection = _objection(solver, problem)
    if objection is not None:
        fitting = [f"`{each.__name__}()`" for each in _SOLVERS if not _objection(each(), problem)]
        raise ValueError(
            f"`{type(solver).__name__}` {objection}. For this problem pass `solver=None`, or "
            f"one of {', '.join(fitting)}."
        )
    return solver
