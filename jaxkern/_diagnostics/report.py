"""The effects of a fit. Each is a set of weighted sums of its values at some points."""

import collections
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkern._diagnostics.coefficients import corrections, instruments
from jaxkern._diagnostics.effect import Effect
from jaxkern._diagnostics.readings import Sums, covariances, degrees_of_terms, sums_of
from jaxkern._diagnostics.setting import Notes, Setting
from jaxkern._inputs.calls import Call
from jaxkern._inputs.factors import covariate_names
from jaxkern._results.status import Cause, SolveError
from jaxkern._runtime.memory import require_room
from jaxkern._solve.model import predict
from jaxkern.kernels._curves import Integral, Longitudinal
from jaxkern.kernels._terms import Term, terms_of

# The most points of a term in one input, of each side of a term in two, and of one in more; and
# the same where each point has a whole row of `y`.
_POINTS = (50, 15, 200), (12, 5, 12)
_DEPENDENCE = 25, 200  # Points of its grid, and the most rows of its mean.
_AVERAGED = 1000  # The most rows of a mean slope or an importance.
_STEP = 0.05  # Of a column's standard deviation, on each side. A rough kernel has no derivative.


class Probe(NamedTuple):
    """The sums `mix` of a kernel's part of the fit at the `points`, which are flattened."""

    kernel: Any
    points: np.ndarray
    mix: np.ndarray
    has_level: bool = False  # Whether the unpenalised part counts.


class Measured(NamedTuple):
    value: np.ndarray  # (k, m), like the next.
    variance: np.ndarray
    covariances: np.ndarray


def _require(is_precise: Any) -> None:
    if not np.all(is_precise):
        raise SolveError(Cause.IMPRECISE_ERRORS.message)


def _variances(covariances: np.ndarray, m: int) -> np.ndarray:
    """(k, m), from one system of all the columns or one for each."""
    diagonals = np.maximum(np.diagonal(covariances, 0, 1, 2), 0)
    return diagonals.T.reshape(-1, m)


