"""Ridge fits for many values of `lam` from one eigendecomposition, in NumPy."""

import numpy as np


class RidgePath:
    """The ridge fits on one Gram."""

    def __init__(self, gram: np.ndarray, shares: np.ndarray, intercept: bool) -> None:
        self.root = np.sqrt(shares)[:, None]
        self.unit = float(shares @ np.diagonal(gram)) or 1.0
        if intercept:
            gram = gram - shares @ gram
            gram = gram - (gram @ shares)[:, None]
        values, vectors = np.linalg.eigh(self.root * gram * self.root.T)
        self.values = np.maximum(values, 0)
        self.vectors = vectors - intercept * self.root * (self.root.T @ vectors)

    def fits(self, y: np.ndarray, lams: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, ...]:
        """The coefficients, leave-one-out residuals and leverages, as (rows, lams, columns)."""
        inverse = 1 / (self.values[:, None, None] * gains + lams[:, None])
        n = len(y)
        spectrum = inverse * (self.vectors.T @ (self.root * y))[:, None]
        coef = (self.vectors @ spectrum.reshape(n, -1)).reshape(spectrum.shape)
        own = (self.vectors**2 @ inverse.reshape(n, -1)).reshape(inverse.shape)
        root = self.root[..., None]
        return coef * root, coef / np.maximum(own * root, 1e-300), 1 - lams[:, None] * own

    def evidence(self, y: np.ndarray, lams: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The marginal likelihood as a squared error: that of each row given those before it."""
        variances = self.values[:, None, None] * gains + lams[:, None]
        energy = np.sum((self.vectors.T @ (self.root * y))[:, None] ** 2 / variances, (0, 2))
        return energy * np.exp(np.mean(np.log(variances), (0, 2)))
