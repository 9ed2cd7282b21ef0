"""The table of a fit."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import stdtr

from jaxkern._diagnostics.effect import Effect

_COLUMNS = "estimate", "std", "lower", "upper", "p", "degrees_of_freedom"


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """The result of `Diagnostics.summary`. Print it, or call `to_frame`.

    Attributes:
        coefficients: Those of the covariates, or None.
        terms: The degrees of freedom of each term of the kernel. One near zero has shrunk away.
        level: Of the intervals.
    """

    coefficients: Effect | None
    terms: dict[str, float]
    level: float
    _heading: str

    def _rows(self) -> dict[str, tuple[float, ...]]:
        """Of the coefficients, with the column of `y` in the name if there are several."""
        if (found := self.coefficients) is None:
            return {}
        with np.errstate(divide="ignore", invalid="ignore"):
            p = 2 * stdtr(found._degrees, -np.abs(found.value / found.std))
        table = np.stack([found.value, found.std, *found.band(self.level), p], -1)
        names = found.at["covariate"]
        return {
            " ".join(map(str, [names[k], *rest])): tuple(table[k, *rest])
            for k, *rest in np.ndindex(found.value.shape)
        }

    def to_frame(self) -> Any:
        """A pandas frame, with a row for each coefficient and then one for each term."""
        import pandas as pd  # pyright: ignore[reportMissingImports]

        rows = [(*row, 1.0) for row in self._rows().values()]
        rows += [(*[np.nan] * 5, degrees) for degrees in self.terms.values()]
        return pd.DataFrame(rows, pd.Index([*self._rows(), *self.terms]), pd.Index(_COLUMNS))

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(map(len, [*rows, *self.terms, "Covariate"]))
        lines = [self._heading]
        if rows:
            tail = 50 * (1 - self.level)
            titles = "Estimate", "Std. error", f"{tail:g}%", f"{100 - tail:g}%", "p"
            lines += ["", f"{'Covariate':{width}}" + "".join(f"{x:>12}" for x in titles)]
            for name, (*sizes, p) in rows.items():
                lines.append(
                    f"{name:{width}}" + "".join(f"{x:12.4g}" for x in sizes) + f"{p:12.2g}"
                )
        lines += ["", f"{'Term':{width}}  Degrees of freedom"]
        return "\n".join(lines + [f"{name:{width}}{x:20.1f}" for name, x in self.terms.items()])
