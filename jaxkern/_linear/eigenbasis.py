"""The form `Eigenbasis`: conjugate gradients, preconditioned by a ridge solve in that basis.

The system is (I + HG)δ = g + Hc. Its matrix is symmetric in the inner product ⟨u, Gv⟩. With H
replaced by its mean h it is ridge regression, and diagonal in the eigenbasis of G. One change of
basis each way gives Gz = G(I + hG)⁻¹r for a residual r, and from that z = r − hGz. So a step has
both its direction and that direction's product with G, and needs no other product.

Under a constant H the unpenalised columns are simply projected out, so the basis is that of the
Gram without them.
"""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.conjugate_gradients import Iteration, Scaled, conjugate_gradients
from jaxkern._linear.curvature import Curvature
from jaxkern._linear.span import Span
from jaxkern._linear.system import Form, LinearSolution, LinearTolerance, RightHandSide, System
from jaxkern._numerics.arrays import (
    Columns,
    Scalar,
    by_precision,
    eps,
    pseudorandom,
    ratio,
    safe_sqrt,
    tiny,
)
from jaxkern._numerics.lapack import eigh
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import constant_dot
from jaxkern._runtime.compilation import compiled
from jaxkern.grams._base import LowRank, can_be_stored
from jaxkern.grams._operator import Quadratic, spectral_factor
from jaxkern.grams._regularized import is_shared

Smoother = Callable[[Columns], Columns]
_STIFF = 30  # Times the mean curvature: a step under so much overshoots in no direction.
# The ridge on G, relative to 1 / h, in float64 and float32: well above the rounding of hGz.
_JITTER = 1e-10, 1e-4
_LEAST_EIGENVALUE = 1e-30  # Keeps a Gram of zeros from being divided by.


class EigenbasisSystem(System):
    basis: "Eigenbasis"

    def solve(self, right: RightHandSide, tolerance: LinearTolerance) -> LinearSolution:
        gram, curvature, span = self.gram, self.curvature, self.span
        g, c, total, _ = right
        residual = (0 if g is None else g) + (0 if c is None else curvature(c))
        assert isinstance(residual, Array)
        coef = fitted = zero = jnp.zeros_like(residual)
        if span is not None and total is not None:  # The steps below keep the sum.
            coef = zero + span.at_rows(total / len(zero))
            fitted = gram.apply(coef)
            residual = residual - coef - curvature(fitted)
        mean = self._mean_curvature(zero)
        ridge = self.basis.smoother(gram, span, mean)
        h = mean if gram.measure is None else mean * gram.measure
        # Added to G, whose inner product is blind to its null space. Steps could grow there.
        jitter = by_precision(h, *_JITTER) / h

        def precondition(residual: Columns) -> Scaled:
            if span is not None and not tolerance.is_refined:
                residual -= span.at_rows(curvature.null_component(span.means(residual)))
            smooth = ridge(residual)
            z = residual - h * smooth
            return Scaled(z, smooth + jitter * z, residual)

        def run(coef: Columns, fitted: Columns, residual: Columns, enough: Scalar) -> Iteration:
            return conjugate_gradients(
                lambda p, image: (p + curvature(image), image),
                precondition,
                (coef, fitted, zero[0, 0]),
                residual,
                lambda s: s.energy > enough + tolerance.relative**2 * s.first_energy,
                tolerance.max_steps,
                False,
                jitter,
            )

        s = run(coef, fitted, residual, tolerance.absolute)
        # The inner product does not see the residual where G is negligible. There the matrix is
        # the identity, and the residual is itself the missing step. One ridge solve adds it,
        # under a curvature so large that it moves the other directions too little to matter.
        rest = self.basis.smoother(gram, span, _STIFF * mean)(s.residual)
        fitted = s.image - jitter * (s.x - coef) + rest
        coef = s.x + s.residual - _STIFF * h * rest
        if not tolerance.is_refined:
            # δ and f were summed apart. Along a leading eigenvector of G, δ is a tiny sum of
            # large steps, so it is mostly rounding error, which G magnifies: Gδ has drifted
            # from f, which is right. With d = (I + hG)⁻¹(f − Gδ), the pair δ + hd and f − d
            # agrees again. That corrects δ where hG is large, and f where it is small.
            drift = fitted - gram.apply(coef)
            drift -= 0 if span is None else span.projection(drift)
            drift -= ridge(h * drift)
            coef = coef + h * drift
            fitted = fitted - drift
        shift = zero[0] if span is None else span.means(fitted - gram.apply(coef))
        misfit = -fitted if c is None else c - fitted
        if g is None:
            # Reverse mode reads the misfit, and c − f cancels where HG is large. Since δ should
            # be H · misfit, solve again for the part of δ that this misfit does not give.
            enough = eps(coef) * constant_dot(coef, ridge(coef))
            more = run(zero, zero, coef - curvature(misfit), enough)
            misfit += jnp.where(more.energy <= more.first_energy, more.image, 0)
        error = safe_sqrt(ratio(s.energy, s.first_energy))
        return LinearSolution(coef, fitted, misfit, zero, shift, error)

    def _mean_curvature(self, like: Columns) -> Float[Array, ""]:
        """Hutchinson's estimate of the mean of H's diagonal, which needs only a product."""
        signs = jnp.sign(pseudorandom(like.size, like.dtype) - 0.5).reshape(like.shape)
        measure = 1 if self.gram.measure is None else self.gram.measure
        mean = jnp.mean(signs * self.curvature(signs) / measure)
        largest = _LEAST_EIGENVALUE + jnp.max(self.basis.values)
        return jnp.maximum(mean, tiny(mean) ** 0.25 / largest)


