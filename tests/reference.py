"""Independent references: CVXPY on the primal problem, and finite differences."""

import cvxpy as cp
import numpy as np

import jaxkern as jk

L = jk.losses


def problem(n=14, m=None, seed=0, d=2):
    """Inputs, a Gaussian Gram and noisy targets with one outlier."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, d))
    y = np.sin(x @ rng.normal(size=(d, m or 1))) + 0.2 * rng.normal(size=(n, m or 1)) + 0.5
    y[0] += 3
    return x, gaussian(x, x), y if m else y[:, 0]


def gaussian(x, z, lengthscale=1.0):
    x, z = (np.asarray(a).reshape(len(a), -1) for a in (x, z))
    return np.exp(-((x[:, None] - z) ** 2).sum(-1) / (2 * lengthscale**2))


def extras(y, seed=1, whole_rows=False):
    """Weights with a zero among them, and a mask."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.5, 2, len(y))
    weights[3] = 0
    mask = rng.uniform(size=y.shape) > 0.2
    mask[5] = False
    if whole_rows:
        mask = np.repeat(mask[:, :1], y.shape[1], 1)
    return dict(weights=weights, mask=mask, intercept=True)


def labels(loss, y):
    """Targets of the kind that `loss` takes."""
    if isinstance(loss, L.Hinge | L.Logistic):
        return np.where(y > np.median(y), 1.0, -1.0)
    if isinstance(loss, L.MulticlassHinge | L.Softmax | L.Sparsemax | L.Perceptron):
        return np.eye(y.shape[1])[np.argsort(np.argsort(y[:, 0])) % y.shape[1]]
    return y


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


def _norm(u, p, measure):
    return cp.norm_inf(u) if p == np.inf else cp.pnorm(cp.multiply(measure ** (1 / p), u), p)


def _row_loss(loss, y, f, seen, measure):
    """The loss of one row, from its definition, and the constraints it needs."""
    r, mass = cp.multiply(seen, y - f), measure * seen
    u = cp.Variable(len(y))
    match loss:
        case L.Square():
            return mass @ cp.square(r) / 2, []
        case L.Huber():
            return measure @ cp.square(r - u) / 2 + float(loss.kappa) * _norm(
                u, loss.p, measure
            ), []
        case L.SquaredEpsilonInsensitive():
            return measure @ cp.square(r - u) / 2, [
                _norm(u, loss.p, measure) <= float(loss.epsilon)
            ]
        case L.EpsilonInsensitive():
            return mass @ cp.pos(cp.abs(r) - float(loss.epsilon)), []
        case L.Absolute():
            return mass @ cp.abs(r), []
        case L.Pinball():
            return mass @ cp.maximum(float(loss.tau) * r, (float(loss.tau) - 1) * r), []
        case L.Hinge():
            return mass @ cp.pos(1 - cp.multiply(y, f)), []
        case L.Logistic():
            return mass @ cp.logistic(-cp.multiply(y, f)), []
        case L.MulticlassHinge():
            return seen[0] * (cp.max(f + 1 - y) - f @ y), []
        case L.Perceptron():
            return seen[0] * (cp.max(f) - f @ y), []
        case L.Softmax():
            return seen[0] * (cp.log_sum_exp(f) - f @ y), []
        case L.Sparsemax():
            return seen[0] * (cp.max(u) + cp.sum_squares(f - u) / 2 + 0.5 - f @ y), []
    return loss(r), []


def primal(
    phi,
    y,
    loss,
    lam,
    *,
    weights=None,
    mask=None,
    intercept=False,
    offset=None,
    covariates=None,
    outputs=None,
    measure=None,
    penalty=lambda w: cp.sum_squares(w) / 2,
):
    """The optimal value and fitted values, for features `phi` and an optional output Gram."""
    shape, y = y.shape, np.nan_to_num(y.reshape(len(y), -1))
    n, m = y.shape
    weights = np.ones(n) if weights is None else weights
    seen = np.ones((n, m)) if mask is None else mask.reshape(n, m).astype(float)
    weights = weights * seen.any(1)
    if measure is None:
        measure = np.ones(m) if outputs is None else np.ones(m) / m
    w = cp.Variable((phi.shape[1], m))
    f = phi @ w if outputs is None else phi @ w @ root(outputs).T
    if intercept:
        f = f + np.ones((n, 1)) @ cp.Variable((1, m))
    if offset is not None:
        f = f + offset.reshape(n, -1)
    if covariates is not None:
        f = f + covariates @ cp.Variable((covariates.shape[1], m))
    rows = [_row_loss(loss, y[i], f[i], seen[i], measure) for i in range(n)]
    risk = sum(weight * value for weight, (value, _) in zip(weights, rows, strict=True))
    task = cp.Problem(
        cp.Minimize(risk / weights.sum() + lam * penalty(w)), [c for _, each in rows for c in each]
    )
    task.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return task.value, f.value.reshape(shape)


def central(fn, x, direction=1.0, h=1e-4):
    """The derivative of `fn` along `direction`, by fourth-order central differences."""
    at = [np.asarray(fn(x + k * h * direction)) for k in (-2, -1, 1, 2)]
    return (at[0] - 8 * at[1] + 8 * at[2] - at[3]) / (12 * h)
