"""Computing in float64 inside a program whose user has left JAX in float32.

`with jax.enable_x64(True)` is enough for a plain call. Under a transformation it is not: JAX
transposes, batches and lowers a traced program after that block has ended, and then narrows its
products, which gives wrong gradients. So the traced program is held in one primitive, each of whose
rules enters the block again and returns another instance of that primitive.

Arrays that are already float64 pass unchanged through the user's `jit`, `vmap`, `scan` and `cond`.
So one such call can hand them to the next, as a fit hands its coefficients to a prediction.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.extend.core import Jaxpr, Literal, Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

T = TypeVar("T")


def in_float64(fn: Callable[[], T]) -> T:
    """`fn()`, with 64-bit types in it and in all its derivatives. It may close over tracers."""
    if jax.enable_x64.value:
        return fn()
    with jax.enable_x64(True):
        return _as_primitive(fn) if is_transformed() else fn()


def is_transformed() -> bool:
    """Whether this runs under `jit`, `vmap`, `grad` or another of JAX's transformations."""
    with eval_context():
        plain = get_opaque_trace_state()
    return get_opaque_trace_state() != plain


def _those(items: Iterable[T], flags: Iterable[bool], wanted: bool = True) -> list[T]:
    return [item for item, flag in zip(items, flags, strict=True) if flag == wanted]


def _merged(chosen: Iterable[Any], others: Iterable[Any], flags: Iterable[bool]) -> list[Any]:
    """The inverse of `_those`."""
    sources = iter(others), iter(chosen)
    return [next(sources[flag]) for flag in flags]


def _as_primitive(fn: Callable[[], T]) -> T:
    """Trace `fn`, and bind the primitive to the arrays that it turns out to close over.

    It is traced with no arguments, so whatever was concrete stays so, and can be read on the host.
    """
    result: list[Any] = []

    def traced_leaves() -> list[Any]:
        leaves, structure = jax.tree.flatten(fn())
        is_traced = [isinstance(leaf, Tracer) for leaf in leaves]
        result.extend((structure, _those(leaves, is_traced, False), is_traced))
        return _those(leaves, is_traced)

    closed = jax.make_jaxpr(traced_leaves)()
    structure, concrete, is_traced = result
    return structure.unflatten(_merged(_bind(closed.jaxpr, closed.consts), concrete, is_traced))


def _bind(jaxpr: Jaxpr, consts: Sequence[Any]) -> list[Array]:
    # NumPy's constants stay inside, since a later trace of the user's would narrow an operand.
    is_operand = [isinstance(x, jax.Array) for x in consts]
    operands = _those(consts, is_operand)
    on_host = _those(consts, is_operand, False)
    # A result that is only an operand goes round the primitive. Otherwise the derivative of a
    # `scan` would keep a copy of it for each step, which for a Gram is too much.
    given: dict[Any, Any] = dict(zip(_those(jaxpr.constvars, is_operand), operands, strict=True))
    is_given = [not isinstance(v, Literal) and v in given for v in jaxpr.outvars]

    def computed(*operands: Array) -> list[Array]:
        return _those(eval_jaxpr(jaxpr, _merged(operands, on_host, is_operand)), is_given, False)

    program = jax.make_jaxpr(computed)(*operands)
    found = _in_float64.bind(*operands, jaxpr=program.jaxpr, consts=_Constants(program.consts))
    return _merged((given[v] for v in _those(jaxpr.outvars, is_given)), found, is_given)


class _Constants:
    """Arrays as a parameter of a primitive, which must be hashable."""

    def __init__(self, values: Sequence[Any]) -> None:
        self.values = values


def _run(*operands: Array, jaxpr: Jaxpr, consts: _Constants) -> list[Array]:
    """Equation by equation, so that outside `jit` the stages still share their programs."""
    with jax.enable_x64(True):
        return eval_jaxpr(jaxpr, consts.values, *_as_arrays(operands, jaxpr))


def _as_arrays(operands: Sequence[Any], jaxpr: Any) -> list[Any]:
    """`jax.jvp` hands on Python's numbers as they are, and here they would count as float64."""
    return [
        x if isinstance(x, jax.Array | ad.Zero) else jax.numpy.asarray(x, v.aval.dtype)
        for x, v in zip(operands, jaxpr.invars, strict=True)
    ]


def _lower(context: Any, *operands: Any, **program: Any) -> Any:
    # The symbolic dimensions of an export are passed along as JAX's default integers.
    integer = ShapedArray((), jax.dtypes.canonicalize_dtype(int))
    with jax.enable_x64(True):
        widen = mlir.lower_fun(lambda size: size.astype(int), multiple_results=False)
        sizes = [
            widen(context.replace(avals_in=[integer]), size)[0] for size in context.dim_var_values
        ]
        wide = context.replace(dim_var_values=sizes)
        found = mlir.lower_fun(_run, multiple_results=True)(wide, *operands, **program)
    context.set_tokens_out(wide.tokens_out)
    return found


