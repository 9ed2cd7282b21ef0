"""The problems and competitors of Holland and Ikeda's experiments, in NumPy and SciPy."""

import warnings

import numpy as np
from scipy import optimize, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import HuberRegressor

FAMILIES = ("normal", "log-normal", "Pareto", "Weibull")
SDS = np.linspace(0.3, 20, 15)
SDLOGS = (0.3, 0.5, 0.75, 1, 1.1, 1.2, 1.3, 1.4, 1.5, 1.55, 1.6, 1.625, 1.65, 1.7, 1.73)
SHAPES = (0.99, 0.9, 0.8, 0.7, 0.65, 0.6, 0.55, 0.525, 0.5, 0.475, 0.45, 0.425, 0.4, 0.375, 0.35)


def noise(rng, family, level, shape):
    """Noise of mean zero, at a level from 1 to 15."""
    sd, sdlog, k = SDS[level - 1], SDLOGS[level - 1], SHAPES[level - 1]
    if family == "normal":
        return rng.normal(0, sd, shape)
    if family == "log-normal":
        return rng.lognormal(0, sdlog, shape) - np.exp(sdlog**2 / 2)
    if family == "Weibull":
        return rng.weibull(k, shape) - special.gamma(1 + 1 / k)
    a = optimize.brentq(lambda a: a / ((a - 1) ** 2 * (a - 2)) - sd**2, 2 + 1e-9, 100)
    return 1 + rng.pareto(a, shape) - a / (a - 1)


def draw(rng, family, level, trials, n, d):
    """Inputs, targets and true coefficients for each trial."""
    k = rng.integers(1, 501, (trials, d))
    coef = np.pi / 4 + (-1.0) ** (k - 1) * (k - 1) * np.pi / 8
    x = rng.normal(size=(trials, n, d))
    return x, np.einsum("tnd,td->tn", x, coef) + noise(rng, family, level, (trials, n)), coef


def ols(x, y):
    return np.linalg.lstsq(x, y)[0]


def lad(x, y):
    """Least absolute deviations: the multipliers of its dual linear programme."""
    start = ols(x, y)
    dual = optimize.linprog(x @ start - y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=(-1, 1))
    return start - dual.eqlin.marginals


def _block_fits(x, y):
    n, d = x.shape
    blocks = np.array_split(np.arange(n), max(2, n // (2 * d)))
    return np.array([ols(x[rows], y[rows]) for rows in blocks])


def geomed(x, y):
    """Minsker's geometric median of the blocks' fits, by Weiszfeld's iteration."""
    fits = _block_fits(x, y)
    point = fits.mean(0)
    for _ in range(200):
        pull = 1 / np.maximum(np.linalg.norm(fits - point, axis=1), 1e-12)
        last, point = point, pull @ fits / pull.sum()
        if np.linalg.norm(point - last) < 1e-4 / pull.mean():
            break
    return point


def hs(x, y):
    """Hsu and Sabato's choice: the block's fit of least median distance to the others."""
    fits = _block_fits(x, y)
    distances = np.sort(np.linalg.norm(fits[:, None] - fits, axis=2), axis=1)[:, 1:]
    return fits[np.argmin(np.median(distances, axis=1))]


def bjl(x, y):
    """Brownlees, Joly and Lugosi's minimiser of Catoni's estimate, in 500 evaluations as in R."""
    start = ols(x, y)
    s = np.std((y - x @ start) ** 2, ddof=1) * np.sqrt(len(y) / 2)

    def catoni(coef):
        z = (y - x @ coef) ** 2 / s
        theta = z.sum() / len(z)
        for _ in range(100):
            u = z - theta
            size = np.abs(u)
            growth = size + u * u / 2
            psi = np.copysign(np.log1p(growth), u)
            step = psi.sum() / ((1 + size) / (1 + growth)).sum()
            if abs(step) > 1:  # Newton's method may diverge from here; reweighting cannot.
                step = psi.sum() / (psi / u).sum()
            theta += step
            if abs(step) < 1e-5:
                break
        return theta

    options = {"maxfev": 500, "xatol": np.inf, "fatol": 1e-8 * catoni(start)}
    return optimize.minimize(catoni, start, method="Nelder-Mead", options=options).x


def huber(x, y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return HuberRegressor(alpha=0, fit_intercept=False, max_iter=1000).fit(x, y).coef_


def frlm(x, y, newton=True, tol=1e-5, max_steps=50):
    """Algorithm 1 for full-rank `x`, locating by jaxkern's Newton steps or by update (3)."""

    def assess(coef, offset):
        losses = (y - x @ coef) ** 2
        pivot = losses.mean()
        s = np.median(np.abs(losses - pivot)) / (0.8263717 * np.arccosh(4 / 3))
        u = (losses - pivot) / s
        for _ in range(200):
            t = np.tanh((u - offset) / 2)
            slope = ((1 - t * t) / (1 + t * t)).sum() if newton else len(t)
            step = 2 * np.arctan(t).sum() / slope
            offset += min(max(step, -1), 1)
            if abs(step) <= 1e-7:
                break
        return u, offset, pivot + s * offset

    coef = np.linalg.solve(x.T @ x, x.T @ y)
    u, offset, objective = assess(coef, 0.0)
    for _ in range(max_steps):
        weighted = x.T * (2 * np.arctan(np.tanh(u / 2)) / u)
        new = np.linalg.solve(weighted @ x, weighted @ y)
        u, offset, lower = assess(new, offset)
        if lower >= objective:
            break
        coef, settled, objective = new, objective - lower <= tol * objective, lower
        if settled:
            break
    return coef
