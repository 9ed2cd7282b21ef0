"""The unpenalised columns Z, eliminated from the system. The intercept is the first of them.

Without them, a form maps c to the misfit u = Mc and the coefficients δ = HMc, where M = (I + GH)⁻¹.
With them c gives way to c − Zb, and the constraint Zᵀδ = total gives

    b = (ZᵀHMZ)⁺ (Zᵀδ₀ − total),

where δ₀ is the solution for b = 0. The Schur complement ZᵀHMZ is the *stiffness*, and its
pseudo-inverse the *compliance*. So b stays zero in any direction that no curvature holds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.curvature import Curvature
from jaxkern._linear.span import Intercept, Span, by_column, pseudo_inverses
from jaxkern._numerics.arrays import Columns
from jaxkern._numerics.products import einsum, mm
from jaxkern._numerics.reductions import totals
from jaxkern._runtime.batching import lane_by_lane

# Numbers up to which coupled columns keep their responses. On long curves there would be one of
# n × m for each of the m points, so there each solve applies M once more instead.
_KEPT = 2**22


class Response(NamedTuple):
    misfit: Columns  # u
    coef: Columns  # δ


Respond = Callable[[Columns], Response]  # The map from c, without the border.


class Border(NamedTuple):
    """Independent columns have a compliance each. Coupled ones have one, over all of b."""

    responses: Response | None  # To each column of Z, or if coupled to each entry of b.
    compliance: Float[Array, "#m q q"] | Float[Array, "qm qm"]

    @staticmethod
    def of(respond: Respond, curvature: Curvature, span: Span, is_coupled: bool) -> "Border":
        like = curvature.zeros()
        if is_coupled:
            return _coupled(respond, curvature, span, like)
        if span.basis is None:
            responses = respond(jnp.ones_like(like))
            stiffness = totals(responses.coef, axis=0)[0][:, None, None]
            return Border(jax.tree.map(lambda x: x[None], responses), pseudo_inverses(stiffness))
        responses = jax.vmap(lambda z: respond(z[:, None] + like))(span.basis.T)
        return Border(responses, pseudo_inverses(jax.vmap(span.sums)(responses.coef).T))

    @property
    def is_coupled(self) -> bool:
        return self.compliance.ndim == 2

    def eliminate(
        self, span: Span, respond: Respond, found: Response, total: Intercept | int | None
    ) -> tuple[Response, Intercept]:
        """From the solution `found` for b = 0, the one that meets the constraint; and its b."""
        force = span.sums(found.coef) - (0 if total is None else total)
        if self.is_coupled:
            flat = mm(self.compliance, force.ravel())
            b = flat.reshape(force.shape)
            if self.responses is None:
                taken = respond(jnp.broadcast_to(span.at_rows(b), found.coef.shape))
            else:
                taken = jax.tree.map(lambda x: einsum("aij,a->ij", x, flat), self.responses)
        elif span.basis is None:
            b = self.compliance[:, 0, 0] * force
            taken = jax.tree.map(lambda x: x[0] * b, self.responses)
        else:
            b = by_column(self.compliance, force)
            taken = jax.tree.map(lambda x: _combined(x, b), self.responses)
        return jax.tree.map(jnp.subtract, found, taken), b

    def leverage(self) -> Columns:
        """The part of the leverage of independent columns that comes from b."""
        assert self.responses is not None
        misfit, coef = self.responses
        return einsum("aij,jab,bij->ij", misfit, self.compliance, coef)

    def log_determinant(self) -> Float[Array, " #m"]:
        """Of the stiffness of independent columns."""
        return -jax.vmap(lambda a: lane_by_lane(jnp.linalg.slogdet, a)[1])(self.compliance)


def _combined(responses: Float[Array, "q n #m"], b: Float[Array, "q m"]) -> Columns:
    if responses.shape[2] == 1:
        return mm(responses[..., 0].T, b)
    return einsum("aij,aj->ij", responses, b)


def coupled_stiffness(respond: Respond, span: Span, like: Columns) -> tuple[Array, Response | None]:
    """Over the flattened entries of b; and the responses to them, if they are few."""
    zero = span.zeros(like)
    keeps_responses = zero.size * like.size <= _KEPT

    def of_unit(unit: Array) -> tuple[Array, Response | None]:
        found = respond(span.at_rows(unit.reshape(zero.shape)) + like)
        return span.sums(found.coef).ravel(), found if keeps_responses else None

    units = jnp.eye(zero.size, dtype=like.dtype)
    together = max(min(_KEPT // 4 // like.size, len(units)), 1)
    return jax.lax.map(of_unit, units, batch_size=together)


def _coupled(respond: Respond, curvature: Curvature, span: Span, like: Columns) -> Border:
    stiffness, responses = coupled_stiffness(respond, span, like)
    # An intercept that no curvature holds, as that of a class with no row, has zeros here. But
    # `Cholesky` raises zero pivots to a floor, which leaks into its column, and `invert_total`
    # would scale that up to a true coupling.
    is_held = jnp.diagonal(stiffness) > 0
    return Border(responses, curvature.invert_total(stiffness * (is_held[:, None] & is_held)))


def make_border(
    respond: Respond, curvature: Curvature, span: Span | None, is_coupled: bool = False
) -> Border | None:
    return None if span is None else Border.of(respond, curvature, span, is_coupled)


def bordered(
    border: Border | None,
    span: Span | None,
    respond: Respond,
    found: Response,
    total: Intercept | int | None = None,
) -> tuple[Response, Intercept]:
    """`Border.eliminate`, or without unpenalised columns `found` and zeros."""
    if border is None or span is None:
        return found, jnp.zeros_like(found.coef[0])
    return border.eliminate(span, respond, found, total)
