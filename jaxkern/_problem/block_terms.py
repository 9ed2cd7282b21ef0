"""The terms of a `Mixed` loss. To the rest of a problem each entry of its one column is a term.

Where a loss couples the entries of a row, its function is applied to the row, and each entry gets
an equal share of any number that comes of it. So weighted sums over the entries are right.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import Columns, ratio
from jaxkern._problem.terms import PerTerm, Terms
from jaxkern.convex._base import integral
from jaxkern.losses._mixed import InUnit, Mixed, Part, Within


@dataclasses.dataclass(frozen=True)
class BlockTerms(Terms):
    loss: Mixed

    @property
    def coupled_shapes(self) -> tuple[tuple[int, int], ...] | None:
        parts = self.loss.parts
        if all(part.elementwise for part in parts):
            return None
        return tuple((p.labels.size, 1) if p.elementwise else p.labels.shape for p in parts)  # pyright: ignore

    def _by_part(self, fn: Callable[..., Any], *arrays: Array) -> Any:
        """`fn(part, extent, *its entries)`, joined. The extent is the measure where observed."""
        seen = (
            jnp.ones_like(self.labels) if self.mask is None else self.mask.astype(self.mass.dtype)
        )
        pieces = (self.loss.split(jnp.broadcast_to(x, self.labels.shape)) for x in (seen, *arrays))
        found = [
            fn(part, seen if part.measure is None else seen * part.measure, *rest)
            for part, seen, *rest in zip(self.loss.parts, *pieces, strict=True)
        ]
        return jax.tree.map(lambda *each: jnp.concatenate(each), *found)

    def map(self, fn: Callable[..., Any], *arrays: Columns) -> Any:
        def of_part(part: Part, extent: Array, *rest: Array) -> Any:
            given = part.labels, extent[:, 0], extent, None, part.measure, part.elementwise
            found = Terms(part.loss, *given).map(
                lambda f, *rest: fn(InUnit.of(f, part.unit), *rest), *rest
            )
            if part.elementwise:
                return found
            return jax.tree.map(
                lambda x: _shared(x, extent) if x.ndim == 1 else x.reshape(-1, 1), found
            )

        return self._by_part(of_part, *arrays)

    def integral(self, x: Array) -> Float[Array, ""]:
        measures = [p.measure for p in self.loss.parts if not p.elementwise and x.size > 1]
        return integral(x, measures[0] if measures else None)

    def integrals(self, x: Columns) -> PerTerm:
        def of_part(part: Part, extent: Array, x: Array) -> Array:
            return x.ravel() if part.elementwise else _shared(jnp.sum(extent * x, 1), extent)

        return self._by_part(of_part, x)

    def levelled(self, step: Array) -> Array:
        def of_part(part: Part, _: Array, x: Array) -> Array:
            least = x if part.elementwise else jnp.min(x, 1, keepdims=True)
            return jnp.broadcast_to(least, x.shape).reshape(-1, 1)

        return self._by_part(of_part, step)

    def column_totals(self, *values: Columns) -> list[Array]:
        return [jnp.stack([jnp.sum(each) for each in self.loss.split(x)]) for x in values]

    def violations(self, residual: Columns) -> Columns | None:
        if not any(part.is_constraint for part in self.loss.parts):
            return None

        def of_term(f: Any, r: Array) -> Array:
            return r - f.prox(r) if isinstance(f.function, Within) else 0 * r

        return jnp.where(self.mass > 0, jnp.abs(self.map(of_term, residual)), 0)


def _shared(values: Float[Array, " n"], extent: Columns) -> Array:
    share = ratio(values, jnp.sum(extent, 1))
    return jnp.repeat(share, extent.shape[1])
