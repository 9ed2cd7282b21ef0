"""Every form of the linear system, against the dense equations δ = g + H(c − Gδ − Zb)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from jaxkern._linear.curvature import Blocks, Diagonal, Laplacians
from jaxkern._linear.direct import Direct, unless_too_many
from jaxkern._linear.eigenbasis import eigenbasis
from jaxkern._linear.preconditioned import Preconditioned
from jaxkern._linear.span import Span, whitened
from jaxkern._linear.system import LinearTolerance, RightHandSide
from jaxkern._linear.weights import Weights, shared_moment
from jaxkern._linear.woodbury import woodbury
from jaxkern.grams import Features
from jaxkern.grams._operator import Quadratic
from tests.reference import gaussian

N, M = 9, 3
RNG = np.random.default_rng(0)
PHI = RNG.normal(size=(N, 5))
GRAM = PHI @ PHI.T
G, C = jnp.asarray(RNG.normal(size=(2, N, M)))
ENTRIES = RNG.uniform(1, 20, (N, 1)) * (np.arange(N) != 2)[:, None]
SPANS = {
    "alone": None,
    "intercept": Span(),
    "covariates": whitened(RNG.normal(size=(N, 2)), True)[0],
}
TIGHT = LinearTolerance(1e-12)


def laplacians(tied):
    links = ENTRIES[:, :, None] * tied[:, :, None] * tied[:, None]
    return np.eye(M) * links.sum(2, keepdims=True) - links


CURVATURES = {
    "shared": lambda: Diagonal(jnp.asarray(ENTRIES)),
    "by column": lambda: Diagonal(jnp.asarray(ENTRIES * np.abs(G))),
    "curves": lambda: Diagonal(jnp.asarray(ENTRIES * np.abs(G))),
    "blocks": lambda: Blocks(
        jnp.asarray(ENTRIES[:, :, None] * sum(x[:, :, None] * x[:, None] for x in (G, C)))
    ),
    "classes": lambda: Laplacians(jnp.asarray(laplacians(np.abs(G) > 0.3))),
}
FORMS = {
    "direct": lambda gram, span, by_entry: Direct(),
    "some rows": lambda gram, span, by_entry: Direct(rows=N - 1),
    "weights": lambda gram, span, by_entry: Weights(),
    "one moment": lambda gram, span, by_entry: shared_moment(gram, jnp.ones((N, 1)), span),
    "eigenbasis": lambda gram, span, by_entry: eigenbasis(gram, span, np.dtype(float)),
    "preconditioned": lambda gram, span, by_entry: Preconditioned(
        woodbury(gram, G, by_entry, 5, 2)
    ),
}
PAIRS = [
    *((form, "by column") for form in FORMS if form != "some rows"),
    *((form, "shared") for form in ("direct", "some rows", "weights")),
    *((form, kind) for form in ("direct", "preconditioned") for kind in ("curves", "blocks")),
    ("eigenbasis", "curves"),
    ("direct", "classes"),
]


def matrices(gram, curvature, span):
    """G, H and Z over all the entries."""
    units = np.eye(N * M).reshape(-1, N, M)
    h = np.stack([np.ravel(curvature(unit)) for unit in units])
    z = np.zeros((N, 0)) if span is None else span.matrix(G)
    return (
        np.kron(GRAM, np.eye(M) if gram.outputs is None else gram.outputs),
        h,
        np.kron(z, np.eye(M)),
    )


def dense(matrix, h, z, g, c, total):
    """δ and f, flat."""
    whole = np.block([[np.eye(N * M) + h @ matrix, h @ z], [z.T, 0 * z.T @ z]])
    found = np.linalg.lstsq(whole, np.concatenate([g + h @ c, total]))[0]
    return found[: N * M], matrix @ found[: N * M] + z @ found[N * M :]


def make(form, kind, span):
    outputs = (gaussian(np.arange(M), np.arange(M)), np.full(M, 1 / M)) if kind == "curves" else ()
    gram, curvature = Quadratic(Features(PHI), *outputs), CURVATURES[kind]()
    return gram, curvature, FORMS[form](gram, span, isinstance(curvature, Diagonal))


@pytest.mark.parametrize(
    "span",
    [
        pytest.param(SPANS[k], id=k, marks=() if k == "covariates" else pytest.mark.sweeps)
        for k in SPANS
    ],
)
@pytest.mark.parametrize(("form", "kind"), PAIRS)
def test_a_solve_and_its_transpose(form, kind, span):
    gram, curvature, form = make(form, kind, span)
    total = None if span is None else span.sums(G + curvature(C[::-1]))
    total_alone = None if span is None else span.sums(curvature(C[::-1]))

    @jax.jit
    def both():
        system = form.system(gram, curvature, span)
        forward = system.solve(RightHandSide(G, C, total), TIGHT)
        return forward, system.solve_transposed(RightHandSide(None, C, total_alone), TIGHT)

    parts = matrices(gram, curvature, span)
    for found, g, sums in zip(both(), (G, 0 * G), (total, total_alone), strict=True):
        coef, fitted = dense(*parts, g.ravel(), C.ravel(), np.ravel([] if span is None else sums))
        assert_allclose(found.coef.ravel(), coef, atol=1e-7)
        assert_allclose(found.misfit + found.fitted, C, atol=1e-7)
        # The intercepts of classes are known only up to a common level.
        difference = found.fitted - fitted.reshape(N, M)
        assert_allclose(np.diff(difference) if kind == "classes" else difference, 0, atol=1e-7)
        if found.weights is not None:
            assert_allclose(found.weights, PHI.T @ coef.reshape(N, M), atol=1e-7)


@pytest.mark.parametrize("span", SPANS.values(), ids=SPANS)
@pytest.mark.parametrize(
    ("form", "kind"), [("direct", "by column"), ("weights", "shared"), ("direct", "blocks")]
)
def test_leverage_and_determinant(form, kind, span):
    gram, curvature, form = make(form, kind, span)
    matrix, h, z = matrices(gram, curvature, span)
    hat = dense(matrix, h, z, 0, np.eye(N * M), np.zeros(z.T.shape))[1]
    found = jax.jit(lambda: form.system(gram, curvature, span).leverage())()
    assert_allclose(found.values + 0 * G, np.diag(hat).reshape(N, M), atol=1e-9)
    assert found.error < 1e-9
    if kind != "blocks":
        inner = np.eye(N * M) + h @ matrix
        expected = sum(
            np.linalg.slogdet(x)[1] for x in (inner, z.T @ np.linalg.solve(inner, h @ z))
        )
        found = jax.jit(lambda: form.system(gram, curvature, span).log_determinant())()
        assert M * np.mean(found) == pytest.approx(expected)


@pytest.mark.parametrize("absent", range(M))
def test_the_intercept_of_a_class_that_no_row_ties_stays(absent):
    present = np.arange(M) != absent
    blocks = laplacians(np.tile(present, (N, 1)))
    gram, curvature = Quadratic(Features(PHI)), Laplacians(jnp.asarray(blocks))
    found = Direct().system(gram, curvature, Span()).solve(RightHandSide(G, C, G.sum(0)), TIGHT)
    matrix, _, z = matrices(gram, curvature, Span())
    coef = dense(matrix, block_diag(*blocks), z, G.ravel(), C.ravel(), G.sum(0))[0]
    assert_allclose(found.coef.ravel(), coef, atol=1e-8)
    assert_allclose(found.intercept[absent], 0, atol=1e-8)


def test_a_factor_stands_in_only_for_nearly_its_own_curvature():
    system = Direct().system(Quadratic(Features(PHI / 10)), Diagonal(jnp.asarray(ENTRIES)), None)
    assert system.serves(Diagonal(ENTRIES * (1 + 1e-12) + 1e-13))
    assert not system.serves(Diagonal(ENTRIES * (1 + 1e-6)))
    assert not system.serves(Diagonal(ENTRIES + (ENTRIES == 0) * 1e-6))


@pytest.mark.parametrize(
    ("lanes", "gram_axis", "is_kept"), [(2, None, True), (2**19, None, False), (2**19, 0, True)]
)
def test_many_lanes_keep_a_factor_each_only_if_they_have_a_gram_each(lanes, gram_axis, is_kept):
    def factors(scale, matrix):
        system = Direct(matrix).system(Quadratic(Features(PHI)), Diagonal(scale * ENTRIES), None)
        return unless_too_many(system.detached(), matrix).factor.cholesky.lower

    gram = jax.ShapeDtypeStruct((N, N) if gram_axis is None else (lanes, N, N), float)
    program = jax.jit(jax.vmap(factors, (0, gram_axis)))
    text = program.lower(jax.ShapeDtypeStruct((lanes,), float), gram).as_text()
    assert ("potrf" in text) == is_kept
