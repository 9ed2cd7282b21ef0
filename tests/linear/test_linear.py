"""The direct factorisations, against the dense system δ = g + H(c − Gδ − b)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from jaxkern._linear.curvature import Blocks, Diagonal, Laplacians
from jaxkern._linear.direct import DirectSystem, kept
from jaxkern._linear.joint import Joint
from jaxkern._linear.span import Span
from jaxkern._linear.system import LinearTolerance, RightHandSide
from jaxkern.grams._dense import Dense
from jaxkern.grams._operator import Quadratic
from tests.reference import gaussian, problem

N, M = 7, 3
GRAM = problem(N)[1]
RNG = np.random.default_rng(0)
G, C = RNG.normal(size=(2, N, M))
ENTRIES = RNG.uniform(1, 100, (N, 1)) * (np.arange(N) != 2)[:, None]


def dense(blocks, outputs, g, c, total):
    """δ and f. Without a `total` there is no intercept."""
    h, gram, ones = block_diag(*blocks), np.kron(GRAM, outputs), np.tile(np.eye(M), (N, 1))
    matrix, right = np.eye(N * M) + h @ gram, g.ravel() + h @ c.ravel()
    if total is not None:
        matrix = np.block([[matrix, h @ ones], [ones.T, np.zeros((M, M))]])
        right = np.r_[right, total]
    found = np.linalg.lstsq(matrix, right)[0]
    fitted = gram @ found[: N * M] + (0 if total is None else ones @ found[N * M :])
    return found[: N * M].reshape(N, M), fitted.reshape(N, M)


@pytest.mark.parametrize("total", [None, np.arange(3.0)], ids=["alone", "intercept"])
def test_a_direct_system_and_its_transpose(total):
    system = DirectSystem.of(
        jnp.asarray(GRAM), jnp.asarray(ENTRIES), None if total is None else Span()
    )
    blocks = ENTRIES[:, :, None] * np.eye(M)
    assert_allclose(system.solve(G, total)[0], dense(blocks, np.eye(M), G, 0 * C, total)[0])
    misfit = C - dense(blocks, np.eye(M), 0 * G, C, total)[1]
    assert_allclose(system.solve_transposed(C, total)[0], misfit)


def test_a_factor_stands_in_only_for_nearly_its_own_curvature():
    system, diagonal = DirectSystem.of(GRAM, ENTRIES, None), np.ones((N, 1))
    assert system.fits(ENTRIES * (1 + 1e-12) + 1e-13, diagonal)
    assert not system.fits(ENTRIES * (1 + 1e-6), diagonal)
    assert not system.fits(ENTRIES + (ENTRIES == 0) * 1e-6, diagonal)
    assert not DirectSystem.blank(ENTRIES, None).fits(0 * ENTRIES, diagonal)


@pytest.mark.parametrize(
    ("lanes", "gram_axis", "is_kept"), [(2, None, True), (2**19, None, False), (2**19, 0, True)]
)
def test_many_lanes_keep_a_factor_each_only_if_they_have_a_gram_each(lanes, gram_axis, is_kept):
    def factors(scale, gram):
        return kept(DirectSystem.of(gram, scale * ENTRIES, None), gram).cholesky.columns

    gram = jax.ShapeDtypeStruct((N, N) if gram_axis is None else (lanes, N, N), float)
    program = jax.jit(jax.vmap(factors, (0, gram_axis)))
    text = program.lower(jax.ShapeDtypeStruct((lanes,), float), gram).as_text()
    assert ("potrf" in text) == is_kept


def laplacians():
    """Each row ties some of its classes together: all, none, or any two."""
    tied = np.array([[1, 1, 1], [0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1], [1, 0, 0], [1, 1, 1]])
    links = ENTRIES[::-1, :, None] * tied[:, :, None] * tied[:, None]
    return np.eye(M) * links.sum(2, keepdims=True) - links


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("has_g", [False, True], ids=["reverse", "forward"])
@pytest.mark.parametrize("kind", [Diagonal, Blocks, Laplacians])
def test_a_joint_factorisation(kind, has_g, intercept):
    outputs, g = gaussian(np.arange(M), np.arange(M)), has_g * G
    total = g.sum(0) + np.array([1.0, -3, 2]) if intercept else None
    if kind is Diagonal:
        entries = ENTRIES * np.arange(1, M + 1)
        curvature, blocks = Diagonal(jnp.asarray(entries)), entries[:, :, None] * np.eye(M)
    else:
        blocks = (
            laplacians() if kind is Laplacians else ENTRIES[:, :, None] * G[:, :, None] * G[:, None]
        )
        curvature = kind(jnp.asarray(blocks))
    if kind is Laplacians:
        outputs = None
    gram = Quadratic(Dense(GRAM), outputs)
    solve = Joint(None).system(gram, curvature, Span() if intercept else None)
    found = solve(RightHandSide(g if has_g else None, C, total), LinearTolerance(0.0))
    coef, fitted = dense(blocks, np.eye(M) if outputs is None else outputs, g, C, total)
    assert_allclose(found.coef, coef, atol=1e-8)
    assert_allclose(found.misfit, C - found.fitted, atol=1e-8)
    # The intercepts of classes are known only up to a common constant.
    difference = found.fitted - fitted
    assert_allclose(difference, intercept * (kind is Laplacians) * difference.mean(), atol=1e-8)


@pytest.mark.parametrize("absent", range(M))
@pytest.mark.parametrize("has_g", [False, True], ids=["reverse", "forward"])
def test_a_joint_factorisation_with_a_class_that_no_row_ties(has_g, absent):
    present = np.arange(M) != absent
    links = ENTRIES[:, :, None] * np.outer(present, present)
    blocks = np.eye(M) * links.sum(2, keepdims=True) - links
    g = has_g * G
    solve = Joint(None).system(Quadratic(Dense(GRAM), None), Laplacians(blocks), Span())
    found = solve(RightHandSide(g if has_g else None, C, g.sum(0)), LinearTolerance(0.0))
    coef, fitted = dense(blocks, np.eye(M), g, C, g.sum(0))
    assert_allclose(found.coef, coef, atol=1e-8)
    assert_allclose(found.intercept[absent], 0, atol=1e-8)
    assert_allclose(np.diff(found.misfit[:, present]), np.diff((C - fitted)[:, present]), atol=1e-8)
