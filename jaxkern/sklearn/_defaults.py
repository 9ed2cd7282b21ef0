"""Default hyperparameters, from the leave-one-out errors and likelihoods of ridge fits.

It runs in NumPy on a sample of the distinct rows, so it compiles next to nothing, and neither the
scale of the weights nor a repeated row has a say. Under a loss of bounded influence the fits are to
targets pulled in towards the last fit, so that outliers have none either.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxkern._inputs.by_row import row_values
from jaxkern._runtime.compilation import compiled
from jaxkern.convex._base import ConvexFunction
from jaxkern.kernels import Laplace, Linear
from jaxkern.kernels._base import Precomputed
from jaxkern.losses import Square
from jaxkern.losses._base import as_loss, require_no_grid
from jaxkern.sklearn._candidates import by_relevance, candidates, variation_between_neighbours
from jaxkern.sklearn._ridge import RidgePath
from jaxkern.sklearn._rows import distinct, typical, varying, weighted_median
from jaxkern.sklearn._sample import sample_rows
from jaxkern.sklearn._working import working_targets

_SAMPLE = 800  # An eigendecomposition of this size takes a tenth of a second.
_CLIP = 2.5  # Robust standard deviations beyond which a residual is pulled in.
_GROSS = 2  # Times that, beyond which its row is left out.
_ROUNDS = 5  # Of pulling the targets in and fitting again.
# A candidate's error is multiplied by exp(handicap / rows), as in Akaike's criterion, so a handicap
# decides on few rows and fades on many. These three were set on the data of `benchmarks.defaults`.
_HANDICAP_PER_ROOT_FREEDOM = 12  # Times the square root of the degrees of freedom.
_HANDICAP_PER_OCTAVE = 8  # For each factor of two away from the usual lengthscale.
_HANDICAP_PER_DECADE = 16  # For each factor of ten by which `lam` is below 1 / rows.
_HIDDEN_NOISE = 0.15  # See `_least_lam`. It was set on casp.csv.
_STRAYS = 1 / 500  # Misclassifying this share of the rows counts as no mistake.
_TIE = 1e-3  # A rougher fit must be better by this share.


def chosen_loss(loss: Any, default: Any = Square()) -> Any:
    loss = default if loss is None else loss
    if row_values(loss):
        raise TypeError("scikit-learn cannot split the values of a `ByRow`. Use `jk.fit` for it.")
    require_no_grid(as_loss(loss), "a search over `loss__{name}`")
    return loss


class Task(NamedTuple):
    """What is to be fitted. For curves, `outputs` is the Gram of the grid under its `measure`."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    loss: Any
    intercept: bool
    classes: bool = False
    outputs: np.ndarray | None = None
    measure: np.ndarray | None = None
    offset: np.ndarray | None = None
    covariates: np.ndarray | None = None
    separate: bool = False  # Whether each column of `y` gets a `lam` of its own.


class Subsample(NamedTuple):
    """The distinct rows on which the choice is made."""

    rows: np.ndarray
    weights: np.ndarray
    share: float  # Of all the distinct rows.


class Choice(NamedTuple):
    """For separate targets, `lam` and what belongs to it are vectors."""

    kernel: Any
    lam: Any
    slope: Any  # By which the loss's `lam` exceeds that of ridge regression.
    rows: np.ndarray
    coef: np.ndarray  # Of the ridge fit on those rows, which are the sample's less any outliers.
    usual: Any = None  # The `lam` at which the kernel's variance equals the noise's.
    least: Any = None
    sample: Subsample | None = None
    is_safe: bool = False  # Whether the fit already tells the classes apart: see `_pilot`.


@compiled
def _gradients(loss: Any, residuals: Any, measure: Any) -> Array:
    function = loss if measure is None or loss.elementwise else loss.under(measure)
    return jax.vmap(function.gradient)(residuals)


def _influence(task: Task, residuals: np.ndarray) -> np.ndarray:
    if not isinstance(task.loss, ConvexFunction) or type(task.loss) is Square:
        return residuals
    return np.asarray(_gradients(task.loss, residuals, task.measure))


def _slope(task: Task, residuals: np.ndarray) -> float:
    """Var ψ / Cov(ψ, r) for the loss's gradient ψ.

    The loss acts as the square loss times the mean of ψ′, on noise of variance Var ψ over that
    mean squared. A ridge fit's best `lam` is in proportion to the variance of its noise.
    """
    for stretch in 2.0 ** np.arange(40):  # A tube may hold every residual.
        r = stretch * residuals
        psi = _influence(task, r)
        if np.mean(psi != 0) >= 0.2:
            psi = psi - psi.mean(0)
            return float(np.sum(psi**2) / np.sum(psi * r)) if np.sum(psi * r) > 0 else 1.0
    return 1.0


class _Pilot(NamedTuple):
    score: float
    kernel: Any
    lam: np.ndarray  # One, or one for each column.
    least: float
    unit: float
    coef: np.ndarray
    residuals: np.ndarray
    is_safe: bool


