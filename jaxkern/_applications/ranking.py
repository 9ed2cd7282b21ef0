"""The largest weights of a linear or polynomial model, named by their monomials."""

import collections
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxkern._inputs.entry import entry_point
from jaxkern._numerics.products import mm
from jaxkern._results.exact import exact
from jaxkern._results.status import require_single
from jaxkern._runtime.memory import require_room
from jaxkern._solve.model import Model
from jaxkern._solve.solution import Solution
from jaxkern.grams._tensor import count_multisets, multisets, products
from jaxkern.kernels._tensor import TensorKernel


@entry_point("model")
def rank_features(
    model: Model | Solution, top: int = 10, names: Sequence[str] | None = None
) -> list[tuple[str, float]]:
    """The `top` weights of largest size, as pairs such as `("x0*x3", 1.2)`. Not for `jit`.

    A weight is that of the feature which the penalty sees: the monomial times the q-th root of the
    number of its orderings.

    Args:
        model: One output, fitted with a linear or polynomial tensor kernel or on explicit features.
        top: How many to return.
        names: Of the input columns. The default is a frame's own, or x0, x1, and so on.

    Examples:
        >>> x = jnp.eye(3)
        >>> model = jk.fit(jk.kernels.Linear(), x, [0.0, 2.0, 1.0], jk.losses.Square(), 0.01)
        >>> print([name for name, _ in jk.rank_features(model, top=2, names="abc")])
        ['b', 'c']
    """
    model = exact(model)
    solution = model.solution if isinstance(model, Model) else model
    require_single(solution)
    if solution.coef.size != len(solution.coef):
        raise ValueError(f"`rank_features` needs one output; `y` had shape {solution.coef.shape}.")
    x, kernel = (model.x, model.kernel) if isinstance(model, Model) else (None, None)
    columns = None if x is None else x.shape[1]
    if isinstance(kernel, TensorKernel):
        kernel, x = kernel._homogeneous(jnp.asarray(x))
    if isinstance(kernel, TensorKernel) and kernel.monomial_degree and x is not None:
        d = x.shape[1]
        degree = kernel.monomial_degree
        count = count_multisets(d, degree)
        require_room(
            count * (degree + 2), np.float64, f"Ranking {count:,} monomials", "Lower the degree."
        )
        monomials, orderings = multisets(d, degree)
        # Each monomial is a column of x times a monomial of one degree less.
        x = jnp.asarray(x, float)
        sums = mm(products(x.T, degree - 1), solution.coef.reshape(-1, 1) * x)
        last = multisets(d, degree - 1)[0].max(axis=1, initial=0)
        sums = np.asarray(sums)[np.arange(d) >= last[:, None]]
        weights = (orderings ** (1 / kernel.q) * sums) ** (kernel.q - 1)
    elif x is None and solution.primal is not None:
        weights = np.asarray(jnp.ravel(solution.primal))
        d = len(weights)
        monomials = np.arange(len(weights))[:, None]
    else:
        raise ValueError(
            "`rank_features` needs a model with `Linear`, `LinearTensor` or "
            "`PolynomialTensor`, or a "
            "solution on `Features`."
        )
    if names is None and isinstance(model, Model) and model._layout is not None:
        names = model._layout.columns
    d = columns or d  # A further one is the constant of a polynomial's `offset`.
    labels = [f"x{j}" for j in range(d)] if names is None else [str(name) for name in names]
    if len(labels) != d:
        raise ValueError(f"`names` must name the {d} input columns; got {len(labels)}.")

    def name(monomial: np.ndarray) -> str:
        powers = collections.Counter(monomial.tolist()).items()
        return "*".join(labels[j] + (f"^{k}" if k > 1 else "") for j, k in powers if j < d) or "1"

    order = np.argsort(-np.abs(weights), kind="stable")[:top]
    return [(name(monomials[i]), float(weights[i])) for i in order]
