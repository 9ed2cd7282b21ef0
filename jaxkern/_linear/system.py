"""The protocol of the linear system, in the symbols of this package's docstring."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._linear.curvature import Curvature, Diagonal
from jaxkern._linear.span import Intercept, Span
from jaxkern._numerics.arrays import Columns, Scalar, positive_or_one, pseudorandom
from jaxkern._numerics.reductions import totals
from jaxkern._runtime.groups import map_in_groups
from jaxkern.grams._operator import Quadratic

PROBES = 128  # A randomised estimate is off by about 1 / √(2 · PROBES), which is 6%.


class LinearTolerance(NamedTuple):
    """When an iteration stops. An exact solve reads none of it.

    Attributes:
        relative: It stops once the squared error, in the system's energy, is below `absolute` plus
            the square of this times the solution's own energy.
        is_refined: Whether the caller goes on to correct the result, as Newton's method does.
        tol: A Newton step may also stop once the duality gap that it leaves is below this times
            `objective`. That is for forms whose error measures the gap.
        objective: Over `lam`, or zero if it is not yet known.
    """

    relative: Scalar = 0.0
    absolute: Scalar = 0.0
    max_steps: int = 500
    is_refined: bool = False
    tol: Scalar = 0.0
    objective: Scalar = 0.0


STATISTICS = LinearTolerance(1e-4)  # For leverages and standard errors.


class RightHandSide(NamedTuple):
    """None stands for zero. `r` is for explicit features, whose weights are then Φᵀδ + r."""

    g: Columns | None = None
    c: Columns | None = None
    total: Intercept | None = None
    r: Float[Array, "d m"] | None = None

    def zeros(self) -> Columns:
        """In the shape of δ, from `g` or `c`."""
        return jnp.zeros_like(next(x for x in self[:2] if x is not None))


class LinearSolution(NamedTuple):
    coef: Columns  # δ
    fitted: Columns  # f
    misfit: Columns  # c − f, free of cancellation: δ = g + H · misfit.
    leftover: Columns  # What an iteration has left of c − f − misfit. Zero for an exact solve.
    intercept: Intercept  # b
    error: Float[Array, ""]  # The relative error that is left, likewise.
    weights: Float[Array, "d m"] | None = None  # From a form that solves for them.


class Leverage(NamedTuple):
    values: Columns  # The diagonal of the map from c to f.
    error: Float[Array, ""]  # Their relative error, from rounding or from stopping early.


class System(eqx.Module):
    """The system for one H, ready for any right-hand side. A subclass writes `solve`."""

    gram: Quadratic
    curvature: Curvature
    span: Span | None  # None if there are no unpenalised columns.

    @abc.abstractmethod
    def solve(self, right: RightHandSide, tolerance: LinearTolerance) -> LinearSolution: ...

    def solve_any_size(self, right: RightHandSide, tolerance: LinearTolerance) -> LinearSolution:
        """`solve` at unit size, where an iteration's squares neither overflow nor vanish."""
        sizes = [totals(maxima=[jnp.abs(x)])[0] for x in jax.tree.leaves(right)]
        size = positive_or_one(jnp.max(jnp.stack(sizes)))
        found = self.solve(jax.tree.map(lambda x: x / size, right), tolerance)
        return jax.tree.map(lambda x: x * size, found)._replace(error=found.error)

    def solve_transposed(self, right: RightHandSide, tolerance: LinearTolerance) -> LinearSolution:
        """The transposed system is u + GHu + Zb = c with ZᵀHu = total. Its u is the `misfit`."""
        return self.with_accurate_misfit(self.solve_any_size(right, tolerance))

    def with_accurate_misfit(self, found: LinearSolution) -> LinearSolution:
        """We have two estimates of c − f, and each fails on some rows.

        The difference itself cancels where H is large. An iteration's own `misfit` is accurate
        there, but its stopping test weighs errors by H, so it has not converged where H is small.
        The two differ by `leftover`. The factor (I + diag(G) H)⁻¹ is near one where H is small and
        near zero where it is large, so it gives each row the better of the two.
        """
        scale = jnp.broadcast_to(positive_or_one(self.gram.row_sizes()), found.misfit.shape)
        return found._replace(misfit=found.misfit + self.curvature.resolvent(scale)(found.leftover))

    def leverage(self) -> Leverage:
        """Hutchinson's randomised estimate, for a form that has no exact one."""
        like = self.curvature.zeros()
        signs = random_signs(like.shape, like.dtype)
        found = map_in_groups(lambda c: self.solve(RightHandSide(c=c), STATISTICS), signs)
        values = jnp.mean(signs * found.fitted, 0)
        if isinstance(self.curvature, Diagonal):
            values = jnp.where(self.curvature.entries == 0, 0, values)
        return Leverage(values, jnp.max(found.error))

    def log_determinant(self) -> Float[Array, " #m"]:
        """log det(I + GH) + log det(Zᵀ(G + H⁻¹)⁻¹Z), for each column that has a curvature."""
        raise NotImplementedError(f"{type(self).__name__} has no determinant.")

    def detached(self) -> Self:
        """Without the arrays of the problem, for a loop to carry. `on` puts them back."""
        return dataclasses.replace(self, gram=None, span=None)

    def on(self, gram: Quadratic, span: Span | None) -> Self:
        return dataclasses.replace(self, gram=gram, span=span)

    def shows_definite(self, allowed: Array) -> Bool[Array, ""] | bool:
        """False if making it has shown that G has an eigenvalue below minus `allowed`."""
        return True

    def serves(self, curvature: Curvature) -> Bool[Array, ""] | Any:
        """Whether a derivative may take it for the system of this other `curvature`."""
        return False


def random_signs(shape: tuple[int, ...], dtype: Any) -> Float[Array, "probes n m"]:
    draws = pseudorandom(PROBES * shape[0] * shape[1], dtype).reshape(PROBES, *shape)
    return jnp.where(draws > 0.5, 1, -1).astype(dtype)


class Form(eqx.Module):
    """A way to solve the system. It holds the work that depends on G alone, which a grid shares.

    Attributes:
        is_factorised: Whether making a system is the work, and a solve with it is cheap. Such a
            system holds only arrays, so that a solver can keep it from step to step.
        in_weights: Whether it solves for the weights of explicit features.
        keeps_zeros: Whether δ = g exactly wherever H is zero, even in an unfinished solve.
    """

    is_factorised: ClassVar[bool] = False
    in_weights: ClassVar[bool] = False
    keeps_zeros: ClassVar[bool] = True

    @abc.abstractmethod
    def system(self, gram: Quadratic, curvature: Curvature, span: Span | None) -> System: ...

    @property
    def is_exact(self) -> bool:
        """Whether a solve is exact but for rounding, whatever its tolerance."""
        return False

    @property
    def takes_any_curvature(self) -> bool:
        """Whether a diagonal H may range over many decades at no extra cost."""
        return self.is_exact
