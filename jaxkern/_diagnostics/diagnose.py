"""`diagnose`: from a fit, or from its arguments, to its diagnostics."""

import inspect
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxkern._applications.quantiles import Quantiles
from jaxkern._diagnostics.analysis import NewRows
from jaxkern._diagnostics.of_blocks import statistics_of_blocks
from jaxkern._diagnostics.result import Diagnostics
from jaxkern._diagnostics.setting import Notes, Setting, read_setting
from jaxkern._diagnostics.statistics import statistics
from jaxkern._inputs.calls import Call, call_of, remember
from jaxkern._inputs.entry import answered, dtype_of_data
from jaxkern._inputs.frames import require_same_order
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import named_covariates
from jaxkern._inputs.linear_terms import new_covariates as read_new_covariates
from jaxkern._observations.fit import are_blocks, as_blocks, fit_observations
from jaxkern._observations.model import ObservationModel
from jaxkern._results.exact import exact
from jaxkern._results.status import (
    Reporter,
    raise_if_failed,
)
from jaxkern._runtime.memory import require_room
from jaxkern._runtime.precision import Precision, present_call
from jaxkern._runtime.trees import cast, stop_gradient
from jaxkern._selection.search import Search
from jaxkern._solve.fit import fit
from jaxkern._solve.model import Model
from jaxkern._solve.solution import Solution
from jaxkern.kernels._storage import Storage
from jaxkern.losses._regression import Pinball
from jaxkern.robust._fit import KernelFit
from jaxkern.solvers._base import Solver


class Asked(NamedTuple):
    new: Any
    new_covariates: Any
    operator: Any = None
    influence: bool = False
    throw: bool = True


def _new_rows(setting: Setting, asked: Asked, read: Any) -> NewRows | None:
    new, covariates, _, influence, _ = asked
    if asked.operator is not None:
        raise ValueError("`operator` is for a model of `fit_observations`.")
    if new is None:
        if influence or covariates is not None:
            raise ValueError(
                "`influence` and `new_covariates` belong to points. Pass those as `new`."
            )
        return None
    require_same_order(new=new, new_covariates=covariates)
    new, covariates = (new, covariates) if read is None else read(new, covariates)
    design, _, inputs, _ = setting.solved
    points = design.kernel._read_new(setting.layout, new, None)[0]
    slopes = None if inputs.covariates is None else inputs.covariates[0]
    named = named_covariates(setting.layout, covariates)
    entries = influence * len(points) * inputs.y.size
    require_room(entries, inputs.y.dtype, "The `influence`", "Pass fewer rows of `new` at a time.")
    return cast(NewRows(points, read_new_covariates(named, slopes, len(points))), inputs.y.dtype)


def _of_rows(call: Call, init: Any, asked: Asked) -> Diagnostics:
    setting = read_setting(call, init)
    rows = _new_rows(setting, asked, call.notes.read)
    fields, cause = statistics(
        setting.solved, setting.sandwich, stop_gradient(rows), asked.influence
    )
    if call.notes.discounts is not None:
        weights = fields["loss_weights"]
        discounts = stop_gradient(jnp.asarray(call.notes.discounts, weights.dtype))
        fields["loss_weights"] = weights * discounts.reshape(-1, *[1] * (weights.ndim - 1))
        fields |= dict.fromkeys(("posterior_std", "amplitude"))
    return Diagnostics(cause, setting.model, **fields)


def _of_blocks(call: Call, blocks: list[Any], model: Any, asked: Asked) -> Diagnostics:
    notes: Notes = call.notes
    if asked.influence or notes.repeats or not (notes.clusters is asked.new_covariates is None):
        raise ValueError("Blocks take `new`, `operator` and `correction`, and no other option.")
    model = exact(call.function(**call.arguments, throw=False) if model is None else model)
    given = call.arguments, asked.new, asked.operator, notes.correction
    fields, cause = statistics_of_blocks(model, blocks, *given)
    return Diagnostics(cause, model, **fields)


def diagnose_call(call: Call, init: Any, asked: Asked) -> Diagnostics:
    get: Any = call.arguments.get
    x = get("x", get("blocks"))

    def run() -> Diagnostics:
        given = Given(*map(get, Given._fields))
        blocks = (
            None if "ids" in call.arguments else as_blocks(get("kernel"), x, get("loss"), given)
        )
        found = _of_blocks(call, blocks, init, asked) if blocks else _of_rows(call, init, asked)
        return raise_if_failed(found, asked.throw)

    found = answered(run, get("precision"), dtype_of_data(x, get("y"), get("times")))
    if present_call() is None:
        remember(found, call)
        remember(found.model, call)
    return found


