"""Every entry point behind one signature, for the tests that all of them must pass."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxkern as jk

L, KERNEL = jk.losses, jk.kernels.Gaussian(1.0)
_rng = np.random.default_rng(0)
X = _rng.normal(size=(12, 2))
Y = np.sin(X[:, 0]) + 0.2 * _rng.standard_t(3, 12)
X[4], Y[4] = X[0], Y[0]  # These rows are in one fold.
FOLDS = np.arange(12) % 2
NEW = _rng.normal(size=(3, 2)).astype(np.float32)
WEIGHTS = np.array([1.0, 2, 1, 3, 1, 1, 2, 1, 1, 0, 1, 2])
MASK = np.arange(12) != 7


class Entry(NamedTuple):
    function: Callable
    call: Callable  # Of the function, x, y, a positive number and keywords.
    value: Callable  # Of the result and x.
    shifts: bool = True  # Whether the value moves with y when there is an intercept.
    fits: bool = True  # Whether it takes `weights` and `intercept` at all.

    def __call__(self, x, y, p, **keywords):
        return self.call(self.function, x, y, p, **keywords)


def _called(model, x):
    return model(NEW)


def _predicted(result, x):
    return result.predict(KERNEL(NEW, x))


def _fit(loss, **fixed):
    return Entry(jk.fit, lambda f, x, y, p, **k: f(KERNEL, x, y, loss, p, **fixed, **k), _called)


def _descend(rule):
    def call(f, x, y, p, **k):
        return f(KERNEL(x), y, rule, step_size=p, max_steps=9, **k)

    return Entry(jk.flows.descend, call, _predicted)


def _build(params):
    return params[1], L.Square(), params[0]


def _tune(f, x, y, p, **k):
    gram = jk.grams.Features(x)
    return f(_build, (jnp.asarray(p), gram), y, folds=FOLDS, steps=1, positive=(True, False), **k)


def _estimate(f, x, y, p, intercept=None, **k):
    return f(y, rho=jk.robust.Huber(10 * p), full_output=True, **k)


def _search(f, x, y, p, **k):
    return f(jk.kernels.Gaussian([0.5, 1.0, 2.0]), x, y, L.Square(), p, folds=FOLDS, **k)


def _fit_curves(f, x, y, p, **k):
    """Four curves. Rows 0 and 4 are the same observation of the first."""
    kernel, times = jk.kernels.Longitudinal(KERNEL, KERNEL), jnp.asarray(x)[:, 1]
    return f(kernel, np.float32(X[:4, 0]), np.arange(12) % 4, times, y, L.Square(), p, **k)


def _conformal(f, x, y, p, weights=None, intercept=None, **k):
    return f(y, p * jnp.asarray(x)[:, 0], 0.8, scale=p, **k)


def _conformal_quantiles(f, x, y, p, weights=None, intercept=None, **k):
    middle = p * jnp.asarray(x)[:, 0]
    return f(y, middle - 0.1, middle + 0.1, 0.8, scale=p, **k)


def _cv_plus(f, x, y, p, **k):
    return f(KERNEL, x, y, L.Square(), p, 0.8, folds=FOLDS, **k)


def _search_quantiles(f, x, y, p, **k):
    return f(KERNEL, x, y, [0.3, 0.7], jnp.stack([p, 100 * p]), folds=FOLDS, **k)


def _fit_observations(f, x, y, p, weights=None, mask=None, **k):
    observed = jk.Observations(x, y, L.Huber(0.2), weights=weights, mask=mask)
    return f(KERNEL, [observed, jk.Constraint(NEW, jax.grad, upper=0.1)], p, **k)


def _learn(f, x, y, p, **k):
    """Its derivatives hold the choice fixed, so there is nothing to choose."""
    return f(KERNEL, x, y, L.Square(), p, fixed="lengthscale", steps=1, **k)


ENTRIES = {
    "fit": _fit(L.Huber(0.2)),
    "fit with kinks": _fit(L.Pinball(0.3)),
    "solve": Entry(
        jk.solve, lambda f, x, y, p, **k: f(KERNEL(x), y, L.Square(), p, **k), _predicted
    ),
    "path": Entry(
        jk.path,
        lambda f, x, y, p, **k: f(KERNEL(x), y, L.Square(), jnp.stack([p, 2 * p]), **k),
        lambda solutions, x: solutions.fitted,
    ),
    "cross_validate": Entry(
        jk.cross_validate,
        lambda f, x, y, p, **k: f(KERNEL(x), y, L.Square(), p, folds=FOLDS, **k),
        lambda result, x: result.scores,
        shifts=False,
    ),
    "leave_one_out": Entry(
        jk.leave_one_out,
        lambda f, x, y, p, **k: f(KERNEL(x), y, L.Square(), p, **k),
        lambda result, x: result.predictions,
    ),
    "tune": Entry(jk.tune, _tune, lambda result, x: result.score, shifts=False),
    "search": Entry(jk.search, _search, _called),
    "learn": Entry(jk.learn, _learn, _called),
    "fit_observations": Entry(jk.fit_observations, _fit_observations, _called),
    "fit_curves": Entry(jk.fit_curves, _fit_curves, _called),
    "fit_quantiles": Entry(
        jk.fit_quantiles, lambda f, x, y, p, **k: f(KERNEL, x, y, [0.3, 0.7], p, **k), _called
    ),
    "conformal": Entry(
        jk.conformal, _conformal, lambda bands, x: jnp.stack(bands(NEW)), fits=False
    ),
    "conformal_quantiles": Entry(
        jk.conformal_quantiles,
        _conformal_quantiles,
        lambda bands, x: jnp.stack(bands(NEW, NEW + 1)),
        fits=False,
    ),
    "cv_plus": Entry(jk.cv_plus, _cv_plus, lambda bands, x: jnp.stack(bands(NEW)), fits=False),
    "search_curves": Entry(jk.search_curves, functools.partial(_fit_curves, folds=FOLDS), _called),
    "search_quantiles": Entry(jk.search_quantiles, _search_quantiles, _called),
    "diagnose": Entry(
        jk.diagnose,
        lambda f, x, y, p, **k: f(KERNEL, x, y, L.Square(), p, new=NEW, **k),
        lambda found, x: found.model(NEW) + 0 * found.std,
    ),
    "descend": _descend("gradient"),
    "descend by signs": _descend("sign"),
    "gradient_flow": Entry(
        jk.flows.gradient_flow, lambda f, x, y, p, **k: f(KERNEL(x), y, 20 * p, **k), _predicted
    ),
    "penalized": Entry(
        jk.flows.penalized,
        lambda f, x, y, p, **k: f(KERNEL(x), y, np.inf, 10 * p, ridge=0.1, **k),
        _predicted,
    ),
    "penalized_predictions": Entry(
        jk.flows.penalized_predictions,
        lambda f, x, y, p, **k: f(KERNEL(x), y, 1, p, ridge=0.1, **k),
        _predicted,
    ),
    "select": Entry(
        jk.flows.select,
        lambda f, x, y, p, **k: f(
            KERNEL, x, y, lengthscales=[1, 2], folds=FOLDS, step_size=p, max_steps=9, **k
        ),
        _called,
    ),
    "frlm": Entry(
        jk.robust.frlm, lambda f, x, y, p, **k: f(x, y, rho=jk.robust.Huber(10 * p), **k), _called
    ),
    "robust.fit": Entry(jk.robust.fit, lambda f, x, y, p, **k: f(KERNEL, x, y, p, **k), _called),
    "location": Entry(jk.robust.location, _estimate, lambda result, x: result.value),
}
