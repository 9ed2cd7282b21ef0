"""Kernel gradient flow in closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxkern._arrays import (
    Scalar,
    all_finite,
    as_float,
    cast,
    constant,
    einsum,
    eps,
    float_dtype,
    gate,
    mm,
    replace_unless,
)
from jaxkern._status import Cause, Outcome, checked, first_failure
from jaxkern.flows import _causes
from jaxkern.flows._derivative import differentiate_as
from jaxkern.flows._inputs import columns, dense, predict, scalar, training_set
from jaxkern.grams._base import Gram


class Flow(Outcome):
    """The result of `gradient_flow`.

    Attributes:
        coef: The coefficients, with the axes of `t` followed by those of `y`.
        fitted: The Gram times `coef`, in the same shape.
    """

    coef: Float[Array, "..."]
    fitted: Float[Array, "..."]
    _y_ndim: int = eqx.field(static=True)

    def predict(self, cross_gram: ArrayLike) -> Array:
        """The predictions at each time, from `kernel(x_new, x)` of shape (n_new, n)."""
        return predict(cross_gram, self.coef, self._y_ndim)


def gradient_flow(
    gram: ArrayLike | Gram,
    y: ArrayLike,
    t: ArrayLike,
    *,
    momentum: Scalar = 0.0,
    throw: bool = True,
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
        throw: Whether a failure raises. If not, read `status`.
    """
    result = _flow(*training_set(gram, y), as_float(t, "t"), scalar(momentum, "momentum"))
    return checked(result, result._cause, throw)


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
    times = t[:, None, None]
    poles = nodes + constant(times) * values[:, None, None, None]
    solved = jax.lax.custom_linear_solve(
        lambda v: nodes * v + times * _apply(matrix, v),
        jnp.broadcast_to(y[:, None, :, None], (len(y), len(t), y.shape[1], len(nodes))) + 0j,
        lambda _, v: _apply(vectors, _apply(vectors.T, v) / poles),
        symmetric=True,
    )
    return times * jnp.sum(weights * solved, -1).real.swapaxes(0, 1)


@eqx.filter_jit
def _flow(gram: Gram, y: Array, t: Array, momentum: Array) -> Flow:
    dtype = float_dtype(gram, y)
    gram, t, momentum = cast((gram, t, momentum), dtype)
    gram_cause, shape = constant(gram)._failure(), t.shape + y.shape
    # A Gram that `vmap` does not batch must not meet a batched value before it is factorised.
    matrix = replace_unless(gram_cause == 0, dense(gate(gram_cause == 0, gram), dtype), 0)
    values, vectors = jnp.linalg.eigh(constant(matrix), symmetrize_input=False)
    noise, lowest = eps(values) * values[-1], values[0]
    values = jnp.maximum(values, 0)
    longest = jnp.max(t, initial=0) / (1 - momentum)
    cause = first_failure(
        (gram_cause == 0, gram_cause),
        (lowest >= -1e-5 * jnp.sum(values), Cause.INDEFINITE),
        (all_finite(y), _causes.Y),
        (all_finite(t) & jnp.all(t >= 0), _causes.TIME),
        ((momentum >= 0) & (momentum < 1), _causes.MOMENTUM),
        ((longest * noise <= 1) | (lowest > 10 * noise), _causes.TOO_LONG),
    )
    ok = cause == 0
    target, t, momentum = replace_unless(ok, (columns(y).astype(dtype), t.ravel(), momentum), 0)
    t = t / (1 - momentum)

    times = constant(t)[:, None]
    gain = -jnp.expm1(-times * values)
    slow = times * values < eps(values)
    filters = jnp.where(slow, times, gain / jnp.where(slow, 1, values))
    spectrum = mm(vectors.T, constant(target))
    coef, fitted = (
        einsum("ij,tjm->tim", vectors, f[..., None] * spectrum) for f in (filters, gain)
    )
    coef = differentiate_as(coef, _by_resolvents, matrix, target, t, values, vectors)
    fitted = differentiate_as(fitted, mm, matrix, coef)
    coef, fitted = replace_unless(ok, (coef.reshape(shape), fitted.reshape(shape)), jnp.nan)
    return Flow(cause, coef, fitted, y.ndim)
