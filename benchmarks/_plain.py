"""The plain dense methods, as a researcher would write them around SciPy's Cholesky factorisation.

Each takes a stored Gram and unpenalised columns `z`, which may be none, and returns fitted values.
None checks its input or has a certificate.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh
from scipy.linalg.lapack import dpotri
from scipy.special import expit, logsumexp, softmax

KAPPA, EPSILON, TAU = 0.3, 0.1, 0.3


class Bordered:
    """Solves (gram + diag(noise)) c + z b = target with zᵀc = total. It overwrites `matrix`."""

    def __init__(self, matrix, noise, z):
        matrix[np.diag_indices(len(z))] += noise
        self.factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        self.z, self.response = z, self.inverse(z) if z.size else z

    def inverse(self, v):
        return cho_solve(self.factor, v, check_finite=False)

    def __call__(self, target, total=0):
        coef = self.inverse(target)
        b = np.linalg.solve(self.z.T @ self.response, self.z.T @ coef - total)
        return coef - self.response @ b, b


def ridge(gram, y, lam, z):
    coef = Bordered(gram.copy(), len(y) * lam, z)(y)[0]
    return y - len(y) * lam * coef


def ridge_gradient(gram, y, lam, z):
    """That of the sum of the squared fitted values, in the logarithm of `lam`."""
    shift = len(y) * lam
    solve = Bordered(gram.copy(), shift, z)
    coef = solve(y)[0]
    fitted = y - shift * coef
    return 2 * shift * coef @ (shift * solve(fitted)[0] - fitted)


def ridge_left_out(gram, y, lam, z):
    solve = Bordered(gram.copy(), (len(y) - 1) * lam, z)
    coef, response = solve(y)[0], solve.response
    own = np.diag(dpotri(*solve.factor, overwrite_c=True)[0])
    return y - coef / (own - np.sum(response * np.linalg.solve(z.T @ response, response.T).T, 1))


def ridge_grid(gram, y, lams, z):
    return np.stack([ridge(gram, y, lam, z) for lam in lams])


def _line_search(loss, shift, coef, fitted, level, move, change, rise):
    t = 0.7 ** np.arange(40.0)[:, None]
    values = fitted + t * change
    with np.errstate(over="ignore", invalid="ignore"):
        objective = (loss(values + level + t * rise) + shift / 2 * (coef + t * move) * values).sum(
            1
        )
    return t[np.nanargmin(objective), 0]


def huber(gram, y, lam, z, start=None):
    """Newton's method on the rows inside the knee. It returns its state too, for a warm start."""

    def loss(prediction):
        size = np.abs(y - prediction)
        return np.where(size < KAPPA, size**2 / 2, KAPPA * (size - KAPPA / 2))

    shift = len(y) * lam
    coef, b = start or Bordered(gram.copy(), shift, z)(y)
    for _ in range(300):
        fitted = gram @ coef
        residual = y - fitted - z @ b
        if np.abs(shift * coef - residual.clip(-KAPPA, KAPPA)).max() < 1e-6:
            break
        inside = np.abs(residual) < KAPPA
        new = np.where(inside, 0, KAPPA * np.sign(residual) / shift)
        solve = Bordered(gram[inside][:, inside], shift, z[inside])
        new[inside], c = solve((y - gram @ new)[inside], -z.T @ new)
        t = _line_search(
            loss, shift, coef, fitted, z @ b, new - coef, gram @ new - fitted, z @ (c - b)
        )
        coef, b = coef + t * (new - coef), b + t * (c - b)
    return fitted + z @ b, (coef, b)


def huber_grid(gram, y, lams, z):
    found, start = [], None
    for lam in lams:
        fitted, start = huber(gram, y, lam, z, start)
        found.append(fitted)
    return np.stack(found)


def _newton(gram, lam, z, loss, slopes):
    """Iteratively reweighted least squares, with a line search."""
    shift, coef, b = len(z) * lam, np.zeros(len(z)), np.zeros(z.shape[1])
    for _ in range(100):
        fitted = gram @ coef
        prediction = fitted + z @ b
        pull, curvature = slopes(prediction)
        curvature = np.maximum(curvature, 1e-100)
        new, c = Bordered(gram.copy(), shift / curvature, z)(prediction + pull / curvature)
        change, rise = gram @ new - fitted, z @ (c - b)
        if np.abs(change + rise).max() < 1e-3:  # Convergence is quadratic.
            return prediction + change + rise
        t = _line_search(loss, shift, coef, fitted, z @ b, new - coef, change, rise)
        coef, b = coef + t * (new - coef), b + t * (c - b)
    return prediction


