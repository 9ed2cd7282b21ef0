"""What a solver needs to know of a formula of one number, found by trying it at a few points.

Everything here works on all the terms at once, and has no derivative unless it says so.

A term's *anchor* is a prediction near which its loss is least: y for a loss of the residual, log y
under a log link. It serves as the term's target. Any value would pose the same problem, but this
one lets a solve centre the targets, measure their spread, and take a first step to near them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkern._inputs.by_row import row_values, with_row_values
from jaxkern._numerics.arrays import eps, huge, positive_or_one, ratio
from jaxkern._numerics.bisection import last_where, resolution
from jaxkern._runtime.attach import attach, differentiate_as
from jaxkern._runtime.loops import scan
from jaxkern._runtime.trees import stop_gradient
from jaxkern.convex import PiecewiseLinear
from jaxkern.convex._base import LIKELY_POINTS

PerTerm = Float[Array, " terms"]
Points = Float[Array, "*points terms"]

_LADDER = 4.0 ** np.arange(-8, 5)  # Distances from an anchor, in units, at which to probe.
_NEAR = 1 / 16  # In units: the slope at this distance from an anchor is a typical one.
# A row on the edge of its domain holds back at most all the others, whose slopes are typical. So a
# penalty of this many times their sum keeps it there.
_PENALTY = 4


class Entries(NamedTuple):
    """A formula with the label of each term."""

    loss: Any
    y: PerTerm

    def values(self, points: Points) -> Points:
        def of_entry(y: Array, point: Array, *values: Array) -> Array:
            return with_row_values(self.loss, values)._of_entry(y, point)

        return jnp.vectorize(of_entry)(self.y, points, *row_values(self.loss))

    def tangents(self, points: Points) -> tuple[Points, Points]:
        """The values and the slopes. Forward mode takes no NaN from a branch that is not chosen."""
        return jax.jvp(self.values, (points,), (jnp.ones_like(points),))


def least_of(values: Callable[[Array], Array], candidates: list[Array]) -> tuple[Array, Array]:
    """For each term, the first candidate of least value, and whether that is finite."""
    points = jnp.stack(jnp.broadcast_arrays(*candidates))
    found = values(points)
    is_finite = jnp.isfinite(found) & jnp.all(jnp.isfinite(points).reshape(*found.shape, -1), -1)
    best = jnp.argmin(jnp.where(is_finite, found, jnp.inf), 0)
    index = best.reshape(1, -1, *[1] * (points.ndim - 2))
    return jnp.take_along_axis(points, index, 0)[0], jnp.any(is_finite, 0)


def usual_anchors(y: Array) -> list[Array]:
    return [y, jnp.log(jnp.abs(y)), *(jnp.full_like(y, k) for k in (0, 1, -1))]


def anchors(entries: Entries, counted: Array) -> tuple[PerTerm, Bool[Array, " terms"]]:
    """Each term's anchor, and whether it has one."""
    y = entries.y
    anchor, is_found = least_of(entries.values, usual_anchors(y))
    # A loss that has no minimum, like that of a count of zero, gets the furthest of the others.
    extremes = [s * jnp.max(jnp.where(is_found & counted, s * anchor, -jnp.inf)) for s in (-1, 1)]
    anchor, is_found = least_of(entries.values, [anchor, *extremes])
    others = np.array(LIKELY_POINTS, y.dtype)[:, None]
    others = jnp.concatenate([y + others, y * others, 0 * y + others])
    is_finite = jnp.isfinite(entries.values(others))
    other = jnp.take_along_axis(others, jnp.argmax(is_finite, 0)[None], 0)[0]
    return jnp.where(is_found, anchor, other), is_found | jnp.any(is_finite, 0)


def unit_of(anchor: Array) -> Float[Array, ""]:
    """The size of a typical prediction: a geometric mean, which no outlier sways."""
    logs = jnp.log(positive_or_one(jnp.abs(anchor)))
    return jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(anchor != 0), 1).astype(logs.dtype))


