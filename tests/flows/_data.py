import numpy as np

N = 12
_rng = np.random.default_rng(0)
X = np.sort(_rng.uniform(-3, 3, N))
X_NEW = _rng.uniform(-3, 3, 5)
Y = np.sin(2 * X) + 0.3 * _rng.normal(size=N)
Y_NEW = np.sin(2 * X_NEW)
Y2 = np.stack([Y, np.cos(X)], 1)
PHI = _rng.normal(size=(N, 3))


def laplace(x, z):
    return np.exp(-np.abs(x[:, None] - z))


K, CROSS = laplace(X, X), laplace(X_NEW, X)
_twice = np.repeat(X[::2], 2)
GRAMS = {
    "laplace": K,
    "identity": np.eye(N),
    "rank 3": PHI @ PHI.T,
    "duplicates": laplace(_twice, _twice),
}


def direction(rule, residual):
    if rule == "coordinate":
        return np.sign(residual) * (np.arange(len(residual)) == np.argmax(np.abs(residual)))
    return np.sign(residual) if rule == "sign" else residual


def reference_path(gram, y, rule, steps, step_size=0.01, momentum=0.0, nesterov=False):
    path, velocity = [np.zeros(len(y))], 0 * y
    for _ in range(steps):
        seen = path[-1] + nesterov * momentum * velocity
        velocity = momentum * velocity + step_size * direction(rule, y - gram @ seen)
        path.append(path[-1] + velocity)
    return np.array(path)


def reference_stop(path, cross, y_held, patience):
    """The best step and its error, ignoring gains that are only rounding."""
    errors, best = np.mean((path @ cross.T - y_held) ** 2, 1), 0
    for step, error in enumerate(errors):
        best = step if error < errors[best] * (1 - 1e-13) else best
        if step - best >= patience:
            break
    return best, errors[best]


def difference(fn, point, h=1e-5):
    """The gradient of `fn` at a vector, by central differences of fourth order."""

    def central(h):
        return np.array([fn(point + e) - fn(point - e) for e in h * np.eye(len(point))]) / (2 * h)

    return (4 * central(h) - central(2 * h)) / 3
