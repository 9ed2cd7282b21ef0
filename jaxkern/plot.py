"""Plots, with the `plot` extra. Most draw on `ax`, or on a new figure, and return the axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxkern._diagnostics.diagnose import diagnose
from jaxkern._diagnostics.effect import Effect
from jaxkern._diagnostics.result import Diagnostics
from jaxkern._selection.cross_validation import CrossValidation
from jaxkern._selection.search import Search
from jaxkern._solve.model import Model
from jaxkern._solve.solution import Solution

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm
except ImportError as error:
    raise ImportError("`jaxkern.plot` needs Matplotlib: install jaxkern's `plot` extra.") from error

__all__ = [
    "band",
    "convergence",
    "cross_validation",
    "curves",
    "discounted",
    "effects",
    "influence",
    "path",
    "sparsity",
]


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _solution(result: Solution | Model) -> Solution:
    return result.solution if isinstance(result, Model) else result


def curves(
    theta: ArrayLike, y: ArrayLike, outliers: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """The rows of `y` against `theta`, with the rows flagged in `outliers` in red.

    Examples:
        >>> ax = jk.plot.curves([0, 1], [[0, 1], [1, 2], [9, 0]], outliers=[2])
        >>> print(len(ax.lines))
        3
    """
    ax = _axes(ax)
    values = np.atleast_2d(y)
    flagged = np.zeros(len(values), bool)
    if outliers is not None:
        flagged[np.asarray(outliers)] = True
    for rows, colour, label in ((~flagged, "C0", "regular"), (flagged, "C3", "outlier")):
        if rows.any():
            lines = ax.plot(np.asarray(theta), values[rows].T, color=colour, alpha=0.55, lw=0.9)
            lines[0].set_label(label)
    if flagged.any():
        ax.legend()
    ax.set(xlabel="theta", ylabel="y")
    return ax


def band(
    x: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    centre: ArrayLike | None = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The region from `lower` to `upper` along `x`, which is one feature or the grid of a curve.

    Examples:
        >>> ax = jk.plot.band([0, 1], lower=[0, 1], upper=[2, 3], label="90%")
        >>> print(ax.collections[0].get_label())
        90%
    """
    given = {"x": x, "lower": lower, "upper": upper, "centre": centre}
    values = {name: np.ravel(np.asarray(a)) for name, a in given.items() if a is not None}
    for name, each in values.items():
        if len(each) != len(values["x"]):
            raise ValueError(
                f"`{name}` must have one value for each of `x`. Draw one curve a call."
            )
    ax = _axes(ax)
    order = np.argsort(values["x"])
    along, low, high, *middle = (each[order] for each in values.values())
    region = ax.fill_between(along, low, high, alpha=0.25, lw=0, label=label)
    if middle:
        ax.plot(along, middle[0], color=np.ravel(region.get_facecolor())[:3].tolist())
    return ax


def convergence(
    solutions: Solution | Model | Mapping[str, Solution | Model], *, ax: Axes | None = None
) -> Axes:
    """The relative gap at each step, for one solution or several by name, solved with `history`.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> solution = jk.solve(gram, y, jk.losses.Square(), 0.01, history=9)
        >>> print(jk.plot.convergence(solution).get_ylabel())
        relative duality gap
    """
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    named = {name: _solution(each) for name, each in named.items()}
    if any(solution.history is None for solution in named.values()):
        raise ValueError("There is no history to plot: solve with `history=1000`, for example.")
    ax = _axes(ax)
    for name, solution in named.items():
        gaps = np.asarray(solution.history)[: int(solution.steps) + 1]
        gaps = np.maximum(gaps / (float(solution.objective) or 1), np.finfo(gaps.dtype).eps)
        ax.semilogy(gaps, marker="." if len(gaps) < 50 else "", label=name)
    if isinstance(solutions, Mapping):
        ax.legend()
    ax.set(xlabel="step", ylabel="relative duality gap")
    return ax


