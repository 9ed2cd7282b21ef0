"""Algorithm 1 in NumPy and SciPy, and finite differences."""

import numpy as np
from scipy import optimize


def gudermannian(u):
    return np.arctan(np.sinh(np.clip(u, -50, 50)))


def location(values, s, psi=gudermannian):
    low, high = values.min(), values.max()
    return optimize.brentq(
        lambda t: psi((values - t) / s).sum(), low, high, xtol=1e-300, rtol=1e-15
    )


def assess(losses, pivot=np.mean):
    """The objective and the next weights."""
    deviations = losses - pivot(losses)
    s = np.median(np.abs(deviations)) / 0.8263717 / np.arccosh(4 / 3)
    u = np.where(deviations == 0, 1e-100, deviations / s)
    return location(losses, s), gudermannian(u) / u


def reweight(solve, n, pivot=np.mean):
    """`solve(weights)` gives a fit, its losses and its penalty. Returns fit, weights, history."""
    best, history, weights = None, [], np.ones(n)
    for _ in range(51):
        fit, losses, penalty = solve(weights)
        theta, following = assess(losses, pivot)
        if history and theta + penalty >= history[-1]:
            break
        best, weights = (fit, weights), following
        history.append(theta + penalty)
        if len(history) > 1 and history[-2] - history[-1] <= 1e-5 * history[-2]:
            break
    return *best, np.pad(history, (0, 51 - len(history)), mode="edge")


def frlm(x, y, pivot=np.mean):
    def solve(weights):
        root = np.sqrt(weights)
        coef = np.linalg.lstsq(x * root[:, None], (y.T * root).T)[0]
        return coef, ((y - x @ coef).reshape(len(y), -1) ** 2).sum(1), 0

    return reweight(solve, len(y), pivot)


def slope(fn, h=1e-6):
    """The derivative at zero."""
    return (np.asarray(fn(h)) - np.asarray(fn(-h))) / (2 * h)