def probes(anchor: Array, unit: Array) -> Array:
    """Points on either side of the anchors, in increasing order."""
    distances = np.concatenate([-_LADDER[::-1], _LADDER]).astype(anchor.dtype)
    return anchor + distances.reshape(-1, *[1] * anchor.ndim) * unit


def _with_noise(size: Points) -> Points:
    """A generous bound on a formula's rounding. Its parts may be as large as it is a unit away."""
    size = jnp.where(jnp.isfinite(size), size, 0)
    at = int(np.flatnonzero(_LADDER == 1)[0])
    return eps(size) ** 0.5 * (
        size + jnp.minimum(size[len(_LADDER) + at], size[-len(_LADDER) - 1 - at])
    )


def looks_convex(points: Points, values: Points, slopes: Points) -> Bool[Array, " terms"]:
    """Whether each of the `probes` is above its neighbours' tangents, with no hole between."""
    is_finite = jnp.isfinite(values)
    noise = _with_noise(jnp.abs(values) + jnp.abs(slopes * points))
    noise = noise[1:] + noise[:-1]
    rise = jnp.diff(values, axis=0)
    run = jnp.diff(points, axis=0)
    is_below = (rise < slopes[:-1] * run - noise) | (rise > slopes[1:] * run + noise)
    # The values of a formula with a large constant hide much that its slopes show.
    noise = _with_noise(jnp.abs(slopes))
    is_below |= jnp.diff(slopes, axis=0) < -(noise[1:] + noise[:-1])
    usable = is_finite & jnp.isfinite(slopes)
    stretches = is_finite[0] + jnp.sum(is_finite[1:] & ~is_finite[:-1], 0)
    return ~jnp.any(is_below & usable[1:] & usable[:-1], 0) & (stretches <= 1)


class Continuation(NamedTuple):
    """Beyond each of two `edges` a term goes on as a line that rises by `rises` for each unit.

    An edge is the end of the domain, or else where the slope is beyond any that matters. So every
    prediction has a finite loss and slope, and a solver may start at zero or overshoot. The result
    is convex and nowhere above the formula, so its dual bounds the true optimum too. The two have
    the same optimum if no dual reaches the slope of a line: they are an exact penalty.
    """

    edges: Float[Array, "terms 2"]
    rises: Float[Array, "terms 2"]
    typical_slope: PerTerm


def continuation(entries: Entries, anchor: PerTerm, unit: Array, others: Any) -> Continuation:
    """`others` is the weight of all the terms, over each one's own."""
    sides = np.array([[-1], [1]], anchor.dtype)
    levels = jnp.stack([0 * unit, jnp.min(anchor), jnp.max(anchor)])[:, None] + 0 * anchor
    values, slopes = entries.tangents(jnp.concatenate([anchor + sides * _NEAR * unit, levels]))
    slopes = jnp.where(jnp.isfinite(values + slopes), jnp.abs(slopes), 0)
    largest = jnp.max(slopes)
    limit = jnp.where(largest > 0, largest / eps(anchor), jnp.inf)

    def is_inside(points: Points) -> Array:
        values, slopes = entries.tangents(points)
        return jnp.isfinite(values) & ~(jnp.abs(slopes) >= limit)

    far = anchor + sides * unit / eps(anchor)
    edges = last_where(is_inside, anchor + 0 * far, far, unit)
    rises = jnp.fmax(sides * entries.tangents(edges)[1], 0)
    rises += _PENALTY * others * positive_or_one(largest)
    edges = jnp.where(edges == far, sides * huge(anchor) / 4, edges)
    return Continuation(edges.T, rises.T, jnp.max(slopes[:2], 0))


def moving_edges(edges: Float[Array, "terms 2"], entries: Entries, size: PerTerm) -> Array:
    """`edges`, with their derivatives in the labels and the parameters.

    A formula's program gives no derivative for the point at which it turns infinite. So these are
    central differences, which are exact for an edge that is linear, such as `prediction >= y`.
    """
    return attach(edges, (entries, size), _edge_tangent)