def _pilot(
    task: Task, ridges: list[Any], shares: np.ndarray, y: np.ndarray, target: np.ndarray, limit: Any
) -> _Pilot:
    """Of the ridge fits to `target`, that of least Huber loss on `y`, with its knee at `limit`."""
    gains = np.ones(1)
    forth = None
    back = None
    if task.outputs is not None and task.measure is not None:
        root = np.sqrt(task.measure)
        gains, basis = np.linalg.eigh(root[:, None] * task.outputs * root)
        gains = np.maximum(gains, 0)
        forth = root[:, None] * basis
        back = basis.T / root
    # Rounding bounds `lam` from below. A rounded Gram does the more so, the fewer the rows.
    is_rounded = ridges[0][0]._dtype_of_values(task.x) != np.float64
    least = 4e-4 / min(len(y), 400) ** 0.5 if is_rounded else 1e-9
    levels = gains.max() * 10 ** np.arange(0.5, np.log10(least), -1 / 3)
    best = None
    # Whatever the fit, an outlier costs about this much, which would drown the rest.
    excess = np.clip(y - target, -limit, limit)
    constant_part = (excess * (2 * (y - target) - excess))[:, None]
    rotated = target if forth is None else target @ forth

    def pooled(by_column: np.ndarray) -> np.ndarray:
        return by_column if task.separate else by_column.sum(-1, keepdims=True)

    def mean(by_row: np.ndarray) -> np.ndarray:
        return pooled(np.tensordot(shares, by_row, 1))

    for kernel, octaves, ridge in ridges:
        lams = ridge.unit * levels
        coef, left, leverage = ridge.fits(rotated, lams, gains)
        left = (left if back is None else left @ back) + (y - target)[:, None]
        if task.classes:  # A score beyond its label is no error.
            left = np.where(left * (2 * y - 1)[:, None] > 0, left, 0)
        clipped = np.clip(left, -limit, limit)
        scores = mean(clipped * (2 * left - clipped) - constant_part)
        if not task.classes:  # This varies less from sample to sample, but trusts the kernel more.
            scores += len(gains) * pooled(ridge.evidence(rotated, lams, gains))
        if np.isfinite(limit).all():  # A lone outlier drags the fit, which no other row notices.
            odds = 1 / np.maximum(1 - leverage.mean(2, keepdims=True), 1e-12) - 1
            scores += mean(np.minimum(abs(y - target)[:, None], odds * limit / 2) ** 2)
        # On few rows one fit among so many wins by luck. Each pays for its degrees of freedom,
        # and for how far it is from the usual lengthscale and from the usual lam of 1 / rows.
        freedom = np.abs(leverage.mean(2).sum(0))
        handicap = _HANDICAP_PER_ROOT_FREEDOM * np.sqrt(freedom) + _HANDICAP_PER_OCTAVE * octaves
        if type(kernel) is not Linear:  # No lam makes it more flexible than least squares.
            decades = np.maximum(-np.log10(levels / gains.max() * len(y)), 0)
            handicap += _HANDICAP_PER_DECADE * decades
        handicap *= 1 if task.classes else min(12 / len(y), 1)  # Only a few labels decide a score.
        scores += np.expm1(handicap / len(y))[:, None] * mean(clipped**2)
        k = np.argmax(scores <= scores.min(0) + _TIE * abs(scores.min(0)), 0)
        score = np.take_along_axis(scores, k[None], 0).sum()
        coef, left = (np.take_along_axis(a, k[None, None], 1)[:, 0] for a in (coef, left))
        mistakes = np.sum((y - left).argmax(1) != y.argmax(1)) if task.classes else np.inf
        if best is None or score < best.score - _TIE * abs(best.score):
            is_safe = bool(mistakes <= _STRAYS * len(y) and octaves <= 1)
            best = _Pilot(score, kernel, lams[k], lams[-1], ridge.unit, coef, left, is_safe)
        # Separate classes are all classified rightly by many kernels. The roughest then has the
        # least score, but draws its boundary so tightly around a small class that new members fall
        # outside. So a kernel that is only an octave too smooth, and all but never errs, stays.
        if best.is_safe:
            break
    assert best is not None
    return best


def _least_lam(pilot: _Pilot, points: np.ndarray, sampled: float) -> float:
    """A floor on `lam` for all the rows, of which `points` are the share `sampled`.

    A rough kernel varies so much between neighbours that, on a sample, it absorbs any smaller
    noise, and interpolation scores as well as smoothing. All the rows are closer together, and
    would have that noise fitted. So it is taken to be a share of that variation. Such a Gram is
    also far from singular, so rounding allows a `lam` that goes on falling as 1 / √n.
    """
    if sampled == 1 or type(pilot.kernel) is not Laplace:
        return pilot.least
    noise = _HIDDEN_NOISE * variation_between_neighbours(pilot.kernel, points)
    return max(noise * sampled / len(points), pilot.least * sampled**0.5)


