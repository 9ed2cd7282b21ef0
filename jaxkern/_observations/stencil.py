"""An operator at some points as plain arrays: which derivatives of h it reads where, and how much.

The operator is traced once, on a stand-in for h whose values and derivatives are a primitive of
their own. Its program is then a linear function of those, and its Jacobian has the weights. So a
model holds no code, and an operator may close over traced values.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import ShapedArray, eval_jaxpr
from jax.extend.core import Literal, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching
from jaxtyping import Array, Bool, Float

from jaxkern._inputs.checks import Points
from jaxkern._inputs.pytrees import packed, unpacked
from jaxkern._numerics.arrays import columns, eps, pseudorandom
from jaxkern._numerics.products import einsum
from jaxkern._numerics.reductions import every
from jaxkern._results.parameters import DATA
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import float_dtype


class Stencil(eqx.Module):
    """Entry e of row i is the sum of weights[o][i, s, e] · (derivative o of h at sites[i, s]).

    The sum is over the sites s and the orders o. An order that is not read has None.
    """

    sites: Float[Array, "n sites ..."] = eqx.field(metadata=DATA)
    weights: tuple[Float[Array, "n sites entries outputs d_to_the_o"] | None, ...] = eqx.field(
        metadata=DATA
    )

    @staticmethod
    def of_values(x: Points, outputs: int) -> "Stencil":
        identity = jnp.eye(outputs, dtype=float_dtype(x))[..., None]
        return Stencil(x[:, None], (jnp.broadcast_to(identity, (x.shape[0], 1, *identity.shape)),))

    @property
    def shape(self) -> tuple[int, int]:
        """The rows, and the entries of each."""
        n, _, entries, *_ = jax.tree.leaves(self.weights)[0].shape
        return n, entries

    @property
    def order(self) -> int:
        return len(self.weights) - 1

    def map_weights(self, fn: Callable[[Array], Array]) -> "Stencil":
        return Stencil(self.sites, jax.tree.map(fn, self.weights))

    def rows(self, index: Any) -> "Stencil":
        return jax.tree.map(lambda x: x[index], self)

    def combined(self, coef: Float[Array, "n entries m"]) -> "Stencil":
        """One row, whose m entries are those combinations of all of its own."""
        mixed = self.map_weights(lambda w: einsum("nseqd,nem->nsmqd", w, coef))
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[None], mixed)

    def entries(self, index: Array) -> "Stencil":
        """A row for each of those entries, which count on from row to row."""
        rows, entries = jnp.divmod(index, self.shape[1])
        weights = jax.tree.map(lambda w: w[rows, :, entries][:, :, None], self.weights)
        return Stencil(self.sites[rows], weights)

    def of_constants(self, outputs: int) -> Float[Array, "n entries outputs"]:
        """Its values if one output of h is one, and the others are zero."""
        if self.weights[0] is None:
            return jnp.zeros((*self.shape, outputs), float_dtype(self))
        return jnp.sum(self.weights[0][..., 0], 1)


def picked(stencils: tuple[Stencil, ...], index: Array) -> Stencil:
    """`Stencil.entries` among those of several, with zero weights for what one of them lacks."""
    sites = max(stencil.sites.shape[1] for stencil in stencils)
    found: Any = None
    start = 0
    for stencil in stencils:
        size = math.prod(stencil.shape)
        own = stencil.entries(jnp.clip(index - start, 0, size - 1))
        repeats = jnp.minimum(jnp.arange(sites), own.sites.shape[1] - 1)
        is_used = (index >= start) & (index < start + size)
        is_used = is_used[:, None] & (jnp.arange(sites) == repeats)
        parts = {"sites": own.sites} | {o: w for o, w in enumerate(own.weights) if w is not None}
        found = found or {"sites": own.sites[:, repeats]}
        for name, x in parts.items():
            flags = is_used.any(1, keepdims=True) if name == "sites" else is_used
            flags = flags.reshape(*flags.shape, *[1] * (x.ndim - 2))
            found[name] = jnp.where(flags, x[:, repeats], found.get(name, 0))
        start += size
    order = max(stencil.order for stencil in stencils)
    return Stencil(found["sites"], tuple(map(found.get, range(order + 1))))


_derivative = Primitive("derivative_of_h")


@_derivative.def_abstract_eval
def _(site: Any, *, order: int, outputs: int) -> ShapedArray:
    return ShapedArray((*site.shape[:-1], outputs, *site.shape[-1:] * order), site.dtype)


def _tangent(change: Array, site: Array, *, order: int, outputs: int) -> Array:
    higher = _derivative.bind(site, order=order + 1, outputs=outputs)
    return jnp.sum(higher * jnp.expand_dims(change, tuple(range(-2 - order, -1))), -1)


def _batched(_: Any, sites: Any, axes: Any, **parameters: int) -> tuple[Array, int | None]:
    if axes[0] is None:
        return _derivative.bind(*sites, **parameters), None
    return _derivative.bind(jnp.moveaxis(sites[0], axes[0], 0), **parameters), 0


ad.defjvp(_derivative, _tangent)
batching.fancy_primitive_batchers[_derivative] = _batched


def _reads_h(equation: Any) -> bool:
    inner = (each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return equation.primitive is _derivative or any(map(_reads_h, inner))


def _needed(jaxpr: Any) -> list[Any]:
    """Its equations, without those on which the result does not depend."""
    wanted, found = {v for v in jaxpr.outvars if not isinstance(v, Literal)}, []
    for equation in reversed(jaxpr.eqns):
        if wanted.intersection(equation.outvars):
            wanted.update(v for v in equation.invars if not isinstance(v, Literal))
            found.insert(0, equation)
    return found


def _traced(operator: Any, like: Any, outputs: int | None, point: Any, arguments: Any) -> Any:
    """The operator's program at one point."""

    def h(p: Any) -> Array:
        p = p if like is None else packed(jax.tree.map(lambda a: jnp.asarray(a)[None], p), like)
        site = jnp.asarray(p, point.dtype).reshape(-1)
        if site.size != point.size:
            raise ValueError(
                f"`operator` must call its function on one point, of shape {point.shape}; got "
                f"{jnp.shape(p)}. For many use `jax.vmap`."
            )
        values = _derivative.bind(site, order=0, outputs=outputs or 1)
        return values if outputs else values[0]

    def applied(p: Array, arguments: Any) -> Array:
        function = operator(h)
        if not callable(function):
            raise TypeError(
                "`operator` must map a function to a function: `lambda h: lambda p: …`."
            )
        return jnp.asarray(function(p if like is None else unpacked(p, like), *arguments), p.dtype)

    with jax.disable_jit():  # Calls and scans are then laid out in the program itself.
        return jax.make_jaxpr(applied)(point, arguments)


