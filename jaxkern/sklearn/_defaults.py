"""What is left to an estimator is learned, as by `jk.learn`.

That runs on the distinct rows in sorted order, so neither the order of the rows, nor a repeated row
in place of a weight, has a say. Small problems are padded, so that they share their programs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkern._inputs.by_row import row_values
from jaxkern._inputs.given import Given
from jaxkern._results.status import raise_if_failed
from jaxkern._selection.coordinates import free_leaves
from jaxkern._selection.learn import choose_by_gradient
from jaxkern._selection.mean_curve import with_smooth_mean
from jaxkern._solve.fit import read_design
from jaxkern._solve.validate import as_inputs
from jaxkern.kernels._base import Precomputed, with_fields
from jaxkern.kernels._curves import Separable
from jaxkern.kernels._mapped import Compressed
from jaxkern.kernels._standard import Laplace, Radial
from jaxkern.losses._base import as_loss, require_no_grid
from jaxkern.losses._regression import Square
from jaxkern.losses._thresholds import open_threshold
from jaxkern.sklearn._kernels import ROUGH, output_kernel, table_kernel
from jaxkern.sklearn._padding import padded
from jaxkern.sklearn._rows import distinct, typical, varying, weighted_median

_COLUMNS = 8  # A small table is padded to a multiple of so many.
_FEW_ROWS = 256
_BULK = 3  # Typical deviations within which `Compressed` is nearly linear.
# The least lengthscale of a monotone column, over its range. The kernel is learned without the
# shape, and a shorter one would follow wiggles that then slip between the knots.
_MONOTONE_SHARE = 0.1


def chosen_loss(loss: Any, default: Any = Square()) -> Any:
    loss = default if loss is None else loss
    if row_values(loss):
        raise TypeError("scikit-learn cannot split the values of a `ByRow`. Use `jk.fit` for it.")
    require_no_grid(as_loss(loss), "a search over `loss__{name}`")
    return loss


class Task(NamedTuple):
    """What is to be fitted. `y` is as the loss takes it."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    loss: Any
    intercept: bool
    mask: np.ndarray | None = None
    offset: np.ndarray | None = None
    covariates: np.ndarray | None = None
    labels: tuple[int, ...] = ()  # The columns of `x` that hold codes.
    signs: np.ndarray | None = None  # Of a monotone fit.


class Choice(NamedTuple):
    kernel: Any
    lam: Any
    loss: Any
    level: np.ndarray | None = None  # Of curves whose mean is in the kernel.
    outliers: np.ndarray | None = None  # The curves to leave out.


