"""The interface of a solver."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._linear.curvature import Curvature
from jaxkern._linear.span import Intercept
from jaxkern._linear.system import Form, System
from jaxkern._linear.weights import features_of
from jaxkern._numerics.arrays import Columns
from jaxkern._problem.accuracy import Goal
from jaxkern._problem.certificate import Candidate
from jaxkern._problem.problem import Problem
from jaxkern._results.parameters import with_later_fields


class Iterate(eqx.Module):
    """Where a solve starts or stopped.

    Attributes:
        dual: Shaped like the problem's `target`.
        coef: Its coefficients, under the `lam` and weights of the solve that it comes from.
        intercept: One for each column, in a row for each covariate if there are any.
        extra: An array of a solver's own. It is zero if there is nothing to resume, and may come
            from another solver.
    """

    dual: Columns
    coef: Columns
    intercept: Intercept
    extra: Array | None = None


def dual_iterate(
    problem: Problem, dual: Columns, intercept: Intercept, extra: Array | None = None
) -> Iterate:
    return Iterate(dual, problem.coef(dual), intercept, extra)


def origin(problem: Problem) -> Iterate:
    zero = jnp.zeros_like(problem.target)
    return Iterate(zero, zero, problem.zero_intercept)


class Solver(eqx.Module):
    """An algorithm on the dual. A subclass writes `init` and `step`.

    The driver certifies the candidate of each step, keeps the best, and stops. Derivatives come
    from the optimality condition, so a solver need not be differentiable.

    Attributes:
        max_steps: The default step limit.
        patience: How many steps may lower neither the gap nor the merit before the driver gives up.
        takes_covariates: Whether it does. It must then start from `Problem.zero_intercept`, and
            leave the intercept to `Problem.residual` and `propose`.
    """

    max_steps: ClassVar[int] = 100_000
    patience: ClassVar[int] = 1_000
    takes_covariates: ClassVar[bool] = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_later_fields(self, state))

    def objection(self, problem: Problem) -> str | None:
        """Why this solver does not fit, such as "needs a smooth loss", or None if it does."""
        return None

    def prepare(self, problem: Problem) -> Any:
        """Arrays that depend on the Gram alone. A grid, its folds and a `vmap` make them once."""
        return None

    @abc.abstractmethod
    def init(self, problem: Problem, prepared: Any, start: Iterate | None) -> Any:
        """The first state, which is any pytree of arrays. `start` need not be feasible."""

    @abc.abstractmethod
    def step(
        self, problem: Problem, prepared: Any, state: Any, goal: Goal
    ) -> tuple[Any, Candidate]:
        """The next state, and a candidate."""

    def iterate(self, problem: Problem, state: Any) -> Iterate | None:
        """The point from which to resume after the step limit. None is the best candidate."""
        return None

    def _needs_form(self, problem: Problem) -> bool:
        """Whether it solves linear systems. It is then given their `Form` as `prepared`."""
        return False

    def _can_start_from(self, start: Iterate) -> Bool[Array, ""] | bool:
        """If not, it takes no step, and its fallback has the problem to itself."""
        return True

    def _cause(self, problem: Problem, state: Any, cause: Array) -> Array:
        """Why it has stopped, if its last `state` tells more than the driver's `cause`."""
        return cause

    def _last_system(self, state: Any) -> System | None:
        """The last one that it has factorised, `detached`, if that may serve the derivative."""
        return None

    def _blank_primal(self, problem: Problem, prepared: Any) -> Array | None:
        """Zeros in the shape of `Candidate.primal`, for a solver whose candidates have one."""
        return None

    def _blank_extra(self, problem: Problem) -> Array | None:
        """`Iterate.extra` with nothing to resume, for a solver that may take over from another."""
        return None


class LinearSolver(Solver):
    """A solver whose step is a solve with the linear system."""

    takes_covariates: ClassVar[bool] = True

    def _needs_form(self, problem: Problem) -> bool:
        return True

    def _blank_primal(self, problem: Problem, prepared: Form) -> Array | None:
        return zero_weights(problem) if prepared.in_weights else None


def zero_weights(problem: Problem) -> Float[Array, "d m"]:
    shape = features_of(problem.quadratic).width, problem.target.shape[1]
    return jnp.zeros_like(problem.target, shape=shape)


def make_system(problem: Problem, form: Form, curvature: Curvature) -> System:
    return form.system(problem.quadratic, curvature, problem._unpenalised)
