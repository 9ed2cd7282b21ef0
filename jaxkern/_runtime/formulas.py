"""What the program of a user's formula says about it, before any value is known."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import Literal, jaxprs_in_params
from jaxtyping import Array

_LINEAR = {
    *("add", "add_any", "sub", "neg", "select_n", "convert_element_type", "copy", "reduce_sum"),
    *("broadcast_in_dim", "reshape", "squeeze", "concatenate", "stack", "slice", "pvary"),
}
_KINKED = {"abs", "max", "min", "reduce_max", "reduce_min"}
_STEPPED = {"lt", "le", "gt", "ge", "eq", "ne", "sign"}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call"}
_CURVED = 2
_ANY_LENGTH = 7


class _Shape(NamedTuple):
    """How each entry of an array depends on the argument."""

    degree: int = 0  # Of its pieces: 0, 1, or `_CURVED` for all else.
    breaks: int = 0  # At most so many points part them.


def shape_of_result(fn: Callable[..., Any], *shapes: tuple[int, ...]) -> tuple[int, ...] | None:
    """For arrays of those shapes, or None if `fn` does not take them."""
    try:
        return jnp.shape(jax.eval_shape(fn, *(jax.ShapeDtypeStruct(s, "float32") for s in shapes)))
    except (TypeError, ValueError, IndexError):
        return None


def _traced(fn: Callable[..., Any], *shapes: tuple[int, ...]) -> Any:
    return jax.make_jaxpr(fn)(*(jax.ShapeDtypeStruct(s, "float32") for s in shapes))


def closes_over_tracers(fn: Callable[..., Any], *shapes: tuple[int, ...]) -> bool:
    return any(isinstance(constant, Tracer) for constant in _traced(fn, *shapes).consts)


def is_by_entry(fn: Callable[..., Any], arguments: int) -> bool:
    """Whether `fn` takes single numbers, and on vectors would only do that for each entry."""
    if shape_of_result(fn, *[()] * arguments) != ():
        return False
    shapes = [(_ANY_LENGTH,)] * arguments
    if shape_of_result(fn, *shapes) is None:
        return True
    program = _traced(fn, *shapes).jaxpr
    # A value that depends on the vectors and has lost their axis must have mixed their entries.
    varying = set(program.invars)
    for equation in program.eqns:
        if any(not isinstance(each, Literal) and each in varying for each in equation.invars):
            varying.update(equation.outvars)
    return all(_ANY_LENGTH in each.aval.shape for each in varying)


def most_kinks(fn: Callable[[Array, Array], Array], like: Array) -> int | None:
    """A bound on the kinks of `fn` in its second number, if it is finite and piecewise linear."""
    program = jax.make_jaxpr(fn)(like, like)
    (found,) = _shapes(program.jaxpr, [_Shape(), _Shape(1)])
    is_finite = all(np.isfinite(x).all() for x in program.consts if isinstance(x, np.ndarray))
    return found.breaks if is_finite and found.degree < _CURVED else None


def _shapes(jaxpr: Any, arguments: list[_Shape]) -> list[_Shape]:
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> _Shape:
        if isinstance(variable, Literal):  # An infinity marks the end of a domain.
            return _Shape() if np.isfinite(variable.val).all() else _Shape(_CURVED)
        return known.get(variable, _Shape())

    for equation in jaxpr.eqns:
        given = [read(variable) for variable in equation.invars]
        if equation.primitive.name in _CALLS:
            found = _shapes(next(iter(jaxprs_in_params(equation.params))), given)
        else:
            found = [_after(equation, given)] * len(equation.outvars)
        known.update(zip(equation.outvars, found, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _after(equation: Any, given: list[_Shape]) -> _Shape:
    name = equation.primitive.name
    degree = max((shape.degree for shape in given), default=0)
    breaks = sum(shape.breaks for shape in given)
    if degree == 0:
        return _Shape(0, breaks)
    terms = 1
    if name.startswith("reduce_"):
        terms = math.prod(equation.invars[0].aval.shape[k] for k in equation.params["axes"])
    breaks *= terms
    if name == "mul":
        return _Shape(min(sum(shape.degree for shape in given), _CURVED), breaks)
    if name in _LINEAR or (name == "div" and given[1].degree == 0):
        return _Shape(degree, breaks)
    if degree == 1 and name in _KINKED | _STEPPED:
        # Between two breaks the operands are lines. They cross once, or once for each extra term.
        return _Shape(int(name in _KINKED), breaks + (breaks + 1) * max(terms - 1, 1))
    return _Shape(_CURVED)