def _distinct_rows(task: Task, is_given: bool) -> tuple[np.ndarray, ...]:
    """Their positions and weights, padded; and which of them each row equals."""
    points = task.x[:, :: -(-len(task.x) // 64)] if is_given else task.x
    rest = (task.y, task.mask, task.offset, task.covariates)
    others = np.hstack([a.reshape(len(a), -1) for a in rest if a is not None])
    rows, weights, sets = distinct(points, others, task.weights)
    return padded(rows), padded(weights / weights.mean(), "constant"), sets


class _Columns(NamedTuple):
    """The kernel to learn and its points; and the way from its leaves to the kernel for `x`."""

    kernel: Any
    points: np.ndarray
    finish: Callable[[Any], Any]


def _side_by_side(x: np.ndarray, groups: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Those groups of columns, padded with zeros on few rows; and their new positions."""
    unit = _COLUMNS if len(x) <= _FEW_ROWS else 1
    parts = [np.pad(x[:, group], ((0, 0), (0, -len(group) % unit))) for group in groups]
    ends = np.cumsum([part.shape[1] for part in parts])
    return np.hstack(parts), np.split(np.arange(ends[-1]), ends[:-1])


def _smoothed(kernel: Any, points: np.ndarray, signs: np.ndarray | None, columns: Any) -> Any:
    """`kernel`, whose radial parts read those `columns`, as smooth as a monotone fit needs."""
    if signs is None:
        return kernel
    least = (_MONOTONE_SHARE * np.abs(signs) * np.ptp(points, 0))[columns]

    def of_part(part: Any) -> Any:
        if not isinstance(part, Radial):
            return part
        return with_fields(part, {"lengthscale": np.maximum(part.lengthscale, least)})

    return jax.tree.map(of_part, kernel, is_leaf=lambda part: isinstance(part, Radial))


def _of_family(kind: type, x: np.ndarray, signs: np.ndarray | None) -> _Columns:
    used = np.flatnonzero(varying(x))
    points, (positions,) = _side_by_side(x, [used if used.size else np.zeros(1, int)])

    def finish(learned: Any) -> Any:
        lengthscale = 1e6 * np.maximum(np.abs(x).max(0), 1).astype(float)  # Of a constant column.
        lengthscale[used] = learned.lengthscale[: len(used)]
        return _smoothed(kind(lengthscale), x, signs, slice(None))

    return _Columns(kind(np.ones(len(positions))), points, finish)


def _of_table(x: np.ndarray, weights: np.ndarray, task: Task, for_curves: bool) -> _Columns:
    used = np.flatnonzero(varying(x)) if varying(x).any() else np.zeros(1, int)
    groups = [np.setdiff1d(used, task.labels), np.intersect1d(used, task.labels)]
    groups = [group.astype(int) for group in groups]
    x = x.astype(float)
    centre = weighted_median(x[weights > 0], weights[weights > 0])
    spread = _BULK * np.array([typical(column, weights) for column in (x - centre).T])
    drawn_in = np.arcsinh((x - centre) / spread)
    points, positions = _side_by_side(drawn_in, groups)
    rows = int(np.count_nonzero(weights))

    def finish(learned: Any) -> Any:
        leaves, structure = jax.tree.flatten(
            table_kernel(groups, rows, for_curves, task.signs is not None)
        )
        pairs = zip(jax.tree.leaves(learned), leaves, strict=True)
        cut = (leaf[: len(like)] if np.ndim(like) else leaf for leaf, like in pairs)
        kernel = _smoothed(structure.unflatten(cut), drawn_in, task.signs, groups[0])
        return Compressed(kernel, centre, spread)

    return _Columns(
        table_kernel(positions, rows, for_curves, task.signs is not None), points, finish
    )


def choose(
    kernel: Any, lam: Any, task: Task, curves: Separable | None = None, progress: bool = False
) -> Choice:
    """`lam` if it is None, an open threshold, and the kernel if it is a class or None.

    For curves, `kernel` is that of the inputs. The output kernel of `curves` is learned too if all
    else is, and it is None.
    """
    is_open = isinstance(kernel, type | None)

    def whole(inner: Any, outputs: Any) -> Any:
        return (
            inner
            if curves is None
            else with_fields(curves, {"input_kernel": inner, "output_kernel": outputs})
        )

    outputs = curves and curves.output_kernel
    learns_outputs = curves is not None and outputs is None and is_open and lam is None
    if curves is not None and outputs is None:
        theta = np.asarray(curves.theta)
        extent = float(np.ptp(theta, 0).max())
        outputs = output_kernel(theta) if learns_outputs else Laplace(extent / 10 or 1.0)
    if lam is not None and not is_open and not open_threshold(as_loss(task.loss)):
        return Choice(whole(kernel, outputs), lam, task.loss)
    rows, weights, sets = _distinct_rows(task, isinstance(kernel, Precomputed))
    x = task.x[np.ix_(rows, rows)] if isinstance(kernel, Precomputed) else task.x[rows]
    if kernel is None:
        columns = _of_table(x, weights, task, curves is not None)
    elif isinstance(kernel, type):
        columns = _of_family(kernel, x, task.signs)
    else:
        columns = _Columns(kernel, x, lambda _: kernel)
    mask, offset, covariates = jax.tree.map(
        lambda a: a[rows], (task.mask, task.offset, task.covariates)
    )
    given = Given(task.y[rows], weights, mask, task.intercept, offset, covariates)
    design, sample, _ = read_design(whole(columns.kernel, outputs), columns.points, given)
    inputs = as_inputs(sample, task.loss, 1.0, is_learned=True)
    level = None
    if learns_outputs:
        design, inputs, level = with_smooth_mean(design, inputs)
    is_free = free_leaves(
        design.kernel,
        (ROUGH,)
        if learns_outputs
        else ("output_kernel",) * bool(curves and jax.tree.leaves(outputs)),
    )
    is_free = jax.tree.map(lambda flag: flag and is_open, is_free)
    found = choose_by_gradient(design, inputs, is_free, progress=progress, is_scored=False)
    raise_if_failed(None, True, found.cause)
    learned, best, loss, level = jax.device_get(
        (found.design.kernel, found.inputs.lam, found.inputs.loss, level)
    )
    inner = learned if curves is None else learned.input_kernel
    inner = columns.finish(inner) if level is None else columns.finish(inner.left) + inner.right
    kernel = whole(inner, learned.output_kernel if learns_outputs else outputs)
    best = best if best.ndim else float(best)
    loss = loss if open_threshold(as_loss(task.loss)) else task.loss
    outliers = None if found.outliers is None else np.asarray(found.outliers)[sets] & (sets >= 0)
    return Choice(kernel, best if lam is None else lam, loss, level, outliers)
