"""The primal and dual values of a solution, in NumPy's longest floats and from the definitions."""

import numpy as np

LONG = np.longdouble


def kernel(mix, x, z):
    """A Gaussian, a cubic and a linear kernel, with the weights `mix`."""
    x, z = LONG(x), LONG(z)
    inner = x @ z.T
    gaussian = np.exp(-((x[:, None] - z) ** 2).sum(-1) / 2) if mix[0] else 0
    return mix[0] * gaussian + mix[1] * (inner + 1) ** 3 + mix[2] * inner


def whitened(cross, square):
    """Nyström's features. The centres' Gram `square` gets the ridge that the manual states."""
    size = len(square)
    rest = np.vstack(
        [square + 1e-13 * (np.trace(square) + 20 * square.max()) * np.eye(size), cross]
    )
    for k in range(size):  # Cholesky's method, whose rows below the square are cross · L⁻ᵀ.
        rest[:, k] /= np.sqrt(rest[k, k])
        rest[:, k + 1 :] -= rest[:, k, None] * rest[k + 1 : size, k]
    return rest[size:]


def least_objective(features, y, mass, lam, kappa):
    """Of Huber's loss on few features with an intercept, by reweighted least squares."""
    design = np.c_[features, np.ones(len(y))].astype(float)
    penalty = lam**0.5 * np.eye(design.shape[1])[:-1]
    weights, last = mass, np.inf
    for _ in range(5000):
        root = np.sqrt(weights)
        w = np.linalg.lstsq(np.r_[root * design, penalty], np.r_[root * y, 0 * penalty[:, :1]])[0]
        size = abs(y - design @ w)
        slope = np.minimum(size, kappa)
        value = np.sum(mass * slope * (size - slope / 2)) + np.sum((penalty @ w) ** 2) / 2
        if value > (1 - 1e-13) * last:
            break
        weights, last = mass * np.where(size > kappa, kappa / np.maximum(size, 1e-300), 1), value
    return value


def monomials(series, x):
    """Features whose sum of fourfold products is the tensor kernel of those coefficients."""
    x = LONG(x)
    by_degree = np.ones((len(x), 1)), x, (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    return np.hstack([LONG(c) ** 0.25 * each for c, each in zip(series, by_degree, strict=True)])


def _xlogx(p):
    return p * np.log(np.where(p > 0, p, 1))


def terms(loss, p, y, f, a):
    """The loss at the scores f, the dual's part for a, and how far a is from feasible."""
    r, size = y - f, np.abs(a)
    match loss:
        case "square":
            return r**2 / 2, a * y - a**2 / 2, 0
        case "Huber":
            value = np.where(abs(r) < p, r**2 / 2, p * abs(r) - p**2 / 2)
            return value, a * y - a**2 / 2, size / p - 1
        case "row Huber":
            norm, size = (np.sqrt((v**2).mean(1, keepdims=True)) for v in (r, a))
            value = np.where(norm < p, norm**2 / 2, p * norm - p**2 / 2)
            return value + 0 * r, a * y - a**2 / 2, size / p - 1
        case "squared tube":
            return np.maximum(abs(r) - p, 0) ** 2 / 2, a * y - a**2 / 2 - p * size, 0
        case "tube":
            return np.maximum(abs(r) - p, 0), a * y - p * size, size - 1
        case "power formula":
            return abs(r) ** 1.5 / 1.5, a * y - size**3 / 3, 0
        case "pinball" | "pinball formula":
            return np.maximum(p * r, (p - 1) * r), a * y, np.maximum(a - p, p - 1 - a)
        case "hinge":
            return np.maximum(1 - y * f, 0), a * y, np.maximum(-a * y, a * y - 1)
        case "logistic":
            gain = -_xlogx(a * y) - _xlogx(1 - a * y)
            return np.logaddexp(0, -y * f), gain, np.maximum(-a * y, a * y - 1)
    margins = f - (f * y).sum(1, keepdims=True)
    outside = np.maximum(a - y, abs(a.sum(1, keepdims=True)))
    if loss == "softmax":
        return y * np.logaddexp.reduce(margins, 1)[:, None], -_xlogx(y - a), outside
    return y * (margins + 1 - y).max(1, keepdims=True), (y - a) * (1 - y), outside


def values(loss, p, y, mass, lam, gram, outputs, rho, coef, dual, intercept, linear=None):
    """The primal and dual values, and the infeasibility. With `rho`, `gram` is the features.

    `rho` is that of the elastic net, or "tensor" for the penalty of a tensor kernel of order 4.
    `linear` is the features and the weights of a model that predicts from those, and not `coef`.
    The dual value is raised by this function's own rounding error.
    """
    y, mass, lam, p, coef, dual, intercept = map(LONG, (y, mass, lam, p, coef, dual, intercept))

    def model(c):
        if rho is None:
            h = gram @ c @ outputs
            return h, (c * h).sum() / 2, (c * h).sum() / 2
        scores = gram.T @ c
        if rho == "tensor":
            return gram @ scores**3, 3 * (scores**4).sum() / 4, (scores**4).sum() / 4
        w = np.sign(scores) * np.maximum(abs(scores) - rho, 0)
        return gram @ w, (w**2 / 2 + rho * abs(w)).sum(), (w**2).sum() / 2

    h, penalty, _ = model(coef)
    if linear is not None:
        features, w = map(LONG, linear)
        h, penalty = features @ w, (w**2).sum() / 2
    losses, gains, outside = terms(loss, p, y, h + intercept, dual)
    lower = (mass * (gains - dual * intercept)).sum() - lam * model(mass * dual / lam)[2]
    size = (abs(coef) * (abs(gram) @ abs(coef))).sum() if rho is None else 0
    lower += np.finfo(LONG).eps * (lam * size + 8 * abs(lower))
    return (mass * losses).sum() + lam * penalty, lower, np.max(outside)
