"""A solve with the linear system that is differentiable in the system itself."""

from collections.abc import Callable
from typing import Any

import jax

from jaxkern._linear.curvature import Curvature
from jaxkern._linear.span import Intercept, Span
from jaxkern._linear.system import Form, LinearTolerance, RightHandSide
from jaxkern._numerics.arrays import Columns
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.trees import stop_gradient
from jaxkern.grams._operator import Quadratic


def differentiable_misfit(
    form: Form, gram: Quadratic, curvature: Curvature, span: Span | None
) -> Callable[[Columns, Intercept | None], Columns]:
    """The map from c and `total` to the misfit, for an exact `form` that is factorised once."""
    system = form.system(*stop_gradient((gram, curvature, span)))

    def left_side(unknowns: tuple[Columns, Any]) -> tuple[Columns, Any]:
        misfit, b = unknowns
        coef = curvature(misfit)
        moved = misfit + gram.apply(coef)
        return (moved, None) if span is None else (moved + span.at_rows(b), span.sums(coef))

    def solve(_: Any, right: tuple[Columns, Any]) -> tuple[Columns, Any]:
        found = system.solve(RightHandSide(None, *right), LinearTolerance())
        return found.misfit, span and found.intercept

    def solve_transposed(_: Any, right: tuple[Columns, Any]) -> tuple[Columns, Any]:
        found = system.solve(RightHandSide(right[0], None, right[1]), LinearTolerance())
        return found.coef, span and found.intercept

    def misfit(c: Columns, total: Intercept | None) -> Columns:
        right = varying_like((c, total), gram, curvature)
        return jax.lax.custom_linear_solve(left_side, right, solve, solve_transposed)[0]

    return misfit
