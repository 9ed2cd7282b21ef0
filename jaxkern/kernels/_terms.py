"""A kernel as a sum of terms, each with the columns that it reads."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxkern.kernels._base import Kernel, _Constant, _Product, _Scaled, _Sum, with_fields
from jaxkern.kernels._curves import Integral, Longitudinal, Separable
from jaxkern.kernels._mapped import Compressed, Metric, OnColumns, OnCurves, Warped
from jaxkern.kernels._standard import Linear
from jaxkern.kernels._tables import Additive, Categorical


class Term(NamedTuple):
    kernel: Kernel  # It takes whole points.
    columns: tuple[int, ...]
    labels: frozenset[int]  # The columns whose values are only compared.
    family: str
    is_linear: bool = False

    def inside(self, outer: Any) -> "Term":
        return self._replace(kernel=with_fields(outer, {"kernel": self.kernel}))

    def times(self, other: "Term") -> "Term":
        columns = tuple(sorted({*self.columns, *other.columns}))
        family = " · ".join(term.family for term in (self, other) if term.columns)
        return Term(self.kernel * other.kernel, columns, self.labels | other.labels, family)


def _of_column(kernel: Additive, position: int, count: int) -> Kernel:
    lengthscale, scale = (
        jnp.broadcast_to(x, count)[position] for x in (kernel.kernel.lengthscale, kernel.scale)
    )
    inner = with_fields(kernel.kernel, {"lengthscale": lengthscale})
    return OnColumns(Additive(inner, scale), position)


def terms_of(kernel: Any, columns: tuple[int, ...], is_table: bool) -> list[Term]:
    """`columns` number the entries of a point. If it `is_table`, a point has one axis.

    A subclass of the user's may have another formula, so only these very classes are split.
    """
    kind = type(kernel)
    if kind is Separable:
        return terms_of(kernel.input_kernel, columns, is_table)
    if kind is Longitudinal:
        positions = range(len(columns))
        inputs = OnColumns(kernel.input_kernel, positions[: -kernel.dims]) + kernel.offset
        times = OnColumns(kernel.output_kernel, positions[-kernel.dims :])
        return terms_of(inputs * times, columns, is_table)
    if kind in (_Sum, _Product):
        left, right = (terms_of(x, columns, is_table) for x in (kernel.left, kernel.right))
        return left + right if kind is _Sum else [a.times(b) for a in left for b in right]
    if kind in (_Scaled, Compressed, Warped):
        each = (term.inside(kernel) for term in terms_of(kernel.kernel, columns, is_table))
        return [term._replace(is_linear=term.is_linear and kind is _Scaled) for term in each]
    if kind is OnColumns and is_table:
        chosen = tuple(columns[k] for k in kernel._positions(None, len(columns)))
        return [term.inside(kernel) for term in terms_of(kernel.kernel, chosen, is_table)]
    if kind is Additive and is_table:
        is_label, family = isinstance(kernel.kernel, Categorical), type(kernel.kernel).__name__
        return [
            Term(_of_column(kernel, k, len(columns)), (c,), frozenset([c] * is_label), family)
            for k, c in enumerate(columns)
        ]
    is_linear = type(kernel.kernel if kind in (Integral, Metric, OnCurves) else kernel) is Linear
    labels = frozenset(columns if isinstance(kernel, Categorical) else ())
    return [Term(kernel, () if kind is _Constant else columns, labels, kind.__name__, is_linear)]