def path(grid: ArrayLike, values: ArrayLike, *, label: str = "lam", ax: Axes | None = None) -> Axes:
    """One line for each coefficient along a path, such as `jk.path(...).primal` against `lam`.

    Examples:
        >>> print(jk.plot.path([0.1, 0.01], [[0, 1], [1, 2]]).get_xlabel())
        lam
    """
    ax = _axes(ax)
    values = np.asarray(values)
    ax.semilogx(np.asarray(grid), values.reshape(len(values), -1), lw=0.9)
    ax.set(xlabel=label, ylabel="coefficient")
    return ax


def cross_validation(
    result: CrossValidation | Search,
    *,
    ax: Axes | None = None,
    show: Sequence[str] | None = None,
    **axes: Any,
) -> Axes:
    """The scores over a grid, with the best marked and failed cells blank.

    Name the axes in order: `cross_validation(result, lam=lams, kappa=kappas)`. For a `Search`,
    `lam` is filled in after the kernel's axes.

    Of a grid with more than two axes it draws the least score over all but two. `show` names one or
    two to draw, and the default is the longest.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> result = jk.cross_validate(gram, y, jk.losses.Square(), [1, 0.1, 0.001])
        >>> print(jk.plot.cross_validation(result, lam=[1, 0.1, 0.001]).get_xlabel())
        lam
    """
    if isinstance(result, Search):
        axes = _with_lam(result, axes)
        result = result.validation
    score = np.asarray(result.score)
    if not axes or len(axes) != score.ndim or tuple(map(len, axes.values())) != score.shape:
        raise ValueError(f"Name the axes in order, with the lengths of the grid, {score.shape}.")
    shown = _shown(axes, show)
    hidden = tuple(k for k in range(score.ndim) if k not in shown)
    score = np.ma.masked_invalid(score.min(hidden))
    score = score.T if shown != sorted(shown) else score
    names = [list(axes)[k] for k in shown]
    grids = [np.asarray(axes[name]) for name in names]
    grids = [grid.ravel() if grid.size == len(grid) else np.arange(len(grid)) for grid in grids]
    ax = _axes(ax)
    scales = ["log" if (grid > 0).all() else "linear" for grid in grids]
    best = [grid[int(result.best_index[k])] for grid, k in zip(grids, shown, strict=True)]
    if score.ndim == 1:
        ax.plot(grids[0], score, marker=".")
        ax.set(xscale=scales[0], xlabel=names[0], ylabel="score")
        best.append(float(result.best_score))
    else:
        edges = [_edges(grid, scale) for grid, scale in zip(grids, scales, strict=True)]
        mesh = ax.pcolormesh(*edges, score.T, norm=LogNorm() if score.min() > 0 else None)
        ax.figure.colorbar(mesh, ax=ax, label="score")
        ax.set(xscale=scales[0], yscale=scales[1], xlabel=names[0], ylabel=names[1])
    ax.plot(*best, marker="*", color="C3", markersize=14)
    return ax


def _with_lam(search: Search, axes: dict[str, Any]) -> dict[str, Any]:
    """`axes` with `lam` between those of the kernel and those of the loss."""
    if "lam" in axes or not search.lam.ndim:
        return axes
    of_loss = {k: v for k, v in axes.items() if hasattr(search.validation.best_loss, k)}
    return {k: v for k, v in axes.items() if k not in of_loss} | {"lam": search.lam} | of_loss


def _shown(axes: dict[str, Any], show: Sequence[str] | None) -> list[int]:
    """The positions of the axes to draw."""
    names = list(axes)
    if show is None:
        return sorted(sorted(range(len(names)), key=lambda k: -len(axes[names[k]]))[:2])
    show = [show] if isinstance(show, str) else show
    if len(set(show)) != len(show) or len(show) not in (1, 2) or not set(show) <= set(names):
        raise ValueError(f"`show` must be one or two of {names}; got {show}.")
    return [names.index(name) for name in show]


def _edges(grid: np.ndarray, scale: str) -> np.ndarray:
    centres = np.log(grid) if scale == "log" else grid
    if len(centres) == 1:
        edges = centres + np.array([-0.5, 0.5])
    else:
        padded = np.pad(centres, 1, "reflect", reflect_type="odd")
        edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if scale == "log" else edges