def _limit(residuals: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return _CLIP * 1.4826 * np.array([typical(column, shares) for column in residuals.T])


def choose(
    kernel: Any, lam: Any, task: Task, robust: bool = False, any_family: bool = False
) -> Choice:
    """`lam` if it is None, and the lengthscales if `kernel` is a class.

    With `any_family`, a rough kernel competes with that class wherever the rows are sampled.
    """
    x = task.x
    y = task.y.reshape(len(task.x), -1).astype(float)
    if lam is not None and not isinstance(kernel, type):
        return Choice(kernel, lam, 1.0, np.arange(0), y[:0])
    curvature = 1.0
    if not task.classes:
        given = y, task.weights, task.loss, task.intercept, task.offset, task.covariates
        y, curvature = working_targets(*given)
        task = task._replace(y=y)
    points = x[:, :: -(-len(x) // 64)] if isinstance(kernel, Precomputed) else x
    rows, weights, _ = distinct(points, y, task.weights)
    labels = y[rows].argmax(1) if task.classes else None
    inputs = None if isinstance(kernel, Precomputed) else x[rows]
    some, weights = sample_rows(inputs, labels, weights, _SAMPLE)
    if any_family and len(rows) > _SAMPLE:
        kernel = kernel, Laplace
    found = _on_rows(kernel, task, rows[some], weights, len(rows), robust)
    return found._replace(
        lam=found.lam * curvature if lam is None else lam,
        usual=found.usual * curvature,
        least=found.least * curvature,
        sample=Subsample(rows[some], weights, len(some) / len(rows)),
    )


def _choice(pilot: _Pilot, slope: Any, x: np.ndarray, rows: np.ndarray, population: int) -> Choice:
    """n · lam is the ratio of noise to signal, so more rows want less of a penalty."""
    sampled = len(rows) / population
    least = _least_lam(pilot, x[rows], sampled)
    lams = np.maximum(pilot.lam * sampled, least), pilot.unit / population, least
    lam, usual, least, slope = (
        (slope * a).item() if len(pilot.lam) == 1 else slope * a for a in (*lams, 1)
    )
    return Choice(pilot.kernel, lam, slope, rows, pilot.coef, usual, least, None, pilot.is_safe)


def _on_rows(
    kernel: Any,
    task: Task,
    rows: np.ndarray,
    weights: np.ndarray,
    population: int,
    robust: bool,
    without_outliers: bool = False,
) -> Choice:
    x = task.x
    shares = weights / weights.sum()
    y = task.y.reshape(len(x), -1)[rows].astype(float)
    ridges = [
        (k, o, RidgePath(g, shares, task.intercept))
        for k, o, g in candidates(kernel, x, rows, shares)
    ]
    # Rows in proportion to their shares, and always as many, so that one program serves.
    spaced = np.searchsorted(np.cumsum(shares), (np.arange(512) + 0.4999) / 512)
    if task.classes:
        pilot = _pilot(task, ridges, shares, y, y, np.inf)
        # A loss of classes is flatter than the square, but few rows want its penalty all the same.
        flatter = np.clip(200 / len(y), 0.1, 1)
        return _choice(pilot._replace(lam=pilot.lam * flatter), np.ones(1), x, rows, population)
    centre = weighted_median(y, shares)
    residuals = y - centre
    y = y - centre * task.intercept
    far = np.full((len(spaced), y.shape[1]), 1e6 * typical(residuals, shares))
    robust = robust or abs(_influence(task, 4 * far)).sum() <= 2 * abs(_influence(task, far)).sum()
    # Separate targets share the kernel, in whose choice none may count more for its units.
    units = np.array([typical(each, shares) for each in residuals.T]) if task.separate else 1
    y = y / units
    residuals = residuals / units
    pilot = None
    target = y
    limit = of_targets = _limit(residuals, shares) if robust else np.inf
    for turn in range(_ROUNDS if robust else 1):
        limit = _limit(residuals, shares) if turn else limit
        target = y - (residuals - np.clip(residuals, -limit, limit))
        pilot = _pilot(task, ridges, shares, y, target, limit)
        residuals = pilot.residuals
    assert pilot is not None
    # Even pulled in, an outlier is noise that favours too smooth a fit. A row is surely one if it
    # is far from the fit on the scale of the targets too, so start again without those.
    kept = np.mean(abs(residuals) > np.maximum(_GROSS * limit, of_targets), 1) <= 0.5
    if not without_outliers and 0.5 < kept.mean() < 1:
        return _on_rows(kernel, task, rows[kept], weights[kept], population, robust, True)
    features = varying(x[rows]).sum()
    by_feature = isinstance(kernel, type | tuple) and y.shape[1] == 1 and len(y) >= 10 * features
    for margin in (features / len(y), 0) if by_feature else ():
        more = by_relevance(pilot.kernel, x[rows], shares, pilot.coef)
        ridges = [(k, o, RidgePath(g, shares, task.intercept)) for k, o, g in more]
        other = _pilot(task, ridges, shares, y, target, limit) if ridges else pilot
        # These lengthscales have seen the rows that score them, so they must first win by a margin.
        if other.score >= pilot.score - margin * abs(pilot.score):
            break
        pilot = other
        residuals = other.residuals
    residuals = units * np.clip(residuals, -limit, limit)[spaced]
    slopes = np.array([_slope(task, each) for each in np.hsplit(residuals, len(pilot.lam))])
    return _choice(pilot, slopes, x, rows, population)
