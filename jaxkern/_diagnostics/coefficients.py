"""The coefficients of covariates, free of the bias that smoothing gives them.

The penalty leaves part of h in the residuals, and a covariate that depends on x takes that up. So
each covariate is itself fitted on x, and its residual W is the instrument: the coefficients are
those at which W is orthogonal to the forces. Their bias is then a product of what the two fits
miss. See Robinson, "Root-N-consistent semiparametric regression".
"""

import collections
import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkern._diagnostics.analysis import PRECISION, Local
from jaxkern._diagnostics.readings import amplitude
from jaxkern._diagnostics.sandwich import Sandwich
from jaxkern._diagnostics.setting import Solved
from jaxkern._inputs.sample import Sample
from jaxkern._linear.system import STATISTICS, RightHandSide
from jaxkern._numerics.arrays import positive_or_one
from jaxkern._numerics.products import einsum, mm
from jaxkern._results.status import raise_if_failed
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.groups import map_in_groups
from jaxkern._selection.coordinates import free_leaves
from jaxkern._selection.learn import choose_by_gradient
from jaxkern._solve.choose import form_for_statistics
from jaxkern._solve.fit import fit_inputs
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import as_inputs
from jaxkern.kernels._base import Kernel
from jaxkern.kernels._curves import Separable
from jaxkern.kernels._terms import Term
from jaxkern.losses._regression import Square
from jaxkern.solvers._base import make_system


def _left_by(solved: Solved, kernel: Kernel, z: Array, weights: Array) -> Array:
    """The kernel is learned anew: an input that `y` seems not to need may drive a covariate."""
    design, _, inputs, _ = solved

    def revived(path: Any, leaf: Any) -> Any:
        return jnp.ones_like(leaf) if getattr(path[-1], "name", None) == "scale" else leaf

    design = design._replace(kernel=jax.tree.map_with_path(revived, kernel))
    sample = Sample(z, weights, None, inputs.intercept, 0, gram_dtype=inputs.gram_dtype)
    given = as_inputs(sample, Square(), 1.0)
    chosen = choose_by_gradient(design, given, free_leaves(design.kernel, ()), is_scored=False)
    model = fit_inputs(chosen.design, chosen.inputs, None, None, 0)
    return z - raise_if_failed(model, True).solution.fitted


def instruments(solved: Solved, sandwich: Sandwich, terms: list[Term]) -> Float[Array, "n d"]:
    """What `x` leaves of each covariate.

    One that is constant in each cluster, or at each level of a label, would leave nothing: a row's
    neighbours give it away. So it is fitted on one row of each, without that label's terms.
    """
    design, _, inputs, _ = solved
    z, weights = np.asarray(inputs.covariates), np.asarray(inputs.live_weights)
    live = np.random.default_rng(0).permutation(np.flatnonzero(weights))
    x = np.reshape(design.x, (len(z), -1))
    groupings: dict[int, Any] = {k: x[:, k] for term in terms for k in term.labels}
    groupings |= {} if sandwich.clusters is None else {-1: np.asarray(sandwich.clusters)}
    groups = {k: np.unique(labels[live], True, True)[1:] for k, labels in groupings.items()}
    alike = collections.defaultdict(list)
    for j, column in enumerate(z[live].T):
        alike[
            tuple(k for k, (first, of) in groups.items() if (column[first][of] == column).all())
        ].append(j)
    whole: Any = (
        design.kernel.input_kernel if isinstance(design.kernel, Separable) else design.kernel
    )
    found = z - inputs.intercept * np.average(z, 0, weights)
    for keys, columns in alike.items():
        kept = [term.kernel for term in terms if not term.labels & set(keys)]
        chosen = min((groups[k][0] for k in keys), key=len, default=slice(None))
        shares = jnp.asarray(weights * np.isin(np.arange(len(z)), live[chosen]))
        if kept:
            kernel = whole if len(kept) == len(terms) else functools.reduce(operator.add, kept)
            found[:, columns] = _left_by(solved, kernel, jnp.asarray(z[:, columns]), shares)
    return jnp.asarray(found)


@compiled
def corrections(
    solved: Solved, sandwich: Sandwich, instruments: Float[Array, "n d"]
) -> tuple[Float[Array, "systems d m"], Float[Array, "systems r r"], Bool[Array, " systems"]]:
    """Newton's step from the fit's own coefficients, and the covariance of where it ends."""
    inputs: Any = solved.inputs
    bare = build_problem(
        dataclasses.replace(inputs, covariates=None, lam=jnp.max(inputs.lam))
    ).problem
    sizes = positive_or_one(jnp.linalg.norm(instruments, axis=0))
    w, z = instruments / sizes, inputs.covariates / sizes

    def of_system(local: Local, index: Array) -> tuple[Array, Array, Array]:
        curvature = local.system.curvature
        system = make_system(bare, form_for_statistics(bare, curvature), curvature)
        shape = len(sizes), len(index)
        units = jnp.eye(shape[0] * shape[1], dtype=w.dtype).reshape(-1, *shape)

        def left_of(c: Array) -> Any:
            return system.solve_transposed(RightHandSide(c=c), STATISTICS)

        found = map_in_groups(lambda unit: left_of(mm(w, unit)), units)
        slopes = einsum("rij,ib->rbj", jax.vmap(curvature)(found.misfit), z)
        # The classes of a softmax have no common level.
        inverse = jnp.linalg.pinv(slopes.reshape(len(units), -1), rtol=1e-10)
        step = mm(inverse, mm(w.T, local.coef).ravel()).reshape(shape)
        u = einsum("rs,sij->rij", inverse / jnp.repeat(sizes, shape[1])[:, None], found.misfit)
        leverage = local.system.leverage().values
        coef = local.coef - curvature(left_of(mm(z, step)).misfit)
        moves = sandwich.moves(u, sandwich.forces(local.system, coef, leverage))
        a = jax.vmap(curvature)(u)
        misses = einsum("rij,sij->rs", a, jax.vmap(bare.quadratic.apply)(a))
        covariance = mm(moves, moves.T) + amplitude(solved, local, index, leverage) * misses
        return step / sizes[:, None], covariance, jnp.all(found.error < PRECISION)

    return solved.linearised().by_system(of_system)
