"""`fit_observations`: read the blocks, solve, and move the knots of any shapes."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxkern._inputs.calls import remembered
from jaxkern._inputs.checks import as_float, count, length, number, require_alike
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import Layout
from jaxkern._numerics.reductions import every
from jaxkern._observations.blocks import AnyBlock, Block, Observations, Reader
from jaxkern._observations.gram import Holding
from jaxkern._observations.model import ObservationModel, assemble
from jaxkern._observations.problem import Statement, solved
from jaxkern._observations.shapes import Exchange, Knots, Region, Shape, exchanged, spread_knots
from jaxkern._results.status import Cause, Status, first_failure, raise_if_failed
from jaxkern._runtime.compilation import compiled, staged
from jaxkern._runtime.loops import as_carry, while_loop
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.precision import Precision, float_dtype
from jaxkern._runtime.trees import cast, is_traced, select, stop_gradient
from jaxkern.kernels._base import Kernel
from jaxkern.kernels._spread import spreads
from jaxkern.losses._regression import Square
from jaxkern.solvers._base import Iterate, Solver

_TURNS = 8  # Exchanges for each number of knots.
_DOUBLINGS = 3


class Held(NamedTuple):
    shape: Shape
    region: Region
    knots: Knots


class Read(NamedTuple):
    """The blocks of the statement include the shapes, at their present knots."""

    statement: Statement
    shapes: dict[int, Held]
    layout: Layout | None

    def with_knots(self, knots: dict[int, Knots]) -> "Read":
        shapes = {k: held._replace(knots=knots[k]) for k, held in self.shapes.items()}
        blocks = tuple(
            shapes[k].shape._block(*shapes[k][1:]) if k in shapes else block
            for k, block in enumerate(self.statement.blocks)
        )
        return Read(self.statement._replace(blocks=blocks), shapes, self.layout)


def are_blocks(x: Any) -> bool:
    return any(isinstance(each, AnyBlock) for each in (x if isinstance(x, list | tuple) else [x]))


def read_blocks(
    kernel: Any, blocks: Any, intercept: Any, holding: Any, tol: Any, max_steps: Any
) -> Read:
    blocks = [blocks] if isinstance(blocks, AnyBlock) else list(blocks)
    stated: dict[int, Any] = {k: b for k, b in enumerate(blocks) if not isinstance(b, Shape)}
    if not stated or not all(isinstance(block, AnyBlock) for block in blocks):
        raise TypeError(
            "`blocks` must be a list of `Observations`, `Constraint` and shapes, not shapes alone."
        )
    if is_traced(intercept) or intercept not in (True, False):
        raise TypeError("`intercept` must be True or False; under `jax.jit` make it static.")
    reader = Reader.of(kernel, next(iter(stated.values())).x)
    read: dict[int, Block] = {k: block._read(reader) for k, block in stated.items()}
    sites = [jax.lax.collapse(block.stencil.sites, 0, 2) for block in read.values()]
    for each in sites:
        require_alike(sites[0], each)
    shapes = {}
    for k in sorted(set(range(len(blocks))) - set(read)):
        counts = (jnp.repeat(b.weights, b.stencil.sites.shape[1]) for b in read.values())
        given = as_float(jnp.concatenate(sites)), jnp.concatenate(list(counts))
        shape, region = blocks[k]._prepared(reader, *given)
        shapes[k] = Held(shape, region, spread_knots(shape, region, shape.knots))
    limits = number(tol, "tol", float_dtype()), count(max_steps, "max_steps")
    each = tuple(map(read.get, range(len(blocks))))
    statement = Statement(reader.kernel, each, reader.outputs, bool(intercept), holding, *limits)  # pyright: ignore
    found = Read(statement, shapes, reader.layout)
    return found.with_knots({k: held.knots for k, held in shapes.items()})


def _fitted(read: Read, lam: Array, solver: Any, start: Any, *options: Any) -> ObservationModel:
    statement = read.statement
    found = solved(statement, statement.gram(), lam, solver, start, *options)
    return assemble(statement, *found, lam)


@compiled
def _size_of_targets(blocks: tuple[Block, ...]) -> Array:
    """The largest spread among those that are values of h itself."""
    sizes = [
        spreads(b.target, b.weights).max()
        for b in blocks
        if not (b.stencil.order or b.part.is_constraint)
    ]
    return jnp.max(jnp.stack([jnp.zeros_like(blocks[0].weight), *sizes]))


def _exchanges(read: Read, model: ObservationModel, turn: Any) -> dict[int, Exchange]:
    shapes, model, blocks = stop_gradient((read.shapes, model, read.statement.blocks))
    size = _size_of_targets(blocks)
    return {k: exchanged(*held, model, k, size, jnp.int32(turn)) for k, held in shapes.items()}


def _is_settled(model: ObservationModel, found: dict[int, Exchange]) -> Array:
    return (model._cause != 0) | every(each.is_negligible for each in found.values())


def _settled_in_a_loop(read: Read, lam: Array) -> Read:
    """Under a trace, where the number of knots cannot grow."""

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, _, knots = state
        now = stop_gradient(read).with_knots(knots)
        model = _fitted(now, stop_gradient(lam), None, None)
        found = _exchanges(now, model, turn)
        is_settled = _is_settled(model, found)
        return (
            turn + 1,
            is_settled,
            select(is_settled, knots, {k: x.knots for k, x in found.items()}),
        )

    first = 0, False, {k: held.knots for k, held in read.shapes.items()}
    first = varying_like(as_carry(first), read, lam)
    return read.with_knots(while_loop(lambda s: (s[0] < 2 * _TURNS) & ~s[1], advance, first)[2])


def _with_shapes(read: Read, lam: Array, *options: Any) -> ObservationModel:
    is_in_a_loop = is_traced(stop_gradient((read, lam)))
    read = _settled_in_a_loop(read, lam) if is_in_a_loop else read
    start = passable = None
    for turn in itertools.count(1):
        model = _fitted(read, lam, None, start, *options)
        found = _exchanges(read, model, turn - 1)
        if is_in_a_loop or _is_settled(model, found) or turn == _TURNS * (_DOUBLINGS + 1):
            break
        if not any(each.is_plain for each in found.values()):
            passable = read, model, found
        knots = {k: each.knots for k, each in found.items()}
        start = stop_gradient(model.solution._resume)
        for k, (shape, region, old) in read.shapes.items():
            if turn % _TURNS == 0 and not found[k].is_negligible:
                knots[k] = jnp.vstack([knots[k], spread_knots(shape, region, len(old), len(old))])
                start = None
        read = read.with_knots(knots)
    if passable is not None and model._cause // 100 == Status.STALLED:
        read, model, found = passable  # Ever closer knots have ended at the limit of precision.
    positions = range(len(model.knots))
    points = {k: held.region.points(held.knots) for k, held in read.shapes.items()}
    violations = (found[k].violation if k in found else model.violations[k] for k in positions)  # pyright: ignore
    is_held = every(~each.is_plain for each in found.values())
    cause = first_failure(model._cause, (is_held, Cause.BROKEN_SHAPE))
    return dataclasses.replace(
        model,
        solution=dataclasses.replace(model.solution, _cause=cause),
        knots=tuple(map(points.get, positions)),
        violations=tuple(violations),
    )


@staged
def fit_read(
    read: Read, lam: Array, solver: Any = None, init: Any = None, *options: Any
) -> ObservationModel:
    """`options` are the last of `solve_inputs`."""
    if read.shapes:
        if solver is not None:
            raise ValueError("A fit with a shape chooses its own solver. Pass `solver=None`.")
        model = _with_shapes(read, lam, *options)
    else:
        model = _fitted(read, lam, solver, _as_start(init, read.statement), *options)
    return dataclasses.replace(model, _layout=read.layout)


def _as_start(init: Any, statement: Statement) -> Iterate | None:
    if init is None:
        return None
    size = sum(block.target.size for block in statement.blocks)
    if not isinstance(init, ObservationModel) or init.solution.dual.shape != (size,):
        raise ValueError("`init` must be an earlier model of blocks that have these shapes.")
    return cast(init.solution._resume, float_dtype())


@remembered()
@entry_point("blocks")
def fit_observations(
    kernel: Kernel,
    blocks: Sequence[AnyBlock],
    lam: ArrayLike,
    *,
    intercept: bool = False,
    solver: Solver | None = None,
    init: ObservationModel | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    history: int = 0,
    gram: Holding = "auto",
    progress: bool = False,
    precision: Precision = "float64",
) -> ObservationModel:
    """Minimise Σ weight · (a block's mean loss) + lam · ½‖h‖², under the constraints.

    The gap bounds how far the objective lies above the constrained optimum. In a fit that has
    converged, a constraint is broken by at most `tol` times the function's size, or by rounding.

    Args:
        kernel: Its `pair` may give a block, for an h of several outputs.
        blocks: `Observations`, `Constraint`, `Monotone`, `Convex` and `Bounded`, in any order.
        intercept: Whether h has an unpenalised constant, which each operator acts on too.
        gram: "dense", or "matrix_free" for losses of single entries. "auto" is the latter beyond
            16,000 entries.
        solver: As in `fit`, like the other keywords.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> slope = lambda h: lambda p: jax.grad(h)(p)[0]
        >>> blocks = [jk.Observations(x, x**2), jk.Constraint(x, slope, upper=1)]
        >>> model = jk.fit_observations(jk.kernels.Matern52(), blocks, 1e-6)
        >>> print(f"{model(x, slope).max():.3f}")
        1.000
    """
    read = read_blocks(kernel, blocks, intercept, gram, tol, max_steps)
    options = length(history, "history"), bool(progress)
    model = fit_read(read, number(lam, "lam", float_dtype()), solver, init, *options)
    return raise_if_failed(model, throw)


def as_blocks(kernel: Any, x: Any, loss: Any, given: Given, **others: Any) -> list[Any] | None:
    """Those that a call of `fit`, `search` or `learn` amounts to, or None if it is an ordinary one.

    `others` are its options that blocks do not take.
    """
    y, weights, mask, _, offset, covariates = given
    others |= {"covariates": covariates}
    if are_blocks(x):
        others |= {"y": y, "loss": loss, "weights": weights, "mask": mask, "offset": offset}
        blocks = list(x) if isinstance(x, list | tuple) else [x]
    elif y is None:
        raise TypeError("Pass the targets `y`, or a list of `Observations` as `x`.")
    elif isinstance(kernel, Kernel) and not kernel._needs_floats and Reader.of(kernel, x).outputs:
        blocks = [Observations(x, y, loss or Square(), weights=weights, mask=mask, offset=offset)]
    else:
        return None
    if unused := [name for name, value in others.items() if value is not None]:
        raise TypeError(
            f"With blocks, or a kernel that gives a block, this call takes no {unused}."
        )
    return blocks