def _edge_tangent(args: tuple[Entries, PerTerm], edges: Array, tangents: Any) -> Array:
    (entries, size), edges = stop_gradient((args, edges.T))
    sides = np.array([[-1], [1]], edges.dtype)
    inner = edges - sides * jnp.minimum(size, (edges[1] - edges[0]) / 2)
    leaves, structure = jax.tree.flatten(entries)
    change = jnp.zeros_like(edges)
    for k, tangent in enumerate(structure.flatten_up_to(tangents[0])):
        if tangent is None:
            continue
        step = eps(edges) ** (1 / 3) * jnp.where(leaves[k] != 0, jnp.abs(leaves[k]), jnp.min(size))

        def edges_at(value: Array, k: int = k) -> Array:
            moved = structure.unflatten([*leaves[:k], value, *leaves[k + 1 :]])
            return last_where(
                lambda p: jnp.isfinite(moved.values(p)), inner, edges + sides * size, size
            )

        below, above = jax.vmap(edges_at)(jnp.stack([leaves[k] - step, leaves[k] + step]))
        change += (above - below) / (2 * step) * tangent
    return change.T


class Corners(NamedTuple):
    """Of a piecewise-linear formula, as a function of the residual."""

    kinks: Float[Array, "count terms"]  # Infinite where a term has run out of them.
    inner: Float[Array, "count+1 terms"]  # A residual within each piece.


def corners(entries: Entries, anchor: PerTerm, unit: Array, count: int) -> Corners:
    """From left to right, each kink is where the slope stops being what it was."""
    size = jnp.abs(anchor) + unit
    far = size / eps(anchor)

    def slope(residual: Array) -> Array:
        return -entries.tangents(anchor - residual)[1]

    noise = 16 * eps(anchor) * jnp.maximum(jnp.abs(slope(-far)), jnp.abs(slope(far)))

    def advance(start: PerTerm, _: None) -> tuple[PerTerm, PerTerm]:
        level = slope(start)
        kink = last_where(lambda r: jnp.abs(slope(r) - level) <= noise, start, far, size)
        beyond = jnp.minimum(kink + 4 * resolution(kink, size), far)
        kink = jnp.where(jnp.abs(kink) <= resolution(kink, size), 0, kink)
        return beyond, jnp.where(beyond < far, kink, jnp.inf)

    kinks = scan(advance, -far, None, count)[1]
    first = jnp.where(jnp.isfinite(kinks[0]), kinks[0], 0) - size
    widths = jnp.diff(kinks, axis=0, append=jnp.inf)
    later = jnp.where(jnp.isfinite(kinks), kinks + jnp.minimum(widths / 2, size), -jnp.inf)
    return Corners(kinks, jax.lax.cummax(jnp.vstack([first, later])))


def pieces(entries: Entries, anchor: PerTerm, found: Corners) -> tuple[PiecewiseLinear, PerTerm]:
    """The terms as one function with arrays over them, and their least values. It has derivatives.

    A kink moves with the point at which the lines on its two sides meet.
    """
    values, slopes = entries.tangents(anchor - found.inner)
    slopes = -slopes
    heights = values - slopes * found.inner
    kinks = [0 * anchor]
    for k, kink in enumerate(found.kinks):
        lines = heights[k] - heights[k + 1], slopes[k + 1] - slopes[k]
        exists = jnp.isfinite(kink)
        kink = differentiate_as(jnp.where(exists, kink, 0), ratio, *lines)
        kinks.append(jnp.where(exists, kink, kinks[-1]))
    function = PiecewiseLinear(slopes, kinks[1:])
    level = values[0] - function.entries(found.inner[0])
    noise = 8 * resolution(
        values[0], jnp.abs(slopes[0]) * (jnp.abs(anchor) + jnp.abs(found.inner[0]))
    )
    return function, level - stop_gradient(jnp.where(jnp.abs(level) <= noise, level, 0))


def matches(points: Points, values: Points, expected: Points) -> Bool[Array, " terms"]:
    """Whether two ways to the `values` at the `probes` agree."""
    steepest = jnp.max(jnp.abs(ratio(values[-1] - values[0], points[-1] - points[0])))
    noise = _with_noise(jnp.abs(values) + steepest * jnp.abs(points))
    return jnp.all(jnp.abs(values - expected) <= noise, 0)