class Report:
    """A fit that has converged, with its rows and their names on the host."""

    def __init__(self, setting: Setting, call: Call, degrees_of_freedom: float) -> None:
        design, _, inputs, _ = setting.solved
        notes: Notes = call.notes
        if notes.correction is None:
            setting = setting._replace(sandwich=setting.sandwich.with_hc3(inputs.y.size))
        self.setting, self.call = setting, call
        self.row_shape = inputs.y.shape[1:]
        self.m = math.prod(self.row_shape)
        self.is_live = np.asarray(inputs.live_weights) > 0
        self.x = np.asarray(design.x).reshape(len(design.x), -1)[self.is_live]
        shares = np.asarray(
            inputs.live_weights if notes.discounts is None else setting.sandwich.counts
        )
        self.shares = shares[self.is_live] / shares[self.is_live].sum()
        self.kernel = getattr(design.kernel, "input_kernel", design.kernel)
        if isinstance(design.kernel, Longitudinal):
            self.kernel = design.kernel
        count = self.x.shape[1]
        self.all_terms = terms_of(design.kernel, tuple(range(count)), design.x.ndim == 2)
        self.levels = notes.levels or design.kernel._levels()
        self.labels = set(self.levels).union(*(term.labels for term in self.all_terms))
        self.compared = set(self.labels)
        self.labels |= set(range(count)) if self.x.dtype.kind in "iu" else set()
        times = getattr(design.kernel, "dims", 0) if isinstance(design.kernel, Longitudinal) else 0
        given = notes.names or (setting.layout and setting.layout.columns)
        self.names = list(given or (f"x{k}" for k in range(count - times)))
        self.names += ["time"] if times == 1 else [f"time{k}" for k in range(times)]
        is_clustered = setting.sandwich.clusters is not None
        used = 1 if is_clustered else degrees_of_freedom / self.m
        self.degrees = max(float(setting.sandwich.groups) - used, 1)

    def read(self, x: Any) -> np.ndarray:
        """New rows, flattened."""
        design = self.setting.solved.design
        x = x if self.call.notes.read is None else self.call.notes.read(x, None)[0]
        points = np.asarray(design.kernel._read_new(self.setting.layout, x, None)[0])
        if points.shape[1:] != design.x.shape[1:] or not np.isfinite(points).all():
            raise ValueError(f"`x` must have finite rows of shape {design.x.shape[1:]}.")
        return points.reshape(len(points), -1)

    def _shaped(self, points: np.ndarray) -> Any:
        x = self.setting.solved.design.x
        return jnp.asarray(points.reshape(-1, *x.shape[1:]), x.dtype)

    def _values(self, sums: Sums, covariates: np.ndarray | None) -> np.ndarray:
        model, operator = self.setting.model, self.setting.solved.inputs.operator
        weights = operator.readout(model._coef.reshape(len(model._coef), -1))  # pyright: ignore
        level = np.ravel(model.solution.intercept)
        if covariates is not None:
            level = level + covariates @ np.array(model.solution.covariate_coef).reshape(-1, self.m)
        return np.asarray(sums.cross).T @ np.asarray(weights) + np.outer(sums.total, level)

    def _sums(self, probe: Probe) -> Sums:
        support = self.setting.model.x
        points, mix = self._shaped(probe.points), jnp.asarray(probe.mix)
        found = sums_of(self.setting.solved, probe.kernel, support, points, mix)
        return Sums(*found, jnp.asarray(probe.mix.sum(1) * probe.has_level))

    def measure(self, probes: list[Probe], is_paired: bool = False) -> list[Measured]:
        """Those of one size share a factorisation and a program."""
        solved, sandwich = self.setting[:2]
        means = solved.inputs.covariates
        means = None if means is None else self.shares @ np.asarray(means)[self.is_live]
        found = {}
        for count in sorted({len(probe.mix) for probe in probes}):
            size = count if is_paired else count * self.m
            chosen = [k for k, probe in enumerate(probes) if len(probe.mix) == count]
            entries = size * (4 * solved.inputs.y.size + (3 + len(chosen)) * size)
            require_room(
                entries,
                np.dtype(float),
                f"The errors of {size:,} values",
                "Take fewer rows of `x`.",
            )
            each = [self._sums(probes[k]) for k in chosen]
            stack = jax.tree.map(lambda *parts: jnp.stack(parts), *each)
            matrices, is_precise = covariances(solved, sandwich, stack, means, is_paired)
            _require(is_precise)
            for k, sums, matrix in zip(chosen, each, np.swapaxes(matrices, 0, 1), strict=True):
                value = self._values(sums, means)
                value = np.diagonal(value)[None] if is_paired else value
                found[k] = Measured(
                    value, _variances(np.asarray(matrix), self.m), np.asarray(matrix)
                )
        return [found[k] for k in range(len(probes))]

    def effect(self, at: dict[str, Any], *parts: Measured) -> Effect:
        shape = *map(len, at.values()), *self.row_shape
        value, variance, matrices = map(np.concatenate, zip(*parts, strict=True))
        return Effect(
            at, value.reshape(shape), np.sqrt(variance).reshape(shape), matrices, self.degrees
        )

    def _grid(self, column: int, most: int) -> np.ndarray:
        values = np.unique(self.x[:, column])
        is_kept = column in self.labels or len(values) <= most
        return values if is_kept else np.linspace(values[0], values[-1], most)

    def _name(self, column: int) -> str:
        return self.names[column] if column < len(self.names) else f"x{column}"

    def shown(self, column: int, values: np.ndarray) -> np.ndarray:
        """With labels in place of codes."""
        if column not in self.levels:
            return values.astype(object) if column in self.compared else values
        return np.array([*self.levels[column], None], object)[values.astype(int)]

    def columns(self) -> dict[str, np.ndarray]:
        x = np.nan_to_num(self.setting.solved.design.x).reshape(len(self.is_live), -1)
        return {self._name(k): self.shown(k, values) for k, values in enumerate(x.T)}

    @functools.cached_property
    def named_terms(self) -> dict[str, Term]:
        """A constant is no term, since the terms are centred."""
        terms = [term for term in self.all_terms if term.columns]
        names = [
            ":".join(map(self._name, term.columns))
            if len(term.columns) <= 3
            else f"{len(term.columns)} inputs"
            for term in terms
        ]
        for suffixes in [term.family for term in terms], range(len(terms)):
            counts = collections.Counter(names)
            names = [
                x if counts[x] == 1 else f"{x} ({s})" for x, s in zip(names, suffixes, strict=True)
            ]
        return dict(zip(names, terms, strict=True))

    def _of_term(self, term: Term, rows: np.ndarray | None) -> tuple[dict[str, Any], Probe]:
        columns, most = list(term.columns), _POINTS[self.m > 1]
        if rows is None and term.is_linear and len(columns) > 2:
            points = np.eye(self.x.shape[1])[columns]
            mix = np.eye(len(columns))
            if isinstance(kernel := getattr(term.kernel, "kernel", None), Integral) or isinstance(
                kernel := term.kernel, Integral
            ):
                times = self.setting.solved.design.x.shape[1]
                measure = np.ones(times) if kernel.measure is None else np.asarray(kernel.measure)
                mix *= np.repeat(measure.sum() / measure, len(columns) // times)
            return {"input": np.array(list(map(self._name, columns)))}, Probe(
                term.kernel, points, mix
            )
        if rows is None and len(columns) <= 2:
            grids = [self._grid(c, most[len(columns) - 1]) for c in columns]
            at = {self._name(c): self.shown(c, x) for c, x in zip(columns, grids, strict=True)}
            rows = np.repeat(self.x[:1], math.prod(map(len, grids)), 0)
            rows[:, columns] = list(itertools.product(*grids))
        elif rows is None:
            chosen = _spread_out(len(self.x), most[2])
            at, rows = {"row": np.flatnonzero(self.is_live)[chosen]}, self.x[chosen]
        else:
            at = {"row": np.arange(len(rows))}
        mix = np.hstack([np.eye(len(rows)), np.tile(-self.shares, (len(rows), 1))])
        return at, Probe(term.kernel, np.vstack([rows, self.x]), mix)

    def terms(self, x: Any) -> dict[str, Effect]:
        rows = None if x is None else self.read(x)
        places, probes = zip(
            *(self._of_term(term, rows) for term in self.named_terms.values()), strict=True
        )
        return dict(
            zip(self.named_terms, map(self.effect, places, self.measure(list(probes))), strict=True)
        )

    def degrees_of_terms(self) -> dict[str, float]:
        kernels = tuple(term.kernel for term in self.named_terms.values())
        found, is_precise = degrees_of_terms(self.setting.solved, kernels)
        _require(is_precise)
        return dict(zip(self.named_terms, np.sum(found, 0).tolist(), strict=True))

    def _averaged(self, x: Any, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows of a mean, and their shares."""
        if x is not None:
            rows = self.read(x)
            return rows, np.full(len(rows), 1 / len(rows))
        chosen = _spread_out(len(self.x), most)
        return self.x[chosen], self.shares[chosen] / self.shares[chosen].sum()

    def partial_dependence(self, name: Any, at: Any, x: Any) -> Effect:
        if name not in self.names and name not in range(len(self.names)):
            raise ValueError(f"There is no input {name!r}: they are {self.names}.")
        column = self.names.index(name) if name in self.names else name
        grid = self._grid(column, _DEPENDENCE[0]) if at is None else np.ravel(at)
        if at is not None and column in self.levels:
            if unknown := set(grid.tolist()) - set(self.levels[column]):
                raise ValueError(f"{name!r} has no level {unknown}: it has {self.levels[column]}.")
            grid = np.array([self.levels[column].index(label) for label in grid.tolist()])
        rows, shares = self._averaged(x, _DEPENDENCE[1])
        points = np.tile(rows, (len(grid), 1))
        points[:, column] = np.repeat(grid, len(rows))
        probe = Probe(self.kernel, points, np.kron(np.eye(len(grid)), shares), True)
        return self.effect({self.names[column]: self.shown(column, grid)}, *self.measure([probe]))

    def slopes(self, x: Any) -> Effect:
        rows, shares = self._averaged(x, _AVERAGED)
        columns = [k for k in range(len(self.names)) if k not in self.labels]
        if not columns:
            raise ValueError("No input is a number, so none has a slope. Use `partial_dependence`.")

        def of_column(k: int) -> Probe:
            values, step = np.unique(self.x[:, k]), _STEP * self.x[:, k].std() or 1
            low, high = rows.copy(), rows.copy()
            low[:, k], high[:, k] = (
                values if len(values) == 2 else (rows[:, k] - step, rows[:, k] + step)
            )
            mix = shares / (high[:, k] - low[:, k])
            return Probe(self.kernel, np.vstack([high, low]), np.r_[mix, -mix][None])

        found = self.measure(list(map(of_column, columns)))
        return self.effect({"input": np.array(self.names)[columns]}, *found)

    def importance(self, x: Any) -> Effect:
        """Jansen's estimate of the total effect. Its error is that of its linear approximation."""
        rows, shares = self._averaged(x, _AVERAGED)
        rng, count = np.random.default_rng(0), len(rows)
        probes, of_rows = [], []
        for k in range(len(self.names)):
            other = rows.copy()
            other[:, k] = rng.choice(rows[:, k], count, p=shares)
            points = np.vstack([rows, other])
            changes = np.subtract(*np.split(self._predictions(points), 2))
            squares = shares @ changes**2 / 2
            size = np.sqrt(np.where(squares > 0, squares, 1))
            mix = (shares[:, None] * changes / (2 * size)).T
            probes.append(Probe(self.kernel, points, np.hstack([mix, -mix])))
            of_rows.append(shares**2 @ (changes**2 / 2 - squares) ** 2 / (2 * size) ** 2)
        found = []
        for each, extra in zip(self.measure(probes, is_paired=True), of_rows, strict=True):
            added = extra.reshape(len(each.covariances), -1, 1) * np.eye(each.covariances.shape[1])
            found.append(Measured(each.value, each.variance + extra, each.covariances + added))
        return self.effect({"input": np.array(self.names)}, *found)

    def _predictions(self, points: np.ndarray) -> np.ndarray:
        model = self.setting.model
        given = model.kernel, self._shaped(points), model.x, model._coef, model.solution.intercept
        return np.reshape(predict(*given, None), (len(points), -1))

    def coefficients(self) -> Effect:
        solved, sandwich = self.setting[:2]
        if solved.inputs.covariates is None:
            raise ValueError("This was fitted without `covariates`. For its inputs, see `slopes`.")
        steps, matrices, is_precise = jax.device_get(
            corrections(solved, sandwich, instruments(solved, sandwich, self.all_terms))
        )
        _require(is_precise)
        value = np.array(solved.solution.covariate_coef).reshape(-1, self.m) + np.hstack(
            list(steps)
        )
        names = self.call.notes.covariates or covariate_names(self.call.arguments["covariates"])
        found = Measured(value, _variances(matrices, self.m), matrices)
        return self.effect({"covariate": np.array(names)}, found)


def _spread_out(count: int, most: int) -> np.ndarray:
    """Positions, chosen at random if there are too many, since the rows may be in any order."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])