def sparsity(solution: Solution | Model, *, ax: Axes | None = None) -> Axes:
    """The dual: stems for one column, and otherwise an image in which exact zeros are white.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> print(jk.plot.sparsity(jk.solve(gram, y, jk.losses.Square(), 0.01)).get_ylabel())
        dual
    """
    ax = _axes(ax)
    dual = np.asarray(_solution(solution).dual)
    dual = dual.reshape(len(dual), -1)
    if dual.shape[1] == 1:
        ax.stem(dual[:, 0], markerfmt=".", basefmt="k-")
        ax.set(xlabel="row", ylabel="dual")
    else:
        limit = np.abs(dual).max() or 1
        colours = pyplot.get_cmap("coolwarm").with_extremes(bad="white")
        image = ax.imshow(
            np.ma.masked_equal(dual, 0),
            colours,
            vmin=-limit,
            vmax=limit,
            aspect="auto",
            interpolation="nearest",
        )
        ax.figure.colorbar(image, ax=ax, label="dual")
        ax.set(xlabel="column", ylabel="row")
    ax.set_title(f"{np.mean(dual == 0):.0%} exact zeros")
    return ax


def influence(
    diagnostics: Diagnostics,
    point: int = 0,
    *,
    along: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each row's influence on the prediction at one `point` of `new`, against `along` or its row.

    For several columns it is the root mean square over them.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> fit = jk.kernels.Gaussian(0.2), x, jnp.sin(6 * x), jk.losses.Square(), 0.01
        >>> print(jk.plot.influence(jk.diagnose(*fit, new=[0.5], influence=True)).get_xlabel())
        row
    """
    if diagnostics.influence is None:
        raise ValueError("There is no influence to plot: pass `new` and `influence=True`.")
    values = np.asarray(diagnostics.influence)[point]
    values = values.reshape(len(values), -1)
    values = values[:, 0] if values.shape[1] == 1 else np.sqrt(np.mean(values**2, 1))
    places = np.arange(len(values)) if along is None else np.ravel(np.asarray(along))
    if len(places) != len(values):
        raise ValueError(f"`along` must have one value for each of the {len(values)} rows.")
    ax = _axes(ax)
    ax.stem(places, values, markerfmt=".", basefmt="k-")
    ax.set(xlabel="row" if along is None else "x", ylabel="influence")
    return ax


def discounted(
    along: ArrayLike,
    y: ArrayLike,
    diagnostics: Diagnostics,
    *,
    below: float = 0.5,
    ax: Axes | None = None,
) -> Axes:
    """The data, with marks where the loss's weight is `below` that share of the largest.

    `along` is the grid of the curves in `y`, or for a `y` of numbers one feature.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> y = jnp.sin(6 * x).at[5].set(9)
        >>> found = jk.diagnose(jk.kernels.Gaussian(0.2), x, y, jk.losses.Huber(0.2), 0.001)
        >>> print(len(jk.plot.discounted(x, y, found).collections[0].get_offsets()))
        1
    """
    values = np.asarray(y, float)
    places = np.ravel(np.asarray(along))
    weights = np.asarray(diagnostics.loss_weights)
    if values.shape != weights.shape or values.ndim > 2 or len(places) != values.shape[-1]:
        raise ValueError(
            f"`y` must be the fitted one, of shape {weights.shape} and with one or two axes, and "
            "`along` must be as long as its last."
        )
    ax = _axes(ax)
    style: Any = dict(ls="", marker=".") if values.ndim == 1 else dict(lw=0.8)
    ax.plot(places, values.T, color="0.7", zorder=1, **style)
    shares = weights / (weights.max() or 1)
    # A weight of zero is that of a point which is unobserved, or fitted well enough.
    marked = (shares > 0) & (shares < below)
    places = np.broadcast_to(places, values.shape)
    dots = ax.scatter(
        places[marked], values[marked], 14, shares[marked], cmap="autumn", vmin=0, vmax=below
    )
    ax.figure.colorbar(dots, ax=ax, label="weight")
    ax.set(xlabel="x" if values.ndim == 1 else "theta", ylabel="y")
    return ax


def _panel(ax: Axes, effect: Effect, level: float, simultaneous: bool) -> None:
    (name, along), *others = effect.at.items()
    if (
        others and effect.value.ndim == 2 and min(effect.value.shape) <= 5
    ):  # A curve for each level.
        few = int(np.argmin(effect.value.shape))
        (by, levels), (name, along) = list(effect.at.items())[:: 1 - 2 * few]
        parts = (np.moveaxis(x, few, 0) for x in (*effect.band(level, simultaneous), effect.value))
        places = along if along.dtype.kind in "fiu" else np.arange(len(along))
        for label, *curves in zip(levels, *parts, strict=True):
            band(places, *curves, label=str(label), ax=ax)
        ax.set(xlabel=name)
        ax.legend(title=by)
        return
    value = effect.value.reshape(len(along), -1)
    is_label = along.dtype.kind not in "fiu"
    places = np.arange(len(along)) if is_label else along
    if is_label:
        every = slice(None, None, -(-len(along) // 12))
        ax.set_xticks(places[every], list(map(str, along[every])), rotation=90 * (len(along) > 4))
    ax.set(xlabel=name)
    if value.shape[1] > 1:  # A surface, in a second input or along the rows of `y`.
        is_pair = bool(others) and effect.value.ndim == 2
        second, across = others[0] if is_pair else ("column of y", np.arange(value.shape[1]))
        across = across if across.dtype.kind in "fiu" else np.arange(len(across))
        limit = np.abs(value).max() or 1
        mesh = ax.pcolormesh(places, across, value.T, cmap="coolwarm", vmin=-limit, vmax=limit)
        ax.figure.colorbar(mesh, ax=ax)
        ax.set(ylabel=second)
        return
    edges = np.reshape(effect.band(level, simultaneous), (2, -1))
    if name == "row":
        places = np.argsort(np.argsort(value[:, 0]))
        ax.set(xlabel="rows, in the order of this term")
    if is_label or name == "row" or len(along) <= 5:
        ax.errorbar(places, value[:, 0], np.abs(edges - value[:, 0]), fmt=".", elinewidth=0.7)
    else:
        band(places, edges[0], edges[1], value[:, 0], ax=ax)


def effects(
    fitted: Any, *, level: float = 0.95, simultaneous: bool = False, below: float = 0.5
) -> list[Axes]:
    """A new figure with a panel for each term: its band, or its surface.

    Ticks show the rows. They are red where the loss's weight is `below` that share of the largest.

    Args:
        fitted: `Diagnostics`, or a fit that `jk.diagnose` takes.
        level: As in `Effect.band`, like `simultaneous`.

    Examples:
        >>> x = jax.random.normal(jax.random.key(0), (30, 2))
        >>> kernel = jk.kernels.Additive(jk.kernels.Gaussian())
        >>> model = jk.fit(kernel, x, x[:, 0], jk.losses.Square(), 0.01)
        >>> print([ax.get_title() for ax in jk.plot.effects(model)])
        ['x0', 'x1']
    """
    found = fitted if isinstance(fitted, Diagnostics) else diagnose(fitted)
    terms, inputs = found.terms(), found._columns()
    weights = np.reshape(found.loss_weights, (len(found.loss_weights), -1)).max(1)
    is_marked = (weights > 0) & (weights < below * weights.max())
    across = min(len(terms), 3)
    down = -(-len(terms) // across)
    figure = pyplot.figure(figsize=(3.4 * across, 2.8 * down), layout="constrained")
    for k, (title, effect) in enumerate(terms.items(), 1):
        ax = figure.add_subplot(down, across, k, title=title)
        _panel(ax, effect, level, simultaneous)
        if (name := ax.get_xlabel()) not in inputs:
            continue
        places, along = inputs[name], effect.at[name]
        if along.dtype.kind not in "fiu":
            known = {label: k for k, label in enumerate(along)}
            places = np.array([known.get(label, np.nan) for label in places])
        for rows, colour in ((weights > 0) & ~is_marked, "0.6"), (is_marked, "C3"):
            heights = np.full(rows.sum(), 0.03)
            ax.plot(places[rows], heights, "|", c=colour, transform=ax.get_xaxis_transform())
    return [ax for ax in figure.axes if ax.get_title()]
