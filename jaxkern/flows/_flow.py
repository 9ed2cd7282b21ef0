"""Kernel gradient flow in closed form."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxkern._inputs.checks import number, traced
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.sample import Sample
from jaxkern._numerics.arrays import Columns, Scalar, eps, safe_sqrt
from jaxkern._numerics.eigenbasis import basis_error, is_accurate, refined, refinements
from jaxkern._numerics.lapack import eigh
from jaxkern._numerics.products import einsum, mm
from jaxkern._numerics.reductions import all_finite
from jaxkern._results.rounding import Rounding
from jaxkern._results.status import Cause, first_failure, raise_if_failed
from jaxkern._runtime.attach import differentiate_as
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import replace_unless, stop_gradient
from jaxkern.flows._shared import Expansion, centred, rounding_of, training_set, validated_matrix
from jaxkern.grams._base import Gram
from jaxkern.grams._dense import negative_share


class Flow(Expansion):
    """The result of `gradient_flow`.

    Attributes:
        coef: The coefficients, with the axes of `t` followed by those of `y`.
        fitted: The predictions on the training rows, in the same shape.
        intercept: Shaped like a row of `y`.
    """

    coef: Float[Array, "..."]
    fitted: Float[Array, "..."]
    _y_ndim: int = eqx.field(static=True)
    intercept: Scalar = 0.0
    _rounding: Rounding | None = eqx.field(repr=False, default=None)
    _exact: dict[str, Any] | None = eqx.field(repr=False, default=None)


@entry_point("gram", "y")
def gradient_flow(
    gram: ArrayLike | Gram,
    y: ArrayLike,
    t: ArrayLike,
    *,
    momentum: Scalar = 0.0,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    intercept: bool = False,
    throw: bool = True,
    precision: Precision = "float64",
) -> Flow:
    """Gradient descent with infinitesimal steps: coef = K⁻¹ (I − exp(−t K)) y.

    The formula holds for a singular K by continuity. Time `t` is `step_size * steps` in `descend`,
    and close to ridge regression, (K + I / t)⁻¹ y. Derivatives of every order exist in all
    arguments, at repeated eigenvalues too.

    Args:
        gram: The (n, n) kernel matrix, or a Gram, which is then formed. It is factorised once.
        y: Targets, (n,) or (n, m).
        t: A time, or an array of times.
        momentum: In [0, 1). It speeds the flow up by 1 / (1 − momentum).
        weights: As in `descend`, like `mask`, under which each column is factorised apart.
        intercept: Whether to descend from the mean of `y` rather than from zero.
        throw: Whether a failure raises. If not, read `status`.
        precision: As in `solve`.

    Examples:
        >>> flow = jk.flows.gradient_flow([[1.0]], [1.0], t=[1.0, 2.0])  # 1 − exp(−t)
        >>> print(flow.fitted.ravel().round(2))
        [0.63 0.86]
    """
    gram, sample = training_set(gram, y, weights, mask, intercept)
    dtype = sample.y.dtype
    flow = _flow(gram, sample, traced(t, "t", dtype), number(momentum, "momentum", dtype))
    return raise_if_failed(flow, throw)


def _talbot(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes z and weights w with (1 − exp(−a)) / a ≈ Re Σ w / (z + a) for all a ≥ 0.

    The upper half of the contour in Trefethen, Weideman and Schmelzer, "Talbot quadratures and
    rational approximations". The error falls as 3.89 to the power −`count`.
    """
    angle = (np.arange(count // 2) + 0.5) * 2 * np.pi / count
    bent = 0.6407 * angle
    nodes = count * (0.5017 * angle / np.tan(bent) - 0.6122 + 0.2645j * angle)
    slopes = 0.5017 * (1 / np.tan(bent) - bent / np.sin(bent) ** 2) + 0.2645j
    return nodes, -2j * np.exp(nodes) * slopes / nodes


def _apply(matrix: Array, v: Complex[Array, "n ..."]) -> Complex[Array, "n ..."]:
    parts = einsum("ij,pj...->pi...", matrix, jnp.stack([v.real, v.imag]))
    return jax.lax.complex(parts[0], parts[1])


def _by_resolvents(matrix: Array, y: Array, t: Array, values: Array, vectors: Array) -> Array:
    """The flow as a sum of linear solves, which use the eigenbasis but do not differentiate it."""
    dtype = jnp.result_type(y, jnp.complex64)
    nodes, weights = (jnp.asarray(a, dtype) for a in _talbot(28 if eps(y) < 1e-10 else 14))
    nodes = varying_like(nodes, y)
    times = t[:, None, None]
    poles = nodes + stop_gradient(times) * values[:, None, None, None]
    solved = jax.lax.custom_linear_solve(
        lambda v: nodes * v + times * _apply(matrix, v),
        jnp.broadcast_to(y[:, None, :, None], (len(y), len(t), y.shape[1], len(nodes))) + 0j,
        refined(lambda v: _apply(vectors, _apply(vectors.T, v) / poles), refinements(y)),
        symmetric=True,
    )
    return times * jnp.sum(weights * solved, -1).real.swapaxes(0, 1)


def _filtered(
    matrix: Array, y: Columns, t: Array, weights: Array | None, dtype: np.dtype
) -> tuple[Array, ...]:
    """The coefficients and fitted values at each time, and the cause. `dtype` is the Gram's."""
    root = 1 if weights is None else safe_sqrt(weights)[:, None]
    # A Gram that `vmap` does not batch must not meet a batched value before it is factorised.
    weighted = root * (root * matrix).T
    y = root * y
    values, vectors = eigh(stop_gradient(weighted))
    noise = eps(values) * values[-1]
    error = basis_error(stop_gradient(weighted), values, vectors)
    lowest = values[0]
    values = jnp.maximum(values, 0)
    dropped = 0 if weights is None else jnp.sum(weights == 0)  # Each makes an exact zero.
    longest = stop_gradient(jnp.max(t, initial=0))
    # The flow treats all values below 1 / t alike, as a ridge penalty of that size would.
    shift = jnp.maximum(1 / longest, values[dropped])
    cause = first_failure(
        (lowest >= -20 * negative_share(dtype) * jnp.sum(values), Cause.INDEFINITE),
        ((longest * noise <= 1) | (values[dropped] > 10 * noise), Cause.TOO_LONG),
        (is_accurate(error, values[-1], shift, refinements(y)), Cause.TOO_LONG),
    )
    t = replace_unless(cause == 0, t, 0)
    if refinements(y):
        coef = root * _by_resolvents(weighted, y, t, values, vectors)
        return coef, mm(matrix, coef), cause
    times = stop_gradient(t)[:, None]
    gain = -jnp.expm1(-times * values)
    slow = times * values < eps(values)
    filters = jnp.where(slow, times, gain / jnp.where(slow, 1, values))
    spectrum = mm(vectors.T, stop_gradient(y))
    coef, fitted = (
        einsum("ij,tjm->tim", vectors, f[..., None] * spectrum) for f in (filters, gain)
    )
    coef = root * differentiate_as(coef, _by_resolvents, weighted, y, t, values, vectors)
    fitted = differentiate_as(fitted, mm, matrix, coef) if weights is None else mm(matrix, coef)
    return coef, fitted, cause


@compiled
def _flow(gram: Gram, sample: Sample, t: Array, momentum: Array) -> Flow:
    matrix, cause = validated_matrix(gram, sample)
    y, counts, intercept, sample_cause = centred(sample, robust=False)
    cause = first_failure(
        cause,
        sample_cause,
        (all_finite(t) & jnp.all(t >= 0), Cause.TIME),
        ((momentum >= 0) & (momentum < 1), Cause.MOMENTUM),
    )
    y, times, momentum = replace_unless(cause == 0, (y, t.ravel(), momentum), 0)
    times = times / (1 - momentum)
    if counts is None or sample.mask is None:
        coef, fitted, last = _filtered(
            matrix, y, times, None if counts is None else counts[:, 0], sample.gram_dtype
        )
    else:
        found = jax.lax.map(
            lambda a: _filtered(matrix, a[0][:, None], times, a[1], sample.gram_dtype),
            (y.T, counts.T),
        )
        coef, fitted = (jnp.moveaxis(x[..., 0], 0, -1) for x in found[:2])
        last = jnp.max(found[2])
    each = jax.vmap(functools.partial(rounding_of, jnp.diagonal(matrix), sample))
    rounding = jax.tree.map(lambda gains: jnp.max(gains, initial=0), each(coef, fitted + intercept))
    cause = first_failure(cause, last, rounding.verdict(jnp.int32(0)))
    shape = t.shape + sample.y.shape
    values = coef.reshape(shape), (fitted + intercept).reshape(shape), intercept
    coef, fitted, intercept = replace_unless(cause == 0, values, jnp.nan)
    return Flow(cause, coef, fitted, sample.y.ndim, intercept.reshape(sample.y.shape[1:]), rounding)
