"""Linear models whose `lam` is ours to choose, on columns of any size and level.

One `lam` shrinks each weight by lam / (lam + its column's variance). If one column is of prices and
the rest are of order one, a `lam` that the prices feel at all erases the rest, and one that suits
the rest is lost in the prices' rounding. So such columns are first brought to one size.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxkern._solve.model import Model
from jaxkern.sklearn._rows import varying

# Columns whose sizes are within this factor are left as they are: their sizes may be meant, as in a
# spectrum, and no more than its square is lost from the range of `lam`.
_ALIKE = 30


class Scaling(NamedTuple):
    centre: np.ndarray
    scale: np.ndarray

    @staticmethod
    def of(x: np.ndarray, weights: np.ndarray, intercept: bool) -> "Scaling":
        """Only an intercept can make up for a centre."""
        live = x[weights > 0]
        weights = weights[weights > 0]
        centre = np.average(live.astype(float), 0, weights) * intercept
        sizes = np.sqrt(np.average((live - centre) ** 2, 0, weights))
        used = (varying(live) if intercept else True) & (sizes > 0)
        if not used.any() or sizes[used].max() <= _ALIKE * sizes[used].min():
            return Scaling(centre, np.ones_like(sizes))
        # A constant column has only rounding errors, which must not be magnified.
        return Scaling(centre, np.where(used, sizes, np.maximum(np.abs(centre), 1)))

    def apply(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) / self.scale

    def undo(self, model: Model) -> Model:
        """A model of the scaled columns, as one of the columns that were given."""
        fitted = model.solution
        assert fitted.primal is not None
        primal = (np.asarray(fitted.primal).T / self.scale).T
        solution = dataclasses.replace(
            fitted,
            primal=primal,
            intercept=np.asarray(fitted.intercept - self.centre @ primal),
            # Its coefficients belong to the Gram of the scaled columns, and predict from no other.
            _readout=fitted._readout if (self.scale == 1).all() else np.nan * fitted.coef,
        )
        return dataclasses.replace(model, solution=solution, _coef=solution.primal)
