"""What the choice of defaults reads from ridge fits, for many values of `lam` at once."""

import numpy as np

from jaxkern._selection.spectrum import RidgeSpectrum


class RidgePath:
    """The ridge fits on one Gram. For curves, column j sees the Gram times `gains[j]`."""

    def __init__(self, gram: np.ndarray, shares: np.ndarray, intercept: bool) -> None:
        self.unit = float(shares @ np.diagonal(gram)) or 1.0
        self.spectrum = RidgeSpectrum.of(gram, shares, intercept)

    def _variances(self, lams: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Of the targets along each eigenvector, as (eigenvalues, lams, gains)."""
        return np.asarray(self.spectrum.values)[:, None, None] * gains + lams[:, None]

    def fits(self, y: np.ndarray, lams: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, ...]:
        """The coefficients, leave-one-out residuals and leverages, as (rows, lams, columns)."""
        rotated = self.spectrum.rotated(y)[:, None]
        rotated, inverse = np.broadcast_arrays(rotated, 1 / self._variances(lams, gains))
        n = len(y)
        found = self.spectrum.leave_one_out(rotated.reshape(n, -1), inverse.reshape(1, n, -1))
        residuals, coef, diagonal = (each.reshape(inverse.shape) for each in found)
        return coef * self.spectrum.root[..., None], residuals, 1 - lams[:, None] * diagonal

    def evidence(self, y: np.ndarray, lams: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The marginal likelihood as each column's squared error: of a row, given those before."""
        variances = self._variances(lams, gains)
        energy = np.sum(self.spectrum.rotated(y)[:, None] ** 2 / variances, 0)
        return energy * np.exp(np.mean(np.log(variances), (0, 2)))[:, None]
