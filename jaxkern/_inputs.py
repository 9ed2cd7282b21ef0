"""The arguments of `solve`: conversion and shape checks, then value checks."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkern._arrays import (
    all_finite,
    as_array,
    cast,
    constant,
    float_dtype,
    gate,
    replace_unless,
)
from jaxkern._solution import Solution, require_single
from jaxkern._status import Cause, first_failure
from jaxkern.convex import ConvexFunction
from jaxkern.grams._lower import AnyGram, as_any_gram, lower
from jaxkern.grams._separable import Separable
from jaxkern.losses._base import Loss, VectorLoss, _OfResidual, as_loss
from jaxkern.solvers._driver import Iterate
from jaxkern.solvers._outliers import central_target
from jaxkern.solvers._problem import Intercept, Problem


class Inputs(eqx.Module):
    """Arrays of one dtype and of shapes that agree."""

    gram: Any
    y: Float[Array, "n ..."]
    loss: Loss
    lam: Float[Array, ""]
    weights: Float[Array, " n"] | None
    mask: Bool[Array, "n ..."] | None
    regularizer: ConvexFunction | None
    tol: Float[Array, ""] | None
    max_steps: Int[Array, ""] | None
    intercept: bool = eqx.field(static=True)


def _strong(x: Any, dtype: Any, name: str) -> Any:
    """A traced number. Python numbers stay on the host, which saves a transfer."""
    if isinstance(x, int | float | np.number):
        return np.asarray(x, dtype)
    x = as_array(x, name)
    return x if x.dtype == dtype and not x.weak_type else x.astype(dtype)


def require_number(x: Array | None, name: str) -> None:
    if x is not None and x.ndim:
        raise ValueError(
            f"`{name}` must be a number; got shape {x.shape}. For a grid use `jax.vmap` or "
            "`jk.path`."
        )


def require_scalar_parameters(loss: Loss) -> None:
    if isinstance(loss, VectorLoss) and not isinstance(loss, _OfResidual):
        for name, value in vars(loss).items():
            if eqx.is_array(value):
                require_number(value, name)


def convert(gram: Any, y: Any, *rest: Any, **options: Any) -> Inputs:
    gram, y = as_any_gram(gram), as_array(y, "y")
    dtype = float_dtype((gram.inputs, gram.outputs) if isinstance(gram, Separable) else gram, y)
    return with_gram(convert_rest(gram.size, dtype, y, *rest, **options), cast(gram, dtype))


def with_gram(inputs: Inputs, gram: AnyGram) -> Inputs:
    shape, curves = inputs.y.shape, isinstance(gram, Separable)
    if isinstance(gram, Separable) and shape[1:] != gram.outputs.shape[1:]:
        raise ValueError(
            f"`y` must have shape ({gram.size}, {len(gram.outputs)}), one column for each point of "
            f"the output grid; got {shape}."
        )
    inputs.loss._check_shape(shape, curves)
    return dataclasses.replace(inputs, gram=gram)


def convert_rest(
    n: int,
    dtype: Any,
    y: Array,
    loss: Any,
    lam: Any,
    *,
    weights: Any = None,
    mask: Any = None,
    intercept: bool = False,
    regularizer: Any = None,
    tol: Any = None,
    max_steps: Any = None,
) -> Inputs:
    """Everything but the Gram, which `with_gram` adds."""
    if y.ndim not in (1, 2) or len(y) != n or y.size == 0:
        raise ValueError(
            f"`y` must be non-empty, of shape (n,) or (n, m), with one row for each of the {n} "
            f"training points; got {y.shape}."
        )
    if weights is not None:
        weights = _strong(weights, dtype, "weights")
        if weights.shape != (n,):
            raise ValueError(
                f"`weights` must have shape ({n},); got {weights.shape}. To leave out single "
                "entries use `mask`."
            )
    if mask is not None:
        mask = _strong(mask, bool, "mask")
        if mask.shape != y.shape:
            raise ValueError(f"`mask` must have the shape of `y`, {y.shape}; got {mask.shape}.")
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError("`intercept` must be True or False; under `jax.jit` make it static.")
    tol = None if tol is None else _strong(tol, dtype, "tol")
    if isinstance(max_steps, int | float):
        max_steps = min(max_steps, 2**31 - 2)
    max_steps = None if max_steps is None else _strong(max_steps, np.int32, "max_steps")
    require_number(tol, "tol")
    require_number(max_steps, "max_steps")
    loss, regularizer = cast((as_loss(loss), regularizer), dtype)
    y, lam = _strong(y, dtype, "y"), _strong(lam, dtype, "lam")
    return Inputs(None, y, loss, lam, weights, mask, regularizer, tol, max_steps, bool(intercept))


def convert_start(init: Any, y: Array) -> Iterate | None:
    solution = getattr(init, "solution", init)
    if solution is None:
        return None
    if not isinstance(solution, Solution):
        raise TypeError(f"`init` must be an earlier solution or model; got {type(init).__name__}.")
    require_single(solution)
    if solution.dual.shape != y.shape:
        raise ValueError(f"`init` solved a `y` of shape {solution.dual.shape}, not {y.shape}.")
    return cast(solution._resume, y.dtype)


def pose(inputs: Inputs, gram_cause: Array) -> tuple[Problem, Intercept, Int[Array, ""]]:
    """The problem, the offset taken out of its target, and the cause of any invalid value.

    Invalid values are replaced by harmless ones, so that a failed lane of a `vmap` ends at once
    and sends no NaN back. The Gram is too large to copy: only its derivative is cut.
    """
    n, dtype = len(inputs.y), inputs.y.dtype
    y, loss, lam = inputs.y.reshape(n, -1), inputs.loss, inputs.lam
    mask = None if inputs.mask is None else inputs.mask.reshape(y.shape)
    y = y if mask is None else jnp.where(mask, y, loss._fill(y))
    weights = jnp.ones(n, dtype) if inputs.weights is None else inputs.weights
    regularizer = inputs.regularizer
    labels = loss._label_failure(y, mask)
    limits = [x >= 0 for x in (inputs.tol, inputs.max_steps) if x is not None]
    cause = first_failure(
        (gram_cause == 0, gram_cause),
        (all_finite(y), Cause.Y),
        ((lam > 0) & jnp.isfinite(lam), Cause.LAM),
        (jnp.all(weights >= 0) & jnp.any(weights > 0) & all_finite(weights), Cause.WEIGHTS),
        (loss._valid(), Cause.LOSS),
        (labels == 0, labels),
        (not isinstance(regularizer, ConvexFunction) or regularizer._valid(), Cause.REGULARIZER),
        (jnp.all(jnp.array(limits, bool)), Cause.TOL),
    )
    ok = cause == 0
    y, lam, weights = (
        jnp.where(ok, y, loss._fill(y)),
        jnp.where(ok, lam, 1),
        jnp.where(ok, weights, 1),
    )
    loss = replace_unless(ok, loss, 0.5)
    if isinstance(regularizer, ConvexFunction):
        regularizer = replace_unless(ok, regularizer, 2.0)
    operator = lower(gate(gram_cause == 0, inputs.gram), regularizer)
    weights = weights / constant(jnp.max(weights))
    problem = Problem(
        operator, loss, y, loss._target(y), weights / jnp.sum(weights), mask, lam, inputs.intercept
    )
    offset = central_target(problem) if inputs.intercept else jnp.zeros_like(y[0])
    problem = eqx.tree_at(lambda p: p.target, problem, problem.observed(problem.target - offset))
    return problem, offset, cause