def _of_fitted(fitted: Any, notes: dict[str, Any], asked: Asked) -> Any:
    while isinstance(fitted, Search | Diagnostics):
        fitted = fitted.model
    if hasattr(fitted, "_fit_call"):
        call, fitted = fitted._fit_call(), None
    elif isinstance(fitted, Model | ObservationModel | Quantiles | KernelFit):
        call = call_of(fitted)
    else:
        raise TypeError(
            "Pass `diagnose` a kernel with `x`, `y`, `loss` and `lam`; or a model, a search, or an "
            f"estimator for `fit`. Got {type(fitted).__name__} alone."
        )
    notes |= {"discounts": fitted.weights} if isinstance(fitted, KernelFit) else {}
    call = call._replace(notes=(call.notes or Notes())._replace(**notes))
    if not isinstance(fitted, Quantiles):
        return diagnose_call(call, fitted, asked)
    levels = call.arguments["levels"]
    return tuple(diagnose_call(call.turned(fit, loss=Pinball(tau)), None, asked) for tau in levels)


def diagnose(
    kernel: Any,
    x: Any = None,
    y: ArrayLike | None = None,
    loss: Any = None,
    lam: ArrayLike | None = None,
    *,
    new: ArrayLike | None = None,
    new_covariates: ArrayLike | None = None,
    operator: Any = None,
    influence: bool = False,
    clusters: Any = None,
    correction: Literal["HC0", "HC3"] | None = None,
    repeats: bool = False,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    intercept: bool = False,
    solver: Solver | None = None,
    init: Solution | Model | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    gram: Storage = "dense",
    centres: Any = None,
    precision: Precision = "float64",
) -> Any:
    """The `Diagnostics` of a fit: leverages, influences, standard errors, effects and a summary.

    All is exact on a dense Gram of up to 12,000 rows, or entries if the loss or the kernel couples
    the columns, and on a few features. Beyond that the leverages are randomised estimates. So are
    the standard errors at over 128 entries of `new`, unless `influence` is asked for.

    Args:
        kernel: A result of `fit`, `learn`, `search`, `fit_curves`, `fit_observations` or
            `robust.fit`, or a fitted estimator, and then no argument of that fit. `Quantiles` give
            a tuple, with an entry for each level. Or a kernel, and the arguments of `fit`.
        new: Points at which to give standard errors. Curves have them on the training grid.
        new_covariates: The covariates of those points.
        operator: For blocks, what is read at those points.
        influence: Whether to keep each training row's influence on each of them.
        clusters: A label for each row. Rows of one label may err together, as a subject's do. A
            long table's default is its `ids`.
        correction: "HC3" allows for the leverage of each row or cluster, and "HC0" does not. By
            default the result's methods are HC3, and so are its fields for clusters under a kernel
            that is not linear.
        repeats: Whether the weights count repeats. Otherwise each row is one observation.
        weights: As in `fit`, like the other keywords.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> kernel, y = jk.kernels.Gaussian(0.2), jnp.sin(6 * x).at[5].set(9)
        >>> found = jk.diagnose(jk.fit(kernel, x, y, jk.losses.Huber(0.1), 0.001), new=[0.3, 0.7])
        >>> print(found.loss_weights.argmin(), found.std.shape)
        5 (2,)
    """
    given = dict(locals())
    asked = Asked(new, new_covariates, operator, bool(influence), throw)
    notes = dict(clusters=clusters, correction=correction, repeats=bool(repeats))
    if x is not None and isinstance(kernel, Reporter):
        raise TypeError(
            "Pass a fit alone, with other points as `new`; or its `kernel`, with `x` and the rest."
        )
    if x is not None:
        if lam is None:
            raise TypeError("With a kernel, `diagnose` needs `lam` too.")
        function = fit_observations if are_blocks(x) else fit
        call = Call.of(function, given | {"blocks": x})._replace(notes=Notes(**notes))  # pyright: ignore
        return diagnose_call(call, None if are_blocks(x) else init, asked)
    defaults = inspect.signature(diagnose).parameters
    own = "kernel", *notes, *Asked._fields
    if again := [k for k, v in given.items() if k not in own and v is not defaults[k].default]:
        raise TypeError(f"A fit knows its own {again}. To change them, use `jk.refit`.")
    return _of_fitted(kernel, notes, asked)