def logistic(gram, y, lam, z):
    def slopes(f):
        return y * expit(-y * f), expit(f) * expit(-f)

    return _newton(gram, lam, z, lambda f: np.logaddexp(0, -y * f), slopes)


def poisson(gram, y, lam, z):
    return _newton(gram, lam, z, lambda f: np.exp(f) - y * f, lambda f: (y - np.exp(f), np.exp(f)))


def _box_qp(gram, y, lam, z, signs, costs, bounds):
    """Mehrotra's method for the dual whose coefficients are Σ signs · a, with 0 ≤ a ≤ bounds."""
    n, shift = len(y), len(y) * lam
    signs, costs, bounds = (np.array(v, float)[:, None] for v in (signs, costs, bounds))
    a = np.ones(n) * bounds / 2
    room, low, high, b = bounds - a, 1 + 0 * a, 1 + 0 * a, np.zeros(z.shape[1])
    for _ in range(100):
        coef = (signs * a).sum(0) / shift
        fitted = gram @ coef + z @ b
        residual = signs * (y - fitted) - costs
        gap = (a * low + room * high).sum()
        error = np.abs(residual + low - high).max()
        if gap < 1e-9 * (np.abs(a * (signs * y - costs)).sum()) and error < 1e-5:
            break
        d = 1 / (low / a + high / room)
        solve = Bordered(gram.copy(), shift / d.sum(0) + 1e-13, z)
        aims = 0, 0
        for is_corrector in False, True:
            force = residual + aims[0] / a - aims[1] / room
            move, rise = solve((signs * d * force).sum(0) / d.sum(0), -z.T @ coef)
            left = shift * move / d.sum(0)  # Of the target, after the move.
            da = d * (force - signs * ((signs * d * force).sum(0) / d.sum(0) - left))
            dl, dh = (aims[0] - low * da) / a - low, (aims[1] + high * da) / room - high
            rate = max(np.max(-v / x) for v, x in ((da, a), (-da, room), (dl, low), (dh, high)))
            t = 1 / max(rate / (0.99 if is_corrector else 1), 1)
            reached = ((a + t * da) * (low + t * dl) + (room - t * da) * (high + t * dh)).sum()
            centre = (reached / gap) ** 3 * gap / (2 * a.size)
            aims = centre - da * dl, centre + da * dh
        a, room, low, high, b = a + t * da, room - t * da, low + t * dl, high + t * dh, b + t * rise
    return fitted


def svr(gram, y, lam, z):
    return _box_qp(gram, y, lam, z, [1, -1], [EPSILON, EPSILON], [1, 1])


def quantile(gram, y, lam, z):
    return _box_qp(gram, y, lam, z, [1, -1], [0, 0], [TAU, 1 - TAU])


def classes(gram, y, lam, z):
    """Newton's method with a factorisation for each class, after Rasmussen and Williams."""
    n, m = y.shape
    kernel, coef, fitted = gram / (n * lam), 0 * y, 0 * y
    for _ in range(100):
        p = softmax(fitted, 1)
        inverses = []
        for root in np.sqrt(p).T:
            matrix = root[:, None] * kernel * root + np.eye(n)
            upper = np.triu(dpotri(*cho_factor(matrix.T, overwrite_a=True, check_finite=False))[0])
            inverses.append(root[:, None] * (upper + np.triu(upper, 1).T) * root)
        right = p * (fitted - (p * fitted).sum(1, keepdims=True)) + y - p
        c = np.stack([e @ v for e, v in zip(inverses, (kernel @ right).T, strict=True)], 1)
        common = cho_solve(cho_factor(sum(inverses), check_finite=False), c.sum(1))
        move = right - c + np.stack([e @ common for e in inverses], 1) - coef
        change = kernel @ move
        if np.abs(change).max() < 1e-3:
            return fitted + change
        t = 0.7 ** np.arange(20.0)[:, None, None]
        values = fitted + t * change
        objective = logsumexp(values, 2).sum(1) + (values * ((coef + t * move) / 2 - y)).sum((1, 2))
        t = t[objective.argmin(), 0, 0]
        coef, fitted = coef + t * move, fitted + t * change
    return fitted


def curves(gram, outputs, y, lam):
    """Ridge regression on curves, in the eigenbases of the two Grams."""
    (a, left), (b, right) = eigh(gram, driver="evd"), eigh(outputs / len(outputs), driver="evd")
    values = a[:, None] * b
    return left @ ((left.T @ y @ right) * values / (values + len(y) * lam)) @ right.T
