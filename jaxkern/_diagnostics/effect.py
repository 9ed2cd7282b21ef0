"""An estimate with its errors, and the bands that follow from them."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import stdtrit

from jaxkern._results.printing import figure

_DRAWS = 4000


@dataclasses.dataclass(frozen=True, repr=False)
class Effect:
    """A part of a fit, in NumPy's arrays. The methods of `Diagnostics` give it.

    Attributes:
        at: For each of the first axes of `value`, its name and the points or labels along it.
        value: With those axes, and then the ones of a row of `y`.
        std: Its standard errors. They add to the sandwich the bias of smoothing, as it would be on
            average under the kernel.
    """

    at: dict[str, Any]
    value: np.ndarray
    std: np.ndarray
    _covariances: np.ndarray  # Of groups of the entries, in any order.
    _degrees: float  # Of Student's distribution.

    def band(
        self, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper edges, which hold each entry, or if `simultaneous` all at once."""
        if not 0 < level < 1:
            raise ValueError(f"`level` must lie between 0 and 1; got {level}.")
        reach = stdtrit(self._degrees, (1 + level) / 2)
        if simultaneous:
            reach = max(reach, np.quantile(self._largest_errors(), level))
        return self.value - reach * self.std, self.value + reach * self.std

    def _largest_errors(self) -> np.ndarray:
        """Seeded draws, in standard errors. Taking the groups as independent is safe."""
        rng, largest = np.random.default_rng(0), np.zeros(_DRAWS)
        for covariance in self._covariances:
            is_uncertain = np.diagonal(covariance) > 0
            std = np.sqrt(np.diagonal(covariance)[is_uncertain])
            values, vectors = np.linalg.eigh(
                covariance[np.ix_(*[is_uncertain] * 2)] / np.outer(std, std)
            )
            factor = vectors[:, values > 1e-6] * np.sqrt(values[values > 1e-6])
            draws = factor @ rng.normal(size=(factor.shape[1], _DRAWS))
            largest = np.maximum(largest, np.abs(draws).max(0, initial=0))
        return largest / np.sqrt(rng.chisquare(self._degrees, _DRAWS) / self._degrees)

    def __repr__(self) -> str:
        at = ", ".join(f"{name}={figure(points)}" for name, points in self.at.items())
        return f"Effect({at}, value={figure(self.value)}, std={figure(self.std, 2)})"