@compiled
def stencil_of(
    operator: Any, x: Points, arguments: tuple[Any, ...], like: Any, outputs: int | None
) -> tuple[Stencil, Bool[Array, ""], tuple[int, ...]]:
    """With whether `operator` is linear, and the shape of its value. `like` is `Kernel._tree`."""
    if operator is None:
        return Stencil.of_values(x, outputs or 1), jnp.array(True), (outputs,) if outputs else ()
    x = x.astype(float_dtype(x))
    row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (x, arguments))
    closed = _traced(operator, like, outputs, *row)
    jaxpr = closed.jaxpr
    equations = _needed(jaxpr)
    reads = [each for each in equations if each.primitive is _derivative]
    rest = [each for each in equations if each.primitive is not _derivative]
    if not reads or any(map(_reads_h, rest)):
        raise ValueError(
            "`operator` must use its function, and not inside `cond`, `while_loop` or `checkpoint`."
        )
    places = list(dict.fromkeys(each.invars[0] for each in reads))
    results = [each.outvars[0] for each in reads]
    program = jaxpr.replace(
        invars=[*jaxpr.invars, *results], outvars=[*jaxpr.outvars, *places], eqns=rest
    )

    def of_point(*given: Any) -> tuple[Stencil, Array]:
        def run(derivatives: list[Array]) -> tuple[Array, list[Array]]:
            value, *sites = eval_jaxpr(
                program, closed.consts, *jax.tree.leaves(given), *derivatives
            )
            return value.ravel(), sites

        zeros = [jnp.zeros(v.aval.shape, x.dtype) for v in results]
        slopes, sites = jax.jacrev(run, has_aux=True)(zeros)
        sites = [site.reshape(-1, *x.shape[1:]) for site in sites]
        weights: dict[int, Any] = {}
        for read, slope in zip(reads, slopes, strict=True):
            order, k = read.params["order"], places.index(read.invars[0])
            slope = slope.reshape(len(slope), len(sites[k]), outputs or 1, -1).swapaxes(0, 1)
            around = sum(map(len, sites[:k])), sum(map(len, sites[k + 1 :]))
            weights[order] = weights.get(order, 0) + jnp.pad(slope, (around, *[(0, 0)] * 3))
        stencil = Stencil(jnp.concatenate(sites), tuple(map(weights.get, range(max(weights) + 1))))
        return stencil, _is_linear(run, zeros, slopes)

    stencil, is_linear = jax.vmap(of_point)(x, arguments)
    return stencil, jnp.all(is_linear), closed.out_avals[0].shape


def _is_linear(run: Callable[..., Any], zeros: list[Array], slopes: list[Array]) -> Array:
    """Along one line. An operator that is NaN fails later, for that reason."""
    draws = [
        pseudorandom(x.size, x.dtype, 99 * k).reshape(x.shape) - 0.4 for k, x in enumerate(zeros)
    ]
    terms = jnp.hstack([columns(s * x) for s, x in zip(slopes, draws, strict=True)])
    lengths = jnp.array([0, 1, -1e3], terms.dtype)
    values, sites = jax.vmap(lambda t: run([t * x for x in draws]))(lengths)
    miss = jnp.abs(values - lengths[:, None] * jnp.sum(terms, 1))
    allowed = eps(terms) ** 0.5 * jnp.abs(lengths)[:, None] * jnp.sum(jnp.abs(terms), 1)
    return ~jnp.any(miss > allowed) & every(~(jnp.abs(x - x[0]) > 0) for x in sites)