def _without_unused(used: list[bool], *arguments: Any) -> tuple[list[bool], Any]:
    """The rule by which JAX removes what a program never reads."""
    equation = arguments[-1]  # What comes before it depends on the version of JAX.
    if not (any(used) or equation.effects):
        return [False] * len(equation.invars), None
    jaxpr, needed = partial_eval.dce_jaxpr(equation.params["jaxpr"], used)
    return needed, equation.replace(
        invars=_those(equation.invars, needed),
        outvars=_those(equation.outvars, used),
        params=equation.params | {"jaxpr": jaxpr},
        effects=jaxpr.effects,
    )


@jax.enable_x64(True)
def _jvp(primals: Any, tangents: Any, **program: Any) -> tuple[list[Array], list[Any]]:
    """One call for the values and what the derivative keeps, and one that is linear."""
    primals, tangents = (_as_arrays(each, program["jaxpr"]) for each in (primals, tangents))
    moves = [not isinstance(t, ad.Zero) for t in tangents]
    types = [v.aval for v in program["jaxpr"].outvars]
    is_float = [kind.to_tangent_aval().dtype != jax.dtypes.float0 for kind in types]

    def of_moving(*moving: Array) -> tuple[list[Array], list[Array]]:
        found = _run(*_merged(moving, _those(primals, moves, False), moves), **program)
        return _those(found, is_float), _those(found, is_float, False)

    floats, linear, others = _as_primitive(
        lambda: jax.linearize(of_moving, *_those(primals, moves), has_aux=True)
    )
    given = _those(tangents, moves)
    # `linearize` fills in zeros, along which later calls would be differentiated for nothing.
    # The lambda is for speed: to find a name for `linear`, JAX would print its whole program.
    varies = _depends_on_arguments(jax.make_jaxpr(lambda *x: linear(*x))(*given).jaxpr)
    changes = _as_primitive(lambda: _those(linear(*given), varies))
    varies = _merged(varies, [False] * len(others), is_float)
    zeros = [ad.Zero(kind.to_tangent_aval()) for kind in _those(types, varies, False)]
    return _merged(floats, others, is_float), _merged(changes, zeros, varies)


def _depends_on_arguments(jaxpr: Jaxpr) -> list[bool]:
    """For each result."""
    reached = set(jaxpr.invars)

    def is_reached(variable: Any) -> bool:
        return not isinstance(variable, Literal) and variable in reached

    for equation in jaxpr.eqns:
        if any(map(is_reached, equation.invars)):
            reached.update(equation.outvars)
    return list(map(is_reached, jaxpr.outvars))


@jax.enable_x64(True)
def _transpose(cotangents: Any, *operands: Any, **program: Any) -> list[Array | None]:
    is_linear = [ad.is_undefined_primal(x) for x in operands]
    is_used = [not isinstance(c, ad.Zero) for c in cotangents]

    def of_linear(*linear: Array) -> list[Array]:
        found = _run(*_merged(linear, _those(operands, is_linear, False), is_linear), **program)
        return _those(found, is_used)

    def backward() -> tuple[Array, ...]:
        # The user's own arithmetic on a float64 result sends back float32.
        pairs = _those(zip(cotangents, program["jaxpr"].outvars, strict=True), is_used)
        wide = [jax.lax.convert_element_type(c, v.aval.dtype) for c, v in pairs]
        return jax.linear_transpose(of_linear, *(x.aval for x in _those(operands, is_linear)))(wide)

    return _merged(_as_primitive(backward), [None] * len(operands), is_linear)


@jax.enable_x64(True)
def _batch(axis: Any, operands: Any, axes: Any, **program: Any) -> tuple[list[Array], list[Any]]:
    """A result that is the same in all lanes stays single, so they still share the work on it."""
    is_batched: list[bool] = []

    def of_lane(*operands: Array) -> tuple[list[Array], list[Array]]:
        found = _run(*operands, **program)
        is_batched.extend(_are_batched(found))
        return _those(found, is_batched), _those(found, is_batched, False)

    of_lanes = jax.vmap(of_lane, tuple(axes), (0, None), axis.name, axis.size, axis.spmd_name)
    found = _merged(*_as_primitive(functools.partial(of_lanes, *operands)), is_batched)
    return found, [0 if flag else None for flag in is_batched]


def _are_batched(arrays: list[Array]) -> list[bool]:
    """Under `vmap`, which of them differ by lane. Only a batching rule is told."""
    flags = [False] * len(arrays)
    probe = jax.custom_batching.custom_vmap(lambda arrays: ())

    @probe.def_vmap
    def _(size: int, batched: Any, arrays: Any) -> tuple[Any, Any]:
        flags[:] = batched[0]
        return (), ()

    probe(arrays)
    return flags


_in_float64 = Primitive("jaxkern_in_float64")
_in_float64.multiple_results = True
_in_float64.def_impl(_run)
_in_float64.def_effectful_abstract_eval(
    lambda *_, jaxpr, consts: ([v.aval for v in jaxpr.outvars], jaxpr.effects)
)
# Newer JAX expands such primitives as `checkpoint` in a pass of its own. Here `_lower` does that.
_in_float64.is_high = lambda *avals, **params: False
mlir.register_lowering(_in_float64, _lower)
partial_eval.dce_rules[_in_float64] = _without_unused
ad.primitive_jvps[_in_float64] = _jvp
ad.primitive_transposes[_in_float64] = _transpose
batching.fancy_primitive_batchers[_in_float64] = _batch
