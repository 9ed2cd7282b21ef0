"""Held-out residuals of the square loss in closed form, from one eigendecomposition.

`spectrum.py` has the formulas. A fold's penalty is `lam` times the weight of its training rows. No
derivative passes through the eigendecomposition.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkern._linear.curvature import Diagonal
from jaxkern._linear.direct import Direct
from jaxkern._linear.span import Span
from jaxkern._linear.system import LinearTolerance, RightHandSide
from jaxkern._numerics.arrays import Columns, columns, eps, ratio, safe_sqrt
from jaxkern._numerics.eigenbasis import basis_error, is_accurate, refined, refinements
from jaxkern._numerics.lapack import cholesky, cholesky_solve, eigh
from jaxkern._numerics.products import half_product, mirrored, mm
from jaxkern._results.rounding import Rounding
from jaxkern._runtime.attach import differentiate_as
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.precision import coarsest
from jaxkern._runtime.trees import stop_gradient
from jaxkern._selection.spectrum import RidgeSpectrum
from jaxkern._solve.validate import Inputs
from jaxkern.grams._dense import Dense
from jaxkern.grams._operator import Quadratic

_FACTORISED = 4  # Values of `lam` up to which a factorisation for each beats an eigenbasis.
_ROUNDINGS = 10  # Of the largest eigenvalue. A smaller penalty leaves P with no correct digit.


def _is_resolved(
    spectrum: RidgeSpectrum, penalty: Array, gain: Array | int = 1, rounds: int = 0
) -> Array:
    """Whether the penalty stands clear of the values' rounding and of the eigenbasis's error."""
    largest = gain * spectrum.largest
    shift = penalty + gain * spectrum.least
    is_above_rounding = penalty > _ROUNDINGS * eps(spectrum.values) * largest
    return is_above_rounding & is_accurate(gain * spectrum.error, largest, shift, rounds)


def _inverse(spectrum: RidgeSpectrum, penalty: Array, gain: Array | int = 1) -> Array:
    """1 / (gain · values + penalty), or NaN if that is not resolved."""
    inverse = 1 / (gain * spectrum.values + penalty)
    return jnp.where(_is_resolved(spectrum, penalty, gain), inverse, jnp.nan)


def rotated_targets(spectrum: RidgeSpectrum, y: Columns, intercept: bool) -> Columns:
    """B takes out the mean only to rounding, which a large mean would outweigh."""
    if intercept:
        y = y - jnp.sum(spectrum.weights[:, None] * y, 0) / jnp.sum(spectrum.weights)
    return spectrum.rotated(y)


def rounding_causes(
    inputs: Inputs, gram: Quadratic, coef_at: Callable[[Array], Columns], lams: Array
) -> Callable[[Array], Array]:
    """The test of rounding at each of `lams`, as a map from the causes so far to the final ones.

    In float64, `_is_resolved` is the stricter test, and this one is left out of the program.
    """
    if coarsest(inputs.gram_dtype, inputs.y.dtype) == np.float64:
        return lambda causes: causes
    y = columns(inputs.y)
    mass = jnp.broadcast_to(inputs.row_weights[:, None], y.shape)

    def verdict(lam: Array, causes: Array) -> Array:
        given = gram.diagonal(), coef_at(lam), y, y, mass, inputs.gram_dtype
        return Rounding.of_coef(*given).verdict(causes)

    return lambda causes: jax.vmap(verdict)(lams, causes.reshape(len(lams), -1)).reshape(
        causes.shape
    )


def coefficients(spectrum: RidgeSpectrum, rotated: Columns, lam: Array, gains: Any = 1) -> Columns:
    """Of the fit on all rows."""
    inverse = 1 / (gains * spectrum.values[:, None] + lam * jnp.sum(spectrum.weights))
    return spectrum.root * mm(spectrum.vectors, inverse * rotated)


def fold_residuals(
    spectrum: RidgeSpectrum, rotated: Columns, members: Int[Array, " size"], lam: Array
) -> Float[Array, "size m"]:
    rows = spectrum.vectors.at[members].get(mode="fill", fill_value=0)
    weights = spectrum.weights.at[members].get(mode="fill", fill_value=0)
    inverse = _inverse(spectrum, lam * (jnp.sum(spectrum.weights) - jnp.sum(weights)))
    block = mirrored(half_product(rows, inverse))
    block += jnp.diag(members >= len(inverse))  # With padding.
    residuals = cholesky_solve(cholesky(block), mm(rows * inverse, rotated))
    return ratio(residuals, jnp.sqrt(weights)[:, None])


def _by_sylvester(
    matrix: Array, y: Columns, weights: Array, lams: Array, spectrum: RidgeSpectrum, intercept: bool
) -> Array:
    """`single_residuals` by way of a linear solve, which uses the eigenbasis and is differentiable.

    Column i of Z is row i of its own P, so that (weighted Gram) Z + Z diag(penalties) = I.
    """
    root = safe_sqrt(weights)[:, None]
    rest = jnp.sum(weights) - weights
    unit = root / jnp.linalg.norm(root)
    vectors = spectrum.vectors

    def centred(z: Array) -> Array:
        return z - unit * mm(unit.T, z) if intercept else z

    def one(lam: Array) -> Columns:
        penalty = stop_gradient(lam * rest)
        inverse = 1 / (spectrum.values[:, None] + penalty)

        def solve(right: Array) -> Array:
            z = inverse * mm(vectors.T, centred(right))
            return mm(vectors, z) + (right - centred(right)) / penalty

        z = jax.lax.custom_linear_solve(
            lambda z: centred(root * mm(matrix, root * centred(z))) + lam * rest * z,
            varying_like(centred(jnp.eye(len(y), dtype=y.dtype)), y, lam, matrix),
            refined(solve, refinements(y)),
            symmetric=True,
        )
        return ratio(mm(z.T, centred(root * y)), jnp.diagonal(z)[:, None] * root)

    return jax.lax.map(jax.checkpoint(one) if len(lams) > 1 else one, lams)  # pyright: ignore


def single_residuals(
    inputs: Inputs, gram: Quadratic, matrix: Array, lams: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """Leave-one-out residuals for each of `lams`, and their `rounding_causes`.

    But for curves, they are differentiable.
    """
    is_double = coarsest(inputs.gram_dtype, inputs.y.dtype) == np.float64
    is_plain = is_double and inputs.weights is None and gram.outputs is None
    if not is_plain or len(lams) > _FACTORISED:
        return _in_eigenbasis(inputs, gram, matrix, lams)
    y = columns(inputs.y)
    found = _by_leverages(*stop_gradient((matrix, y, lams)), inputs.intercept)
    given = inputs, gram, matrix, lams
    return differentiate_as(found, lambda *x: _in_eigenbasis(*x)[0], *given), lambda causes: causes


def _by_leverages(matrix: Array, y: Columns, lams: Array, intercept: bool) -> Array:
    gram = Quadratic(Dense(matrix))
    y = y - jnp.mean(y, 0) if intercept else y

    def one(lam: Array) -> Columns:
        penalty = lam * (len(y) - 1)
        curvature = Diagonal(jnp.ones_like(y[:, :1]) / penalty)
        system = Direct(retries=False).system(gram, curvature, Span() if intercept else None)
        misfit = system.solve(RightHandSide(c=y), LinearTolerance()).misfit
        is_resolved = penalty > _ROUNDINGS * eps(y) * gram.sizes()[0]
        return jnp.where(is_resolved, misfit / (1 - system.leverage().values), jnp.nan)

    return jax.lax.map(one, lams)


def _in_eigenbasis(
    inputs: Inputs, gram: Quadratic, matrix: Array, lams: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """`single_residuals`, one eigenfunction of the outputs at a time."""
    moving = matrix, columns(inputs.y), inputs.row_weights, lams
    (matrix, y, _, lams), inputs, gram = stop_gradient((moving, inputs, gram))
    gains = jnp.ones(1, y.dtype)
    rotation = None
    root = 1
    gain_error = jnp.zeros((), y.dtype)
    if gram.outputs is not None and gram.measure is not None:
        root = jnp.sqrt(gram.measure)
        outputs = root[:, None] * gram.outputs * root
        gains, rotation = eigh(outputs)
        gain_error = basis_error(outputs, gains, rotation)
        y = mm(y * root, rotation)
    spectrum = RidgeSpectrum.of(matrix, inputs.row_weights, inputs.intercept)
    rest = jnp.sum(spectrum.weights) - spectrum.weights[:, None]
    rotated = rotated_targets(spectrum, y, inputs.intercept)

    def coef_at(lam: Array) -> Columns:
        coef = coefficients(spectrum, rotated, lam, jnp.maximum(gains, 0))
        return coef if rotation is None else mm(coef, rotation.T) * root

    verdict = rounding_causes(inputs, gram, coef_at, lams)
    if rotation is None and refinements(y):
        is_resolved = _is_resolved(spectrum, lams * jnp.min(rest), rounds=refinements(y))
        # A `lam` that is refused might not let the refinement converge.
        usable = jnp.where(is_resolved, moving[-1], 1 + spectrum.largest / jnp.min(rest))
        found = _by_sylvester(*moving[:-1], usable, spectrum, inputs.intercept)
        return jnp.where(is_resolved[:, None, None], found, jnp.nan), verdict
    if inputs.weights is None:  # Then all rows leave the same weight behind.
        rest = rest[:1]

    def one(lam: Array, gain: Array, rotated: Columns) -> Columns:
        inverse = _inverse(spectrum, lam * rest, jnp.maximum(gain, 0))
        return spectrum.leave_one_out(rotated, inverse[..., None])[0]

    def every_column(lam: Array) -> Columns:
        if rotation is None:
            return one(lam, gains[0], rotated)
        parts = jax.lax.map(lambda a: one(lam, a[0], a[1][:, None])[:, 0], (gains, rotated.T))
        is_usable = is_accurate(gain_error, gains[-1], lam * jnp.min(rest) / spectrum.largest, 0)
        return jnp.where(is_usable, mm(parts.T, rotation.T) / root, jnp.nan)

    found = jax.lax.map(every_column, lams)
    if rotation is None:
        found = differentiate_as(found, _by_sylvester, *moving, spectrum, inputs.intercept)
    return found, verdict