class Eigenbasis(Form):
    """The input Gram, centred if there is an intercept, is BBᵀ with BᵀB = diag(values).

    B is `basis` itself, or the centred features times it. Likewise for the outputs.
    """

    basis: Float[Array, "n r"]
    basis_t: Float[Array, "r n"]
    output_basis: Float[Array, "m q"] | None
    values: Float[Array, "r #q"]
    keeps_zeros: ClassVar[bool] = False

    def smoother(self, gram: Quadratic, span: Span | None, mean: Array) -> Smoother:
        """G(I + mean · G)⁻¹. The intercept is an eigenvector of infinite value."""
        features = gram.inputs.as_low_rank()
        measure = gram.measure
        shrink = 1 / (1 + mean * self.values)

        def apply(residual: Columns) -> Columns:
            shift = 0 if span is None else span.projection(residual)
            v = residual - shift
            v = v if self.output_basis is None else mm(v, self.output_basis)
            v = mm(self.basis_t, v if features is None else features.project(v))
            v = mm(self.basis, shrink * v)
            v = v if features is None else features.expand(v)
            v = v if self.output_basis is None else mm(v, self.output_basis.T)
            shift = shift / (mean if measure is None else mean * measure)
            return v if span is None else v - span.projection(v) + shift

        return apply

    def leading(self, rank: int, outputs: int) -> tuple["Eigenbasis", Float[Array, ""]]:
        """G cut to so many eigenvectors of each side, and the largest value that this drops."""
        top, right = slice(-rank, None), slice(-outputs, None)
        output_basis = None if self.output_basis is None else self.output_basis[:, right]
        cut = Eigenbasis(
            self.basis[:, top], self.basis_t[top], output_basis, self.values[top, right]
        )
        return cut, jnp.max(self.values.at[top, right].set(0))

    def system(self, gram: Quadratic, curvature: Curvature, span: Span | None) -> System:
        return EigenbasisSystem(gram, curvature, span, self)


def output_spectrum(gram: Quadratic) -> tuple[Float[Array, "m q"], Float[Array, " q"]]:
    """The `spectral_factor` of the output Gram."""
    assert gram.outputs is not None and gram.measure is not None
    if gram.output_factor is None:
        return spectral_factor(gram.outputs, gram.measure)
    return gram.output_factor, mm(gram.measure, gram.output_factor**2)


def _centred(matrix: Float[Array, "n n"], span: Span) -> Float[Array, "n n"]:
    matrix = matrix - span.projection(matrix)
    return (matrix.T - span.projection(matrix.T)).T


def _feature_moment(features: LowRank, span: Span | None, dtype: jnp.dtype) -> Array:
    ones = jnp.ones(features.size, dtype)
    moment = features.moment(ones)
    if span is None:
        return moment
    total = features.project(ones[:, None] if span.basis is None else span.basis)
    return moment - mm(total, total.T) / features.size


@compiled
def eigenbasis(gram: Quadratic, span: Span | None, dtype: jnp.dtype) -> Eigenbasis:
    features = gram.inputs.as_low_rank()
    if features is None:
        matrix = gram.inputs.stored()
        assert matrix is not None
        values, vectors = eigh(matrix if span is None else _centred(matrix, span))
        vectors = vectors * safe_sqrt(values)
    else:
        values, vectors = eigh(_feature_moment(features, span, dtype))
    values = jnp.maximum(values, 0)[:, None]
    if gram.outputs is None:
        return Eigenbasis(vectors, vectors.T, None, values)
    output_basis, output_values = output_spectrum(gram)
    return Eigenbasis(vectors, vectors.T, output_basis, values * output_values)


def has_eigenbasis(gram: Quadratic) -> bool:
    features = gram.inputs.as_low_rank()
    if features is not None:
        return is_shared(features)
    return can_be_stored(gram.inputs)
