"""A solution before its first step, with which a loop of warm starts begins."""

import dataclasses
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._results.status import Cause
from jaxkern._solve.solution import Solution

P = ParamSpec("P")
T = TypeVar("T")


@jax.enable_x64(True)  # Some of a result's private arrays are float64 whatever JAX's setting.
def _zeros_like(shape: jax.ShapeDtypeStruct) -> Array:
    return jax.lax.full_like(shape, 0)


def cold_start(fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """A blank in the shape of `fn(*args, **kwargs)`, which is traced and not run.

    As `init`, a blank solution or model means the same as None. Unlike None it has the shape of a
    real one, so a solution can be the carry of `jax.lax.scan`, and a training step that passes one
    along compiles once. A blank's arrays are zero, its gap is infinite, and its status is
    `STEP_LIMIT`.

    Args:
        fn: `solve`, `fit`, or your own function that returns their results, also under `vmap`.
        *args: Its arguments. Only their shapes and dtypes matter. A Python float counts as an
            array, as it does under `jit` and `scan`.
        **kwargs: Further arguments, which are passed as they are.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> def step(last, lam):
        ...     solution = jk.solve(gram, y, jk.losses.Square(), lam, init=last)
        ...     return solution, solution.objective
        >>> blank, _ = jk.cold_start(step, None, 0.1)
        >>> print(jax.lax.scan(step, blank, jnp.array([0.1, 0.01]))[1].round(3))
        [0.072 0.011]
    """

    def zeros(shape: Any) -> Any:
        return _zeros_like(shape) if isinstance(shape, jax.ShapeDtypeStruct) else shape

    def unsolved(node: Any) -> Any:
        if not isinstance(node, Solution):
            return node
        cause = jnp.full(node._cause.shape, Cause.STEP_LIMIT.value, node._cause.dtype)
        return dataclasses.replace(node, _cause=cause, gap=jnp.full_like(node.gap, jnp.inf))

    # A kernel that is made from a Python float has another tree structure than one from an array.
    given: Any = [jnp.asarray(x) if isinstance(x, float) else x for x in args]
    blank = jax.tree.map(zeros, eqx.filter_eval_shape(lambda: fn(*given, **kwargs)))
    return jax.tree.map(unsolved, blank, is_leaf=lambda node: isinstance(node, Solution))
