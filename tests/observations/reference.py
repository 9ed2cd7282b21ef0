"""Blocks in one dimension under a Gaussian kernel, from Hermite polynomials and CVXPY."""

import cvxpy as cp
import jax
import numpy as np
from scipy.special import eval_hermitenorm


def derivative(order):
    def operator(h):
        return h if order == 0 else lambda p: jax.grad(derivative(order - 1)(h))(p)[0]

    return operator


SLOPE, BEND = derivative(1), derivative(2)


def gram(x, i, z, j, scale):
    """The i-th derivative in x and the j-th in z."""
    t = (np.asarray(x)[:, None] - z) / scale
    return (-1) ** i * eval_hermitenorm(i + j, t) * np.exp(-(t**2) / 2) / scale ** (i + j)


def solve(sets, scale, lam, risk, constraints=lambda *_: [], intercept=False):
    """For `sets` of points and orders, whose values both functions are given.

    It returns the objective, those values, and the constraints with their multipliers.
    """
    sizes = np.concatenate([np.full(len(x), scale**-i) for x, i in sets])
    matrix = np.block([[gram(*a, *b, scale) for b in sets] for a in sets]) / np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(matrix)
    features = sizes[:, None] * (vectors * np.sqrt(np.abs(values)))[:, values > 1e-14 * values[-1]]
    w, b = cp.Variable(features.shape[1]), cp.Variable()
    ends = np.cumsum([len(x) for x, _ in sets])[:-1]
    parts = zip(np.split(features, ends), sets, strict=True)
    each = [rows @ w + (b if intercept and not order else 0) for rows, (_, order) in parts]
    held = constraints(*each)
    problem = cp.Problem(cp.Minimize(risk(*each) + lam * cp.sum_squares(w) / 2), held)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return problem.value, [x.value for x in each], held
